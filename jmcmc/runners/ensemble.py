"""Many chains in blocks, advanced from Python one short round at a time."""

import copy
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree
from jmcmc.runners.core import Span
from jmcmc.runners.placement import Placement, cores, for_each, place
from jmcmc.runners.program import Process, program_for
from jmcmc.runners.stopping import Stopped, result_of, stop_request, stoppable
from jmcmc.streams import EPOCH_STEPS, chain_keys, jitter_phase

# Takes the number of the first record within this round, the chains, and their records shaped
# (record, ..., chain). It is called from several threads, for different chains.
Sink = Callable[[int, slice, PyTree], None]

# Long enough to hide Python's overhead, and short enough for Ctrl-C and the progress bar.
_ROUND_SECONDS = 0.2
# A call has a fixed cost too, so with very many blocks a round lasts longer.
_CALL_SECONDS = 0.008
_FIRST_ROUND, _LONGEST_ROUND = 4, 2**24


class Ensemble:
    """The chains numbered ``chains``. On the host, as on the device, the chain axis is last."""

    def __init__(
        self,
        process: Process,
        inputs: PyTree,
        shared: PyTree,
        chains: range,
        words: Array,
        devices: Sequence[Any],
    ) -> None:
        """``inputs`` has the shapes of one chain's start; ``shared`` is (tuning, constants)."""
        self.chains, self.words, self.size = chains, words, len(chains)
        own_bytes = sum(
            leaf.dtype.itemsize * math.prod(leaf.shape) for leaf in jax.tree.leaves(inputs)
        )
        chain_bytes = max(process.workspace, 2 * own_bytes, 1)
        self.placement = place(self.size, chain_bytes, devices, bool(process.host_calls))
        self.program = program_for(process, self.placement, inputs, shared)
        width = self.placement.width
        self._slices = [slice(i, min(i + width, self.size)) for i in range(0, self.size, width)]
        self._blocks: list[PyTree] = [None] * len(self._slices)
        self._threads = min(cores(), len(self._slices)) if self.placement.threaded else 1
        self._keys: tuple[int, list[Array]] = (-1, [])
        self._constants = _on_devices(shared[1], self.placement)
        self.tune(shared[0])
        self._phase = jitter_phase(words)
        self.step = 0
        self.round_steps = _FIRST_ROUND
        self._host_calls = process.host_calls
        # Until a round has shown otherwise, a single step might outlast the user's patience.
        self._may_be_slow = True
        # Density evaluations, gradient evaluations and invalid proposals of each chain. Each round
        # replaces the array, so one that has been handed out never changes.
        self.tally = np.zeros((3, self.size), np.int64)

    def tune(self, tuning: PyTree) -> None:
        """Set the tuning that all chains share; its shapes must stay as they were."""
        self._shared = _on_devices(tuning, self.placement), self._constants

    def start(self, inputs: PyTree) -> PyTree:
        """Start every chain afresh, and return the records of their first states."""
        start, blocks = result_of(self.program.start), self._cut(inputs)
        results: list[PyTree] = [None] * len(blocks)

        def run(index: int, check: Callable[[], None]) -> None:
            check()
            blocks[index], records, tally = start(blocks[index], self._shared)
            results[index] = (records, np.asarray(tally))

        self._each_block(run)
        records, tally = self._join(results)
        self._blocks, self.tally = blocks, self.tally + tally
        return records

    @property
    def states(self) -> PyTree:
        return self._join(self._blocks)

    @states.setter
    def states(self, states: PyTree) -> None:
        self._blocks = self._cut(states)

    def fork(self) -> "Ensemble":
        """A copy that can be advanced without changing this one."""
        return copy.copy(self)

    def advance(self, most: int, due: int, thin: int, sink: Sink | None) -> int:
        """Take one round of at most ``most`` steps, and return how many were taken.

        The states after step ``due`` of the round, and after every ``thin`` more, go to ``sink``.
        A round that raises leaves the chains as they were, though ``sink`` may have seen part.
        """
        chunk, unpack = result_of(self.program.chunk), self.program.packing.unpack
        epoch, first = divmod(self.step, EPOCH_STEPS)
        steps = min(most, self.round_steps, EPOCH_STEPS - first)
        keys = self._keys_of(epoch)
        spans = _spans(first, steps, due if sink else steps + 1, thin, self.program.capacity)
        spans = [(span._replace(phase=self._phase), count) for span, count in spans]
        blocks, totals, shared = list(self._blocks), self.tally.copy(), self._shared

        def run(index: int, check: Callable[[], None]) -> None:
            chains, states, recorded = self._slices[index], blocks[index], 0
            width = chains.stop - chains.start
            ahead = chunk(states, keys[index], shared, spans[0][0])
            for number, (_, count) in enumerate(spans, 1):
                states, records, tally = ahead
                if number < len(spans):
                    # Calls return at once, so the next one runs while these records are stored.
                    ahead = chunk(states, keys[index], shared, spans[number][0])
                totals[:, chains] += np.asarray(tally)[:, :width]
                check()
                if sink and count:
                    sink(recorded, chains, unpack(_trimmed(records, count, width)))
                    recorded += count
            blocks[index] = states

        began = time.perf_counter()
        self._each_block(run)
        seconds = max(_ROUND_SECONDS, _CALL_SECONDS * len(blocks) / self._threads)
        affordable = steps * seconds / max(time.perf_counter() - began, 1e-6)
        self.round_steps = max(1, int(min(affordable, 64 * self.round_steps, _LONGEST_ROUND)))
        self._blocks, self.tally, self.step = blocks, totals, self.step + steps
        self._may_be_slow = affordable < _FIRST_ROUND
        return steps

    def _each_block(self, work: Callable[[int, Callable[[], None]], None]) -> None:
        """``work`` takes a block's number, and a check that raises once a stop is asked for."""
        request = stop_request.get()

        def check() -> None:
            if request is not None and request.is_set():
                raise Stopped

        stoppable(
            lambda: for_each(
                lambda index: work(index, check), range(len(self._slices)), self._threads
            ),
            may_be_slow=self._may_be_slow,
            host_calls=self._host_calls,
        )

    def _keys_of(self, epoch: int) -> list[Array]:
        if self._keys[0] != epoch:
            numbers = np.arange(self.chains.start, self.chains.stop)
            self._keys = (epoch, self._cut(chain_keys(self.words, numbers, epoch)))
        return self._keys[1]

    def _cut(self, arrays: PyTree) -> list[PyTree]:
        """The last block is filled up with copies of the last chain, whose results are dropped."""

        def cut(array: Array, chains: slice) -> Array:
            spare = self.placement.width - (chains.stop - chains.start)
            block = array[..., chains]
            if spare:
                block = np.concatenate([block, np.repeat(block[..., -1:], spare, -1)], -1)
            return np.ascontiguousarray(block)

        return [jax.tree.map(lambda a, c=chains: cut(a, c), arrays) for chains in self._slices]

    def _join(self, blocks: list[PyTree]) -> PyTree:
        def join(*pieces: Array) -> Array:
            return np.concatenate([np.asarray(piece) for piece in pieces], -1)[..., : self.size]

        return jax.tree.map(join, *blocks)


def _on_devices(arrays: PyTree, placement: Placement) -> PyTree:
    """An array that several functions read is copied once."""
    distinct = {id(array): array for array in jax.tree.leaves(arrays)}
    placed = jax.device_put(distinct, placement.sharding(None))
    return jax.tree.map(lambda array: placed[id(array)], arrays)


def _trimmed(records: PyTree, count: int, width: int) -> PyTree:
    return jax.tree.map(lambda array: np.asarray(array)[:count, ..., :width], records)


def _spans(first: int, steps: int, due: int, thin: int, capacity: int) -> list[tuple[Span, int]]:
    """Cut a round into calls, each with the number of records that it yields."""
    spans = []
    due, thin = min(due, steps + 1), min(thin, steps + 1)
    while steps:
        length = min(steps, due + (capacity - 1) * thin)
        count = max((length - due) // thin + 1, 0)
        spans.append((Span.of(first, length, due, thin), count))
        first, steps, due = first + length, steps - length, due + count * thin - length
    return spans
