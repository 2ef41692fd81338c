"""A random walk's proposal shape, from the spread of the chains."""

import numpy as np

from jmcmc.adaptation.points import centred, row_weights
from jmcmc.kernels import metric as metrics

# A flat direction would otherwise grow until it overflows.
SCALE_LIMIT = 1e15


def marginal_scales(metric: metrics.Metric) -> np.ndarray:
    return np.linalg.norm(metric["factor"], axis=1) if "factor" in metric else metric["scale"]


def fit_covariance(old: metrics.Metric, real: np.ndarray, worth: float) -> metrics.Metric:
    """Estimate from rows that are worth this many independent draws.

    Noise in the estimate would slow the very directions that it understates, and so feed on
    itself. Log variances and log eigenvalues of the size of that noise are therefore shrunk away.
    """
    rows = centred(real, row_weights(real / marginal_scales(old)))
    spread = np.sqrt(np.einsum("ij,ij->j", rows, rows))
    if not np.all((spread > 0) & (spread < np.inf)):
        return old
    scale = np.exp(_denoised(np.log(spread), 1.5 / np.sqrt(worth)))
    scale = np.clip(scale, 1 / SCALE_LIMIT, SCALE_LIMIT)
    if "factor" not in old:
        return {"scale": scale}
    size = len(scale)
    if len(rows) <= size:
        return {"factor": np.diag(scale)}
    rows = rows / spread
    values, vectors = np.linalg.eigh(rows.T @ rows)
    values = np.exp(_denoised(np.log(np.maximum(values, 1e-12)), 3 * np.sqrt(size / worth)))
    return {"factor": scale[:, None] * (vectors * np.sqrt(values / values.mean()))}


def _denoised(logs: np.ndarray, noise: float) -> np.ndarray:
    centre = np.median(logs)
    signal = (logs - centre) ** 4
    return centre + (logs - centre) * signal / (signal + noise**4)


def relative_size(old: metrics.Metric, new: metrics.Metric) -> float:
    """The root mean square of the old metric's steps, in units of the new."""
    if "factor" in old:
        whitened = np.linalg.solve(new["factor"], old["factor"])
        return float(np.linalg.norm(whitened) / np.sqrt(len(whitened)))
    return float(np.sqrt(np.mean((old["scale"] / new["scale"]) ** 2)))
