"""Burn-in as a sequence of windows. The sampler runs each window and hands it back."""

import copy
import math
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from jmcmc.checkpoint.codec import rebuilt
from jmcmc.errors import some, whole_number
from jmcmc.problem.problem import StartAt
from jmcmc.results.cost import Work
from jmcmc.rules.auto import Auto
from jmcmc.rules.rule import Rule, RunInfo, Verdict, standstill
from jmcmc.rules.window import Window, WindowSize
from jmcmc.sampler import pilots
from jmcmc.sampler.allowance import Allowance
from jmcmc.sampler.host_density import HostDensity
from jmcmc.sampler.stragglers import bulk
from jmcmc.sampler.tuner import Tuner

# How often stranded chains are helped, before the rule is left to say that they are stuck.
_MOST_TRIES = 3
_GRADIENT_RETUNING = 64
_FIRST_PRICED_STEPS = 4
# The first windows are short, and tuning again after them often finds a funnel.
_FIRST_CONTINUED = 3
# A window that still fails at so many times its first length is given up.
_MOST_GROWTH = 6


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
    ``pilots`` numbers the chains that run while the others wait, and so skip their transitions.
    ``families`` gives the place among them of each chain's own pilot.
    ``earlier`` is the judged window that the next one continues, and ``last_judged`` the one on
    which a test of the user's gave its latest verdict.
    """

    end: int | None
    superchains: np.ndarray | None
    step: int = 0
    judged: int = 0
    converged: bool | None = None
    objection: str = ""
    restarted: np.ndarray | None = None
    work: Work = field(default_factory=Work)
    anchor: np.ndarray | None = None
    anchor_step: int = 0
    families: np.ndarray | None = None
    pilots: np.ndarray | None = None
    skipped: int = 0
    earlier: Window | None = None
    last_judged: Window | None = None


class Schedule:
    """One replicate's burn-in: tuning, and then a rule or a number of steps."""

    def __init__(self, burn_in: int | Rule, run: RunInfo, evaluations: float = math.inf) -> None:
        """It is cut off once it has used so many density ``evaluations``."""
        self.allowance = Allowance(evaluations, per_step=run.chains)
        self.run, self.rule = run, burn_in if isinstance(burn_in, Rule) else Rule()
        self.rule.check(run)
        self.tuner = Tuner(run.problem, run.chains)
        end = burn_in.fixed_steps(run) if isinstance(burn_in, Rule) else burn_in
        self.state = ScheduleState(end, run.superchains)
        if run.problem.needs_tuning:
            self.tuner.begin(end or 0, self.rule.cap(run) // 2 if end is None else end)

    @property
    def is_done(self) -> bool:
        return self.state.step == self.state.end

    @property
    def may_tune(self) -> bool:
        rescues = any(learner.rescues for learner in self.run.problem.learners)
        return self.run.problem.needs_tuning or (rescues and self.state.end is None)

    def next_window(self) -> WindowSize:
        size, state = self._wanted_window(), self.state
        most = max(self._affordable(), 1)
        if self.allowance.is_limited and state.end is not None and not self.tuner.is_tuning:
            # A fixed burn-in would be one window, whose price is known only afterwards.
            most = min(most, max(state.step, _FIRST_PRICED_STEPS))
        return size._replace(steps=min(size.steps, most))

    def _wanted_window(self) -> WindowSize:
        state = self.state
        if self.tuner.is_tuning:
            return self.tuner.next_window()
        if state.end is not None:
            anchor_step = self._anchor_step()
            if state.step < anchor_step:
                return WindowSize(anchor_step - state.step, 1)
            return WindowSize(state.end - state.step, 0)
        if state.earlier is not None:
            return state.earlier.sequel()
        size, left = self.rule.window_size(self.run, state.judged), self._left()
        # A last window shorter than this one could show nothing more.
        return size if left >= 2 * size.steps else size._replace(steps=left)

    def observe(self, window: Window, start_at: StartAt) -> np.ndarray | None:
        """Take in a finished window. If chains should restart, return each chain's source."""
        state, verdict = self.state, None
        is_judged = state.end is None and not self.tuner.is_tuning
        whole = window if state.earlier is None else state.earlier.followed_by(window)
        if is_judged and not self._is_stranded(window):
            # Before anything changes, since a rule that runs chains of its own can be stopped.
            run = self.run._replace(superchains=state.superchains)
            verdict = self.rule.judge(run, whole, self.tuner.tuning())
            state.last_judged = whole if self.rule.runs_user_code else None
        state.step += window.steps
        state.judged += is_judged and state.earlier is None
        state.earlier = None
        state.skipped += window.steps * (self.run.chains - window.chains)
        if state.pilots is None:
            self._note_anchor(whole)
        sources = None
        if self.tuner.is_tuning:
            sources = self._tune(window, start_at)
        elif verdict is not None:
            self._heed(verdict, whole)
        elif is_judged:
            self.rescue()
        if not (self.is_done or self._affordable()):
            self._cut_off()
        return sources

    def saved(self) -> dict[str, Any]:
        return {"schedule": self.state, "tuner": self.tuner.state, "learners": self.tuner.memories}

    def restore(self, stored: dict[str, Any]) -> None:
        self.state = rebuilt(self.state, stored["schedule"])
        for name in ("earlier", "last_judged"):
            if isinstance(fields := getattr(self.state, name), dict):
                setattr(self.state, name, Window(**fields))
        self.tuner.state = rebuilt(self.tuner.state, stored["tuner"])
        self.tuner.memories = [
            learner.init() if learner.tunes and memory is None else rebuilt(learner.init(), memory)
            for learner, memory in zip(self.run.problem.learners, stored["learners"], strict=True)
        ]

    def verdict_stands(self) -> bool:
        """Whether the rule, as it is now, judges the window that ended burn-in as it was judged."""
        state = self.state
        if state.last_judged is None or state.end is None:
            return True
        verdict = self.rule.judge(self.run, state.last_judged, self.tuner.tuning())
        return bool(verdict.objection) == bool(state.objection)

    def fork(self) -> "Schedule":
        """A copy that can go on without changing this one."""
        other = copy.copy(self)
        other.state, other.tuner = copy.copy(self.state), copy.copy(self.tuner)
        other.tuner.state, other.tuner.memories = (
            copy.copy(self.tuner.state),
            [*self.tuner.memories],
        )
        return other

    def rescue(self) -> bool:
        """Under a rule, begin tuning the kernels whose settings are given; say whether it began."""
        if self.state.end is None:
            self.tuner.rescue(self._left() // 3)
        return self.state.end is None and self.tuner.is_tuning

    def runaway(self) -> str:
        """The objection to values whose scale has no bound, for which more steps are no cure."""
        columns = self.tuner.runaway_columns()
        if not columns:
            return ""
        names = self.run.names
        return (
            f"the spread of {some([names[column] for column in columns])} grew without bound, so "
            "the target may be improper (flat in some direction)"
        )

    def _is_stranded(self, window: Window) -> bool:
        """A step size that suits the bulk, as an earlier run's does, may never leave a start."""
        has_time = self.state.judged < _MOST_TRIES and self._left() >= 5 * window.steps
        return has_time and self.tuner.has_stranded_chains(window)

    def _left(self) -> int:
        return min(self.rule.cap(self.run) - self.state.step, self._affordable())

    def _affordable(self) -> int:
        return self.allowance.steps_left(self.state.work.density_evals)

    def _cut_off(self) -> None:
        state = self.state
        if self.tuner.is_tuning:
            self.tuner.freeze()
        state.end, state.converged, state.pilots, state.earlier = state.step, False, None, None
        self.allowance = self.allowance._replace(ran_out=True)

    def _anchor_step(self) -> int:
        """Late enough that the start is forgotten if burn-in sufficed, yet well before the end."""
        return 3 * (self.state.end or self.state.step) // 4

    def _note_anchor(self, window: Window) -> None:
        state, count = self.state, len(window.logdensity)
        early = max(-((self._anchor_step() - state.step) // window.stride), 0)
        if early < count:
            state.anchor = window.values()[count - 1 - early].copy()
            state.anchor_step = state.step - early * window.stride

    def _tune(self, window: Window, start_at: StartAt) -> np.ndarray | None:
        state, tuner = self.state, self.tuner
        spare = self._affordable() * self.allowance.per_step / 4
        density = HostDensity(self.run.problem, window, start_at, spare)
        sources = tuner.update(window, density, may_freeze=not self._awaits_forgetting(window))
        state.work += density.work
        if sources is not None:
            self._note_restarts(sources != np.arange(len(sources)))
        if state.end is None and (runaway := self.runaway()):
            tuner.freeze()
            state.end, state.converged, state.objection = state.step, False, runaway
        if state.pilots is not None:
            return self._among_all(window, np.arange(window.chains) if sources is None else sources)
        if not tuner.is_tuning:
            state.families = None
        elif sources is None and self._has_scouted():
            self._send_pilots(window)
        return sources

    def _note_restarts(self, moved: np.ndarray) -> None:
        state = self.state
        moved = moved if state.pilots is None else moved[state.families]
        state.restarted = moved if state.restarted is None else moved | state.restarted
        if state.superchains is not None:
            state.superchains = np.where(moved, -1, state.superchains)

    def _has_scouted(self) -> bool:
        spell = self.tuner.state
        is_due = spell.stage == "explore" and spell.windows == pilots.SCOUTING_WINDOWS
        return is_due and not spell.began and self.rule.allows_pilots and self.state.end is None

    def _send_pilots(self, window: Window) -> None:
        state = self.state
        if (families := pilots.families(self.run)) is not None:
            state.pilots, state.families = pilots.choose_pilots(window, families)
            self.tuner.follow(state.pilots)

    def _among_all(self, window: Window, sources: np.ndarray) -> np.ndarray | None:
        """Each chain's source, from each pilot's. With the metric learned, the pilots fan out."""
        state = self.state
        assert state.pilots is not None and state.families is not None
        everyone = np.arange(self.run.chains)
        if self.tuner.state.stage in ("explore", "learn"):
            everyone[state.pilots] = state.pilots[sources]
            return everyone if (sources != np.arange(len(sources))).any() else None
        everyone, state.pilots = state.pilots[sources][state.families], None
        state.anchor = window.values()[-1][:, sources[state.families]]
        state.anchor_step = state.step
        self.tuner.follow(state.families)
        return everyone

    def _awaits_forgetting(self, window: Window) -> bool:
        families, spell = self.state.families, self.tuner.state
        if families is None or spell.stage != "polish":
            return False
        has_time = spell.windows + 1 < pilots.MOST_FORGETTING_WINDOWS
        return has_time and pilots.copies_are_alike(window, families)

    def _heed(self, verdict: Verdict, window: Window) -> None:
        state = self.state
        state.work += verdict.work
        state.objection = verdict.objection
        if not verdict.objection or not self._left():
            state.converged = not verdict.objection and verdict.more_steps <= self._left()
            if not (state.converged or state.objection):
                state.objection = f"{verdict.more_steps - self._left():,} more steps were needed"
            state.end = state.step + min(verdict.more_steps, self._left())
        elif verdict.is_too_short and self._may_continue(thinned := window.thinned()):
            state.earlier = thinned
        else:
            # The next window is longer than this one has become.
            while self._first_length() * 2 < window.steps:
                state.judged += 1
            self._retune(window)

    def _first_length(self) -> int:
        """Of the window that was last judged, before it was continued."""
        return self.rule.window_size(self.run, self.state.judged - 1).steps

    def _may_continue(self, window: Window) -> bool:
        """A walk gains more from tuning again, since each longer spell gives it a better metric."""
        return (
            self.state.judged >= _FIRST_CONTINUED
            and not self.run.problem.is_diffusive
            and window.steps < _MOST_GROWTH * self._first_length()
            and 0 < window.sequel().steps <= self._left() // 2
            and not self._is_astray(window)
        )

    def _is_astray(self, window: Window) -> bool:
        return not bulk(self.tuner.as_moved(window)).all() or bool(standstill(self.run, window))

    def _retune(self, window: Window) -> None:
        problem = self.run.problem
        if not (self.rule.retunes and problem.needs_tuning and self._left() >= 4 * window.steps):
            return
        astray = self._is_astray(window)
        # The first window is so short that a well-tuned kernel often fails it.
        if astray or self.state.judged > 1:
            most = min(4 * window.steps, self._left() // 3)
            # Gradients show a metric in few steps, where positions alone need a long window.
            least = window.steps if problem.is_diffusive else min(window.steps, _GRADIENT_RETUNING)
            self.tuner.begin(least, most, explore=astray)
