"""What identifies a run, as named values that stay the same in any process or release."""

import dataclasses
import hashlib
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import PyTree
from jmcmc.model.names import named_leaves
from jmcmc.model.starts import Starts
from jmcmc.problem.problem import Problem
from jmcmc.tracing.precision import Precision

_MOST_SHOWN = 4
_DRAWN_ROWS = 8

# Text is compared exactly, and arrays to within rounding.
Description = dict[str, str | np.ndarray]


def describe_model(problem: Problem) -> Description:
    """The position, the kernel and the data. Functions are compared by their values elsewhere."""
    leaves = problem.layout.leaves
    described: Description = {
        "precision": problem.layout.dtype.name,
        "init's shape": ", ".join(f"{leaf.name} {leaf.shape}" for leaf in leaves),
        "init's type": ", ".join(f"{leaf.name} {leaf.dtype.name}" for leaf in leaves),
        "constraints": ", ".join(f"{x.name} {x.constraint}" for x in leaves if x.constraint),
        "kernel": as_text(problem.kernel),
    }
    extras = problem.model.extras
    described |= dict.fromkeys(extras.graph.result if extras else (), "a function")
    return described | describe_data(problem.model.data.narrowed)


def describe_data(view: Callable[[], PyTree]) -> Description:
    try:
        leaves = jax.tree.leaves_with_path(view())
    except (TypeError, ValueError):  # a black box's data need not be a pytree
        return {"data": "an object"}
    return {f"data{jax.tree_util.keystr(path)}": as_text(leaf) for path, leaf in leaves}


def describe_starts(starts: Starts, *, drawn: bool) -> Description:
    """Starts that a function has ``drawn`` may be rounded differently by another JAX."""
    return {
        f"init ({name})": _leading(values) if drawn else as_text(_single(values))
        for name, values in named_leaves(starts.positions).items()
    }


def unrecorded_precision(description: Description, logdensity: np.dtype) -> Precision:
    """Of a run that followed JAX's switch, and took its start and data in their own types."""
    types = [own for name, own in description.items() if name.startswith(("init's type", "data"))]
    is_wide = logdensity == np.float64 or re.search(r"(float|int)64", " ".join(map(str, types)))
    return Precision(x64=bool(is_wide), widens=False)


def as_text(value: Any) -> str:
    """Like ``repr``, but without addresses, defaults or anything else that can vary."""
    if value is None or isinstance(value, str):
        return repr(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        settings = [
            f"{field.name}={text}"
            for field in dataclasses.fields(value)
            if (text := as_text(getattr(value, field.name))) != _default_text(field)
        ]
        return f"{type(value).__name__}({', '.join(settings)})"
    if isinstance(value, dict):
        return f"{{{', '.join(sorted(f'{k!r}: {as_text(v)}' for k, v in value.items()))}}}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    if callable(value):
        return "a function"
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    try:
        return _array_text(np.asarray(value))
    except (TypeError, ValueError):
        return "an object"


def differences(before: Description, now: Description) -> list[str]:
    found = []
    for name in before | now:
        old, new = before.get(name, ""), now.get(name, "")
        if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
            if old.shape != new.shape or not np.allclose(old, new, 1e-4, 1e-4 * old.std()):
                found.append(f"{name} gives other values")
        elif type(old) is not type(new) or old != new:
            found.append(f"{name} was {_shown(old)} and is now {_shown(new)}")
    return found


def _shown(value: str | np.ndarray) -> str:
    return value or "not given" if isinstance(value, str) else "drawn by a function"


def _default_text(field: dataclasses.Field[Any]) -> str | None:
    return None if field.default is dataclasses.MISSING else as_text(field.default)


def _array_text(array: np.ndarray) -> str:
    if array.dtype.kind == "O":
        return "an object"
    if array.size <= _MOST_SHOWN:
        return _numbers_text(array)
    digest = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return f"{array.dtype.name}{list(array.shape)} with checksum {digest.hexdigest()[:16]}"


def _numbers_text(array: np.ndarray) -> str:
    if array.ndim:
        return f"[{', '.join(_numbers_text(np.asarray(row)) for row in array)}]"
    return str(array[()]).removesuffix(".0")


def _single(values: np.ndarray) -> PyTree:
    return values[0] if len(values) == 1 else values


def _leading(values: np.ndarray) -> np.ndarray:
    rows = values[:: max(len(values) // _DRAWN_ROWS, 1)]
    return rows.reshape(len(rows), -1)[:, :1024].astype(np.float64)
