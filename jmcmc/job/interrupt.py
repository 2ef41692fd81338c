"""Ctrl-C as a request to stop at the end of the round, so that no state is left half written."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[threading.Event]:
    """Yields an event that the first Ctrl-C sets. A second raises KeyboardInterrupt as usual."""
    requested = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield requested
        return

    def on_signal(*_: Any) -> None:
        if requested.is_set():
            raise KeyboardInterrupt
        requested.set()

    signal.signal(signal.SIGINT, on_signal)
    try:
        yield requested
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
