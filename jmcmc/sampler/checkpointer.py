"""A run's checkpoint: take it up, check that it is this run's, and write it as the run goes."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from jmcmc.checkpoint import codec
from jmcmc.checkpoint.description import Description, differences, unrecorded_precision
from jmcmc.checkpoint.folder import AFRESH, Folder
from jmcmc.checkpoint.probes import Probe, Prober
from jmcmc.errors import some
from jmcmc.model.model import Model
from jmcmc.results.labels import described
from jmcmc.results.run import Run
from jmcmc.runners import memory
from jmcmc.sampler.disk_store import DiskStore
from jmcmc.sampler.hosts import Hosts
from jmcmc.sampler.outcome import Outcome
from jmcmc.sampler.saved_state import restore, saved_state
from jmcmc.tracing.precision import Precision, current_precision

SECONDS_BETWEEN_SAVES = 2.0
# A large state is saved less often, so that saving takes at most this share of the time.
_MOST_SHARE = 0.04


class Checkpointer:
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

    def attach(self, outcome: Outcome, description: Description) -> None:
        """Move the run's draws to disk, and bring it to where the checkpoint stands."""
        self._outcome, folder = outcome, self._folder
        request, sampler = outcome.request, outcome.sampler
        if self.identity is not None:
            self._refuse(differences(self.identity["description"], description))
        self._prober = Prober(sampler.problem)
        if request.keep == "draws":
            sampler.kept = DiskStore(outcome.store, folder, "kept")
            sampler.discarded = sampler.discarded and DiskStore(
                sampler.discarded, folder, "burn-in"
            )
        if self.identity is None:
            asked = {"seed": request.plain_seed, "draws": request.draws}
            self._identity: dict[str, Any] = asked | {"description": description, "probes": []}
            self._identity |= {
                "exact_data": True,
                "reads_rows": not sampler.problem.model.is_summarised,
            }
            x64, widens, _, note = current_precision()
            self._identity["precision"] = {"x64": x64, "widens": widens, "note": note}
            sampler.awaited.append(self._prober.program)
        else:
            self._identity = self.identity
            self._check_functions(sampler.problem.model)
            stored = folder.read(self._serial, ["sampler", "draws"])
            for label, store in self._stores().items():
                store.restore(stored["draws"][label])
            try:
                restore(outcome, stored["sampler"])
            except codec.Outdated as error:
                raise folder.outdated(str(error)) from None
            if not sampler.schedules[0].verdict_stands():
                self._refuse(["the test of Until gives another verdict"])
            self._saved_step = self._probed_step = self._step
            self._next_time = time.monotonic() + SECONDS_BETWEEN_SAVES
        # A state that not every host has would be taken for the next one.
        self._hosts.exchange(None)
        folder.keep_only([self._serial])

    def precision(self) -> Precision:
        """That of the stored run."""
        assert self.identity is not None
        if stored := self.identity.get("precision"):
            return Precision(**stored)
        chains = self._folder.read(self._serial, ["sampler"])["sampler"]["chains"]
        return unrecorded_precision(self.identity["description"], chains["logdensity"].dtype)

    def discard(self) -> None:
        """Forget a run that is in burn-in, and so has kept no draw, for one that begins again."""
        self._finish_writing()
        self._folder.clear()
        self.identity, self._serial, self._saved_step, self._probed_step = None, 0, -1, -1
        self._next_time = 0.0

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
        return self._outcome.sampler.is_started and time.monotonic() >= self._next_time

    def save(self, ended: Run | None = None) -> None:
        """Copy the state now, and write it while sampling goes on."""
        outcome, began = self._outcome, time.monotonic()
        facts: dict[str, Any] = outcome.facts() | {
            "seed": outcome.request.plain_seed,
            "converged": ended and ended.converged,
            "complete": ended is not None and ended.complete,
            "warnings": ended.warnings if ended else [],
        }
        facts["coords"] = {dim: described(labels) for dim, labels in facts["coords"].items()}
        reprobe = ended is None or ended.complete
        self._finish_writing()
        probes: list[Probe] = self._identity["probes"]
        # The starts are probed, and wherever the chains have lately been.
        if not probes or (reprobe and self._step > 2 * self._probed_step):
            probes[1:] = [self._prober.take(outcome.sampler.batch.states.position)]
            self._probed_step = self._step
        # Once every host has written the last state, none needs the one before.
        self._hosts.exchange(None)
        stores, serial = self._stores(), self._serial + 1
        draws = {label: store.columns for label, store in stores.items()}
        parts = {"identity": self._identity, "run": facts, "draws": draws}
        members = codec.pack(parts | {"sampler": saved_state(outcome)})
        counted = [c.path(self._folder) for s in stores.values() for c in s.columns if c.count]
        self._copying_seconds, self._saved_time = time.monotonic() - began, began

        def write() -> float:
            started = time.thread_time()
            self._folder.write(serial, members, counted)
            self._folder.keep_only([serial, serial - 1] if self._hosts.count > 1 else [serial])
            return time.thread_time() - started

        self._writing = self._writer.submit(write)
        self._serial, self._saved_step = serial, self._step
        # No file of draws may exist before a state does, or a lost state could not be told.
        if serial == 1:
            self._finish_writing()

    def conclude(self, run: Run) -> None:
        """Save the run as it ended, unless the checkpoint has it, or more of it, already."""
        shows_all = self._outcome.draws == self._outcome.store.count
        newly_complete = run.complete and not self._is_complete and shows_all
        if self._serial and (self._step > self._saved_step or newly_complete):
            self.save(run)
        self._finish_writing()
        self._hosts.exchange(None)
        self._folder.keep_only([self._serial])

    def close(self) -> None:
        self._writer.shutdown()

    @property
    def _step(self) -> int:
        return int(self._outcome.sampler.batch.steps[0])

    def _finish_writing(self) -> None:
        writing, self._writing = self._writing, None
        if writing is not None:
            cost = writing.result() + self._copying_seconds
            self._next_time = self._saved_time + max(SECONDS_BETWEEN_SAVES, cost / _MOST_SHARE)

    def _stores(self) -> dict[str, DiskStore]:
        stores = {"kept": self._outcome.store, "burn-in": self._outcome.sampler.discarded}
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
        if found and model.host_calls.calls and not self._identity["exact_data"]:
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
