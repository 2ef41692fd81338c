"""What surrounds a job: the hosts that share it, and its checkpoint."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmcmc.checkpoint.description import (
    Description,
    as_text,
    describe_model,
    describe_starts,
    differences,
)
from jmcmc.checkpoint.folder import Folder
from jmcmc.errors import some
from jmcmc.job import memory
from jmcmc.job.hosts import Hosts
from jmcmc.job.job import Job
from jmcmc.job.keeper import Keeper
from jmcmc.job.request import Request
from jmcmc.model.starts import choose_starts, draws_starts
from jmcmc.streams import fresh_seed, seed_words

_SETTINGS = ("chains", "burn_in", "thin", "jitter", "keep", "save_burn_in")


class Session:
    """It is opened for a call of ``sample``, and again for each of ``Run.extend``."""

    def __init__(self, request: Request, init: Any, checkpoint: Any) -> None:
        if checkpoint is not None and not (
            isinstance(checkpoint, str | os.PathLike) and checkpoint
        ):
            raise TypeError(f"checkpoint must be the path of a folder; got {checkpoint!r}.")
        self.hosts = Hosts(request.chains)
        self.keeper: Keeper | None = None
        self._asked, self._init = request, init
        self._root = None if checkpoint is None else Path(checkpoint).expanduser().resolve()
        self._description: Description = {}

    @contextmanager
    def opened(self) -> Iterator[None]:
        with self.hosts.together(), ExitStack() as stack:
            self.keeper = None
            if len(set(self.hosts.exchange(self._root is None))) > 1:
                raise ValueError("Give checkpoint= on every host, or on none.")
            if self._root is not None:
                folder = Folder(self._root, self.hosts.index)
                stack.enter_context(folder.claimed())
                self.keeper = stack.enter_context(closing(Keeper(folder, self.hosts)))
            yield

    def settled_request(self) -> Request:
        """The request with a seed, and with the draws for which burn-in was first planned."""
        request, stored = self._asked, self.keeper and self.keeper.identity
        in_memory = request.keep == "draws" and self.keeper is None
        memory.require_room_for_starts(self._init, len(self.hosts.own), request.draws * in_memory)
        seed = stored["seed"] if stored else self.hosts.from_first(fresh_seed)
        return replace(
            request,
            seed=seed if request.seed is None else request.seed,
            draws=stored["draws"] if stored else request.draws,
        )

    def begin(self, job: Job) -> None:
        """Ready a new job for what was asked."""
        asked = self._asked
        if self.keeper or self.hosts.count > 1:
            self._description = self._describe(job)
            goal: Description = {"draws": str(asked.draws), "min_ess": as_text(asked.min_ess)}
            first, *others = self.hosts.exchange(self._description | goal)
            for host, other in enumerate(others, 1):
                if found := differences(first, other):
                    raise ValueError(
                        f"Every host must call sample with the same arguments, but from host 0 "
                        f"to host {host}: {some(found, 4)}."
                    )
        self._init = None
        self.take_up(job, asked.draws, asked.min_ess)

    def take_up(self, job: Job, draws: int, min_ess: float | None) -> None:
        """Continue from the checkpoint, if there is one, towards this many draws in all."""
        if self.keeper and self.keeper.identity is None and job.is_started:
            # The folder of a run that is being extended has been deleted; the run is in memory.
            self.keeper = None
        if self.keeper:
            self.keeper.attach(job, self._description)
            self.keeper.require_room(job.disk_for(draws))
        job.aim(draws, min_ess)

    def _describe(self, job: Job) -> Description:
        request, starts = job.request, job.problem.starts
        high, low = map(int, seed_words(request.seed))
        described: Description = {name: as_text(getattr(request, name)) for name in _SETTINGS}
        described |= {"seed": str(high << 32 | low), "the number of hosts": str(self.hosts.count)}
        described |= describe_model(job.problem.prepared)
        drawn = draws_starts(self._init)
        if drawn:
            again = choose_starts(
                self._init, request.chains, 0, request.chains_per_start, seed_words(request.seed)
            )
            if not jax.tree.all(jax.tree.map(np.array_equal, starts.positions, again.positions)):
                # It ignores its key, so its values can show nothing.
                return described | {"init": "a function"}
        return described | describe_starts(starts, drawn=drawn)
