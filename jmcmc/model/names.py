"""Names for the arrays of a position and for the scalars inside them."""

from typing import Any

import jax
import numpy as np

BARE_NAME = "x"


def path_name(path: tuple[Any, ...]) -> str:
    """Join a pytree path with dots; a bare array is called ``x``."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if not path:
        return BARE_NAME
    if isinstance(path[0], jax.tree_util.SequenceKey):
        return f"{BARE_NAME}.{name}"
    return name


def named_leaves(tree: Any) -> dict[str, Any]:
    """Map each array's name to the array, in pytree order."""
    named: dict[str, Any] = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = path_name(path)
        if name in named:
            raise ValueError(
                f"Two arrays are both named {name!r} once nested names are joined with '.'. "
                "Rename one of them."
            )
        named[name] = leaf
    return named


def scalar_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """Label each element of an array as ArviZ does: ``beta[0]``, ``cov[1, 2]``."""
    if not shape:
        return [name]
    return [f"{name}[{', '.join(map(str, index))}]" for index in np.ndindex(shape)]
