"""NumPy's matrix products, kept to one thread while a run is stepped, tuned or judged.

After a threaded product, BLAS's workers spin for a while and take the cores from the chains.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

# BLAS does not use its threads for windows with fewer values than this.
_LEAST_THREADED = 4096


class _SharedLimit:
    """The limit is the whole process's, so the first thread sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._limit = _libraries().limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._limit.restore_original_limits()


_limit = _SharedLimit()


def one_blas_thread(values: int) -> AbstractContextManager[None]:
    return nullcontext() if values < _LEAST_THREADED else _limit


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
