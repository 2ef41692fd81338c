"""The compiled programs of a run: one starts a block of chains, and another advances it."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.kernels.state import Counts, State, Substeps
from jmcmc.model.arrays import PyTree, shapes_of, signature
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Parameters, Problem, Record
from jmcmc.runners.compiler import Compiler
from jmcmc.runners.lean import STEPS_IN_A_CALL, LeanProgram, lean_tile_steps, once_done
from jmcmc.runners.packing import Packing
from jmcmc.runners.placement import Placement
from jmcmc.runners.stepper import Stepper
from jmcmc.runners.steps import Span, advance, advance_with_noise
from jmcmc.runners.vectorising import choose_vectorisation, wants_branches
from jmcmc.streams import EPOCH_STEPS
from jmcmc.tracing.cache import LRUCache

# The size of the buffer that a call fills with records.
_RECORD_VALUES, _MOST_LEAN_RECORD_VALUES = 2**17, 2**20
_ACCELERATOR_RECORD_VALUES = 2**24

_programs: LRUCache["Program"] = LRUCache(64)
_starts: LRUCache[Future[Callable[..., PyTree]]] = LRUCache(64)


@dataclass(frozen=True)
class Program:
    """``start(points, shared, own)`` and ``chunk(states, keys, shared, own, span)``.

    The chain axis is last. The parameters in ``own`` have one, and those in ``shared`` have none.
    """

    start: Future[Callable[..., PyTree]]
    # A quick start gives -inf for any that fails, and only ``full_start`` can tell why.
    start_is_quick: bool
    steps: LeanProgram | Future[Callable[..., PyTree]]
    # The shapes of one chain's state and record, and the most records and steps of one call.
    state: State
    record: Record
    capacity: int
    longest: int
    packing: Packing

    @property
    def chunk(self) -> Future[Callable[..., PyTree]]:
        return self.steps.chunk if isinstance(self.steps, LeanProgram) else self.steps

    def spans(self, steps: int, due: int, thin: int) -> list[tuple[Span, int]]:
        """Cut a round into calls, each with the number of records that it yields."""
        spans, first = [], 0
        due, thin = min(due, steps + 1), min(thin, steps + 1)
        while steps:
            length = min(steps, self.longest, due + (self.capacity - 1) * thin)
            count = max((length - due) // thin + 1, 0)
            spans.append((Span.of(first, length, due, thin), count))
            first, steps, due = first + length, steps - length, due + count * thin - length
        return spans


def program_for(
    problem: Problem, placement: Placement, shared: Parameters, own: Parameters, *, packed: bool
) -> Program:
    """``own`` gives the shapes of one chain's own parameters."""
    key = problem.key, placement, signature(shared), signature(own), packed
    return _programs.get(key, lambda: _compile(problem, placement, shared, own, packed))


def full_start(
    problem: Problem, placement: Placement, shared: Parameters, own: Parameters
) -> Future[Callable[..., PyTree]]:
    """The kernel's own ``start``, for a block."""

    def start(points: Point, shared: Parameters, own: Parameters) -> PyTree:
        return jax.vmap(partial(_start, problem), (-1, None, -1), -1)(points, shared, own)

    def compile_() -> Future[Callable[..., PyTree]]:
        compiler = compiler_for(problem, placement, problem.substeps(shared | own) is not None)
        points = compiler.block(problem.layout.point_shapes())
        return compiler.soon(start, points, compiler.common(shared), compiler.block(own))

    return _starts.get((problem.key, placement, signature(shared), signature(own)), compile_)


def stepper_of(problem: Problem, shared: Parameters, own: Parameters) -> Stepper:
    """It steps ``(state, own)``: a chain's own parameters go with it through loops and ``vmap``."""

    def transition(chain: PyTree, noise: PyTree) -> tuple[PyTree, Counts]:
        state, counts = problem.step(chain[0], noise, shared | chain[1])
        return (state, chain[1]), counts

    noise, record = problem.kernel.noise(problem.layout), lambda chain: problem.record(chain[0])
    return Stepper(noise, transition, record, _substeps(problem, shared, own))


