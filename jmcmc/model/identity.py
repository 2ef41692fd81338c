"""When two calls may share a compiled program.

A program holds the values that its function read from closures and globals when it was traced.
Keyed on the function alone, as ``jax.jit`` is, it would go on sampling the old posterior after
the user rebinds ``y`` in a notebook. So the key also holds what the function can see.
"""

import contextlib
import dis
import functools
import threading
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np

_LIBRARIES = frozenset(["jax", "jaxlib", "numpy", "scipy", "numpyro", "optax", "pytensor"])
_DEEPEST = 8
_LONGEST = 100_000

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A cache of the few things last used, so that memory stays flat over many models."""

    def __init__(self, size: int = 32) -> None:
        self._size = size
        self._values: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
                if len(self._values) > self._size:
                    self._values.popitem(last=False)
            self._values.move_to_end(key)
            return self._values[key]


class _Same:
    """Equal only to a wrapper of the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def identify(*things: Any) -> Hashable:
    """A key that changes when these functions, or the values that they can see, change."""
    seen: set[int] = set()
    return tuple(tuple(_walk(_Held(thing, direct=True), seen, 0)) for thing in things)


class _Held(NamedTuple):
    """``direct``: code names it. ``logged``: that code writes into it, as to count its calls."""

    value: Any
    direct: bool = False
    logged: bool = False


def _walk(held: _Held, seen: set[int], depth: int) -> Iterator[Hashable]:
    value = held.value
    if isinstance(value, float | np.floating):
        yield float(value).hex()
    elif isinstance(value, int | str | np.integer):
        if not held.logged:
            yield value
    elif isinstance(value, np.ndarray):
        if value.dtype.kind in "biuf":
            yield value.shape, value.dtype, zlib.crc32(np.ascontiguousarray(value).data)
    elif isinstance(value, jax.Array):
        if not isinstance(value, jax.core.Tracer):
            yield _Same(value)
    elif value is not None and id(value) not in seen and depth < _DEEPEST:
        seen.add(id(value))
        if isinstance(value, types.MethodType):
            yield _Same(value.__self__)
        elif (held.direct and not isinstance(value, list | tuple | set)) or callable(value):
            yield _Same(value)
        for child in _visible(value, held.logged):
            yield from _walk(child, seen, depth + 1)


def _visible(value: Any, logged: bool) -> list[_Held]:
    """What a function or container holds."""
    if isinstance(value, types.MethodType):
        return [_Held(value.__func__, True), _Held(value.__self__, False, _logs(value.__func__))]
    if isinstance(value, functools.partial):
        return [_Held(item, True) for item in (value.func, *value.args, *value.keywords.values())]
    if isinstance(value, dict | list | tuple):
        items = list(value.values() if isinstance(value, dict) else value)
        return [_Held(item, isinstance(value, tuple), logged) for item in items[:_LONGEST]]
    module = getattr(value, "__module__", None) or ""
    if module.startswith("pandas") and hasattr(value, "to_numpy"):
        columns = [value[name] for name in value.columns] if value.ndim > 1 else [value]
        return [_Held(column.to_numpy()) for column in columns]
    if isinstance(value, type | types.ModuleType) or module.partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(value, types.FunctionType):
        return list(_variables(value))
    call = type(value).__call__ if callable(value) else None
    held = [_Held(item, False, logged or _logs(call)) for item in _attributes(value)]
    return [*held, _Held(call)] if isinstance(call, types.FunctionType) else held


def _attributes(value: Any) -> Iterable[Any]:
    # A logger, stream or mock changes whenever it is used.
    if type(value).__module__.partition(".")[0] in ("logging", "io", "_io", "unittest"):
        return ()
    return list(getattr(value, "__dict__", {}).values())


def _logs(method: Any) -> bool:
    """Whether a method writes into its own object."""
    code = getattr(method, "__code__", None)
    return bool(code and code.co_argcount and code.co_varnames[0] in _names(code).changed)


def _variables(function: types.FunctionType) -> Iterator[_Held]:
    code = function.__code__
    names = _names(code)
    positional = code.co_varnames[: code.co_argcount]
    values = dict(zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False))
    values |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the cell is still empty
            values[name] = cell.cell_contents
    for name, value in [*values.items(), *((n, function.__globals__.get(n)) for n in names.read)]:
        if name not in names.assigned:
            yield _Held(value, True, name in names.changed and not isinstance(value, int | str))


class _Names(NamedTuple):
    """The globals that code reads, the outer variables it assigns, and those it writes into."""

    read: tuple[str, ...]
    assigned: frozenset[str]
    changed: frozenset[str]


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    read: list[str] = []
    assigned: set[str] = set()
    changed: set[str] = set()
    # In ``calls[0] += 1`` or ``calls.append(1)``, the store begins where the variable does.
    variable_at: dict[Any, str] = {}
    for instruction in dis.get_instructions(code):
        operation, name, where = instruction.opname, instruction.argval, instruction.positions
        place = where and (where.lineno, where.col_offset)
        if operation.startswith(("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_FAST")):
            variable_at[place] = name
        if operation == "LOAD_GLOBAL":
            read.append(name)
        elif operation == "STORE_GLOBAL" or (
            operation == "STORE_DEREF" and name in code.co_freevars
        ):
            assigned.add(name)
        elif operation in ("STORE_SUBSCR", "STORE_ATTR") or (
            operation in ("LOAD_ATTR", "LOAD_METHOD") and name in ("append", "extend", "update")
        ):
            changed.add(variable_at.get(place, ""))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner = _names(constant)
            read.extend(inner.read)
            assigned |= inner.assigned
            changed |= inner.changed
    return _Names(tuple(dict.fromkeys(read)), frozenset(assigned), frozenset(changed))
