"""From the runner's records to what users get: constrained draws, stats and extras."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, shapes_of
from jmcmc.results.export import posterior_arrays
from jmcmc.runners.placement import in_background
from jmcmc.runners.setup import Prepared
from jmcmc.tracing.cache import Recent
from jmcmc.tracing.traced import Traced

_EXTRAS_BYTES = 2**24
_LARGEST_BATCH = 1024

_programs: Recent[Future[Callable[..., PyTree]]] = Recent()


class Presenter:
    """Gives ``{"draws": ..., "stats": ...}`` and any extras, with the chain axis last.

    Constraints are applied in NumPy, which spares the compiler and the sampler's inner loop.
    """

    def __init__(self, prepared: Prepared, record: PyTree, *, extras: bool) -> None:
        """``record`` gives the shapes of one chain's record."""
        setup = prepared.setup
        self._layout, traced = setup.layout, setup.model.extras
        stats = record["stats"] | {"lp": record["logdensity"]}
        self.shapes = {"draws": setup.layout.shapes(), "stats": stats}
        # The program for the extras, if there are any. It compiles during burn-in.
        self.programs: list[Future[Callable[..., PyTree]]] = []
        if extras and traced is not None:
            self.shapes |= traced.graph.result
            posterior_arrays(self.shapes["draws"], self.shapes.get("derived"))
            fitting = _EXTRAS_BYTES // max(traced.graph.workspace, 1)
            # One batch size, so that there is one program and no draw's values depend on chunking.
            self._batch = min(2 ** int(math.log2(max(fitting, 1))), _LARGEST_BATCH)
            compile_ = partial(_compile, traced, self.shapes["draws"], self._batch)
            self.programs = [_programs.get(traced.graph.key, compile_)]
            self._constants = jax.device_put(traced.constants)

    @property
    def largest_piece(self) -> int:
        """How many draws of one chain to present at a time, so that extras take little memory."""
        return max(_EXTRAS_BYTES // bytes_of(self.shapes), 1)

    def present(self, records: PyTree) -> PyTree:
        """Arrays come and go shaped ``(draw, ..., chain)``."""
        point = jax.tree.map(lambda array: array.swapaxes(1, 2), records["point"])
        with np.errstate(all="ignore"):
            values = {"draws": self._layout.unflatten(point)}
            lp = records["logdensity"]
            if self._layout.is_constrained:
                lp = lp - self._layout.log_jacobian(point)
        if self.programs:
            values |= self._extras(values["draws"], lp.shape)
        values = jax.tree.map(lambda array: np.moveaxis(array, 1, -1), values)
        return values | {"stats": records["stats"] | {"lp": lp}}

    def _extras(self, draws: PyTree, leading: tuple[int, int]) -> dict[str, PyTree]:
        count, evaluate = math.prod(leading), self.programs[0].result()
        rows = jax.tree.map(lambda array: array.reshape(count, *array.shape[2:]), draws)
        batches = []
        for start in range(0, count, self._batch):
            index = np.minimum(np.arange(start, start + self._batch), count - 1)
            batches.append(evaluate(self._constants, jax.tree.map(lambda a, i=index: a[i], rows)))

        def join(*pieces: Array) -> Array:
            return np.concatenate(pieces)[:count].reshape(*leading, *pieces[0].shape[1:])

        joined: dict[str, PyTree] = jax.tree.map(join, *batches)
        return joined


def _compile(extras: Traced, position: PyTree, batch: int) -> Future[Callable[..., PyTree]]:
    rows = jax.tree.map(lambda a: jax.ShapeDtypeStruct((batch, *a.shape), a.dtype), position)
    function = jax.jit(jax.vmap(extras.graph, (None, 0)))
    return in_background(function.lower(shapes_of(extras.constants), rows).compile)


def bytes_of(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
