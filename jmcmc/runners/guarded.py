"""A traced function, compiled plainly for a few calls, that refuses an index out of range."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import PyTree, shapes_of
from jmcmc.runners.placement import in_background
from jmcmc.runners.stopping import result_of
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.indices import watched
from jmcmc.tracing.traced import Traced

# A small change shows in a density, and only a large one in a random draw of a rare event.
_NUDGES = (1, 1000, -1000)

_programs: LRUCache[Future[Callable[..., PyTree]]] = LRUCache(64)


def compiled_plainly(function: Callable[..., PyTree], *shapes: PyTree) -> Future[Any]:
    """In the background. Unoptimised code compiles quickest, and rounds alike on all processors."""
    lowered = jax.jit(function).lower(*shapes)
    quick = {"xla_backend_optimization_level": 0} if jax.default_backend() == "cpu" else {}
    return in_background(lambda: lowered.compile(quick))


class Guarded:
    def __init__(self, traced: Traced, argument: PyTree, names: Sequence[str]) -> None:
        """``argument`` gives the shapes of its one argument, and ``names`` those of its inputs."""
        self._traced, self._names = traced, names
        graph, self._indexings = traced.graph, traced.graph.indexings
        routes = [one.route for one in self._indexings]

        def evaluate(constants: list[Any], nudges: jax.Array, argument: PyTree) -> PyTree:
            own, inputs = graph.inputs(constants, argument)
            outputs, faults = watched(graph.jaxpr, routes, nudges, own, *inputs)
            return jax.tree.unflatten(jax.tree.structure(graph.result), outputs), faults

        self._unnudged = np.zeros(len(routes), np.float32)
        shapes = shapes_of((traced.constants, self._unnudged, argument))
        key = graph.key, *(one.source for one in self._indexings)
        self.program = _programs.get(key, lambda: compiled_plainly(evaluate, *shapes))

    def __call__(self, argument: PyTree) -> PyTree:
        results, faults = self._evaluate(self._unnudged, argument)
        for number in np.flatnonzero(faults[:, 1]):
            for nudge in _NUDGES:
                nudges = np.where(np.arange(len(faults)) == number, nudge, self._unnudged)
                nudged, _ = self._evaluate(nudges.astype(np.float32), argument)
                if not jax.tree.all(jax.tree.map(_is_same, results, nudged)):
                    shapes = (variable.aval.shape for variable in self._traced.graph.jaxpr.invars)  # type: ignore[attr-defined]
                    names = list(zip(self._names, shapes, strict=True))
                    index, size = faults[number].tolist()
                    raise self._indexings[number].error(index, size, names)
        return results

    def _evaluate(self, nudges: np.ndarray, argument: PyTree) -> PyTree:
        values = result_of(self.program)(self._traced.constants, nudges, argument)
        return jax.tree.map(np.asarray, values)


def check_indices(traced: Traced, arguments: Iterable[PyTree], names: Sequence[str]) -> None:
    """Nothing is compiled for a function that does not index."""
    if traced.graph.indexings:
        for argument in arguments:
            Guarded(traced, argument, names)(argument)


def _is_same(one: np.ndarray, other: np.ndarray) -> bool:
    return one.tobytes() == other.tobytes()
