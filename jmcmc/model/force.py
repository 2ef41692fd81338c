"""A cheaper gradient for the inside of a trajectory: without the density, and in float32.

Any fixed function of the position may serve as the force there. The integrator stays reversible
and keeps volume, so the accept step, which uses the density itself, leaves the chain exact.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jmcmc.model.arrays import Array, bytes_of
from jmcmc.model.layout import Layout, Point
from jmcmc.tracing.rewriting import can_narrow, rewritten
from jmcmc.tracing.traced import Graph, Traced

# Of the outputs of a density's graph.
_GRADIENT_ONLY = (False, True)
# Operations in one transition of all chains. A smaller saving seldom repays compiling the model
# twice. Beyond so many chains, a run is seldom larger for having more.
_LEAST_SAVING, _MANY_CHAINS = 12_000_000, 128
# Each core keeps a float32 copy of the data, or two.
_MOST_COPIED_BYTES = 2**26


def is_worth_rounding(traced: Traced, layout: Layout, chains: int | None) -> bool:
    """From the trace of the value and the gradient.

    The number of draws has no say, since a run that is extended must be the longer run.
    """
    density, least = traced.graph, _LEAST_SAVING / min(chains or _MANY_CHAINS, _MANY_CHAINS)
    # A tuned trajectory has at least about this many steps before its last.
    inner_steps, whole = layout.size**0.25 - 1, density.operations().total
    if inner_steps * whole < least or layout.dtype != np.float64 or density.jaxpr.effects:
        return False
    gradient = density.operations(_GRADIENT_ONLY)
    # float32 halves all but gathers and scatters, which go one element at a time.
    saving = whole - (gradient.total + gradient.indexed) / 2
    return (
        inner_steps * saving >= least
        and bytes_of(traced.constants) <= _MOST_COPIED_BYTES
        and can_narrow(density.jaxpr, _GRADIENT_ONLY)
    )


def rounded_gradient(density: Graph, constants: list[Array], point: Point) -> Any:
    rounded = _rewritten(density, constants, point, _GRADIENT_ONLY, narrow=True)[1]
    return rounded.astype(point.real.dtype)


def value_and_gradient(density: Graph, constants: list[Array], point: Point) -> tuple[Array, Array]:
    """The graph's own results to within rounding, with its products and sums in a quicker order."""
    value, gradient = _rewritten(density, constants, point, (True, True), narrow=False)
    return value, gradient


def _rewritten(
    density: Graph, constants: list[Array], point: Point, outputs: Sequence[bool], *, narrow: bool
) -> list[Any]:
    jaxpr = density.jaxpr
    fixed = {*jaxpr.constvars, *jaxpr.invars[: len(density.reads)]}
    return rewritten(jaxpr, *density.inputs(constants, point), outputs, narrow=narrow, fixed=fixed)
