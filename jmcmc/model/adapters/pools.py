"""Spread a black box's evaluations over processes of our own, or over the user's pool."""

import math
import multiprocessing
import multiprocessing.pool
import os
import pickle
import signal
import sys
import sysconfig
import weakref
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from numbers import Integral
from typing import Any

import numpy as np

from jmcmc.errors import whole_number
from jmcmc.model.adapters.host_function import HostFunction, Task

# A task costs a millisecond or two on its way, so it should hold more work than that.
_TASK_SECONDS = 0.02
_IDLE_SECONDS, _POLL_SECONDS = 30, 0.1
_MOST_PROCESSES = 1024

# In one of our own workers: the pickled function.
_installed: list[bytes] = []


def check_pool(pool: Any) -> None:
    if isinstance(pool, Integral):
        if whole_number("pool", pool, 1) > _MOST_PROCESSES:
            raise ValueError(f"pool may be at most {_MOST_PROCESSES:,} processes; got {pool}.")
    elif pool is not None and (isinstance(pool, type) or not callable(getattr(pool, "map", None))):
        raise TypeError(
            "pool must be a number of processes, or an object with a .map method, such as a "
            f"concurrent.futures executor or a Dask client; got {pool!r}."
        )


class Workers:
    """A pool for one function and its data. Our own processes start when they are first needed."""

    def __init__(self, pool: Any, function: HostFunction) -> None:
        self._pool, self._function = pool, function
        self._count = int(pool) if isinstance(pool, Integral) else os.cpu_count() or 1
        self._executor: Any = None
        self._seconds_each = math.inf

    def answer(self, task: Task, should_stop: Callable[[], bool]) -> list[np.ndarray]:
        task = task._replace(token=os.urandom(16))
        parts = [task.part(rows) for rows in np.array_split(range(task.size), self._parts(task))]
        answers, seconds = [], 0.0
        try:
            for result in self._mapped(parts):
                # Dask gives futures.
                answer, own = result.result() if hasattr(result, "result") else result
                answers.append(answer)
                seconds += own
                if should_stop():
                    return self._function.blank(task)
        except Exception as error:
            self._executor = None
            if not any("black_box" in note for note in getattr(error, "__notes__", ())):
                error.add_note(
                    "Raised by the pool of a black_box log density: a worker died, or the function "
                    "and its data could not be sent to it. Try pool=None to see it run here."
                )
            raise
        self._seconds_each = seconds / task.size
        return [np.concatenate(arrays) for arrays in zip(*answers, strict=True)]

    def _parts(self, task: Task) -> int:
        """The clock has a say only where positions are evaluated alone, and so cannot matter."""
        wanted = 0 if self._function.vectorized else task.size * self._seconds_each / _TASK_SECONDS
        return int(min(max(wanted, self._count), task.size))

    def _mapped(self, parts: list[Task]) -> Iterable[Any]:
        pool = self._pool
        if isinstance(pool, Integral):
            self._executor = self._executor or self._started()
            return iter(self._executor.map(_answer_in_worker, parts))
        if type(pool) is multiprocessing.pool.Pool:
            return _watching_processes(pool, self._function, parts)
        return iter(pool.map(self._function, parts))

    def _started(self) -> Any:
        """Fresh processes: a fork of JAX's threads can deadlock, and old ones hold old code."""
        import loky

        executor = loky.ProcessPoolExecutor(
            self._count,
            timeout=_IDLE_SECONDS,
            initializer=_install,
            initargs=(_pickled(self._function),),
        )
        weakref.finalize(self, executor.shutdown, wait=False, kill_workers=True)
        return executor


def _watching_processes(pool: Any, function: HostFunction, parts: list[Task]) -> list[Any]:
    """Such a pool replaces a dead worker in silence, and waits for ever for its task."""
    children, pending = multiprocessing.active_children(), pool.map_async(function, parts, 1)
    while not pending.ready():
        pending.wait(_POLL_SECONDS)
        children = list({*children, *multiprocessing.active_children()})
        for child in children:
            if child.exitcode and "PoolWorker" in child.name:
                raise RuntimeError(f"The worker {child.name} died with exit code {child.exitcode}.")
    return list(pending.get())


def _pickled(function: HostFunction) -> bytes:
    """The user's own module goes by value if it can, so workers see its globals as they are."""
    import cloudpickle

    module = sys.modules.get(getattr(function.function, "__module__", None) or "")
    libraries = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
    if module and not (getattr(module, "__file__", None) or libraries[0]).startswith(libraries):
        is_listed = module.__name__ in cloudpickle.list_registry_pickle_by_value()
        cloudpickle.register_pickle_by_value(module)
        try:
            with suppress(Exception):
                return bytes(cloudpickle.dumps(function))
        finally:
            if not is_listed:
                cloudpickle.unregister_pickle_by_value(module)
    return bytes(cloudpickle.dumps(function))


def _install(pickled: bytes) -> None:
    # Ctrl-C reaches every process of a terminal, and it is the run that should heed it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _installed.append(pickled)


@cache
def _installed_function() -> HostFunction:
    """Loaded at the first task, since a failure at the start would lose its message."""
    function: HostFunction = pickle.loads(_installed[0])
    return function


def _answer_in_worker(task: Task) -> Any:
    return _installed_function()(task)
