"""A step size and a reach of each chain's own, for the first stretch of tuning.

Chains start in places whose curvature differs by orders of magnitude, and one shared step size
would strand some of them. While ``tuning["exploring"]`` is set, each chain multiplies the shared
step size by a pace that follows its own acceptance. Afterwards the pace is exactly 1.

Until the pace has settled, a steep slope would throw a proposal to where an ODE solver never
returns. So while exploring, proposals are also kept within reach of the chain. Afterwards there is
no such limit.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jmcmc.kernels.base import State
from jmcmc.model.arrays import Array

_WIDEST = 1e12
FIRST_REACH = 2.0
# A free value this large is seldom the log of anything, and may move by its own size.
_LARGE_VALUE = 16.0


class Box(NamedTuple):
    """The free values that a proposal may take."""

    low: Array
    high: Array

    def nearest(self, real: Array) -> Array:
        return jnp.clip(real, self.low, self.high)

    def touches(self, real: Array) -> Array:
        """Flags for the values that are at or beyond its edge."""
        return ((real <= self.low) | (real >= self.high)) & jnp.isfinite(real)


def within_reach(state: State) -> Box:
    """The reach grows with the chain's own values and with the spread that tuning has seen, and so
    only as moves are accepted."""
    real = state.position.real
    own = abs(real) * jnp.minimum(abs(real) / _LARGE_VALUE, 2)
    reach = jnp.maximum(own, state.tuning["reach"])
    reach = jnp.where(state.tuning["exploring"], reach, jnp.inf)
    return Box(real - reach, real + reach)


def paced_step_size(state: State) -> Array:
    return state.tuning["step_size"] * jnp.where(state.tuning["exploring"], state.cache["pace"], 1)


def update_pace(state: State, change: Array, cut_short: Array) -> State:
    """``change`` is added to the log of the pace. A step that was cut short earns no longer one."""
    change = jnp.where(cut_short & (change > 0), 0, change)
    pace = jnp.clip(state.cache["pace"] * jnp.exp(change), 1 / _WIDEST, _WIDEST)
    pace = jnp.where(state.tuning["exploring"], pace, 1)
    return state._replace(cache={**state.cache, "pace": pace})
