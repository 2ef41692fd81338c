"""The distribution that chains start from: exactly ``init``, for any number of chains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jmcmc.coupling.lanes import draw_from, lane_count, rounded_up, take
from jmcmc.model.arrays import Array, PyTree, as_position, signature
from jmcmc.model.layout import Point
from jmcmc.model.starts import PerChain, Starts, choose_starts, draws_starts
from jmcmc.runners.launch import launch
from jmcmc.runners.setup import Prepared

_WIDEST_CHECK = 256
_CHECK_BYTES = 2**25
_NO_SEED = np.zeros(2, np.uint32)


def listed_starts(init: Any, words: Array = _NO_SEED) -> Starts:
    """All the starts of a ``PerChain``, or else one start."""
    count = 1
    if isinstance(init, PerChain):
        shapes = [leaf.shape for leaf in jax.tree.leaves(as_position(init.positions, "init"))]
        count = next((shape[0] for shape in shapes if shape and shape[0]), 1)
    return choose_starts(init, count, 0.0, 1, words)


@dataclass(frozen=True)
class Origin:
    """Points have the chain axis last, and are checked as ``sample`` checks its starts."""

    prepared: Prepared
    init: Any
    # Where pilot chains stand, if later chains are to go on from there and not from ``init``.
    reached: Point | None = None

    def points(self, count: int, words: Array) -> Point:
        """Independent starts. Those of a ``PerChain`` are drawn from, with replacement."""
        if self.reached is not None:
            return draw_from(self.reached, count, words)
        if draws_starts(self.init):
            # Each new number of starts would compile the function again.
            starts = choose_starts(self.init, rounded_up(count), 0.0, 1, words)
            return take(self._checked(starts), slice(count))
        return draw_from(self._listed, count, words)

    def replicated(self, replicates: int, chains: int, sharing: int, words: Array) -> Point:
        """Starts for each replicate's chains in turn; a random one serves ``sharing`` chains."""
        if self._lists(chains):
            return take(self._listed, np.tile(np.arange(chains), replicates))
        origins = np.arange(chains) // sharing
        each = int(origins[-1]) + 1
        rows = each * np.arange(replicates)[:, None] + origins
        return take(self.points(replicates * each, words), rows.ravel())

    def superchains(self, chains: int, sharing: int) -> np.ndarray | None:
        """Which chains of one replicate share a start."""
        if self._lists(chains):
            return listed_starts(self.init).superchains()
        if self._lists(1):
            return None
        return Starts(None, np.arange(chains) // sharing, 0.0).superchains()

    def _lists(self, count: int) -> bool:
        return not draws_starts(self.init) and lane_count(self._listed) == count

    @cached_property
    def _listed(self) -> Point:
        return self._checked(listed_starts(self.init))

    def _checked(self, starts: Starts) -> Point:
        chains = range(len(starts.origins))
        points: Point = launch(self.prepared.setup, starts, chains, _NO_SEED, self._look)["point"]
        return points

    def _look(self, points: Point) -> PyTree:
        setup = self.prepared.setup
        shared = self.prepared.initial_tuning(), setup.constants

        def record(point: Point, shared: PyTree) -> PyTree:
            return setup.record(setup.start(point, shared)[0])

        count = lane_count(points)
        width = min(max(_CHECK_BYTES // max(setup.workspace, 1), 1), _WIDEST_CHECK)
        blocks = np.arange(-(-count // width) * width).clip(max=count - 1).reshape(-1, width)
        look = setup.programs.get(
            (Origin, signature(shared)),
            lambda: (
                jax.jit(jax.vmap(record, (-1, None), -1))
                .lower(take(points, blocks[0]), shared)
                .compile()
            ),
        )
        records = [look(take(points, block), shared) for block in blocks]
        return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *records)
