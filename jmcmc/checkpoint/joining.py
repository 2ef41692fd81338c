"""The chains of several hosts side by side, as xarray variables that read only what is asked."""

import json
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

_SHARED = ("seed", "settings", "burn_in")


def join_chains(parts: list[dict[str, xr.Dataset]]) -> dict[str, xr.Dataset]:
    """Join the groups of each host, having checked that they make up one whole run."""
    parts = sorted(parts, key=lambda groups: int(groups["posterior"]["chain"][0]))
    posteriors = [groups["posterior"] for groups in parts]
    first = posteriors[0]
    for name in _SHARED:
        if any(other.attrs[name] != first.attrs[name] for other in posteriors):
            raise ValueError(f"These draws come from different runs: they differ in {name}.")
    chains = np.concatenate([posterior["chain"] for posterior in posteriors])
    total = json.loads(first.attrs["settings"]).get("chains", len(chains))
    if not np.array_equal(chains, np.arange(total)):
        held = ", ".join(f"{p['chain'].values[0]} to {p['chain'].values[-1]}" for p in posteriors)
        raise ValueError(
            f"The run has {total:,} chains, and these paths hold chains {held}. "
            "Give the checkpoint or the file of every host, once each."
        )
    if len(parts) == 1:
        return parts[0]
    return {name: _joined([groups[name] for groups in parts], chains) for name in parts[0]}


def _joined(datasets: list[xr.Dataset], chains: np.ndarray) -> xr.Dataset:
    first = datasets[0]
    if "chain" not in first.dims:
        return first
    variables = {}
    for name, variable in first.data_vars.items():
        lazy = indexing.LazilyIndexedArray(_SideBySide([own[name].variable for own in datasets]))
        variables[name] = xr.Variable(variable.dims, lazy, variable.attrs)
    coords = {name: coord for name, coord in first.coords.items() if name != "chain"}
    return xr.Dataset(variables, {"chain": chains, **coords}, first.attrs)


class _SideBySide(BackendArray):
    """Variables joined along their first axis."""

    def __init__(self, parts: list[xr.Variable]) -> None:
        self._parts = parts
        self._edges = np.cumsum([0, *(len(part) for part in parts)])
        self.shape, self.dtype = (int(self._edges[-1]), *parts[0].shape[1:]), parts[0].dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = np.arange(self.shape[0])[key[0]]
        chains = np.atleast_1d(chosen)
        owners = np.searchsorted(self._edges, chains, "right") - 1
        shape = self._parts[0][(slice(0), *key[1:])].shape[1:]
        values = np.empty((len(chains), *shape), self.dtype)
        for owner in np.unique(owners):
            rows = chains[owners == owner] - self._edges[owner]
            values[owners == owner] = self._parts[owner][(slice(None), *key[1:])][rows].values
        return values if np.ndim(chosen) else values[0, ...]
