"""Find the rows that summarise other rows, by their labels and by arithmetic.

A row is left out only if both agree. With one alone it is read with a notice, unless it can hardly
be an observation; then the file is refused.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from jmcmc.cli.datafiles.cells import to_numbers_or_nan
from jmcmc.cli.datafiles.moments import Match, Moments, running_matches
from jmcmc.cli.datafiles.source import Source, or_skip
from jmcmc.cli.datafiles.summary_words import SummaryLabel, labelled_cells, summary_label
from jmcmc.cli.datafiles.table import Block, Table

# After this many of its rows fail to add up, a label is taken for a group's name.
_MOST_FAILURES = 20
_CLOSING_ROWS = 6
# For each sign of a summary without a label, how many rows are checked before the closing ones.
_MOST_CHECKS = 300

_Labels = dict[int, tuple[int, SummaryLabel]]  # for a block's rows: the column, and its label


@dataclass(slots=True)
class _Labelled:
    """A row with the label of a statistic."""

    line: int
    text: str
    label: SummaryLabel
    match: Match | None
    is_closing: bool
    is_in_range: bool


def remove_summaries(table: Table) -> None:
    """Take the summary rows out of a table, and note the rows that may be such."""
    if len(table) > 1:
        with np.errstate(all="ignore"):
            lines = _Search(table).run()
        if lines:
            table.remove(lines)


class _Search:
    """One pass down the table, which compares likely rows with the statistics so far."""

    def __init__(self, table: Table) -> None:
        self._table, self._source, self._size = table, table.source, len(table)
        self._width = len(table.header)
        self._checks_left = [_MOST_CHECKS] * 3
        # By the word in their labels: the rows, and how many of them do not add up.
        self._rows: dict[str, list[_Labelled]] = defaultdict(list)
        self._failures: Counter[str] = Counter()
        # All the rows so far; those since a summary; and those since a summary or a gap.
        self._whole, self._section, self._part = (Moments(self._width) for _ in range(3))
        self._section_ended = False
        # Totals that may stand above their rows: of the table, and of the current section.
        self._top: tuple[_Labelled, np.ndarray] | None = None
        self._heading: tuple[_Labelled, np.ndarray] | None = None

    def run(self) -> set[int]:
        """The lines to leave out."""
        for block in self._table.blocks:
            self._scan(block, is_last=block is self._table.blocks[-1])
        self._end_section()
        if self._top and not self._top[0].match and self._whole.rows > 1:
            self._top[0].match = self._whole.match(self._top[1], self._top[0].label.kind)
        return self._judge()

    def _scan(self, block: Block, is_last: bool) -> None:
        values, labels = self._read(block)
        lines, size = block.lines, len(block)
        closing = size
        while is_last and closing - 1 in labels:
            closing -= 1
        labels = self._credible(labels, closing, size)
        steps = np.diff(lines)
        # Before each row, and after the last. A double-spaced file has no gaps.
        gaps = np.concatenate([[False], steps > (steps.min() if size > 2 else 1), [is_last]])
        lacking = _lacking(block, values)
        likely = {*labels, *(range(size)[-_CLOSING_ROWS:] if is_last else ())}
        signs = (gaps[:-1] | gaps[1:], lacking, running_matches(values, self._section, gaps[:-1]))
        for index, sign in enumerate(signs):
            found = np.flatnonzero(sign)[: self._checks_left[index]].tolist()
            self._checks_left[index] -= len(found)
            likely.update(found)

        rows = block.rows() if labels or self._source.keep else []
        done = 0
        for at in sorted(likely):
            column, label = labels.get(at, (0, None))
            is_kept = self._source.keep and self._source.keep.has(lines[at], rows[at])
            if is_kept or (label and self._is_group(label)):
                continue
            self._add(values[done:at])
            done = at + 1 if label else at
            if label:
                self._check_labelled(lines[at], rows[at][column], label, values[at], at >= closing)
                continue
            below = size - 1 - at if is_last else math.inf
            is_apart = (gaps[at] and gaps[at + 1]) or lacking[at]
            is_cut_off = below == 0 and gaps[at] and self._table.ends_apart
            self._check_unlabelled(lines[at], values[at : at + 2], below, is_apart, is_cut_off)
            if gaps[at]:
                self._part = Moments(self._width)
        self._add(values[done:])

    def _read(self, block: Block) -> tuple[np.ndarray, _Labels]:
        mark = self._source.decimal or ("," if self._table.delimiter == ";" else ".")
        values = np.empty((len(block), self._width))
        labels: _Labels = {}
        for column, name in enumerate(self._table.header):
            text = block.text(column)
            values[:, column] = to_numbers_or_nan(text, mark)
            if np.isnan(values[:, column]).any():
                found = labelled_cells(text)
                counts = Counter(found.values())
                for at, label in found.items():
                    is_rare = counts[label] <= max(_MOST_FAILURES, len(block) / 2)
                    if is_rare and (at not in labels or labels[at][1].is_common):
                        labels[at] = column, label
            if not name and self._width > 1:  # row numbers
                values[:, column] = np.nan
        return values, labels

    def _credible(self, labels: _Labels, closing: int, size: int) -> _Labels:
        """Keep a common word only at the end, or in a run of rows with a plainer label."""
        kept = {}
        counts = Counter(label for _, label in labels.values())
        for at, (column, label) in labels.items():
            is_known = self._rows[label.word] and not self._failures[label.word]
            is_closing = at >= max(closing, size - 12) and counts[label] == 1
            if not label.is_common or is_known or is_closing:
                kept[at] = column, label
        is_alone = all(label.is_common for _, label in kept.values())
        for step in () if is_alone else (1, -1):
            for at in sorted(labels)[::step]:
                if at - step in kept and kept[at - step][1] != labels[at][1]:
                    kept[at] = labels[at]
        return kept

    def _is_group(self, label: SummaryLabel) -> bool:
        return self._failures[label.word] > max(_MOST_FAILURES, len(self._rows[label.word]) / 2)

    def _add(self, values: np.ndarray) -> None:
        if len(values) and self._section_ended:
            self._section, self._part = Moments(self._width), Moments(self._width)
            self._section_ended = False
        for scope in (self._whole, self._section, self._part):
            scope.add(values)

    def _end_section(self) -> None:
        if self._heading and not self._section_ended:
            match = self._section.match(self._heading[1], self._heading[0].label.kind)
            if match and match.statistic == "sum":
                self._heading[0].match = match
        self._heading = None

    def _check_labelled(
        self, line: int, text: str, label: SummaryLabel, values: np.ndarray, is_closing: bool
    ) -> None:
        self._end_section()
        scopes = (self._section, self._whole, self._part)
        matches = (scope.match(values, label.kind) for scope in scopes)
        match = next((match for match in matches if match and match.is_credible), None)
        row = _Labelled(line, text, label, match, is_closing, self._whole.bounds(values))
        self._rows[label.word].append(row)
        if match or is_closing or (self._section_ended and label.kind in ("middle", "other")):
            self._section_ended = True
            return
        self._failures[label.word] += 1
        if label.is_common:
            self._add(values[None])
            return
        self._heading, self._section_ended = (row, values), True
        if self._whole.rows or self._top:
            self._whole.add(values[None])
        else:
            self._top = row, values

    def _check_unlabelled(
        self, line: int, rows: np.ndarray, below: float, is_apart: bool, is_cut_off: bool
    ) -> None:
        """Name ``rows[0]`` if it repeats the sums or means above; refuse it if luck cannot explain.

        The next row may hold the standard deviations. ``below`` counts the rows left in the table.
        """
        doubt = "a blank row sets it apart" if is_cut_off else None
        # The chance of a coincidence up to which the file is refused. Summaries mostly come last.
        refusal_limit = 1e-3 if is_cut_off else 1e-5 if below == 0 else 1e-8
        scopes = (self._whole, self._section, self._part)
        for scope in {scope.rows: scope for scope in scopes if scope.rows > 1}.values():
            match = scope.match(rows[0], "total", is_rounded=is_apart)
            # The centre point of a design is the mean of all but the response.
            if match is None or not (match.is_complete or match.statistic == "sum"):
                continue
            chance = match.chance
            if 0 < below < _CLOSING_ROWS:
                for kind in ("spread", "mean") if match.statistic == "sum" else ("spread",):
                    if (following := scope.match(rows[1], kind, False)) and following.is_complete:
                        chance *= following.chance / 5
            held = f"it holds the {match.statistic} of"
            if match.is_complete and match.rows > 2 and chance <= refusal_limit:
                above = f"the {match.rows:,} {self._source.unit}s above it"
                raise _refusal(self._source, line, f"{held} {above}, so it looks like a summary.")
            if chance <= self._notice_limit(match, below, is_apart):
                doubt = f"{held} those above it"
        if doubt:
            self._source.doubted(line, "", doubt)

    def _notice_limit(self, match: Match, below: float, is_apart: bool) -> float:
        """The chance of a coincidence up to which a row without a label is pointed out."""
        is_sum, is_last = match.statistic == "sum", below == 0
        if is_last and is_apart and match.is_complete and is_sum:
            return 1
        if is_last or is_apart:
            return 0.45 if is_sum else 0.05 if is_last else 0.05 / self._size
        if is_sum:
            return 1e-3 if match.rows > 2 else 1e-5
        return 1e-4 if below < _CLOSING_ROWS else 1e-4 / self._size

    def _judge(self) -> set[int]:
        """Note or refuse each labelled row, and give the lines of those that are summaries."""
        words = self._rows.values()
        labelled = sorted((row for rows in words for row in rows), key=lambda row: row.line)
        proven = {row.line for rows in words if _is_proven(rows) for row in rows}
        proven |= {row.line for row in labelled if self._is_margin(row) or _is_beside(row, proven)}
        summaries = [row for row in labelled if row.line in proven]
        rest = [row for row in labelled if row.line not in proven]
        is_closed = any(row.is_closing and row.label.is_sure for row in summaries)
        is_end_doubted = any(row.is_closing and not row.label.is_common for row in rest)
        for row in rest:
            if (row.is_closing and is_closed) or self._is_ambiguous(row):
                problem = "looks like a summary, but its values do not show that it is one."
                raise _refusal(self._source, row.line, f"{row.text.strip()[:40]!r} {problem}")
            is_plain = row.label.is_bare and not row.label.is_common
            if is_plain or row.match or (row.is_closing and (is_end_doubted or proven)):
                self._source.doubted(row.line, row.text, "it has the label of a summary")
        for row in summaries:
            self._source.left_out(row.line, row.text, "a summary of other rows")
        return proven

    def _is_margin(self, row: _Labelled) -> bool:
        """A pivot table names its last row and column alike. Its means are weighted, so differ."""
        is_last_too = summary_label(self._table.header[-1]) == row.label and not row.label.is_common
        is_only = len(self._rows[row.label.word]) == 1
        return is_last_too and is_only and row.is_closing and row.is_in_range

    def _is_ambiguous(self, row: _Labelled) -> bool:
        label, alike = row.label, self._rows[row.label.word]
        if label.word.startswith("subtot"):
            return True
        if not label.is_sure:
            return False
        if len(alike) == 1 and label.kind == "mean":  # "Average" is also a grade
            return row.line == self._table.blocks[-1].lines[-1]
        if len(alike) == 1:
            return row.is_closing and label.kind == "total"
        if row.match:
            return row.is_closing and row.match.statistic == "sum" and row.match.rows > 2
        matching = sum(bool(other.match and other.match.rows > 1) for other in alike)
        return label.kind == "total" and not self._is_group(label) and 2 * matching >= len(alike)


def _is_proven(rows: list[_Labelled]) -> bool:
    """Whether all of a word's rows add up, and not by an easy coincidence."""
    if not rows or not all(row.match for row in rows):
        return False
    matches = [row.match for row in rows if row.match and row.match.rows > 1]
    last = rows[-1]
    chance = math.prod(match.chance for match in matches)
    if matches and last.label.is_sure:
        is_sum = any(match.statistic == "sum" for match in matches)
        is_only = last.is_closing and len(rows) == 1
        return is_sum or is_only or chance < (0.1 if last.is_closing else 1e-3)
    # "North Total" and a closing "All" are likelier to be summaries than "Max" or "Pooled".
    is_likely = last.label.word == "all" and last.is_closing
    is_likely |= last.label.kind == "total" and len(matches) > 1
    return chance < (0.01 if is_likely else 1e-4)


def _is_beside(row: _Labelled, proven: set[int]) -> bool:
    """Whether a statistic that proves little by itself, or a median, stands among proven ones."""
    is_unchecked = row.label.kind == "other" or (row.label.kind == "middle" and row.is_in_range)
    if row.is_closing and (is_unchecked or row.match):
        return not proven.isdisjoint(range(row.line - 6, row.line + 7))
    return bool(row.match) and row.line - 1 in proven


def _lacking(block: Block, values: np.ndarray) -> np.ndarray:
    """The rows with an empty cell in a column that is mostly filled."""
    found = np.zeros(len(block), bool)
    for column in np.flatnonzero(np.isnan(values).any(0)).tolist():
        cells = block.column(column)
        if "" in cells and 3 * cells.count("") <= len(cells):
            found |= np.array([not cell for cell in cells])
    return found


def _refusal(source: Source, line: int, problem: str) -> ValueError:
    """The error for a row that only the user can judge."""
    repair = f"Delete it {or_skip(line)}; if it is an observation, give keep_rows = [{line}]."
    return source.error(line, f"{problem} {repair}")
