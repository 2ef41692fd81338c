"""Where draws go: into arrays, or into running moments."""

import copy
import itertools
import math
import sys
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from jmcmc.diagnostics.columns import SLAB_VALUES
from jmcmc.diagnostics.ess import batch_mcse, ess_below
from jmcmc.diagnostics.moments import Moments
from jmcmc.model.arrays import PyTree, bytes_of
from jmcmc.model.names import named_leaves
from jmcmc.problem.problem import Record
from jmcmc.results.circular import angle_numbers, with_sines
from jmcmc.results.export import posterior_arrays
from jmcmc.results.selection import labels_of
from jmcmc.results.values import real_arrays, require_numbers
from jmcmc.runners.output import Output
from jmcmc.runners.placement import cores, for_each
from jmcmc.sampler.hosts import Hosts

_STAGED_VALUES = 2**21
_MOVED_BYTES = 2**24
# An ESS from batch means may exceed that of the summary by a little.
_BATCH_MARGIN = 0.95
# Fewer batches could hide a drift that the chains share.
_LEAST_BATCHES = 4
# Each thread holds several copies of a slab.
_MOST_THREADS = 4


class Store:
    """As it stands, one that only counts the draws."""

    count = 0
    # What must have compiled before it can be written to.
    programs: Sequence[Future[Any]] = ()

    @property
    def room(self) -> int:
        """How many draws the next round may bring."""
        return sys.maxsize

    def reserve(self, draws: int) -> None:
        """Make room for this many draws in all."""

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        """Take some chains' records. ``first`` counts from the beginning of the round."""

    def commit(self, draws: int) -> None:
        """End a round, in which each of its chains has written this many draws."""
        self.count += draws

    def fork(self) -> "Store":
        """A copy that can go on without changing this one."""
        return copy.copy(self)


