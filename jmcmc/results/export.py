"""Runs as ArviZ objects and netCDF files, for both ArviZ 0.x and 1.x."""

import json
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from itertools import product
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmcmc._version import __version__
from jmcmc.diagnostics.columns import SLAB_VALUES
from jmcmc.errors import suggest
from jmcmc.model.arrays import PyTree
from jmcmc.model.names import named_leaves
from jmcmc.results.files import replacing
from jmcmc.results.labels import as_labels, stored_labels
from jmcmc.results.record import RunRecord
from jmcmc.results.values import require_numbers

if TYPE_CHECKING:
    import xarray as xr

Coords = Mapping[str, Any] | None
Dims = Mapping[str, Sequence[str]] | None

FORMAT = 1
# The attribute that keeps a name which netCDF or xarray could not take.
ORIGINAL_NAME = "original_name"
# The group that nested R-hat needs.
GROUPING = "chain_grouping"
_SAMPLE_DIMS = ("chain", "draw")


def posterior_arrays(draws: PyTree, derived: PyTree) -> dict[str, np.ndarray]:
    """The position's arrays and then the derived ones, by name."""
    sampled, computed = named_leaves(draws), named_leaves(derived)
    for name, array in computed.items():
        require_numbers(f"The derived value {name!r}", array)
        # A NumPyro model's deterministic sites are shown among the draws too.
        if sampled.pop(name, array) is not array:
            raise ValueError(
                f"{name!r} names both a parameter and a derived quantity. Rename the derived "
                "one; for this run, use dataclasses.replace(run, derived={...})."
            )
    return sampled | computed


def to_arviz(run: RunRecord, coords: Coords, dims: Dims) -> Any:
    """The run's groups and attributes as an ArviZ object."""
    return as_container(datasets_of(run, coords, dims), _attributes(run))


def as_container(groups: dict[str, "xr.Dataset"], attributes: dict[str, Any]) -> Any:
    """Build the container of whichever ArviZ is installed."""
    import xarray as xr

    if int(metadata.version("arviz").split(".")[0]) >= 1:
        return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})
    with warnings.catch_warnings():
        # ArviZ 0.x announces 1.x when it is imported.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    container: Any = arviz.InferenceData
    return container(attrs=attributes, **groups)


def save(run: RunRecord, path: str | os.PathLike[str], coords: Coords, dims: Dims) -> None:
    """Write the run's groups to a netCDF file."""
    import h5netcdf
    import xarray as xr

    groups = datasets_of(run, coords, dims, for_file=True)
    axes = {"superchains": ("chain",), "anchor": ("chain", "scalar")}
    if known := {name: getattr(run, name) for name in axes if getattr(run, name) is not None}:
        groups[GROUPING] = xr.Dataset({name: (axes[name], known[name]) for name in known})
    frames = {name: group.drop_vars(list(group.data_vars)) for name, group in groups.items()}
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=_attributes(run)), **frames})
    with replacing(path) as partial:
        tree.to_netcdf(partial, engine="h5netcdf")
        # xarray would copy each variable whole, and draws on disk may exceed memory.
        with h5netcdf.File(partial, "a") as file:
            for name, group in groups.items():
                for variable in group.data_vars.values():
                    _write_variable(file[name], variable)


