"""Chains far below the others in log density: left out of the pool, and sometimes restarted."""

import numpy as np

from jmcmc.runners.window import Window

# A chain that closes less of its gap than this in a window is not on its way up.
_STALLED = 0.05


def usual_range(window: Window) -> float:
    """How far apart the log densities of converged chains lie, for a Gaussian target."""
    return 10 + 4 * np.sqrt(window.real.shape[1] + window.whole.shape[1])


def levels(window: Window) -> np.ndarray:
    """Each chain's log density over the later half of the window."""
    return window.logdensity[len(window.logdensity) // 2 :].mean(0, dtype=np.float64)


def bulk(window: Window) -> np.ndarray:
    """Flags for the chains whose log density is not far below the median."""
    level = levels(window)
    median, high = np.quantile(level, [0.5, 0.84], method="higher")
    # The upper side shows the spread that belongs to the target, as in a funnel.
    return ~(level < median - usual_range(window) - min(3 * (high - median), usual_range(window)))


def climbing(window: Window, earlier: np.ndarray) -> np.ndarray:
    """Flags for the chains that are below the bulk and closing in on it."""
    level = levels(window)
    return ~bulk(window) & (level - earlier > _STALLED * (np.median(level) - level))


def restart_sources(window: Window, earlier: np.ndarray) -> np.ndarray | None:
    """For each chain, the one whose state it should take; None if every chain keeps its own.

    A low density does not mean a low mass: a wide mode can outweigh a tall one. But a chain in a
    mode k times as wide lies about k sds or more from the best chains, in each such direction. So
    its distances bound the volume that its mode can have. It is restarted only if even that
    volume cannot make up for its density, and it has stopped climbing.
    """
    level, margin = levels(window), usual_range(window)
    top = np.sort(level)[-max(window.chains // 64, 1)]
    gap = top - level
    lost = np.flatnonzero((gap > 2 * margin) & (level - earlier < _STALLED * gap))
    if not lost.size:
        return None
    best = np.flatnonzero(gap < margin)
    lost = lost[gap[lost] > 2 * margin + _log_volume_bound(window, best, lost)]
    if not lost.size:
        return None
    sources = np.arange(window.chains)
    sources[lost] = best[np.arange(lost.size) % best.size]
    return sources


def _log_volume_bound(window: Window, best: np.ndarray, lost: np.ndarray) -> np.ndarray:
    steps = abs(window.whole[-1][:, lost] - window.whole[-1][:, best[:1]].astype(np.float64))
    bound = np.log1p(2 * steps).sum(0)
    real = window.real[len(window.real) // 2 :].astype(np.float64)
    size = real.shape[1]
    rows = real[..., best[:1024]].transpose(0, 2, 1).reshape(-1, size)
    centre, spread = rows.mean(0), rows.std(0)
    if not (spread > 0).all():
        return np.full(lost.size, np.inf)
    rows, distances = (rows - centre) / spread, (real[-1][:, lost].T - centre) / spread
    if len(rows) > 2 * size:
        values, vectors = np.linalg.eigh(rows.T @ rows / len(rows))
        distances = distances @ vectors / np.sqrt(np.maximum(values, 1e-14))
    return bound + np.log(np.maximum(2 * abs(distances), 1)).sum(1)
