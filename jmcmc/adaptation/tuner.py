"""The course of tuning: explore, learn, polish, freeze. The caller runs the windows."""

import math
from dataclasses import dataclass, field

import numpy as np

from jmcmc.adaptation import stragglers
from jmcmc.adaptation.covariance import SCALE_LIMIT
from jmcmc.adaptation.learners import (
    ChainLearner,
    Lesson,
    Memory,
    Phase,
    StrandedLearner,
    learner_for,
)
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
    # Each chain's best log density so far, and for how many windows that has barely risen.
    best_levels: np.ndarray
    stalled: np.ndarray
    phase: Phase = "frozen"
    elapsed: int = 0
    began: int = 0
    least: int = 0
    most: int = 0
    windows: int = 0
    # The best median and top log density so far, and the windows since each last rose.
    peaks: np.ndarray = field(default_factory=lambda: np.full(2, -np.inf))
    level_windows: np.ndarray = field(default_factory=lambda: np.zeros(2, int))


class Tuner:
    """Tunes every part of a kernel from windows of all chains."""

    def __init__(self, kernel: Kernel, layout: Layout, chains: int) -> None:
        self._kernel, self._chains = kernel, chains
        self._learners = [learner_for(part) for part in kernel.parts(layout)]
        memories = [learner.init() for learner in self._learners]
        self.state = TunerState(memories, np.full(chains, -np.inf), np.zeros(chains, int))

    @property
    def is_needed(self) -> bool:
        return any(learner.tunes for learner in self._learners)

    @property
    def is_tuning(self) -> bool:
        return self.state.phase != "frozen"

    def would_fly_off(self, observed: list[dict[str, np.ndarray]]) -> bool:
        """Whether a given step size would throw some chain from its start, as records show it."""
        pairs = zip(self._learners, observed, strict=True)
        return any(isinstance(one, StrandedLearner) and one.flies_off(own) for one, own in pairs)

    def has_stranded_chains(self, window: Window) -> bool:
        """Whether a gradient kernel with a given step size left some chain where it was."""
        parts = [one.part for one in self._learners if isinstance(one, StrandedLearner)]
        still = window.real == window.real[:1]
        return len(still) > 1 and any(still[:, part.columns].all((0, 1)).any() for part in parts)

    def begin(self, least: int, most: int, explore: bool = True) -> None:
        """Begin a round, which ends once the tuning has settled and ``least`` steps are done."""
        state = self.state
        if most > 0:
            state.began, state.least, state.most = state.elapsed, min(least, most), most
            state.level_windows = np.zeros(2, int)
            self._enter("explore" if explore else "learn")

    def free_stranded(self, most: int) -> None:
        """Begin a round in which such kernels take settings that suit where the chains are."""
        if most <= 0:
            return
        for index, learner in enumerate(self._learners):
            if isinstance(learner, StrandedLearner):
                self.state.memories[index] = learner.begin_tuning()
        self.begin(0, most)

    def next_window(self) -> tuple[int, int]:
        """The steps and the snapshots of the window to run next."""
        state = self.state
        done = state.elapsed - state.began
        pairs = zip(self._learners, state.memories, strict=True)
        active = [learner for learner, memory in pairs if learner.tunes or memory]
        # A part that is seldom chosen needs as many more steps to show the same.
        chances = [learner.part.chance or 1 for learner in active]
        steps = max(
            math.ceil(learner.window_steps(state.phase, self._chains) / chance)
            for learner, chance in zip(active, chances, strict=True)
        )
        # Long tuning takes long windows, so that the host's share of the work stays small.
        steps = max(min(steps, state.most // 16), done // 16, min(steps, 5))
        left = state.most - done
        snapshots = math.ceil(max(5, 1024 // self._chains) / min(chances))
        return (steps if left >= 1.5 * steps else left), snapshots

    def tuning(self) -> PyTree:
        """What the kernel needs for the next window."""
        pairs = zip(self._learners, self.state.memories, strict=True)
        with np.errstate(over="ignore"):
            return self._kernel.gather(
                learner.finish(memory, self.state.phase) for learner, memory in pairs
            )

    def runaway_columns(self) -> list[int]:
        """The real values whose tuned scale has grown without end."""
        return [
            int(column)
            for learner, memory in zip(self._learners, self.state.memories, strict=True)
            for column in learner.part.columns[learner.scales(memory) > SCALE_LIMIT / 2]
        ]

    def freeze(self) -> None:
        self._enter("frozen")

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
                if lesson.taken.any():
                    state.memories[index] = learner.update(state.memories[index], lesson)
        self._watch_levels(window)
        lost = np.zeros(window.chains, bool)
        if self._may_restart():
            lost = stragglers.hopeless(window)
        self._advance(waiting=(lost | (~pooled & (state.stalled < 2))).any())
        # Until the best chains have arrived, nothing is known of where the mass lies.
        if state.level_windows[1] < 2:
            return None
        sources = stragglers.restart_sources(window, lost, state.stalled)
        if sources is not None:
            state.best_levels, state.stalled = state.best_levels[sources], state.stalled[sources]
        return sources

    def _watch_levels(self, window: Window) -> None:
        state, levels = self.state, stragglers.levels(window)
        state.stalled = stragglers.stalled_windows(window, state.best_levels, state.stalled)
        state.best_levels = np.maximum(state.best_levels, levels)
        now = np.array([np.median(levels), stragglers.top_level(levels)])
        rose = now > state.peaks + 0.5 + np.array([0.25, 1]) * np.sqrt(window.real.shape[1])
        state.level_windows = np.where(rose, 0, state.level_windows + 1)
        state.peaks = np.where(rose, now, state.peaks)

    def _may_restart(self) -> bool:
        """Never where each chain tunes alone."""
        state = self.state
        alone = any(isinstance(learner, ChainLearner) for learner in self._learners)
        early = state.elapsed - state.began <= _RESTART_BY * state.most
        return early and not alone and state.phase != "polish"

    def _advance(self, waiting: bool) -> None:
        state = self.state
        done = state.elapsed - state.began
        pairs = zip(self._learners, state.memories, strict=True)
        if state.phase == "explore":
            arrived = state.level_windows.min() >= (12 if waiting else 2)
            if arrived or done >= _EXPLORE_BY * state.most:
                state.memories = [learner.end_exploring(memory) for learner, memory in pairs]
                self._enter("learn")
        elif state.phase == "learn":
            long_enough = (
                state.windows >= _LEAST_LEARNING_WINDOWS and done >= _LEARN_BY * state.least
            )
            settled = state.level_windows.min() > 1 and all(
                one.is_settled(own) for one, own in pairs
            )
            if (long_enough and settled) or done >= _LEARN_BY * state.most:
                self._enter("polish")
        elif state.windows >= _POLISHING_WINDOWS and done >= state.least:
            self._enter("frozen")
        if done >= state.most:
            self._enter("frozen")

    def _enter(self, phase: Phase) -> None:
        self.state.phase, self.state.windows = phase, 0
        if phase == "frozen":
            for learner, memory in zip(self._learners, self.state.memories, strict=True):
                (memory.get("history", []) if learner.tunes else memory).clear()
