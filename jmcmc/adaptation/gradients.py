"""The learner of MALA, HMC and NUTS: a step size, a metric and a trajectory's length."""

import math
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.fisher import fit_fisher
from jmcmc.adaptation.history import stacked
from jmcmc.adaptation.learner import MetricLearner, MetricMemory, Stage, TuningWindow
from jmcmc.adaptation.metric import DenseMetric, LowRankMetric, Metric
from jmcmc.adaptation.step_size import trajectory_excess
from jmcmc.adaptation.trajectory import MOST_STEPS, Trajectory
from jmcmc.model.arrays import Array, clipped

_EXPLORING_STEPS = 6
# In sds of the momentum. An unstable trajectory still gains the energy that marks a divergence.
_LEAST_TOP_SPEED = 24.0
_MOST_FORCES = 256
# Only repeated divergences raise the target acceptance beyond this.
_MOST_PAIRED_ACCEPTANCE, _FEWEST_PAIRED_STEPS = 0.95, 1.5
# Over a trajectory a few sds long, a force that is wrong by this costs a few percent of acceptance.
_MOST_FORCE_ERROR = 0.02
# The share of trajectories with shortened steps, by whether burn-in met stiff regions.
_SHORT_SHARES = {False: 1 / 48, True: 1 / 6}


class GradientFeedback(NamedTuple):
    acceptance: Array
    diverging: Array
    gradient: Array
    # Whether the trajectory left the support.
    outside: Array
    step_factor: Array
    # The criterion for the length and its slope, where the length is tuned.
    jump: Array | None
    # The latest whitened distance of a rounded force from the true one, where there is one.
    force_error: Array | None = None


Window = TuningWindow[GradientFeedback]


