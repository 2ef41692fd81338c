"""Carry the labels of text columns into the results."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.config import Section
from jmcmc.cli.datafiles.data_file import DataFile
from jmcmc.cli.problem import RECORDED
from jmcmc.errors import some, suggest
from jmcmc.model.names import named_leaves
from jmcmc.problem.column_labels import axis_name
from jmcmc.results.files import replacing


@dataclass
class Labels:
    """The text columns that the model is given, and the axes that the config ties to them."""

    labels: dict[str, list[str]]
    codes: dict[str, np.ndarray]
    dims: dict[str, list[str]]
    coords: dict[str, Any]
    observed: dict[str, Any]

    def arguments(self) -> dict[str, Any]:
        """For ``sample``, which itself finds the axes that the model indexes by a text column."""
        axes = {axis for names in self.dims.values() for axis in names}
        coords = {name: x for name, x in self.labels.items() if name in axes} | self.coords
        return {
            "coords": {axis_name(name): labels for name, labels in coords.items()},
            "dims": {name: list(map(axis_name, names)) for name, names in self.dims.items()},
            "observed": self.observed,
        }

    def lines(self) -> list[str]:
        """A line for each column, for the console."""
        return [
            f"Codes of {name!r}: {some([f'{at} = {x!r}' for at, x in enumerate(labels)], 8)}"
            for name, labels in self.labels.items()
        ]

    def tables(self) -> dict[str, Any]:
        """A table for each column, for the report."""
        import pandas as pd

        return {
            f"Codes of {name}": pd.DataFrame(
                {"label": labels, "rows": np.bincount(self.codes[name])}
            ).rename_axis("code")
            for name, labels in self.labels.items()
        }

    def save(self, run: Any, path: Path) -> None:
        """Save a run, with the text columns in ArviZ's group ``constant_data``."""
        import xarray as xr

        if not self.labels:
            run.save(path)
            return
        constants = xr.Dataset(
            coords={axis_name(name): np.array(x, dtype=object) for name, x in self.labels.items()}
        )
        numbers = {name: own for name, own in run.constant_data.items() if name not in self.labels}
        for name, codes in self.codes.items():
            variable = f"{axis_name(name)}_code"
            while variable in constants.variables or variable in numbers:
                variable += "_"
            constants[variable] = (f"{variable}_dim_0", np.asarray(codes))
        with replacing(path) as partial:
            replace(run, constant_data=numbers).save(partial)
            constants.to_netcdf(partial, mode="a", group="constant_data", engine="h5netcdf")


def read_labels(model: Section, file: DataFile | None, problem: Mapping[str, Any]) -> Labels:
    """Collect the labels, and check ``dims`` as far as is possible before the run."""
    data = problem.get("data", {})
    labels = {name: x for name, x in file.levels.items() if name in data} if file else {}
    table = model.table("dims")
    init = problem["init"]
    shapes = {} if callable(init) else {n: np.shape(x) for n, x in named_leaves(init).items()}
    # Otherwise there may be more variables than the start has.
    is_closed = (
        shapes and "data" in model.values and not {*RECORDED, "observed"} & set(model.values)
    )
    dims = {}
    for name, value in table.values.items():
        axes = dims[name] = value if isinstance(value, list) else [value]
        if not all(isinstance(axis, str) for axis in axes):
            raise table.error(f'{name} must list the names of its axes, such as ["site"].')
        if is_closed and name not in shapes:
            raise table.error(f"{name!r} is no parameter. {suggest(name, shapes)}")
        if len(shapes.get(name, axes)) != len(axes):
            raise table.error(f"{name} has shape {shapes[name]}. Give one name for each axis.")
        for at, axis in enumerate(axes):
            if file and axis in file.names and axis not in labels:
                raise table.error(
                    f"the model does not read {axis!r} as labels. List it in the data option "
                    "labels and index by it, or give the axis another name."
                )
            if axis in labels and name in shapes and shapes[name][at] != len(labels[axis]):
                raise table.error(
                    f"{name} has shape {shapes[name]}, but {axis!r} has {len(labels[axis])} "
                    f"labels: {some(labels[axis])}. Give it a start for each label."
                )
    coords = model.table("coords")
    for name, value in coords.values.items():
        if not isinstance(value, list):
            raise coords.error(f'{name} must be a list of labels, such as ["north", "south"].')
    codes = {name: data[name] for name in labels}
    return Labels(labels, codes, dims, dict(coords.values), _observed(model, file))


def _observed(model: Section, file: DataFile | None) -> dict[str, Any]:
    value = model.values.get("observed", [])
    names = [value] if isinstance(value, str) else value
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise model.error('observed must list columns of the data, such as ["y"].')
    if names and file is None:
        raise model.error("observed names columns of the data, and there is none. Give data.")
    return {name: file.read(name) for name in names if file}
