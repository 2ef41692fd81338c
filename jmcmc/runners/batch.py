"""The chains of every replicate, cut into blocks, and one round of steps of any of the replicates.

On the host, as on the device, the chain axis is last. A block usually holds chains of one
replicate, which share its parameters. Replicates too small to fill a block are *packed*: a block
then holds several, and each chain carries the parameters in which they differ.
Only replicates whose tunings have one form share a block.
"""

import copy
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jmcmc.kernels.state import State
from jmcmc.model.arrays import (
    Array,
    PyTree,
    bytes_of,
    in_batches,
    padded,
    rounded_up,
    take,
)
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Parameters, Problem, Record
from jmcmc.runners.chain_last import can_replay
from jmcmc.runners.cohort import Cohort, Sink
from jmcmc.runners.forms import Forms
from jmcmc.runners.placement import FULL_BLOCK, cores, for_each, is_cpu, place
from jmcmc.runners.program import Program
from jmcmc.runners.stopping import raise_if_stopped, result_of, stop_request, stoppable
from jmcmc.runners.vectorising import has_loops, narrowest_block
from jmcmc.streams import EPOCH_STEPS, Seed, chain_keys, jitter_phase

# Long enough to hide Python's overhead, and short enough for Ctrl-C and the progress bar.
_ROUND_SECONDS = 0.2
# A call has a fixed cost too, so with very many blocks a round lasts longer.
_CALL_SECONDS = 0.008
_FIRST_ROUND, _LONGEST_ROUND = 4, 2**24
_QUICK_OPERATIONS = 2**27
# A cheap step gains more from a wide block than it loses by reading this much for each chain.
_CHEAP_TO_CARRY = 256
_WORTH_PLACING = 2**12


