"""A ladder's tuning, and what it shows to its learner."""

import math
from typing import Any, NamedTuple

import numpy as np

from jmcmc.adaptation.mixture import Components, as_factor
from jmcmc.adaptation.student import freedom
from jmcmc.model.arrays import Array, PyTree

# The weight of the jump's component that spans all modes.
_BROAD_WEIGHT = 0.05


class Ladder(NamedTuple):
    """Arrays have room for more rungs than the ``rungs`` in use, so that tuning can add some.

    With one rung there is no reference yet, and the kernel runs on the target alone.
    """

    betas: Array
    rungs: Array
    # The kernel's own tuning, with a first axis of rungs.
    local: PyTree
    # The normal reference, unless the user gave one. Either way, the region searched.
    centre: Array
    sd: Array
    # What the target rung's jump proposes from; None where the position has integers.
    jump: Components | None
    is_frozen: Array


class LadderFeedback(NamedTuple):
    """Each rung's state after its local move, along a first axis."""

    real: Any
    log_target: Any
    log_reference: Any
    # What each part of the kernel shows its own learner.
    local: list[Any]
    # The logs of the terms of the stepping stones: halfway to the rung above, and to that below.
    log_stones: Array


def room_for_rungs(size: int) -> int:
    """The barrier grows as the root of the dimension."""
    return min(16 + round(12 * math.sqrt(size)), 128)


def room_for_modes(size: int) -> int:
    return 24 if size <= 16 else 8


def no_modes(size: int) -> Components:
    return Components.of([0.0], [np.zeros(size)], [as_factor(np.ones(size))]).chosen(
        np.zeros(1, bool)
    )


def jump_among(modes: Components, centre: np.ndarray, sd: np.ndarray) -> Components:
    """Student-t components for these modes, padded, and a broad one. The accept step corrects the
    weights, so they need only give each mode a fair share of the proposals."""
    size, count = len(centre), len(modes.centres)
    weights = np.zeros(room_for_modes(size) + 1)
    if count:
        masses = np.exp(modes.log_weights - modes.log_weights.max())
        shares = masses / masses.sum() + 1 / count
        weights[:count] = (1 - _BROAD_WEIGHT) * shares / shares.sum()
        factors = modes.factors if modes.factors.ndim == 3 else modes.factors[..., None]
        centre = np.mean(modes.centres, 0)
        sd = 1.5 * np.sqrt(modes.centres.var(0) + (factors**2).sum(2).max(0))
    weights[-1] = 1 - weights.sum()
    spare, unit = len(weights) - count, math.sqrt(1 - 1 / freedom(size))
    with np.errstate(divide="ignore"):
        centres = [*modes.centres, *[centre] * spare]
        return Components.of(
            np.log(weights), centres, [*unit * modes.factors, *[as_factor(sd)] * spare]
        )
