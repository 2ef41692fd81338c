"""JAX's switches: those that jmcmc's own code needs, and those that tell programs apart."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, NamedTuple, TypeVar

import jax

from jmcmc.tracing.precision import Precision, current_precision

Result = TypeVar("Result")

# These change what JAX reports or stores, and never what a program computes.
_REPORTING = re.compile(r"_log_|logging|explain|traceback|_cache|dump|pprint|transfer_guard")

# The rules of promotion for ranks and for types that the user has chosen.
_users_promotion: ContextVar[tuple[str, str] | None] = ContextVar("promotion", default=None)
_call: ContextVar[object] = ContextVar("call", default=None)
_memory_key = jax.make_user_context(None)


def program_settings() -> tuple[tuple[str, str], ...]:
    """Every setting in force that might change a program."""
    values = jax.config.values.items()
    return tuple((name, repr(value)) for name, value in values if _may_matter(name))


@cache
def _may_matter(name: str) -> bool:
    return not _REPORTING.search(name)


@contextmanager
def standard_promotion() -> Iterator[None]:
    """For jmcmc's arithmetic, which broadcasts. Users' functions keep the rules that they chose."""
    chosen = jax.config.jax_numpy_rank_promotion, jax.config.jax_numpy_dtype_promotion
    token = _users_promotion.set(_users_promotion.get() or chosen)
    try:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            yield
    finally:
        _users_promotion.reset(token)


@contextmanager
def users_promotion() -> Iterator[None]:
    with ExitStack() as stack:
        if chosen := _users_promotion.get():
            stack.enter_context(jax.numpy_rank_promotion(chosen[0]))
            stack.enter_context(jax.numpy_dtype_promotion(chosen[1]))
        yield


@contextmanager
def one_call() -> Iterator[None]:
    """Traces in this block share what JAX remembers of functions, and share it with no others."""
    token = _call.set(_call.get() or object())
    try:
        yield
    finally:
        _call.reset(token)


@contextmanager
def tracing_afresh() -> Iterator[None]:
    """JAX remembers the traces of jitted functions, loops' bodies and converted closures, with the
    globals that they read at the time. That memory is keyed on a context, which each call changes.
    """
    with one_call(), _memory_key(_call.get()):
        yield


@contextmanager
def outside_the_trace() -> Iterator[None]:
    """For making arrays with no code of the user's, by programs that every call may share."""
    with jax.core.eval_context(), _memory_key(None):
        yield


@contextmanager
def full_products() -> Iterator[None]:
    """A GPU rounds the factors of a float32 product to 10 bits, unless it is told not to."""
    with jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest"):
        yield


@cache
def _first_process() -> int:
    return os.getpid()


@contextmanager
def host_settings() -> Iterator[None]:
    """For a run driven from Python. It compiles, moves arrays between the host and devices of its
    own choosing, and rejects proposals that give NaN, whatever switches surround it."""
    if os.getpid() != _first_process():
        raise RuntimeError(
            "This process was forked from one that had run jmcmc, and JAX would hang in it. Start "
            'workers afresh, as multiprocessing.get_context("spawn") does.'
        )
    with (
        one_call(),
        jax.core.eval_context(),
        standard_promotion(),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.set_mesh(None),
    ):
        yield


class Settings(NamedTuple):
    """The switches that a run keeps, for work that it does later or on another thread."""

    precision: Precision
    device: Any

    @classmethod
    def current(cls) -> "Settings":
        return cls(current_precision(), jax.config.jax_default_device)

    @contextmanager
    def restored(self) -> Iterator[None]:
        with self.precision.applied(), jax.default_device(self.device), host_settings():
            yield


def with_current_settings(work: Callable[..., Result]) -> Callable[..., Result]:
    return Settings.current().restored()(work)
