"""Read and write some columns of vectors that lie along the last axis, in NumPy or JAX."""

from itertools import groupby

import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, is_traced

Columns = tuple[int, ...]

_MOST_SLICES = 16


def picked(vector: Array, columns: Columns) -> Array:
    """In a compiled program a few slices fuse with their neighbours, and a gather does not."""
    if not is_traced(vector):
        return vector[..., list(columns)]
    runs = [list(run) for _, run in groupby(enumerate(columns), lambda pair: pair[1] - pair[0])]
    if not 0 < len(runs) <= _MOST_SLICES:
        return vector[..., np.array(columns, np.int32)]
    return jnp.concatenate([vector[..., run[0][1] : run[-1][1] + 1] for run in runs], -1)


def replaced(vector: Array, columns: Columns, values: Array) -> Array:
    if not is_traced((vector, values)):
        vector = np.array(vector)
        vector[..., list(columns)] = values
        return vector
    sources = np.arange(vector.shape[-1])
    sources[list(columns)] = vector.shape[-1] + np.arange(len(columns))
    return picked(jnp.concatenate([vector, values], -1), tuple(sources.tolist()))


def added(vector: Array, columns: Columns, values: Array) -> Array:
    return replaced(vector, columns, picked(vector, columns) + values)
