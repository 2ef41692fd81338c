"""Which arrays a result can hold, and the real numbers that stand for them in tables and plots."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def require_numbers(name: str, array: Any) -> None:
    """Refuse an array, or its shape and type, unless it holds numbers or booleans."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"{name} is a random key, which cannot be averaged or stored. Return numbers drawn "
            "with it, or jax.random.key_data(key)."
        )
    if not isinstance(array.dtype, np.dtype) or not np.can_cast(array.dtype, complex, "same_kind"):
        raise TypeError(f"{name} must hold numbers or booleans; got the type {array.dtype}.")


def real_names(arrays: Mapping[str, Any]) -> dict[str, tuple[str, str | None]]:
    """For each real array's name, its source, and ``"real"`` or ``"imag"`` if that is complex.

    >>> list(real_names({"a": np.ones(2), "z": np.ones(2, complex)}))
    ['a', 'z.real', 'z.imag']
    """
    names: dict[str, tuple[str, str | None]] = {}
    for source, array in arrays.items():
        if array.dtype.kind != "c":
            names[source] = source, None
            continue
        for part in ("real", "imag"):
            name = f"{source}.{part}"
            while name in arrays or name in names:
                name += "_"
            names[name] = source, part
    return names


def real_part(array: Any, part: str | None) -> np.ndarray:
    """A view of the part that ``real_names`` gave."""
    return np.asarray(array) if part is None else getattr(np.asarray(array), part)


def real_arrays(arrays: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """The same arrays, with views of its real and imaginary parts for each complex one."""
    names = real_names(arrays)
    return {name: real_part(arrays[source], part) for name, (source, part) in names.items()}
