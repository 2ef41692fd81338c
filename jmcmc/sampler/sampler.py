"""The one host loop: replicates of a run, advanced together one short round at a time.

Each replicate has its own seed, starts, tuning, burn-in and data, and is the run that it would be
alone. ``sample`` has one. Rounds last as long as the clock allows, but windows and draws fall on
fixed steps, so the result does not depend on where a run was paused.
"""

import copy
import dataclasses
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextvars import ContextVar
from functools import partial
from typing import Any, Protocol

import jax
import numpy as np

from jmcmc.kernels.base import Kernel
from jmcmc.kernels.hamiltonian import GradientCache
from jmcmc.model.arrays import bytes_of, take
from jmcmc.problem.problem import Record
from jmcmc.results.cost import Cost, Work
from jmcmc.rules.window import Window
from jmcmc.runners import memory
from jmcmc.runners.batch import Batch
from jmcmc.runners.blas import one_blas_thread
from jmcmc.runners.cohort import Chains, Sink
from jmcmc.runners.placement import choose_devices
from jmcmc.runners.stopping import POLL_SECONDS, Stopped, stop_request
from jmcmc.sampler.agreement import Agreement, SummaryDiffers
from jmcmc.sampler.hosts import Hosts
from jmcmc.sampler.monitor import Monitor
from jmcmc.sampler.replicate import Replicate
from jmcmc.sampler.schedule import Schedule
from jmcmc.sampler.starting import start_chains
from jmcmc.sampler.store import DrawStore, Store

# Called after each round of every sampler that a caller starts, however deep, with ``finish``.
round_observer: ContextVar[Callable[["Sampler"], None] | None] = ContextVar("round", default=None)


class Saver(Protocol):
    def is_due(self) -> bool: ...

    def save(self) -> None: ...


