"""HMC's trajectory: a given number of leapfrog steps, the inner ones by a cheaper force."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmcmc.adaptation.exploring import StepTuning
from jmcmc.kernels.leapfrog import DIVERGENCE, PhasePoint, drifted, is_divergent, leapfrog
from jmcmc.model.arrays import Array
from jmcmc.model.layout import Point
from jmcmc.model.target import CheapForce, Target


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
    stopped: Array = jnp.asarray(False)
    inner_steps: Any = 0
    if cheap is not None:
        may_use = tuning.trusts_rounding & ~is_probe if cheap.is_rounded else True
        inner_steps = jnp.where(may_use & ~tuning.exploring, steps - 1, 0)
        is_probe = is_probe & cheap.is_rounded
        point, stopped, error = _inner_steps(cheap, tuning, start, step_size, inner_steps, is_probe)

    def step(number: Array, loop: tuple[PhasePoint, Array]) -> tuple[PhasePoint, Array]:
        # A trajectory that has diverged, or met the edge of its reach, stays where it is.
        point, stopped = loop
        length, kick = jnp.where(stopped, 0, step_size), tuning.first_kick(number)
        point = leapfrog(target.value_and_gradient, tuning, length, point, box, kick)
        return point, stopped | is_divergent(start, point) | box.touches(point.real).any()

    end, stopped = jax.lax.fori_loop(inner_steps, steps, step, (point, stopped))
    return End(end, box.touches(end.real).any(), stopped, error)


def _inner_steps(
    cheap: CheapForce,
    tuning: StepTuning,
    start: PhasePoint,
    step_size: Array,
    steps: Array,
    is_probe: Array,
) -> tuple[PhasePoint, Array, Array | None]:
    """Neighbouring kicks are merged, so the point comes back with the next one already given.

    A probe is one step that stands still and adds the force to minus the true one. That spares
    compiling the force a second time.
    """
    length, first_force = jnp.where(is_probe, 0, step_size), jnp.sum(start.force**2)

    def step(number: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        real, momentum, stopped = loop
        real = drifted(tuning, real, momentum, jnp.where(stopped, 0, length), limited=True)
        force = tuning.metric.colour_transposed(cheap.gradient(Point(real)))
        share = 1 - tuning.first_kick(number) + tuning.first_kick(number + 1)
        kick = jnp.where(is_probe, 1, jnp.where(stopped, 0, share * step_size))
        # With the trapezoid rule for the density, the leapfrog's energy error sums to this.
        error = step_size**2 / 8 * (jnp.sum(force**2) - first_force)
        return real, momentum + kick * force, stopped | ~(error < DIVERGENCE)

    kicked = start.momentum + tuning.first_kick(0) * step_size * start.force
    first = start.real, jnp.where(is_probe, -start.force, kicked), jnp.asarray(False)
    real, momentum, stopped = jax.lax.fori_loop(0, steps + is_probe, step, first)
    point = start._replace(
        real=real, momentum=jnp.where(is_probe, kicked, momentum), force=jnp.zeros_like(real)
    )
    return point, stopped & ~is_probe, jnp.linalg.norm(momentum) if cheap.is_rounded else None
