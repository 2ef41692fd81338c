"""From a user's density, start and kernel to a checked model with a start for each chain."""

from typing import Any, NamedTuple

import numpy as np

from jmcmc.kernels.base import Kernel
from jmcmc.model.arrays import Array, PyTree, shapes_of
from jmcmc.model.layout import Point
from jmcmc.model.starts import Starts, choose_starts
from jmcmc.runners.setup import Function, Prepared, prepare


class Problem(NamedTuple):
    prepared: Prepared
    starts: Starts

    @property
    def point_shapes(self) -> Point:
        """The shapes of what starts one chain."""
        with np.errstate(all="ignore"):
            shapes: Point = shapes_of(self.prepared.setup.layout.flatten(self.starts.example))
        return shapes


def pose(
    logdensity: Function | None,
    init: Any,
    kernel: Kernel | None,
    *,
    chains: int,
    words: Array,
    jitter: float = 0.0,
    chains_per_start: int = 1,
    data: PyTree = None,
    constraints: Any = None,
    derived: Function | None = None,
    log_likelihood: Function | None = None,
) -> Problem:
    if init is None:
        raise TypeError(
            "init is missing. Give one position, such as 0.0 or {'mu': 0.0, 'sigma': 1.0}, "
            "a function key -> position, or jmcmc.PerChain(positions)."
        )
    starts = choose_starts(init, chains, jitter, chains_per_start, words)
    given = {"derived": derived, "log_likelihood": log_likelihood}
    extras = {name: function for name, function in given.items() if function is not None}
    prepared = prepare(
        logdensity,
        starts.example,
        kernel,
        chains=chains,
        constraints=constraints,
        data=data,
        extras=extras,
    )
    return Problem(prepared, starts)
