"""A model's log density in the free space at many points, by a program of its own."""

import jax
import numpy as np

from jmcmc.model.arrays import PyTree
from jmcmc.model.layout import Point
from jmcmc.model.model import Model
from jmcmc.runners.output import AtEachDraw
from jmcmc.runners.stopping import stoppable
from jmcmc.tracing.traced import trace

# A short last batch is filled up, and a black box pays for every point.
_BATCH, _BLACK_BOX_BATCH = 1024, 64


class Density:
    def __init__(self, model: Model, *, with_gradient: bool) -> None:
        """Raises what JAX does if there is no gradient."""
        target, shapes = model.target(model.density.constants), model.layout.point_shapes()
        traced = trace(target.with_gradient if with_gradient else target.logdensity, shapes)
        self._host_calls = model.host_calls if traced.graph.calls_host else None
        self._program = AtEachDraw(traced, shapes, _BLACK_BOX_BATCH if self._host_calls else _BATCH)
        self._dtype = model.layout.dtype

    def __call__(self, rows: np.ndarray) -> PyTree:
        points = Point(rows.astype(self._dtype)[None])
        work = lambda: self._program(points, (1, len(rows)))
        found = stoppable(work, may_be_slow=False, host_calls=self._host_calls)
        return jax.tree.map(lambda array: array[0].astype(np.float64), found)
