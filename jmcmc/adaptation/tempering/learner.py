"""The learner of a tempering ladder.

While exploring, the kernel runs on the target alone, as a pilot that sets the reference. Then the
ladder is built, and each rung's kernel has a memory of its own, pooled over all ladders.
"""

import math
import zlib
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jmcmc.adaptation.history import History, stacked
from jmcmc.adaptation.learner import Learner, Stage, TuningWindow
from jmcmc.adaptation.mixture import Components
from jmcmc.adaptation.tempering import modes, schedule
from jmcmc.adaptation.tempering.ladder import (
    Ladder,
    LadderFeedback,
    jump_among,
    no_modes,
    room_for_modes,
)
from jmcmc.adaptation.tempering.rungs import Rungs
from jmcmc.model.arrays import Array

Window = TuningWindow[LadderFeedback]

_SDS_IN_REFERENCE = 10.0
# In windows since the ladder was built: when rungs stop exploring, when modes are searched for,
# and the least and most that the schedule is given to settle.
_EXPLORED, _SEARCHED, _YOUNGEST, _OLDEST = 3, 3, 9, 24
_MOST_REJECTION = 0.65


class LadderMemory(NamedTuple):
    betas: np.ndarray
    # For each rung above the reference, the memory of each part of the kernel.
    local: list[list[Any]]
    centre: np.ndarray
    sd: np.ndarray
    modes: Components
    # The target rung's values, with its log density as one more.
    history: History
    local_stage: Stage = "explore"
    # The pilot's own sds, and the starts'.
    pilot_sd: np.ndarray | None = None
    start_sd: np.ndarray | None = None
    age: int = 0
    # Windows since the modes, the reference or the number of rungs last changed.
    steady: int = 0
    worst_rejection: float = 1.0


