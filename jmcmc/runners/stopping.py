"""Waits that end when a stop is asked for, however long the compiler or a step takes."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import ContextVar
from typing import TypeVar

import jax

from jmcmc.model.black_box import surfaced_errors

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


def stoppable(work: Callable[[], Result], *, may_be_slow: bool, calls_host: bool) -> Result:
    """Call compiled programs, in ``work`` whose effects can be dropped.

    XLA cannot be interrupted, so slow work runs on a thread of its own and is left behind.
    """
    try:
        with surfaced_errors() as errors:
            if stop_request.get() is None or not (may_be_slow or calls_host):
                return work()
            future = _on_own_thread(work)
            try:
                return result_of(future)
            except Stopped as stop:
                if calls_host:
                    # A black box with an error on record answers NaN at once, which ends the call.
                    errors.append(stop)
                    wait([future])
                raise
    except KeyboardInterrupt:
        raise Stopped from None


def _on_own_thread(work: Callable[[], Result]) -> Future[Result]:
    future: Future[Result] = Future()
    wide = jax.config.jax_enable_x64

    def run() -> None:
        try:
            with jax.enable_x64(wide):
                future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="jmcmc").start()
    return future
