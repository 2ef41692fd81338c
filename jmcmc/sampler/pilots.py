"""Pilots: a few chains that find the bulk and learn the metric while the others wait.

Every chain first takes some steps from its own start. Neighbouring chains then form families, and
each family sends on the member that is least like the pilots already chosen. A chain that is far
from all those in any value goes on too, since it may be in another mode. When the metric is
learned, each chain copies its pilot. Tuning goes on until the copies have drifted apart, and only
then is anything judged.
"""

import math
from itertools import pairwise

import jax
import numpy as np

from jmcmc.adaptation.history import median
from jmcmc.rules.rule import RunInfo
from jmcmc.rules.window import Window
from jmcmc.runners.placement import is_cpu

SCOUTING_WINDOWS = 2
# Copies that are still alike after so many windows are left for the rule to object to.
MOST_FORGETTING_WINDOWS = 8
_FEWEST_CHAINS, _SMALLEST_FAMILY = 128, 4
# Operations in one gradient of all chains. Below this, waiting would save no time worth having.
_LEAST_WORK = 128 * 50_000
_MOST_COMPARED = 32
# In median absolute deviations: about three sds of a normal.
_FAR = 4.0
_MOST_LIKENESS = 0.1


def families(run: RunInfo) -> np.ndarray | None:
    """A rising number for each chain, shared by its family; None if pilots would not pay.

    No family spans two superchains, and starts that the user has listed are all followed. An
    accelerator takes all chains in the time of a few, and copies made by a diffusive kernel would
    stay alike for too long.
    """
    problem, chains = run.problem, run.chains
    size = max(math.isqrt(chains) // 4, _SMALLEST_FAMILY)
    if (
        chains < max(_FEWEST_CHAINS, 2 * size * jax.process_count())
        or problem.init.is_listed
        or not is_cpu(run.devices or jax.devices())
        or problem.is_diffusive
        or problem.keeps_all_chains
        or chains * problem.model.operations.total < _LEAST_WORK
    ):
        return None
    numbers = np.arange(chains)
    labels = np.zeros(chains) if run.superchains is None else run.superchains
    first = np.maximum.accumulate(np.where(np.diff(labels, prepend=-2), numbers, 0))
    found = np.cumsum((numbers - first) % size == 0) - 1
    return found if found[-1] < chains // 2 else None


@np.errstate(all="ignore")
def choose_pilots(window: Window, family: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pilots in order, and for each chain the place of its own pilot among them.

    Each family sends one. Distance is the largest gap in any value, over that value's spread.
    """
    rows = window.real[-1].T.astype(np.float64)
    rows -= median(rows)
    rows = np.nan_to_num(rows / median(abs(rows)), nan=0.0, posinf=1e30, neginf=-1e30)
    distance, chosen = abs(rows).max(1), []
    for first, end in pairwise(np.searchsorted(family, np.arange(family[-1] + 2))):
        chosen.append(first + int(distance[first:end].argmax()))
        if len(chosen) <= _MOST_COMPARED:
            distance = np.minimum(distance, abs(rows - rows[chosen[-1]]).max(1))
    own = np.where(
        _has_a_lone_value(rows, rows[chosen]), np.arange(len(rows)), np.array(chosen)[family]
    )
    pilots, places = np.unique(own, return_inverse=True)
    return pilots, places


def _has_a_lone_value(rows: np.ndarray, pilots: np.ndarray) -> np.ndarray:
    """Flags for the chains that, in some value, lie far from the median and from every pilot."""
    flags = np.zeros(len(rows), bool)
    for column in np.flatnonzero((abs(rows) > _FAR).any(0)):
        known = np.sort(np.r_[-np.inf, 0, pilots[:, column], np.inf])
        values = rows[:, column]
        above = np.searchsorted(known, values)
        flags |= np.minimum(known[above] - values, values - known[above - 1]) > _FAR
    return flags


@np.errstate(all="ignore")
def copies_are_alike(window: Window, family: np.ndarray) -> bool:
    """Whether some value is correlated between neighbours in a family, beyond what noise gives."""
    values = np.vstack([window.real[-1], window.logdensity[-1]]).astype(np.float64)
    values = (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)
    # Clipped, since one pair far out in a heavy tail is no sign of a shared past.
    values, pairs = values.clip(-3, 3), np.flatnonzero(family[1:] == family[:-1])
    likeness = np.nan_to_num((values[:, pairs] * values[:, pairs + 1]).mean(1))
    return bool(
        likeness.max() > _MOST_LIKENESS + math.sqrt(2 * math.log(20 * len(values)) / len(pairs))
    )
