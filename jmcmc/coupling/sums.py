"""Sums of a user's function along a chain, kept on the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float, shapes_of
from jmcmc.model.layout import Layout, Point
from jmcmc.tracing.errors import explained
from jmcmc.tracing.traced import Traced, trace

Quantity = Callable[[PyTree], PyTree]


class Sum(NamedTuple):
    """Kahan's compensated sum: a plain one in float32 stops growing after some millions."""

    total: Array
    excess: Array

    @classmethod
    def zero(cls, like: Array) -> "Sum":
        return cls(jnp.zeros_like(like), jnp.zeros_like(like))

    def plus(self, term: Array) -> "Sum":
        term = term - self.excess
        total = self.total + term
        return Sum(total, (total - self.total) - term)

    def value(self) -> np.ndarray:
        """On the host, in float64."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.total, np.float64) - self.excess


def trace_quantity(f: Quantity, layout: Layout) -> tuple[Traced, PyTree]:
    """``f`` as a function from a Point to one vector of floats, and the shapes that it returns."""
    returned = []

    def flat(point: Point) -> Array:
        position = layout.unflatten(point)
        with explained("f"):
            values = jax.tree.map(jnp.asarray, f(position))
        returned.append(shapes_of(values))
        leaves = jax.tree.leaves(values)
        if not sum(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(
                f"f must return a real number, or an array or dict of them; got {returned[0]}."
            )
        return jnp.concatenate([leaf.astype(default_float()).ravel() for leaf in leaves])

    return trace(flat, layout.point_shapes()), returned[0]
