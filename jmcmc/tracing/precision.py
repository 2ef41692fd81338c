"""The precision of one call: float64 unless the user, the device or a function says otherwise."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jmcmc.errors import first_line, suggest
from jmcmc.tracing import jaxprs

Built = TypeVar("Built")

PRECISIONS = ("float32", "float64")
_PLATFORMS_WITH_FLOAT64 = ("cpu", "gpu")


class Precision(NamedTuple):
    """``widens`` makes float64 of narrower starts and data, as ``jnp.array`` makes by default."""

    x64: bool
    widens: bool
    # Whether float32 is tried next, if the user's functions fail in this one.
    has_fallback: bool = False
    # Why this is not the precision that was tried first.
    note: str = ""

    @contextmanager
    def applied(self) -> Iterator[None]:
        users = _users_x64.get()
        tokens = (
            _current.set(self),
            _users_x64.set(jax.config.jax_enable_x64 if users is None else users),
        )
        try:
            with jax.enable_x64(self.x64):
                yield
        finally:
            _current.reset(tokens[0])
            _users_x64.reset(tokens[1])


FLOAT32, FLOAT64 = Precision(x64=False, widens=False), Precision(x64=True, widens=True)

_current: ContextVar[Precision | None] = ContextVar("precision", default=None)
# JAX's switch as it stands outside the call.
_users_x64: ContextVar[bool | None] = ContextVar("users_x64", default=None)


def current_precision() -> Precision:
    """Outside a call it is JAX's own, which the pure runners follow."""
    return _current.get() or Precision(jax.config.jax_enable_x64, widens=False)


def differs_from_users() -> bool:
    return _users_x64.get() not in (None, jax.config.jax_enable_x64)


def global_x64() -> bool:
    """JAX's switch for the whole process, which a thread's own setting hides from it."""
    with ThreadPoolExecutor(1) as elsewhere:
        return bool(elsewhere.submit(lambda: jax.config.jax_enable_x64).result())


def held_type(dtype: Any) -> np.dtype:
    """The type in which a user's array enters the run."""
    if current_precision().widens and jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.complex128 if jnp.issubdtype(dtype, jnp.complexfloating) else np.float64
    return np.dtype(jax.dtypes.canonicalize_dtype(dtype))


def precisions_for(asked: Any, devices: Any = None) -> list[Precision]:
    """Those to try in turn, for a user's ``precision`` and ``devices``."""
    if asked is not None:
        if not (isinstance(asked, str) and asked in PRECISIONS):
            raise ValueError(f"Unknown precision={asked!r}. {suggest(asked, PRECISIONS)}")
        return [FLOAT64 if asked == "float64" else FLOAT32]
    device = devices[0] if isinstance(devices, Sequence) and devices else devices
    platforms = (getattr(own, "platform", None) for own in (device, jax.config.jax_default_device))
    platform = next(filter(None, platforms), jax.default_backend())
    if platform not in _PLATFORMS_WITH_FLOAT64:
        return [FLOAT32._replace(note=f"It ran in float32, since a {platform} has no float64.")]
    return [FLOAT64._replace(has_fallback=True), FLOAT32]


@contextmanager
def first_that_works(
    precisions: Sequence[Precision], build: Callable[[], Built]
) -> Iterator[Built]:
    """What ``build`` traces in the first precision that it can, which lasts for the block."""
    # An error is not kept, since its frames hold arrays in its own precision. So if all fail, the
    # first is tried again, for its error.
    attempts = [*precisions, precisions[0]._replace(has_fallback=False)][: 2 * len(precisions) - 1]
    note = attempts[0].note
    for number, precision in enumerate(attempts, 1):
        with precision._replace(note="" if precision.x64 else note).applied():
            try:
                built = build()
            except Exception as error:  # A user's function can raise anything.
                if number == len(attempts):
                    raise
                note = f"It ran in float32, since the model fails in float64: {first_line(error)}"
                continue
            yield built
            return


def refuse_wide_callbacks(jaxpr: Jaxpr) -> None:
    """XLA calls back on threads of its own, where only JAX's global switch is in force."""
    if not (_current.get() and jax.config.jax_enable_x64):
        return
    arrays: Any = (
        atom.aval for call in jaxprs.host_calls(jaxpr) for atom in call.invars + call.outvars
    )
    is_wide = any(np.dtype(aval.dtype).name.endswith(("64", "128")) for aval in arrays)
    if is_wide and not global_x64():
        raise TypeError(
            "JAX rounds the values of a callback to 32 bits. For float64, use "
            'jmcmc.black_box, or jax.config.update("jax_enable_x64", True).'
        )
