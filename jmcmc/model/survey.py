"""What tracing a function tells about it before anything is compiled."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
from jax.extend.core import jaxprs_in_params

from jmcmc.model.arrays import PyTree

# Operations that may have no derivative, so that only trying will tell.
_DOUBTFUL = frozenset(["while", "pure_callback", "io_callback", "ffi_call", "custom_vjp_call"])


class Survey(NamedTuple):
    """``workspace`` is the size in bytes of the largest array computed from the first argument."""

    workspace: int
    calls_host: bool
    may_lack_gradient: bool
    result: PyTree


def survey(function: Callable[..., PyTree], first: PyTree, *rest: PyTree) -> Survey:
    traced, result = jax.make_jaxpr(function, return_shape=True)(first, *rest)
    varying = set(traced.jaxpr.invars[: len(jax.tree.leaves(first))])
    workspace, names = 0, set()
    for top in traced.jaxpr.eqns:
        if any(not hasattr(atom, "val") and atom in varying for atom in top.invars):
            varying.update(top.outvars)
            for equation in _equations(top):
                names.add(equation.primitive.name)
                workspace = max([workspace, *(_bytes(out.aval) for out in equation.outvars)])
    calls_host = bool(names & {"pure_callback", "io_callback"})
    return Survey(workspace, calls_host, bool(names & _DOUBTFUL), result)


def _equations(equation: Any) -> Iterator[Any]:
    yield equation
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from _equations(inner)


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "shape") else 0
