"""Trace the user's code as it stands now, past what JAX remembers of its arrays.

A trace holds views of the user's NumPy arrays, which later edits would change. Where JAX
narrows an array to 32 bits, it remembers the result for as long as anyone holds it, and hands that
to every later trace even if the array has been edited since. So jmcmc keeps only copies, and where
someone else holds JAX's result, it reads the user's array again.

That memory ignores the precision too. A form of the other precision would round the data of a run,
or break the user's own code after it, and only clearing JAX's caches is rid of one.
"""

import gc
import operator
import re
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Atom
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jmcmc.tracing.jaxprs import bind, equations, inner_jaxprs, is_jaxpr, opened, walk
from jmcmc.tracing.precision import differs_from_users
from jmcmc.tracing.settings import tracing_afresh

_MOST_HELD_BYTES = 2**28
# JAX keeps about 3 kB for each equation that is traced afresh.
_MOST_HELD_EQUATIONS, _FEWEST_TRACES = 20_000, 32
_MIXED_WIDTHS = re.compile(r"(?s)(?=.*[a-z]32)(?=.*[a-z]64)")

# The constants of earlier traces that something still holds.
_held: weakref.WeakValueDictionary[int, np.ndarray] = weakref.WeakValueDictionary()
# The sizes of the traces since JAX's caches were last cleared.
_held_equations: list[int] = []


def fresh_jaxpr(function: Callable[..., Any], *shapes: Any) -> tuple[Jaxpr, Any]:
    """The function's jaxpr, with its own copies of the constants, and the shapes of its result."""
    _limit_what_jax_holds()
    traced = None
    try:
        traced = _copied_trace(function, shapes)
    except TypeError as error:
        if not _MIXED_WIDTHS.match(str(error)):
            raise
    if traced is None:
        # Only now has the error let go of the failed trace, which may hold such a form too.
        jax.clear_caches()
        gc.collect()
        traced = _copied_trace(function, shapes)
    jaxpr, result = traced
    _held_equations.append(sum(1 for _ in equations(jaxpr)))
    if any(map(_holds_constants, jaxpr.eqns)):
        # A jitted function keeps its constants inside, where new values would need a new program.
        jaxpr = jax.make_jaxpr(lambda *inputs: _inlined(jaxpr, inputs))(*jaxpr.in_avals)
    return jaxpr, result


def _limit_what_jax_holds() -> None:
    """Only clearing its caches frees past calls' traces, and the arrays that their loops read."""
    sizes = sorted(array.nbytes for array in _held.values())
    # The largest is likely to be the array in use, and would only come back.
    if sum(sizes[:-1]) > _MOST_HELD_BYTES or _holds_many_traces():
        jax.clear_caches()
        _held.clear()
        _held_equations.clear()


def _holds_many_traces() -> bool:
    """One huge model's few traces must not have the caches cleared at every call."""
    return len(_held_equations) > _FEWEST_TRACES and sum(_held_equations) > _MOST_HELD_EQUATIONS


def _copied_trace(function: Callable[..., Any], shapes: Sequence[Any]) -> tuple[Jaxpr, Any]:
    with tracing_afresh():
        original, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*shapes)
    copier = _Copier()
    jaxpr = copier.copy(original)
    del original  # from here on, whatever lives on of its constants is held by others
    widths = copier.remembered_widths()
    if widths - {64 if jax.config.jax_enable_x64 else 32}:
        raise TypeError(
            "JAX holds an array that this function reads as float32 or int32, and not as float64 "
            "or int64, or the other way round. Pass it in data=, or give the function a copy."
        )
    copier.refresh_remembered()
    if widths and differs_from_users():
        jax.clear_caches()
    return jaxpr, result


