"""Estimators of a density's log normalising constant, with standard errors from independent units.

A unit is a chain, or a long stretch of one.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

# With fewer, the error of the error would spoil an interval of two standard errors.
FEWEST_UNITS = 32


class Estimate(NamedTuple):
    """``support`` is how many equal terms the sum with the most uneven terms is worth."""

    value: float
    error: float
    support: float


@np.errstate(all="ignore")
def stepping_stones(log_sums: np.ndarray) -> Estimate:
    """From ``(2, pair, unit)`` sums, up from a pair's hotter rung and down from its colder one.

    Both reach the density halfway between the rungs. That has far less variance than a whole step
    (Xie et al. 2011), and holds even where the target's support is not the reference's.
    """
    totals = scipy.special.logsumexp(log_sums, -1, keepdims=True)
    shares, units = np.exp(log_sums - totals), log_sums.shape[-1]
    influence = (shares[0] - shares[1]).sum(0)
    error = math.sqrt((influence**2).sum() * units / (units - 1)) if units > 1 else math.nan
    return Estimate(
        float((totals[0] - totals[1]).sum()), error, float(1 / (shares**2).sum(-1).max())
    )


@np.errstate(all="ignore")
def bridge(own: np.ndarray, proposed: np.ndarray, worth: float) -> Estimate:
    """Meng and Wong's (1996), with Fruhwirth-Schnatter's (2004) error.

    Both hold the log of the density over a normalised proposal: ``own`` at ``(unit, draw)`` draws
    of the density, which are ``worth`` so many independent ones, and ``proposed`` at its draws.
    """
    shift = math.log(worth / len(proposed))
    proposed = np.where(proposed < np.inf, proposed, -np.inf)

    def terms(value: float) -> tuple[np.ndarray, np.ndarray]:
        return scipy.special.log_expit(proposed - value + shift), scipy.special.log_expit(
            value - own - shift
        )

    def imbalance(value: float) -> float:
        up, down = (scipy.special.logsumexp(logs) - math.log(logs.size) for logs in terms(value))
        return float(up - down - shift)

    finite = np.r_[own.ravel(), proposed]
    finite = finite[np.isfinite(finite)]
    if not (np.isfinite(proposed).any() and np.isfinite(own).any()):
        return Estimate(math.nan, math.inf, 0.0)
    value = scipy.optimize.brentq(imbalance, finite.min() - 50, finite.max() + 50, maxiter=500)
    up, down = (np.exp(logs - scipy.special.logsumexp(logs)) for logs in terms(value))
    by_unit = down.sum(1)
    variance = len(up) * up.var(ddof=1) + len(by_unit) * by_unit.var(ddof=1)
    return Estimate(value, math.sqrt(variance), float(1 / max((up**2).sum(), (down**2).sum())))
