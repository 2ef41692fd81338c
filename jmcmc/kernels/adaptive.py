"""Adaptive Metropolis: rules by which each chain learns its own random-walk proposal."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.adaptation.metric import product
from jmcmc.adaptation.walks import (
    optimal_acceptance,
)
from jmcmc.kernels.settings import (
    check_rate,
)
from jmcmc.kernels.state import State
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout

_DECAY = 0.66


class RamCache(NamedTuple):
    # The proposal's square root, and the number of steps that it has learned from.
    factor: Array
    steps: Array


class AmCache(NamedTuple):
    factor: Array
    steps: Array
    mean: Array
    covariance: Array
    log_scale: Array


class _ChainAdaptation:
    def adapt(self, state: State[Array, Any], white: Array) -> State:
        """Learn from the step just taken with this noise, while ``state.tuning`` is set."""

        def learn() -> PyTree:
            count = state.cache.steps + 1
            learned = self._learn(state, white, count.astype(white.dtype))
            sound = jnp.isfinite(learned.factor).all()
            return select(sound, learned, state.cache)._replace(steps=count)

        return state._replace(cache=jax.lax.cond(state.tuning, learn, lambda: state.cache))

    def _learn(self, state: State, white: Array, count: Array) -> RamCache | AmCache:
        raise NotImplementedError


@dataclass(frozen=True)
class RAM(_ChainAdaptation):
    """Vihola's robust adaptive Metropolis, for ``RandomWalk(adaptation=RAM())``.

    Each step of burn-in stretches the proposal along the direction just tried, or shrinks it,
    as the acceptance probability was above or below ``target_acceptance``. It costs O(d^2).
    """

    target_acceptance: float = 0.234

    def __post_init__(self) -> None:
        check_rate("target_acceptance", self.target_acceptance)

    def blank(self, layout: Layout) -> RamCache:
        return RamCache(jnp.eye(layout.size, dtype=layout.dtype), jnp.int32(0))

    def _learn(self, state: State[Array, RamCache], white: Array, count: Array) -> RamCache:
        gain = jnp.minimum(0.5, white.size * (count + 1) ** -_DECAY)
        change = gain * (state.stats["acceptance_rate"] - self.target_acceptance)
        direction = white / jnp.linalg.norm(white)
        factor = state.cache.factor
        along = jnp.outer(product(factor, direction), direction)
        return state.cache._replace(factor=factor + (jnp.sqrt(1 + change) - 1) * along)


@dataclass(frozen=True)
class AM(_ChainAdaptation):
    """Haario's adaptive Metropolis, for ``RandomWalk(adaptation=AM())``.

    In burn-in the proposal follows the chain's own covariance, times a scale that is steered to
    ``target_acceptance`` (by default from 0.44 in one dimension to 0.234 in many).
    """

    target_acceptance: float | None = None

    def __post_init__(self) -> None:
        check_rate("target_acceptance", self.target_acceptance)

    def blank(self, layout: Layout) -> AmCache:
        identity, mean = (
            jnp.eye(layout.size, dtype=layout.dtype),
            jnp.zeros(layout.size, layout.dtype),
        )
        return AmCache(identity, jnp.int32(0), mean, identity, jnp.zeros((), layout.dtype))

    def _learn(self, state: State[Array, AmCache], white: Array, count: Array) -> AmCache:
        cache, size, position = state.cache, white.size, state.position.real
        mean = jnp.where(count == 1, position, cache.mean)
        # Weights that grow as the cube of time forget the start, which equal weights never do.
        gain = 4 / (count + 20 * size)
        deviation = jnp.subtract(position, mean)
        covariance = (1 - gain) * cache.covariance + gain * jnp.outer(deviation, deviation)
        target = self.target_acceptance or optimal_acceptance(size)
        error = state.stats["acceptance_rate"] - target
        log_scale = cache.log_scale + (count + 1) ** -_DECAY * error
        ridge = 4 * size * jnp.finfo(white.dtype).eps * jnp.diag(jnp.diag(covariance))
        factor = jnp.exp(log_scale) * jnp.linalg.cholesky(covariance + ridge)
        return AmCache(factor, cache.steps, mean + gain * deviation, covariance, log_scale)