def _substeps(problem: Problem, shared: Parameters, own: Parameters) -> Substeps | None:
    if (any_chains := problem.substeps(shared | own)) is None:
        return None

    def call(name: str, chain: PyTree, other: PyTree) -> PyTree:
        parameters = shared | chain[1]
        state = chain[0]._replace(tuning=parameters["tuning"])
        return getattr(problem.substeps(parameters), name)(state, other)

    def finish(chain: PyTree, progress: PyTree) -> tuple[PyTree, Counts]:
        state, counts = call("finish", chain, progress)
        return (state._replace(tuning=None), chain[1]), counts

    return Substeps(partial(call, "begin"), partial(call, "proceed"), any_chains.is_done, finish)


def _compile(
    problem: Problem, placement: Placement, shared: Parameters, own: Parameters, packed: bool
) -> Program:
    """Tracing happens here, so its errors are raised here. XLA compiles in the background."""
    is_ragged = problem.substeps(shared | own) is not None
    is_lean = problem.kernel.uses_gradient and placement.threaded and not is_ragged
    compiler = compiler_for(problem, placement, is_ragged)
    request = problem.kernel.noise(problem.layout)
    point = problem.layout.point_shapes()
    state, record, _ = shapes_of(jax.eval_shape(partial(_start, problem), point, shared, own))
    packing = Packing.of(record)
    longest = lean_tile_steps(request, placement.width) if is_lean else EPOCH_STEPS
    budget = _RECORD_VALUES if placement.on_cpu else _ACCELERATOR_RECORD_VALUES
    values = max(placement.width * _count(record), 1)
    least = min(STEPS_IN_A_CALL, _MOST_LEAN_RECORD_VALUES // values) if is_lean else 0
    capacity = min(max(budget // values, least, 4), longest)
    run = partial(advance_with_noise if is_lean else advance, over=compiler.over)
    if wants_branches(problem, placement):
        run = partial(run, in_branches=True)

    def chunk(states: State, source: Any, shared: PyTree, own: PyTree, span: Span) -> PyTree:
        """``source`` is the chains' keys or, for a lean program, their noise."""
        plain = stepper_of(problem, shared, own)
        stepper = plain._replace(record=lambda chain: packing.pack(plain.record(chain)))
        chains, records, counts = run(stepper, (states, own), source, span, capacity)
        return chains[0], records, jnp.stack(list(counts))

    keys = jax.ShapeDtypeStruct((3 if packed else 2,), np.uint32)
    span = compiler.common(Span.of(0, 0, 0, 0))
    shapes = *compiler.block((state, keys)), compiler.common(shared), compiler.block(own), span
    is_quick = is_lean and problem.kernel.can_stand_still and not problem.traced_kernel
    # This one compiles while the step is traced. Both at once would need the memory of both.
    start = full_start(problem, placement, shared, own) if is_lean and not is_quick else None
    lean = LeanProgram.of(chunk, compiler, request, shapes) if is_lean else None
    steps = lean or compiler.soon(chunk, *shapes)
    if lean and is_quick:
        start = once_done(partial(lean.start, problem.kernel, state), lean.steps)
    start = start or full_start(problem, placement, shared, own)
    return Program(start, is_quick, steps, state, record, capacity, longest, packing)


def compiler_for(problem: Problem, placement: Placement, is_ragged: bool) -> Compiler:
    over = choose_vectorisation(problem, placement, ragged=is_ragged)
    # A rounded force may lose digits in its sums, since burn-in measures its error.
    has_rounded_force = problem.model.rounds_force and not problem.traced_kernel
    exact_part = problem.model.density.graph.jaxpr if has_rounded_force else None
    return Compiler(placement, over, problem.kernel.uses_gradient, exact_part)


def _start(problem: Problem, point: Point, shared: Parameters, own: Parameters) -> PyTree:
    state, counts = problem.start(point, shared | own)
    return state, problem.record(state), jnp.stack([jnp.int32(count) for count in counts])


def _count(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
