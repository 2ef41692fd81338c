"""Checks on kernels' settings. Traced values pass, so that settings can be vmapped over."""

from numbers import Real
from typing import Any

import jax
import numpy as np

from jmcmc.model.arrays import PyTree, as_arrays, is_traced


def check_function(name: str, function: Any, form: str) -> None:
    if not callable(function):
        raise TypeError(f"{name} must be a function {form}; got {function!r}.")


def check_positive(name: str, values: PyTree, *, scalar: bool = False) -> None:
    if values is None:
        return
    arrays = as_arrays(values, name)
    if scalar and getattr(arrays, "shape", None) != ():
        raise ValueError(f"{name} must be one number; got {values!r}.")
    if not is_traced(arrays) and not all(
        np.all(np.isfinite(array) & (array > 0)) for array in jax.tree.leaves(arrays)
    ):
        raise ValueError(f"{name} must be positive and finite, or None to tune it; got {values!r}.")


def check_rate(name: str, rate: Any) -> None:
    if rate is not None and not (isinstance(rate, Real) and 0 < float(rate) < 1):
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {rate!r}.")
