"""What an array can lose on its way into JAX: its mask, or digits that matter."""

import contextlib
import functools
import inspect
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from jmcmc.tracing.fingerprint import closed_over

USE_FLOAT64 = 'Sample with precision="float64".'
_KEEP_FLOAT64 = "Keep them in a float64 NumPy array: jnp.array and jnp.asarray round to float32."

# Rounding, as a share of the values' own spread, that earns a warning and overturns a verdict.
_NOTICEABLE, _GRAVE = 1e-3, 0.1
_MOST_ROWS = 4096
# The search for an array's name stops after so many objects, and so many items of one container.
_MOST_SEARCHED, _MOST_ITEMS = 1000, 64


class Loss(NamedTuple):
    message: str
    grave: bool = False


def refuse_masked(name: str, value: object) -> None:
    if _hidden(value):
        raise ValueError(
            f"{name} is a masked array, and JAX would read the {_hidden(value):,} values under its "
            "mask. Pass .compressed(), or pass .filled(0) and the mask as two arrays and leave "
            "those terms out with jnp.where."
        )


def refuse_overflow(name: str, given: ArrayLike, held: np.ndarray) -> None:
    if held.dtype.kind in "iu" and not np.array_equal(held, np.asarray(given)):
        raise ValueError(
            f"{name} holds integers too large for {held.dtype}. Make them floats, or use 64-bit "
            'types: precision="float64" in sample, or jax_enable_x64 for the pure runners.'
        )


@np.errstate(all="ignore")
def rounding(name: str, given: ArrayLike, held: np.ndarray) -> Loss | None:
    """Each column of a matrix is judged by its own spread, as each is usually one variable."""
    exact = np.asarray(given)
    was_rounded = exact.dtype == np.float32
    if not (exact.size and (was_rounded or held.dtype == np.float32)):
        return None
    columns = exact.shape[-1] if exact.ndim > 1 and exact.size >= 8 * exact.shape[-1] else 1
    step = max(exact.size // columns // _MOST_ROWS, 1)
    exact, held = (a.reshape(-1, columns)[::step].astype(np.float64) for a in (exact, held))
    finite = np.isfinite(exact)
    exact, held = np.where(finite, exact, 0), np.where(finite, held, 0)
    if was_rounded:
        held = exact + _typical_rounding(exact)
    size = np.maximum(abs(exact).max(0), np.finfo(np.float64).tiny)
    count = np.maximum(finite.sum(0), 1)
    error = np.sqrt((((held - exact) / size) ** 2).sum(0) / count)
    centred = np.where(finite, exact / size - (exact / size).sum(0) / count, 0)
    spread = np.sqrt((centred**2).sum(0) / count)
    # Values that are all equal lose nothing, unless they overflow or vanish.
    spread = np.where(spread > 1e-14, spread, 1)
    worst = int(np.argmax(error / spread))
    if (share := error[worst] / spread[worst]) <= _NOTICEABLE:
        return None
    where = f"column {worst} of {name}" if columns > 1 else name
    repair = _KEEP_FLOAT64 if was_rounded or jax.config.jax_enable_x64 else USE_FLOAT64
    return Loss(
        f"float32 cannot hold {where}: values of about {size[worst]:.3g} with a spread of "
        f"{spread[worst] * size[worst]:.2g} are rounded by {error[worst] * size[worst]:.2g}. "
        f"{repair} Or shift and rescale them first.",
        grave=share > _GRAVE,
    )


def _typical_rounding(columns: np.ndarray) -> np.ndarray:
    """Of values that came as float32. Small whole numbers lost nothing; equal ones show none."""
    gaps = np.spacing(abs(columns).astype(np.float32)).astype(np.float64)
    is_exact = ((columns == columns.round()) & (gaps <= 1)).all(0) | (np.ptp(columns, 0) == 0)
    return np.where(is_exact, 0, gaps / np.sqrt(12))


def among_constants(holder: object, constants: list[Any], name: str = "") -> dict[str, Loss]:
    """Losses of the arrays that a function closes over, or that any other object holds.

    The search only names what to warn of: an array counts if the trace holds its very values.
    """
    is_wanted = lambda array: isinstance(array, np.ndarray) or _is_float32_in_jax(array)
    arrays = [np.asarray(constant) for constant in constants if is_wanted(constant)]
    found = {}
    for label, value in _arrays_in_reach(name, holder) if arrays else ():
        given = np.asarray(value)
        for held in (array for array in arrays if array.size == given.size > 1):
            loss = rounding(label, given, held.reshape(given.shape))
            if _hidden(value):
                loss = Loss(
                    f"{label} is a masked array, and JAX was given the {_hidden(value):,} values "
                    "under its mask. Unless the model leaves them out itself, the draws are wrong. "
                    "Use .compressed(), or .filled(0) with the mask."
                )
            with np.errstate(all="ignore"):
                if loss and np.array_equal(given.astype(held.dtype).ravel(), held.ravel(), True):
                    found[label] = loss
    return found


def _is_float32_in_jax(value: Any) -> bool:
    is_concrete = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return is_concrete and value.dtype == np.float32 and value.is_fully_addressable


def _hidden(value: object) -> int:
    """How many values lie under a mask. Importing ``numpy.ma`` to ask would be slow."""
    return int(np.sum(getattr(value, "mask", 0))) if isinstance(value, np.ndarray) else 0


def _arrays_in_reach(root: str, holder: object) -> Iterator[tuple[str, Any]]:
    queue, seen = list(_members(root, holder)), {id(holder)}
    # The queue grows as it is read, so the nearest names come first.
    for name, value in islice(queue, _MOST_SEARCHED):
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(getattr(type(value), "dtype", None), property) or type(value) is np.ndarray:
            is_numeric = getattr(value.dtype, "kind", "") in ("f", "i")
            if _is_float32_in_jax(value) or (is_numeric and not hasattr(value, "sharding")):
                yield name, value
        elif len(queue) < _MOST_SEARCHED:
            queue.extend(_members(name, value))


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, functools.partial):
        yield name, value.func
        with contextlib.suppress(TypeError, ValueError):
            call = inspect.signature(value.func).bind_partial(*value.args, **value.keywords)
            yield from call.arguments.items()
    elif inspect.ismethod(value):
        yield from ((name, value.__func__), ("self", value.__self__))
    elif hasattr(type(value), "_users_program"):
        # An adapter's own attributes would mean nothing to the user.
        yield name, value._users_program()
    elif _is_library(value):
        if hasattr(type(value), "columns"):
            yield from ((f"{name}[{key!r}]", column) for key, column in value.items())
        elif hasattr(value, "__wrapped__"):
            yield name, value.__wrapped__
    elif inspect.isfunction(value):
        yield from closed_over(value).items()
        code = value.__code__
        inner = (constant for constant in code.co_consts if inspect.iscode(constant))
        names = [name for own in (code, *inner) for name in own.co_names]
        yield from ((key, value.__globals__[key]) for key in names if key in value.__globals__)
    elif isinstance(value, Mapping | list | tuple):
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        yield from ((f"{name}[{key!r}]", item) for key, item in islice(items, _MOST_ITEMS))
    elif not (inspect.ismodule(value) or inspect.isclass(value)):
        attributes = getattr(value, "__dict__", {})
        yield from ((f"{name or 'self'}.{key}", item) for key, item in attributes.items())


def _is_library(value: object) -> bool:
    module = value.__module__ if inspect.isfunction(value) else type(value).__module__
    return str(module).partition(".")[0] in ("jax", "jaxlib", "numpy", "numpyro", "pandas", "scipy")
