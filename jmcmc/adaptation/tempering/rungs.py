"""The learners of all parts of a ladder's kernel, as one learner for a rung."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jmcmc.adaptation.learner import Learner, Stage, TuningWindow
from jmcmc.model.arrays import Array, PyTree


class PartLearner(NamedTuple):
    learner: Learner
    # Where its real values lie among all, and the chance that a step runs it.
    columns: np.ndarray
    chance: float


class Rungs(NamedTuple):
    """A memory is a list, with None for each part that has nothing to tune."""

    parts: list[PartLearner]
    size: int
    arranged: Callable[[Iterator[PyTree]], PyTree]

    def init(self) -> list[Any]:
        return [part.learner.init() if part.learner.tunes else None for part in self.parts]

    def window_steps(self, stage: Stage, chains: int) -> int:
        tuned = (part for part in self.parts if part.learner.tunes)
        steps = (part.learner.window_steps(stage, chains) / (part.chance or 1) for part in tuned)
        return math.ceil(max(steps, default=1))

    def update(self, memories: list[Any], window: TuningWindow[Any]) -> list[Any]:
        memories = list(memories)
        for index, part, memory in self._tuned(memories):
            feedback, taken = window.feedback[index]
            taken, real = window.taken if taken is None else taken, window.real[:, part.columns]
            if taken.any():
                own = window._replace(real=real, feedback=feedback, taken=taken)
                memories[index] = part.learner.update(memory, own)
        return memories

    def entering(self, memories: list[Any], before: Stage, stage: Stage) -> list[Any]:
        memories = list(memories)
        for index, part, memory in self._tuned(memories):
            memories[index] = part.learner.entering(memory, before, stage)
        return memories

    def is_settled(self, memories: list[Any]) -> bool:
        return all(part.learner.is_settled(memory) for _, part, memory in self._tuned(memories))

    def scales(self, memories: list[Any]) -> Array:
        scales = np.zeros(self.size)
        for _, part, memory in self._tuned(memories):
            scales[part.columns] = np.maximum(scales[part.columns], part.learner.scales(memory))
        return scales

    def tuning(self, memories: list[Any], stage: Stage) -> PyTree:
        return self.arranged(
            part.learner.initial if memory is None else part.learner.tuning(memory, stage)
            for part, memory in zip(self.parts, memories, strict=True)
        )

    def _tuned(self, memories: list[Any]) -> list[tuple[int, PartLearner, Any]]:
        return [(n, self.parts[n], own) for n, own in enumerate(memories) if own is not None]
