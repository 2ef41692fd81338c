"""Adaptive Metropolis: rules by which each chain learns its own random-walk proposal."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jmcmc.kernels.base import State
from jmcmc.kernels.checks import check_rate
from jmcmc.kernels.metric import product
from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.model.layout import Layout

_DECAY = 0.66


def optimal_scale(size: int) -> float:
    """The best increment for a Gaussian target, in units of its sd."""
    return 2.38 / math.sqrt(size)


def optimal_acceptance(size: int) -> float:
    """The acceptance that goes with ``optimal_scale``: 0.44 in one dimension, falling to 0.234."""
    return 0.234 + 0.206 / size**0.9


@dataclass(frozen=True)
class _ChainAdaptation:
    def blank(self, layout: Layout) -> PyTree:
        return {"factor": jnp.eye(layout.size, dtype=layout.dtype), "count": jnp.int32(0)}

    def adapt(self, state: State, white: Array) -> State:
        """Learn from the step just taken with this noise, unless adaptation has ended."""

        def learn() -> PyTree:
            count = state.cache["count"] + 1
            learned = self._learn(state, white, count.astype(white.dtype))
            sound = jnp.isfinite(learned["factor"]).all()
            return {**select(sound, state.cache | learned, state.cache), "count": count}

        cache = jax.lax.cond(state.tuning["adapting"], learn, lambda: state.cache)
        return state._replace(cache=cache)

    def _learn(self, state: State, white: Array, count: Array) -> PyTree:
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

    def _learn(self, state: State, white: Array, count: Array) -> PyTree:
        gain = jnp.minimum(0.5, white.size * (count + 1) ** -_DECAY)
        change = gain * (state.stats["acceptance_rate"] - self.target_acceptance)
        direction = white / jnp.linalg.norm(white)
        factor = state.cache["factor"]
        along = jnp.outer(product(factor, direction), direction)
        return {"factor": factor + (jnp.sqrt(1 + change) - 1) * along}


@dataclass(frozen=True)
class AM(_ChainAdaptation):
    """Haario's adaptive Metropolis, for ``RandomWalk(adaptation=AM())``.

    In burn-in the proposal follows the chain's own covariance, times a scale that is steered to
    ``target_acceptance`` (by default from 0.44 in one dimension to 0.234 in many).
    """

    target_acceptance: float | None = None

    def __post_init__(self) -> None:
        check_rate("target_acceptance", self.target_acceptance)

    def blank(self, layout: Layout) -> PyTree:
        return super().blank(layout) | {
            "mean": jnp.zeros(layout.size, layout.dtype),
            "covariance": jnp.eye(layout.size, dtype=layout.dtype),
            "log_scale": jnp.zeros((), layout.dtype),
        }

    def _learn(self, state: State, white: Array, count: Array) -> PyTree:
        cache, size, position = state.cache, white.size, state.position.real
        mean = jnp.where(count == 1, position, cache["mean"])
        # Weights that grow as the cube of time forget the start, which equal weights never do.
        gain = 4 / (count + 20 * size)
        deviation = position - mean
        covariance = (1 - gain) * cache["covariance"] + gain * jnp.outer(deviation, deviation)
        error = state.stats["acceptance_rate"] - (
            self.target_acceptance or optimal_acceptance(size)
        )
        log_scale = cache["log_scale"] + (count + 1) ** -_DECAY * error
        ridge = 4 * size * jnp.finfo(white.dtype).eps * jnp.diag(jnp.diag(covariance))
        return {
            "factor": jnp.exp(log_scale) * jnp.linalg.cholesky(covariance + ridge),
            "mean": mean + gain * deviation,
            "covariance": covariance,
            "log_scale": log_scale,
        }
