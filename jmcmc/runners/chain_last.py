"""``vmap`` that keeps the chain axis last.

``jax.vmap`` moves the mapped axis to the front at every broadcast. A CPU then vectorises over a
position's few coordinates instead of over chains, and a random-walk step is five times slower.
Here the traced step is replayed one operation at a time, inside its loops and branches too: those
that would move the axis are rewritten to leave it last, and all others go through ``jax.vmap``.
The results are the same.

That is only an optimisation. A step that holds anything but JAX's own operations, free of effects,
goes to ``jax.vmap`` whole: another library's batching rule may rely on the rest of ``vmap``.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, Primitive, primitives

from jmcmc.model.arrays import Array, PyTree, select
from jmcmc.tracing.jaxprs import (
    ELEMENTWISE,
    bind,
    called,
    equations,
    loop_flags,
    scan_operands,
    varying_outputs,
    varying_results,
)

# These name their axes from the front, so one more at the back changes nothing.
_BY_AXIS = {
    *("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"),
    *("concatenate", "split", "stack", "unstack"),
}
# JAX's own operations are those that it exports, and these.
_UNEXPORTED = {
    *("empty", "empty2", "polynomial", "stack", "unstack", "tile", "platform_index"),
    *("random_wrap", "random_unwrap", "random_clone", "random_gamma_grad", "random_poisson"),
}
_EXPORTED = frozenset(
    value
    for module in (primitives, lax, lax.linalg)
    for value in vars(module).values()
    if isinstance(value, Primitive)
)


class _Value(NamedTuple):
    array: Array
    mapped: bool


def over_chains(
    function: Callable[..., PyTree], axes: PyTree, *, keep_last: bool = True
) -> Callable[..., PyTree]:
    """As ``jax.vmap(function, axes, -1)``, where every one of ``axes`` is -1 or None.

    ``keep_last=False`` leaves the order of axes inside the function to JAX.
    """

    def mapped(*arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        pairs = zip(leaves, mapped_leaves(axes, arguments), strict=True)
        values = [_Value(*pair) for pair in pairs]
        chains = next(value.array.shape[-1] for value in values if value.mapped)
        if chains == 1:
            # With no axis to map, a branch that is not taken costs nothing.
            alone = [lax.squeeze(a, [a.ndim - 1]) if is_mapped else a for a, is_mapped in values]
            result = function(*jax.tree.unflatten(structure, alone))
            return jax.tree.map(lambda leaf: _widen(_Value(leaf, False), 1), result)
        if not keep_last:
            return jax.vmap(function, axes, -1)(*arguments)

        def replay(traced: Any) -> list[Array]:
            return [_widen(value, chains) for value in _replay(traced, values, chains)]

        return replay_or_vmap(function, axes, arguments, -1, replay)

    return mapped


def replay_or_vmap(
    function: Callable[..., PyTree],
    axes: PyTree,
    arguments: tuple[PyTree, ...],
    chain_axis: int,
    replay: Callable[[Any], list[Array]],
) -> PyTree:
    """Trace one chain, and map that jaxpr by ``replay`` if it is safe to, or else by ``vmap``.

    ``chain_axis`` is 0 or -1.
    """
    leaves, structure = jax.tree.flatten(arguments)
    flags = mapped_leaves(axes, arguments)
    others = slice(None, -1) if chain_axis else slice(1, None)
    shapes = [
        jax.ShapeDtypeStruct(array.shape[others] if is_mapped else array.shape, array.dtype)
        for array, is_mapped in zip(leaves, flags, strict=True)
    ]
    trace = jax.make_jaxpr(function, return_shape=True)
    traced, result = trace(*jax.tree.unflatten(structure, shapes))
    if can_replay(traced):
        outputs = replay(traced)
    else:
        whole = partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts)
        leaf_axes = tuple(chain_axis if is_mapped else None for is_mapped in flags)
        outputs = jax.vmap(whole, leaf_axes, chain_axis)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(result), outputs)


def mapped_leaves(axes: PyTree, arguments: PyTree) -> list[bool]:
    """For each leaf of the arguments, whether ``axes`` gives it a chain axis."""
    flags = jax.tree.map(lambda axis: axis is not None, axes, is_leaf=lambda axis: axis is None)
    return jax.tree.leaves(jax.tree.broadcast(flags, arguments))


def can_replay(jaxpr: Any) -> bool:
    return all(
        (equation.primitive in _EXPORTED or equation.primitive.name in _UNEXPORTED)
        and not equation.effects
        for equation in equations(jaxpr)
    )


def _by_vmap(function: Callable[..., list[Array]], inputs: Sequence[_Value]) -> list[Array]:
    axes = tuple(-1 if value.mapped else None for value in inputs)
    return jax.vmap(function, axes, -1)(*(value.array for value in inputs))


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
    if (body := called(equation)) is not None:
        return _replay(body, inputs, chains)

    apply = partial(bind, equation)
    arrays = [value.array for value in inputs]
    if not any(value.mapped for value in inputs):
        return [_Value(array, False) for array in apply(*arrays)]
    if primitive.name in _CONTROL:
        results = _CONTROL[primitive.name](equation, inputs, chains)
        if results is not None:
            return results
    shape = (*equation.outvars[0].aval.shape, chains) if equation.outvars else ()
    if primitive.name in ELEMENTWISE:
        outputs = apply(*(_widen(value, chains, shape) for value in inputs))
    elif primitive.name in _BY_AXIS:
        outputs = apply(*(_widen(value, chains) for value in inputs))
    elif primitive.name == "broadcast_in_dim":
        axes = (*options["broadcast_dimensions"], len(shape) - 1)
        outputs = [lax.broadcast_in_dim(arrays[0], shape, axes)]
    elif primitive.name in ("reshape", "squeeze") and (
        primitive.name == "squeeze" or options["dimensions"] is None
    ):
        outputs = [arrays[0].reshape(shape)]
    else:
        outputs = _by_vmap(apply, inputs)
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


def _arrays(values: Sequence[_Value], flags: Sequence[bool], chains: int) -> list[Array]:
    return [_widen(v, chains) if flag else v.array for v, flag in zip(values, flags, strict=False)]


def _values(arrays: Sequence[Array], flags: Sequence[bool]) -> list[_Value]:
    return [_Value(*pair) for pair in zip(arrays, flags, strict=False)]


def _while(equation: Any, inputs: list[_Value], chains: int) -> list[_Value]:
    options = equation.params
    test, body = options["cond_jaxpr"], options["body_jaxpr"]
    tests, fixed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    _, flags, ragged = loop_flags(equation, [value.mapped for value in inputs])

    def is_running(carry: list[Array]) -> Array:
        return _replay(test, inputs[:tests] + _values(carry, flags), chains)[0].array

    def turn(carry: list[Array]) -> list[Array]:
        after = _replay(body, inputs[tests:fixed] + _values(carry, flags), chains)
        arrays = _arrays(after, flags, chains)
        return select(is_running(carry), arrays, carry) if ragged else arrays

    first = _arrays(inputs[fixed:], flags, chains)
    return _values(lax.while_loop(lambda carry: jnp.any(is_running(carry)), turn, first), flags)


def _scan(equation: Any, inputs: list[_Value], chains: int) -> list[_Value] | None:
    options = equation.params
    body = options["jaxpr"]
    if (len(equation.invars), len(equation.outvars)) != (len(body.in_avals), len(body.out_avals)):
        return None
    fixed, whole = scan_operands(equation)
    carries = whole - fixed
    flags = varying_results(body, [value.mapped for value in inputs], slice(fixed, whole))
    scanned, scanned_flags = [v.array for v in inputs[whole:]], [v.mapped for v in inputs[whole:]]

    def turn(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        operands = inputs[:fixed] + _values(carry, flags) + _values(rows, scanned_flags)
        arrays = _arrays(_replay(body, operands, chains), flags, chains)
        return arrays[:carries], arrays[carries:]

    first = _arrays(inputs[fixed:whole], flags, chains)
    settings = {name: options[name] for name in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(turn, first, scanned, **settings)
    return _values(last + stacked, flags)


def _cond(equation: Any, inputs: list[_Value], chains: int) -> list[_Value] | None:
    (index, *operands), branches = inputs, equation.params["branches"]
    if equation.params.get("branches_platforms") is not None:
        return None
    if index.mapped:
        results = zip(*(_replay(branch, operands, chains) for branch in branches), strict=True)
        choices = [[_widen(value, chains) for value in result] for result in results]
        return [
            _Value(lax.select_n(jnp.broadcast_to(index.array, cases[0].shape), *cases), True)
            for cases in choices
        ]
    given = [value.mapped for value in operands]
    reached = (varying_outputs(branch, given) for branch in branches)
    flags = [any(each) for each in zip(*reached, strict=True)]

    def run(branch: Any) -> list[Array]:
        return _arrays(_replay(branch, operands, chains), flags, chains)

    return _values(lax.switch(index.array, [partial(run, branch) for branch in branches]), flags)


_CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
