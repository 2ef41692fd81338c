"""Hamiltonian Monte Carlo with a jittered trajectory length that all chains share."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.gradients import GradientLearner
from jmcmc.adaptation.trajectory import MOST_STEPS, UNIT_LENGTH
from jmcmc.errors import suggest, whole_number
from jmcmc.kernels.base import Kernel
from jmcmc.kernels.coupling import CoupledStep, Coupling
from jmcmc.kernels.hamiltonian import (
    GradientCache,
    GradientState,
    Hamiltonian,
    accept_end,
    start_of,
    step_size_of,
)
from jmcmc.kernels.leapfrog import PhasePoint
from jmcmc.kernels.mala import langevin_coupling
from jmcmc.kernels.noise import Noise, white_and_coin
from jmcmc.kernels.settings import (
    check_positive,
    pytree_of,
    with_settings,
)
from jmcmc.kernels.state import Counts, State
from jmcmc.kernels.trajectory import integrate
from jmcmc.model.arrays import Array, PyTree, as_array
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import Target

# The coupling's extra step, as a share of the step size: too short to do any of the mixing.
_MEETING_STEP = 0.01
_INTEGRATORS = ("auto", "leapfrog", "two_stage")
_FEWEST_FOR_TWO_STAGE = 100
# While tuning, this share of trajectories, the shortest, measure the error of a rounded force.
_PROBED_SHARE = 0.15
# This multiple of the runners' golden-ratio jitters is as evenly spread as they are.
_JITTER_CYCLES = 25


@pytree_of("step_size", "metric", "trajectory_length", "reparameterise")
@dataclass(frozen=True, eq=False)
class HMC(Hamiltonian):
    """Hamiltonian Monte Carlo: the default for 16 chains or more.

    Args:
        step_size: None tunes it to ``target_acceptance`` (0.8 by default, and more if
            trajectories diverge).
        steps: Leapfrog steps in every trajectory. None jitters their number instead.
        metric: The posterior's covariance (the inverse mass matrix), as a matrix or a vector of
            variances; or the form to tune: ``"diagonal"``, ``"dense"``, ``"low_rank"``, or
            ``"auto"``, which is dense up to 100 dimensions and low rank above.
        trajectory_length: The mean of steps times step size. None tunes it.
        integrator: ``"leapfrog"``, or ``"two_stage"``, whose steps of one gradient each come in
            pairs with unequal kicks. ``"auto"`` takes that from 100 dimensions on, if the step
            size is tuned and trajectories are neither short nor divergent.
        reparameterise: ``"auto"`` looks in burn-in for funnels, and for values that their bounds
            bend, and moves in other coordinates where that helps. It needs the step size and the
            metric to be tuned. False never does.
    """

    step_size: Any = None
    steps: int | None = None
    _: KW_ONLY
    metric: Any = "auto"
    target_acceptance: float | None = None
    trajectory_length: Any = None
    integrator: str = "auto"
    reparameterise: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive("trajectory_length", self.trajectory_length, scalar=True)
        if self.integrator not in _INTEGRATORS:
            hint = suggest(str(self.integrator), _INTEGRATORS)
            raise ValueError(f"Unknown integrator {self.integrator!r}. {hint}")
        if self.steps is not None:
            if whole_number("steps", self.steps, 1) % 2 and self.integrator == "two_stage":
                raise ValueError(
                    f"The two-stage integrator takes its steps in pairs; got steps={self.steps}. "
                    "Give an even number."
                )
            if self.trajectory_length is not None:
                raise ValueError("Give HMC either steps or trajectory_length, not both.")

    @property
    def tunes_length(self) -> bool:
        return self.steps is None and self.trajectory_length is None

    def tunes_integrator(self, layout: Layout) -> bool:
        is_free = self.integrator == "auto" and self.step_size is None and self.steps is None
        return is_free and layout.size >= _FEWEST_FOR_TWO_STAGE

    def noise(self, layout: Layout) -> PyTree:
        return *white_and_coin(layout), Noise("jitter", (), layout.dtype)

    def transition(
        self, target: Target, state: GradientState, noise: PyTree
    ) -> tuple[State, Counts]:
        momentum, log_uniform, jitter = noise
        step_size, steps = self._trajectory(state, jitter)
        start, tuning = start_of(state, momentum), state.tuning
        # The jitter's later digits are a uniform of their own.
        step_size *= tuning.shortening(jitter * _JITTER_CYCLES % 1)
        is_probe = tuning.probes_rounding & ((jitter < _PROBED_SHARE) | ~tuning.trusts_rounding)
        end = integrate(target, tuning, start, step_size, steps, is_probe=is_probe)
        stats = {"step_size": step_size_of(state), "n_steps": steps}
        state, counts = accept_end(
            state, start, end.point, log_uniform, end.was_cut, end.was_stopped, **stats
        )
        if end.force_error is not None and state.cache.force_error is not None:
            error = jnp.where(is_probe, end.force_error, state.cache.force_error)
            state = state._replace(cache=state.cache._replace(force_error=error))
            counts = counts.plus(Counts(*[is_probe.astype(jnp.int32)] * 2))
        return _with_jump(state, start, end.point, steps * step_size), counts

    def _trajectory(self, state: GradientState, jitter: Array) -> tuple[Array, Array | int]:
        """A fixed length would bring some directions back to where they began, so it is varied."""
        step_size, tuning = step_size_of(state), state.tuning
        if tuning.length is None:
            varied = step_size * (0.8 + 0.4 * jitter) if self.step_size is None else step_size
            return varied, int(self.steps or 1)
        steps = tuning.length * (0.4 + 1.2 * jitter) / tuning.step_size
        group = 1 if tuning.two_stage is None else 1 + tuning.two_stage
        steps = jnp.clip(jnp.round(steps / group) * group, group, MOST_STEPS)
        return step_size, steps.astype(jnp.int32)

    def blank(self, target: Target, point: Point) -> tuple[dict[str, Array], GradientCache]:
        stats, cache = super().blank(target, point)
        jump = jnp.zeros(2, target.layout.dtype) if self.tunes_length else None
        error = jnp.zeros((), target.layout.dtype) if target.cheap_force else None
        return stats, cache._replace(jump=jump, force_error=error)

    @property
    def can_stand_still(self) -> bool:
        return self.steps is None

    def standing_still(self, tuning: StepTuning) -> StepTuning:
        # An exploring chain multiplies its step size by its own factor, which is then 0.
        no, length = np.zeros(tuning.exploring.shape, bool), np.asarray(tuning.length)
        paired = None if tuning.two_stage is None else no
        return tuning._replace(
            exploring=~no, length=np.zeros_like(length), two_stage=paired, probes_rounding=no
        )

    def started(self, zeros: GradientState, after: GradientState) -> State:
        cache = zeros.cache._replace(
            gradient=after.cache.gradient, step_factor=zeros.cache.step_factor + 1
        )
        return zeros._replace(position=after.position, logdensity=after.logdensity, cache=cache)

    def initial_tuning(self, layout: Layout) -> StepTuning:
        tuning, zeros = super().initial_tuning(layout), np.zeros(layout.size, layout.dtype)
        tuning = tuning._replace(
            trusts_rounding=np.asarray(False), probes_rounding=np.asarray(False)
        )
        if self.integrator == "two_stage" or self.tunes_integrator(layout):
            tuning = tuning._replace(two_stage=np.asarray(self.integrator == "two_stage"))
        if self.steps is not None:
            return tuning
        length = UNIT_LENGTH if self.tunes_length else self.trajectory_length
        return tuning._replace(
            length=as_array(length, "trajectory_length").astype(layout.dtype),
            slowest=(zeros, zeros) if self.tunes_length else None,
        )

    def learner(self, layout: Layout) -> GradientLearner:
        return replace(super().learner(layout), tunes_integrator=self.tunes_integrator(layout))

    def tuned(self, layout: Layout, tuning: StepTuning, caches: PyTree) -> Kernel:
        kernel = super().tuned(layout, tuning, caches)
        if tuning.two_stage is not None and tuning.two_stage:
            kernel = with_settings(kernel, integrator="two_stage")
        if tuning.length is None or not self.tunes_length:
            return kernel
        return with_settings(kernel, trajectory_length=float(tuning.length))

    def coupling(self, layout: Layout) -> Coupling:
        """A shared momentum draws trajectories together, but never makes them equal.

        So each trajectory is followed by a tiny Langevin step, at which close chains meet.
        """
        langevin = langevin_coupling(layout, _MEETING_STEP)

        def move(target: Target, x: State, y: State, noise: PyTree) -> CoupledStep:
            (x, x_counts), (y, y_counts) = (self.advance(target, own, noise[0]) for own in (x, y))
            near = langevin.move(target, x, y, noise[1])
            # A divergence of the trajectory is not hidden by the step that follows it.
            stats = near.x.stats | {"diverging": x.stats["diverging"]}
            return near._replace(
                x=near.x._replace(stats=stats),
                x_counts=x_counts.plus(near.x_counts),
                y_counts=y_counts.plus(near.y_counts),
            )

        # The runners' jitter follows the step's number, but a lag needs all steps to be alike.
        own = *white_and_coin(layout), Noise("uniform", (), layout.dtype)
        return Coupling((own, langevin.noise), move, langevin.prepare)


def _with_jump(
    state: GradientState, start: PhasePoint, end: PhasePoint, time: Array
) -> GradientState:
    """Note SNAPER's criterion along the slowest direction, and its derivative in log time."""
    if state.tuning.slowest is None:
        return state
    centre, direction = state.tuning.slowest
    before, after = (jnp.sum(direction * (point.real - centre)) for point in (start, end))
    speed = jnp.sum(state.tuning.metric.colour_transposed(direction) * end.momentum)
    change = after**2 - before**2
    jump = state.stats["acceptance_rate"] * jnp.stack(
        [change**2, 4 * change * after * speed * time]
    )
    return state._replace(cache=state.cache._replace(jump=jump))
