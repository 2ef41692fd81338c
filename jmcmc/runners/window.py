"""A stretch of burn-in, seen through evenly spaced snapshots of every chain."""

import math
from dataclasses import dataclass

import jax
import numpy as np

from jmcmc.model.arrays import PyTree
from jmcmc.runners.ensemble import Sink

_MOST_VALUES = 2**24


@dataclass
class Window:
    """Arrays are shaped ``(snapshot, ..., chain)``; the last snapshot is the window's last step."""

    steps: int
    stride: int
    real: np.ndarray
    whole: np.ndarray
    logdensity: np.ndarray
    # For each part of the kernel, what it shows to adaptation.
    observed: list[dict[str, np.ndarray]]

    @classmethod
    def blank(
        cls, steps: int, snapshots: int, record: PyTree, chains: int, own: int, tuning: bool
    ) -> "Window":
        """Room for ``own`` of the chains, with fewer snapshots if all would need much memory."""
        shapes = _wanted(record, tuning)
        values = chains * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
        snapshots = min(snapshots, max(_MOST_VALUES // values, 2 if tuning else 12))
        # An odd stride lets no cycle of period 2 hide between snapshots.
        stride = math.ceil(steps / max(snapshots, 1)) | 1
        count = (steps - 1) // stride + 1 if snapshots else 0
        real, whole, logdensity, observed = jax.tree.map(
            lambda leaf: np.zeros((count, *leaf.shape, own), leaf.dtype), shapes
        )
        none = np.zeros((count, 0, own), logdensity.dtype)
        real, whole = (none if part is None else part for part in (real, whole))
        return cls(steps, stride, real, whole, logdensity, observed)

    @property
    def chains(self) -> int:
        return int(self.logdensity.shape[-1])

    def progress(self, done: int) -> tuple[int, int]:
        """After ``done`` steps: the snapshots already taken, and the steps until the next."""
        left = self.steps - done - 1
        return len(self.logdensity) - 1 - left // self.stride, left % self.stride + 1

    def sink_from(self, taken: int) -> Sink | None:
        """Where a round that begins with snapshot number ``taken`` sends its records."""
        if not len(self.logdensity):
            return None
        return lambda first, chains, records: self.write(taken + first, chains, records)

    def write(self, first: int, chains: slice, records: PyTree) -> None:
        own = (self.real, self.whole, self.logdensity, self.observed)

        def put(new: np.ndarray | None, array: np.ndarray) -> None:
            if new is not None:
                array[first : first + len(new), ..., chains] = new

        jax.tree.map(put, _wanted(records, bool(self.observed)), own, is_leaf=lambda x: x is None)

    def values(self) -> np.ndarray:
        """Real then integer values, shaped ``(snapshot, value, chain)``."""
        if not self.whole.size:
            return self.real
        return np.concatenate([self.real, self.whole], 1)


def _wanted(record: PyTree, tuning: bool) -> PyTree:
    return (*record["point"], record["logdensity"], record["observed"] if tuning else [])