class DrawStore(Store):
    """Keeps every draw. Arrays are ``(draw, ..., chain)``, as the runner makes them."""

    def __init__(self, output: Output, hosts: Hosts, chains: int, all_chains: int) -> None:
        """For this host's ``chains``, of ``all_chains`` on every host."""
        self.output, self.hosts, self.chains, self.all_chains = output, hosts, chains, all_chains
        self.shapes, self.programs = self._kept(output.shapes), output.programs
        if "derived" in self.shapes:
            _posterior(self.shapes)  # refuses names and types that a Run cannot hold
        for name, leaf in named_leaves(self.shapes.get("log_likelihood")).items():
            require_numbers(f"The log likelihood {name!r}", leaf)
        self.count = self.capacity = 0
        self.arrays = self._allocate(0)

    @property
    def room(self) -> int:
        return self.capacity - self.count

    def memory_for(self, draws: int) -> int:
        """The bytes of memory still needed to hold this many draws in all."""
        return bytes_of(self.shapes) * self.chains * draws if draws > self.capacity else 0

    def disk_for(self, draws: int) -> int:
        return 0

    def reserve(self, draws: int) -> None:
        """Arrays already handed out stay as they are."""
        if draws <= self.capacity:
            return
        old, self.arrays, self.capacity = self.arrays, self._allocate(draws), draws
        for new in self.arrays:
            source, rows = old.pop(0), max(_MOVED_BYTES // max(new[0].nbytes, 1), 1)
            for start in reversed(range(0, self.count, rows)):
                stop = min(start + rows, self.count)
                new[start:stop] = source[start:stop]
                # Memory is given back as it is copied. NumPy refuses if anyone else can see it.
                with suppress(ValueError):
                    source.resize((start, *source.shape[1:]))

    def fork(self) -> "DrawStore":
        """The copy has no room, so that it must move to arrays of its own before it writes."""
        other = copy.copy(self)
        other.arrays, other.capacity = list(self.arrays), self.count
        return other

    def write(self, first: int, chains: slice | np.ndarray, records: Record) -> None:
        count, width = records.logdensity.shape
        piece, row = self.output.largest_piece, self.capacity - self.room + first
        rows = max(piece // width, 1)
        for start, column in itertools.product(range(0, count, rows), range(0, width, piece)):
            part = np.s_[start : start + rows, ..., column : column + piece]
            places = chains if piece >= width else np.r_[chains][part[-1]]
            values = self._kept(self.output.of(jax.tree.map(lambda a, p=part: a[p], records)))
            for array, new in zip(self.arrays, jax.tree.leaves(values), strict=True):
                array[row + start : row + start + len(new), ..., places] = new

    def shown(self, wanted: int) -> int:
        """How many draws a run that wants so many is given. A checkpoint may hold more."""
        return min(self.count, wanted)

    def fields(self, draws: int) -> dict[str, Any]:
        """The fields of a ``Run`` of the first so many draws, as ``(chain, draw, ...)`` views."""
        views: dict[str, Any] = self._tree([np.moveaxis(a[:draws], -1, 0) for a in self._draws()])
        return views

    def least_ess(self, draws: int, enough: float = math.inf) -> tuple[float, str]:
        """The smallest ESS, over all hosts, among the scalars that vary, and that scalar's name.

        One that is far above ``enough`` may be rough.
        """
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(self._ess(draws, enough))
        if sizes.any():
            sizes[sizes == 0] = np.inf
        names = self.names()
        names += [names[n] for n in angle_numbers(self.names(labelled=False), self.output.circular)]
        return float(sizes.min()), names[sizes.argmin()]

    def names(self, *, labelled: bool = True) -> list[str]:
        labels = self.output.labels if labelled else None
        return labels_of(_posterior(self.shapes), labels, leading=0)

    def _series(self, arrays: list[np.ndarray], draws: int) -> list[np.ndarray]:
        """What is averaged: real arrays, with angles as cosines and, at the end, as sines."""
        named = real_arrays(_posterior(self._tree([array[:draws] for array in arrays])))
        return with_sines(named, self.output.circular)

    def _ess(self, draws: int, enough: float) -> np.ndarray:
        """Long chains are reduced to batch means, so that the memory needed stays the same."""
        longest = max(draws // _LEAST_BATCHES, 1)
        batch = min(math.ceil(draws * self.all_chains / SLAB_VALUES), longest)
        batches = draws // batch
        width, slabs = max(SLAB_VALUES // (batches * self.all_chains), 1), []
        for array in self._series(self._draws(), draws):
            values = array[: batches * batch].reshape(batches, batch, _scalars(array), self.chains)
            slabs += [values[:, :, at : at + width] for at in range(0, values.shape[2], width)]

        @np.errstate(all="ignore")
        def measure(some: np.ndarray) -> np.ndarray:
            thinned = self.hosts.gather(some[:, 0])
            if batch == 1:
                return ess_below(np.moveaxis(thinned, -1, 0), enough)
            error = batch_mcse(np.moveaxis(self.hosts.gather(some.mean(1, np.float64)), -1, 0))
            return _BATCH_MARGIN * thinned.astype(np.float64).var((0, 2)) / error**2

        # Hosts must gather in one order.
        is_shared = self.hosts.count == 1 and sum(some.size for some in slabs) > 2 * SLAB_VALUES
        threads = min(cores(), _MOST_THREADS) if is_shared else 1
        return np.concatenate(for_each(measure, slabs, threads))

    def _kept(self, values: dict[str, PyTree]) -> dict[str, PyTree]:
        return values

    def _draws(self) -> list[np.ndarray]:
        """Arrays that begin with the ``count`` draws."""
        return self.arrays

    def _tree(self, arrays: list[np.ndarray]) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(self.shapes), arrays)

    def _allocate(self, draws: int) -> list[np.ndarray]:
        leaves = jax.tree.leaves(self.shapes)
        return [np.empty((draws, *leaf.shape, self.chains), leaf.dtype) for leaf in leaves]


class SummaryStore(DrawStore):
    """Keeps running moments. Draws wait in its arrays, and are added when those are full.

    So the sums are rounded in the same way wherever rounds happen to end.
    """

    def __init__(self, output: Output, hosts: Hosts, chains: int, all_chains: int) -> None:
        super().__init__(output, hosts, chains, all_chains)
        self._size = sum(map(_scalars, self._series(self.arrays, 0)))
        self._moments: Moments | None = None

    @property
    def room(self) -> int:
        return self.capacity - self.count % self.capacity

    def memory_for(self, draws: int) -> int:
        # The moments twice while they are updated, in float64, with at least two batches a chain.
        return 0 if self.capacity else 64 * self.all_chains * self._size

    def reserve(self, draws: int) -> None:
        if not self.capacity:
            self.capacity = max(_STAGED_VALUES // (self.all_chains * self._size), 1)
            self.arrays = self._allocate(self.capacity)

    def fork(self) -> "SummaryStore":
        other = copy.copy(self)
        other.arrays = copy.deepcopy(self.arrays)
        return other

    def commit(self, draws: int) -> None:
        if draws == self.room:
            self._moments = self._with_waiting(self.capacity)
        self.count += draws

    def shown(self, wanted: int) -> int:
        return self.count

    def fields(self, draws: int) -> dict[str, Any]:
        names = {"moment_names": self.names(), "moment_places": self.names(labelled=False)}
        return {"moments": self._of_all_hosts(), **names}

    def saved(self) -> dict[str, Any]:
        waiting = [array[: self.count % self.capacity] for array in self.arrays]
        stored = {"count": self.count, "capacity": self.capacity, "moments": self._moments}
        return stored | {"waiting": waiting}

    def restore(self, state: dict[str, Any]) -> None:
        self.count, self.capacity = state["count"], state["capacity"]
        self._moments = state["moments"] and _moments_from(state["moments"])
        self.arrays = self._allocate(self.capacity)
        for array, waiting in zip(self.arrays, state["waiting"], strict=True):
            array[: len(waiting)] = waiting

    def _kept(self, values: dict[str, PyTree]) -> dict[str, PyTree]:
        return {name: tree for name, tree in values.items() if name != "stats"}

    def _with_waiting(self, draws: int) -> Moments:
        moments = self._moments
        if moments is None:
            # Every host has the batches that suit the number of all the chains.
            empty = Moments.empty(self.all_chains, self._size)
            moments = jax.tree.map(lambda a: a[: self.chains] if a.ndim else a, empty)
        if not draws:
            return moments
        arrays = self._series(self.arrays, draws)
        rows = [array.reshape(draws, _scalars(array), self.chains) for array in arrays]
        # NumPy has no common type for some pairs, such as bfloat16 and float16.
        dtype = rows[0].dtype if len({row.dtype for row in rows}) == 1 else np.float64
        return moments.update(np.moveaxis(np.concatenate(rows, axis=1, dtype=dtype), -1, 0))

    def _of_all_hosts(self) -> Moments:
        parts = self.hosts.exchange(self._with_waiting(self.count % self.capacity))
        return parts[0] if len(parts) == 1 else Moments.join([*map(_moments_from, parts)])

    def _ess(self, draws: int, enough: float) -> np.ndarray:
        return self._of_all_hosts().ess


def _moments_from(stored: dict[str, Any]) -> Moments:
    return Moments(**{name: np.asarray(array) for name, array in stored.items()})


def _scalars(array: np.ndarray) -> int:
    return math.prod(array.shape[1:-1])


def _posterior(values: PyTree) -> dict[str, Any]:
    return posterior_arrays(values["draws"], values.get("derived"))
