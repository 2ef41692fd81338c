"""Some steps of burn-in, seen through evenly spaced snapshots of every chain."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jmcmc.kernels.state import Observed
from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Record

_MOST_VALUES = 2**24
_ENOUGH_TO_THIN = 96


class WindowSize(NamedTuple):
    """The length of a window, and about how many snapshots of it are wanted."""

    steps: int
    snapshots: int


@dataclass
class Window:
    """Arrays are shaped ``(snapshot, ..., chain)``; the last snapshot is the window's last step."""

    steps: int
    stride: int
    real: np.ndarray
    integer: np.ndarray
    logdensity: np.ndarray
    # For each part of the kernel, what it shows to its learner; empty once tuning is frozen.
    observed: list[Observed]

    @classmethod
    def blank(
        cls, size: WindowSize, record: Record, chains: int, room: int, tuning: bool
    ) -> "Window":
        """For ``room`` chains, with fewer snapshots if a run's ``chains`` need much memory."""
        steps, snapshots = size
        shapes = _wanted(record, tuning)
        values = chains * sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
        snapshots = min(snapshots, max(_MOST_VALUES // values, 2 if tuning else 12))
        # An odd stride lets no cycle of period 2 hide between snapshots.
        stride = math.ceil(steps / max(snapshots, 1)) | 1
        count = (steps - 1) // stride + 1 if snapshots else 0
        real, integer, logdensity, observed = jax.tree.map(
            lambda leaf: np.zeros((count, *leaf.shape, room), leaf.dtype), shapes
        )
        none = np.zeros((count, 0, room), logdensity.dtype)
        real, integer = (none if part is None else part for part in (real, integer))
        return cls(steps, stride, real, integer, logdensity, observed)

    @property
    def chains(self) -> int:
        return int(self.logdensity.shape[-1])

    def progress(self, done: int) -> tuple[int, int]:
        """After ``done`` steps: the snapshots already taken, and the steps until the next."""
        left = self.steps - done - 1
        return len(self.logdensity) - 1 - left // self.stride, left % self.stride + 1

    @property
    def point(self) -> Point:
        return Point(*(part if part.size else None for part in (self.real, self.integer)))  # type: ignore[arg-type]

    def of_chains(self, chains: slice) -> "Window":
        arrays = self.real, self.integer, self.logdensity, self.observed
        own = jax.tree.map(lambda array: np.ascontiguousarray(array[..., chains]), arrays)
        return Window(self.steps, self.stride, *own)

    def thinned(self) -> "Window":
        """Of a frozen kernel: every third snapshot if there are many, so the stride stays odd."""
        if len(self.logdensity) < _ENOUGH_TO_THIN:
            return self
        kept = slice((len(self.logdensity) - 1) % 3, None, 3)
        real, integer, logdensity = (array[kept].copy() for array in self._snapshots)
        return Window(self.steps, 3 * self.stride, real, integer, logdensity, [])

    def sequel(self) -> WindowSize:
        """A window half as long, with snapshots as far apart. It is empty if there is no room."""
        count = len(self.logdensity) // 2
        if (self.real.size + self.integer.size) * 3 // 2 > _MOST_VALUES:
            count = 0
        return WindowSize(count * self.stride, count)

    def followed_by(self, sequel: "Window") -> "Window":
        """Both as one window of a frozen kernel; or the sequel alone, if it is spaced otherwise."""
        if sequel.stride != self.stride or sequel.steps % self.stride:
            return sequel
        pairs = zip(self._snapshots, sequel._snapshots, strict=True)
        real, integer, logdensity = map(np.concatenate, pairs)
        return Window(self.steps + sequel.steps, self.stride, real, integer, logdensity, [])

    @property
    def _snapshots(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.real, self.integer, self.logdensity

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        own = (self.real, self.integer, self.logdensity, self.observed)

        def put(new: np.ndarray | None, array: np.ndarray) -> None:
            if new is not None:
                array[first : first + len(new), ..., chains] = new

        jax.tree.map(put, _wanted(records, bool(self.observed)), own, is_leaf=lambda x: x is None)

    def values(self) -> np.ndarray:
        """Real then integer values, shaped ``(snapshot, value, chain)``."""
        if not self.integer.size:
            return self.real
        return np.concatenate([self.real, self.integer], 1)


def _wanted(record: Record, tuning: bool) -> PyTree:
    return (*record.point, record.logdensity, record.observed if tuning else [])
