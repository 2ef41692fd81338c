"""A record's many small arrays as one, since XLA compiles a kernel for each array it writes."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import PyTree, is_float

# Joining costs a little at every record, so few or long arrays are left as they are.
_FEWEST_ARRAYS = 5
_LONGEST_ARRAY = 4


@dataclass(frozen=True)
class Packing:
    """``packed`` numbers the leaves of ``record`` that travel together, as ``dtype``."""

    record: PyTree
    packed: tuple[int, ...]
    dtype: Any

    @classmethod
    def of(cls, record: PyTree) -> "Packing":
        """From the shapes of one chain's record."""
        leaves = jax.tree.leaves(record)
        dtype = next((leaf.dtype for leaf in leaves if is_float(leaf.dtype)), bool)
        exact = (dtype, bool, np.int32) if dtype == np.float64 else (dtype, bool)
        packed = tuple(
            index
            for index, leaf in enumerate(leaves)
            if leaf.dtype in exact and math.prod(leaf.shape) <= _LONGEST_ARRAY
        )
        return cls(record, packed if len(packed) >= _FEWEST_ARRAYS else (), dtype)

    def pack(self, record: PyTree) -> PyTree:
        """One chain's record, on the device."""
        leaves = jax.tree.leaves(record)
        small = [leaves[index].astype(self.dtype).ravel() for index in self.packed]
        rest = [leaf for index, leaf in enumerate(leaves) if index not in self.packed]
        return [jnp.concatenate(small), *rest] if small else rest

    def unpack(self, arrays: list[np.ndarray]) -> PyTree:
        """Arrays shaped ``(record, ..., chain)``, on the host."""
        shapes, structure = jax.tree.flatten(self.record)
        leaves, used = list(arrays[bool(self.packed) :]), 0
        for index in self.packed:
            shape, joined = shapes[index], arrays[0]
            values = joined[:, used : used + math.prod(shape.shape)]
            used += values.shape[1]
            values = values.reshape(len(joined), *shape.shape, joined.shape[-1])
            leaves.insert(index, values.astype(shape.dtype, copy=False))
        return jax.tree.unflatten(structure, leaves)
