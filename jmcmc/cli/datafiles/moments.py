"""Running statistics of a table's columns, and whether a row repeats them."""

from typing import NamedTuple

import numpy as np

_MOST_DECIMALS = 12
_STATISTICS = {
    "total": ("sum", "mean"),
    "all": ("sum", "mean"),
    "mean": ("mean",),
    "spread": ("sd", "population sd", "se", "variance", "population variance"),
}


class Match(NamedTuple):
    """A statistic that a row holds, and a rough chance that an observation would."""

    statistic: str
    chance: float
    is_complete: bool
    rows: int

    @property
    def is_credible(self) -> bool:
        """One column can agree with a rounded mean by luck, so others must not disagree."""
        return self.is_complete or self.statistic == "sum" or self.chance < 0.01


class Moments:
    """Statistics of each column over some rows. NaN stands for a cell without a number."""

    def __init__(self, width: int) -> None:
        self.rows = 0
        self.count, self.sum, self._squares, self._nonzero = np.zeros((4, width))
        self._min, self._max = np.full((2, width), np.nan)
        self._step = np.ones(width)
        # The greatest common divisor of the values, in millionths.
        self._divisor = np.zeros(width, np.int64)

    def add(self, values: np.ndarray) -> None:
        if not len(values):
            return
        count, total = (~np.isnan(values)).sum(0), np.nansum(values, 0)
        mean = total / np.maximum(count, 1)
        shift = mean - self.sum / np.maximum(self.count, 1)
        self._squares += np.nansum((values - mean) ** 2, 0)
        self._squares += shift**2 * count * self.count / np.maximum(count + self.count, 1)
        self._nonzero += (np.abs(values) > 0).sum(0)
        self._min = np.fmin(self._min, np.fmin.reduce(values))
        self._max = np.fmax(self._max, np.fmax.reduce(values))
        if self.rows < 100:  # enough to learn how the values are rounded
            self._step = np.minimum(self._step, _last_digit(values[:100]).min(0))
            millionths = np.nan_to_num(values[:100] * 1e6).clip(-1e18, 1e18).round()
            self._divisor = np.gcd(self._divisor, np.gcd.reduce(millionths.astype(np.int64)))
        self.count += count
        self.sum += total
        self.rows += len(values)

    def bounds(self, row: np.ndarray) -> bool:
        """Whether a row could be a weighted mean or a median, or a count of distinct things."""
        row, low, high, total = (x[self._known(row)] for x in (row, self._min, self._max, self.sum))
        return bool(len(row) and np.all((low <= row) & (row <= np.maximum(high, total))))

    def match(self, row: np.ndarray, kind: str, is_rounded: bool = True) -> Match | None:
        """The best statistic of a kind that the row holds in at least half of its columns.

        Without ``is_rounded``, a sum or a whole number must be exact.
        """
        if kind in ("middle", "other") or not self.rows:
            return None
        step = _last_digit(row)
        found = [self._match(row, step, name, is_rounded) for name in _STATISTICS.get(kind, [kind])]
        return min(filter(None, found), key=lambda match: match.chance, default=None)

    def _known(self, row: np.ndarray) -> np.ndarray:
        return ~np.isnan(row) & (self.count > 0)

    def _statistic(self, name: str) -> np.ndarray:
        if name in ("sum", "count", "min", "max", "mean"):
            own = {"sum": self.sum, "count": self.count, "min": self._min, "max": self._max}
            return own[name] if name in own else self.sum / self.count
        variance = self._squares / (self.count - (not name.startswith("population")))
        if name.endswith("variance"):
            return variance
        return np.sqrt(variance / self.count if name == "se" else variance)

    def _match(
        self, row: np.ndarray, step: np.ndarray, name: str, is_rounded: bool
    ) -> Match | None:
        error = np.abs(row - self._statistic(name))
        is_exact = error <= 1e-11 * np.abs(row) + 1e-14 * np.abs(self._max)
        if name in ("count", "min", "max"):
            agrees = is_exact
        elif name == "sum":
            # A spreadsheet sums the values and then rounds them all.
            slack = np.where(self._step < 1, self._step * np.sqrt(self.count) / 2, 0)
            slack = np.maximum(slack, np.where(step > self._step, np.minimum(step, 1) / 2, 0))
            agrees = is_exact | (is_rounded & (error <= slack))
        else:
            agrees = is_exact | ((error <= step * 0.501) & (is_rounded | (step < 1)))
        # A row number and a constant say nothing either way.
        is_next = (row == self._max + 1) & (self._max - self._min + 1 == self.count)
        is_constant = (self._min == self._max) & (row == self._max)
        judged = self._known(row)
        if (judged & ~is_constant & ~is_next).any():
            judged &= ~is_constant & ~(is_next & ~agrees)
        hits, misses = judged & agrees, int((judged & ~agrees).sum())
        if not hits.any() or misses > hits.sum():
            return None
        chance = np.prod(np.fmin(self._chances(row, step, name, is_exact)[hits], 1))
        return Match(name, min(1, chance * 30.0 ** min(misses, 99)), not misses, self.rows)

    def _chances(
        self, row: np.ndarray, step: np.ndarray, name: str, is_exact: np.ndarray
    ) -> np.ndarray:
        """For each column: the precision of the agreement, over the range of likely values."""
        finest = np.minimum(step, self._step)
        if name == "sum":
            is_large = np.abs(row) > 1.5 * np.fmax(np.abs(self._min), np.abs(self._max))
            # Multiples of 10 or of 0.5 agree more easily than their digits suggest.
            spacing = np.maximum(finest, self._divisor / 1e6)
            chances = spacing / np.abs(row) * np.where(is_large & (self._nonzero > 2), 0.1, 1)
            chances[row == 2 * self._max] = 0.4  # doses that double: 5, 5, 10, 20
            is_progression = (self.count == 2) & np.isclose(self._max, 2 * self._min)  # 1, 2, 3
            is_progression |= (self.count == 3) & (self._min == 0) & (row == 1.5 * self._max)
            return np.where(is_progression | (self._nonzero < 2), 1, chances)
        precision = np.where(is_exact, finest / np.minimum(self.count, 10), step)
        has_more_digits = (step < self._step) & (self.count > 2)
        return precision / (2.5 * self._statistic("sd")) * np.where(has_more_digits, 0.05, 1)


def running_matches(values: np.ndarray, above: Moments, gaps: np.ndarray) -> np.ndarray:
    """The rows that equal the running sum or mean in about half of their columns, or more."""
    known = ~np.isnan(values)
    filled = np.where(known, values, 0)
    sums, counts = filled.cumsum(0) - filled, known.cumsum(0) - known
    scopes = [(above.sum + sums, above.count + counts)]
    if gaps.any():
        start = np.maximum.accumulate(np.where(gaps, np.arange(len(gaps)), 0))
        scopes.append((sums - sums[start], counts - counts[start]))
    found = np.zeros(len(values), bool)
    for total, count in scopes:
        for expected in (total, total / count):
            hits = ((np.abs(values - expected) < 1e-6 * np.abs(values)) & (count > 1)).sum(1)
            found |= (hits > 0) & (2 * hits >= known.sum(1) - 1)
    return found


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The place value of each number's last decimal that is not zero; 1 for a whole number."""
    scaled = values[..., None] * 10.0 ** np.arange(_MOST_DECIMALS)
    is_cut = np.abs(scaled - np.rint(scaled)) > 1e-14 * np.abs(scaled)
    return 10.0 ** -np.logical_and.accumulate(is_cut, -1).sum(-1)