class _Copier:
    def __init__(self) -> None:
        # By the identity of the originals, of which no changed one may be kept alive.
        self._jaxprs: dict[int, Jaxpr] = {}
        self._arrays: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}

    def copy(self, root: Jaxpr) -> Jaxpr:
        """A jaxpr that holds nothing of the user's stays itself, and so stays in JAX's caches."""
        for jaxpr in walk(root):
            if id(jaxpr) not in self._jaxprs:
                self._jaxprs[id(jaxpr)] = self._rebuilt(jaxpr)
        return self._jaxprs[id(root)]

    def remembered_widths(self) -> set[int]:
        """In how many bits JAX still holds the user's 64-bit arrays."""
        forms = [held for held, _ in self._held_forms() if held.dtype.kind in "iufc"]
        is_wide = lambda held: held.real.dtype.itemsize == 8
        return {64 if is_wide(own) else 32 for own in forms if is_wide(own) or _may_be_stale(own)}

    def _held_forms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """JAX's forms of the user's arrays are of a class of their own."""
        pairs = ((reference(), copy) for reference, copy in self._arrays.values())
        return [(a, copy) for a, copy in pairs if a is not None and type(a) is not np.ndarray]

    def refresh_remembered(self) -> None:
        """Read again each array whose narrowed form someone else holds, and note those forms."""
        alive = self._held_forms()
        remembered = [(held, copy) for held, copy in alive if _may_be_stale(held)]
        _held.update({id(held): held for held, _ in alive})
        if not remembered:
            return
        # JAX refers weakly to each array that it remembers.
        watched = [item() for item in gc.get_objects() if type(item) is weakref.ref]
        for source in (item for item in watched if type(item) is np.ndarray):
            for held, copy in remembered:
                if source.shape == copy.shape and _as_traced(source) is held:
                    copy[...] = source

    def _rebuilt(self, jaxpr: Jaxpr) -> Jaxpr:
        plain = opened(jaxpr)
        eqns = [self._equation(equation) for equation in plain.eqns]
        has_own = len(getattr(jaxpr, "consts", ())) or any(map(_is_users, plain.outvars))
        if not has_own and all(map(operator.is_, eqns, plain.eqns)):
            return jaxpr
        plain = plain.replace(eqns=eqns, outvars=self._atoms(plain.outvars))
        if not hasattr(jaxpr, "consts"):
            return plain
        return jaxpr.replace(jaxpr=plain, consts=[self._array(value) for value in jaxpr.consts])

    def _equation(self, equation: JaxprEqn) -> JaxprEqn:
        holds_copy = any(self._jaxprs[id(inner)] is not inner for inner in inner_jaxprs(equation))
        if not (holds_copy or any(map(_is_users, equation.invars))):
            return equation
        params = {name: self._param(value) for name, value in equation.params.items()}
        return equation.replace(invars=self._atoms(equation.invars), params=params)

    def _param(self, value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            return getattr(value, "_make", tuple)(map(self._param, value))
        return self._jaxprs.get(id(value), value)

    def _atoms(self, atoms: Iterable[Any]) -> list[Atom]:
        return [Literal(self._array(a.val), a.aval) if _is_users(a) else a for a in atoms]

    def _array(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in self._arrays:
            self._arrays[id(value)] = weakref.ref(value), np.array(value)
        return self._arrays[id(value)][1]


def _is_users(atom: Atom) -> bool:
    """Whether this is a literal that JAX made of an array with no axes, and so remembers."""
    return isinstance(atom, Literal) and bool(weakref.getweakrefcount(atom.val))


def _may_be_stale(held: np.ndarray) -> bool:
    """JAX refers weakly to a form that it remembers. A view of the user's own array is current."""
    return weakref.getweakrefcount(held) >= 2 and not weakref.getweakrefcount(held.base)


def _as_traced(array: np.ndarray) -> Any:
    if array.dtype.kind not in "iufc":
        return None
    closed = jax.make_jaxpr(lambda: array)()
    return closed.consts[0] if closed.consts else getattr(opened(closed).outvars[0], "val", None)


def _holds_constants(equation: JaxprEqn) -> bool:
    """Whether this is a jitted call that has constants, or makes one that has."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(len(inner.consts)) or any(map(_holds_constants, inner.eqns))


def _inlined(closed: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    jaxpr = opened(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Iterable[Atom]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if _holds_constants(equation):
            outputs = _inlined(equation.params["jaxpr"], read(equation.invars))
        else:
            outputs = bind(equation, *read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)
