"""A named part of a position, laid out as a position in its own right."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jmcmc.errors import suggest
from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import BARE_NAME, path_name


@dataclass(frozen=True)
class Block:
    """``members`` numbers the parent's leaves that make up ``layout``, in its order."""

    parent: Layout
    layout: Layout
    members: tuple[int, ...]
    names: Any = None

    @classmethod
    def of(cls, parent: Layout, names: Any) -> "Block":
        """One name gives that value, a tuple of names a dict of them, and None everything."""
        everything = range(len(parent.leaves))
        if names is None:
            return cls(parent, parent, tuple(everything))
        subtrees = dict(_subtrees(parent.structure.unflatten(everything), ()))

        def find(name: Any) -> PyTree:
            for key in (str(name), f"{BARE_NAME}.{name}"):
                if key in subtrees:
                    return subtrees[key]
            raise ValueError(
                f"Gibbs has a block {name!r}, which the position lacks. {suggest(name, subtrees)}"
            )

        view = {name: find(name) for name in names} if isinstance(names, tuple) else find(names)
        members = jax.tree.leaves(view)
        repeated = isinstance(names, tuple) and len(view) < len(names)
        if repeated or len(set(members)) < len(members):
            raise ValueError(f"The Gibbs block {names!r} names a parameter twice; name it once.")
        leaves = tuple(parent.leaves[index] for index in members)
        layout = replace(parent, structure=jax.tree.structure(view), leaves=leaves)
        return cls(parent, layout, tuple(members), names)

    def take(self, point: Point) -> Point:
        if self.names is None:
            return point
        pieces = self.parent.split(point)
        return self.layout.join([pieces[index] for index in self.members])

    def put(self, point: Point, values: Point) -> Point:
        if self.names is None:
            return values
        pieces = self.parent.split(point)
        for index, piece in zip(self.members, self.layout.split(values), strict=True):
            pieces[index] = piece
        return self.parent.join(pieces)

    def columns(self) -> np.ndarray:
        """Where the block's real values lie among the parent's."""
        taken = self.take(Point(np.arange(self.parent.size), np.arange(self.parent.integer_size)))
        return np.arange(0) if taken.real is None else np.asarray(taken.real)


def _subtrees(node: PyTree, path: tuple[Any, ...]) -> Iterator[tuple[str, PyTree]]:
    if path or isinstance(node, int):
        yield path_name(path), node
    if not isinstance(node, int):
        for step, child in jax.tree.leaves_with_path(node, is_leaf=lambda other: other is not node):
            yield from _subtrees(child, path + step)
