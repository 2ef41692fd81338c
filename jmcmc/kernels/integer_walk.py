"""Metropolis-Hastings for integers that have no short list of values, such as missing counts."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.accept import accept
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise
from jmcmc.kernels.settings import pytree_of
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

_LEAST_REACH = 4


@pytree_of()
@dataclass(frozen=True, eq=False)
class IntegerWalk(Kernel):
    """Give each element in turn a step up or down, of a log-uniform length.

    Lengths reach from 1 to about the element's own size, so some suit any spread, with no tuning.
    """

    moves_continuously = False

    def floats(self, target: Target, point: Point) -> set[int]:
        return set()

    def noise(self, layout: Layout) -> PyTree:
        shape = (layout.integer_size,)
        return Noise("uniform", shape, layout.dtype), Noise("log_uniform", shape, layout.dtype)

    def transition(self, target: Target, state: State, noise: PyTree) -> tuple[State, Counts]:
        uniforms, log_uniforms = noise
        elements = jnp.arange(uniforms.size)

        def move(state: State, inputs: PyTree) -> tuple[State, PyTree]:
            index, signed, log_uniform = inputs
            values = jnp.asarray(state.position.integer)
            old = values[index]
            length = jnp.floor(_reach(old, signed.dtype) ** abs(signed))
            new = old + jnp.where(signed < 0, -length, length).astype(old.dtype)
            point = state.position._replace(integer=jnp.where(elements == index, new, values))
            proposed = state._replace(position=point, logdensity=target.logdensity(point))
            hastings = _log_chance(length, new) - _log_chance(length, old)
            log_ratio = proposed.logdensity - state.logdensity + hastings
            state, counts = accept(state, proposed, log_ratio, log_uniform)
            return state, (state.stats["acceptance_rate"], counts.invalid)

        inputs = elements, 2 * uniforms - 1, log_uniforms
        state, (acceptance, invalid) = jax.lax.scan(move, state, inputs)
        state = state._replace(stats={"acceptance_rate": acceptance.mean()})
        return state, Counts(uniforms.size, 0, invalid.sum(dtype=jnp.int32))


def _reach(value: Array, dtype: jnp.dtype) -> Array:
    return jnp.abs(value).astype(dtype) + _LEAST_REACH


def _log_chance(length: Array, start: Array) -> Array:
    """Of a step of this length, less a term that is the same from any start."""
    reach = _reach(start, length.dtype)
    return jnp.where(length < reach, -jnp.log(jnp.log(reach)), -jnp.inf)
