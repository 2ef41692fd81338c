"""Sums of a user's function along a chain, kept on the device."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, PyTree, default_float
from jmcmc.model.layout import Layout, Point
from jmcmc.model.tracing import explained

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


def evaluate(f: Quantity, position: PyTree) -> PyTree:
    with explained("f"):
        return jax.tree.map(jnp.asarray, f(position))


def flat_values(f: Quantity, layout: Layout, point: Point) -> Any:
    """Everything that ``f`` returns at a point, as one vector of floats."""
    leaves = jax.tree.leaves(evaluate(f, layout.unflatten(point)))
    return jnp.concatenate([leaf.astype(default_float()).ravel() for leaf in leaves])
