"""The leapfrog integrator, and its energy error.

Momentum is kept in whitened coordinates, where it is standard normal and equals the velocity.
A trajectory runs in the tuning's non-centred coordinates, if it has any. A state stays in the
model's own, so tuning can change them at any time.

The barriers change no value. Without one, XLA compiles an expression again for each of its readers.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.lax import optimization_barrier

from jmcmc.adaptation.exploring import Box, StepTuning
from jmcmc.adaptation.metric import DiagonalMetric, LowRankMetric
from jmcmc.adaptation.noncentring import Mapped
from jmcmc.model.arrays import Array

DIVERGENCE = 1000.0


class PhasePoint(NamedTuple):
    """A point of a trajectory. ``gradient`` is the model's own, and ``force`` is whitened."""

    real: Array
    momentum: Array
    logdensity: Array
    gradient: Array
    force: Array
    # The model's own values and log density, where the trajectory's are non-centred.
    free: tuple[Array, Array] | None = None

    @classmethod
    def non_centred(
        cls, tuning: StepTuning, at: Mapped, momentum: Array, logdensity: Array, gradient: Array
    ) -> "PhasePoint":
        """From the model's own log density and gradient."""
        gradient = optimization_barrier(gradient)
        force = tuning.metric.colour_transposed(optimization_barrier(at.white_gradient(gradient)))
        free = at.free, logdensity
        return cls(at.white, momentum, logdensity + at.log_jacobian, gradient, force, free)

    @property
    def kinetic(self) -> Array:
        return 0.5 * jnp.sum(self.momentum**2)

    @property
    def energy(self) -> Array:
        return self.kinetic - self.logdensity


def leapfrog(
    value_and_gradient: Callable[[Array], tuple[Array, Array]],
    tuning: StepTuning,
    step_size: Array,
    point: PhasePoint,
    box: Box | None = None,
    first_kick: Array | float = 0.5,
) -> PhasePoint:
    """Kick, drift and kick. ``first_kick`` is the share of the step that comes before the drift.

    With ``box``, the trajectory is kept from flying off.
    """
    momentum = point.momentum + first_kick * step_size * point.force
    real = drifted(tuning, point.real, momentum, step_size, limited=box is not None)
    real = box.nearest(real) if box else real
    if tuning.noncentring:
        mapped = tuning.noncentring.at_white(real)
        mapped = mapped._replace(free=optimization_barrier(mapped.free))
        point = PhasePoint.non_centred(tuning, mapped, momentum, *value_and_gradient(mapped.free))
    else:
        logdensity, gradient = value_and_gradient(real)
        gradient = optimization_barrier(gradient)
        force = tuning.metric.colour_transposed(gradient)
        point = PhasePoint(real, momentum, logdensity, gradient, force)
    return point._replace(momentum=momentum + (1 - first_kick) * step_size * point.force)


def drifted(
    tuning: StepTuning, real: Array, momentum: Array, time: Array, *, limited: bool
) -> Array:
    """Only a divergent trajectory meets the top speed, and any drift that is odd in the momentum
    keeps the map reversible and its volume."""
    metric = tuning.metric
    if isinstance(metric, LowRankMetric):
        momentum, metric = metric.corrected(momentum, 1), DiagonalMetric(metric.scale)
    # After an overflow the trajectory is lost, and the density is spared a position of NaN.
    velocity = jnp.where(jnp.isfinite(momentum), momentum, 0)
    if limited and tuning.top_speed is not None:
        velocity = jnp.clip(velocity, -tuning.top_speed, tuning.top_speed)
    return real + time * metric.colour(velocity)


def energy_error(start: PhasePoint, end: PhasePoint) -> Array:
    """Like terms are subtracted first, which keeps precision when the density is large."""
    return (start.logdensity - end.logdensity) + (end.kinetic - start.kinetic)


def is_divergent(start: PhasePoint, end: PhasePoint) -> Array:
    """Leaving the support is an ordinary rejection, not a failure of the integrator."""
    return jnp.isfinite(end.logdensity) & ~(energy_error(start, end) < DIVERGENCE)


def error_after_cut(start: PhasePoint, end: PhasePoint, was_cut: Array) -> tuple[Array, Array]:
    """The energy error of a trajectory that may have been held at the edge of its reach.

    That spoils its energy, and accepting it as usual would cool chains into a funnel's neck. So its
    error is infinite, unless the ground was flat, or it climbed further than any chain in the bulk
    can. Such a climb is judged by its density alone, and flagged.
    """
    error, rise = energy_error(start, end), end.logdensity - start.logdensity
    climbed = was_cut & (rise > 100 + 10 * start.real.size)
    refused = was_cut & ~(jnp.abs(error) < 0.1)
    return jnp.where(climbed, -rise, jnp.where(refused, jnp.inf, error)), climbed
