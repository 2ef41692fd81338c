"""The metric: a square root A of a covariance, which turns white noise into steps.

It is a dict of arrays in one of three forms:

- ``scale``: A = diag(scale);
- ``factor``: A is that matrix;
- ``scale``, ``basis``, ``stretch``: A = diag(scale) (I + basis diag(stretch - 1) basis^T), the
  columns of ``basis`` being orthonormal or zero.

The functions work on vectors along the last axis, in NumPy or JAX.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, is_traced, namespace
from jmcmc.model.layout import Layout

Metric = dict[str, Array]

_LARGEST_UNROLLED = 4


def identity(form: str, size: int, dtype: Any) -> Metric:
    if form == "dense" and size > 1:
        return {"factor": np.eye(size, dtype=dtype)}
    metric = {"scale": np.ones(size, dtype)}
    if form == "low_rank":
        rank = min(32, size // 2)
        metric |= {"basis": np.zeros((size, rank), dtype), "stretch": np.ones(rank, dtype)}
    return metric


def colour(metric: Metric, white: Array) -> Array:
    """A v."""
    if "factor" in metric:
        return product(metric["factor"], white)
    return metric["scale"] * _stretch(metric, white, 1)


def colour_transposed(metric: Metric, gradient: Array) -> Array:
    """A^T g: the gradient with respect to whitened coordinates."""
    if "factor" in metric:
        return product(metric["factor"].T, gradient)
    return _stretch(metric, metric["scale"] * gradient, 1)


def whiten(metric: Metric, vector: Array) -> Array:
    """A^-1 v."""
    if "factor" in metric:
        return product(namespace(metric).linalg.inv(metric["factor"]), vector)
    return _stretch(metric, vector / metric["scale"], -1)


def whiten_transposed(metric: Metric, vector: Array) -> Array:
    """A^-T v."""
    if "factor" in metric:
        return product(namespace(metric).linalg.inv(metric["factor"]).T, vector)
    return _stretch(metric, vector, -1) / metric["scale"]


def product(matrix: Array, vector: Array) -> Array:
    if not is_traced((matrix, vector)):
        return vector @ matrix.T
    if matrix.shape[1] <= _LARGEST_UNROLLED:
        # A call into a matrix library costs more than so few multiplications.
        return sum(matrix[:, column] * vector[column] for column in range(matrix.shape[1]))
    # Accelerators round the factors of a float32 product unless told not to.
    return jnp.matmul(matrix, vector, precision=jax.lax.Precision.HIGHEST)


def _stretch(metric: Metric, vector: Array, power: int) -> Array:
    if "basis" not in metric:
        return vector
    along = product(metric["basis"].T, vector) * (metric["stretch"] ** power - 1)
    return vector + product(metric["basis"], along)


def from_covariance(covariance: Any, layout: Layout, name: str) -> Metric:
    """Factorise, in float64, a variance, a vector of variances or a covariance matrix."""
    xp = namespace(covariance)
    matrix = xp.asarray(covariance) if xp is jnp else np.asarray(covariance, np.float64)
    size = layout.size
    if matrix.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{name} has shape {matrix.shape}, but there are {size} free values to move. "
            f"Give a {size} x {size} matrix, {size} variances or one variance."
        )
    if matrix.ndim < 2:
        return {"scale": xp.broadcast_to(xp.sqrt(matrix), (size,)).astype(layout.dtype)}
    return {"factor": xp.linalg.cholesky(matrix).astype(layout.dtype)}


def to_covariance(metric: Metric) -> Array:
    """The inverse of ``from_covariance``, for the diagonal and dense forms."""
    if "factor" in metric:
        factor = np.asarray(metric["factor"], np.float64)
        return factor @ factor.T
    return np.asarray(metric["scale"], np.float64) ** 2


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


def from_low_rank(metric: Metric, layout: Layout) -> Metric:
    """Check a low-rank metric that comes from an earlier run's tuned kernel."""
    rank = np.size(metric.get("stretch", ()))
    expected = {"scale": (layout.size,), "basis": (layout.size, rank), "stretch": (rank,)}
    got = {name: np.shape(array) for name, array in metric.items()}
    if got != expected:
        raise ValueError(
            "metric must be a name, a covariance matrix, or the metric of a tuned kernel for this "
            f"model: expected arrays {expected}, got {got}."
        )
    return {name: array.astype(layout.dtype) for name, array in metric.items()}
