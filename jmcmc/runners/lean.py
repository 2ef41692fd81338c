"""The program of a gradient kernel on a CPU: one loop over steps, and little else to compile.

XLA's time goes by the number of its kernels, and a small run is nearly all compiling. So noise is
made by another program, on another core; the host moves the chain axis; and where the kernel
allows it, a step that stands still takes the place of a program that starts chains.
That costs more calls, which only a step of several gradients can afford.
"""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from jmcmc.kernels.base import Kernel
from jmcmc.kernels.noise import Noise, noise_shapes
from jmcmc.kernels.state import State
from jmcmc.model.arrays import Array, PyTree
from jmcmc.model.layout import Point
from jmcmc.problem.problem import Parameters, Record
from jmcmc.runners.bulk_noise import dealt_tile, tile_steps
from jmcmc.runners.compiler import Compiler
from jmcmc.runners.steps import Span
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.settings import program_settings

# A call moves every position to and from the host, which takes this many steps to repay.
STEPS_IN_A_CALL = 24
_TILE_VALUES, _MOST_TILE_VALUES = 2**16, 2**19

Result = TypeVar("Result")

_noise_programs: LRUCache[Future[Any]] = LRUCache(64)


@dataclass(frozen=True)
class LeanProgram:
    """``steps`` takes a tile of noise in place of keys, and has its chains on ``axis``."""

    steps: Future[Callable[..., PyTree]]
    compiler: Compiler
    request: PyTree
    key_words: int
    tile: PyTree
    axis: int

    @classmethod
    def of(
        cls,
        steps: Callable[..., PyTree],
        compiler: Compiler,
        request: PyTree,
        arguments: tuple[State, Any, Parameters, Parameters, Span],
    ) -> "LeanProgram":
        """``arguments`` are the shapes of those of ``chunk``."""
        states, keys, shared, own, span = arguments
        axis = compiler.chain_axis
        if axis == 0:
            states, own = jax.tree.map(
                lambda a: a.update(shape=(a.shape[-1], *a.shape[:-1])), (states, own)
            )
        width = compiler.placement.width
        length = lean_tile_steps(request, width)

        def of_tile(asked: Noise, one: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            block = (width, *one.shape) if axis == 0 else (*one.shape, width)
            return one.update(shape=(length, *(one.shape if asked.kind == "jitter" else block)))

        tile = compiler.common(jax.tree.map(of_tile, request, noise_shapes(request)))
        compiled = compiler.soon(steps, states, tile, shared, own, span)
        return cls(compiled, compiler, request, keys.shape[0], tile, axis)

    @cached_property
    def chunk(self) -> Future[Callable[..., PyTree]]:
        """Its noise begins to compile now, if that is new."""
        noise = _noise_program(self.compiler, self.request, self.key_words)

        def chunk(states: State, keys: Array, shared: PyTree, own: PyTree, span: Span) -> PyTree:
            tile = noise.result()(keys, span.first, span.phase)
            return self._run(states, tile, shared, own, span)

        return once_done(chunk, self.steps, noise)

    def start(
        self, kernel: Kernel, state: State, points: Point, shared: Parameters, own: Parameters
    ) -> PyTree:
        """``state`` gives one chain's shapes. A start that fails gets a log density of -inf."""
        width = jax.tree.leaves(points)[0].shape[-1]
        zeros = jax.tree.map(lambda a: np.zeros((*a.shape, width), a.dtype), state)
        unknown = zeros._replace(position=points, logdensity=zeros.logdensity - np.inf)
        shared, own = (
            each | {"tuning": kernel.standing_still(each["tuning"])} if "tuning" in each else each
            for each in (shared, own)
        )
        silence = jax.tree.map(lambda rows: np.zeros(rows.shape, rows.dtype), self.tile)
        after = self._run(unknown, silence, shared, own, Span.of(0, 1, 1, 1))[0]
        states = kernel.started(zeros, jax.tree.map(np.asarray, after))
        record = points, states.logdensity, states.stats, kernel.observe(states)
        return states, Record._make(record), np.array([[1], [1], [0]], np.int32).repeat(width, 1)

    def _run(self, states: State, tile: PyTree, shared: PyTree, own: PyTree, span: Span) -> Any:
        if self.axis == -1:
            return self.steps.result()(states, tile, shared, own, span)
        states, own = jax.tree.map(lambda a: _moved(a, -1, 0), (states, own))
        states, records, counts = self.steps.result()(states, tile, shared, own, span)
        states = jax.tree.map(lambda a: _moved(a, 0, -1), states)
        return states, [_moved(rows, 1, -1) for rows in records], counts


def once_done(result: Result, *futures: Future[Any]) -> Future[Result]:
    """It fails if any of them does."""
    ready: Future[Result] = Future()

    def wait_for(index: int) -> None:
        if index < len(futures):
            futures[index].add_done_callback(lambda _: wait_for(index + 1))
        elif error := next(filter(None, (future.exception() for future in futures)), None):
            ready.set_exception(error)
        else:
            ready.set_result(result)

    wait_for(0)
    return ready


def lean_tile_steps(request: PyTree, chains: int) -> int:
    least = min(STEPS_IN_A_CALL, tile_steps(request, chains, _MOST_TILE_VALUES))
    return max(tile_steps(request, chains, _TILE_VALUES), least)


def _noise_program(
    compiler: Compiler, request: PyTree, key_words: int
) -> Future[Callable[..., PyTree]]:
    """It knows nothing of the model, and so serves every one of the same size."""
    axis, length = compiler.chain_axis, lean_tile_steps(request, compiler.placement.width)
    plain = Compiler(compiler.placement, "chains", uses_gradient=False)

    def noise(keys: Array, first: Array, phase: Array) -> PyTree:
        return dealt_tile(request, keys, first, length, phase, axis)

    def compile_soon() -> Future[Any]:
        keys = plain.block(jax.ShapeDtypeStruct((key_words,), np.uint32))
        span = plain.common(Span.of(0, 0, 0, 0))
        return plain.soon(noise, keys, span.first, span.phase)

    asked, structure = jax.tree.flatten(request)
    key = *asked, structure, axis, plain, key_words, program_settings()
    return _noise_programs.get(key, compile_soon)


def _moved(array: Array, source: int, destination: int) -> np.ndarray:
    array = np.asarray(array)
    return array if array.ndim < 2 else np.moveaxis(array, source, destination)
