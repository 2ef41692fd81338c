"""A key that is equal for two jaxprs only if they compute the same thing from the same inputs.

Whatever is not understood is compared by identity, which can cost a compilation but never gives
the wrong program.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Atom
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jmcmc.tracing.jaxprs import is_jaxpr, opened, raises_only, walk

# Derivatives are taken before a jaxpr is keyed, so their rules are never run again.
_DERIVATIVE_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_IMMUTABLE = (
    *(bool, int, str, bytes, np.dtype, types.CodeType),
    *(jax.tree_util.PyTreeDef, jax.ShapeDtypeStruct, jax.core.ShapedArray),
)
_DEEPEST_CLOSURE = 8


class Fingerprint:
    """A nested tuple that is hashed only once."""

    def __init__(self, parts: tuple[Hashable, ...]) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or self._hash != other._hash:
            return False
        return self._parts == other._parts


def fingerprint(root: Jaxpr) -> Fingerprint:
    """The values of the jaxpr's own constants are left out: they are passed as arguments."""
    known: dict[int, Fingerprint] = {}
    for jaxpr in walk(root):
        if id(jaxpr) not in known:
            known[id(jaxpr)] = _of_jaxpr(opened(jaxpr), known)
    return known[id(root)]


def _of_jaxpr(jaxpr: Jaxpr, known: dict[int, Fingerprint]) -> Fingerprint:
    numbers: dict[Var, int] = {}

    def defined(variables: Sequence[Var]) -> Hashable:
        for variable in variables:
            numbers[variable] = len(numbers)
        return tuple(variable.aval for variable in variables)

    def read(atoms: Sequence[Atom]) -> Hashable:
        return tuple(
            (atom.aval, _of_array(atom.val)) if isinstance(atom, Literal) else numbers[atom]
            for atom in atoms
        )

    parts = [defined(jaxpr.constvars), defined(jaxpr.invars)]
    for equation in jaxpr.eqns:
        inputs, settings = read(equation.invars), _of_settings(equation, known)
        # The context holds such switches as the user's function set for itself.
        parts.append((equation.primitive, inputs, settings, equation.ctx))
        parts.append(defined(equation.outvars))
    return Fingerprint((*parts, read(jaxpr.outvars)))


def _of_settings(equation: JaxprEqn, known: dict[int, Fingerprint]) -> Hashable:
    settings = []
    for name, value in equation.params.items():
        if name == "callback":
            settings.append(_of_error(value) if raises_only(equation) else _Callback(value))
        elif name not in _DERIVATIVE_RULES.get(equation.primitive.name, ()):
            settings.append((name, _of_value(value, known)))
    return tuple(settings)


def _of_value(value: Any, known: dict[int, Fingerprint]) -> object:
    if is_jaxpr(value):
        return known.get(id(value), object()), tuple(map(_of_array, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return type(value), tuple(_of_value(item, known) for item in value)
    if isinstance(value, float | np.ndarray | np.generic | jax.Array):
        return _of_array(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value


def _of_array(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer | jax.Ref):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, _of_array(jax.random.key_data(value))
    array = np.asarray(value)
    content = array.tobytes()
    digest = content if array.size <= 1 else hashlib.sha256(content).digest()
    return array.dtype, array.shape, digest


def _of_error(callback: Any) -> Hashable:
    """Equinox closes over the call stack too, which differs at every line that samples."""
    function = callback.callback_func
    return function.__code__, repr(closed_over(function).get("msgs"))


@dataclasses.dataclass(eq=False)
class _Callback:
    """A function that the program calls as it runs, and so reads what it reads then.

    One that the user's function defines afresh at each call is equal to its earlier selves for as
    long as they have the same code and close over the same objects.
    """

    function: Callable[..., Any]

    def __hash__(self) -> int:
        return hash(type(self.function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Callback) and _same(self.function, other.function, 0)


def _same(one: Any, other: Any, depth: int) -> bool:
    if one is other:
        return True
    if type(one) is not type(other) or depth > _DEEPEST_CLOSURE:
        return False
    if isinstance(one, _IMMUTABLE):
        return bool(one == other)
    if isinstance(one, float):
        return bool(one.hex() == other.hex())
    own, others = _fixed_parts(one), _fixed_parts(other)
    if own is None or others is None or len(own) != len(others):
        return False
    return all(_same(a, b, depth + 1) for a, b in zip(own, others, strict=True))


def _fixed_parts(value: Any) -> tuple[Any, ...] | None:
    """All that makes up a value which cannot be changed in place; None for any other."""
    if isinstance(value, tuple):
        return value
    if isinstance(value, types.FunctionType):
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, value.__globals__, *defaults, *closed_over(value).items()
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, functools.partial):
        return value.func, value.args, tuple(value.keywords.items())
    if getattr(getattr(value, "__dataclass_params__", None), "frozen", False):
        return tuple(getattr(value, field.name) for field in dataclasses.fields(value))
    return None


def closed_over(function: types.FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells if cell != types.CellType()}
