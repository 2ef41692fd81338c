"""What a CPU should vectorise over, and the XLA options that suit the choice.

A small density is vectorised across chains. One that sums over many observations is vectorised
along them: each sum then fuses with its terms, and no array of observations by chains is stored.
Where transitions vary in length, as in NUTS, a core takes its chains one by one, so none waits.
"""

import math
from typing import Any

import numpy as np

from jmcmc.runners.placement import Placement
from jmcmc.runners.steps import Vectorisation
from jmcmc.tracing.jaxprs import equations

_FEWEST_OBSERVATIONS = 48
_FEWEST_CHAINS = 8
# A fused sum adds its terms in order, which loses too many digits of a longer float32 sum.
_MOST_ORDERED_TERMS = 4096


def choose_vectorisation(
    start: Any, position_values: int, placement: Placement, *, ragged: bool
) -> Vectorisation:
    """Judge by ``start``, the jaxpr that evaluates the density for a block of chains.

    ``ragged`` says that the length of a transition varies from chain to chain.
    """
    if not placement.on_cpu:
        return "chains"
    if ragged:
        return "one_by_one"
    if placement.width < _FEWEST_CHAINS * len(placement.devices):
        return "data"
    operations = list(equations(start))
    if any(equation.primitive.name in ("scan", "while") for equation in operations):
        return "chains"  # a recursion over the observations cannot be vectorised along them
    longest = max((_terms(equation) for equation in operations), default=0)
    return "chains" if longest < max(_FEWEST_OBSERVATIONS, 2 * position_values) else "data"


def compiler_options(
    jaxpr: Any, placement: Placement, over: Vectorisation, *, uses_gradient: bool = False
) -> dict[str, Any]:
    if not placement.on_cpu:
        return {}
    # Level 2 unrolls the loops over a position's coordinates and then fails to vectorise across
    # chains. A chain that runs alone has no such loop, and gains a third.
    alone = over == "one_by_one" or placement.width == len(placement.devices)
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_backend_optimization_level": 2 if alone else 1,
    }
    if uses_gradient:
        # The older emitters, where XLA still has them, compile in half the time. They also make
        # noise at half the speed, which a step of several gradients hardly feels.
        options["xla_cpu_use_fusion_emitters"] = False
    # Where every core has a block of its own, sharing an operation among cores only adds waiting.
    skipped = ["cpu-parallel-task-assigner"] if placement.fills_cores else []
    if over != "chains" and not any(map(_is_delicate, equations(jaxpr))):
        skipped.append("tree_reduction_rewriter")
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def _terms(equation: Any) -> int:
    """How many terms each of an operation's sums has."""
    if equation.primitive.name == "reduce_sum":
        axes = equation.params["axes"]
    elif equation.primitive.name == "dot_general":
        axes = equation.params["dimension_numbers"][0][0]
    else:
        return 0
    return math.prod(equation.invars[0].aval.shape[axis] for axis in axes)


def _is_delicate(equation: Any) -> bool:
    return _terms(equation) > _MOST_ORDERED_TERMS and equation.outvars[0].aval.dtype != np.float64
