"""The learner that tunes a gradient kernel in non-centred coordinates, and finds them."""

from dataclasses import dataclass

import jax
import numpy as np

from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.funnels.coordinates import Rows, better_coordinates
from jmcmc.adaptation.gradients import GradientLearner, Window
from jmcmc.adaptation.history import stacked
from jmcmc.adaptation.learner import MetricMemory, Stage
from jmcmc.adaptation.noncentring import NonCentring
from jmcmc.model.layout import Layout

# Tuning begins afresh in new coordinates, and needs so many more windows.
_WINDOWS_TO_RETUNE = 5
# It searches after so many windows, then twice as many, and so on. Exploring seldom lasts so long,
# unless chains are sinking into a neck.
_FIRST_SEARCH = {"explore": 12, "learn": 3}
_FEWEST_ROWS = 32
# The soft edge of a linearised value is stiff, and few chains meet it too seldom to show that.
_ACCEPTANCE_WITH_EDGES = 0.95


@dataclass(frozen=True, kw_only=True)
class NonCentringLearner(GradientLearner):
    """Unless it ``searches``, it keeps the coordinates of its initial tuning."""

    layout: Layout
    searches: bool = False

    def init(self) -> MetricMemory:
        return super().init()._replace(noncentring=self.initial.noncentring or NonCentring())

    def in_own_coordinates(
        self, memory: MetricMemory, real: np.ndarray, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if not memory.noncentring:
            return None
        real = real.astype(np.float64)
        mapped = memory.noncentring.at_free(real[:, columns].swapaxes(1, 2))
        real[:, columns] = mapped.white.swapaxes(1, 2)
        return real, mapped.log_jacobian

    def has_new_coordinates(self, before: MetricMemory, after: MetricMemory) -> bool:
        return after.noncentring is not before.noncentring

    def update(self, memory: MetricMemory, window: Window) -> MetricMemory:
        memory = super().update(memory, _whitened(memory.noncentring, window))
        if window.stage not in _FIRST_SEARCH or not self.searches or window.evaluate is None:
            return memory
        memory = memory._replace(windows=memory.windows + 1)
        turns, rest = divmod(memory.windows, _FIRST_SEARCH[window.stage])
        has_time = window.left >= _WINDOWS_TO_RETUNE * window.steps
        if rest or turns & (turns - 1) or not has_time:
            return memory
        if sum(map(len, memory.history.real)) < _FEWEST_ROWS:
            return memory
        mapped = memory.noncentring.at_white(stacked(memory.history.real))
        gradient = np.asarray(mapped.free_gradient(stacked(memory.history.gradient)))
        is_learning = window.stage == "learn"
        better, has_measured = better_coordinates(
            self.layout,
            memory.noncentring,
            Rows(np.asarray(mapped.free), gradient, window.evaluate, is_learning or turns > 1),
            memory.failed_searches,
        )
        counts = int(has_measured and is_learning)
        if better is None:
            return memory._replace(failed_searches=memory.failed_searches + counts)
        fresh = self.entering(self.init(), "explore", window.stage)
        # Even a search that succeeds has failed to do better than this.
        fresh = fresh._replace(noncentring=better, failed_searches=counts)
        if better.linearised and self.may_raise_target:
            fresh = fresh._replace(target_acceptance=_ACCEPTANCE_WITH_EDGES)
        refitted = self._with_new_metric(fresh, _whitened(better, window._replace(stage="explore")))
        return refitted._replace(step=fresh.step, change=2.0)

    def entering(self, memory: MetricMemory, before: Stage, stage: Stage) -> MetricMemory:
        return super().entering(memory, before, stage)._replace(windows=0)

    def tuning(self, memory: MetricMemory, stage: Stage) -> StepTuning:
        return with_noncentring(super().tuning(memory, stage), memory.noncentring)


def with_noncentring(tuning: StepTuning, transform: NonCentring) -> StepTuning:
    typed = lambda array: array.astype(tuning.step_size.dtype)
    return tuning._replace(noncentring=jax.tree.map(typed, transform) if transform else None)


def _whitened(transform: NonCentring, window: Window) -> Window:
    if not transform:
        return window
    real, gradient = (
        array.swapaxes(1, 2).astype(np.float64) for array in (window.real, window.feedback.gradient)
    )
    mapped = transform.at_free(real)
    feedback = window.feedback._replace(gradient=mapped.white_gradient(gradient).swapaxes(1, 2))
    return window._replace(real=np.asarray(mapped.white.swapaxes(1, 2)), feedback=feedback)
