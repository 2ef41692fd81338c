"""The two compiled programs of a run: one starts a block of chains, the other advances it."""

import gc
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.kernels.base import Tally
from jmcmc.model.arrays import Array, PyTree, signature
from jmcmc.model.host_calls import HostCalls
from jmcmc.runners.core import Lanes, Span, Stepper, advance
from jmcmc.runners.packing import Packing
from jmcmc.runners.placement import Placement, chains_last, in_background
from jmcmc.runners.vectorising import choose_lanes, compiler_options
from jmcmc.tracing.cache import Recent

# The size of the buffer that a call fills with records.
_RECORD_VALUES = 2**17
_ACCELERATOR_RECORD_VALUES = 2**24


class Process(Protocol):
    """What one lane of an ensemble does. ``shared`` is traced, and the same for all lanes."""

    @property
    def programs(self) -> Recent[Any]: ...

    @property
    def workspace(self) -> int: ...

    @property
    def host_calls(self) -> HostCalls | None: ...

    def start(self, inputs: Any, shared: PyTree, /) -> tuple[PyTree, Tally]: ...

    def stepper(self, shared: PyTree, /) -> Stepper: ...


@dataclass(frozen=True)
class Program:
    """``start(inputs, shared)`` and ``chunk(states, keys, shared, span)``, chain axis last."""

    start: Future[Callable[..., PyTree]]
    chunk: Future[Callable[..., PyTree]]
    # The shapes of one chain's record, and how many records a call can return.
    record: PyTree
    capacity: int
    packing: Packing


def program_for(process: Process, placement: Placement, inputs: PyTree, shared: PyTree) -> Program:
    """``inputs`` gives the shapes of what starts one chain."""
    key = (placement, signature(inputs), signature(shared))
    program: Program = process.programs.get(
        key, lambda: _compile(process, placement, inputs, shared)
    )
    return program


def chunk_function(
    process: Process, capacity: int, lanes: Lanes = "chains", packing: Packing | None = None
) -> Callable[..., PyTree]:
    def chunk(states: PyTree, keys: Array, shared: PyTree, span: Span) -> PyTree:
        stepper = plain = process.stepper(shared)
        if packing is not None:
            stepper = replace(plain, record=lambda state: packing.pack(plain.record(state)))
        states, records, tally = advance(stepper, states, keys, span, capacity, lanes=lanes)
        return states, records, jnp.stack(tally)

    return chunk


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
def _compile(process: Process, placement: Placement, inputs: PyTree, shared: PyTree) -> Program:
    """Tracing happens here, so its errors are raised here; XLA then compiles in the background."""

    def block(shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: placed((*leaf.shape, placement.width), leaf.dtype), shapes)

    def placed(shape: tuple[int, ...], dtype: Any, split: bool = True) -> Any:
        sharding = placement.sharding(len(shape) if split else None)
        return jax.ShapeDtypeStruct(shape, dtype, sharding=sharding)

    def trace(
        function: Callable[..., PyTree], outputs: Callable[[], PyTree], *arguments: PyTree
    ) -> Any:
        if len(placement.devices) > 1:
            # Each device runs its own loop, so none waits for another inside a chunk.
            function = jax.shard_map(
                function,
                mesh=placement.mesh,
                in_specs=jax.tree.map(lambda leaf: leaf.sharding.spec, arguments),
                out_specs=jax.tree.map(lambda leaf: chains_last(leaf.ndim), outputs()),
                check_vma=False,
            )
        return jax.jit(function, keep_unused=True).trace(*arguments)

    # Whether transitions vary in length, and whether they take gradients.
    traits: list[tuple[bool, bool]] = []

    def start(inputs: PyTree, shared: PyTree) -> PyTree:
        stepper = process.stepper(shared)
        traits.append((stepper.ticks is not None, stepper.uses_gradient))

        def one(inputs: PyTree) -> PyTree:
            state, tally = process.start(inputs, shared)
            return state, stepper.record(state), jnp.stack([jnp.int32(count) for count in tally])

        return jax.vmap(one, -1, -1)(inputs)

    shared = jax.tree.map(lambda leaf: placed(leaf.shape, leaf.dtype, split=False), shared)
    starting = (block(inputs), shared)
    traced = trace(start, lambda: jax.eval_shape(start, *starting), *starting)
    ragged, uses_gradient = traits[0]
    lanes = choose_lanes(traced.jaxpr.jaxpr, _count(inputs), placement, ragged=ragged)
    options_for = partial(
        compiler_options, placement=placement, lanes=lanes, uses_gradient=uses_gradient
    )
    compiled_start = _compile_soon(traced, options_for)

    state, record, _ = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), traced.out_info
    )
    values = placement.width * _count(record)
    budget = _RECORD_VALUES if placement.on_cpu else _ACCELERATOR_RECORD_VALUES
    capacity = max(budget // max(values, 1), 4)
    packing = Packing.of(record)
    chunk = chunk_function(process, capacity, lanes, packing)
    keys = placed((2, placement.width), np.uint32)
    span = jax.tree.map(lambda one: placed((), one.dtype, split=False), Span.of(0, 0, 0, 0))
    running = (block(state), keys, shared, span)
    traced = trace(chunk, lambda: jax.eval_shape(chunk, *running), *running)
    compiled_chunk = _compile_soon(traced, options_for)
    return Program(compiled_start, compiled_chunk, record, capacity, packing)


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
