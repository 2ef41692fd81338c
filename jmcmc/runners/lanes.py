"""``vmap`` that keeps the chain axis last.

``jax.vmap`` moves the mapped axis to the front at every broadcast. A CPU then vectorises over a
position's few coordinates instead of over chains, and a random-walk step is five times slower.
Here the traced step is replayed one operation at a time: those that would move the axis are
rewritten to leave it last, and all others go through ``jax.vmap``. The results are the same.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax
from jax.extend.core import Literal

from jmcmc.model.arrays import Array, PyTree

_ELEMENTWISE = frozenset(
    "add add_any sub mul div rem pow max min and or xor eq ne lt le gt ge select_n clamp atan2 "
    "shift_left shift_right_logical".split()
)
_REDUCTIONS = frozenset("reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or".split())
# Nothing differentiates a finished step, so functions with custom derivatives are inlined too.
_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
}


class _Value(NamedTuple):
    array: Array
    mapped: bool


def over_chains(function: Callable[..., PyTree], axes: PyTree) -> Callable[..., PyTree]:
    """As ``jax.vmap(function, axes, -1)``, where every one of ``axes`` is -1 or None."""

    def mapped(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        flags = jax.tree.map(lambda axis: axis is not None, axes, is_leaf=lambda axis: axis is None)
        flags = jax.tree.map(lambda flag, tree: jax.tree.map(lambda _: flag, tree), flags, arguments)
        values = [_Value(*pair) for pair in zip(leaves, jax.tree.leaves(flags), strict=True)]
        chains = next(value.array.shape[-1] for value in values if value.mapped)
        shapes = [
            jax.ShapeDtypeStruct(array.shape[:-1] if is_mapped else array.shape, array.dtype)
            for array, is_mapped in values
        ]
        traced, result = jax.make_jaxpr(function, return_shape=True)(*structure.unflatten(shapes))
        outputs = [_widen(value, chains) for value in _replay(traced, values, chains)]
        return jax.tree.structure(result).unflatten(outputs)

    return mapped


def _replay(closed: Any, inputs: Sequence[_Value], chains: int) -> list[_Value]:
    jaxpr = closed.jaxpr
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update({v: _Value(c, False) for v, c in zip(jaxpr.constvars, closed.consts, strict=True)})

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars], chains)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Value], chains: int) -> list[_Value]:
    primitive, options = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _replay(options[_CALLS[primitive.name]], inputs, chains)

    def bind(*arrays: Array) -> list[Array]:
        result = primitive.bind(*arrays, **options)
        return result if primitive.multiple_results else [result]

    arrays = [value.array for value in inputs]
    if not any(value.mapped for value in inputs):
        return [_Value(array, False) for array in bind(*arrays)]
    shape = (*equation.outvars[0].aval.shape, chains) if equation.outvars else ()
    if primitive.name in _ELEMENTWISE:
        outputs = bind(*(_widen(value, chains, shape) for value in inputs))
    elif primitive.name in _REDUCTIONS or primitive.name in ("concatenate", "split"):
        outputs = bind(*(_widen(value, chains) for value in inputs))
    elif primitive.name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape) - 1)
        outputs = [lax.broadcast_in_dim(arrays[0], shape, axes)]
    elif primitive.name in ("reshape", "squeeze") and (
        primitive.name == "squeeze" or options["dimensions"] is None
    ):
        outputs = [arrays[0].reshape(shape)]
    else:
        outputs = jax.vmap(bind, tuple(-1 if v.mapped else None for v in inputs), -1)(*arrays)
    return [_Value(array, True) for array in outputs]


def _widen(value: _Value, chains: int, shape: tuple[int, ...] | None = None) -> Array:
    """Give a value the chain axis, and broadcast it to ``shape`` as an elementwise operand."""
    own = jax.typeof(value.array).shape
    rank = len(own) - value.mapped
    shape = shape or (*own[:rank], chains)
    if value.mapped and own == shape:
        return value.array
    axes = (*range(rank), len(shape) - 1) if value.mapped else tuple(range(rank))
    return lax.broadcast_in_dim(value.array, shape, axes)
