"""Exact Gibbs draws over a short list of values."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.learner import Learner
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import (
    pytree_of,
)
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree, as_array, is_float
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target


@pytree_of("values")
@dataclass(frozen=True, eq=False)
class Discrete(Kernel):
    """Draw each element in turn from its exact conditional distribution over ``values``.

    A step evaluates the density once for each element and value.

    >>> Discrete(range(3)).values
    array([0, 1, 2])
    """

    values: Any
    reads_density = False
    moves_continuously = False

    def __post_init__(self) -> None:
        if isinstance(self.values, jax.core.Tracer):
            return
        values = np.asarray(self.values)
        if values.ndim != 1 or not values.size or values.dtype.kind not in "biuf":
            raise ValueError(
                f"Discrete takes a list of numbers, such as range(5); got {self.values!r}."
            )
        if len(np.unique(values)) < len(values) or not np.isfinite(values).all():
            raise ValueError("Discrete's values must be finite, and each be listed once.")
        object.__setattr__(self, "values", values)

    def floats(self, target: Target, point: Point) -> set[int]:
        return super().floats(target, point) if is_float(self.values.dtype) else set()

    def learner(self, layout: Layout) -> Learner:
        values = as_array(self.values, "values")
        for leaf in layout.leaves:
            if leaf.constraint is not None:
                raise ValueError(f"{leaf.name} is drawn by Discrete, so remove its constraint.")
            checkable = leaf.part == 1 and isinstance(values, np.ndarray)
            if checkable and not np.array_equal(values.astype(leaf.dtype), values):
                raise ValueError(
                    f"{leaf.name} starts as {leaf.dtype}, which cannot hold all of Discrete's "
                    "values. Start it as a plain integer."
                )
        return Learner(values)

    def noise(self, layout: Layout) -> PyTree:
        return Noise("uniform", (layout.size + layout.integer_size,), layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        layout, values = target.layout, state.tuning
        carry = (state.position, state.logdensity, jnp.int32(0))
        for part, uniforms in (("real", noise[: layout.size]), ("integer", noise[layout.size :])):
            if uniforms.size:
                carry = _sweep(target, part, values, jnp.asarray(uniforms), carry)
        point, logdensity, invalid = carry
        stats: dict[str, Array] = {"acceptance_rate": jnp.ones((), layout.dtype)}
        state = state._replace(position=point, logdensity=logdensity, stats=stats)
        return state, Counts(noise.size * values.size, 0, invalid)


def _sweep(target: Target, part: str, values: Array, uniforms: Array, carry: PyTree) -> PyTree:
    def draw_element(index: Array, carry: PyTree) -> PyTree:
        point, _, invalid = carry
        vector = getattr(point, part)

        def at(value: Array) -> Point:
            element = jnp.arange(vector.size) == index
            return point._replace(**{part: jnp.where(element, value.astype(vector.dtype), vector)})

        logs = jax.vmap(lambda value: target.logdensity(at(value)))(values)
        usable = logs < jnp.inf
        logs = jnp.where(usable, logs, -jnp.inf)
        cumulative = jnp.cumsum(jnp.exp(logs - logs.max()))
        chosen = jnp.sum(cumulative < uniforms[index] * cumulative[-1])
        possible = logs.max() > -jnp.inf
        point = at(jnp.where(possible, values[chosen], vector[index]))
        return point, logs[chosen], invalid + jnp.sum(~usable, dtype=jnp.int32)

    return jax.lax.fori_loop(0, uniforms.size, draw_element, carry)
