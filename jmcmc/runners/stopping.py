"""Waits that end when a stop is asked for, however long the compiler or a step takes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import nullcontext
from contextvars import ContextVar
from typing import TypeVar

from jmcmc.model.host_calls import HostCalls
from jmcmc.tracing.settings import with_current_settings

POLL_SECONDS = 0.1

Result = TypeVar("Result")

# Set by whoever drives a run, so that it also reaches the ensembles inside a burn-in rule.
stop_request: ContextVar[threading.Event | None] = ContextVar("stop_request", default=None)


class Stopped(KeyboardInterrupt):
    """An interruption that changed no state, so that the work can be taken up again."""


def result_of(future: Future[Result]) -> Result:
    """Wait for a future, unless a stop is asked for first."""
    request = stop_request.get()
    while request is not None and not wait([future], POLL_SECONDS).done:
        if request.is_set():
            raise Stopped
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
