"""The whole state of a run, advanced one short round at a time."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

import jax

from jmcmc.burnin.rule import Scene
from jmcmc.burnin.schedule import Schedule
from jmcmc.job import memory
from jmcmc.job.evidence import Evidence
from jmcmc.job.hosts import Hosts
from jmcmc.job.presenter import Presenter, bytes_of
from jmcmc.job.problem import Problem
from jmcmc.job.request import Request
from jmcmc.job.store import Store, SummaryStore
from jmcmc.model.arrays import PyTree
from jmcmc.runners.ensemble import Ensemble, Sink
from jmcmc.runners.launch import launch
from jmcmc.runners.window import Window
from jmcmc.streams import seed_words


class Job:
    """Rounds last as long as the clock allows, but windows and draws fall on fixed steps, so the
    result does not depend on where a run was paused."""

    def __init__(
        self, request: Request, problem: Problem, devices: Sequence[Any], hosts: Hosts
    ) -> None:
        self.request, self.problem, self.hosts = request, problem, hosts
        prepared, words = problem.prepared, seed_words(request.seed)
        superchains = problem.starts.superchains()
        kept_steps = request.draws * request.thin
        scene = Scene(prepared, request.chains, kept_steps, words, superchains, devices)
        self.schedule = Schedule(request.burn_in, scene, frees_stranded=True)
        shared = (self.schedule.tuning(), prepared.setup.constants)
        self.ensemble = Ensemble(
            prepared.setup, problem.point_shapes, shared, self.hosts.own, words, devices
        )
        record, chains = self.ensemble.program.record, self.ensemble.size
        kind = Store if request.keep == "draws" else SummaryStore
        self.kept = kind(Presenter(prepared, record, extras=True), hosts)
        self.discarded: Store | None = None
        if request.save_burn_in:
            self.discarded = Store(Presenter(prepared, record, extras=False), hosts)
        self._working_bytes = memory.working_bytes(chains, bytes_of(record))
        memory.require_room(0, self._working_bytes)
        self.evidence = Evidence.blank(prepared.setup.layout, record, chains, request.chains)
        # The window of burn-in under way, for this host's chains.
        self.window: Window | None = None
        # Each chain's evaluations and invalid proposals when tuning, and then burn-in, ended.
        self.tuning_tally = self.burn_in_tally = self.ensemble.tally
        # The draws and min_ess that were asked for, and the draws that these have led to.
        self.goal: tuple[int, float | None] = (0, None)
        self.wanted = 0
        # The ESS still to be reached, and why the goal was not met.
        self.min_ess: float | None = None
        self.shortfall = ""
        self.is_started = False
        # What must have compiled before the chains start.
        self.awaited: list[Future[Any]] = [self.ensemble.program.start]

    def aim(self, draws: int, min_ess: float | None) -> None:
        """Ask for this many draws in all, counting those already taken."""
        if min_ess is None or (draws, min_ess) != self.goal:
            self.goal, self.min_ess, self.shortfall = (draws, min_ess), min_ess, ""
            self.wanted = max(draws, self.kept.shown(draws))
            if self.wanted > draws and min_ess is None:
                self.shortfall = (
                    f"The checkpoint's summary is of {self.wanted:,} draws, and cannot be cut "
                    f"back to {draws:,}. All are used."
                )
        burn_in = self.schedule.state.end or 0
        saved = self.discarded.memory_for(burn_in) if self.discarded else 0
        working = 0 if self.is_started else self._working_bytes
        memory.require_room(self.kept.memory_for(self.wanted) + saved, working)
        if self.discarded:
            self.discarded.reserve(burn_in)
        self._want(self.wanted)

    def disk_for(self, draws: int) -> int:
        """The bytes still to be written, as far as they are known."""
        saved = self.discarded.disk_for(self.schedule.state.end or 0) if self.discarded else 0
        return self.kept.disk_for(draws) + saved

    def fork(self) -> "Job":
        """A copy that can go on without changing this job."""
        other = copy.copy(self)
        other.ensemble, other.evidence = self.ensemble.fork(), self.evidence.copy()
        other.schedule, other.window = self.schedule.fork(), copy.deepcopy(self.window)
        other.kept, other.discarded = self.kept.fork(), self.discarded and self.discarded.fork()
        other.awaited = list(self.awaited)
        return other

    @property
    def draws(self) -> int:
        """The draws to hand to the user."""
        return self.kept.shown(self.wanted)

    @property
    def is_done(self) -> bool:
        return self.schedule.is_done and self.kept.count >= self.wanted and self.min_ess is None

    @property
    def programs(self) -> list[Future[Any]]:
        """What the next round needs to have compiled."""
        if not self.is_started:
            return self.awaited
        extras = self.kept.presenter.programs if self.schedule.is_done else []
        return [self.ensemble.program.chunk, *extras]

    def advance(self) -> None:
        """Take one round. If it raises ``Stopped``, the job can go on from where it was."""
        if not self.is_started:
            self._start()
        elif not self.schedule.is_done:
            self._burn_in()
        elif self.kept.count < self.wanted:
            self._sample()
        elif self.min_ess is not None:
            self._seek_ess(self.min_ess)

    def share_tuning(self) -> None:
        self.ensemble.tune(self.schedule.tuning())

    def _start(self) -> None:
        ensemble, problem = self.ensemble.fork(), self.problem
        records = launch(
            problem.prepared.setup, problem.starts, ensemble.chains, ensemble.words, ensemble.start
        )
        self.ensemble, self.is_started = ensemble, True
        # The scatter is ours, so it must not throw the user's kernel to where a solver hangs.
        steep = bool(problem.starts.jitter) and self.schedule.tuner.would_fly_off(
            records["observed"]
        )
        if any(self.hosts.exchange(steep)) and self.schedule.free_stranded():
            self.share_tuning()
        # Starts that had to be drawn again say nothing about the draws.
        self.tuning_tally = self.burn_in_tally = ensemble.tally

    def _want(self, draws: int) -> None:
        self.wanted = draws
        self.kept.reserve(draws)
        self.evidence.expect(draws)

    def _burn_in(self) -> None:
        ensemble, schedule = self.ensemble, self.schedule
        if self.window is None:
            self.window = schedule.blank_window(ensemble.program.record, ensemble.size)
        window, done = self.window, ensemble.step - schedule.state.step
        if done < window.steps:
            taken, due = window.progress(done)
            most, sink = window.steps - done, window.sink_from(taken)
            if self.discarded is None:
                ensemble.advance(most, due, window.stride, sink)
            else:
                self._save_burn_in(self.discarded, most, _every(window.stride, due, sink))
            if schedule.tuner.is_tuning:
                self.tuning_tally = ensemble.tally
            self.burn_in_tally = ensemble.tally
        if ensemble.step == schedule.state.step + window.steps:
            self._end_window(window)
            self.window = None

    def _save_burn_in(self, store: Store, most: int, also: Sink | None) -> None:
        if store.room < most:
            draws = max(store.count + most, 3 * store.count // 2)
            memory.require_room(store.memory_for(draws))
            store.reserve(draws)

        def sink(first: int, chains: slice, records: PyTree) -> None:
            store.write(first, chains, records)
            if also is not None:
                also(first, chains, records)

        store.commit(self.ensemble.advance(min(most, store.room), 1, 1, sink))

    def _end_window(self, window: Window) -> None:
        ensemble, schedule = self.ensemble, self.schedule
        fields = ("real", "whole", "logdensity", "observed")
        everyone = self.hosts.gather({name: getattr(window, name) for name in fields})

        def observe() -> tuple[Any, ...]:
            # A rule that runs chains of its own can be stopped half way.
            own = schedule if schedule.tuner.is_tuning else schedule.fork()
            return own.observe(dataclasses.replace(window, **everyone)), own.state, own.tuner.state

        was_tuning = schedule.tuner.is_tuning
        sources, schedule.state, schedule.tuner.state = self.hosts.from_first(observe)
        if sources is not None:
            own = sources[ensemble.chains.start : ensemble.chains.stop]
            states = self.hosts.gather(ensemble.states)
            ensemble.states = jax.tree.map(lambda array: array[..., own], states)
        if was_tuning or schedule.tuner.is_tuning:
            self.share_tuning()

    def _sample(self) -> None:
        kept, evidence, thin = self.kept, self.evidence.draft(), self.request.thin
        since_draw = (self.ensemble.step - self.schedule.state.step) % thin
        most = min(self.wanted - kept.count, kept.room) * thin - since_draw

        def sink(first: int, chains: slice, records: PyTree) -> None:
            kept.write(first, chains, records)
            evidence.write(first, chains, records)

        steps = self.ensemble.advance(most, thin - since_draw, thin, sink)
        kept.commit((since_draw + steps) // thin)
        evidence.count, self.evidence = kept.count, evidence

    def _seek_ess(self, goal: float) -> None:
        """Ask for as many more draws as the ESS so far says are needed, under a cap."""
        count = self.wanted
        ess, name = self.hosts.exchange(self.kept.least_ess(count))[0]
        cap = max(100 * self.goal[0], math.ceil(200 * goal / self.request.chains))
        draws = min(math.ceil(count * min(max(1.1 * goal / max(ess, 1e-9), 1.1), 16)), cap)
        if ess >= goal:
            reason = ""
        elif self.schedule.state.converged is False:
            reason = "more draws cannot mend a burn-in that did not converge"
        elif count >= cap:
            reason = f"the cap is {cap:,} draws. Raise draws, chains or thin"
        elif not all(self.hosts.exchange(memory.fits(self.kept.memory_for(draws)))):
            reason = 'more draws would not fit in memory. Raise thin, or use keep="summary"'
        else:
            self._want(draws)
            return
        self.min_ess = None
        if reason:
            self.shortfall = (
                f"The ESS of {name} is {ess:,.0f}, short of min_ess={goal:,}: {reason}."
            )


def _every(stride: int, due: int, sink: Sink | None) -> Sink | None:
    """Pass on, from records of every step, those after step ``due`` and every ``stride`` more."""

    def thinned(first: int, chains: slice, records: PyTree) -> None:
        assert sink is not None
        number = max(-((due - 1 - first) // stride), 0)
        start = due - 1 + number * stride - first
        sink(number, chains, jax.tree.map(lambda array: array[start::stride], records))

    return sink and thinned
