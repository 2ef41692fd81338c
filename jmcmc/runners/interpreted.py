"""A run's first steps in NumPy, with only the model's gradient compiled.

Compiling a whole HMC step takes several times as long as compiling the gradient, and a small run is
over by then. So the kernel's own trace is first run one operation at a time. Once that has cost
about as much as compiling would, the run goes on in the compiled program. The cost is counted in
operations, so a seed still repeats a run, however it is paused or extended.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jmcmc.kernels.noise import pool_sizes
from jmcmc.kernels.state import Counts, State
from jmcmc.model.arrays import PyTree, take
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Problem, Record
from jmcmc.runners.batch import Batch
from jmcmc.runners.blas import one_blas_thread
from jmcmc.runners.block_density import BlockDensity
from jmcmc.runners.bulk_noise import tile_on_host, tile_steps
from jmcmc.runners.chain_last import can_replay
from jmcmc.runners.cohort import Cohort, Sink
from jmcmc.runners.inline import calling_back, inline
from jmcmc.runners.lean import LeanProgram
from jmcmc.runners.memory import reuse_freed
from jmcmc.runners.numpy_code import NumPyFunction
from jmcmc.runners.numpy_kernel import start_function, step_function
from jmcmc.runners.placement import is_cpu
from jmcmc.runners.stopping import raise_if_stopped, result_of, stop_request, stoppable
from jmcmc.streams import chain_keys
from jmcmc.tracing.settings import collector_paused

# Work is counted in calls of NumPy, of about a microsecond each. Compiling takes about this much.
ALLOWANCE = 2**20
# What NumPy gets done on one core, while the step compiles on the others.
_WHILE_COMPILING = 3 * 2**17
# A typical run's burn-in, and its draws in all chains. Those that are asked for may have no say,
# since a run that is extended must be the longer run.
_USUAL_BURN_IN, _USUAL_DRAWS = 200, 2**14
# A gradient costs a call, and the time that other cores would have saved.
_CALL_WORK, _OPERATIONS_IN_A_CALL = 30, 2**14
# With more values in all chains, NumPy is too slow for a run of any length.
_MOST_VALUES = 2**13
_TILE_VALUES = 2**16
# NumPy makes so many values of noise in less time than their program takes to compile.
_HOST_NOISE = 2**23
# Calls of the gradient that repay the call that runs them inline.
_WORTH_INLINING = 12
_GRADIENT_EVALS = Counts._fields.index("gradient_evals")

Result = TypeVar("Result")
Leaves: TypeAlias = list[np.ndarray]


def can_interpret(problem: Problem, chains: int, devices: Sequence[Any]) -> bool:
    # A tuned trajectory's steps grow as the fourth root of the dimension.
    gradients = (_USUAL_BURN_IN + _USUAL_DRAWS / chains) * problem.layout.size**0.25
    return (
        problem.kernel.can_be_interpreted
        and is_cpu(devices)
        and len(devices) == 1
        and chains * problem.layout.size <= _MOST_VALUES
        and gradients * _gradient_work(problem, chains) <= ALLOWANCE
        and not (problem.traced_kernel or problem.host_calls)
        and problem.model.force in (None, "deferred_value")
        and can_replay(problem.model.density.graph.jaxpr)
    )


def _gradient_work(problem: Problem, chains: int) -> int:
    return _CALL_WORK + int(chains * problem.model.operations.total / _OPERATIONS_IN_A_CALL)


class InterpretedBatch(Batch):
    """Of one replicate. Each new form of its tuning begins in NumPy again."""

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self._request = problem.kernel.noise(problem.layout)
        noise_values = self.size * sum(pool_sizes(self._request).values())
        self._host_noise_steps = _HOST_NOISE // noise_values
        (self._device,) = self.placement.devices
        reuse_freed()
        # The gradient goes first, so that it compiles while the rest is traced.
        with collector_paused():
            self._density = BlockDensity(problem, self.placement, self.size)
            self._start = start_function(problem)
            self._begin_form()
            calling_back(self._device)

    @property
    def shapes(self) -> tuple[State, Record]:
        state, record, _ = self._start.result
        return state, record

    @property
    def most_written(self) -> tuple[int, int]:
        return tile_steps(self._request, self.size, _TILE_VALUES), self.size

    @property
    def starts(self) -> list[Future[Any]]:
        return [self._density.program]

    @property
    def chunks(self) -> list[Future[Any]]:
        return self.starts if self.allowance else super().chunks

    def tune(self, replicate: int, tuning: PyTree) -> None:
        form = self._form_numbers[0]
        super().tune(replicate, tuning)
        if self._form_numbers[0] != form:
            self._begin_form()
        # Coordinates found after exploring are seldom replaced.
        if self._form_numbers[0] and not tuning.exploring:
            self.note_final_form()

    def note_final_form(self) -> None:
        if self.allowance and self._would_outlast_allowance():
            self._programs()  # which begins to compile, on the cores that are idle
            self.allowance = min(self.allowance, _WHILE_COMPILING)

    def evaluate(self, replicate: int, points: Point) -> Record:
        records = self._started(jax.tree.map(np.transpose, points))[1]
        return Record(*jax.tree.map(lambda array: np.moveaxis(array, -1, 0), records))

    def start(self, points: Point) -> Record:
        self.states, records, counts = self._started(points)
        self.counts = self.counts + np.array(counts)
        return records

    def _would_outlast_allowance(self) -> bool:
        """By far, in a typical run with trajectories as long as those so far."""
        if not (self._step and self.steps[0]):
            return False
        gradients = self.counts[_GRADIENT_EVALS].max() / self.steps[0]
        each = self._step.work(self.size, gradients)
        each += gradients * _gradient_work(self._problem, self.size)
        return bool(each * _USUAL_DRAWS / self.size >= 2 * ALLOWANCE)

    def _begin_form(self) -> None:
        self._step = step_function(self._problem, self._parameters[0]["tuning"])
        self.allowance = ALLOWANCE if self._step else 0

    def _chunk_of(self, form: int) -> Future[Any]:
        steps = self._forms.program(form).steps
        if isinstance(steps, LeanProgram) and self.steps[0] < self._host_noise_steps:
            return steps.chunk_with_host_noise
        return super()._chunk_of(form)

    def _take_steps(self, cohort: Cohort, most: int, due: int, thin: int, sink: Sink | None) -> int:
        if not (self.allowance and self._step):
            if (left := self._host_noise_steps - int(self.steps[0])) > 0:
                most = min(most, left)
                if self.steps_ahead > left:
                    super()._chunk_of(self._form_numbers[0])  # which begins to compile
            return super()._take_steps(cohort, most, due, thin, sink)
        places, chains = cohort.places(), len(cohort.chains)
        keys = chain_keys(self.seeds, self.numbers[places])
        most = min(most, tile_steps(self._request, chains, _TILE_VALUES))
        noise = tile_on_host(self._request, keys, np.uint32(self.steps[0]), most, self._phases[0])
        work = partial(self._run, self._step, take(self._states, places), noise, stop_request.get())
        steps, spent = self._called(work, inlines=True)
        states, counts, records = zip(*steps, strict=True)
        if sink and (kept := records[due - 1 :: thin]):
            arrays = map(np.array, zip(*kept, strict=True))
            sink(0, slice(0, chains), _tree_like(self.shapes[1], arrays))
        self._put(_tree_like(self.shapes[0], states[-1]), cohort)
        self.counts = self.counts.copy()
        self.counts[:, places] += np.array(counts, np.int64).sum(0)
        self.allowance = max(self.allowance - spent, 0)
        if self.steps_ahead * spent > len(steps) * self.allowance:
            # It will be needed, and can compile on another core meanwhile.
            self._programs()
        return len(steps)

    def _run(
        self, function: NumPyFunction, states: State, noise: PyTree, request: Any
    ) -> tuple[list[tuple[Leaves, Leaves, Leaves]], int]:
        """The leaves of each step's state, counts and record; and the work that they took."""
        state, chains, steps, spent = jax.tree.leaves(states), len(states.logdensity), [], 0
        step = function.bound(chains, self._density, self._parameters[0]["tuning"])
        first, last = len(state), len(state) + len(Counts._fields)
        gradient_work = _gradient_work(self._problem, chains)
        for own in zip(*jax.tree.leaves(noise), strict=True):
            raise_if_stopped(request)
            leaves, work = step(*own, *state)
            state, counts = leaves[:first], leaves[first:last]
            steps.append((state, counts, leaves[last:]))
            spent += work + gradient_work * int(counts[_GRADIENT_EVALS][0])
            if spent >= self.allowance:
                break
        return steps, spent

    def _started(self, points: Point) -> tuple[State, Record, Counts]:
        result_of(self._density.program)
        chains = points.real.shape[-1]
        start = partial(self._start.bound(chains, self._density, ()), points.real)
        leaves, _ = self._called(start, inlines=self._density.calls_for(chains) >= _WORTH_INLINING)
        state, record, counts = _tree_like(self._start.result, leaves)
        return state, record, counts

    def _called(self, work: Callable[[], Result], *, inlines: bool) -> Result:
        quiet: Callable[[], Result] = np.errstate(all="ignore")(work)
        quiet = partial(inline, quiet, self._device) if inlines else quiet
        # As many values as a window would have whose products are as large as the metric's.
        with one_blas_thread(self.size * self._problem.layout.size**2 // 32):
            return stoppable(quiet, may_be_slow=self._may_be_slow, host_calls=None)


def _tree_like(shapes: PyTree, leaves: Any) -> PyTree:
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
