"""Whether chains have forgotten where they were, judged from evenly spaced snapshots.

Each scalar is watched through two features: its value, and its distance from the centre.
"""

import math
from collections.abc import Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jmcmc.diagnostics.columns import SLAB_VALUES

# Chains are cut into batches until there are this many, so that few chains show their mixing too.
_LEAST_BATCHES = 32
LEAST_CHAINS_FOR_DRIFT = 8
_MOST_CHAINS_FOR_LAGS = 256
_MOST_LAGS = 32
# About as many float64 values as stay in a core's cache.
_CACHED_VALUES = 2**16


class WindowStatistics(NamedTuple):
    """Arrays shaped ``(scalar, feature)``, in units of each feature's variance or sd.

    Attributes:
        batch_variance: of batch means: about the autocorrelation time over a batch's length.
        half_variance: of the means of half-chains; about R-hat squared, less 1.
        drift, drift_t: the late mean less the early one, and its t statistic across chains.
        late_correlation: the largest autocorrelation at half the length and beyond, less its noise.
        trace_variance: the variance over time of the mean over chains, in units of its noise.
    """

    batch_variance: np.ndarray
    half_variance: np.ndarray
    drift: np.ndarray
    drift_t: np.ndarray
    late_correlation: np.ndarray
    trace_variance: np.ndarray


def batches_each(chains: int) -> int:
    return math.ceil(_LEAST_BATCHES / chains)


def features(values: np.ndarray) -> Iterator[np.ndarray]:
    """Standardised ``(snapshot, scalar, feature, chain)`` slabs of ``(snapshot, scalar, chain)``.

    A constant or non-finite scalar gives zeros.
    """
    return (slab.transpose(2, 0, 1, 3) for slab in _feature_slabs(values))


