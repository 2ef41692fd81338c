"""The learner of a slice sampler's widths."""

import math
from typing import NamedTuple

import numpy as np

from jmcmc.adaptation.learner import Learner, Stage, TuningWindow
from jmcmc.adaptation.metric import SCALE_LIMIT
from jmcmc.adaptation.step_size import StepSize
from jmcmc.model.arrays import Array

# On a normal, a slice step moves 1.13 sds on average, and is cheapest with a width of 4 sds.
_WIDTH_IN_JUMPS = 3.5


class SliceFeedback(NamedTuple):
    """How far each coordinate moved in the last sweep."""

    jump: Array


class WidthLearner(Learner):
    tunes = True

    def init(self) -> StepSize:
        return StepSize.at(self.initial)

    def window_steps(self, stage: Stage, chains: int) -> int:
        return max(2, math.ceil((10 if stage == "explore" else 40) / chains))

    def update(self, memory: StepSize, window: TuningWindow[SliceFeedback]) -> StepSize:
        jumps = window.feedback.jump.mean((0, 2), np.float64, where=window.taken[:, None])
        widths = np.where(jumps > 0, np.minimum(_WIDTH_IN_JUMPS * jumps, SCALE_LIMIT), memory.value)
        return memory._replace(value=widths, error=np.log(widths / memory.value))

    def is_settled(self, memory: StepSize) -> bool:
        # Twice or half the best width costs a tenth more, and heavy tails make the mean noisy.
        return bool(np.quantile(abs(memory.error), 0.9) < 1)

    def scales(self, memory: StepSize) -> np.ndarray:
        return memory.value

    def tuning(self, memory: StepSize, stage: Stage) -> np.ndarray:
        return np.asarray(memory.value, self.initial.dtype)
