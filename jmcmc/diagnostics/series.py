"""Classical burn-in statistics. Each takes an ``(n, ...)`` series and treats its columns apart."""

import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.ess import autocovariance
from jmcmc.errors import whole_number

_MOST_STARTS = 100


@np.errstate(all="ignore")
def geweke_z(series: ArrayLike, first: float = 0.1, last: float = 0.5) -> np.ndarray:
    """Geweke's z score for equal means in the ``first`` and ``last`` fractions of the series.

    It is NaN for a constant or non-finite series, so test it as ``abs(z) < limit``.

    >>> float(geweke_z(np.repeat([1.0, 0.0], 50)))
    inf
    """
    if not (first > 0 and last > 0 and first + last <= 1):
        raise ValueError(
            f"first and last must be positive fractions with a sum of at most 1; "
            f"got {first!r} and {last!r}."
        )
    values = np.moveaxis(_as_series(series, int(np.ceil(2 / min(first, last)))), 0, -1)
    values = values - values[..., -1:]
    length = values.shape[-1]
    early = values[..., : max(2, int(first * length))]
    late = values[..., -max(2, int(last * length)) :]
    error = np.sqrt(_variance_of_mean(early) + _variance_of_mean(late))
    return ((early.mean(axis=-1) - late.mean(axis=-1)) / error)[()]


def _variance_of_mean(values: np.ndarray) -> np.ndarray:
    """From the spectral density at zero of the Yule-Walker autoregression with the least AIC."""
    length = values.shape[-1]
    covariance = autocovariance(values)
    innovation = covariance[..., 0]
    coefficients = covariance[..., :0]
    least_aic, density = length * np.log(innovation), innovation * length / (length - 1)
    # Levinson's recursion. Orders near the length would fit the noise exactly.
    for order in range(1, min(length // 4, int(10 * np.log10(length))) + 1):
        predicted = (coefficients * covariance[..., order - 1 : 0 : -1]).sum(axis=-1)
        partial = ((covariance[..., order] - predicted) / innovation)[..., None]
        coefficients = np.concatenate(
            [coefficients - partial * coefficients[..., ::-1], partial], axis=-1
        )
        innovation = innovation * (1 - partial[..., 0] ** 2)
        aic = length * np.log(innovation) + 2 * order
        unbiased = innovation * length / (length - order - 1)
        density = np.where(aic < least_aic, unbiased / (1 - coefficients.sum(-1)) ** 2, density)
        least_aic = np.fmin(aic, least_aic)
    return density / length


@np.errstate(all="ignore")
def mser(series: ArrayLike, batch: int = 5) -> np.ndarray:
    """The marginal standard error statistic after dropping 0, 1, ... up to half of the batches."""
    values = _as_series(series, 2 * whole_number("batch", batch, 1))
    batches = len(values) // batch
    means = values[: batches * batch].reshape(batches, batch, *values.shape[1:]).mean(axis=1)
    # Summed from the end and about the last value, a huge transient cannot swamp the rest.
    backwards = np.moveaxis(means[::-1] - means[-1], 0, -1)
    kept = np.arange(1, batches + 1)
    squares = np.cumsum(backwards**2, axis=-1) - np.cumsum(backwards, axis=-1) ** 2 / kept
    return np.moveaxis(squares / kept**2, -1, 0)[::-1][: batches // 2 + 1]


def mser_cut(series: ArrayLike, batch: int = 5) -> np.ndarray:
    """The number of leading values to drop by the MSER rule, searched over the first half.

    The largest answer, ``batch * (n // batch // 2)``, means that the series is too short. It is
    also the answer when no cut leaves only finite values.

    >>> int(mser_cut([9, 7, 5, 3, 1, 0, 1, 0, 1, 0, 1, 0], batch=1))
    4
    """
    statistic = mser(series, batch)
    finite = np.isfinite(statistic)
    best = np.where(finite, statistic, np.inf).argmin(axis=0)
    return (batch * np.where(finite.any(axis=0), best, len(statistic) - 1))[()]


@np.errstate(all="ignore")
def max_ess_cut(series: ArrayLike) -> np.ndarray:
    """The number of leading values to drop so that the rest has the largest ESS (Chodera 2016).

    About 100 evenly spaced cuts are tried, and as many again spaced geometrically from the start.
    The last cut tried, near the end, is the answer when none leaves only finite values. The rule
    can keep one or two wild values, as here, since they hide the correlation of the rest.

    >>> int(max_ess_cut(np.r_[np.full(10, 50.0), np.tile([1.0, -1.0], 45)]))
    9
    """
    values = np.moveaxis(_as_series(series, 4), 0, -1)
    latest = values.shape[-1] - 2
    grids = np.linspace(0, latest, _MOST_STARTS), np.geomspace(1, latest, _MOST_STARTS)
    starts = np.unique(np.concatenate(grids).round().astype(int))
    effective = np.stack([_chodera_ess(values[..., start:]) for start in starts])
    return np.where(effective.any(axis=0), starts[effective.argmax(axis=0)], latest)[()]


def _chodera_ess(values: np.ndarray) -> np.ndarray:
    length = values.shape[-1]
    covariance = autocovariance(values)
    # Dividing by the full length has already applied the weight 1 - lag / length.
    weighted = covariance[..., 1:] / covariance[..., :1]
    kept = np.logical_and.accumulate((weighted > 0) | (np.arange(1, length) <= 3), axis=-1)
    inefficiency = np.maximum(1, 1 + 2 * weighted.sum(axis=-1, where=kept))
    return np.nan_to_num(np.where(covariance[..., 0] == 0, 1, (length + 1) / inefficiency))


def _as_series(series: ArrayLike, least: int) -> np.ndarray:
    """Check for an array with time on its first axis and at least ``least`` values along it."""
    array = np.asarray(series, dtype=np.float64)
    if array.ndim == 0 or len(array) < least:
        raise ValueError(
            f"series needs at least {least} values along its first axis; got shape {array.shape}."
        )
    return array
