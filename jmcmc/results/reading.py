"""The one reader of saved runs.

xarray and HDF5 share open files by path and reopen them at will, so a file that has been replaced
could be read as the old run, the new one or a mix. Here a path is opened once, and all is read
from that descriptor.
"""

import mmap
import os
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from jmcmc.results.export import FORMAT
from jmcmc.results.labels import ORIGINAL_LABELS, restored_labels

# A smaller file is read at once, so that holding many takes no descriptors.
_MOST_LOADED_BYTES = 2**22


@contextmanager
def opened_groups(path: Path, *, lasting: bool) -> Iterator[dict[str, xr.Dataset]]:
    """The groups of a netCDF file, if its format is known. ``lasting`` ones outlive the block."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with ExitStack() as stack:
        file = stack.enter_context(path.open("rb"))
        try:
            raw = stack.enter_context(h5py.File(file, "r"))
            # Before xarray, which need not be able to decode a later format.
            versions = [node.attrs.get("jmcmc_format") for node in (raw, *raw.values())]
        except OSError as error:
            raise _unreadable(path, error) from None
        for version in versions:
            _check_format(path, version)
        try:
            file.seek(0)
            tree = stack.enter_context(xr.open_datatree(file, engine="h5netcdf", cache=False))
        except (OSError, ValueError) as error:
            raise _unreadable(path, error) from None
        large = os.fstat(file.fileno()).st_size > _MOST_LOADED_BYTES
        source = _MappedFile(path, file) if large else None
        yield {
            name: _group(node.to_dataset(), raw[name], source, lasting)
            for name, node in tree.children.items()
        }


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a file that Run.save wrote: it is not a readable netCDF-4 file ({error})."
    )


def _check_format(path: Path, stored: Any) -> None:
    """Files of other programs have none."""
    if stored is None:
        return
    version = np.asarray(stored)
    if version.size != 1 or version.dtype.kind not in "iu" or version.item() < 1:
        raise ValueError(
            f"{path} is damaged: its jmcmc_format is {version.tolist()!r}, and must be a whole "
            "number of at least 1. Save the run again."
        )
    if version.item() > FORMAT:
        raise ValueError(
            f"{path} has format {version.item()}, and this jmcmc reads up to {FORMAT}. "
            "Upgrade jmcmc."
        )


def _group(
    dataset: xr.Dataset, raw: h5py.Group, source: "_MappedFile | None", lasting: bool
) -> xr.Dataset:
    variables = {}
    for name, array in dataset.data_vars.items():
        variable = array.variable
        if source and (offset := _offset(raw.get(name), variable)) is not None:
            values = np.ndarray(variable.shape, variable.dtype, source.bytes, offset)
            lazy = indexing.LazilyIndexedArray(_MappedArray(values, source))
            variable = xr.Variable(variable.dims, lazy, variable.attrs)
        elif lasting:
            variable = variable.compute()
        variables[name] = variable
    coords = {name: _labels(coord.variable) for name, coord in dataset.coords.items()}
    return xr.Dataset(variables, coords, dataset.attrs)


def _labels(variable: xr.Variable) -> xr.Variable:
    if ORIGINAL_LABELS in variable.attrs and variable.ndim == 1:
        labels = restored_labels(variable.attrs[ORIGINAL_LABELS], variable.values)
        if labels is not None:
            return xr.Variable(variable.dims, labels)
    return variable.compute()


def _offset(stored: Any, variable: xr.Variable) -> int | None:
    """Where the values begin, if they lie in one piece and need no decoding, as ``save`` writes."""
    if stored is None or stored.shape != variable.shape or variable.dtype.kind not in "biufc":
        return None
    encoding = variable.encoding
    coded = {"scale_factor", "add_offset", "missing_value"} & encoding.keys()
    if coded or not np.isnan(encoding.get("_FillValue", np.nan)):
        return None
    same = stored.dtype == (np.int8 if variable.dtype == bool else variable.dtype)
    return stored.id.get_offset() if same and variable.size else None


class _MappedFile:
    """The bytes of a file, which stay the same if another file takes its name."""

    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._descriptor = path, os.dup(file.fileno())
        weakref.finalize(self, os.close, self._descriptor)
        self._first_stamp = self._stamp()
        self.bytes = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_READ)

    def check(self) -> None:
        if self._stamp() != self._first_stamp:
            raise ValueError(
                f"{self._path} was changed in place after these draws were opened, so they can no "
                "longer be read. Open it again with jmcmc.open_draws."
            )

    def _stamp(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns


class _MappedArray(BackendArray):
    """Copies from the file only what is indexed."""

    def __init__(self, values: np.ndarray, source: _MappedFile | None) -> None:
        self._values, self._source = values, source
        self.shape, self.dtype = values.shape, values.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: dict[int, Any]) -> "_MappedArray":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # By value, since the path may by then hold another run.
        return _MappedArray, (self._read((slice(None),) * len(self.shape)), None)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        if self._source:
            self._source.check()
        # xarray indexes each axis on its own, where NumPy would pair up two lists.
        chosen = xr.Variable([f"axis_{n}" for n in range(len(self.shape))], self._values)[key]
        return np.array(chosen.values)
