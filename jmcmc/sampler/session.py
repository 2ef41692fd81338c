"""What surrounds the sampler in a call of ``sample``: hosts, a checkpoint, a goal and Ctrl-C."""

import copy
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmcmc.checkpoint.description import (
    Description,
    as_text,
    describe_data,
    describe_model,
    describe_starts,
    differences,
)
from jmcmc.checkpoint.folder import Folder
from jmcmc.errors import SamplingWarning, some
from jmcmc.model.adapters.site_model import SiteModel
from jmcmc.model.data import Data
from jmcmc.model.directions import circular
from jmcmc.problem.problem import Problem
from jmcmc.results.run import Run
from jmcmc.runners import memory
from jmcmc.runners.output import Output
from jmcmc.runners.placement import choose_devices
from jmcmc.runners.stopping import Stopped, heeding, interruptible
from jmcmc.sampler.advice import SlowRunAdvice
from jmcmc.sampler.agreement import SummaryDiffers, summarised_if_sound
from jmcmc.sampler.checkpointer import Checkpointer
from jmcmc.sampler.evidence import EvidenceEstimator
from jmcmc.sampler.goal import Goal
from jmcmc.sampler.hosts import Hosts
from jmcmc.sampler.outcome import Outcome
from jmcmc.sampler.progress import progress_bar
from jmcmc.sampler.replicate import Replicate
from jmcmc.sampler.request import Request
from jmcmc.sampler.sampler import Sampler
from jmcmc.sampler.sizing import DEFAULT_ESS, Choice, choose_chains
from jmcmc.sampler.store import DrawStore, SummaryStore
from jmcmc.streams import as_seed, fresh_seed
from jmcmc.tracing.precision import Precision, precisions_for
from jmcmc.tracing.settings import host_settings, with_current_settings

_SETTINGS = ("chains", "burn_in", "thin", "jitter", "keep", "save_burn_in")


