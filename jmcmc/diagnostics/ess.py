"""Effective sample size, Monte Carlo error and autocovariance."""

import numpy as np
from numpy.typing import ArrayLike

from jmcmc.diagnostics.columns import per_scalar, split_chains, variance

# Half-chains much shorter than 8 leave Geyer's sum no lags to add.
_LEAST_DRAWS_FOR_LAGS = 16
_SEVERAL_CHAINS = 32
_VERY_MANY_CHAINS = 1024
_ROUGH_BATCHES = 64
_FIRST_LAGS = 21
# A drift counts from 4 standard errors on, so that stationary chains almost never pay for noise.
_DRIFT_OVER_NOISE = 4**2


def ess(draws: ArrayLike) -> np.ndarray:
    """The effective sample size of the mean, for each scalar of ``(chain, draw, ...)`` draws.

    Long chains use Geyer's initial monotone sequence, as ``arviz.ess(method="mean")`` does. Many
    or short chains use the spread of the chain means, which is valid from one draw a chain. That
    spread cannot see a drift that the chains share, so one is looked for, and lowers the result.

    The result is 0 where the draws are all equal, or where chains have several draws and none of
    them ever moves. It is NaN where a draw is not finite, or there are none.

    >>> float(ess(np.arange(100.0)[:, None]))
    100.0
    >>> float(ess(np.ones((4, 50))))
    0.0
    """
    return per_scalar(slab_ess, draws)


def mcse(draws: ArrayLike) -> np.ndarray:
    """The Monte Carlo standard error of the mean, ``sd / sqrt(ess)``; NaN where the ESS is 0.

    >>> float(mcse(np.array([[1.0], [3.0]])))
    1.0
    """

    def slab_mcse(slab: np.ndarray) -> np.ndarray:
        return standard_error(np.sqrt(variance(slab.reshape(len(slab), -1))), slab_ess(slab))

    return per_scalar(slab_mcse, draws)


def batch_mcse(means: np.ndarray) -> np.ndarray:
    """The standard error of the mean, from ``(chain, batch, ...)`` means of equal batches.

    Batches may still be correlated, so they are treated as draws. Geyer's sum over so few lags
    misses part of a shared drift, so with several chains that is counted in full.
    """

    def of_drift(slab: np.ndarray) -> np.ndarray:
        drift = shared_drift(slab)
        return np.where(drift > 0, np.sqrt((variance(slab.mean(axis=2)) + drift) / len(means)), 0)

    if len(means) < _SEVERAL_CHAINS:
        return mcse(means)
    return np.maximum(mcse(means), per_scalar(of_drift, means))


@np.errstate(all="ignore")
def ess_below(draws: np.ndarray, enough: float) -> np.ndarray:
    """As ``ess`` of ``(chain, draw, scalar)``, but rough and quick for those far above ``enough``.

    That figure comes from the means of at least 64 batches. It exceeds three times the truth about
    once in ten million, provided that each batch holds several effective draws.
    """
    chains, length = draws.shape[:2]
    each = length // (batches := max(-(-_ROUGH_BATCHES // chains), 2))
    if each < _LEAST_DRAWS_FOR_LAGS:
        return ess(draws)

    # In the order in which the draws lie in memory, since most are never transposed.
    shifted = np.subtract(np.moveaxis(draws, 0, -1), draws[0, 0, :, None], dtype=np.float64)
    means = shifted[: batches * each].reshape(batches, each, -1, chains).sum(1) / each
    centre = (each * means.sum((0, 2)) + shifted[batches * each :].sum((0, 2))) / (chains * length)
    rows = shifted.reshape(length, -1)
    squares = np.einsum("tv,tv->v", rows, rows).reshape(-1, chains).mean(1) / length
    sizes = batches * chains * (squares - centre**2) / ((means - centre[:, None]) ** 2).mean((0, 2))
    close = ~(np.isfinite(sizes) & (sizes > max(3 * enough, 8 * batches * chains)))
    sizes[close] = ess(draws[..., close])
    return np.asarray(sizes)


def standard_error(sd: np.ndarray, effective: np.ndarray) -> np.ndarray:
    """Divide by the root of the ESS. Draws that never moved say nothing about their error."""
    return sd / np.sqrt(np.where(effective > 0, effective, np.nan))


def largest_ess(total: int) -> float:
    """The cap on the ESS of antithetic draws, whose estimate is otherwise unstable."""
    return total * max(1.0, float(np.log10(total)))


def slab_ess(slab: np.ndarray) -> np.ndarray:
    """The ESS of finite ``(scalar, chain, draw)`` values. The caller silences 0 / 0."""
    _, chains, length = slab.shape
    moved = (slab != (slab[:, :, :1] if length > 1 else slab[:, :1])).any(axis=(1, 2))
    # Rescaled so that squares neither overflow nor vanish.
    slab = slab - slab[:, :1, :1]
    slab /= np.abs(slab).max(axis=(1, 2), keepdims=True)
    wide = chains >= min(_VERY_MANY_CHAINS, max(_SEVERAL_CHAINS, 2 * length))
    if length >= _LEAST_DRAWS_FOR_LAGS and not wide:
        effective = _geyer_ess(split_chains(slab))
    elif chains > 1:
        effective = _between_chain_ess(slab)
    else:
        effective = np.ones(len(slab))
    return np.where(moved & np.isfinite(effective), effective, 0.0)


