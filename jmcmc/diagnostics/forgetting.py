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
_LEAST_CHAINS_FOR_DRIFT = 8
_MOST_CHAINS_FOR_ECHO = 256


class Signs(NamedTuple):
    """Arrays shaped ``(scalar, feature)``, in units of each feature's variance or sd.

    Attributes:
        memory: the variance of batch means: about the autocorrelation time over a batch's length.
        split: the variance of the means of half-chains; about R-hat squared, less 1.
        shift, shift_score: the late mean less the early one, and its t statistic across chains.
        echo: the largest autocorrelation at half the length and beyond, less its noise.
        ripple: the variance over time of the mean over chains, in units of its noise.
    """

    memory: np.ndarray
    split: np.ndarray
    shift: np.ndarray
    shift_score: np.ndarray
    echo: np.ndarray
    ripple: np.ndarray


def batches_each(chains: int) -> int:
    return math.ceil(_LEAST_BATCHES / chains)


def features(values: np.ndarray) -> Iterator[np.ndarray]:
    """Standardised ``(snapshot, scalar, feature, chain)`` slabs of ``(snapshot, scalar, chain)``.

    A constant or non-finite scalar gives zeros.
    """
    width = max(SLAB_VALUES // (4 * values.shape[0] * values.shape[2]), 1)
    for start in range(0, values.shape[1], width):
        slab = values[:, start : start + width]
        value = _standardised(slab - slab[:1, :, :1].astype(np.float64)).astype(np.float32)
        yield np.stack([value, _standardised(np.minimum(abs(value), 3))], axis=2)


@np.errstate(all="ignore")
def _standardised(values: np.ndarray) -> np.ndarray:
    values -= values.mean((0, 2), keepdims=True)
    spread = np.sqrt(np.einsum("sic,sic->i", values, values) / values[:, 0].size)
    usable = (spread > (1e-5 if values.dtype == np.float32 else 0)) & (spread < np.inf)
    values /= spread[:, None]
    values[:, ~usable] = 0
    return values


@np.errstate(all="ignore")
def measure(values: np.ndarray, *, echo: bool) -> Signs:
    """From ``(snapshot, scalar, chain)`` values with at least 2 snapshots."""
    slabs = [_measure_slab(slab, echo) for slab in features(values)]
    return Signs(*(np.concatenate(arrays) for arrays in zip(*slabs, strict=True)))


def _measure_slab(slab: np.ndarray, echo: bool) -> Signs:
    length, chains = slab.shape[0], slab.shape[-1]
    memory = _variance_of_means(slab, min(batches_each(chains), length))
    change = slab[length // 2 :].mean(0) - slab[: max(length // 4, 1)].mean(0)
    shift = change.mean(-1)
    score = np.zeros_like(shift)
    if chains >= _LEAST_CHAINS_FOR_DRIFT:
        score = shift / np.maximum(change.std(-1, ddof=1) / math.sqrt(chains), 1e-6)
    lingering = _echo(slab, memory) if echo else np.zeros_like(shift)
    ripple = chains * slab.mean(-1).var(0)
    return Signs(memory, _variance_of_means(slab, 2), shift, score, lingering, ripple)


def _variance_of_means(slab: np.ndarray, batches: int) -> np.ndarray:
    length = len(slab) // batches
    means = slab[len(slab) - length * batches :].reshape(batches, length, *slab.shape[1:]).mean(1)
    return np.asarray(means.var((0, 3), ddof=1))


def _echo(slab: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Finds cycles, and slow parts of the variance too small to show in batch means."""
    length, batches = len(slab), batches_each(slab.shape[-1])
    slab = slab[..., :: math.ceil(slab.shape[-1] / _MOST_CHAINS_FOR_ECHO)]
    chains, span = slab.shape[-1], max(length // 4, 1)
    lags = range(length // 2, min(length // 2 + 32, length - span + 1))
    products = [np.einsum("sifc,sifc->if", slab[:span], slab[lag : lag + span]) for lag in lags]
    time = np.clip(memory * length / batches, 1, span)
    return np.asarray(
        np.abs(products).max(0) / (span * chains) - 4 * np.sqrt(time / (span * chains))
    )


def score_limit(chains: int, tests: int, alpha: float) -> float:
    """The size that all of these t statistics stay under, with probability ``1 - alpha``."""
    normal = -NormalDist().inv_cdf(alpha / (2 * tests))
    freedom = max(chains - 1, 2)
    # Wallace's approximation; SciPy's exact quantile would cost more to import than a run takes.
    exponent = (normal * (8 * freedom + 3) / (8 * freedom + 1)) ** 2 / freedom
    return math.sqrt(freedom * math.expm1(exponent))


@np.errstate(all="ignore")
def widest_coordinate(values: np.ndarray) -> np.ndarray:
    """The snapshots along their first principal direction, shaped ``(snapshot, 1, chain)``.

    Modes can overlap in every scalar and still lie far apart along a diagonal. Each half of the
    chains is measured along the direction found in the other, or noise would pass for a signal.
    """
    early = values[:: max(len(values) // 8, 1), :, :1024].astype(np.float64)
    centre, spread = early.mean((0, 2))[:, None], early.std((0, 2))[:, None]
    weight = np.where((spread > 0) & (spread < np.inf), 1 / spread, 0)
    early = np.nan_to_num((early - centre) * weight)
    directions = [_principal(early[..., half::2]) for half in (1, 0)]
    directions[1] *= np.copysign(1, directions[0] @ directions[1])
    result = np.empty((len(values), 1, values.shape[2]), values.dtype)
    for half, direction in enumerate(directions):
        for row, snapshot in zip(result, values, strict=True):
            row[0, half::2] = direction * weight[:, 0] @ (snapshot[:, half::2] - centre)
    return result


def _principal(values: np.ndarray) -> np.ndarray:
    rows = values.transpose(0, 2, 1).reshape(-1, values.shape[1])
    direction = rows[np.argmax(np.einsum("ij,ij->i", rows, rows))]
    for _ in range(8):
        direction = rows.T @ (rows @ direction)
        direction /= max(np.linalg.norm(direction), 1e-300)
    return np.asarray(direction)


def frozen_chains(values: np.ndarray, expected_moves: float = 0.0) -> np.ndarray:
    """The chains that never moved, if the others moved so often that chance cannot explain it."""
    moved = (values[1:] != values[:-1]).any(1)
    share = min(float(moved.mean()), 1 - 1e-9) if moved.size else 0.0
    expected_moves = max(expected_moves, -math.log1p(-share) * len(moved))
    # A chain in the tails may rightly accept several times less often than the average.
    if expected_moves < 4 * math.log(100 * values.shape[-1]):
        return np.zeros(0, int)
    return np.flatnonzero(~moved.any(0))


def worst(flags: np.ndarray, sizes: np.ndarray, names: Sequence[str]) -> list[str]:
    """The names of the scalars with a flagged feature, the largest size first."""
    ranked = np.argsort(-np.where(flags, abs(sizes), 0).max(1), kind="stable")
    return [names[index] for index in ranked if flags[index].any()]
