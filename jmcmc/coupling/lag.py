"""Choosing the lag with pilot pairs.

With a short lag, chains from one start meet before either has gone anywhere, and all that matters
lies in rare slow pairs. So the lag is raised until nearly every pair meets within one more lag.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jmcmc.coupling.pairs import Meetings, Plan

FIRST_LAG = 32
_PATIENCE_IN_LAGS = 6
_MARGIN = 1.5


class Pilot(NamedTuple):
    """For each group of pairs, its last round and what all of its rounds cost."""

    lag: np.ndarray
    # Steps from the lag to the meeting, shaped (group, pair); inf where there was no true meeting.
    waits: np.ndarray
    # Transitions, density evaluations and gradient evaluations, shaped (3, group).
    spent: np.ndarray
    steps: np.ndarray
    seconds: float
    last_round: Meetings

    @property
    def slowest(self) -> np.ndarray:
        return _slowest(self.waits)


def search_lags(
    meet: Callable[[Plan, int], Meetings],
    groups: int,
    pairs: int,
    longest: int,
    allowance: float | np.ndarray = np.inf,
) -> Pilot:
    """Find a lag of at most ``longest`` for each group, from that group's pairs alone.

    ``meet(plan, round)`` runs ``groups * pairs`` fresh pairs. A group stops early if its next round
    would probably take it over its ``allowance`` of transitions.
    """
    lag = np.full(groups, min(FIRST_LAG, longest))
    waits = np.full((groups, pairs), np.inf)
    spent, steps = np.zeros((3, groups), np.int64), np.zeros(groups, np.int64)
    searching, number, seconds = np.ones(groups, bool), 0, 0.0
    while searching.any():
        patience = np.minimum(_PATIENCE_IN_LAGS * lag, longest)
        plan = Plan(*(np.where(searching, setting, 1).repeat(pairs) for setting in (lag, patience)))
        met = meet(plan, number)
        seconds += met.seconds
        waits[searching] = np.where(met.moved, met.waits, np.inf).reshape(groups, pairs)[searching]
        costs = np.stack([met.transitions, *met.tally[:2]]).reshape(3, groups, pairs)
        spent += searching * costs.sum(-1)
        steps += searching * met.steps.reshape(groups, pairs).max(-1)
        slowest = _slowest(waits)
        raised = np.minimum(_MARGIN * np.minimum(slowest, patience), longest).astype(int)
        affordable = spent[0] + 2 * pairs * raised <= allowance
        searching &= (slowest > lag) & (raised > lag) & affordable
        lag, number = np.where(searching, raised, lag), number + 1
    return Pilot(lag, waits, spent, steps, seconds, met)


def _slowest(waits: np.ndarray) -> np.ndarray:
    return np.asarray(np.quantile(waits, 0.99, axis=-1, method="higher"))
