"""Read and write some columns of vectors that lie along the last axis, in NumPy or JAX."""

from functools import lru_cache
from itertools import pairwise

import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, is_traced

Columns = tuple[int, ...]

_MOST_SLICES = 16


class ArrayEditor:
    """Edits a copy of NumPy vectors."""

    def __init__(self, vector: Array) -> None:
        self._vector = np.array(vector)

    def picked(self, columns: Columns) -> Array:
        return self._vector[..., _index(columns)].copy()

    def put(self, columns: Columns, values: Array) -> None:
        self._vector[..., _index(columns)] = values

    def add(self, columns: Columns, values: Array) -> None:
        self._vector[..., _index(columns)] += values

    def whole(self) -> Array:
        return self._vector.copy()


class TracedEditor:
    """Notes which array holds each column, and joins pieces only where they are read together.

    In a compiled program a few slices fuse with their neighbours. A gather does not, and each
    joining is one more kernel to compile.
    """

    def __init__(self, vector: Array) -> None:
        self._arrays = [vector]
        # For each column, the number of its array and its place in that.
        self._owners, self._places = np.zeros(vector.shape[-1], int), np.arange(vector.shape[-1])

    def picked(self, columns: Columns) -> Array:
        owners, places = self._owners[list(columns)], self._places[list(columns)]
        if not 0 < len(runs := self._runs(columns)) <= _MOST_SLICES:
            starts = np.cumsum([0, *(array.shape[-1] for array in self._arrays)])
            return jnp.concatenate(self._arrays, -1)[..., np.int32(starts[owners] + places)]
        pieces = [self._arrays[owners[a]][..., places[a] : places[b - 1] + 1] for a, b in runs]
        return jnp.concatenate(pieces, -1) if len(pieces) > 1 else pieces[0]

    def put(self, columns: Columns, values: Array) -> None:
        self._owners[list(columns)] = len(self._arrays)
        self._places[list(columns)] = np.arange(len(columns))
        self._arrays.append(values)

    def add(self, columns: Columns, values: Array) -> None:
        runs = self._runs(columns)
        for first, end in runs if len(runs) <= _MOST_SLICES else [(0, len(columns))]:
            self.put(columns[first:end], self.picked(columns[first:end]) + values[..., first:end])

    def whole(self) -> Array:
        return self.picked(tuple(range(len(self._owners))))

    def _runs(self, columns: Columns) -> list[tuple[int, int]]:
        """The ranges of these columns that are one slice of one array."""
        owners, places = self._owners[list(columns)], self._places[list(columns)]
        breaks = np.flatnonzero((np.diff(owners) != 0) | (np.diff(places) != 1)) + 1
        return list(pairwise([0, *breaks.tolist(), len(columns)])) if columns else []


Editor = ArrayEditor | TracedEditor


def editor_of(vector: Array, sources: PyTree) -> Editor:
    """``sources`` are the other arrays from which new values will be computed."""
    return TracedEditor(vector) if is_traced((vector, sources)) else ArrayEditor(vector)


@lru_cache(64)
def _index(columns: Columns) -> slice | np.ndarray:
    """NumPy reads a slice several times faster than a list."""
    is_range = columns and columns == tuple(range(columns[0], columns[-1] + 1))
    return slice(columns[0], columns[-1] + 1) if is_range else np.array(columns, int)