@dataclass(frozen=True, kw_only=True)
class LadderLearner(Learner):
    initial: Ladder
    local: Rungs
    has_own_reference: bool
    tunes_rungs: bool

    tunes = True
    keeps_all_chains = True
    evaluates_many = True

    def init(self) -> LadderMemory:
        centre, sd = (np.asarray(own, np.float64) for own in (self.initial.centre, self.initial.sd))
        none = no_modes(len(centre))
        return LadderMemory(np.ones(1), [self.local.init()], centre, sd, none, History.empty())

    def window_steps(self, stage: Stage, chains: int) -> int:
        least = 5 if stage == "explore" else max(6, math.ceil(192 / chains))
        return max(least, self.local.window_steps(stage, chains))

    def entering(self, memory: LadderMemory, before: Stage, stage: Stage) -> LadderMemory:
        if stage != "explore" and len(memory.betas) == 1:
            memory = self._built(memory)
        is_young = stage == "learn" and memory.age < _EXPLORED
        memory = self._with_local_stage(memory, "explore" if is_young else stage)
        return memory._replace(history=History.empty()) if stage == "frozen" else memory

    def is_settled(self, memory: LadderMemory) -> bool:
        is_even = memory.worst_rejection < _MOST_REJECTION and memory.steady >= 3
        settled = np.mean([self.local.is_settled(own) for own in memory.local]) > 0.7
        return memory.age >= (_YOUNGEST if is_even and settled else _OLDEST)

    def scales(self, memory: LadderMemory) -> Array | float:
        return self.local.scales(memory.local[0])

    def tuning(self, memory: LadderMemory, stage: Stage) -> Ladder:
        room, count = len(self.initial.betas), len(memory.betas)
        local = [self.local.tuning(own, memory.local_stage) for own in memory.local]
        local += local[-1:] * (room - len(local))
        ladder: Ladder = self._typed(
            Ladder(
                np.pad(memory.betas, (0, room - count)),
                np.asarray(count),
                jax.tree.map(lambda *arrays: np.stack(arrays), *local),
                memory.centre,
                memory.sd,
                self.initial.jump and jump_among(memory.modes, memory.centre, memory.sd),
                np.asarray(stage == "frozen"),
            )
        )
        return ladder

    def update(self, memory: LadderMemory, window: Window) -> LadderMemory:
        local = [
            self.local.update(own, self._of_rung(memory, window, rung))
            for rung, own in enumerate(memory.local)
        ]
        memory = memory._replace(local=local)
        if len(memory.betas) == 1:
            return self._after_pilot(memory, window)
        memory = memory._replace(age=memory.age + 1, steady=memory.steady + 1)
        if window.stage == "polish":
            return memory
        if window.stage == "learn" and memory.age >= _EXPLORED:
            memory = self._with_local_stage(memory, "learn")
        memory = self._with_new_schedule(self._with_new_region(memory, window), window)
        return self._with_new_modes(memory, window) if self.initial.jump else memory

    def _of_rung(self, memory: LadderMemory, window: Window, rung: int) -> TuningWindow[Any]:
        """Each mode is moved onto the others, since a metric should be that within a mode."""
        real = window.feedback.real[:, rung]
        if len(memory.modes.centres) > 1:
            rows = real.swapaxes(1, 2).astype(np.float64)
            labels, centre = memory.modes.log_terms(rows).argmax(-1), rows.mean((0, 1))
            for label in np.unique(labels):
                rows[labels == label] += centre - rows[labels == label].mean(0)
            real = rows.swapaxes(1, 2)
        feedback = jax.tree.map(lambda array: array[:, rung], window.feedback.local)
        stage = memory.local_stage
        return TuningWindow(stage, window.steps, window.elapsed, real, feedback, window.taken)

    def _with_local_stage(self, memory: LadderMemory, stage: Stage) -> LadderMemory:
        if stage == memory.local_stage:
            return memory
        if memory.local_stage == "explore" and stage != "learn":
            memory = self._with_local_stage(memory, "learn")
        local = [self.local.entering(own, memory.local_stage, stage) for own in memory.local]
        return memory._replace(local=local, local_stage=stage)

    def _after_pilot(self, memory: LadderMemory, window: Window) -> LadderMemory:
        """The reference is wide enough to hold the starts, the origin and its far side."""
        real = window.real.astype(np.float64)
        start_sd = real[0].std(1) if memory.start_sd is None else memory.start_sd
        later = real[len(real) // 2 :]
        centre, own = later.mean((0, 2)), later.std((0, 2))
        sd = np.max([_SDS_IN_REFERENCE * own, 2 * start_sd, abs(centre)], 0)
        sd = np.where((sd > 0) & (sd < np.inf), sd, memory.sd)
        return memory._replace(centre=centre, sd=sd, pilot_sd=own, start_sd=start_sd)

    def _built(self, memory: LadderMemory) -> LadderMemory:
        """As for a normal target, whose barrier grows with the log of the ratio of sds."""
        count, least = int(self.initial.rungs), 1e-3
        if memory.pilot_sd is not None and memory.sd.size and not self.has_own_reference:
            logs = np.log(np.clip(memory.sd / np.maximum(memory.pilot_sd, 1e-30), 2, 1e6))
            least = math.exp(-2 * logs.max())
            if self.tunes_rungs:
                count = schedule.rungs_for(0.8 * np.linalg.norm(logs), len(self.initial.betas))
        return memory._replace(
            betas=schedule.geometric(count, least), local=memory.local * (count - 1)
        )

    def _with_new_region(self, memory: LadderMemory, window: Window) -> LadderMemory:
        if self.has_own_reference:
            drawn = window.feedback.real[:, len(memory.betas) - 1].swapaxes(0, 1)
            low, centre, high = np.quantile(drawn, [0.16, 0.5, 0.84], axis=(1, 2))
            return memory._replace(centre=centre, sd=np.where(high > low, (high - low) / 2, 1))
        # The target has turned out to reach further than the pilot showed.
        reach = np.sqrt(((window.real - memory.centre[:, None]) ** 2).mean((0, 2)))
        is_narrow = (memory.sd < 1.2 * reach) & (reach < np.inf)
        if not is_narrow.any():
            return memory
        return memory._replace(sd=np.where(is_narrow, 2.5 * reach, memory.sd), steady=0)

    def _with_new_schedule(self, memory: LadderMemory, window: Window) -> LadderMemory:
        old, feedback = memory.betas, window.feedback
        excess = (feedback.log_target.astype(np.float64) - feedback.log_reference)[:, : len(old)]
        excess = excess[len(excess) // 3 :].swapaxes(1, 2).reshape(-1, len(old))
        rates = schedule.rejection_rates(old, excess)
        lengths, count = schedule.distances(rates), len(old)
        wanted = schedule.rungs_for(lengths.sum(), len(self.initial.betas))
        if self.tunes_rungs and abs(wanted - count) > max(0.15 * count, 1):
            count, memory = wanted, memory._replace(steady=0)
        if memory.age > _EXPLORED:
            # Half of an unevenness may be noise.
            lengths = np.sqrt(lengths * lengths.mean())
        betas = schedule.respaced(old, lengths, count, excess[:, -1])
        nearest = abs(np.log(betas[:-1, None]) - np.log(old[:-1])).argmin(1)
        worst = float(rates.max()) if count >= wanted else float(rates.max() - rates.mean() + 0.5)
        return memory._replace(
            betas=betas, local=[memory.local[n] for n in nearest], worst_rejection=worst
        )

    def _with_new_modes(self, memory: LadderMemory, window: Window) -> LadderMemory:
        size, before = len(memory.centre), len(memory.modes.centres)
        top = np.concatenate([window.real, window.feedback.log_target[:, :1]], 1)
        history = memory.history.adding(top, None, window.steps)
        history = history.recent(max(100 * size, 1000), 3.0, window.steps * memory.age / 2)
        rows, most = stacked(history.real), room_for_modes(size)
        known = modes.refitted(memory.modes, rows[:, :-1], rows[:, -1], history.worth(3.0), most)
        if memory.age == _SEARCHED and window.evaluate and len(known.centres):
            # The chains' own values seed it, so a run's seed repeats it.
            rng, region = (
                np.random.default_rng(zlib.crc32(rows.tobytes())),
                (memory.centre, memory.sd),
            )
            known = modes.searched(known, region, window.evaluate, window.evaluations, most, rng)
        steady = memory.steady if len(known.centres) <= before else 0
        return memory._replace(modes=known, history=history, steady=steady)
