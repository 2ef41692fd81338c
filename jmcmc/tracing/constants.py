"""Give a jaxpr copies of its constants, as the user's arrays stand now.

A trace holds views of the user's NumPy arrays, which later edits would change. Where JAX narrows
an array to 32 bits, it also remembers the result for as long as anyone holds it, and hands that
to every later trace even if the array has been edited since. So jmcmc holds no such result, and
where someone else does, it reads the user's array again.

JAX's own memory of a loop's body is such a holder, and nothing short of clearing its caches makes
it let go. That is done only when it holds much, or the precision has changed.
"""

import gc
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jmcmc.tracing.jaxprs import bind, is_jaxpr, opened

_MOST_HELD_BYTES = 2**28

# The constants of earlier traces that something still holds, for each setting of jax_enable_x64.
_held: dict[bool, weakref.WeakValueDictionary[int, np.ndarray]] = {
    wide: weakref.WeakValueDictionary() for wide in (False, True)
}


def with_own_constants(make_jaxpr: Callable[[], Any]) -> Any:
    """``make_jaxpr`` is called here, so that no caller's frame keeps the original alive."""
    wide, copier = jax.config.jax_enable_x64, _Copier()
    sizes = sorted(array.nbytes for array in _held[wide].values())
    # The largest is likely to be the array in use, and would only come back.
    if len(_held[not wide]) or sum(sizes[:-1]) > _MOST_HELD_BYTES:
        jax.clear_caches()
        for arrays in _held.values():
            arrays.clear()
    closed = copier.jaxpr(make_jaxpr())
    copier.refresh_remembered()
    _held[wide].update((id(array), array) for array in copier.still_held())
    if not any(map(_holds_constants, opened(closed).eqns)):
        return closed
    # A jitted function keeps its constants inside, where new values would need a new program.
    inputs = [_like(variable.aval) for variable in opened(closed).invars]
    return jax.make_jaxpr(lambda *values: _inlined(closed, values))(*inputs)


class _Copier:
    def __init__(self) -> None:
        self._jaxprs: dict[int, Any] = {}
        self._arrays: dict[int, tuple[weakref.ref[np.ndarray], np.ndarray]] = {}

    def jaxpr(self, jaxpr: Any) -> Any:
        """The same object, if it holds nothing of the user's."""
        if id(jaxpr) not in self._jaxprs:
            self._jaxprs[id(jaxpr)] = self._rebuilt(jaxpr)
        return self._jaxprs[id(jaxpr)]

    def still_held(self) -> list[np.ndarray]:
        """JAX's forms of the user's arrays, which are of a class of their own."""
        arrays = (reference() for reference, _ in self._arrays.values())
        return [array for array in arrays if array is not None and type(array) is not np.ndarray]

    def refresh_remembered(self) -> None:
        """Call it once the original jaxpr is gone, so that what lives on is held by others."""
        pairs = ((reference(), copy) for reference, copy in self._arrays.values())
        remembered = [(held, copy) for held, copy in pairs if _may_be_stale(held)]
        if not remembered:
            return
        # JAX refers weakly to each array that it remembers.
        watched = [item() for item in gc.get_objects() if type(item) is weakref.ref]
        for source in (item for item in watched if type(item) is np.ndarray):
            for held, copy in remembered:
                if source.shape == copy.shape and _as_traced(source) is held:
                    copy[...] = source

    def _rebuilt(self, jaxpr: Any) -> Any:
        plain = opened(jaxpr)
        eqns, outvars = _mapped(self._equation, plain.eqns), _mapped(self._atom, plain.outvars)
        if eqns is not plain.eqns or outvars is not plain.outvars:
            plain = plain.replace(eqns=eqns, outvars=outvars)
        constants = getattr(jaxpr, "consts", ())
        if plain is opened(jaxpr) and not len(constants):
            return jaxpr
        if jaxpr is opened(jaxpr) and not len(constants):
            return plain
        return jaxpr.replace(jaxpr=plain, consts=[self._array(value) for value in constants])

    def _equation(self, equation: Any) -> Any:
        invars = _mapped(self._atom, equation.invars)
        params = {name: self._setting(value) for name, value in equation.params.items()}
        if invars is equation.invars and all(v is equation.params[k] for k, v in params.items()):
            return equation
        return equation.replace(invars=invars, params=params)

    def _setting(self, value: Any) -> Any:
        if isinstance(value, tuple) and any(map(is_jaxpr, value)):
            items = _mapped(self._setting, value)
            return value if items is value else getattr(value, "_make", tuple)(items)
        return self.jaxpr(value) if is_jaxpr(value) else value

    def _atom(self, atom: Any) -> Any:
        if isinstance(atom, Literal) and weakref.getweakrefcount(atom.val):
            return Literal(self._array(atom.val), atom.aval)
        return atom

    def _array(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in self._arrays:
            self._arrays[id(value)] = weakref.ref(value), np.array(value)
        return self._arrays[id(value)][1]


def _mapped(function: Callable[[Any], Any], items: Any) -> Any:
    """The same sequence, if no item changes."""
    results = [function(item) for item in items]
    return items if all(a is b for a, b in zip(results, items, strict=True)) else results


def _may_be_stale(held: np.ndarray | None) -> bool:
    """JAX refers weakly to a form that it remembers. A view of the user's own array is current."""
    if held is None or weakref.getweakrefcount(held) < 2:
        return False
    return not weakref.getweakrefcount(held.base)


def _as_traced(array: np.ndarray) -> Any:
    if array.dtype.kind not in "iufc":
        return None
    closed = jax.make_jaxpr(lambda: array)()
    return closed.consts[0] if closed.consts else opened(closed).outvars[0].val


def _holds_constants(equation: Any) -> bool:
    """Whether this is a jitted call that has constants, or makes one that has."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"]
    return bool(len(inner.consts)) or any(map(_holds_constants, opened(inner).eqns))


def _inlined(closed: Any, inputs: Any) -> list[Any]:
    jaxpr = opened(closed)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else known[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        if _holds_constants(equation):
            outputs = _inlined(equation.params["jaxpr"], read(equation.invars))
        else:
            outputs = bind(equation, *read(equation.invars))
        known.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _like(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
