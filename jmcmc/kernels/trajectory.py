"""HMC's trajectory: a given number of leapfrog steps, the inner ones by a cheaper force."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.metric import DiagonalMetric, LowRankMetric
from jmcmc.kernels.leapfrog import DIVERGENCE, PhasePoint, drifted, is_divergent, leapfrog
from jmcmc.model.arrays import Array
from jmcmc.model.layout import Point
from jmcmc.model.target import Target


class End(NamedTuple):
    point: PhasePoint
    # Whether the trajectory met the edge of its reach, and whether it stopped early for any cause.
    was_cut: Array
    was_stopped: Array
    # How far a rounded force was from the true one at the start, if this was a probe.
    force_error: Array | None = None


def integrate(
    target: Target,
    tuning: StepTuning,
    start: PhasePoint,
    step_size: Array,
    steps: Array | int,
    *,
    is_probe: Array,
) -> End:
    """Both ends take the true gradient, so the sequence of kicks reads the same backwards.

    A probe takes it throughout, and measures the error of a rounded force instead of using it.
    """
    box, cheap = tuning.within_reach(start.real), target.cheap_force
    point, error = start, None
    stopped = _not_yet(start)
    inner_steps: Any = 0
    if cheap is not None:
        may_use = tuning.trusts_rounding & ~is_probe & ~tuning.exploring
        inner_steps = jnp.where(may_use, steps - 1, 0)
        point, stopped, error = _inner_steps(cheap, tuning, start, step_size, inner_steps, is_probe)

    def step(number: Array, loop: tuple[PhasePoint, Array]) -> tuple[PhasePoint, Array]:
        # A trajectory that has diverged, or met the edge of its reach, stays where it is.
        point, stopped = loop
        length, kick = jnp.where(stopped, 0, step_size), tuning.first_kick(number)
        point = leapfrog(target.value_and_gradient, tuning, length, point, box, kick)
        return point, stopped | is_divergent(start, point) | box.touches(point.real).any()

    end, stopped = jax.lax.fori_loop(inner_steps, steps, step, (point, stopped))
    return End(end, box.touches(end.real).any(), stopped, error)


def _not_yet(start: PhasePoint) -> Array:
    """False, as each chain's own value. ``vmap`` would trace a loop again to find that it is."""
    return start.logdensity < -jnp.inf


def _has_run_away(start: PhasePoint, squared_force: Array, step_size: Array) -> Array:
    """With the trapezoid rule for the density, the leapfrog's energy error sums to this."""
    return ~(step_size**2 / 8 * (squared_force - jnp.sum(start.force**2)) < DIVERGENCE)


def _cheap_gradient(cheap: Callable[[Point], Array], tuning: StepTuning, real: Array) -> Array:
    if not tuning.noncentring:
        return cheap(Point(real))
    mapped = tuning.noncentring.at_white(real)
    return mapped.white_gradient(cheap(Point(mapped.free)))


def _inner_steps(
    cheap: Callable[[Point], Array],
    tuning: StepTuning,
    start: PhasePoint,
    step_size: Array,
    steps: Array,
    is_probe: Array,
) -> tuple[PhasePoint, Array, Array]:
    """Neighbouring kicks are merged, so the point comes back with the next one already given.

    A probe is one step that stands still and adds the force to minus the true one. That spares
    compiling the force a second time.
    """
    length, metric = jnp.where(is_probe, 0, step_size), tuning.metric
    low_rank = None
    if isinstance(metric, LowRankMetric):
        # The momentum stays corrected, so a step reads the directions once, and in float32.
        low_rank, tuning = metric, tuning._replace(metric=DiagonalMetric(metric.scale))
        rounded = jax.tree.map(lambda array: array.astype(np.float32), metric)

    def step(number: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        real, momentum, stopped = loop
        real = drifted(tuning, real, momentum, jnp.where(stopped, 0, length), limited=True)
        gradient = _cheap_gradient(cheap, tuning, real)
        if low_rank:
            force = jax.lax.optimization_barrier(rounded.scale * gradient.astype(np.float32))
            push = rounded.corrected(force, 2)
        else:
            push = force = tuning.metric.colour_transposed(gradient)
        share = 1 - tuning.first_kick(number) + tuning.first_kick(number + 1)
        kick = jnp.where(is_probe, 1, jnp.where(stopped, 0, share * step_size))
        stopped |= _has_run_away(start, jnp.sum(force * push), step_size)
        return real, momentum + kick * push, stopped

    kicked = start.momentum + tuning.first_kick(0) * step_size * start.force
    momentum: Array = jnp.where(is_probe, -start.force, kicked)
    momentum = low_rank.corrected(momentum, 1) if low_rank else momentum
    first = start.real, momentum, _not_yet(start)
    real, momentum, stopped = jax.lax.fori_loop(0, steps + is_probe, step, first)
    momentum = low_rank.corrected(momentum, -1) if low_rank else momentum
    point = start._replace(
        real=real, momentum=jnp.where(is_probe, kicked, momentum), force=jnp.zeros_like(real)
    )
    return point, stopped & ~is_probe, jnp.linalg.norm(momentum)
