"""From the runner's records to what users get: constrained draws, stats and extras."""

import math
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import Array, PyTree, shapes_of
from jmcmc.results.export import posterior_arrays
from jmcmc.runners.placement import in_background
from jmcmc.runners.setup import Prepared, extras_function

_EXTRAS_BYTES = 2**24
_LARGEST_BATCH = 1024


class Presenter:
    """Gives ``{"draws": ..., "stats": ...}`` and any extras, with the chain axis last.

    Constraints are applied in NumPy, which spares the compiler and the sampler's inner loop.
    """

    def __init__(self, prepared: Prepared, record: PyTree, *, extras: bool) -> None:
        """``record`` gives the shapes of one chain's record."""
        setup = prepared.setup
        self._layout, self._arrays = setup.layout, prepared.arrays
        stats = record["stats"] | {"lp": record["logdensity"]}
        self.shapes = {"draws": setup.layout.shapes(), "stats": stats}
        # The program for the extras, if there are any. It compiles during burn-in.
        self.programs: list[Future[Callable[..., PyTree]]] = []
        if extras and setup.extras_survey is not None:
            self.shapes |= setup.extras_survey.result
            posterior_arrays(self.shapes["draws"], self.shapes.get("derived"))
            fitting = _EXTRAS_BYTES // max(setup.extras_survey.workspace, 1)
            # One batch size, so that there is one program and no draw's values depend on chunking.
            self._batch = min(2 ** int(math.log2(max(fitting, 1))), _LARGEST_BATCH)
            self.programs = [setup.programs.get("extras", lambda: _compile(prepared, self._batch))]
            self._arrays = jax.device_put(prepared.arrays)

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
            batches.append(evaluate(jax.tree.map(lambda a, i=index: a[i], rows), self._arrays))

        def join(*pieces: Array) -> Array:
            return np.concatenate(pieces)[:count].reshape(*leading, *pieces[0].shape[1:])

        joined: dict[str, PyTree] = jax.tree.map(join, *batches)
        return joined


def _compile(prepared: Prepared, batch: int) -> Future[Callable[..., PyTree]]:
    setup = prepared.setup
    positions = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((batch, *leaf.shape), leaf.dtype), setup.layout.shapes()
    )
    function = jax.vmap(extras_function(setup.extras, setup.skeleton), (0, None))
    return in_background(jax.jit(function).lower(positions, shapes_of(prepared.arrays)).compile)


def bytes_of(shapes: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
