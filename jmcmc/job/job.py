"""The whole state of a run, advanced one short round at a time."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jmcmc.burnin.rule import Scene
from jmcmc.burnin.schedule import Schedule
from jmcmc.job import memory
from jmcmc.job.evidence import Evidence
from jmcmc.job.hosts import Hosts
from jmcmc.job.presenter import Presenter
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

    def __init__(self, request: Request, problem: Problem, devices: Sequence[Any]) -> None:
        self.request, self.problem = request, problem
        prepared, words = problem.prepared, seed_words(request.seed)
        superchains = problem.starts.superchains()
        kept_steps = request.draws * request.thin
        scene = Scene(prepared, request.chains, kept_steps, words, superchains, devices)
        self.schedule = Schedule(request.burn_in, scene)
        self.hosts = Hosts(request.chains)
        self._arrays = prepared.arrays
        shared = (self.schedule.tuning(), prepared.arrays)
        self.ensemble = Ensemble(
            prepared.setup, problem.point_shapes, shared, self.hosts.own, words, devices
        )
        record, chains = self.ensemble.program.record, self.ensemble.size
        kind = Store if request.keep == "draws" else SummaryStore
        self.kept = kind(Presenter(prepared, record, extras=True), chains)
        self.discarded: Store | None = None
        if request.save_burn_in:
            self.discarded = Store(Presenter(prepared, record, extras=False), chains)
        self.evidence = Evidence.blank(prepared.setup.layout, record, chains, request.chains)
        # The window of burn-in under way, for this host's chains.
        self.window: Window | None = None
        # Each chain's evaluations and invalid proposals when tuning, and then burn-in, ended.
        self.tuning_tally = np.zeros_like(self.ensemble.tally)
        self.burn_in_tally = np.zeros_like(self.ensemble.tally)
        # The draws to reach, the ESS to reach with them, and why that was given up.
        self.wanted, self.min_ess, self.shortfall = request.draws, request.min_ess, ""

    def start(self) -> None:
        """Put the chains at their starts."""
        burn_in = self.schedule.state.end or 0
        saved = self.discarded.draw_bytes * burn_in if self.discarded else 0
        memory.require_room(self.kept.draw_bytes * self.wanted + saved)
        if self.discarded:
            self.discarded.reserve(burn_in)
        self.want(self.wanted)
        ensemble, problem = self.ensemble, self.problem
        launch(
            problem.prepared.setup, problem.starts, ensemble.chains, ensemble.words, ensemble.start
        )
        # Starts that had to be drawn again say nothing about the draws.
        self.tuning_tally = ensemble.tally.copy()
        self.burn_in_tally = ensemble.tally.copy()

    def want(self, draws: int) -> None:
        self.wanted = draws
        self.kept.reserve(draws)
        self.evidence.expect(draws)

    def extended(self, draws: int) -> "Job":
        """A copy that goes on for this many more draws, and leaves this job as it is."""
        memory.require_room(self.kept.draw_bytes * (self.kept.count + draws))
        other = copy.copy(self)
        other.ensemble, other.evidence = self.ensemble.fork(), self.evidence.copy()
        other.schedule, other.window = self.schedule.fork(), copy.deepcopy(self.window)
        other.kept, other.discarded = self.kept.fork(), self.discarded and self.discarded.fork()
        other.min_ess, other.shortfall = None, ""
        other.want(self.kept.count + draws)
        return other

    @property
    def is_done(self) -> bool:
        return self.schedule.is_done and self.kept.count >= self.wanted

    def advance(self) -> None:
        """Take one round."""
        if self.schedule.is_done:
            self._sample()
        else:
            self._burn_in()

    def _burn_in(self) -> None:
        ensemble, schedule = self.ensemble, self.schedule
        if self.window is None:
            self.window = schedule.blank_window(ensemble.program.record, ensemble.size)
        window, done = self.window, ensemble.step - schedule.state.step
        taken, due = window.progress(done)
        most, sink = window.steps - done, window.sink_from(taken)
        if self.discarded is None:
            ensemble.advance(most, due, window.stride, sink)
        else:
            self._save_burn_in(self.discarded, most, _every(window.stride, due, sink))
        if schedule.tuner.is_tuning:
            self.tuning_tally = ensemble.tally.copy()
        self.burn_in_tally = ensemble.tally.copy()
        if ensemble.step == schedule.state.step + window.steps:
            self.window = None
            self._end_window(window)

    def _save_burn_in(self, store: Store, most: int, also: Sink | None) -> None:
        if store.room < most:
            draws = max(store.count + most, 3 * store.count // 2)
            memory.require_room(store.draw_bytes * draws)
            store.reserve(draws)

        def sink(first: int, chains: slice, records: PyTree) -> None:
            store.write(first, chains, records)
            if also is not None:
                also(first, chains, records)

        store.commit(self.ensemble.advance(most, 1, 1, sink))

    def _end_window(self, window: Window) -> None:
        ensemble, schedule = self.ensemble, self.schedule
        fields = ("real", "whole", "logdensity", "observed")
        everyone = self.hosts.gather({name: getattr(window, name) for name in fields})
        sources = schedule.observe(dataclasses.replace(window, **everyone))
        if sources is not None:
            own = sources[ensemble.chains.start : ensemble.chains.stop]
            states = self.hosts.gather(ensemble.states)
            ensemble.states = jax.tree.map(lambda array: array[..., own], states)
        if schedule.tuner.is_needed:
            ensemble.share((schedule.tuning(), self._arrays))

    def _sample(self) -> None:
        kept, evidence, thin = self.kept, self.evidence, self.request.thin
        since_draw = (self.ensemble.step - self.schedule.state.step) % thin
        most = min(self.wanted - kept.count, kept.room) * thin - since_draw

        def sink(first: int, chains: slice, records: PyTree) -> None:
            kept.write(first, chains, records)
            evidence.write(first, chains, records)

        steps = self.ensemble.advance(most, thin - since_draw, thin, sink)
        kept.commit((since_draw + steps) // thin)
        evidence.count = kept.count
        if self.min_ess is not None and kept.count == self.wanted:
            self._seek_ess(self.min_ess)

    def _seek_ess(self, goal: float) -> None:
        """Ask for as many more draws as the ESS so far says are needed, under a cap."""
        request, count = self.request, self.kept.count
        ess, name = self.kept.least_ess()
        if ess >= goal:
            return
        cap = max(100 * request.draws, math.ceil(200 * goal / request.chains))
        draws = min(math.ceil(count * min(max(1.1 * goal / max(ess, 1e-9), 1.1), 16)), cap)
        if self.schedule.state.converged is False:
            reason = "more draws cannot mend a burn-in that did not converge"
        elif count >= cap:
            reason = f"the cap is {cap:,} draws. Raise draws, chains or thin"
        elif not memory.fits(self.kept.draw_bytes * draws):
            reason = 'more draws would not fit in memory. Raise thin, or use keep="summary"'
        else:
            self.want(draws)
            return
        self.shortfall = f"The ESS of {name} is {ess:,.0f}, short of min_ess={goal:,}: {reason}."


def _every(stride: int, due: int, sink: Sink | None) -> Sink | None:
    """Pass on, from records of every step, those after step ``due`` and every ``stride`` more."""

    def thinned(first: int, chains: slice, records: PyTree) -> None:
        assert sink is not None
        number = max(-((due - 1 - first) // stride), 0)
        start = due - 1 + number * stride - first
        sink(number, chains, jax.tree.map(lambda array: array[start::stride], records))

    return sink and thinned
