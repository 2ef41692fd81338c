"""Burn-in as a sequence of windows. The caller runs each window and hands it back."""

import copy
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from jmcmc.adaptation.stragglers import bulk
from jmcmc.adaptation.tuner import Tuner
from jmcmc.burnin.auto import Auto
from jmcmc.burnin.rule import Look, Rule, Scene, paralysis
from jmcmc.errors import some, whole_number
from jmcmc.model.arrays import PyTree
from jmcmc.results.cost import Work
from jmcmc.runners.window import Window

# How often stranded chains are helped, before the rule is left to say that they are stuck.
_MOST_TRIES = 3


def as_burn_in(burn_in: Any) -> int | Rule:
    """Check a user's ``burn_in``."""
    if isinstance(burn_in, Rule):
        return burn_in
    if isinstance(burn_in, str) and burn_in == "auto":
        return Auto()
    if isinstance(burn_in, Integral):
        return whole_number("burn_in", burn_in, 0)
    raise (ValueError if isinstance(burn_in, str) else TypeError)(
        'burn_in must be an integer, "auto", or a rule such as jmcmc.burnin.Auto(); '
        f"got {burn_in!r}."
    )


@dataclass
class ScheduleState:
    """``end`` is the length of burn-in once that is known.

    ``anchor`` holds the chains' values, ``(scalar, chain)``, after ``anchor_step`` steps.
    """

    end: int | None
    superchains: np.ndarray | None
    step: int = 0
    looks: int = 0
    converged: bool | None = None
    objection: str = ""
    restarted: np.ndarray | None = None
    work: Work = field(default_factory=Work)
    anchor: np.ndarray | None = None
    anchor_step: int = 0


class Schedule:
    """Joins tuning and a rule, or a number of steps::

    while not schedule.is_done:
        window = schedule.blank_window(record)
        ...  # run the chains over the window, with schedule.tuning()
        sources = schedule.observe(window)
    """

    def __init__(self, burn_in: int | Rule, scene: Scene, *, frees_stranded: bool = False) -> None:
        """``frees_stranded`` tunes for a while, if a given step size cannot move some chain."""
        self.scene, self._frees_stranded = scene, frees_stranded
        self.rule = burn_in if isinstance(burn_in, Rule) else Rule()
        self.rule.check(scene)
        prepared = scene.prepared
        self.tuner = Tuner(prepared.kernel, prepared.setup.layout, scene.chains)
        end = burn_in.fixed_steps(scene) if isinstance(burn_in, Rule) else burn_in
        self.state = ScheduleState(end, scene.superchains)
        if self.tuner.is_needed:
            self.tuner.begin(end or 0, self.rule.cap(scene) // 2 if end is None else end)

    @property
    def is_done(self) -> bool:
        return self.state.step == self.state.end

    def tuning(self) -> PyTree:
        """The kernel's tuning for the next window, or for sampling once burn-in is done."""
        return self.tuner.tuning()

    def next_look(self) -> Look:
        state = self.state
        if self.tuner.is_tuning:
            return Look(*self.tuner.next_window())
        if state.end is not None:
            anchor_step = self._anchor_step()
            if state.step < anchor_step:
                return Look(anchor_step - state.step, 1)
            return Look(state.end - state.step, 0)
        look, left = self.rule.look(self.scene, state.looks), self._left()
        # A last window shorter than this one could show nothing more.
        return look if left >= 2 * look.steps else look._replace(steps=left)

    def blank_window(self, record: PyTree, own: int | None = None) -> Window:
        """The next window, for all the chains or for a host's ``own`` number of them."""
        chains = self.scene.chains
        return Window.blank(*self.next_look(), record, chains, own or chains, self.tuner.is_tuning)

    def fork(self) -> "Schedule":
        """A copy that can go on without changing this one."""
        other = copy.copy(self)
        other.state, other.tuner = copy.copy(self.state), copy.copy(self.tuner)
        other.tuner.state = copy.deepcopy(self.tuner.state)
        return other

    def observe(self, window: Window) -> np.ndarray | None:
        """Take in a finished window. If chains should restart, return each chain's source."""
        state = self.state
        state.step += window.steps
        self._note_anchor(window)
        if self.tuner.is_tuning:
            sources = self.tuner.update(window)
            if sources is not None:
                self._note_restarts(sources != np.arange(len(sources)))
            if state.end is None and (runaway := self.runaway()):
                self.tuner.freeze()
                state.end, state.converged, state.objection = state.step, False, runaway
            return sources
        if self._is_stranded(window) and self.free_stranded():
            state.looks += 1
        elif state.end is None:
            self._judge(window)
        return None

    def free_stranded(self) -> bool:
        """Under a rule, begin tuning the kernels whose settings are given; say whether it began."""
        if self.state.end is None:
            self.tuner.free_stranded(self._left() // 3)
        return self.state.end is None and self.tuner.is_tuning

    def runaway(self) -> str:
        """The objection to values whose scale has no bound, for which more steps are no cure."""
        columns = self.tuner.runaway_columns()
        if not columns:
            return ""
        names = self.scene.names
        return (
            f"the spread of {some([names[column] for column in columns])} grew without bound, so "
            "the target may be improper (flat in some direction)"
        )

    def _is_stranded(self, window: Window) -> bool:
        """A step size that suits the bulk, as an earlier run's does, may never leave a start."""
        has_time = self.state.looks < _MOST_TRIES and self._left() >= 4 * window.steps
        return self._frees_stranded and has_time and self.tuner.has_stranded_chains(window)

    def _left(self) -> int:
        return self.rule.cap(self.scene) - self.state.step

    def _anchor_step(self) -> int:
        """Late enough that the start is forgotten if burn-in sufficed, yet well before the end."""
        return 3 * (self.state.end or self.state.step) // 4

    def _note_anchor(self, window: Window) -> None:
        state, count = self.state, len(window.logdensity)
        early = max(-((self._anchor_step() - state.step) // window.stride), 0)
        if early < count:
            state.anchor = window.values()[count - 1 - early].copy()
            state.anchor_step = state.step - early * window.stride

    def _note_restarts(self, moved: np.ndarray) -> None:
        state = self.state
        state.restarted = moved if state.restarted is None else moved | state.restarted
        if state.superchains is not None:
            state.superchains = np.where(moved, -1, state.superchains)

    def _judge(self, window: Window) -> None:
        state = self.state
        scene = self.scene._replace(superchains=state.superchains)
        verdict = self.rule.judge(scene, window, self.tuning())
        state.looks += 1
        state.work += verdict.work
        state.objection = verdict.objection
        if not verdict.objection or not self._left():
            state.converged = not verdict.objection and verdict.more_steps <= self._left()
            if not (state.converged or state.objection):
                state.objection = f"{verdict.more_steps - self._left():,} more steps were needed"
            state.end = state.step + min(verdict.more_steps, self._left())
        elif self.rule.retunes and self.tuner.is_needed and self._left() >= 4 * window.steps:
            astray = not bulk(window).all() or bool(paralysis(scene, window))
            # The first window is so short that a well-tuned kernel often fails it.
            if astray or state.looks > 1:
                most = min(4 * window.steps, self._left() // 3)
                self.tuner.begin(window.steps, most, explore=astray)
