"""The learner of a Student-t that resembles the posterior, and of a step size around it."""

import math

import numpy as np

from jmcmc.adaptation.covariance import blend_covariance, relative_size, widened
from jmcmc.adaptation.exploring import StepTuning
from jmcmc.adaptation.history import row_weights, stacked
from jmcmc.adaptation.learner import MetricLearner, MetricMemory, Stage, TuningWindow
from jmcmc.adaptation.metric import with_inverse
from jmcmc.adaptation.step_size import excess
from jmcmc.adaptation.walks import WalkFeedback

ACCEPTANCE = 0.3
# A t that is too narrow holds chains back, and so stays too narrow; one that is too wide costs
# little. These are for up to 10 values.
_EXCESS_WIDTHS = {"explore": 0.3, "learn": 0.2, "polish": 0.1, "frozen": 0.1}


def freedom(size: int) -> int:
    """The degrees of freedom. With fewer than dimensions, the radius would vary too much."""
    return max(5, size)


class StudentLearner(MetricLearner):
    sds_in_reach = 3

    def init(self) -> MetricMemory:
        return super().init()._replace(centre=np.asarray(self.initial.centre, np.float64))

    def window_steps(self, stage: Stage, chains: int) -> int:
        size = self.size
        if stage == "explore":
            return max(5, size // 2, math.ceil(4 * size / chains), math.ceil(20 / chains))
        return max(8, size, math.ceil(max(10 * size * min(size, 100), 200) / chains))

    def update(self, memory: MetricMemory, window: TuningWindow[WalkFeedback]) -> MetricMemory:
        size, step = self.size, memory.step
        if window.stage == "explore":
            memory = memory.explored(window.feedback.step_factor, window.taken)
        else:
            error = excess(window.feedback.acceptance.mean(where=window.taken), ACCEPTANCE)
            # At the longest step there is nothing more to ask for.
            step = step.steered(min(error, 0) if step.value >= 1 else error, slope=1.5, widest=5)
        if window.stage != "polish":
            longest = min(float(step.value * memory.step_factor), 1)
            time = min(3.0 * size + 1, (2 + size / 2) / longest**2)
            history = memory.history.adding(window.real, None, window.steps)
            history = history.recent(
                max(200 * size, 1000),
                time,
                window.elapsed / (4 if window.stage == "explore" else 2),
            )
            rows = stacked(history.real)
            metric = blend_covariance(memory.metric, rows, history.worth(time))
            # A short step is a random walk, whose size should survive a new metric.
            if longest < 0.5:
                step = step.scaled(relative_size(memory.metric, metric))
            centre = np.average(rows, 0, row_weights(rows / metric.scale))
            memory = memory.refitted(metric, history.worth(time))
            memory = memory._replace(history=history, centre=centre)
        if window.stage != "explore":
            step = step._replace(value=np.minimum(step.value, 1))
        return memory._replace(step=step)

    def learned(self, memory: MetricMemory, stage: Stage) -> StepTuning:
        tuning = super().learned(memory, stage)
        excess_width = _EXCESS_WIDTHS[stage] * min(math.sqrt(10 / self.size), 1)
        metric = with_inverse(widened(memory.metric, 1 + excess_width))
        return tuning._replace(metric=metric, centre=memory.centre)

    def entering(self, memory: MetricMemory, before: Stage, stage: Stage) -> MetricMemory:
        """The history outlives a freeze: a later spell of tuning is too short to do without it."""
        return super().entering(memory, before, stage)._replace(history=memory.history)
