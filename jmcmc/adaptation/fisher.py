"""The metric that minimises the Fisher divergence from a standard normal.

It solves M Cov(gradient) M = Cov(position) (Seyboldt, Carlson and Carpenter). On a Gaussian
target that is exact from any d + 1 points, converged or not.
"""

import math

import numpy as np

from jmcmc.adaptation.history import centred, leading_directions, row_weights
from jmcmc.adaptation.metric import SCALE_LIMIT, DenseMetric, DiagonalMetric, LowRankMetric, Metric
from jmcmc.model.arrays import clipped, norms

_RIDGE = 1e-6
# A low-rank correction is kept only where it changes the variance by this factor.
_LEAST_STRETCH = 2.0


def fit_fisher(
    old: Metric, real: np.ndarray, gradient: np.ndarray, reach: float
) -> tuple[Metric, float]:
    """Fit a metric of the old one's form; also give the factor that keeps steps as large.

    The metric is at most ``reach`` times the positions' variance, which bounds it where the log
    density is linear and its gradient says nothing.
    """
    real = real - real[0]
    white, force = np.asarray(old.whiten(real)), np.asarray(old.colour_transposed(gradient))
    weights = row_weights(white, force)
    force = centred(force, weights)
    new: Metric
    if isinstance(old, DenseMetric):
        # In the old metric's coordinates the problem is well conditioned, so refits converge.
        factor = old.factor @ _dense(centred(white, weights), force, reach)
        scale = DenseMetric(factor).scale
        new = DenseMetric(factor * (clipped(scale, 1 / SCALE_LIMIT, SCALE_LIMIT) / scale)[:, None])
    else:
        real, centred_gradient = centred(real, weights), centred(gradient, weights)
        scale = _diagonal(real, centred_gradient, reach, np.asarray(old.scale))
        new = DiagonalMetric(np.clip(scale, 1 / SCALE_LIMIT, SCALE_LIMIT))
        if isinstance(old, LowRankMetric):
            real /= scale
            centred_gradient *= scale
            new = LowRankMetric(
                new.scale, *_low_rank(real, centred_gradient, len(old.stretch), reach)
            )
    if not all(array is None or np.isfinite(array).all() for array in new):
        return old, 1.0
    new_force = centred(np.asarray(new.colour_transposed(gradient)), weights)
    before, after = (math.sqrt(np.einsum("ij,ij->", rows, rows)) for rows in (force, new_force))
    return new, before / after if before > 0 and after > 0 else 1.0


def _diagonal(real: np.ndarray, gradient: np.ndarray, reach: float, old: np.ndarray) -> np.ndarray:
    spread, steepness = norms(real, 0), norms(gradient, 0)
    scale = np.minimum(np.sqrt(spread / steepness), np.sqrt(reach) * spread)
    return np.where((scale > 0) & (scale < np.inf), scale, old)


def _dense(real: np.ndarray, gradient: np.ndarray, reach: float) -> np.ndarray:
    count, size = real.shape
    scale = _diagonal(real, gradient, reach, np.ones(size))
    real, gradient = real / scale, gradient * scale
    if count < 2 * size + 4 or not real.any(axis=0).all():
        return np.diag(scale)
    return scale[:, None] * _solve(real.T @ real, gradient.T @ gradient, reach)


def _solve(spread: np.ndarray, steepness: np.ndarray, reach: float) -> np.ndarray:
    """A square root of M. A direction that neither covariance has seen keeps a scale near 1."""
    ridge = _RIDGE * spread * np.eye(len(spread))
    try:
        root = np.linalg.cholesky(spread + ridge)
        values, vectors = np.linalg.eigh(root.T @ (steepness + ridge) @ root)
    except np.linalg.LinAlgError:
        return np.eye(len(spread))
    return root @ vectors * np.maximum(values, max(reach**-2, 1e-14 * values[-1])) ** -0.25


def _low_rank(
    real: np.ndarray, gradient: np.ndarray, rank: int, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Directions come from one half of the rows and their stretch from the other, against noise."""
    count, size = real.shape
    basis, stretch = np.zeros((size, rank)), np.ones(rank)
    half = count // 2
    if each := min(rank, count // 16):
        found = [leading_directions(rows[:half], each) for rows in (real, gradient)]
        span = np.linalg.qr(np.hstack(found))[0]
        spread, steepness = (np.sqrt(2) * (rows[half:] @ span) for rows in (real, gradient))
        root = _solve(spread.T @ spread, steepness.T @ steepness, reach)
        vectors, values, _ = np.linalg.svd(root)
        strength = abs(2 * np.log(values))
        kept = np.argsort(-strength)[: min(rank, np.sum(strength > np.log(_LEAST_STRETCH)))]
        basis[:, : len(kept)], stretch[: len(kept)] = span @ vectors[:, kept], values[kept]
    return basis, stretch
