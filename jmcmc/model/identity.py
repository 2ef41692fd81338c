"""When two calls may share a compiled program.

A program holds the values that its function read from closures and globals when it was traced.
Keyed on the function alone, as ``jax.jit`` is, it would go on sampling the old posterior after
the user rebinds ``y`` in a notebook. So the key also holds what the function can see.
"""

import dis
import functools
import threading
import types
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, TypeVar

import jax
import numpy as np

_LIBRARIES = frozenset(["jax", "jaxlib", "numpy", "scipy", "numpyro", "optax", "pytensor"])
_DEEPEST = 8
_LONGEST = 1000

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
    return tuple(tuple(_walk(thing, seen, 0, direct=True)) for thing in things)


def _walk(value: Any, seen: set[int], depth: int, direct: bool) -> Iterator[Hashable]:
    if isinstance(value, float | np.floating):
        yield float(value).hex()
    elif isinstance(value, int | str | np.integer):
        # Integers inside containers are as often counters and logs as they are parameters.
        if direct:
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
        elif (direct and not isinstance(value, list | tuple | set)) or callable(value):
            yield _Same(value)
        for child, child_is_direct in _visible(value):
            yield from _walk(child, seen, depth + 1, child_is_direct)


def _visible(value: Any) -> list[tuple[Any, bool]]:
    """What a function or container holds, and whether each is named by code directly."""
    if isinstance(value, types.MethodType):
        return [(value.__func__, True), (value.__self__, False)]
    if isinstance(value, functools.partial):
        return [(item, True) for item in (value.func, *value.args, *value.keywords.values())]
    if isinstance(value, dict | list | tuple):
        items = list(value.values() if isinstance(value, dict) else value)[:_LONGEST]
        literal = isinstance(value, tuple) or (is_numbers(items) and len(set(items)) > 1)
        return [(item, literal) for item in items]
    module = getattr(value, "__module__", None) or ""
    if module.startswith("pandas") and hasattr(value, "to_numpy"):
        return [
            (value[name] if value.ndim > 1 else value.to_numpy(), False) for name in _axes(value)
        ]
    if isinstance(value, type | types.ModuleType) or module.partition(".")[0] in _LIBRARIES:
        return []
    if isinstance(value, types.FunctionType):
        return [(item, True) for item in _variables(value)]
    return [(item, False) for item in getattr(value, "__dict__", {}).values()]


def is_numbers(items: list[Any]) -> bool:
    return all(isinstance(item, int | float) for item in items)


def _axes(table: Any) -> list[Any]:
    return list(table.columns) if table.ndim > 1 else [None]


def _variables(function: types.FunctionType) -> Iterator[Any]:
    read, written = _names(function.__code__)
    yield from function.__defaults__ or ()
    yield from (function.__kwdefaults__ or {}).values()
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name not in written:
            try:
                yield cell.cell_contents
            except ValueError:
                continue
    yield from (function.__globals__.get(name) for name in read if name not in written)


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> tuple[tuple[str, ...], frozenset[str]]:
    """The globals that code reads, and the outer variables that it assigns."""
    read: list[str] = []
    written: set[str] = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            read.append(instruction.argval)
        elif instruction.opname == "STORE_GLOBAL" or (
            instruction.opname == "STORE_DEREF" and instruction.argval in code.co_freevars
        ):
            written.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            inner_read, inner_written = _names(constant)
            read.extend(inner_read)
            written |= inner_written
    return tuple(dict.fromkeys(read)), frozenset(written)