def _feature_slabs(values: np.ndarray) -> Iterator[np.ndarray]:
    """Shaped ``(scalar, feature, snapshot, chain)``, so that sums run over contiguous memory."""
    length, scalars, chains = values.shape
    width = max(SLAB_VALUES // (4 * length * chains), 1)
    for start in range(0, scalars, width):
        rows = values[:, start : start + width].swapaxes(0, 1).astype(np.float64, order="C")
        yield _features_of(rows.reshape(len(rows), -1)).reshape(len(rows), 2, length, chains)


@np.errstate(all="ignore")
def _features_of(rows: np.ndarray) -> np.ndarray:
    slab = np.empty((len(rows), 2, rows.shape[1]), np.float32)
    value, distance = slab[:, 0], slab[:, 1]
    # So that a constant leaves no rounding error to standardise.
    rows -= rows[:, :1].copy()
    _standardise(rows, least_sd=0)
    value[:] = rows
    np.abs(value, out=distance).clip(0, 3, out=distance)
    _standardise(distance, least_sd=1e-5)
    return slab


def _standardise(rows: np.ndarray, least_sd: float) -> tuple[np.ndarray, np.ndarray]:
    """In place; gives each row's mean and 1 / sd. A constant or non-finite row becomes zeros."""
    count = rows.shape[1]
    centre = rows.sum(1, keepdims=True) / count
    rows -= centre
    # For the usual few rows, Python's arithmetic is quicker than NumPy's.
    sds = [math.sqrt(total / count) for total in np.einsum("ij,ij->i", rows, rows).tolist()]
    weights = [1 / sd if least_sd < sd < math.inf else 0 for sd in sds]
    weight = np.array(weights, rows.dtype)
    rows *= weight[:, None]
    if 0 in weights:
        rows[weight == 0] = 0
    return centre, weight


@np.errstate(all="ignore")
def measure(values: np.ndarray, *, lags: bool) -> WindowStatistics:
    """From ``(snapshot, scalar, chain)`` values with at least 2 snapshots."""
    slabs = [_measure_slab(slab, lags) for slab in _feature_slabs(values)]
    return WindowStatistics(*np.concatenate(slabs, axis=1))


def _measure_slab(slab: np.ndarray, lags: bool) -> np.ndarray:
    """The fields of ``WindowStatistics``, stacked."""
    length, chains = slab.shape[2:]
    batch_variance = _variance_of_means(slab, min(batches_each(chains), length))
    split = _variance_of_means(slab, 2)
    early, late = slab[:, :, : max(length // 4, 1)], slab[:, :, length // 2 :]
    change = _mean_over_time(late) - _mean_over_time(early)
    drift = change.sum(-1) / chains
    score = lingering = np.zeros(drift.shape, drift.dtype)
    if chains >= LEAST_CHAINS_FOR_DRIFT:
        score = drift / np.maximum(np.sqrt(_variance(change, ddof=1) / chains), 1e-6)
    if lags:
        lingering = _late_correlation(slab, batch_variance)
    trace_variance = _variance(np.einsum("ifsc->ifs", slab), ddof=0) / chains
    return np.array([batch_variance, split, drift, score, lingering, trace_variance])


def _mean_over_time(slab: np.ndarray) -> np.ndarray:
    # einsum is quicker than ``mean`` on short rows, and unlike a matrix product wakes no threads.
    return np.einsum("ifsc->ifc", slab) / slab.shape[2]


def _variance(values: np.ndarray, ddof: int) -> np.ndarray:
    """Along the last axis, without the overhead of ``var``."""
    centred = values - values.sum(-1, keepdims=True) / values.shape[-1]
    return np.vecdot(centred, centred) / (values.shape[-1] - ddof)


def _variance_of_means(slab: np.ndarray, batches: int) -> np.ndarray:
    scalars, _, length, chains = slab.shape
    each, unused = divmod(length, batches)
    batched = slab[:, :, unused:].reshape(scalars, 2, batches, each, chains)
    sums = np.einsum("ifbsc->ifbc", batched).reshape(scalars, 2, -1)
    if unused:  # Otherwise the features are centred already.
        sums -= sums.mean(-1, keepdims=True)
    return np.vecdot(sums, sums) / (each**2 * (batches * chains - 1))


def _late_correlation(slab: np.ndarray, batch_variance: np.ndarray) -> np.ndarray:
    """Finds cycles, and slow parts of the variance too small to show in batch means."""
    batches = batches_each(slab.shape[-1])
    slab = np.ascontiguousarray(slab[..., :: math.ceil(slab.shape[-1] / _MOST_CHAINS_FOR_LAGS)])
    scalars, _, length, chains = slab.shape
    span = max(length // 4, 1)
    # Row t is a view of the span of snapshots that begins at t.
    shape = scalars, 2, length - span + 1, span * chains
    spans = np.ndarray(shape, slab.dtype, slab, strides=(*slab.strides[:3], slab.itemsize))
    products = np.vecdot(spans[:, :, :1], spans[:, :, length // 2 : length // 2 + _MOST_LAGS])
    time = (batch_variance * (length / batches)).clip(1, span)
    return abs(products).max(-1) / (span * chains) - 4 * np.sqrt(time / (span * chains))


def score_limit(chains: int, tests: int, alpha: float) -> float:
    """The size that all of these t statistics stay under, with probability ``1 - alpha``."""
    normal = -NormalDist().inv_cdf(alpha / (2 * tests))
    freedom = max(chains - 1, 2)
    # Wallace's approximation; SciPy's exact quantile would cost more to import than a run takes.
    exponent = (normal * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom
    return math.sqrt(freedom * math.expm1(exponent))


@np.errstate(all="ignore")
def principal_component(values: np.ndarray) -> np.ndarray:
    """The snapshots along their first principal direction, shaped ``(snapshot, 1, chain)``.

    Modes can overlap in every scalar and still lie far apart along a diagonal. Each half of the
    chains is measured along the direction found in the other, or noise would pass for a signal.
    """
    length, scalars, chains = values.shape
    early = values[:: max(length // 8, 1), :, :1024].swapaxes(0, 1).astype(np.float64, order="C")
    centre, weight = _standardise(early.reshape(scalars, -1), least_sd=0)
    directions = np.array([_principal(early[..., half::2].reshape(scalars, -1)) for half in (1, 0)])
    directions[1] *= math.copysign(1, directions[0] @ directions[1])
    directions *= weight
    result = np.empty((length, 1, chains), values.dtype)
    step = max(_CACHED_VALUES // (scalars * chains), 1)
    for start in range(0, length, step):
        for half, direction in enumerate(directions):
            centred = values[start : start + step, :, half::2].astype(np.float64)
            centred -= centre
            result[start : start + step, 0, half::2] = direction @ centred
    return result


def _principal(points: np.ndarray) -> np.ndarray:
    """Power iteration on standardised ``(scalar, point)`` values, which cannot overflow."""
    points = np.ascontiguousarray(points)
    direction = points[:, np.einsum("ij,ij->j", points, points).argmax()]
    for _ in range(8):
        direction = points.dot(direction.dot(points))
    return direction / max(math.sqrt(direction @ direction), 1e-300)


def stuck_chains(values: np.ndarray, expected_moves: float = 0.0) -> np.ndarray:
    """The chains that never moved, if the others moved so often that chance cannot explain it."""
    # Nearly always every chain ends away from where it began, and the rest need not be read.
    if (values[:1] != values[-1:]).any((0, 1)).all():
        return np.zeros(0, int)
    moved = (values[1:] != values[:-1]).any(1)
    share = min(float(moved.mean()), 1 - 1e-9) if moved.size else 0.0
    expected_moves = max(expected_moves, -math.log1p(-share) * len(moved))
    # A chain in the tails may rightly accept several times less often than the average.
    if expected_moves < 4 * math.log(100 * values.shape[-1]):
        return np.zeros(0, int)
    return np.flatnonzero(~moved.any(0))


def worst(flags: np.ndarray, sizes: np.ndarray, names: Sequence[str]) -> list[str]:
    """The names of the scalars with a flagged feature, the largest size first."""
    if not flags.any():
        return []
    ranked = np.argsort(-np.where(flags, abs(sizes), 0).max(1), kind="stable")
    return [names[index] for index in ranked if flags[index].any()]
