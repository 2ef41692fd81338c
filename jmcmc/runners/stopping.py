"""Ctrl-C as a request to stop at the next safe point, however long the compiler or a step takes."""

import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, TypeVar

from jmcmc.model.host_calls import HostCalls
from jmcmc.tracing.settings import with_current_settings

POLL_SECONDS = 0.1

Result = TypeVar("Result")

# Set by whoever drives a run, so that it also reaches the side runs of a burn-in rule.
stop_request: ContextVar[threading.Event | None] = ContextVar("stop_request", default=None)


class Stopped(KeyboardInterrupt):
    """An interruption that changed no state, so that the work can be taken up again."""


@contextmanager
def interruptible(*, mid_round: bool = True) -> Iterator[threading.Event]:
    """Yields an event that the first Ctrl-C sets. A second raises KeyboardInterrupt as usual.

    With ``mid_round``, the event also makes the round under way raise ``Stopped``.
    """
    requested = threading.Event()

    def on_signal(*_: Any) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    is_main = threading.current_thread() is threading.main_thread()
    is_ours = is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, on_signal)
    try:
        with heeding(requested if mid_round else None):
            yield requested
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def heeding(request: threading.Event | None) -> Iterator[None]:
    """None is for work that must be done even though a stop has been asked for."""
    token = stop_request.set(request)
    try:
        yield
    finally:
        stop_request.reset(token)


def raise_if_stopped(request: threading.Event | None) -> None:
    if request is not None and request.is_set():
        raise Stopped


def result_of(future: Future[Result]) -> Result:
    """Wait for a future, unless a stop is asked for first."""
    request = stop_request.get()
    while request is not None and not wait([future], POLL_SECONDS).done:
        raise_if_stopped(request)
    return future.result()


def stoppable(
    work: Callable[[], Result], *, may_be_slow: bool, host_calls: HostCalls | None
) -> Result:
    """Call compiled programs, in ``work`` whose effects can be dropped.

    XLA cannot be interrupted, so slow work runs on a thread of its own and is left behind.
    """
    try:
        with host_calls.raising() if host_calls else nullcontext():
            if stop_request.get() is None or not (may_be_slow or host_calls):
                return work()
            future = _on_own_thread(work)
            try:
                return result_of(future)
            except Stopped as stop:
                if host_calls:
                    # A black box with an error on record answers NaN at once, which ends the call.
                    host_calls.errors.append(stop)
                    wait([future])
                raise
    except KeyboardInterrupt:
        raise Stopped from None


def _on_own_thread(work: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()
    work = with_current_settings(work)

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jmcmc").start()
    return future
