"""The course of tuning: explore, learn, polish, freeze. The caller runs the windows."""

from dataclasses import dataclass, field

import numpy as np

from jmcmc.adaptation import stragglers
from jmcmc.adaptation.learners import ChainLearner, Learner, Lesson, Memory, Phase, learner_for
from jmcmc.kernels.base import Kernel
from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Layout
from jmcmc.runners.window import Window

# Shares of the allowed steps by which exploring, restarts and changes of the metric must end.
_EXPLORE_BY, _RESTART_BY, _LEARN_BY = 0.5, 0.6, 0.85
_LEAST_LEARNING_WINDOWS = 4
_POLISHING_WINDOWS = 2


@dataclass
class TunerState:
    """Tuning runs in rounds. This one began at ``began``, and lasts ``least`` to ``most`` steps."""

    memories: list[Memory]
    phase: Phase = "frozen"
    elapsed: int = 0
    began: int = 0
    least: int = 0
    most: int = 0
    # Windows seen in this phase, and since the median log density last rose.
    windows: int = 0
    level_windows: int = 0
    best_level: float = -np.inf
    levels: np.ndarray = field(default_factory=lambda: np.zeros(0))


class Tuner:
    """Tunes every part of a kernel from windows of all chains."""

    def __init__(self, kernel: Kernel, layout: Layout, chains: int) -> None:
        self._kernel, self._chains = kernel, chains
        self._learners = [learner_for(part) for part in kernel.parts(layout)]
        self.state = TunerState([learner.init() for learner in self._learners])

    @property
    def is_needed(self) -> bool:
        return any(type(learner) is not Learner for learner in self._learners)

    @property
    def is_tuning(self) -> bool:
        return self.state.phase != "frozen"

    def begin(self, least: int, most: int, explore: bool = True) -> None:
        """Begin a round, which ends once the tuning has settled and ``least`` steps are done."""
        state = self.state
        if self.is_needed and most > 0:
            state.began, state.least, state.most = state.elapsed, min(least, most), most
            state.level_windows, state.best_level = 0, -np.inf
            self._enter("explore" if explore else "learn")

    def next_window(self) -> tuple[int, int]:
        """The steps and the snapshots of the window to run next."""
        state = self.state
        done = state.elapsed - state.began
        steps = max(learner.window_steps(state.phase, self._chains) for learner in self._learners)
        # Long tuning takes long windows, so that the host's share of the work stays small.
        steps = max(min(steps, state.most // 16), done // 16, min(steps, 5))
        left = state.most - done
        return (steps if left >= 1.5 * steps else left), max(5, 1024 // self._chains)

    def tuning(self) -> PyTree:
        """What the kernel needs for the next window."""
        pairs = zip(self._learners, self.state.memories, strict=True)
        with np.errstate(over="ignore"):
            return self._kernel.gather(
                learner.finish(memory, self.state.phase) for learner, memory in pairs
            )

    @np.errstate(all="ignore")
    def update(self, window: Window) -> np.ndarray | None:
        """Learn from a window. If chains should restart, return each chain's source."""
        state = self.state
        state.elapsed += window.steps
        state.windows += 1
        pooled = stragglers.bulk(window)
        chains = slice(None) if pooled.all() else np.flatnonzero(pooled)
        for index, learner in enumerate(self._learners):
            if state.memories[index]:
                observed = {k: v[..., chains] for k, v in window.observed[index].items()}
                real = window.real[:, learner.part.columns][..., chains]
                lesson = Lesson(state.phase, window.steps, state.elapsed, real, observed)
                state.memories[index] = learner.update(state.memories[index], lesson)
        earlier = state.levels if state.levels.size else np.full(window.chains, -np.inf)
        state.levels = stragglers.levels(window)
        self._watch_level(window)
        sources = stragglers.restart_sources(window, earlier) if self._may_restart() else None
        if sources is not None:
            state.levels = state.levels[sources]
        self._advance(waiting=sources is not None or stragglers.climbing(window, earlier).any())
        return sources

    def _watch_level(self, window: Window) -> None:
        state = self.state
        level = float(np.median(state.levels))
        rose = level > state.best_level + 0.5 + 0.25 * np.sqrt(window.real.shape[1])
        state.level_windows = 0 if rose else state.level_windows + 1
        state.best_level = max(state.best_level, level) if rose else state.best_level

    def _may_restart(self) -> bool:
        """Only once the bulk has arrived, and never where each chain tunes alone."""
        state = self.state
        alone = any(isinstance(learner, ChainLearner) for learner in self._learners)
        early = state.elapsed - state.began <= _RESTART_BY * state.most
        return early and not alone and state.level_windows > 0 and state.phase != "polish"

    def _advance(self, waiting: bool) -> None:
        state = self.state
        done = state.elapsed - state.began
        pairs = zip(self._learners, state.memories, strict=True)
        if state.phase == "explore":
            arrived = state.level_windows >= (12 if waiting else 2)
            if arrived or done >= _EXPLORE_BY * state.most:
                state.memories = [learner.end_exploring(memory) for learner, memory in pairs]
                self._enter("learn")
        elif state.phase == "learn":
            long_enough = (
                state.windows >= _LEAST_LEARNING_WINDOWS and done >= _LEARN_BY * state.least
            )
            settled = state.level_windows > 1 and all(one.is_settled(own) for one, own in pairs)
            if (long_enough and settled) or done >= _LEARN_BY * state.most:
                self._enter("polish")
        elif state.windows >= _POLISHING_WINDOWS and done >= state.least:
            self._enter("frozen")
        if done >= state.most:
            self._enter("frozen")

    def _enter(self, phase: Phase) -> None:
        self.state.phase, self.state.windows = phase, 0
        if phase == "frozen":
            for memory in self.state.memories:
                memory.get("history", []).clear()