class Session:
    """It is opened for a call of ``sample``, and a copy of it for each of ``Run.extend``."""

    def __init__(self, request: Request, checkpoint: Any) -> None:
        if checkpoint is not None and not (
            isinstance(checkpoint, str | os.PathLike) and checkpoint
        ):
            raise TypeError(f"checkpoint must be the path of a folder; got {checkpoint!r}.")
        self._request, self._hosts = request, Hosts.of_this_program(request.chains)
        self._root = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
        self._checkpointer: Checkpointer | None = None
        self._description: Description = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self._hosts.together(), ExitStack() as stack:
            self._checkpointer = None
            if len(set(self._hosts.exchange(self._root is None))) > 1:
                raise ValueError("Give checkpoint= on every host, or on none.")
            if self._root is not None:
                folder = Folder(self._root, self._hosts.index)
                stack.enter_context(folder.claimed())
                self._checkpointer = stack.enter_context(closing(Checkpointer(folder, self._hosts)))
            yield

    def check_room(self, init: Any) -> None:
        request = self._request
        in_memory = request.draws * (request.keep == "draws" and self._root is None)
        memory.require_room_for_starts(init, len(self._hosts.share(request.chains)), in_memory)

    def as_stored(self, logdensity: Any) -> Any:
        """A checkpoint that took a model's angles for intervals must go on doing so."""
        stored = self._checkpointer.identity if self._checkpointer else None
        if not (stored and isinstance(logdensity, SiteModel)):
            return logdensity
        angles = (name for name, own in logdensity.constraints.items() if own is circular)
        is_cut = any(f"{name} interval(" in stored["description"]["constraints"] for name in angles)
        return logdensity.with_circles_cut() if is_cut else logdensity

    def precisions(self, asked: Any, devices: Any) -> list[Precision]:
        """A checkpoint goes on in its own, and refuses another as it would any changed setting."""
        precisions = precisions_for(asked, devices)
        own = self._checkpointer
        if own and own.identity and asked in (None, own.identity["description"]["precision"]):
            return [own.precision()]
        return precisions

    def sample(self, problem: Problem, devices: Any) -> Run:
        stored = self._checkpointer.identity if self._checkpointer else None
        is_by_row = bool(stored and stored.get("reads_rows"))
        run = partial(self._sample, devices=devices)
        return summarised_if_sound(run, problem.as_written() if is_by_row else problem)

    def _sample(self, problem: Problem, devices: Any) -> Run:
        stored = self._checkpointer.identity if self._checkpointer else None
        if self._request.automatic:
            self._request = self._request.sized(self._chosen_chains(problem, devices, stored))
        asked = self._request
        problem = problem.for_chains(asked.chains).with_jitter(asked.jitter)
        # A run that goes on keeps its seed, and the draws for which its burn-in was planned.
        seed = stored["seed"] if stored else self._hosts.from_first(fresh_seed)
        request = replace(
            asked,
            seed=seed if asked.seed is None else asked.seed,
            draws=stored["draws"] if stored else asked.draws,
        )
        replicate = Replicate.of(
            problem,
            as_seed(request.seed),
            request.chains,
            request.burn_in,
            draws=request.draws,
            thin=request.thin,
        )
        sampler = Sampler([replicate], request.thin, self._hosts, devices)
        shape = self._hosts, sampler.batch.size, request.chains
        kind = DrawStore if request.keep == "draws" else SummaryStore
        sampler.keep(kind(Output(problem, sampler.record, extras=True), *shape))
        if request.save_burn_in:
            sampler.discarded = DrawStore(Output(problem, sampler.record, extras=False), *shape)
        if self._checkpointer or self._hosts.count > 1:
            self._description = _described(request, replicate, self._hosts)
            self._check_hosts_agree()
        return self._complete(Outcome(request, sampler, Goal()), asked.draws, asked.min_ess)

    def _chosen_chains(self, problem: Problem, devices: Any, stored: Any) -> Choice:
        if problem.init.is_listed:
            return Choice(self._request.chains, "init has so many starts")
        min_ess = self._request.min_ess or DEFAULT_ESS
        own = choose_chains(problem, choose_devices(devices), self._hosts.count, min_ess)
        choice = Choice(*self._hosts.exchange(own[:])[0])
        # A run may go on with other hardware than it began with.
        chains = int(stored["description"]["chains"]) if stored else choice.chains
        return choice if chains == choice.chains else Choice(chains, "the checkpoint has so many")

    def _check_hosts_agree(self) -> None:
        goal = {"draws": str(self._request.draws), "min_ess": as_text(self._request.min_ess)}
        first, *others = self._hosts.exchange(self._description | goal)
        for host, other in enumerate(others, 1):
            if found := differences(first, other):
                raise ValueError(
                    f"Every host must call sample with the same arguments, but from host 0 "
                    f"to host {host}: {some(found, 4)}."
                )

    def _complete(self, outcome: Outcome, draws: int, min_ess: float | None, depth: int = 6) -> Run:
        """Run until done or interrupted. Warnings point ``depth`` frames up."""
        self._aim(outcome, draws, min_ess)
        sampler, goal, checkpointer = outcome.sampler, outcome.goal, self._checkpointer
        # A host may not drop a round that the others have finished.
        with interruptible(mid_round=self._hosts.count == 1) as interrupted:
            try:
                with progress_bar(sampler, self._request.progress) as show:
                    after_round = show, SlowRunAdvice(self._request, sampler)
                    while sampler.run(interrupted, checkpointer, after_round) and goal.is_seeking:
                        goal.review(outcome.schedule, outcome.store)
                        sampler.want(goal.wanted)
            except Stopped:
                if self._hosts.count > 1:
                    raise
            except SummaryDiffers:
                if checkpointer:
                    checkpointer.discard()
                raise
            with heeding(None):
                extend, log_evidence = map(with_current_settings, self._sequels(outcome))
                run = outcome.as_run(extend, log_evidence)
                if checkpointer:
                    checkpointer.conclude(run)
        for message in run.warnings:
            warnings.warn(message, SamplingWarning, stacklevel=depth)
        return run

    def _aim(self, outcome: Outcome, draws: int, min_ess: float | None) -> None:
        """Continue from the checkpoint, if there is one, towards this many draws in all."""
        sampler = outcome.sampler
        if self._checkpointer and self._checkpointer.identity is None and sampler.is_started:
            # The folder of a run that is being extended has been deleted; the run is in memory.
            self._checkpointer = None
        if self._checkpointer:
            self._checkpointer.attach(outcome, self._description)
        outcome.goal.aim(draws, min_ess, outcome.store)
        needs = [(outcome.store, outcome.goal.wanted)]
        if sampler.discarded:
            needs.append((sampler.discarded, sampler.schedules[0].state.end or 0))
        if self._checkpointer:
            self._checkpointer.require_room(sum(store.disk_for(count) for store, count in needs))
        working = 0 if sampler.is_started else sampler.working_bytes
        memory.require_room(sum(store.memory_for(count) for store, count in needs), working)
        for store, count in needs:
            store.reserve(count)
        sampler.want(outcome.goal.wanted)

    def _sequels(self, outcome: Outcome) -> tuple[Any, Any]:
        """What a run needs its sampler for: more draws, and the marginal likelihood."""
        sampler, problem = outcome.sampler, outcome.sampler.problem
        data, stones = (
            _black_box_data(problem),
            sampler.monitor.stones_by_unit(self._hosts) if sampler.monitor else None,
        )
        estimator = EvidenceEstimator(problem, sampler.replicates[0].seed, stones)

        def check_data(result: str) -> None:
            if changed := differences(data, _black_box_data(problem)):
                raise ValueError(
                    f"The black box's data has been edited since this run: {some(changed, 3)}. "
                    f"{result} would be of another posterior. Put it back, or call sample again."
                )

        def log_evidence(run: Run) -> Any:
            check_data("The marginal likelihood")
            with host_settings():
                return estimator(run)

        def extend(draws: int) -> Run:
            check_data("More draws")
            session = copy.copy(self)
            longer = Outcome(outcome.request, outcome.sampler.fork(), copy.copy(outcome.goal))
            with session.opened():
                return session._complete(longer, outcome.draws + draws, None, depth=5)

        return extend, log_evidence


def _black_box_data(problem: Problem) -> Description:
    """A black box reads the user's own object, where every other function reads a copy."""
    model = problem.model
    return describe_data(Data(model.data.given).in_arrays) if model.host_calls.calls else {}


def _described(request: Request, replicate: Replicate, hosts: Hosts) -> Description:
    problem, starts = replicate.problem, replicate.starts
    high, low = map(int, replicate.seed)
    described: Description = {name: as_text(getattr(request, name)) for name in _SETTINGS}
    described |= {"seed": str(high << 32 | low), "the number of hosts": str(hosts.count)}
    described |= describe_model(problem)
    if problem.init.is_drawn:
        again = Replicate.of(
            problem, replicate.seed, request.chains, request.burn_in, draws=request.draws
        )
        if not jax.tree.all(jax.tree.map(np.array_equal, starts.positions, again.starts.positions)):
            # It ignores its key, so its values can show nothing.
            return described | {"init": "a function"}
    return described | describe_starts(starts, drawn=problem.init.is_drawn)
