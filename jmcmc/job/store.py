"""Where presented draws go: into arrays, or into running moments."""

import copy
import math
from typing import Any

import jax
import numpy as np

from jmcmc.diagnostics.ess import ess
from jmcmc.diagnostics.moments import Moments
from jmcmc.job.presenter import Presenter, bytes_of
from jmcmc.model.arrays import PyTree
from jmcmc.model.names import scalar_names
from jmcmc.results.export import posterior_arrays

_STAGED_VALUES = 2**21


class Store:
    """Keeps every draw. Arrays are ``(draw, ..., chain)``, as the runner makes them."""

    def __init__(self, presenter: Presenter, chains: int) -> None:
        self.presenter, self.chains = presenter, chains
        self.count = self.capacity = 0
        self.arrays = self._allocate(0)

    @property
    def draw_bytes(self) -> int:
        """The memory that one more draw of every chain takes."""
        return bytes_of(self.presenter.shapes) * self.chains

    @property
    def room(self) -> int:
        """How many draws the next round may bring."""
        return self.capacity - self.count

    def reserve(self, draws: int) -> None:
        """Make room for this many draws in all. Arrays already handed out stay as they are."""
        if draws > self.capacity:
            old, self.arrays, self.capacity = self.arrays, self._allocate(draws), draws
            for new, kept in zip(jax.tree.leaves(self.arrays), jax.tree.leaves(old), strict=True):
                new[: self.count] = kept[: self.count]

    def fork(self) -> "Store":
        """A copy with no room, so that it must move to arrays of its own before it writes."""
        other = copy.copy(self)
        other.capacity = self.count
        return other

    def write(self, first: int, chains: slice, records: PyTree) -> None:
        """A ``Sink``: ``first`` counts from the beginning of the round."""
        self._write_at(self.count + first, chains, records)

    def commit(self, draws: int) -> None:
        """End a round, in which every chain has written this many draws."""
        self.count += draws

    def fields(self) -> dict[str, Any]:
        """The fields of a ``Run``, as ``(chain, draw, ...)`` views."""
        views: dict[str, Any] = self._views(self.count)
        return views

    def least_ess(self) -> tuple[float, str]:
        """The smallest ESS among the scalars that vary, and that scalar's name."""
        sizes = np.nan_to_num(self._ess())
        if sizes.any():
            sizes[sizes == 0] = np.inf
        return float(sizes.min()), self.names()[sizes.argmin()]

    def names(self) -> list[str]:
        arrays = _posterior(self.presenter.shapes)
        return [label for name, a in arrays.items() for label in scalar_names(name, a.shape)]

    def _ess(self) -> np.ndarray:
        return np.concatenate(
            [np.ravel(ess(array)) for array in _posterior(self.fields()).values()]
        )

    def _views(self, draws: int) -> PyTree:
        return jax.tree.map(lambda array: np.moveaxis(array[:draws], -1, 0), self.arrays)

    def _allocate(self, draws: int) -> PyTree:
        return jax.tree.map(
            lambda leaf: np.empty((draws, *leaf.shape, self.chains), leaf.dtype),
            self.presenter.shapes,
        )

    def _write_at(self, row: int, chains: slice, records: PyTree) -> None:
        count, width = records["logdensity"].shape
        piece = max(self.presenter.largest_piece // width, 1)
        for start in range(0, count, piece):
            rows = slice(start, start + piece)
            some = records if piece >= count else jax.tree.map(lambda a, r=rows: a[r], records)
            values = jax.tree.leaves(self.presenter.present(some))
            for array, new in zip(jax.tree.leaves(self.arrays), values, strict=True):
                array[row + start : row + start + len(new), ..., chains] = new


class SummaryStore(Store):
    """Keeps running moments. Its arrays hold only the draws of the round under way."""

    def __init__(self, presenter: Presenter, chains: int) -> None:
        super().__init__(presenter, chains)
        self._size = sum(math.prod(leaf.shape) for leaf in _posterior(presenter.shapes).values())
        self.moments = Moments.empty(chains, self._size)

    @property
    def draw_bytes(self) -> int:
        return 0

    @property
    def room(self) -> int:
        return self.capacity

    def reserve(self, draws: int) -> None:
        self.capacity = max(min(draws, _STAGED_VALUES // (self.chains * self._size)), 1)
        self.arrays = self._allocate(self.capacity)

    def write(self, first: int, chains: slice, records: PyTree) -> None:
        self._write_at(first, chains, records)

    def commit(self, draws: int) -> None:
        if draws:
            arrays = _posterior(self._views(draws)).values()
            columns = [array.reshape(self.chains, draws, -1) for array in arrays]
            self.moments = self.moments.update(np.concatenate(columns, axis=2))
            self.count += draws

    def fields(self) -> dict[str, Any]:
        return {"moments": self.moments, "moment_names": self.names()}

    def _ess(self) -> np.ndarray:
        return self.moments.ess


def _posterior(values: PyTree) -> dict[str, Any]:
    return posterior_arrays(values["draws"], values.get("derived"))
