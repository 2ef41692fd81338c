"""Chains that lie far from all the others, and further than the target's own tails explain.

Among values from an exponential tail, the gap below the k-th largest is 1 / k times an exponential
variable (Renyi). The logs of distances have such a tail, or a lighter one, under any target; and so
has the depth of the log density. So the gaps further down show how large one may be by chance.
"""

from typing import NamedTuple

import numpy as np

from jmcmc.diagnostics.columns import SLAB_VALUES

# A stray is so many of the other chains' sds away, and so many times as far as any of them ever
# went. Sound chains can linger in a long tail, but then others pass through it too.
_LEAST_SDS, _LEAST_RATIO = 4.0, 1.5
# A short chain may be little more than one draw, and a normal's draws do pass 4 sds.
_SHORT_CHAIN, _LEAST_SDS_IF_SHORT = 20, 6.0
# A chain's distance is one that it exceeds for this share of the run, or of the run's opening.
_SHARE_OF_RUN, _OPENING = 0.25, 0.1
# More than this share of the chains is a mode, which R-hat shows.
_MOST_SHARE = 0.1
_FALSE_ALARMS, _MOST_GAPS = 1e-3, 24
# Too few chains cannot show their tail, so each must be long enough to have seen its own.
_LEAST_GAPS, _LONG_CHAIN = 6, 50


class Strays(NamedTuple):
    chains: np.ndarray
    # The scalars in which they stray, the worst first; and by how many sds in that one.
    scalars: np.ndarray
    sds: float


@np.errstate(all="ignore")
def strays(values: np.ndarray, logdensity: np.ndarray) -> Strays | None:
    """Of ``(snapshot, scalar, chain)`` values and their ``(snapshot, chain)`` log densities."""
    length, scalars, chains = values.shape
    if chains < 3:
        return None
    found: dict[int, tuple[np.ndarray, float]] = {}
    width, low = max(SLAB_VALUES // (length * chains), 1), None
    for first in range(0, scalars, width):
        slab = values[:, first : first + width]
        means, variances = slab.mean(0, np.float64), slab.var(0, np.float64)
        centres = np.median(means, 1, keepdims=True)
        squares = variances + (means - centres) ** 2
        # No stray can be nearer than this, which spares sorting most scalars.
        least = _SHARE_OF_RUN * _LEAST_SDS**2 * np.median(squares, 1)
        for row in np.flatnonzero(squares.max(1) > least):
            low = _low_chains(logdensity) if low is None else low
            # The next whole number is never far, however seldom it is taken.
            spreads = np.maximum(squares[row], (slab[:, row] % 1 == 0).all())
            if own := _of_scalar(abs(slab[:, row] - centres[row]), spreads, low, scalars):
                found[first + int(row)] = own
    if not found:
        return None
    worst = sorted(found, key=lambda scalar: -found[scalar][1])
    everyone = np.unique(np.concatenate([own for own, _ in found.values()]))
    return Strays(everyone, np.array(worst), found[worst[0]][1])


def _of_scalar(
    offsets: np.ndarray, squares: np.ndarray, low: np.ndarray, scalars: int
) -> tuple[np.ndarray, float] | None:
    distances, length = _lasting(offsets), len(offsets)
    order = np.argsort(-distances)
    ordered, chains = distances[order], len(order)
    is_surprising = _surprising_gaps(np.log(ordered), scalars)
    counts = np.arange(1, len(is_surprising) + 1)
    if chains // 2 < _LEAST_GAPS:
        is_surprising[:] = length >= _LONG_CHAIN
    is_surprising |= np.logical_and.accumulate(low[order[counts - 1]])
    sds = np.sqrt(np.cumsum(squares[order][::-1])[::-1][counts] / (chains - counts))
    furthest = np.maximum.accumulate(offsets.max(0)[order][::-1])[::-1][counts]
    least_sds = _LEAST_SDS if length >= _SHORT_CHAIN else _LEAST_SDS_IF_SHORT
    least = np.maximum(least_sds * sds, _LEAST_RATIO * furthest)
    if not (is_apart := is_surprising & (sds > 0) & (ordered[counts - 1] > least)).any():
        return None
    count = counts[is_apart][-1]
    return order[:count], float(ordered[0] / sds[count - 1])


def _lasting(heights: np.ndarray) -> np.ndarray:
    """The height at which each chain lingers. One that arrives late does so only at first."""
    length, chains = heights.shape
    parts = [heights]
    if length >= _SHORT_CHAIN and chains // 2 >= _LEAST_GAPS:
        parts.append(heights[: int(_OPENING * length)])
    return np.max([np.quantile(part, 1 - _SHARE_OF_RUN, 0) for part in parts], 0)


def _low_chains(logdensity: np.ndarray) -> np.ndarray:
    """Flags for those whose log density lies below a gap that chance would not leave."""
    depths = _lasting(-logdensity)
    order, flags = np.argsort(-depths), np.zeros(len(depths), bool)
    flags[order[: np.flatnonzero(_surprising_gaps(depths[order], 1)).max(initial=-1) + 1]] = True
    return flags


def _surprising_gaps(descending: np.ndarray, tests: int) -> np.ndarray:
    """A flag for the gap below each of the first values. Its ratio to those below has an F law."""
    counts = np.arange(1, max(int(_MOST_SHARE * len(descending)), 1) + 1)
    gaps = -np.diff(descending) * np.arange(1, len(descending))
    below = min(len(descending) // 2, _MOST_GAPS)
    usual = np.lib.stride_tricks.sliding_window_view(gaps[1:], below)[: len(counts)].mean(1)
    odds = tests * counts**2 / _FALSE_ALARMS
    return np.asarray(gaps[counts - 1] > usual * below * (odds ** (1 / below) - 1))
