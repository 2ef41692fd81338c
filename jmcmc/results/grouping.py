"""Groups of chains with a common past, over which nested R-hat is taken."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jmcmc.diagnostics.rhat import nested_rhat_of_moments, nested_rhat_threshold

_MOST_CORRELATED_CHAINS = 1024
_FALSE_ALARMS = 0.01


@dataclass(frozen=True)
class Grouping:
    """Chains that shared a start or, failing that, lay near each other late in burn-in.

    ``anchor`` is where they lay, ``(chain, scalar)``, for the scalars of the position, which come
    first. ``latest`` gives where those scalars are at the end of the run.
    """

    superchains: np.ndarray | None
    anchor: np.ndarray | None
    latest: Callable[[np.ndarray], np.ndarray]

    @np.errstate(all="ignore")
    def nested_rhat(
        self, numbers: np.ndarray, means: np.ndarray, variances: np.ndarray
    ) -> np.ndarray:
        """From the ``(scalar, chain)`` moments of the scalars with these numbers."""
        if self._members is not None:
            return nested_rhat_of_moments(means[:, self._members], variances[:, self._members])
        if self.anchor is None or self._shape is None:
            return np.full(len(numbers), np.nan)
        anchors = self.anchor.T[self._anchor_columns(numbers, means)]
        groups, each = self._shape
        order = np.argsort(anchors, kind="stable")[:, : groups * each]
        means, variances = (
            np.take_along_axis(moment, order, 1).reshape(-1, groups, each)
            for moment in (means, variances)
        )
        is_spread = anchors.min(1) < anchors.max(1)
        return np.where(is_spread, nested_rhat_of_moments(means, variances), np.nan)

    def limit(self, scalars: int) -> float:
        """What converged chains stay under in all of so many scalars, however short they are."""
        if self._shape is None:
            return np.nan
        return max(nested_rhat_threshold(*self._shape, max(scalars, 1), _FALSE_ALARMS), 1.01)

    @cached_property
    def _members(self) -> np.ndarray | None:
        ids = self.superchains
        return None if ids is None else superchain_members(np.asarray(ids))

    @cached_property
    def _shape(self) -> tuple[int, int] | None:
        """The number of groups, and of chains in each."""
        if self._members is not None:
            return self._members.shape[0], self._members.shape[1]
        if self.anchor is None or len(self.anchor) < 4 or not self.anchor.size:
            return None
        # Converged groups of M chains give about sqrt(1 + 1 / M): 128 keeps that under 1.01.
        groups = int(np.clip(len(self.anchor) // 128, 2, 16))
        return groups, len(self.anchor) // groups

    def _anchor_columns(self, numbers: np.ndarray, means: np.ndarray) -> np.ndarray:
        """A derived scalar has no anchor, and borrows that of the scalar most like it."""
        assert self.anchor is not None
        columns, is_derived = numbers.copy(), numbers >= self.anchor.shape[1]
        if is_derived.any():
            likeness = _standardised(means[is_derived]) @ self._latest_position.T
            columns[is_derived] = abs(likeness).argmax(1)
        return columns

    @cached_property
    def _latest_position(self) -> np.ndarray:
        assert self.anchor is not None
        return _standardised(self.latest(np.arange(self.anchor.shape[1])))


def _standardised(values: np.ndarray) -> np.ndarray:
    values = np.asarray(values[:, :_MOST_CORRELATED_CHAINS], np.float64)
    values = (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)
    return np.nan_to_num(values, posinf=0, neginf=0)


def superchain_members(ids: np.ndarray) -> np.ndarray | None:
    """Chain indices ``(superchain, chain)``, trimmed to one size where chains were left out."""
    labels, sizes = np.unique(ids[ids >= 0], return_counts=True)
    # A remnant would trim all the others down to its own size.
    usable = sizes >= max(2, int(sizes.max(initial=0)) // 2)
    if usable.sum() < 2:
        return None
    order = np.argsort(ids, kind="stable")
    starts = np.searchsorted(ids[order], labels[usable])
    return order[starts[:, None] + np.arange(sizes[usable].min())]
