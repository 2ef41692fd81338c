"""A step size of each chain's own, for the first stretch of tuning.

Chains start in places whose curvature differs by orders of magnitude, and one shared step size
would strand some of them. While ``tuning["exploring"]`` is set, each chain multiplies the shared
step size by a pace that follows its own acceptance. Afterwards the pace is exactly 1.
"""

import jax.numpy as jnp

from jmcmc.kernels.base import State
from jmcmc.model.arrays import Array

_WIDEST = 1e12


def paced_step_size(state: State) -> Array:
    if "pace" not in state.cache:
        return state.tuning["step_size"]
    return state.tuning["step_size"] * jnp.where(state.tuning["exploring"], state.cache["pace"], 1)


def update_pace(state: State, target_acceptance: float, gain: float) -> State:
    if "pace" not in state.cache:
        return state
    error = state.stats["acceptance_rate"] - target_acceptance
    pace = jnp.clip(state.cache["pace"] * jnp.exp(gain * error), 1 / _WIDEST, _WIDEST)
    pace = jnp.where(state.tuning["exploring"], pace, 1)
    return state._replace(cache={**state.cache, "pace": pace})
