"""Users' data, split into arrays that are traced and values that are part of the program."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, as_array, is_float, is_number_list

_TRACED = object()


@dataclass(frozen=True)
class Skeleton:
    """The data with its arrays taken out."""

    structure: Any
    leaves: tuple[Any, ...]

    def fill(self, arrays: list[Array]) -> PyTree:
        remaining = iter(arrays)
        return self.structure.unflatten(
            next(remaining) if leaf is _TRACED else leaf for leaf in self.leaves
        )


def split_data(data: PyTree, *, fix_integers: bool) -> tuple[Skeleton, list[Array]]:
    """``fix_integers`` keeps Python ints concrete, for models that use them as sizes."""
    data = jax.tree.map(_table_as_dict, data, is_leaf=is_number_list)
    leaves, structure = jax.tree.flatten(data, is_leaf=is_number_list)
    kept: list[Any] = []
    arrays: list[Array] = []
    for leaf in leaves:
        if isinstance(leaf, str) or callable(leaf) or (fix_integers and isinstance(leaf, int)):
            kept.append(leaf)
        elif isinstance(leaf, jax.Array):
            kept.append(_TRACED)
            arrays.append(leaf)
        else:
            kept.append(_TRACED)
            # A copy, so that Run.extend is not changed by later edits to the user's array.
            arrays.append(np.array(as_array(leaf, "data")))
    return Skeleton(structure, tuple(kept)), arrays


def _table_as_dict(leaf: Any) -> Any:
    """A pandas table becomes a dict of its numeric columns."""
    if not hasattr(leaf, "columns"):
        return leaf
    columns = {name: np.asarray(leaf[name]) for name in leaf.columns}
    return {k: v for k, v in columns.items() if v.dtype.kind in "biu" or is_float(v.dtype)}
