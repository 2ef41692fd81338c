"""A cheaper gradient for the inside of a trajectory: without the density, and in float32.

Any fixed function of the position may serve as the force there. The integrator stays reversible
and keeps volume, so the accept step, which uses the density itself, leaves the chain exact.
"""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jmcmc.model.arrays import Array, bytes_of
from jmcmc.model.layout import Layout, Point
from jmcmc.model.target import CheapForce
from jmcmc.tracing.rewriting import can_narrow, rewritten
from jmcmc.tracing.traced import Graph, Traced

# "deferred_value" has no loop of its own: each step takes the gradient, and the last the value too.
ForceKind: TypeAlias = Literal["deferred_value", "gradient", "float32"]

# Of the outputs of a density's graph.
_GRADIENT_ONLY, _VALUE_ONLY = (False, True), (True, False)
# Operations in one transition of all chains. A smaller saving seldom repays compiling the model
# twice. Beyond so many chains, a run is seldom larger for having more.
_LEAST_SAVING, _MANY_CHAINS = 12_000_000, 128
# Operations in one transition of one chain, that repay a branch at every step.
_LEAST_DEFERRED = 20_000
# Each core keeps a float32 copy of the data, or two.
_MOST_COPIED_BYTES = 2**26


def choose_force(traced: Traced, layout: Layout, chains: int | None) -> ForceKind | None:
    """From the trace of the value and the gradient; None if nothing cheaper is worth having.

    The number of draws has no say, since a run that is extended must be the longer run.
    """
    density, least = traced.graph, _LEAST_SAVING / min(chains or _MANY_CHAINS, _MANY_CHAINS)
    # A tuned trajectory has at least about this many steps before its last.
    inner_steps, whole = layout.size**0.25 - 1, density.operations().total
    if inner_steps * whole < min(least, _LEAST_DEFERRED):
        return None
    rounds = (
        layout.dtype == np.float64
        and not density.jaxpr.effects
        and bytes_of(traced.constants) <= _MOST_COPIED_BYTES
        and can_narrow(density.jaxpr, _GRADIENT_ONLY)
    )
    gradient = density.operations(_GRADIENT_ONLY)
    # float32 halves all but gathers and scatters, which go one element at a time.
    cheap = (gradient.total + gradient.indexed) / 2 if rounds else gradient.total
    if inner_steps * (whole - cheap) >= least:
        return "float32" if rounds else "gradient"
    # The value then repeats the work that it shares with the gradient.
    saving = (inner_steps + 1) * (whole - gradient.total) - density.operations(_VALUE_ONLY).total
    is_pure = not (density.jaxpr.effects or density.calls_host)
    return "deferred_value" if is_pure and saving >= max(_LEAST_DEFERRED, whole / 4) else None


def cheap_force(kind: ForceKind, density: Graph, constants: list[Array]) -> CheapForce:
    def gradient(point: Point) -> Any:
        if kind == "gradient":
            return density(constants, point)[1]  # the compiler drops the value
        rounded = _rewritten(density, constants, point, _GRADIENT_ONLY, narrow=True)[1]
        return rounded.astype(point.real.dtype)

    return CheapForce(gradient, is_rounded=kind == "float32")


def value_and_gradient(density: Graph, constants: list[Array], point: Point) -> tuple[Array, Array]:
    """The graph's own results to within rounding, with its products and sums in a quicker order."""
    value, gradient = _rewritten(density, constants, point, (True, True), narrow=False)
    return value, gradient


def value_alone(density: Graph, constants: list[Array], point: Point) -> Any:
    return _rewritten(density, constants, point, _VALUE_ONLY, narrow=False)[0]


def _rewritten(
    density: Graph, constants: list[Array], point: Point, outputs: Sequence[bool], *, narrow: bool
) -> list[Any]:
    jaxpr = density.jaxpr
    fixed = {*jaxpr.constvars, *jaxpr.invars[: len(density.reads)]}
    return rewritten(jaxpr, *density.inputs(constants, point), outputs, narrow=narrow, fixed=fixed)
