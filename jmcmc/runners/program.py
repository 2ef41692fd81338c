"""The two compiled programs of a run: one starts a block of chains, the other advances it."""

import gc
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.kernels.state import Counts, State, Substeps
from jmcmc.model.arrays import Array, PyTree, signature
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Parameters, Problem, Record
from jmcmc.runners.packing import Packing
from jmcmc.runners.placement import Placement, chains_last, in_background
from jmcmc.runners.stepper import Stepper
from jmcmc.runners.steps import Span, advance
from jmcmc.runners.vectorising import choose_vectorisation, compiler_options
from jmcmc.tracing.cache import LRUCache

# The size of the buffer that a call fills with records.
_RECORD_VALUES = 2**17
_ACCELERATOR_RECORD_VALUES = 2**24

_programs: LRUCache["Program"] = LRUCache(64)


@dataclass(frozen=True)
class Program:
    """``start(points, shared, own)`` and ``chunk(states, keys, shared, own, span)``.

    The chain axis is last. The parameters in ``own`` have one, and those in ``shared`` have none.
    """

    start: Future[Callable[..., PyTree]]
    chunk: Future[Callable[..., PyTree]]
    # The shapes of one chain's state and record, and how many records a call can return.
    state: State
    record: Record
    capacity: int
    packing: Packing


def program_for(
    problem: Problem, placement: Placement, shared: Parameters, own: Parameters, *, packed: bool
) -> Program:
    """``own`` gives the shapes of one chain's own parameters."""
    key = problem.key, placement, signature(shared), signature(own), packed
    return _programs.get(key, lambda: _compile(problem, placement, shared, own, packed))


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


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Tracing makes many objects that live on, and collecting takes a fifth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@_collector_paused()
def _compile(
    problem: Problem, placement: Placement, shared: Parameters, own: Parameters, packed: bool
) -> Program:
    """Tracing happens here, so its errors are raised here; XLA then compiles in the background."""

    def block(shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: placed((*leaf.shape, placement.width), leaf.dtype), shapes)

    def placed(shape: tuple[int, ...], dtype: Any, split: bool = True) -> Any:
        sharding = placement.sharding(len(shape) if split else None)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def trace(function: Callable[..., PyTree], *arguments: PyTree) -> Any:
        if len(placement.devices) > 1:
            outputs = jax.eval_shape(function, *arguments)
            # Each device runs its own loop, so none waits for another inside a chunk.
            function = jax.shard_map(
                function,
                mesh=placement.mesh,
                in_specs=jax.tree.map(lambda leaf: leaf.sharding.spec, arguments),
                out_specs=jax.tree.map(lambda leaf: chains_last(leaf.ndim), outputs),
                check_vma=False,
            )
        return jax.jit(function, keep_unused=True).trace(*arguments)

    def start(points: Point, shared: Parameters, own: Parameters) -> PyTree:
        def one(point: Point, own: Parameters) -> PyTree:
            state, counts = problem.start(point, shared | own)
            return state, problem.record(state), jnp.stack([jnp.int32(count) for count in counts])

        return jax.vmap(one, -1, -1)(points, own)

    point, is_ragged = problem.layout.point_shapes(), problem.substeps(shared | own) is not None
    shared = jax.tree.map(lambda leaf: placed(leaf.shape, leaf.dtype, split=False), shared)
    traced = trace(start, block(point), shared, block(own))
    over = choose_vectorisation(traced.jaxpr.jaxpr, _count(point), placement, ragged=is_ragged)
    options_for = partial(
        compiler_options, placement=placement, over=over, uses_gradient=problem.kernel.uses_gradient
    )
    compiled_start = _compile_soon(traced, options_for)

    state, record, _ = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), traced.out_info
    )
    values = placement.width * _count(record)
    budget = _RECORD_VALUES if placement.on_cpu else _ACCELERATOR_RECORD_VALUES
    capacity = max(budget // max(values, 1), 4)
    packing = Packing.of(record)
    keys = placed((3 if packed else 2, placement.width), np.uint32)
    span = jax.tree.map(lambda one: placed((), one.dtype, split=False), Span.of(0, 0, 0, 0))

    def chunk(
        states: State, keys: Array, shared: Parameters, own: Parameters, span: Span
    ) -> PyTree:
        plain = stepper_of(problem, shared, own)
        stepper = plain._replace(record=lambda chain: packing.pack(plain.record(chain)))
        chains, records, counts = advance(stepper, (states, own), keys, span, capacity, over=over)
        return chains[0], records, jnp.stack(list(counts))

    traced = trace(chunk, block(state), keys, shared, block(own), span)
    return Program(
        compiled_start, _compile_soon(traced, options_for), state, record, capacity, packing
    )


def _compile_soon(traced: Any, options_for: Callable[[Any], dict[str, Any]]) -> Future[Any]:
    options = options_for(traced.jaxpr.jaxpr)
    lowered = traced.lower()

    def compile_() -> Any:
        while options:
            try:
                return lowered.compile(options)
            except jax.errors.JaxRuntimeError as error:
                # The options only add speed, and XLA's releases rename and drop them.
                for name in [name for name in options if name in str(error)] or list(options):
                    del options[name]
        return lowered.compile()

    return in_background(compile_)


def _count(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(shapes))
