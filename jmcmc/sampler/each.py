"""A batch of replicates that each have their own data, and each give a ``Run``."""

import copy
import threading
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import take
from jmcmc.problem.problem import Problem, Record
from jmcmc.results.pickling import LeftBehind
from jmcmc.results.run import Run
from jmcmc.runners import memory
from jmcmc.runners.output import Output
from jmcmc.runners.stopping import Stopped, heeding
from jmcmc.sampler.agreement import SummaryDiffers
from jmcmc.sampler.evidence import EvidenceEstimator
from jmcmc.sampler.goal import Goal
from jmcmc.sampler.outcome import Outcome
from jmcmc.sampler.progress import progress_bar
from jmcmc.sampler.replicate import Replicate
from jmcmc.sampler.request import Request
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.starting import BadStarts
from jmcmc.sampler.store import DrawStore, Store, SummaryStore
from jmcmc.streams import as_seed
from jmcmc.tracing.settings import with_current_settings

_NO_EXTENDING = LeftBehind(
    "A run of sample_each shares its sampler with the others, and cannot be extended alone. Ask "
    "sample_each for more draws or min_ess, or call sample on this data set."
)


class EachStore(Store):
    """A store for each replicate. Those that have their draws take no part in later rounds."""

    def __init__(self, sampler: Sampler, stores: list[DrawStore]) -> None:
        self._sampler, self.stores, self.programs = sampler, stores, stores[0].programs

    @property
    def room(self) -> int:
        return min(store.room for store in self._active())

    def reserve(self, draws: int) -> None:
        pairs = list(zip(self.stores, self._sampler.wanted.tolist(), strict=True))
        memory.require_room(sum(store.memory_for(wanted) for store, wanted in pairs))
        for store, wanted in pairs:
            store.reserve(wanted)

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        batch, places = self._sampler.batch, np.r_[chains]
        owners, starts = np.unique(batch.owners[places], return_index=True)
        records = records._replace(observed=[])
        for owner, start, end in zip(owners, starts, [*starts[1:], len(places)], strict=True):
            own = places[start] - batch.edges[owner]
            self.stores[owner].write(
                first, slice(own, own + end - start), take(records, slice(start, end))
            )

    def commit(self, draws: int) -> None:
        for store in self._active():
            store.commit(draws)
        self.count += draws

    def _active(self) -> list[DrawStore]:
        return [self.stores[number] for number in np.flatnonzero(self._sampler.wanted > self.count)]


def runs_of(
    problems: Sequence[Problem],
    requests: Sequence[Request],
    devices: Any,
    interrupted: threading.Event,
) -> list[Run | ValueError]:
    """The requests differ only in their seeds. A replicate that cannot start gives its error."""
    replicates = {
        number: Replicate.of(
            problem, as_seed(own.seed), own.chains, own.burn_in, draws=own.draws, thin=own.thin
        )
        for number, (problem, own) in enumerate(zip(problems, requests, strict=True))
    }
    results: dict[int, Run | ValueError] = {}
    while replicates:
        numbers = list(replicates)
        try:
            runs = _completed(
                list(replicates.values()), [requests[n] for n in numbers], devices, interrupted
            )
        except SummaryDiffers:
            replicates = {
                n: r._replace(problem=r.problem.as_written()) for n, r in replicates.items()
            }
        except BadStarts as error:
            results |= {numbers[index]: own for index, own in error.of_replicates.items()}
            replicates = {n: own for n, own in replicates.items() if n not in results}
        else:
            results |= zip(numbers, runs, strict=True)
            break
    return [results[number] for number in range(len(problems))]


def _completed(
    replicates: list[Replicate], requests: list[Request], devices: Any, interrupted: threading.Event
) -> list[Run]:
    request = requests[0]
    sampler = Sampler(replicates, request.thin, devices=devices)
    kind, shape = DrawStore if request.keep == "draws" else SummaryStore, [request.chains] * 2
    stores = [
        kind(Output(own.problem, sampler.record, extras=True), sampler.hosts, *shape)
        for own in replicates
    ]
    sampler.keep(EachStore(sampler, stores))
    goal = Goal()
    goal.aim(request.draws, request.min_ess, stores[0])
    outcomes = [
        Outcome(own, sampler, copy.copy(goal), number, stores[number])
        for number, own in enumerate(requests)
    ]
    sampler.want(goal.wanted)
    try:
        with progress_bar(sampler, request.progress) as show:
            while sampler.run(interrupted, None, [show]) and _wants_more(outcomes):
                sampler.want(np.array([outcome.goal.wanted for outcome in outcomes]))
    except Stopped:
        pass
    with heeding(None):
        kernels = sampler.tuned_kernels() if sampler.is_started else None
        return [_as_run(outcome, kernels) for outcome in outcomes]


def _wants_more(outcomes: list[Outcome]) -> bool:
    """A replicate that stops cannot go on, so all that are short of their ESS stop together."""
    for outcome in outcomes:
        if outcome.goal.is_seeking:
            outcome.goal.review(outcome.schedule, outcome.store)
    goals = [outcome.goal for outcome in outcomes if outcome.goal.is_seeking]
    wanted = sorted(goal.wanted for goal in goals)
    for goal in goals:
        goal.wanted = wanted[len(wanted) // 2]
    return bool(goals)


def _as_run(outcome: Outcome, kernels: list[Any] | None) -> Run:
    sampler, number = outcome.sampler, outcome.replicate
    assert sampler.monitor is not None
    stones = sampler.monitor.stones_by_unit(sampler.hosts, sampler.batch.chains_of(number))
    estimator = EvidenceEstimator(outcome.problem, sampler.replicates[number].seed, stones)
    return outcome.as_run(
        _NO_EXTENDING, with_current_settings(estimator), kernels[number] if kernels else None
    )


def failed_run(like: Run | None, request: Request, error: Exception) -> Run:
    """With no draws, in the shapes of another data set's run."""
    empty = lambda tree: jax.tree.map(lambda array: np.array(array[:, :0]), tree)
    run = Run(
        converged=False,
        complete=False,
        seed=request.seed,
        settings=request.settings() | {"draws": 0},
        warnings=[f"This data set could not be sampled. {error}"],
    )
    if like is None or like.draws is None:
        return run
    return replace(run, draws=empty(like.draws), stats=empty(like.stats))
