"""Constraints to correlation and covariance matrices, over the last two axes.

The free values fill the lower triangle of a Cholesky factor, by rows.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, namespace
from jmcmc.model.constraints import TOLERANCE, Constraint, Shape


@dataclass(frozen=True, repr=False)
class CorrelationCholesky(Constraint):
    """Each free value is the atanh of a partial correlation."""

    def __repr__(self) -> str:
        return "correlation_cholesky"

    def free_shape(self, shape: Shape) -> Shape:
        size = _side(shape, least=2)
        return (*shape[:-2], size * (size - 1) // 2)

    def constrain(self, free: Array) -> Array:
        xp, square = namespace(free), _as_lower(free, strict=True)
        # What is left of a row's length, as a product of sechs: a root of 1 - sum would cancel.
        logs = _log_cosh(square)
        return (xp.tanh(square) + _identity(square)) * xp.exp(logs - xp.cumsum(logs, -1))

    def unconstrain(self, value: Array) -> Array:
        xp = namespace(value)
        onwards = xp.cumsum(value[..., ::-1] ** 2, -1)[..., ::-1]
        rows, columns = np.tril_indices(value.shape[-1], -1)
        return xp.arcsinh(value[..., rows, columns] / xp.sqrt(onwards[..., rows, columns + 1]))

    def log_jacobian(self, free: Array) -> Array:
        rows, columns = np.tril_indices(_size_of(free, strict=True), -1)
        return (columns - rows - 1).astype(free.dtype) * _log_cosh(free)

    def contains(self, value: Array) -> Array:
        xp = namespace(value)
        is_unit = xp.abs((value**2).sum(-1) - 1) < TOLERANCE
        return is_unit & (xp.triu(value, 1) == 0).all(-1) & (_diagonal(value) > 0)


@dataclass(frozen=True, repr=False)
class Correlation(CorrelationCholesky):
    def __repr__(self) -> str:
        return "correlation"

    def constrain(self, free: Array) -> Array:
        matrix = _gram(super().constrain(free))
        return namespace(free).where(_identity(matrix), 1, matrix)

    def unconstrain(self, value: Array) -> Array:
        return super().unconstrain(_cholesky(value))

    def log_jacobian(self, free: Array) -> Array:
        size = _size_of(free, strict=True)
        return (np.tril_indices(size, -1)[1] - size).astype(free.dtype) * _log_cosh(free)

    def contains(self, value: Array) -> Array:
        return _is_covariance(value) & (namespace(value).abs(_diagonal(value) - 1) < TOLERANCE)


@dataclass(frozen=True, repr=False)
class Covariance(Constraint):
    """The factor's diagonal is held as logs."""

    def __repr__(self) -> str:
        return "covariance"

    def free_shape(self, shape: Shape) -> Shape:
        size = _side(shape, least=1)
        return (*shape[:-2], size * (size + 1) // 2)

    def constrain(self, free: Array) -> Array:
        xp, square = namespace(free), _as_lower(free, strict=False)
        is_diagonal = _identity(square)
        return _gram(xp.where(is_diagonal, xp.exp(square * is_diagonal), square))

    def unconstrain(self, value: Array) -> Array:
        xp, (rows, columns) = namespace(value), np.tril_indices(value.shape[-1])
        entries = _cholesky(value)[..., rows, columns]
        return xp.where(rows == columns, xp.log(xp.where(rows == columns, entries, 1)), entries)

    def log_jacobian(self, free: Array) -> Array:
        size = _size_of(free, strict=False)
        rows, columns = np.tril_indices(size)
        powers, twos = (size - rows + 1) * (rows == columns), math.log(2) * (rows == columns)
        return powers.astype(free.dtype) * free + twos.astype(free.dtype)

    def contains(self, value: Array) -> Array:
        return _is_covariance(value)


def _side(shape: Shape, least: int) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < least:
        raise ValueError(f"it needs a square matrix of at least {least} by {least}")
    return shape[-1]


def _size_of(free: Array, *, strict: bool) -> int:
    return math.isqrt(2 * free.shape[-1]) + strict


def _as_lower(free: Array, *, strict: bool) -> Array:
    xp, size = namespace(free), _size_of(free, strict=strict)
    places = np.zeros((size, size), np.int32)
    places[np.tril_indices(size, -strict)] = 1 + np.arange(free.shape[-1])
    return xp.concatenate([xp.zeros_like(free[..., :1]), free], -1)[..., places]


def _identity(like: Array) -> np.ndarray:
    return np.eye(like.shape[-1], dtype=like.dtype)


def _diagonal(matrix: Array) -> Array:
    return matrix.diagonal(0, -2, -1)


def _log_cosh(free: Array) -> Array:
    return namespace(free).logaddexp(free, -free) - math.log(2)


def _gram(factor: Array) -> Array:
    """Exactly symmetric, which a matrix product need not be."""
    options = {"precision": "highest"} if namespace(factor) is jnp else {}
    matrix = namespace(factor).matmul(factor, factor.mT, **options)
    return (matrix + matrix.mT) / 2


def _cholesky(matrix: Array) -> Array:
    """NaN for a matrix that is not positive definite, where NumPy would raise for all."""
    if namespace(matrix) is jnp:
        return jnp.linalg.cholesky(matrix)
    try:
        return np.linalg.cholesky(matrix.astype(np.float64)).astype(matrix.dtype)
    except np.linalg.LinAlgError:
        return matrix * np.nan if matrix.ndim == 2 else np.stack(list(map(_cholesky, matrix)))


def _is_covariance(value: Array) -> Array:
    """A flag for each row."""
    variances = _diagonal(value)
    limit = TOLERANCE**2 * variances[..., None] * variances[..., None, :]
    return ((value - value.mT) ** 2 <= limit).all(-1) & (_diagonal(_cholesky(value)) > 0)


correlation: Constraint = Correlation()
correlation_cholesky: Constraint = CorrelationCholesky()
covariance: Constraint = Covariance()
