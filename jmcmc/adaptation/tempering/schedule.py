"""Inverse temperatures at which neighbouring rungs swap equally often (Syed et al. 2022).

They fall from 1, the target, to 0, the reference. A rung's density is the reference times
exp(beta * excess), the excess being the log of the target over the reference.
"""

import math

import numpy as np
import scipy

from jmcmc.model.arrays import Array, namespace

# Two rungs for each unit of the barrier give the most round trips for their cost. More give better
# stepping stones, at nearly as many.
_RUNGS_FOR_EACH = 2.5
FEWEST_RUNGS = 4


def geometric(count: int, least: float) -> np.ndarray:
    """Evenly spaced in the log of beta plus ``least``."""
    betas = np.geomspace(1 + least, least, count) - least
    return np.r_[1, betas[1:-1], 0]


def rungs_for(barrier: float, most: int) -> int:
    return int(np.clip(math.ceil(_RUNGS_FOR_EACH * barrier) + 1, min(FEWEST_RUNGS, most), most))


def log_swap_ratios(betas: Array, excess: Array) -> Array:
    """For each rung and the next, along the last axis."""
    ratios = (betas[:-1] - betas[1:]) * (excess[..., 1:] - excess[..., :-1])
    xp = namespace(ratios)
    return xp.where(xp.isnan(ratios), -np.inf, ratios)


def rejection_rates(betas: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """From rows of each rung's excess. No spacing can help a draw outside the support."""
    ratios = log_swap_ratios(betas, excess)
    counted = np.isfinite(ratios)
    rejected = np.where(counted, 1 - np.exp(np.minimum(ratios, 0)), 0)
    return np.asarray((rejected.sum(0) + 0.5) / (counted.sum(0) + 1))


def distances(rates: np.ndarray) -> np.ndarray:
    """The barrier between neighbours. A rate levels off at 1, and this is linear for a normal."""
    return np.asarray(2 / math.sqrt(math.pi) * scipy.special.erfinv(np.clip(rates, 1e-4, 0.999)))


def respaced(betas: np.ndarray, lengths: np.ndarray, count: int, hottest: np.ndarray) -> np.ndarray:
    """So many, at equal distances. ``hottest`` holds the excess of draws of the reference."""
    finite = hottest[np.isfinite(hottest)]
    spread = np.subtract(*np.quantile(finite, [0.84, 0.16])) / 2 if finite.size else 0.0
    # The barrier grows in proportion to beta below this, and to its log above.
    least = float(np.clip(1 / max(spread, 1e-3), 1e-30, 1e3))
    along = np.r_[0, lengths.cumsum()]
    logs = np.interp(np.linspace(0, along[-1], count), along, np.log(betas + least))
    return np.r_[1, np.clip(np.exp(logs[1:-1]) - least, 1e-30, 1), 0]