@dataclass(frozen=True, kw_only=True)
class GradientLearner(MetricLearner):
    target_acceptance: float
    # Whether divergences may raise that target.
    may_raise_target: bool
    # The energy error grows as this power of the step size.
    error_order: int
    tunes_step: bool = True
    tunes_metric: bool = True
    tunes_integrator: bool = False

    def init(self) -> MetricMemory:
        trajectory = None if self.initial.slowest is None else Trajectory.initial(self.size)
        memory = super().init()
        return memory._replace(target_acceptance=self.target_acceptance, trajectory=trajectory)

    def window_steps(self, stage: Stage, chains: int) -> int:
        if stage == "explore":
            return max(5, math.ceil(10 / chains))
        return max(5, min(math.ceil(120 / chains), 60))

    def entering(self, memory: MetricMemory, before: Stage, stage: Stage) -> MetricMemory:
        if self.tunes_integrator and (before, stage) == ("explore", "learn"):
            memory = memory._replace(two_stage=memory.target_acceptance <= _MOST_PAIRED_ACCEPTANCE)
        return super().entering(memory, before, stage)

    def update(self, memory: MetricMemory, window: Window) -> MetricMemory:
        if self.tunes_step and window.stage == "explore":
            memory = memory.explored(window.feedback.step_factor, window.taken)
        elif self.tunes_step:
            memory = self._with_new_step(memory, window)
        memory = _with_new_length(memory, window)
        if (error := window.feedback.force_error) is not None and window.stage != "explore":
            memory = memory._replace(trusts_rounding=bool(error.max() < _MOST_FORCE_ERROR))
        if memory.two_stage and window.stage == "learn" and not self._suits_two_stage(memory):
            memory = memory._replace(two_stage=False, change=memory.change + 0.6)
        if window.stage != "polish":
            memory = self._with_new_metric(memory, window)
        # Chains that are still far out must fall faster than any in the bulk.
        force = _largest_force(memory.metric, window.feedback.gradient[-1, :, :_MOST_FORCES])
        return memory._replace(top_speed=max(_LEAST_TOP_SPEED, 3 * force))

    def learned(self, memory: MetricMemory, stage: Stage) -> StepTuning:
        tuning, step_size = super().learned(memory, stage), memory.step.value
        if tuning.top_speed is not None and stage != "explore":
            # A low-rank metric's stretches come before the limit.
            metric = memory.metric
            widest = metric.stretch.max(initial=1) if isinstance(metric, LowRankMetric) else 1
            tuning = tuning._replace(top_speed=np.asarray(memory.top_speed * widest))
        if tuning.trusts_rounding is not None:
            probes = stage in ("learn", "polish")
            tuning = tuning._replace(trusts_rounding=memory.trusts_rounding, probes_rounding=probes)
        if tuning.short_share is not None and stage == "frozen":
            has_trouble = memory.target_acceptance > self.target_acceptance
            tuning = tuning._replace(short_share=_SHORT_SHARES[bool(has_trouble)])
        if self.tunes_integrator:
            tuning = tuning._replace(two_stage=memory.two_stage and stage != "explore")
        if trajectory := memory.trajectory:
            if stage == "explore":
                typical = step_size * memory.step_factor
                steps = clipped(trajectory.length / typical, 2, _EXPLORING_STEPS)
            else:
                most = memory.most_steps or 2 * _EXPLORING_STEPS
                steps = clipped(trajectory.length / step_size, 1, most)
            slowest = trajectory.centre, trajectory.direction
            return tuning._replace(length=steps * step_size, slowest=slowest)
        if tuning.length is not None and stage == "explore":
            # Steps are counted from the shared step size, which is arbitrary while factors differ.
            return tuning._replace(length=_EXPLORING_STEPS * step_size)
        return tuning

    def flies_off(self, feedback: GradientFeedback) -> bool:
        force = _largest_force(self.init().metric, feedback.gradient)
        return bool(self.initial.step_size / 2 * force > _LEAST_TOP_SPEED)

    def _suits_two_stage(self, memory: MetricMemory) -> bool:
        """It is less stable than the leapfrog, and its shortest trajectory is twice as long."""
        length = memory.trajectory.length if memory.trajectory else self.initial.length
        is_long = length > _FEWEST_PAIRED_STEPS * memory.step.value
        return bool(is_long and memory.target_acceptance <= _MOST_PAIRED_ACCEPTANCE)

    def _with_new_step(self, memory: MetricMemory, window: Window) -> MetricMemory:
        seen = window.feedback.acceptance, window.feedback.outside
        target = memory.target_acceptance
        error = trajectory_excess(*seen, target, window.taken)
        # At a step size that is too large anyway, trouble says nothing about the geometry.
        if self.may_raise_target and error > -0.5 and (needed := _needed_target(window)) > target:
            target = min(1 - 0.6 * (1 - target), needed)
            error = trajectory_excess(*seen, target, window.taken)
        step = memory.step.steered(error, slope=1.0 + self.error_order, widest=2)
        # A raised target keeps the tuning from counting as settled.
        change = memory.change + 0.6 * (target > memory.target_acceptance)
        if not self.tunes_metric:
            change /= 2
        return memory._replace(step=step, target_acceptance=target, change=change)

    def _with_new_metric(self, memory: MetricMemory, window: Window) -> MetricMemory:
        """Refit the metric, and the direction by which trajectories are measured."""
        exploring, gradient = window.stage == "explore", np.asarray(window.feedback.gradient)
        history = memory.history.adding(window.real, gradient, window.steps, window.taken)
        if len(history.real[-1]) < 2:
            return memory
        wanted = max(10 * self.size * isinstance(memory.metric, DenseMetric), 1000)
        history = history.recent(wanted, 2.0, window.elapsed / (4 if exploring else 2))
        memory, real = memory._replace(history=history), stacked(history.real)
        if self.tunes_metric:
            reach = 100 if exploring else 2
            metric, step_change = fit_fisher(memory.metric, real, stacked(history.gradient), reach)
            memory = memory.refitted(metric, history.worth(2.0))
            if self.tunes_step:
                memory = memory._replace(step=memory.step.scaled(step_change))
        if memory.trajectory:
            memory = memory._replace(trajectory=memory.trajectory.aimed(memory.metric, real))
        return memory


def _with_new_length(memory: MetricMemory, window: Window) -> MetricMemory:
    """The cap on steps is lifted by degrees, since early estimates of the spread are wild."""
    feedback = window.feedback
    if memory.trajectory is None or feedback.jump is None or window.stage == "explore":
        return memory._replace(most_steps=0)
    jump = np.where(window.taken[:, None], feedback.jump, 0)
    outside = np.count_nonzero(feedback.outside & window.taken) / np.count_nonzero(window.taken)
    trajectory = memory.trajectory.climbed(jump, outside)
    most_steps = min(2 * max(memory.most_steps, 2 * _EXPLORING_STEPS), MOST_STEPS // 2)
    return memory._replace(trajectory=trajectory, most_steps=most_steps)


def _largest_force(metric: Metric, gradient: Array) -> float:
    """In whitened units, among ``(value, chain)`` gradients."""
    forces = metric.colour_transposed(gradient.T.astype(np.float64))
    return min(float(np.fmax.reduce(np.abs(forces).ravel(), initial=0)), sys.float_info.max)


def _needed_target(window: Window) -> float:
    """How high the acceptance may be pushed, given the trouble that a window shows."""
    feedback = window.feedback
    diverging = feedback.diverging & window.taken
    chains = diverging.shape[1]
    if diverging.any(0).sum() > chains // 200:
        return 0.98
    # Large energy errors foretell the rare divergences that a short window would miss.
    troubled = diverging | ((feedback.acceptance < 1e-3) & ~feedback.outside & window.taken)
    return 0.95 if troubled.any(0).sum() > chains // 100 else 0.0