class Batch:
    def __init__(
        self,
        problem: Problem,
        seeds: Sequence[Seed],
        numbers: Sequence[range],
        parameters: Sequence[Parameters],
        varying: Collection[str],
        devices: Sequence[Any],
    ) -> None:
        """Each replicate has a seed, the numbers of its chains, and parameters, of which those
        named in ``varying`` may differ between replicates."""
        sizes = [len(own) for own in numbers]
        self.edges = np.cumsum([0, *sizes])
        self.size, self.seeds = int(self.edges[-1]), np.stack(seeds, -1)
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self.numbers = np.concatenate([np.arange(own.start, own.stop) for own in numbers])
        self.steps = np.zeros(len(sizes), np.int64)  # that each replicate has taken
        # Density evaluations, gradient evaluations and invalid proposals of each chain. Each round
        # replaces the array, so one that has been handed out never changes.
        self.counts = np.zeros((3, self.size), np.int64)
        self.round_steps = max(_surely_quick_steps(problem, self.size), _FIRST_ROUND)

        own = {name: parameters[0][name] for name in varying}
        self._is_packed = len(sizes) > 1 and _packs(problem, max(sizes), bytes_of(own), devices)
        own = own if self._is_packed else {}
        self._host_calls = problem.host_calls
        chain_bytes = max(
            problem.workspace, 2 * bytes_of(problem.layout.point_shapes()), bytes_of(own), 1
        )
        chains, groups = (self.size, 1) if self._is_packed else (max(sizes), len(sizes))
        # Replicates' sizes often follow from earlier results, and must not each compile anew.
        chains = rounded_up(chains) if len(sizes) > 1 else chains
        narrowest = narrowest_block(problem)
        self.placement = place(
            chains, chain_bytes, devices, bool(self._host_calls), groups, narrowest
        )
        self._problem, self._parameters = problem, list(parameters)
        self._first_tuning = parameters[0]["tuning"]
        self._forms = Forms(problem, self.placement, list(own), packed=self._is_packed)
        differ = self._parameters if "tuning" in varying else self._parameters[:1]
        self._form_numbers = np.resize(list(map(self._forms.number_of, differ)), len(sizes))

        self._placed: dict[int, tuple[Any, jax.Array]] = {}
        self._phases = jitter_phase(self.seeds)
        # The states of the last cohort stay on the device, in blocks. Those of the rest are here.
        self._states: State | None = None
        self._cohort, self._blocks = self.cohort(np.arange(len(sizes))), list[State]()
        self._keys: tuple[Any, list[np.ndarray]] = (None, [])
        # Until a round has shown otherwise, a single step might outlast the user's patience.
        self._may_be_slow = True

    def chains_of(self, replicate: int) -> slice:
        return slice(*self.edges[replicate : replicate + 2])

    def cohort(self, replicates: np.ndarray, running: np.ndarray | bool = True) -> Cohort:
        """Chains that are not flagged as ``running`` stay where they are, and skip those steps."""
        chains = np.flatnonzero(np.isin(self.owners, replicates) & running)
        return self._in_blocks(Cohort(replicates, chains, self.owners[chains], []))

    def tune(self, replicate: int, tuning: PyTree) -> None:
        self._parameters[replicate] = self._parameters[replicate] | {"tuning": tuning}
        form, forms = self._forms.number_of(self._parameters[replicate]), self._form_numbers
        if form != forms[replicate]:
            self._put_back()
            self._blocks, self._keys = [], (None, [])
            self._form_numbers = np.where(np.arange(len(forms)) == replicate, form, forms)

    @property
    def shapes(self) -> tuple[State, Record]:
        """Of one chain's state and record."""
        return self._forms.program(0).state, self._forms.program(0).record

    @property
    def most_written(self) -> tuple[int, int]:
        """The most records and chains that a sink is given at once."""
        return self._forms.program(0).capacity, self.placement.width

    @property
    def starts(self) -> list[Future[Any]]:
        """The programs that starting needs."""
        # What a round needs compiles meanwhile.
        _ = self.chunks
        return [program.start for program in self._programs().values()]

    @property
    def chunks(self) -> list[Future[Any]]:
        """The programs that a round may need."""
        return [program.chunk for program in self._programs().values()]

    def evaluate(self, replicate: int, points: Point) -> Record:
        """The records of chains that would start at these points, with a first axis of points.

        A log density that is not finite says nothing more. No chain changes, and nothing compiles.
        """
        parameters = self._parameters[replicate] | {"tuning": self._first_tuning}
        shared, own = self._forms.split(parameters)
        start, width = result_of(self._forms.program(0).start), self.placement.width
        shared = self._on_devices(shared)
        own = jax.tree.map(lambda array: np.repeat(np.asarray(array)[..., None], width, -1), own)

        def records(rows: Point) -> PyTree:
            block = start(jax.tree.map(lambda array: array.T.copy(), rows), shared, own)[1]
            return jax.tree.map(lambda array: np.moveaxis(np.asarray(array), -1, 0), block)

        work = lambda: in_batches(records, points, width)
        return Record(*stoppable(work, may_be_slow=False, host_calls=self._host_calls))

    def fork(self) -> "Batch":
        """A copy that can be advanced without changing this one."""
        other = copy.copy(self)
        other._parameters, other._states = list(self._parameters), copy.deepcopy(self._states)
        return other

    @property
    def states(self) -> State:
        """A copy of every chain's state."""
        self._put_back()
        assert self._states is not None
        return copy.deepcopy(self._states)

    @states.setter
    def states(self, states: State) -> None:
        self._states, self._blocks = jax.tree.map(np.array, states), []

    @property
    def stats(self) -> dict[str, Array]:
        """Of every chain's last step, without a copy of the rest."""
        if self._blocks and len(self._cohort.chains) == self.size:
            return dict(self._cohort.joined([block.stats for block in self._blocks]))
        self._put_back()
        assert self._states is not None
        return {name: np.array(values) for name, values in self._states.stats.items()}

    def start(self, points: Point) -> Record:
        """Start every chain afresh, and return the records of their first states."""
        cohort = self.cohort(np.arange(len(self.steps)))
        inputs, parameters = cohort.cut(points, self.placement.width), self._parameters_of(cohort)

        def started(start_of: Callable[[int], Future[Any]]) -> list[PyTree]:
            starts = self._for_blocks(cohort, start_of)
            return self._each_block(cohort, lambda at: starts[at](inputs[at], *parameters[at]))

        results = started(lambda form: self._forms.program(form).start)
        if self._forms.program(0).start_is_quick and not all(
            np.isfinite(state.logdensity).all() for state, *_ in results
        ):
            results = started(self._forms.full_start)
        records, counts = cohort.joined([result[1:] for result in results])
        self._states, self._cohort, self._blocks = None, cohort, [result[0] for result in results]
        self.counts = self.counts + counts
        return Record(*records)

    def advance(self, cohort: Cohort, most: int, due: int, thin: int, sink: Sink | None) -> int:
        """Take one round of at most ``most`` steps, and return how many were taken.

        The states after step ``due`` of the round, and after every ``thin`` more, go to ``sink``.
        A round that raises leaves the chains as they were, though ``sink`` may have seen part.
        """
        for future in self.chunks:
            result_of(future)
        taken = int((self.steps[cohort.replicates] % EPOCH_STEPS).max())
        most, began = min(most, self.round_steps, EPOCH_STEPS - taken), time.perf_counter()
        steps = self._take_steps(cohort, most, due, thin, sink)
        self.steps = self.steps + steps * np.isin(np.arange(len(self.steps)), cohort.replicates)
        seconds = max(_ROUND_SECONDS, _CALL_SECONDS * len(cohort.blocks) / self._threads(cohort))
        affordable = steps * seconds / max(time.perf_counter() - began, 1e-6)
        self.round_steps = max(1, int(min(affordable, 64 * self.round_steps, _LONGEST_ROUND)))
        self._may_be_slow = affordable < _FIRST_ROUND
        return steps

    def _take_steps(self, cohort: Cohort, most: int, due: int, thin: int, sink: Sink | None) -> int:
        cohort = self._in_blocks(cohort) if self._form_numbers.any() else cohort
        chunks = self._for_blocks(cohort, lambda form: self._forms.program(form).chunk)
        program = self._forms.program(int(self._form_numbers[0]))
        self._take_out(cohort)
        firsts, unpack = self.steps % EPOCH_STEPS, program.packing.unpack
        spans = program.spans(most, due if sink else most + 1, thin)
        keys, parameters = self._keys_of(cohort), self._parameters_of(cohort)
        blocks, totals, request = self._blocks, self.counts.copy(), stop_request.get()

        def run(index: int) -> State:
            block, states, recorded = cohort.blocks[index], blocks[index], 0
            chunk, owners, places = chunks[index], cohort.owners[block], cohort.places(block)
            # Packed chains count their steps from those of the cohort's first replicate.
            leader, width = (cohort.owners if self._is_packed else owners)[0], len(owners)
            own = [span.after(firsts[leader], self._phases[leader]) for span, _ in spans]
            ahead = chunk(states, keys[index], *parameters[index], own[0])
            for number, (_, count) in enumerate(spans, 1):
                states, records, counts = ahead
                if number < len(spans):
                    # Calls return at once, so the next one runs while these records are stored.
                    ahead = chunk(states, keys[index], *parameters[index], own[number])
                totals[:, places] += np.asarray(counts)[:, :width]
                raise_if_stopped(request)
                if sink and count:
                    sink(
                        recorded,
                        block,
                        unpack([np.asarray(a)[:count, ..., :width] for a in records]),
                    )
                    recorded += count
            return states

        self._blocks, self.counts = self._each_block(cohort, run), totals
        return most

    def _programs(self) -> dict[int, Program]:
        """Those of the forms in use, which begin to compile if they are new."""
        return {form: self._forms.program(form) for form in set(self._form_numbers.tolist())}

    def _in_blocks(self, cohort: Cohort) -> Cohort:
        labels = self._form_numbers[cohort.owners] if self._is_packed else cohort.owners
        return cohort.in_blocks(labels, self.placement.width)

    def _for_blocks(self, cohort: Cohort, program_of: Callable[[int], Future[Any]]) -> list[Any]:
        """Each block's program, from that of each form."""
        forms = [int(self._form_numbers[cohort.owners[block][0]]) for block in cohort.blocks]
        programs = {form: result_of(program_of(form)) for form in set(forms)}
        return [programs[form] for form in forms]

    def _each_block(self, cohort: Cohort, work: Callable[[int], PyTree]) -> list[PyTree]:
        blocks, request = len(cohort.blocks), stop_request.get()

        def run(index: int) -> PyTree:
            raise_if_stopped(request)
            return jax.block_until_ready(work(index))

        everything = lambda: for_each(run, range(blocks), self._threads(cohort))
        return stoppable(everything, may_be_slow=self._may_be_slow, host_calls=self._host_calls)

    def _threads(self, cohort: Cohort) -> int:
        return min(cores(), len(cohort.blocks)) if self.placement.threaded else 1

    def _take_out(self, cohort: Cohort) -> None:
        if not (self._blocks and np.array_equal(cohort.chains, self._cohort.chains)):
            self._put_back()
            states = take(self._states, cohort.places())
            self._cohort, self._blocks = cohort, cohort.cut(states, self.placement.width)

    def _put_back(self) -> None:
        if not self._blocks:
            return
        cohort, states = self._cohort, self._cohort.joined(self._blocks)
        if self._states is None:
            self._states = states
            return
        for array, new in zip(jax.tree.leaves(self._states), jax.tree.leaves(states), strict=True):
            array[..., cohort.places()] = new

    def _keys_of(self, cohort: Cohort) -> list[np.ndarray]:
        epochs, firsts = np.divmod(self.steps, EPOCH_STEPS)
        leads = firsts - firsts[cohort.owners[0]]
        identity = (
            np.stack([epochs, leads])[:, cohort.replicates].tobytes(),
            cohort.chains.tobytes(),
        )
        if self._keys[0] != identity:
            owners = cohort.owners
            keys = chain_keys(self.seeds[:, owners], self.numbers[cohort.chains], epochs[owners])
            if self._is_packed:
                keys = np.vstack([keys, leads[owners].astype(np.uint32)])
            self._keys = identity, cohort.cut(keys, self.placement.width)
        return self._keys[1]

    def _parameters_of(self, cohort: Cohort) -> list[tuple[Parameters, Parameters]]:
        """For each block, those that its chains share and those that each chain carries."""
        everyone = [self._parameters[replicate] for replicate in cohort.replicates]
        ranks = np.searchsorted(cohort.replicates, cohort.owners)
        if not self._is_packed:
            placed = self._on_devices(everyone)
            return [(placed[ranks[block][0]], {}) for block in cohort.blocks]
        shared, parameters = self._on_devices(self._forms.split(everyone[0])[0]), []
        for block in cohort.blocks:
            members, places = np.unique(ranks[block], return_inverse=True)
            own = [self._forms.split(everyone[member])[1] for member in members]
            stacked = jax.tree.map(lambda *arrays: np.moveaxis(np.array(arrays), 0, -1), *own)
            parameters.append((shared, padded(take(stacked, places), self.placement.width, -1)))
        return parameters

    def _on_devices(self, arrays: PyTree) -> PyTree:
        """An array is copied once, however many functions, replicates and rounds read it."""
        # A CPU takes a small array with each call in less time than placing it would need.
        least = _WORTH_PLACING if self.placement.threaded else 0
        leaves, before = jax.tree.leaves(arrays), self._placed
        given = {id(a): a for a in leaves if not isinstance(a, np.ndarray) or a.nbytes >= least}
        new = {key: array for key, array in given.items() if key not in before}
        new = new and jax.device_put(new, self.placement.sharding(None))
        placed = {key: before.get(key) or (array, new[key]) for key, array in given.items()}
        self._placed = placed
        return jax.tree.map(lambda a: placed[id(a)][1] if id(a) in placed else a, arrays)


def _surely_quick_steps(problem: Problem, chains: int) -> int:
    """How many steps take less than a round, if that can be told from the density alone."""
    if problem.kernel.uses_gradient or problem.traced_kernel or len(problem.parts) > 1:
        return 0
    if has_loops(problem.model) or not can_replay(problem.model.density.graph.jaxpr):
        return 0
    # As if each value had an evaluation of its own, and some noise.
    values = problem.layout.size + problem.layout.integer_size
    return int(_QUICK_OPERATIONS / (chains * values * (problem.model.operations.total + 100)))


def _packs(problem: Problem, chains: int, own_bytes: int, devices: Sequence[Any]) -> bool:
    is_cheap = not problem.kernel.uses_gradient and own_bytes <= _CHEAP_TO_CARRY
    return chains < FULL_BLOCK or not own_bytes or is_cheap or not is_cpu(devices)
