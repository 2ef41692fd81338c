"""A mixture with a component for each mode: its density, draws from it, and its fit to draws."""

import math
from typing import Any, NamedTuple

import numpy as np

from jmcmc.adaptation.covariance import fit_covariance
from jmcmc.adaptation.history import leading_direction, row_weights
from jmcmc.adaptation.metric import DenseMetric, DiagonalMetric
from jmcmc.model.arrays import Array, namespace

LARGEST_DENSE = 64
# Draws are split at a gap of this share of the sd on either side, if so many lie on each.
_LEAST_GAP, _FEWEST_ROWS = 0.3, 8


class Components(NamedTuple):
    """Arrays have a first axis of components. A covariance is a factor times its transpose, and
    factors are matrices, or vectors that stand for diagonal ones."""

    log_weights: Array
    centres: Array
    factors: Array
    inverses: Array
    log_determinants: Array

    @classmethod
    def of(cls, log_weights: Any, centres: Any, factors: Any) -> "Components":
        centres, factors = np.asarray(centres), np.asarray(factors)
        if factors.ndim == 3:
            inverses, logs = np.linalg.inv(factors), np.linalg.slogdet(factors)[1]
        else:
            inverses, logs = 1 / factors, np.log(factors).sum(1)
        return cls(np.asarray(log_weights), centres, factors, inverses, logs)

    def distances(self, real: Array) -> Array:
        """Squared, in each component's own sds, along a new last axis."""
        if real.ndim == 1:
            return (self._times(self.inverses, real - self.centres) ** 2).sum(-1)
        pairs = zip(self.centres, self.inverses, strict=True)
        white = (self._times(inverse, real - centre) for centre, inverse in pairs)
        return np.stack([np.einsum("...i,...i->...", own, own) for own in white], -1)

    def log_terms(self, real: Array, freedom: float = math.inf) -> Array:
        """Each weighted component's log density, as a normal or as a Student-t of that scale."""
        size, distances = self.centres.shape[-1], self.distances(real)
        if freedom == math.inf:
            shape = -0.5 * (distances + size * math.log(2 * math.pi))
        else:
            constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2)
            constant -= size / 2 * math.log(freedom * math.pi)
            shape = constant - (freedom + size) / 2 * namespace(distances).log1p(
                distances / freedom
            )
        return self.log_weights - self.log_determinants + shape

    def coloured(self, component: Any, white: Array) -> Array:
        """For one component."""
        return self.centres[component] + self._times(self.factors[component], white)

    def holds(self, real: Array) -> Array:
        """Flags for the components in whose bulk a point lies."""
        size = self.centres.shape[-1]
        return self.distances(real) < size + 4 * math.sqrt(2 * size)

    def chosen(self, which: np.ndarray) -> "Components":
        return Components(*(array[which] for array in self))

    def joined(self, other: "Components") -> "Components":
        return Components(*map(np.concatenate, zip(self, other, strict=True)))

    def _times(self, matrices: Array, vectors: Array) -> Array:
        if self.factors.ndim == 2:
            return matrices * vectors
        if vectors.ndim > 1 and matrices.ndim == 2:
            return vectors @ matrices.T
        return (matrices * vectors[..., None, :]).sum(-1)


def as_factor(sds: np.ndarray, most: int = LARGEST_DENSE) -> np.ndarray:
    return np.diag(sds) if len(sds) <= most else sds


def fit_component(
    rows: np.ndarray, worth: float, most: int = LARGEST_DENSE
) -> tuple[np.ndarray, np.ndarray] | None:
    """A centre and a factor, from rows that are worth so many independent draws.

    The factor is diagonal beyond ``most`` values.
    """
    sds = rows.std(0)
    if not ((sds > 0) & (sds < np.inf)).all():
        return None
    factor = as_factor(sds, most)
    metric = fit_covariance(
        (DenseMetric if factor.ndim == 2 else DiagonalMetric)(factor), rows, worth
    )
    return np.average(rows, 0, row_weights(rows / sds)), np.asarray(metric[0])


def clusters(rows: np.ndarray, most: int) -> list[np.ndarray]:
    """The numbers of the rows in each of at most so many groups, with empty space between them."""
    open_, found = [np.arange(len(rows))], list[np.ndarray]()
    while open_:
        members = open_.pop(0)
        is_upper = _split(rows[members]) if len(open_) + len(found) + 1 < most else None
        if is_upper is None:
            found.append(members)
        else:
            open_ += [members[is_upper], members[~is_upper]]
    return found


@np.errstate(all="ignore")
def _split(rows: np.ndarray) -> np.ndarray | None:
    """At the clearest gap along any value, or along the first principal direction."""
    count, fewest = len(rows), max(_FEWEST_ROWS, len(rows) // 200)
    if count < 2 * fewest + 1:
        return None
    rows = np.nan_to_num((rows - rows.mean(0)) / rows.std(0))
    views = np.column_stack([rows, rows @ leading_direction(rows)])
    ordered, below = np.sort(views, 0), np.arange(1, count)[:, None]
    sums, squares = ordered.cumsum(0), (ordered**2).cumsum(0)
    lower = squares[:-1] / below - (sums[:-1] / below) ** 2
    upper = (squares[-1] - squares[:-1]) / below[::-1] - ((sums[-1] - sums[:-1]) / below[::-1]) ** 2
    # A few rows have wide gaps by chance, and so has a chain that stood still in a tail.
    gaps = np.diff(ordered, axis=0) / np.sqrt(np.maximum(lower, upper))
    distinct = (np.diff(ordered, axis=0) > 0).cumsum(0)
    fewer = np.minimum(distinct, distinct[-1] + 1 - distinct)
    gaps = np.where(fewer >= fewest, np.nan_to_num(gaps) - 10 / np.maximum(fewer, 1), 0)
    row, view = np.unravel_index(gaps.argmax(), gaps.shape)
    return views[:, view] > ordered[row, view] if gaps[row, view] > _LEAST_GAP else None
