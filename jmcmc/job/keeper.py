"""A job's checkpoint: take it up, check that it is this run's, and write it as the run goes."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jmcmc.checkpoint import codec
from jmcmc.checkpoint.description import Description, differences
from jmcmc.checkpoint.folder import AFRESH, FORMAT, Folder
from jmcmc.checkpoint.probes import Probe, Prober
from jmcmc.errors import some
from jmcmc.job import memory
from jmcmc.job.disk_store import DiskStore
from jmcmc.job.hosts import Hosts
from jmcmc.job.job import Job
from jmcmc.job.snapshot import restore, snapshot
from jmcmc.model.model import Model

SECONDS_BETWEEN_SAVES = 2.0
# A large state is saved less often, so that saving takes at most this share of the time.
_MOST_SHARE = 0.04

Facts = dict[str, Any]


class Keeper:
    """Works on a folder that is already claimed. Every host calls each method, in one order."""

    def __init__(self, folder: Folder, hosts: Hosts) -> None:
        self._folder, self._hosts = folder, hosts
        self._serial = self._latest_of_all_hosts()
        # What the stored run was first asked for, and what was known of it when it was saved.
        self.identity: dict[str, Any] | None = None
        self._is_complete = False
        if self._serial:
            stored = folder.read(self._serial, ["identity", "run"])
            self.identity, self._is_complete = stored["identity"], stored["run"]["complete"]
        self._writer = ThreadPoolExecutor(1, "jmcmc-checkpoint")
        self._writing: Future[float] | None = None
        self._next_time, self._saved_step, self._probed_step = 0.0, -1, -1

    def attach(self, job: Job, description: Description) -> None:
        """Move the job's draws to disk, and bring it to where the checkpoint stands."""
        self._job, folder = job, self._folder
        if self.identity is not None:
            self._refuse(differences(self.identity["description"], description))
        self._prober = Prober(job.problem.prepared.setup)
        if job.request.keep == "draws":
            job.kept = DiskStore(job.kept, folder, "kept")
            job.discarded = job.discarded and DiskStore(job.discarded, folder, "burn-in")
        if self.identity is None:
            asked = {"seed": job.request.plain_seed, "draws": job.request.draws}
            self._identity: dict[str, Any] = asked | {"description": description, "probes": []}
            self._identity["exact_data"] = True
            job.awaited.append(self._prober.program)
        else:
            self._identity = self.identity
            self._check_functions(job.problem.prepared.setup.model)
            stored = folder.read(self._serial, ["sampler", "draws"])
            for label, store in self._stores().items():
                store.restore(stored["draws"][label])
            try:
                restore(job, stored["sampler"])
            except codec.Outdated as error:
                raise folder.outdated(str(error)) from None
            self._saved_step = self._probed_step = job.ensemble.step
            self._next_time = time.monotonic() + SECONDS_BETWEEN_SAVES
        # A state that not every host has would be taken for the next one.
        self._hosts.exchange(None)
        folder.keep_only([self._serial])

    def require_room(self, size: int) -> None:
        if size > (free := self._folder.free_bytes()):
            raise ValueError(
                f"The draws need {memory.in_units(size)} on the disk of {self._folder.root}, and "
                f"{memory.in_units(free)} is free. Ask for fewer chains or draws (thin keeps the "
                'run as long), drop log_likelihood, use keep="summary", or use another disk.'
            )

    def is_due(self) -> bool:
        """Also raises the error of a write that has failed in the background."""
        if self._writing is not None:
            if not self._writing.done():
                return False
            self._finish_writing()
        return self._job.is_started and time.monotonic() >= self._next_time

    def save(self, facts: Facts, *, reprobe: bool = True) -> None:
        """Copy the state now, and write it while sampling goes on."""
        job, began = self._job, time.monotonic()
        self._finish_writing()
        probes: list[Probe] = self._identity["probes"]
        # The starts are probed, and wherever the chains have lately been.
        if not probes or (reprobe and job.ensemble.step > 2 * self._probed_step):
            probes[1:] = [self._prober.take(job.ensemble.states.position)]
            self._probed_step = job.ensemble.step
        # Once every host has written the last state, none needs the one before.
        self._hosts.exchange(None)
        stores, serial = self._stores(), self._serial + 1
        draws = {label: store.state() for label, store in stores.items()}
        parts = {"format": FORMAT, "identity": self._identity, "run": facts, "draws": draws}
        members = codec.pack(parts | {"sampler": snapshot(job)})
        counted = [c.path(self._folder) for s in stores.values() for c in s.columns if c.count]
        self._copying_seconds, self._saved_time = time.monotonic() - began, began

        def write() -> float:
            started = time.thread_time()
            self._folder.write(serial, members, counted)
            self._folder.keep_only([serial, serial - 1] if self._hosts.count > 1 else [serial])
            return time.thread_time() - started

        self._writing = self._writer.submit(write)
        self._serial, self._saved_step = serial, job.ensemble.step
        # No file of draws may exist before a state does, or a lost state could not be told.
        if serial == 1:
            self._finish_writing()

    def conclude(self, facts: Facts) -> None:
        """Save the run as it ended, unless the checkpoint has it, or more of it, already."""
        job = self._job
        newly_complete = job.is_done and not self._is_complete and job.draws == job.kept.count
        if self._serial and (job.ensemble.step > self._saved_step or newly_complete):
            self.save(facts, reprobe=job.is_done)
        self._finish_writing()
        self._hosts.exchange(None)
        self._folder.keep_only([self._serial])

    def close(self) -> None:
        self._writer.shutdown()

    def _finish_writing(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            cost = writing.result() + self._copying_seconds
            self._next_time = self._saved_time + max(SECONDS_BETWEEN_SAVES, cost / _MOST_SHARE)

    def _stores(self) -> dict[str, DiskStore]:
        stores = {"kept": self._job.kept, "burn-in": self._job.discarded}
        return {label: store for label, store in stores.items() if isinstance(store, DiskStore)}

    def _latest_of_all_hosts(self) -> int:
        """The number of the latest state that every host has; 0 if the run is still to begin."""
        folder = self._folder
        if not folder.serials() and folder.has_draws():
            raise folder.damaged("there are draws, but the state file is missing")
        held = self._hosts.exchange(folder.serials())
        common = set.intersection(*map(set, held))
        # The first state holds no work, and a kill can leave it on some hosts only.
        if not common and max(max(serials, default=0) for serials in held) > 1:
            raise ValueError(
                f"The checkpoint {folder.root} was written by another number of hosts, or one "
                f"host's part is missing: the {len(held)} hosts find the states {held}. {AFRESH}"
            )
        return max(common, default=0)

    def _check_functions(self, model: Model) -> None:
        def changes() -> list[str]:
            found = map(self._prober.differences, self._identity["probes"])
            return next(filter(None, found), [])

        found = changes()
        if found and model.host_calls.calls and not self._identity.get("exact_data"):
            # This run's black boxes were given their data in JAX's types, so they must be again.
            model.narrow_black_box_data()
            found = changes()
        self._refuse(found)

    def _refuse(self, found: list[str]) -> None:
        if found:
            raise ValueError(
                f"The checkpoint {self._folder.root} is of a different run: {some(found, 4)}. "
                f"Call with the same arguments to continue it. {AFRESH}"
            )
