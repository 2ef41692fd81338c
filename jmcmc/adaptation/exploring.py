"""A step size and a reach of each chain's own, for the first stage of tuning.

Chains start in places whose curvature differs by orders of magnitude, and one shared step size
would strand some of them. While exploring, each chain multiplies the shared step size by a factor
that follows its own acceptance. Afterwards the factor is exactly 1.

Until the factor has settled, a steep slope would throw a proposal to where an ODE solver never
returns. So while exploring, proposals are also kept within reach of the chain. Afterwards there is
no such limit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.metric import Metric, with_inverse, with_rows
from jmcmc.adaptation.noncentring import NonCentring
from jmcmc.model.arrays import Array
from jmcmc.model.layout import Layout

FIRST_REACH = 2.0
# The outer kicks of a pair of steps (Blanes, Casas and Sanz-Serna 2014); 1/4 is the leapfrog.
TWO_STAGE_KICK = 0.211781
_LARGEST_FACTOR = 1e12
# Shortened steps span this ratio.
_SHORTENINGS = 32.0
# A free value this large is seldom the log of anything, and may move by its own size.
_LARGE_VALUE = 16.0


class Box(NamedTuple):
    """The free values that a proposal may take."""

    low: Array
    high: Array

    def nearest(self, real: Array) -> Array:
        return jnp.clip(real, self.low, self.high)

    def touches(self, real: Array) -> jax.Array:
        """Flags for the values that are at or beyond its edge."""
        return jnp.isfinite(real) & ((real <= self.low) | (real >= self.high))


class StepTuning(NamedTuple):
    """The tuning of a kernel whose step is a step size times a metric times white noise."""

    metric: Metric
    step_size: Array
    exploring: Array
    reach: Array
    # For trajectories: a limit on whitened momenta, and the mean of steps times step size.
    top_speed: Array | None = None
    length: Array | None = None
    # The chains' mean and their slowest direction, by which the length is judged.
    slowest: tuple[Array, Array] | None = None
    # Whether a trajectory's steps come in the pairs of the two-stage integrator.
    two_stage: Any = None
    # Whether a rounded force may be used, and whether some trajectories measure its error.
    trusts_rounding: Any = None
    probes_rounding: Any = None
    # The coordinates in which trajectories run, and to which the rest of this refers.
    noncentring: NonCentring | None = None
    # The share of trajectories that take a much smaller step.
    short_share: Any = None
    # For a kernel that moves around a fitted distribution.
    centre: Any = None

    @classmethod
    def of(cls, metric: Metric, step_size: Array, layout: Layout) -> "StepTuning":
        reach = np.full(layout.size, FIRST_REACH, layout.dtype)
        return cls(with_rows(metric), step_size.astype(layout.dtype), np.asarray(False), reach)

    def own_step_size(self, factor: Array) -> Array:
        return self.step_size * jnp.where(self.exploring, factor, 1)

    def shortening(self, uniform: Array) -> Array | float:
        """A random factor of the step size, which lets a chain move in a region too stiff for it.

        It does not depend on the state, so the mixture of kernels keeps the target.
        """
        if self.short_share is None:
            return 1.0
        depth = uniform / jnp.maximum(self.short_share, uniform)
        return jnp.where(uniform < self.short_share, 0.5 * _SHORTENINGS ** -(depth**2), 1)

    def first_kick(self, number: Array | int) -> Array | float:
        """The share of this step's kick that comes before its drift."""
        if self.two_stage is None:
            return 0.5
        paired = jnp.where(number & 1, 1 - 2 * TWO_STAGE_KICK, 2 * TWO_STAGE_KICK)
        return jnp.where(self.two_stage, paired, 0.5).astype(self.step_size.dtype)

    def within_reach(self, real: Array) -> Box:
        """The reach grows with the chain's own values and with the spread that tuning has seen,
        and so only as moves are accepted."""
        own = jnp.abs(real) * jnp.minimum(jnp.abs(real) / _LARGE_VALUE, 2)
        reach = jnp.where(self.exploring, jnp.maximum(own, self.reach), jnp.inf)
        return Box(real - reach, real + reach)

    def next_factor(self, factor: Array, log_change: Array, cut_short: Array) -> Array:
        """A step that was cut short earns no longer one."""
        log_change = jnp.where(cut_short & (log_change > 0), 0, log_change)
        factor = jnp.clip(factor * jnp.exp(log_change), 1 / _LARGEST_FACTOR, _LARGEST_FACTOR)
        return jnp.where(self.exploring, factor, 1)

    def for_coupling(self) -> "StepTuning":
        return self._replace(metric=with_inverse(self.metric), exploring=np.asarray(False))
