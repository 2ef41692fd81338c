"""The function whose mean a comparison estimates, as one vector of named scalars."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float, shapes_of
from jmcmc.model.layout import Layout, Point
from jmcmc.model.names import named_leaves, scalar_names
from jmcmc.runners.guarded import check_indices
from jmcmc.tracing.errors import explained
from jmcmc.tracing.traced import Traced, trace


class Quantity(NamedTuple):
    # From a Point to every scalar that the user's f returns; their arrangement, and their labels.
    traced: Traced
    shapes: PyTree
    names: list[str]

    @classmethod
    def of(cls, f: Callable[[PyTree], PyTree] | None, layout: Layout) -> "Quantity":
        """None stands for the position itself."""
        if f is not None and not callable(f):
            raise TypeError(
                f"f must be a function of one position, such as lambda x: x; got {f!r}."
            )
        returned = []

        def flat(point: Point) -> Array:
            position = layout.unflatten(point)
            with explained("f"):
                values = jax.tree.map(jnp.asarray, position if f is None else f(position))
            returned.append(shapes_of(values))
            leaves = jax.tree.leaves(values)
            if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
                raise TypeError(
                    f"f must return a real number, or an array or dict of them; got {returned[0]}."
                )
            return jnp.concatenate([leaf.astype(default_float()).ravel() for leaf in leaves])

        traced, shapes = trace(flat, layout.point_shapes()), returned[0]
        origin = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), layout.point_shapes())
        check_indices(traced, [origin], [""] * len(jax.tree.leaves(origin)))
        named = (
            {"f": shapes} if f is not None and hasattr(shapes, "shape") else named_leaves(shapes)
        )
        names = [label for name, leaf in named.items() for label in scalar_names(name, leaf.shape)]
        return cls(traced, shapes, names)

    def flatten_truth(self, truth: Any) -> np.ndarray:
        """One float for each of ``names``."""
        try:
            if isinstance(truth, list) or hasattr(self.shapes, "shape"):
                truth = np.asarray(truth, np.float64)
            if isinstance(truth, dict) and isinstance(self.shapes, dict):
                truth = {k: np.asarray(v) if isinstance(v, list) else v for k, v in truth.items()}
            values = jax.tree.leaves(jax.tree.broadcast(truth, self.shapes))
            flat = np.concatenate(
                [
                    np.broadcast_to(np.asarray(value, np.float64), leaf.shape).ravel()
                    for value, leaf in zip(values, jax.tree.leaves(self.shapes), strict=True)
                ]
            )
        except (TypeError, ValueError):
            expected = {name: leaf.shape for name, leaf in named_leaves(self.shapes).items()}
            raise ValueError(
                f"truth must be numbers shaped like what f returns, {expected}; got {truth!r}."
            ) from None
        if not np.isfinite(flat).all():
            raise ValueError(f"truth must be finite; got {truth!r}. Leave it out to estimate it.")
        return flat

    def unflatten(self, flat: np.ndarray) -> PyTree:
        """Values in the order of ``names``, arranged as ``f`` returns them."""
        leaves, structure = jax.tree.flatten(self.shapes)
        pieces = np.split(flat, np.cumsum([leaf.size for leaf in leaves])[:-1])
        return jax.tree.unflatten(
            structure,
            [
                piece.reshape(leaf.shape) if leaf.shape else float(piece[0])
                for piece, leaf in zip(pieces, leaves, strict=True)
            ],
        )
