"""The black boxes of one run: the data that each is given, and the errors that they raise.

A compiled program holds only a number for each, so it serves any black box of the same shapes,
with any data, and runs on other threads never see this one's errors.
"""

import itertools
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

_tracing_for: ContextVar["HostCalls | None"] = ContextVar("tracing_for", default=None)
_originals: ContextVar[dict[int, tuple[Any, Any]]] = ContextVar("originals")
_numbers = itertools.count()
_numbered: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


class HostCalls:
    def __init__(self) -> None:
        self.calls: list[Any] = []
        # XLA turns an exception in a callback into a page of its own text. So the exception waits
        # here, the black boxes answer NaN meanwhile, and the run raises it afterwards.
        self.errors: list[BaseException] = []

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Black boxes that are traced in this block belong to this run."""
        token = _tracing_for.set(self)
        try:
            yield
        finally:
            _tracing_for.reset(token)

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise, unchanged, the first exception that a black box meets inside the block."""
        self.errors.clear()
        yield
        if self.errors:
            raise self.errors[0]

    def register(self, call: Any) -> np.ndarray:
        """An array, so that tracing takes it for a constant and not for part of the program."""
        number = next(_numbers) % 2**32
        self.calls.append(call)
        _numbered[number] = call
        return np.array([number], np.uint32)


def current_run() -> HostCalls | None:
    return _tracing_for.get()


def call_numbered(number: Any) -> Any:
    return _numbered[int(np.asarray(number).flat[0])]


@contextmanager
def standing_for(pairs: Iterable[tuple[Any, Any]]) -> Iterator[None]:
    """In this block, the first of each pair is traced data, and the second what the user gave."""
    token = _originals.set({id(traced): (traced, given) for traced, given in pairs})
    try:
        yield
    finally:
        _originals.reset(token)


def as_given(value: Any) -> Any:
    """The user's own object, if this stands for one."""
    return _originals.get({}).get(id(value), (None, value))[1]
