"""What the checks after a run need of its draws, in memory that does not grow with them."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jmcmc.checkpoint.codec import rebuilt
from jmcmc.diagnostics.evidence import FEWEST_UNITS
from jmcmc.diagnostics.stationarity import batches_each
from jmcmc.model.arrays import take
from jmcmc.problem.problem import Problem, Record
from jmcmc.sampler.hosts import Hosts

_MOST_VALUES = 2**23
_TOTALLED = ("acceptance_rate", "diverging", "reached_max_treedepth")
# The grades of a failed trajectory, and the acceptance probability under which it is hopeless.
HOPELESS, DIVERGED = 1, 2
_LEAST_HOPE = 0.01
_LEAST_FAILURES_KEPT = 64
_STRETCH = 64


@dataclass
class Monitor:
    """Every ``stride``-th of ``count`` draws, and each chain's totals of some statistics.

    ``snapshots`` is ``(snapshot, scalar, chain)``: the free values, then the log density. When it
    is full, every other snapshot is dropped and the stride doubles.

    ``failures`` is ``(slot, real value, chain)``: where a chain last stood after a failure of the
    worst grade, among the draws whose number falls to that slot. ``grades`` is 0 for none.

    ``log_stones`` is ``(slot, ..., chain)``: a tempered run's sums for the marginal likelihood.
    With few chains, stretches of draws take turns in several slots, to show the sums' error.
    """

    snapshots: np.ndarray
    totals: dict[str, np.ndarray]
    failures: np.ndarray
    grades: np.ndarray
    stride: int = 1
    count: int = 0
    log_stones: np.ndarray | None = None

    @classmethod
    def blank(cls, problem: Problem, record: Record, room: int, chains: int) -> "Monitor":
        """For ``room`` chains, of runs that each have ``chains``."""
        layout = problem.layout
        size = layout.size + layout.integer_size + 1
        count = max(min(64 * batches_each(chains), _MOST_VALUES // (size * chains)), 4)
        dtype = np.float64 if layout.integer_size else record.logdensity.dtype
        totals = {name: np.zeros(room) for name in record.stats if name.endswith(_TOTALLED)}
        slots = -(-_LEAST_FAILURES_KEPT // chains) if problem.kernel.uses_gradient else 0
        failures, grades = (
            np.zeros((slots, layout.size, room), layout.dtype),
            np.zeros((slots, room), np.int8),
        )
        monitor = cls(np.zeros((count, size, room), dtype), totals, failures, grades)
        if (stones := _log_stones(record)) is not None:
            monitor.log_stones = np.full((-(-FEWEST_UNITS // chains), *stones.shape, room), -np.inf)
        return monitor

    @property
    def values(self) -> np.ndarray:
        return self.snapshots[: -(-self.count // self.stride)]

    def of_run(self, chains: slice, draws: int, hosts: Hosts) -> "Monitor":
        """What it holds of one replicate, on every host."""
        own = replace(self, count=draws).values, self.totals, self.failures, self.grades
        snapshots, totals, failures, grades = hosts.gather(take(own, chains))
        return Monitor(snapshots, totals, failures, grades, self.stride, draws)

    def draft(self) -> "Monitor":
        """A copy to write a round in. Dropping it leaves this as it was, up to ``count``."""
        totals = {name: total.copy() for name, total in self.totals.items()}
        copies = {
            name: copy.copy(vars(self)[name]) for name in ("failures", "grades", "log_stones")
        }
        return replace(self, totals=totals, **copies)

    def stones_by_unit(self, hosts: Hosts, chains: slice = slice(None)) -> np.ndarray | None:
        """The sums of one replicate on every host, with a last axis of slots and chains."""
        if self.log_stones is None:
            return None
        used = np.concatenate(hosts.gather(self.log_stones[..., chains]), -1)
        return used[..., np.isfinite(used).any((0, 1))]

    def restored(self, stored: dict[str, Any]) -> "Monitor":
        """From stored fields, whose ``snapshots`` are only those that had been taken."""
        taken = stored["snapshots"]
        snapshots = np.zeros((max(len(self.snapshots), len(taken)), *taken.shape[1:]), taken.dtype)
        snapshots[: len(taken)] = taken
        return replace(rebuilt(self, stored), snapshots=snapshots)

    def expect(self, draws: int) -> None:
        """Make room for this many draws in all."""
        while draws > self.stride * len(self.snapshots):
            kept = self.values[::2].copy()
            self.snapshots[: len(kept)] = kept
            self.stride *= 2

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        """``first`` counts from the beginning of the round."""
        for name, total in self.totals.items():
            total[chains] += records.stats[name].sum(0, np.float64)
        slot, skipped = divmod(-(self.count + first), self.stride)
        parts = [part for part in records.point if part is not None]
        parts = [part[skipped :: self.stride] for part in (*parts, records.logdensity[:, None])]
        self.snapshots[-slot : len(parts[0]) - slot, :, chains] = np.concatenate(parts, axis=1)
        if self.log_stones is not None:
            # One draw at a time, so that the sums do not depend on where rounds end.
            for number, terms in enumerate(_log_stones(records), self.count + first):
                sums = self.log_stones[number // _STRETCH % len(self.log_stones)]
                sums[..., chains] = np.logaddexp(sums[..., chains], terms)
        if len(self.grades):
            self._note_failures(self.count + first, chains, records)

    def _note_failures(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        stats = records.stats
        # Those of the members with trajectories, where a kernel has several.
        labels = [name.removesuffix("energy") for name in stats if name.endswith("energy")]
        hopeless = np.any([stats[f"{label}acceptance_rate"] < _LEAST_HOPE for label in labels], 0)
        numbers = np.arange(chains.start, chains.stop) if isinstance(chains, slice) else chains
        for grade, failed in ((HOPELESS, hopeless), (DIVERGED, stats["diverging"])):
            draw, column = np.nonzero(failed)
            slot, chain = (first + draw) % len(self.grades), numbers[column]
            worse = self.grades[slot, chain] <= grade
            draw, column, slot, chain = (index[worse] for index in (draw, column, slot, chain))
            # Of repeated indices NumPy keeps the last, which is the latest draw.
            self.failures[slot, :, chain] = records.point.real[draw, :, column]
            self.grades[slot, chain] = grade


def _log_stones(record: Record) -> Any:
    return getattr(record.observed[0].feedback, "log_stones", None)