def _write_variable(group: Any, variable: "xr.DataArray") -> None:
    values = variable.data
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    boolean = values.dtype == bool
    # netCDF has neither booleans nor floats of 16 bits; xarray restores the first from "dtype".
    narrow = values.dtype.kind not in "biu" and values.dtype.itemsize < 4
    dtype = np.int8 if boolean else np.float32 if narrow else values.dtype
    stored = group.create_variable(variable.name, variable.dims, dtype)
    stored.attrs.update(variable.attrs | ({"dtype": "bool"} if boolean else {}))
    if not values.size:
        return
    # Several whole chains at a time, or else a part of one.
    chains, draws = (max(1, SLAB_VALUES // one.size) for one in (values[0], values[0, 0]))
    for chain, draw in product(range(0, len(values), chains), range(0, values.shape[1], draws)):
        block = np.s_[chain : chain + chains, draw : draw + draws]
        stored[block] = values[block].astype(dtype)


def datasets_of(
    run: RunRecord, coords: Coords, dims: Dims, *, for_file: bool = False
) -> dict[str, "xr.Dataset"]:
    """ArviZ's groups, by name. Those for a file have labels that netCDF can hold."""
    posterior = posterior_arrays(run.draws, run.derived)
    groups = {
        "posterior": posterior,
        "sample_stats": named_leaves(run.stats),
        "log_likelihood": named_leaves(run.log_likelihood),
        "warmup_posterior": named_leaves(run.burn_in_draws),
        "warmup_sample_stats": named_leaves(run.burn_in_stats),
    }
    shapes = {name: x.shape[2:] for name, x in (groups["log_likelihood"] | posterior).items()}
    axes = _checked_dims(dims, shapes)
    labels = {
        dim: stored_labels(given) if for_file else (given, {})
        for dim, given in _checked_coords(coords, axes, shapes).items()
    }
    datasets = {}
    for group, arrays in groups.items():
        if arrays:
            # A bare position and a bare log likelihood are both "x", but need not share axes.
            own = {n: axes[n] for n in axes if n in arrays and arrays[n].shape[2:] == shapes[n]}
            datasets[group] = _dataset(arrays, own, labels, run)
    return datasets


def _dataset(
    arrays: dict[str, np.ndarray],
    axes: dict[str, list[str]],
    labels: dict[str, tuple[np.ndarray, dict[str, str]]],
    run: RunRecord,
) -> "xr.Dataset":
    import xarray as xr

    chains, draws = next(iter(arrays.values())).shape[:2]
    coords: dict[str, Any] = {"chain": run.first_chain + np.arange(chains)}
    coords["draw"] = np.arange(draws)
    taken = {*_SAMPLE_DIMS, *arrays, *(dim for names in axes.values() for dim in names)}
    variables = {}
    for original, array in arrays.items():
        name = original
        if not _is_valid(name):
            name = _unused(name.replace("/", "_").replace("\0", "_").strip() or "_", taken)
        own = axes.get(original) or [
            _unused(f"{name}_dim_{axis}", taken) for axis in range(array.ndim - 2)
        ]
        for dim, size in zip(own, array.shape[2:], strict=True):
            labelled = dim in labels and len(labels[dim][0]) == size
            coords[dim] = (dim, *labels[dim]) if labelled else np.arange(size)
        attrs = {} if name == original else {ORIGINAL_NAME: original}
        variables[name] = ((*_SAMPLE_DIMS, *own), np.asarray(array), attrs)
    return xr.Dataset(variables, coords, _attributes(run))


def _is_valid(name: str) -> bool:
    return name not in ("", ".", *_SAMPLE_DIMS) and "/" not in name and "\0" not in name


def _unused(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "_"
    taken.add(name)
    return name


def _mapping(argument: str, value: object, example: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{argument} must be a dict such as {example}; got {value!r}.")
    return value or {}


def _checked_dims(dims: Dims, shapes: dict[str, tuple[int, ...]]) -> dict[str, list[str]]:
    axes = {}
    sizes: dict[str, tuple[int, str]] = {}
    for name, given in _mapping("dims", dims, '{"theta": ["school"]}').items():
        if name not in shapes:
            raise ValueError(f"dims names {name!r}, which is no variable. {suggest(name, shapes)}")
        own = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not all(isinstance(dim, str) for dim in own):
            raise TypeError(f"dims[{name!r}] must be a list of strings; got {given!r}.")
        if not len(own) == len(set(own)) == len(shapes[name]):
            raise ValueError(
                f"dims[{name!r}] needs a different name for each axis of its shape "
                f"{shapes[name]}, leaving out chain and draw; got {own}."
            )
        for dim, size in zip(own, shapes[name], strict=True):
            if not _is_valid(dim) or dim in shapes:
                raise ValueError(
                    f"{dim!r} cannot name an axis of {name!r}. Choose a name without '/' that is "
                    "not 'chain', 'draw' or a variable's."
                )
            expected, other = sizes.setdefault(dim, (size, name))
            if size != expected:
                raise ValueError(
                    f"The axis {dim!r} has length {expected} in {other!r} but {size} in {name!r}. "
                    "Give them different names in dims."
                )
        axes[name] = own
    return axes


def _checked_coords(
    coords: Coords, axes: dict[str, list[str]], shapes: dict[str, tuple[int, ...]]
) -> dict[str, np.ndarray]:
    sizes = {
        (axes[name][axis] if name in axes else f"{name}_dim_{axis}"): size
        for name, shape in shapes.items()
        for axis, size in enumerate(shape)
    }
    labels = {}
    for dim, given in _mapping("coords", coords, '{"school": ["A", "B"]}').items():
        if dim not in sizes:
            raise ValueError(
                f"coords labels {dim!r}, which is no variable's axis. Attach it with "
                f"dims={{variable: [{dim!r}]}}. {suggest(dim, sizes) if sizes else ''}".strip()
            )
        labels[dim] = as_labels(given)
        if labels[dim].shape != (sizes[dim],):
            raise ValueError(
                f"coords[{dim!r}] must be a list of {sizes[dim]} labels; "
                f"got shape {labels[dim].shape}."
            )
    return labels


def _attributes(run: RunRecord) -> dict[str, Any]:
    """netCDF has no booleans, None or dicts, so all but plain counts and names is JSON text."""
    as_json = {
        "complete": run.complete,
        "converged": run.converged,
        "seed": run.seed,
        "warnings": run.warnings,
        "settings": run.settings,
        "cost": {"burn_in": vars(run.cost.burn_in), "sampling": vars(run.cost.sampling)},
    }
    return {
        "jmcmc_format": FORMAT,
        "inference_library": "jmcmc",
        "inference_library_version": __version__,
        "burn_in": int(run.burn_in),
        "thin": int(run.thin),
        **{name: json.dumps(value, default=_plain) for name, value in as_json.items()},
    }


def _plain(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return value.tolist() if hasattr(value, "tolist") else str(value)