class Sampler:
    """Burns in, and then takes as many draws as ``want`` has asked for."""

    def __init__(
        self,
        replicates: Sequence[Replicate],
        thin: int = 1,
        hosts: Hosts | None = None,
        devices: Any = None,
    ) -> None:
        """The replicates' problems must have one key. Only a lone replicate spans ``hosts``."""
        self.replicates, self.thin, self.hosts = replicates, thin, hosts or Hosts()
        self.problem, devices = replicates[0].problem, choose_devices(devices)
        self.schedules = [Schedule(r.burn_in, r.info(devices), r.evaluations) for r in replicates]
        self.batch = Batch(
            self.problem,
            [each.seed for each in replicates],
            [self.hosts.share(schedule.run.chains) for schedule in self.schedules],
            [s.run.problem.constants | {"tuning": s.tuner.tuning()} for s in self.schedules],
            self._varying_parameters(),
            devices,
        )
        self.record = self.batch.shapes[1]
        self.working_bytes = memory.working_bytes(self.batch.size, bytes_of(self.record))
        memory.require_room(0, self.working_bytes)
        # Where the draws go, and those of burn-in; and what the checks need of them.
        self.kept = Store()
        self.discarded: DrawStore | None = None
        self.monitor: Monitor | None = None
        self.wanted = np.zeros(len(replicates), np.int64)
        # The window of burn-in under way, and the replicates that are in it.
        self.window: Window | None = None
        self.cohort = self.batch.cohort(np.arange(len(replicates)))
        # Each chain's counts when tuning, and then burn-in, ended.
        self.tuning_counts = self.burn_in_counts = self.batch.counts
        self.is_started = False
        # What must have compiled before the chains start, and the time spent apart from compiling.
        self.awaited: list[Future[Any]] = self.batch.starts
        distinct = {id(each.problem.model): each.problem for each in replicates}
        agreements = {key: Agreement(problem) for key, problem in distinct.items()}
        self.agreements = [agreements[id(each.problem.model)] for each in replicates]
        self.awaited += self.agreements[0].programs
        self.seconds = 0.0

    def keep(self, store: Store) -> None:
        chains = max(schedule.run.chains for schedule in self.schedules)
        self.kept = store
        self.monitor = Monitor.blank(self.problem, self.record, self.batch.size, chains)

    def want(self, draws: int | np.ndarray) -> None:
        """Ask for this many draws in all. A replicate that has once stopped cannot go on."""
        self.wanted = np.broadcast_to(draws, self.wanted.shape).astype(np.int64)
        self.kept.reserve(int(self.wanted.max()))
        if self.monitor:
            self.monitor.expect(int(self.wanted.max()))

    @property
    def burn_in(self) -> np.ndarray:
        """Each replicate's steps of burn-in so far."""
        pairs = zip(self.schedules, self.batch.steps, strict=True)
        return np.array([one.state.step if one.is_done else steps for one, steps in pairs])

    @property
    def is_burning_in(self) -> bool:
        return not all(schedule.is_done for schedule in self.schedules)

    @property
    def is_done(self) -> bool:
        return (
            self.is_started and not self.is_burning_in and self.kept.count >= int(self.wanted.max())
        )

    def run(
        self,
        interrupted: threading.Event | None = None,
        saver: Saver | None = None,
        after_round: Sequence[Callable[[], None]] = (),
    ) -> bool:
        """Take rounds until done, or until ``interrupted``, and say which. Ctrl-C within a round
        raises ``Stopped``. Either way, a lone replicate can go on from where it was."""
        while not self.is_done:
            compiling = bool(wait(self._programs(), POLL_SECONDS).not_done)
            stopped = interrupted is not None and interrupted.is_set()
            # Clocks and signals differ between hosts, so they vote before each round.
            own = (stopped, compiling, saver is not None and saver.is_due(), self.batch.round_steps)
            stops, waits, saves, steps = zip(*self.hosts.exchange(own), strict=True)
            if any(stops):
                return False
            if saver and any(saves):
                saver.save()
            if not any(waits):
                self.batch.round_steps, began = min(steps), time.perf_counter()
                self.advance()
                self.seconds += time.perf_counter() - began
                for observer in after_round:
                    observer()
        return True

    def finish(self) -> "Sampler":
        """As ``run``, for a caller that has no use for a part of the work."""
        observer = round_observer.get()
        if not self.run(stop_request.get(), None, [lambda: observer(self)] if observer else []):
            raise Stopped
        return self

    def advance(self) -> None:
        """Take one round."""
        if not self.is_started:
            self._start()
        elif self.is_burning_in:
            self._burn_in()
        else:
            self._sample()

    def cost(self, replicate: int) -> Cost:
        """Over every host's chains."""
        schedule, chains = self.schedules[replicate], self.batch.chains_of(replicate)
        state, steps = schedule.state, int(self.batch.steps[replicate])
        burn_in = state.step if schedule.is_done else steps
        total, early = self.hosts.gather(take((self.batch.counts, self.burn_in_counts), chains))
        return Cost(
            Work(burn_in * schedule.run.chains - state.skipped, *early[:2].sum(1)) + state.work,
            Work((steps - burn_in) * schedule.run.chains, *(total - early)[:2].sum(1)),
        )

    def tuned_kernels(self) -> list[Kernel]:
        """Each replicate's kernel, with what it has tuned as its settings."""
        kernels = [each.problem.kernel for each in self.replicates]
        if not self.problem.needs_tuning:
            return kernels
        caches, layout = self.batch.states.cache, self.problem.layout
        return [
            kernel.tuned(
                layout, schedule.tuner.tuning(), take(caches, self.batch.chains_of(number))
            )
            for number, (kernel, schedule) in enumerate(zip(kernels, self.schedules, strict=True))
        ]

    def fork(self) -> "Sampler":
        """A copy that can go on without changing this one."""
        other = copy.copy(self)
        other.batch, other.schedules = self.batch.fork(), [one.fork() for one in self.schedules]
        other.window, other.monitor = copy.deepcopy((self.window, self.monitor))
        other.kept, other.discarded = self.kept.fork(), self.discarded and self.discarded.fork()
        other.awaited = list(self.awaited)
        return other

    def enlist(self, replicates: np.ndarray) -> None:
        """Make these the cohort: all their chains, or their pilots while the others wait."""
        batch = self.batch
        running = np.ones(batch.size, bool)
        for number in replicates:
            if (pilots := self.schedules[number].state.pilots) is not None:
                chains = batch.chains_of(number)
                running[chains] = np.isin(batch.numbers[chains], pilots)
        self.cohort = batch.cohort(replicates, running)

    def _varying_parameters(self) -> list[str]:
        problems, first = [each.problem for each in self.replicates], self.problem
        if any(problem is not first and problem.key != first.key for problem in problems):
            raise ValueError("Replicates need one model and kernel, and data of the same shapes.")
        names = [
            name
            for name, arrays in first.constants.items()
            if any(problem.constants[name] is not arrays for problem in problems)
        ]
        differ = any(problem.kernel is not first.kernel for problem in problems)
        return [*names, "tuning"] if differ or self.schedules[0].may_tune else names

    def _programs(self) -> list[Future[Any]]:
        """What the next round needs to have compiled."""
        if not self.is_started:
            return self.awaited
        return [*self.batch.chunks, *([] if self.is_burning_in else self.kept.programs)]

    def _start(self) -> None:
        batch = self.batch.fork()
        starts = [each.starts for each in self.replicates]
        records = start_chains(batch, self.problem, starts, self.agreements)
        self.batch, self.is_started = batch, True
        self._check_summary()
        # Starts that had to be drawn again say nothing about the draws.
        self.tuning_counts = self.burn_in_counts = batch.counts
        for number, schedule in enumerate(self.schedules):
            # The scatter is ours, so it must not throw the user's kernel to where a solver hangs.
            if self.replicates[number].starts.jitter:
                steep = schedule.tuner.would_fly_off(
                    take(records.observed, batch.chains_of(number))
                )
                if any(self.hosts.exchange(steep)) and schedule.rescue():
                    batch.tune(number, schedule.tuner.tuning())

    def _burn_in(self) -> None:
        window = self.window = self.window or self._next_window()
        batch, cohort, leader = self.batch, self.cohort, self.cohort.replicates[0]
        done = int(batch.steps[leader]) - self.schedules[leader].state.step
        if done < window.steps:
            taken, due = window.progress(done)
            write: Sink = lambda first, chains, records: window.write(
                taken + first, chains, records
            )
            most, sink = window.steps - done, write if len(window.logdensity) else None
            if self.discarded is None:
                done += batch.advance(cohort, most, due, window.stride, sink)
            else:
                done += self._save_burn_in(self.discarded, most, _every(window.stride, due, sink))
            is_in = np.isin(batch.owners, cohort.replicates)
            self.burn_in_counts = np.where(is_in, batch.counts, self.burn_in_counts)
            if self.schedules[leader].tuner.is_tuning:
                self.tuning_counts = np.where(is_in, batch.counts, self.tuning_counts)
        if done == window.steps:
            with one_blas_thread(window.real.size):
                self._end_window(window)
            self.window = None
            if not self.is_burning_in:
                self._check_summary()

    def _check_summary(self) -> None:
        """At the starts, and in the bulk, where the residuals are small and lost digits show."""
        if not self.problem.model.is_summarised:
            return
        states, is_sound = self.batch.states, True
        for number, agreement in enumerate(self.agreements):
            own = take(states, self.batch.chains_of(number))
            # Far from the bulk a gradient's lost digits cannot show.
            has_gradient = isinstance(own.cache, GradientCache) and not self.is_burning_in
            gradient = own.cache.gradient if has_gradient else None
            is_sound &= agreement.is_summary_sound(own.position, own.logdensity, gradient)
        if not all(self.hosts.exchange(is_sound)):
            raise SummaryDiffers

    def _next_window(self) -> Window:
        """Replicates that ask for the same window take it together. Tuning and short windows go
        first, so that those who are behind catch up."""
        asked = {
            number: (not schedule.tuner.is_tuning, schedule.next_window())
            for number, schedule in enumerate(self.schedules)
            if not schedule.is_done
        }
        is_frozen, size = first = min(asked.values())
        self.enlist(np.array([number for number, own in asked.items() if own == first]))
        chains = self.schedules[self.cohort.replicates[0]].run.chains
        return Window.blank(size, self.record, chains, len(self.cohort.chains), not is_frozen)

    def _save_burn_in(self, store: DrawStore, most: int, also: Sink | None) -> int:
        if store.room < most:
            draws = max(store.count + most, 3 * store.count // 2)
            memory.require_room(store.memory_for(draws))
            store.reserve(draws)

        def sink(first: int, chains: Chains, records: Record) -> None:
            store.write(first, self.cohort.places(chains), records)
            if also is not None:
                also(first, chains, records)

        steps = self.batch.advance(self.cohort, min(most, store.room), 1, 1, sink)
        if (waiting := np.setdiff1d(np.arange(self.batch.size), self.cohort.chains)).size:
            state = take(self.batch.states, waiting)
            record = Record(state.position, state.logdensity, state.stats, [])
            repeated = jax.tree.map(lambda a: np.broadcast_to(a, (steps, *a.shape)), record)
            store.write(0, waiting, repeated)
        store.commit(steps)
        return steps

    def _end_window(self, window: Window) -> None:
        """Each replicate's schedule sees its own chains, and may retune or restart them."""
        batch, replicates = self.batch, self.cohort.replicates
        edges = np.searchsorted(self.cohort.owners, [*replicates, len(self.schedules)])
        origins = None
        for number, first, last in zip(replicates, edges, edges[1:], strict=False):
            schedule = self.schedules[number]
            was_tuning = schedule.tuner.is_tuning
            spent = int(batch.counts[0, batch.chains_of(number)].sum())
            schedule.allowance = schedule.allowance.charged(spent, window.steps)
            sources = self._observe(number, window.of_chains(slice(first, last)))
            if was_tuning or schedule.tuner.is_tuning:
                batch.tune(number, schedule.tuner.tuning())
            if sources is not None:
                origins = np.arange(batch.size) if origins is None else origins
                chains = batch.chains_of(number)
                origins[chains] = chains.start + sources[batch.numbers[chains]]
        if origins is not None:
            batch.states = take(self.hosts.gather(batch.states), origins)

    def _observe(self, replicate: int, window: Window) -> np.ndarray | None:
        schedule, start_at = self.schedules[replicate], partial(self.batch.evaluate, replicate)
        if self.hosts.count == 1:
            return schedule.observe(window, start_at)
        arrays = self.hosts.gather(
            (window.real, window.integer, window.logdensity, window.observed)
        )
        everyone = Window(window.steps, window.stride, *arrays)
        sources, saved = self.hosts.from_first(
            lambda: (schedule.observe(everyone, start_at), schedule.saved())
        )
        schedule.restore(saved)
        return None if sources is None else np.asarray(sources)

    def _sample(self) -> None:
        """All replicates that want more draws take them together."""
        kept, monitor, thin = self.kept, self.monitor and self.monitor.draft(), self.thin
        active = np.flatnonzero(self.wanted > kept.count)
        # A burn-in that was cut off may have left only its pilots in the cohort.
        is_whole = len(self.cohort.chains) == np.diff(self.batch.edges)[active].sum()
        if not (is_whole and np.array_equal(active, self.cohort.replicates)):
            self.cohort = self.batch.cohort(active)
        since_draw = (
            int(self.batch.steps[active[0]]) - self.schedules[active[0]].state.step
        ) % thin
        most = min(int(self.wanted[active].min()) - kept.count, kept.room) * thin - since_draw

        def sink(first: int, block: Chains, records: Record) -> None:
            assert monitor is not None
            kept.write(first, self.cohort.places(block), records)
            monitor.write(first, self.cohort.places(block), records)

        steps = self.batch.advance(
            self.cohort, most, thin - since_draw, thin, sink if monitor else None
        )
        kept.commit((since_draw + steps) // thin)
        self.monitor = monitor and dataclasses.replace(monitor, count=kept.count)


def _every(stride: int, due: int, sink: Sink | None) -> Sink | None:
    """Pass on, from records of every step, those after step ``due`` and every ``stride`` more."""

    def thinned(first: int, chains: Chains, records: Record) -> None:
        assert sink is not None
        number = max(-((due - 1 - first) // stride), 0)
        start = due - 1 + number * stride - first
        sink(number, chains, jax.tree.map(lambda array: array[start::stride], records))

    return sink and thinned
