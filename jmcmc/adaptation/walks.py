"""The learners of random walks."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jmcmc.adaptation.covariance import fit_covariance, relative_size
from jmcmc.adaptation.history import stacked
from jmcmc.adaptation.learner import Learner, MetricLearner, MetricMemory, Stage, TuningWindow
from jmcmc.adaptation.step_size import StepSize, excess
from jmcmc.model.arrays import Array


def optimal_scale(size: int) -> float:
    """The best increment for a Gaussian target, in units of its sd."""
    return 2.38 / math.sqrt(size)


def optimal_acceptance(size: int) -> float:
    """The acceptance that goes with ``optimal_scale``: 0.44 in one dimension, falling to 0.234."""
    return 0.234 + 0.206 / size**0.9


class WalkFeedback(NamedTuple):
    acceptance: Array
    step_factor: Array


class WalkLearner(MetricLearner):
    """One proposal for all chains: their covariance, scaled to the best acceptance."""

    # Its metric is the spread of the chains, which the jitter of their starts inflates.
    sds_in_reach = 2

    def window_steps(self, stage: Stage, chains: int) -> int:
        size = self.size
        if stage == "explore":
            return max(10, size, math.ceil(20 / chains))
        return max(10, 2 * size, math.ceil(max(10 * size * min(size, 100), 200) / chains))

    def update(self, memory: MetricMemory, window: TuningWindow[WalkFeedback]) -> MetricMemory:
        size, step = self.size, memory.step
        if window.stage == "explore":
            memory = memory.explored(window.feedback.step_factor, window.taken)
        else:
            rate = window.feedback.acceptance.mean(where=window.taken)
            error = excess(rate, optimal_acceptance(size))
            step = step.steered(error, slope=2.6 - 1.3 / size, widest=5)
        if window.stage != "polish":
            time = 3.0 * size + 1
            history = memory.history.adding(window.real, None, window.steps)
            history = history.recent(max(50 * size, 400), time, window.elapsed / 2)
            metric = fit_covariance(memory.metric, stacked(history.real), history.worth(time))
            step = step.scaled(relative_size(memory.metric, metric))
            memory = memory.refitted(metric, history.worth(time))._replace(history=history)
        return memory._replace(step=step)


class CoordinateFeedback(NamedTuple):
    """Each coordinate's chance of acceptance in the last sweep."""

    acceptance: Array


class CoordinateLearner(Learner):
    """A step size for each coordinate."""

    tunes = True

    def init(self) -> StepSize:
        return StepSize.at(self.initial)

    def window_steps(self, stage: Stage, chains: int) -> int:
        return max(5, math.ceil((20 if stage == "explore" else 80) / chains))

    def update(self, memory: StepSize, window: TuningWindow[CoordinateFeedback]) -> StepSize:
        rates = window.feedback.acceptance.mean((0, 2), where=window.taken[:, None])
        return memory.steered(excess(rates, optimal_acceptance(1)), slope=1.3, widest=10)

    def is_settled(self, memory: StepSize) -> bool:
        return bool(abs(memory.error).max() < 1)

    def scales(self, memory: StepSize) -> np.ndarray:
        return memory.value

    def tuning(self, memory: StepSize, stage: Stage) -> np.ndarray:
        return np.asarray(memory.value, self.initial.dtype)


@dataclass(frozen=True)
class PerChainLearner(Learner):
    """RAM and AM learn inside the kernel. Their tuning is the flag that tells them to."""

    size: int

    tunes = True
    is_per_chain = True

    def window_steps(self, stage: Stage, chains: int) -> int:
        return 50 * self.size + 50

    def tuning(self, memory: Any, stage: Stage) -> np.ndarray:
        return np.asarray(stage != "frozen")
