"""A random walk's proposal shape, from the spread of the chains."""

import numpy as np

from jmcmc.adaptation.history import centred, median, row_weights
from jmcmc.adaptation.metric import SCALE_LIMIT, DenseMetric, DiagonalMetric, Metric


def fit_covariance(old: Metric, real: np.ndarray, worth: float) -> Metric:
    """Estimate from rows that are worth this many independent draws.

    Noise in the estimate would slow the very directions that it understates, and so feed on
    itself. Log variances and log eigenvalues of the size of that noise are therefore shrunk away.
    """
    rows = centred(real, row_weights(real / old.scale))
    spread = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    if not np.all((spread > 0) & (spread < np.inf)):
        return old
    scale = np.exp(_denoised(np.log(spread), 1.5 / np.sqrt(worth)))
    scale = np.clip(scale, 1 / SCALE_LIMIT, SCALE_LIMIT)
    if not isinstance(old, DenseMetric):
        return DiagonalMetric(scale)
    size = len(scale)
    if len(rows) <= size:
        return DenseMetric(np.diag(scale))
    rows = rows / spread
    values, vectors = np.linalg.eigh(rows.T @ rows)
    values = np.exp(_denoised(np.log(np.maximum(values, 1e-12)), 3 * np.sqrt(size / worth)))
    return DenseMetric(scale[:, None] * (vectors * np.sqrt(values / values.mean())))


def blend_covariance(old: Metric, real: np.ndarray, worth: float) -> Metric:
    """The rows' covariance, with the old one as a prior that is worth as many draws as values."""
    rows = centred(real, row_weights(np.asarray(old.whiten(real - real[0]))))
    white = np.asarray(old.whiten(rows))
    if not np.isfinite(white).all():
        return old
    share = worth / (worth + (white.shape[1] if isinstance(old, DenseMetric) else 4))
    new: Metric
    if isinstance(old, DenseMetric):
        values, vectors = np.linalg.eigh(white.T @ white)
        new = DenseMetric(old.factor @ (vectors * np.sqrt(share * values.clip(0) + 1 - share)))
    else:
        new = DiagonalMetric(old.scale * np.sqrt(share * (white**2).sum(0) + 1 - share))
    return new if new.scale.min() > 1 / SCALE_LIMIT and new.scale.max() < 10 * SCALE_LIMIT else old


def widened(metric: Metric, factor: float) -> Metric:
    if isinstance(metric, DenseMetric):
        return DenseMetric(factor * metric.factor)
    return DiagonalMetric(factor * metric.scale)


def _denoised(logs: np.ndarray, noise: float) -> np.ndarray:
    centre = median(logs)
    signal = (logs - centre) ** 4
    return centre + (logs - centre) * signal / (signal + noise**4)


def relative_size(old: Metric, new: Metric) -> float:
    """The root mean square of the old metric's steps, in units of the new."""
    if isinstance(old, DenseMetric) and isinstance(new, DenseMetric):
        whitened = np.linalg.solve(new.factor, old.factor)
        return float(np.linalg.norm(whitened) / np.sqrt(len(whitened)))
    return float(np.sqrt(np.mean((old.scale / new.scale) ** 2)))