def _between_chain_ess(slab: np.ndarray) -> np.ndarray:
    _, chains, length = slab.shape
    # Variance across chains at each draw, so that a drift shared by all is not taken for mixing.
    spread, of_means = variance(slab, axis=1).mean(axis=1), variance(slab.mean(axis=2))
    effective = chains * (spread / of_means)
    drift = shared_drift(slab)
    if (drifting := drift > 0).any():
        if length >= _LEAST_DRAWS_FOR_LAGS:
            lowered = _geyer_ess(split_chains(slab[drifting]))
        else:
            lowered = (chains * ((spread + drift) / (of_means + drift)))[drifting]
        effective[drifting] = np.minimum(effective[drifting], lowered)
    total = chains * length
    return np.minimum(effective, largest_ess(total) if chains >= _SEVERAL_CHAINS else total)


def shared_drift(slab: np.ndarray) -> np.ndarray:
    """The variance over time of the mean of all chains, or 0 where noise can explain it.

    ``slab`` is ``(scalar, chain, time)``. Chains are independent, so their differences measure the
    noise however each is correlated. Ever longer batches are tried, since a slow drift stands out
    only in those.
    """
    found, chains = np.zeros(len(slab)), slab.shape[1]
    while (length := slab.shape[2]) > 1:
        centred = slab - slab.mean(axis=2, keepdims=True)
        shared = (centred.mean(axis=1) ** 2).mean(axis=1)
        squares = np.einsum("sct,sct->s", centred, centred) / (chains * length)
        noise = (squares - shared) / (chains - 1)
        found = np.maximum(found, np.where(shared > _DRIFT_OVER_NOISE * noise, shared - noise, 0))
        if length == 2:
            break
        batches = max(length // 4, 2)
        edges = np.arange(batches + 1) * length // batches
        slab = np.add.reduceat(centred, edges[:-1], axis=2) / np.diff(edges)
    return found


def _geyer_ess(halves: np.ndarray) -> np.ndarray:
    """Most sums end within a few lags, which cost less one by one than a transform of them all."""
    scalars, chains, length = halves.shape
    means = halves.mean(axis=2)
    between, sizes, is_open = variance(means), np.empty(scalars), np.ones(scalars, bool)
    if length >= 2 * _FIRST_LAGS:
        # Zeros between the chains keep them apart in one long product.
        centred = np.zeros((scalars, chains, length + _FIRST_LAGS))
        np.subtract(halves, means[..., None], out=centred[..., :length])
        rows, end = centred.reshape(scalars, -1), centred[0].size
        sums = [np.einsum("st,st->s", rows[:, k:], rows[:, : end - k]) for k in range(_FIRST_LAGS)]
        covariance = np.stack(sums, 1) / (chains * length)
        sizes, is_open = _geyer_sum(covariance, between, chains, length)
    if is_open.any():
        covariance = autocovariance(halves[is_open], mean_over=1)
        sizes[is_open] = _geyer_sum(covariance, between[is_open], chains, length)[0]
    return sizes


def _geyer_sum(
    covariance: np.ndarray, between: np.ndarray, chains: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The ESS from these lags, and flags for the scalars whose sum reached the last of them."""
    scalars, lags = covariance.shape
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + between[:, None])
    correlation[:, 0] = 1

    last = (lags - 3) // 2
    even = correlation[:, 0 : 2 * last + 1 : 2]
    pairs = even + correlation[:, 1 : 2 * last + 2 : 2]
    kept = np.logical_and.accumulate(pairs[:, :last] > 0, axis=1)
    monotone = np.minimum.accumulate(pairs[:, :last], axis=1)
    # Ending on the next even lag lowers the estimate's variance for antithetic chains.
    end = np.arange(scalars), kept.sum(axis=1)
    tail = np.where(pairs[end] >= 0, even[end], np.maximum(even[end], 0))
    time = 2 * monotone.sum(axis=1, where=kept) - 1 + tail
    total = chains * length
    return total / np.maximum(time, total / largest_ess(total)), end[1] == last


def autocovariance(values: np.ndarray, mean_over: int | None = None) -> np.ndarray:
    """The autocovariance along the last axis at every lag, with the full length as divisor.

    Its mean over another axis needs only one inverse transform.
    """
    # NumPy's transform, since importing SciPy's takes a third as long as a small run.
    length = values.shape[-1]
    padded = min(odd << ((2 * length - 1) // odd).bit_length() for odd in (1, 3, 5, 9, 15))
    centred = values - values[..., :1]
    centred -= centred.mean(axis=-1, keepdims=True)
    spectrum = np.fft.rfft(centred, padded)
    power = spectrum.real**2 + spectrum.imag**2
    power = power if mean_over is None else power.mean(axis=mean_over)
    return np.fft.irfft(power, padded)[..., :length] / length
