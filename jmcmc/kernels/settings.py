"""Kernels' settings as pytrees, and their checks. Traced values pass, so ``vmap`` can vary them."""

import copy
import dataclasses
from collections.abc import Callable
from numbers import Real
from typing import Any, TypeVar

import jax
import numpy as np

from jmcmc.model.arrays import PyTree, as_arrays, is_traced

Settings = TypeVar("Settings")


def pytree_of(*numeric: str) -> Callable[[type[Settings]], type[Settings]]:
    """Register a frozen dataclass as a pytree whose children are the named fields.

    Rebuilding skips ``__init__``, whose checks are meant for users' values and not for the
    placeholders that JAX puts in a pytree.
    """

    def register(cls: Any) -> Any:
        static = [field.name for field in dataclasses.fields(cls) if field.name not in numeric]

        def flatten(settings: Any) -> tuple[list[Any], tuple[Any, ...]]:
            values = {name: getattr(settings, name) for name in numeric}
            # A word or flag in place of an array, as in metric="dense", is part of the structure.
            named_forms = [name for name in numeric if isinstance(values[name], str | bool)]
            children = [None if name in named_forms else values[name] for name in numeric]
            return children, tuple((name, getattr(settings, name)) for name in static + named_forms)

        def unflatten(fixed: tuple[Any, ...], children: Any) -> Any:
            settings = object.__new__(cls)
            vars(settings).update([*zip(numeric, children, strict=True), *fixed])
            return settings

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)
        return cls

    return register


def with_settings(kernel: Settings, /, **settings: Any) -> Settings:
    """A copy with these settings, unchecked: a failed tuning is a warning, not an error."""
    changed = copy.copy(kernel)
    vars(changed).update(settings)
    return changed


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


def check_covariance(name: str, covariance: Any) -> None:
    if covariance is None or is_traced(covariance):
        return
    try:
        matrix = np.asarray(covariance, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number, vector or matrix; got {covariance!r}.") from None
    variances = np.diagonal(matrix) if matrix.ndim == 2 else matrix
    if matrix.ndim > 2 or (matrix.ndim == 2 and matrix.shape[0] != matrix.shape[1]):
        raise ValueError(f"{name} must be a square matrix; got shape {matrix.shape}.")
    if not (np.isfinite(matrix).all() and (variances > 0).all()):
        raise ValueError(f"{name} must be positive definite: finite, with positive variances.")
    if matrix.ndim == 2:
        correlation = matrix / np.sqrt(np.outer(variances, variances))
        if not np.allclose(correlation, correlation.T, atol=1e-5):
            raise ValueError(f"{name} must be symmetric. For a factor L, pass L @ L.T.")
        try:
            np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{name} must be positive definite. Check its correlations, or add a little to "
                "its diagonal."
            ) from None
