"""Whether the places where trajectories fail gather at one end of a coordinate.

Scattered divergences cost only efficiency. Gathered ones mark a region that the chains cannot
enter, such as a funnel's neck, and then the draws miss a tail however few the divergences are.
"""

import math
from typing import NamedTuple

import numpy as np

_FALSE_ALARMS = 0.01
# Half of the failures must lie in a tail of this mass, and half the divergences in the wider one.
_TAIL, _WIDER_TAIL = 0.1, 0.25


class Tail(NamedTuple):
    scalar: int
    is_upper: bool


def clustered_tail(failures: np.ndarray, diverged: np.ndarray, draws: np.ndarray) -> Tail | None:
    """The clearest such end, from ``(point, scalar)`` arrays.

    ``failures`` are where trajectories began that diverged, as ``diverged`` flags, or that had no
    chance of acceptance. The second kind are many more, and so locate the first.
    """
    # A chain that is stuck fails many times in one place.
    distinct = np.unique(failures, axis=0)
    log_p: dict[Tail, float] = {}
    for scalar, column in enumerate(np.sort(draws, axis=0).T):
        for is_upper in (False, True):
            tails = _tail_masses(column, distinct[:, scalar], is_upper)
            own = _tail_masses(column, failures[diverged, scalar], is_upper)
            if np.median(tails) < _TAIL and np.median(own) < _WIDER_TAIL:
                log_p[Tail(scalar, is_upper)] = _log_p(tails)
    clear = [end for end in log_p if log_p[end] < math.log(_FALSE_ALARMS / (2 * draws.shape[1]))]
    return min(clear, key=log_p.__getitem__, default=None)


def _tail_masses(ordered: np.ndarray, values: np.ndarray, is_upper: bool) -> np.ndarray:
    below = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
    return ((len(ordered) - below if is_upper else below) + 1) / (len(ordered) + 2)


def _log_p(uniforms: np.ndarray) -> float:
    """Fisher's method: minus the sum of the logs of n uniforms is Gamma(n)."""
    total, orders = -np.log(uniforms).sum(), np.arange(len(uniforms))
    log_factorials = np.cumsum(np.log(np.maximum(orders, 1)))
    return float(np.logaddexp.reduce(orders * np.log(total) - log_factorials) - total)
