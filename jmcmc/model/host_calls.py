"""The black boxes of one run: the data that each is given, and the errors that they raise.

A compiled program holds only a number for each, so it serves any black box of the same shapes,
with any data, and runs on other threads never see this one's errors.
"""

import itertools
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import numpy as np

from jmcmc.model.arrays import Array, PyTree


class HostCall(Protocol):
    """One black box with its data, as XLA calls it."""

    data: tuple[PyTree, ...]

    def __call__(self, encoded: PyTree) -> PyTree: ...


# The run whose functions are being traced, if any.
current_run: ContextVar["HostCalls | None"] = ContextVar("current_run", default=None)
_numbers = itertools.count()
_numbered: weakref.WeakValueDictionary[int, HostCall] = weakref.WeakValueDictionary()


class HostCalls:
    def __init__(self) -> None:
        self.calls: list[HostCall] = []
        # XLA turns an exception in a callback into a page of its own text. So the exception waits
        # here, the black boxes answer NaN meanwhile, and the run raises it afterwards.
        self.errors: list[BaseException] = []

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Black boxes that are traced in this block belong to this run."""
        token = current_run.set(self)
        try:
            yield
        finally:
            current_run.reset(token)

    @contextmanager
    def raising(self) -> Iterator[None]:
        """Raise, unchanged, the first exception that a black box meets inside the block."""
        self.errors.clear()
        yield
        if self.errors:
            raise self.errors[0]

    def register(self, call: HostCall) -> np.ndarray:
        """An array, so that tracing takes it for a constant and not for part of the program."""
        number = next(_numbers) % 2**32
        self.calls.append(call)
        _numbered[number] = call
        return np.array([number], np.uint32)


def call_numbered(encoded: PyTree, number: Array) -> PyTree:
    return _numbered[int(np.asarray(number).flat[0])](encoded)
