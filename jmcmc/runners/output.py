"""From the runner's records to what users get: constrained draws, stats and their own functions."""

import math
from collections.abc import Callable
from concurrent.futures import Future

import jax
import numpy as np

from jmcmc.model.arrays import PyTree, bytes_of, in_batches, shapes_of
from jmcmc.problem.problem import Problem, Record
from jmcmc.runners.placement import in_background
from jmcmc.tracing.cache import LRUCache
from jmcmc.tracing.traced import Traced

_WORKING_BYTES = 2**24
_LARGEST_BATCH = 1024

_programs: LRUCache[Future[Callable[..., PyTree]]] = LRUCache()


class AtEachDraw:
    """A traced function of one draw, compiled in the background for any number of them."""

    def __init__(self, function: Traced, draw: PyTree, largest_batch: int = _LARGEST_BATCH) -> None:
        """``draw`` gives the shapes of the function's argument."""
        fitting = _WORKING_BYTES // max(function.graph.workspace, 1)
        # One batch size, so that there is one program and no draw's values depend on the rounds.
        self.batch = min(2 ** int(math.log2(max(fitting, 1))), largest_batch)
        self._constants = jax.device_put(function.constants)

        def compile_soon() -> Future[Callable[..., PyTree]]:
            rows = jax.tree.map(lambda a: a.update(shape=(self.batch, *a.shape)), draw)
            batched = jax.jit(jax.vmap(function.graph, (None, 0)))
            return in_background(batched.lower(shapes_of(function.constants), rows).compile)

        self.program = _programs.get((function.graph.key, self.batch), compile_soon)

    def __call__(self, draws: PyTree, leading: tuple[int, int]) -> PyTree:
        """Arrays come and go with these two leading axes."""
        evaluate = self.program.result()
        rows = jax.tree.map(
            lambda array: array.reshape(math.prod(leading), *array.shape[2:]), draws
        )
        values = in_batches(lambda batch: evaluate(self._constants, batch), rows, self.batch)
        return jax.tree.map(lambda array: array.reshape(*leading, *array.shape[1:]), values)


class Output:
    """Gives ``{"draws": ..., "stats": ...}`` and, with ``extras``, derived values and likelihoods.

    Constraints are applied in NumPy, which spares the compiler and the sampler's inner loop.
    """

    def __init__(self, problem: Problem, record: Record, *, extras: bool) -> None:
        """``record`` gives the shapes of one chain's record."""
        self._layout, traced = problem.layout, problem.model.extras
        self.labels, self.circular = problem.labels, problem.layout.circular
        self.shapes = {
            "draws": self._layout.shapes(),
            "stats": record.stats | {"lp": record.logdensity},
        }
        self._extras = None
        if extras and traced is not None:
            self.shapes |= traced.graph.result
            self._extras = AtEachDraw(traced, self.shapes["draws"])
        self.programs = [self._extras.program] if self._extras else []

    @property
    def largest_piece(self) -> int:
        """How many draws of one chain to convert at a time, so that extras take little memory."""
        return max(_WORKING_BYTES // bytes_of(self.shapes), 1)

    def of(self, records: Record) -> dict[str, PyTree]:
        """Arrays come and go shaped ``(draw, ..., chain)``."""
        point, lp = (
            jax.tree.map(lambda array: array.swapaxes(1, 2), records.point),
            records.logdensity,
        )
        with np.errstate(all="ignore"):
            values = {"draws": self._layout.unflatten(point)}
            if self._layout.is_constrained:
                lp = lp - np.asarray(self._layout.log_jacobian(point))
        if self._extras:
            values |= self._extras(values["draws"], (lp.shape[0], lp.shape[1]))
        values = jax.tree.map(lambda array: np.moveaxis(array, 1, -1), values)
        return values | {"stats": records.stats | {"lp": lp}}
