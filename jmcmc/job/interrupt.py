"""Ctrl-C as a request to stop at the next safe point, so that no state is left half written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from jmcmc.runners.stopping import stop_request


@contextmanager
def interruptible(*, mid_round: bool) -> Iterator[threading.Event]:
    """Yields an event that the first Ctrl-C sets. A second raises KeyboardInterrupt as usual.

    With ``mid_round``, the event also makes the round under way raise ``Stopped``.
    """
    requested = threading.Event()
    with _heeding(requested if mid_round else None), _setting_on_signal(requested):
        yield requested


def unstoppable() -> AbstractContextManager[None]:
    """For work that must be done even though a stop has been asked for."""
    return _heeding(None)


@contextmanager
def _heeding(requested: threading.Event | None) -> Iterator[None]:
    token = stop_request.set(requested)
    try:
        yield
    finally:
        stop_request.reset(token)


@contextmanager
def _setting_on_signal(requested: threading.Event) -> Iterator[None]:
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def on_signal(*_: Any) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
