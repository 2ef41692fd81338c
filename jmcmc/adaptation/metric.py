"""The metric: a square root A of a covariance, which turns white noise into steps.

In each form ``colour`` gives A v, ``whiten`` gives A^-1 v, and their transposes give A^T v and
A^-T v. They work on vectors along the last axis, in NumPy or JAX.
"""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jmcmc.model.arrays import Array, is_traced, namespace, norms
from jmcmc.model.layout import Layout

# A flat direction would otherwise grow until it overflows.
SCALE_LIMIT = 1e15
_LARGEST_UNROLLED = 4
_FEW_DIRECTIONS, _LARGE_BASIS = 4, 2**15


class DiagonalMetric(NamedTuple):
    """A = diag(scale)."""

    scale: Array

    def colour(self, vector: Array) -> Array:
        return self.scale * vector

    def whiten(self, vector: Array) -> Array:
        return vector / self.scale

    def colour_transposed(self, vector: Array) -> Array:
        return self.colour(vector)

    def whiten_transposed(self, vector: Array) -> Array:
        return self.whiten(vector)

    def as_setting(self) -> np.ndarray:
        return np.asarray(self.scale, np.float64) ** 2


class DenseMetric(NamedTuple):
    """A = factor. ``inverse`` is given where ``whiten`` runs at every step."""

    factor: Array
    inverse: Array | None = None

    @property
    def scale(self) -> np.ndarray:
        """Each value's sd."""
        return norms(np.asarray(self.factor), 1)

    def colour(self, vector: Array) -> Array:
        return product(self.factor, vector)

    def colour_transposed(self, vector: Array) -> Array:
        return product(self.factor.T, vector)

    def whiten(self, vector: Array) -> Array:
        return product(self._inverse(), vector)

    def whiten_transposed(self, vector: Array) -> Array:
        return product(self._inverse().T, vector)

    def as_setting(self) -> np.ndarray:
        factor = np.asarray(self.factor, np.float64)
        return factor @ factor.T

    def _inverse(self) -> Array:
        return np.linalg.inv(self.factor) if self.inverse is None else self.inverse


class LowRankMetric(NamedTuple):
    """A = diag(scale) (I + basis diag(stretch - 1) basis^T). Columns are orthonormal or zero.

    ``rows`` is basis^T, given where it is read at every step. XLA would transpose it each time.
    """

    scale: Array
    basis: Array
    stretch: Array
    rows: Array | None = None

    def colour(self, vector: Array) -> Array:
        return self.scale * self.corrected(vector, 1)

    def colour_transposed(self, vector: Array) -> Array:
        return self.corrected(self.scale * vector, 1)

    def whiten(self, vector: Array) -> Array:
        return self.corrected(vector / self.scale, -1)

    def whiten_transposed(self, vector: Array) -> Array:
        return self.corrected(vector, -1) / self.scale

    def as_setting(self) -> dict[str, Array]:
        return {"scale": self.scale, "basis": self.basis, "stretch": self.stretch}

    def corrected(self, vector: Array, power: int) -> Array:
        """Times this power of the symmetric factor of A."""
        rows = self.basis.T if self.rows is None else self.rows
        changes = self.stretch**power - 1

        def along_all() -> Array:
            return vector + _times(_times(vector, self.basis) * changes, rows)

        def along_first(rank: int) -> Array:
            """So few sums fuse with their terms, and are quicker than two matrix products."""
            sizes = jnp.sum(rows[:rank] * vector, -1) * changes[:rank]
            return sum((sizes[index] * rows[index] for index in range(rank)), vector)

        if not is_traced((vector, changes)):
            used = np.flatnonzero(changes)
            result = (vector @ self.basis[:, used] * changes[used]) @ rows[used]
            result += vector
            return result
        if len(changes) <= _FEW_DIRECTIONS or rows.size < _LARGE_BASIS:
            return along_all()
        # In many dimensions few directions stand out, and then the rest need not be read.
        ranks = 1, _FEW_DIRECTIONS
        branch = sum(jnp.any(changes[rank:] != 0).astype(jnp.int32) for rank in ranks)
        return jax.lax.switch(branch, [*(partial(along_first, rank) for rank in ranks), along_all])


Metric: TypeAlias = DiagonalMetric | DenseMetric | LowRankMetric


def identity(form: str, size: int, dtype: np.dtype) -> Metric:
    if form == "dense" and size > 1:
        return DenseMetric(np.eye(size, dtype=dtype))
    if form == "low_rank":
        rank = min(32, size // 2)
        basis = np.zeros((size, rank), dtype)
        return LowRankMetric(np.ones(size, dtype), basis, np.ones(rank, dtype))
    return DiagonalMetric(np.ones(size, dtype))


def with_rows(metric: Metric) -> Metric:
    """The same metric, ready to colour inside a compiled program."""
    if not isinstance(metric, LowRankMetric):
        return metric
    return metric._replace(rows=metric.basis.T.copy())


def _times(vector: Array, matrix: Array) -> Array:
    return jnp.matmul(vector, matrix, precision=jax.lax.Precision.HIGHEST)


def with_inverse(metric: Metric) -> Metric:
    """The same metric, ready to whiten inside a compiled program."""
    if not isinstance(metric, DenseMetric):
        return metric
    if is_traced(metric):
        return metric._replace(inverse=jnp.linalg.inv(metric.factor))
    inverse = np.linalg.inv(np.asarray(metric.factor, np.float64))
    return metric._replace(inverse=inverse.astype(metric.factor.dtype))


def product(matrix: Array, vector: Array) -> Array:
    if not is_traced((matrix, vector)):
        # Rows that are stored by column stay so.
        by_column = isinstance(vector, np.ndarray) and vector.ndim == 2 and vector.flags.fnc
        return (matrix @ vector.T).T if by_column else vector @ matrix.T
    if matrix.shape[1] <= _LARGEST_UNROLLED:
        # A call into a matrix library costs more than so few multiplications.
        terms = [matrix[:, column] * vector[column] for column in range(matrix.shape[1])]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(len(matrix), vector.dtype)
    # Accelerators round the factors of a float32 product unless told not to.
    return jnp.matmul(matrix, vector, precision=jax.lax.Precision.HIGHEST)


def from_covariance(covariance: Any, layout: Layout, name: str) -> DiagonalMetric | DenseMetric:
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
        return DiagonalMetric(xp.broadcast_to(xp.sqrt(matrix), (size,)).astype(layout.dtype))
    return DenseMetric(xp.linalg.cholesky(matrix).astype(layout.dtype))


def from_low_rank(arrays: dict[str, Array], layout: Layout) -> LowRankMetric:
    """Check a low-rank metric that comes from an earlier run's tuned kernel."""
    rank = np.size(arrays.get("stretch", ()))
    expected = {"scale": (layout.size,), "basis": (layout.size, rank), "stretch": (rank,)}
    got = {name: np.shape(array) for name, array in arrays.items()}
    if got != expected:
        raise ValueError(
            "metric must be a name, a covariance matrix, or the metric of a tuned kernel for this "
            f"model: expected arrays {expected}, got {got}."
        )
    return LowRankMetric(**{name: array.astype(layout.dtype) for name, array in arrays.items()})
