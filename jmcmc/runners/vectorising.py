"""What a CPU should vectorise over, and the XLA options that suit the choice.

A small density is vectorised across chains. One that sums over many observations is vectorised
along them: each sum then fuses with its terms, and no array of observations by chains is stored.
Where transitions vary in length, as in NUTS, a core takes its chains one by one, so none waits.
"""

import math
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import bytes_of
from jmcmc.model.model import Model
from jmcmc.problem.problem import Problem
from jmcmc.runners.bulk_noise import VECTOR_CHAINS
from jmcmc.runners.placement import FULL_BLOCK, Placement
from jmcmc.runners.steps import Vectorisation
from jmcmc.tracing.jaxprs import equations

_FEWEST_OBSERVATIONS = 48
_FEWEST_CHAINS = 8
_LONG_POSITION = 128
_CORE_CACHE_BYTES = 2**19
_NARROWEST, _WIDE_ENOUGH = 4, 16
# A fused sum adds its terms in order, which loses too many digits of a longer float32 sum.
_MOST_ORDERED_TERMS = 4096
# XLA runs operations on arrays no larger than this in order, without asking which could overlap.
_SMALL_ARRAY_BYTES = 512


def narrowest_block(problem: Problem) -> int:
    """The fewest chains that a CPU's block should have, however large their arrays are.

    A matrix product reads its matrix once for the whole block, and a loop pays for each turn once.
    Other work, gathers and scatters above all, is quickest while its arrays stay in the cache.
    """
    fitting = _CORE_CACHE_BYTES // max(problem.workspace, 1)
    if fitting > 2 * FULL_BLOCK or has_loops(problem.model):
        return FULL_BLOCK
    operations = problem.model.operations
    if operations.products > operations.total / 4:
        # A trajectory works on about four arrays the size of the position.
        position = bytes_of(problem.layout.point_shapes())
        fitting = max(_CORE_CACHE_BYTES // (4 * position), _FEWEST_CHAINS)
    return 1 << (min(max(fitting, _NARROWEST), _WIDE_ENOUGH).bit_length() - 1)


def choose_vectorisation(problem: Problem, placement: Placement, *, ragged: bool) -> Vectorisation:
    """``ragged`` says that the length of a transition varies from chain to chain."""
    if not placement.on_cpu:
        return "chains"
    if ragged:
        # A black box wants many positions at once, for its pool or its vectors.
        return "chains" if problem.host_calls else "one_by_one"
    if placement.width < _FEWEST_CHAINS * len(placement.devices):
        return "data"
    model = problem.model
    if has_loops(model):
        return "chains"  # a recursion over the observations cannot be vectorised along them
    longest = max(map(_terms, equations(model.density.graph.jaxpr)), default=0)
    values = model.layout.size + model.layout.integer_size
    if problem.kernel.uses_gradient and values >= _LONG_POSITION:
        return "data"
    return "chains" if longest < max(_FEWEST_OBSERVATIONS, 2 * values) else "data"


def wants_branches(problem: Problem, placement: Placement) -> bool:
    """Whether a step and the writing of its record should each be in a branch of their loop.

    A few cheap chains are quick only if XLA makes that loop one kernel. Since JAX 0.12.2 it does so
    only if the body and every branch would run in order: each has few operations, or only small
    arrays. The branches keep a step's many operations apart from the large noise and records.
    Earlier versions lose by them.
    """
    chains = placement.width // len(placement.devices)
    return (
        placement.on_cpu
        and jax.__version_info__ >= (0, 12, 2)
        and chains < VECTOR_CHAINS
        and chains * bytes_of(problem.layout.point_shapes()) <= _SMALL_ARRAY_BYTES
        and not (problem.kernel.uses_gradient or problem.host_calls)
    )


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
    if uses_gradient and jax.__version_info__ < (0, 12):
        # The older emitters, where XLA still has them, compile in half the time. They also make
        # noise at half the speed, which a step of several gradients hardly feels.
        options["xla_cpu_use_fusion_emitters"] = False
    # Where every core has a block of its own, sharing an operation among cores only adds waiting.
    skipped = ["cpu-parallel-task-assigner"] if placement.fills_cores else []
    if over != "chains" and not any(map(_is_delicate, equations(jaxpr))):
        skipped.append("tree_reduction_rewriter")
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    return options | ({"xla_disable_hlo_passes": ",".join(skipped)} if skipped else {})


def has_loops(model: Model) -> bool:
    names = (equation.primitive.name for equation in equations(model.density.graph.jaxpr))
    return not {"scan", "while"}.isdisjoint(names)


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
