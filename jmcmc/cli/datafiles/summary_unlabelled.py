"""Notice a row of sums or means that has no label, or one in an unknown language."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jmcmc.cli.datafiles.cells import Block, Cells
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.summary_arithmetic import Match, Moments

_CLOSING_ROWS = 6
# For each sign of a summary, how many rows are checked before a table's closing ones.
_MOST_CHECKS = 300


class Position(NamedTuple):
    """What sets a row apart from its neighbours."""

    follows_gap: bool
    stands_alone: bool
    lacks_cell: bool
    is_last: bool
    is_closing: bool


class UnlabelledRows:
    """Names a row that repeats the sums or means above it; refuses one that luck cannot explain."""

    def __init__(self, notices: Notices, cells: Cells) -> None:
        self._notices, self._rows, self._ends_apart = notices, len(cells), cells.ends_apart
        self._checks_left = [_MOST_CHECKS] * 3

    def likely_rows(
        self, block: Block, values: np.ndarray, above: Moments, is_last: bool
    ) -> dict[int, Position]:
        """The rows of a block that are worth a check."""
        lines = np.array(block.lines)
        steps = np.diff(lines)
        # A double-spaced file has no gaps.
        usual = steps.min() if len(steps) > 1 else 1
        gaps = np.concatenate([[False], steps > usual, [is_last]])
        lacking = _lacking(block, values)
        rows = set(range(len(block))[-_CLOSING_ROWS:] if is_last else ())
        signs = (gaps[:-1] | gaps[1:], lacking, _running_matches(values, above, gaps[:-1]))
        for index, sign in enumerate(signs):
            found = np.flatnonzero(sign)[: self._checks_left[index]].tolist()
            self._checks_left[index] -= len(found)
            rows.update(found)
        return {
            at: Position(
                follows_gap=gaps[at],
                stands_alone=gaps[at] and gaps[at + 1],
                lacks_cell=lacking[at],
                is_last=is_last and at == len(block) - 1,
                is_closing=is_last and at >= len(block) - _CLOSING_ROWS,
            )
            for at in rows
        }

    def check(
        self, line: int, rows: np.ndarray, position: Position, scopes: Sequence[Moments]
    ) -> None:
        """Judge ``rows[0]``. The row after it, if any, may hold the standard deviations."""
        is_apart = position.stands_alone or position.lacks_cell
        is_cut_off = position.is_last and position.stands_alone and self._ends_apart
        doubt = "a blank row sets it apart" if is_cut_off else None
        for scope in {scope.rows: scope for scope in scopes if scope.rows > 1}.values():
            match = scope.match(rows[0], "total", is_rounded=is_apart)
            # The centre point of a design is the mean of all but the response.
            if match is None or not (match.is_complete or match.statistic == "sum"):
                continue
            chance = match.chance
            if position.is_closing and len(rows) > 1:
                for kind in ("spread", "mean") if match.statistic == "sum" else ("spread",):
                    if (below := scope.match(rows[1], kind, False)) and below.is_complete:
                        chance *= below.chance / 5
            if (
                match.is_complete
                and match.rows > 2
                and chance <= _refusal_limit(position, is_cut_off)
            ):
                raise self._notices.ambiguous(
                    line,
                    f"it holds the {match.statistic} of the {match.rows:,} "
                    f"{self._notices.unit}s above it, so it looks like a summary.",
                )
            if chance <= self._notice_limit(match, position):
                doubt = f"it holds the {match.statistic} of those above it"
        if doubt:
            self._notices.kept(line, "", doubt)

    def _notice_limit(self, match: Match, position: Position) -> float:
        """The chance of a coincidence up to which the row is pointed out."""
        is_sum = match.statistic == "sum"
        is_apart = position.stands_alone or position.lacks_cell
        if position.is_last and is_apart and match.is_complete and is_sum:
            return 1
        if position.is_last or is_apart:
            return 0.45 if is_sum else 0.05 if position.is_last else 0.05 / self._rows
        if is_sum:
            return 1e-3 if match.rows > 2 else 1e-5
        return 1e-4 if position.is_closing else 1e-4 / self._rows


def _refusal_limit(position: Position, is_cut_off: bool) -> float:
    """The chance of a coincidence up to which the file is refused. Summaries mostly come last."""
    return 1e-3 if is_cut_off else 1e-5 if position.is_last else 1e-8


def _lacking(block: Block, values: np.ndarray) -> np.ndarray:
    """The rows with an empty cell in a column that is mostly filled."""
    found = np.zeros(len(block), bool)
    for column in np.flatnonzero(np.isnan(values).any(0)).tolist():
        cells = block.column(column)
        if "" in cells and 3 * cells.count("") <= len(cells):
            found |= np.array([not cell for cell in cells])
    return found


def _running_matches(values: np.ndarray, above: Moments, gaps: np.ndarray) -> np.ndarray:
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
