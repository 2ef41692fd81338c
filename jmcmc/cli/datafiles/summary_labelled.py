"""Find the rows that summarise other rows, by their labels and by arithmetic.

A row is left out only if both agree. With one alone it is read with a notice, unless it can hardly
be an observation; then the file is refused.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import numpy as np

from jmcmc.cli.datafiles.cells import Block, Cells
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.numbers import to_numbers_or_nan
from jmcmc.cli.datafiles.options import RowChoice
from jmcmc.cli.datafiles.summary_arithmetic import Match, Moments
from jmcmc.cli.datafiles.summary_unlabelled import UnlabelledRows
from jmcmc.cli.datafiles.summary_words import SummaryLabel, labelled_cells, summary_label

# After this many of its rows fail to add up, a label is taken for a group's name.
_MOST_FAILURES = 20


@dataclass(slots=True)
class _Labelled:
    """A row with the label of a statistic."""

    line: int
    text: str
    label: SummaryLabel
    match: Match | None
    is_closing: bool
    is_in_range: bool


@dataclass
class _Word:
    """The rows whose labels share a word."""

    rows: list[_Labelled] = field(default_factory=list)
    failures: int = 0

    @property
    def is_group(self) -> bool:
        return self.failures > max(_MOST_FAILURES, len(self.rows) / 2)


def remove_summaries(
    cells: Cells, names: list[str], mark: str, keep: RowChoice, notices: Notices
) -> None:
    """Take summary rows out of ``cells``. ``mark`` is the likelier decimal mark."""
    if len(cells) < 2:
        return
    search = _Search(names, mark, keep, notices, cells)
    with np.errstate(all="ignore"):
        for block in cells.blocks:
            search.scan(block, is_last=block is cells.blocks[-1])
        search.finish()
    cells.remove(_judge(search.words, names, notices, cells.last_line))


class _Search:
    """One pass down the table, which compares likely rows with the statistics so far."""

    def __init__(
        self, names: list[str], mark: str, keep: RowChoice, notices: Notices, cells: Cells
    ) -> None:
        self._names, self._mark, self._keep = names, mark, keep
        self._unlabelled = UnlabelledRows(notices, cells)
        self.words: dict[str, _Word] = defaultdict(_Word)
        # All the rows so far; those since a summary; and those since a summary or a gap.
        self._whole, self._section, self._part = (Moments(len(names)) for _ in range(3))
        self._section_ended = False
        # Totals that may stand above their rows: of the table, and of the current section.
        self._top: tuple[_Labelled, np.ndarray] | None = None
        self._heading: tuple[_Labelled, np.ndarray] | None = None

    def scan(self, block: Block, is_last: bool) -> None:
        values, labels = self._read(block)
        lines = block.lines
        closing = len(block)
        while is_last and closing - 1 in labels:
            closing -= 1
        labels = self._credible(labels, closing, len(block))
        likely = self._unlabelled.likely_rows(block, values, self._section, is_last)
        rows = block.rows() if labels or (likely and self._keep) else []
        done = 0
        for at in sorted({*labels, *likely}):
            if self._keep and self._keep.has(lines[at], rows[at]):
                continue
            column, label = labels.get(at, (0, None))
            if label and self.words[label.word].is_group:
                continue
            self._add(values[done:at])
            done = at
            if label:
                self._label(lines[at], rows[at][column], label, values[at], at >= closing)
                done += 1
            else:
                scopes = [self._whole, self._section, self._part]
                self._unlabelled.check(lines[at], values[at : at + 2], likely[at], scopes)
                if likely[at].follows_gap:
                    self._part = Moments(len(self._names))
        self._add(values[done:])

    def finish(self) -> None:
        self._end_section()
        if self._top and not self._top[0].match and self._whole.rows > 1:
            self._top[0].match = self._whole.match(self._top[1], self._top[0].label.kind)

    def _read(self, block: Block) -> tuple[np.ndarray, dict[int, tuple[int, SummaryLabel]]]:
        values = np.empty((len(block), block.width))
        labels: dict[int, tuple[int, SummaryLabel]] = {}
        for column, name in enumerate(self._names):
            text = block.text(column)
            values[:, column] = to_numbers_or_nan(text, self._mark)
            if np.isnan(values[:, column]).any():
                found = labelled_cells(text)
                counts = Counter(found.values())
                for at, label in found.items():
                    is_rare = counts[label] <= max(_MOST_FAILURES, len(block) / 2)
                    if is_rare and (at not in labels or labels[at][1].is_common):
                        labels[at] = column, label
            if not name and len(self._names) > 1:  # row numbers
                values[:, column] = np.nan
        return values, labels

    def _credible(
        self, labels: dict[int, tuple[int, SummaryLabel]], closing: int, size: int
    ) -> dict[int, tuple[int, SummaryLabel]]:
        """Keep a common word only at the end, or in a run of rows with a plainer label."""
        kept = {}
        counts = Counter(label for _, label in labels.values())
        for at, (column, label) in labels.items():
            word = self.words[label.word]
            is_known = bool(word.rows) and not word.failures
            is_closing = at >= max(closing, size - 12) and counts[label] == 1
            if not label.is_common or is_known or is_closing:
                kept[at] = column, label
        is_alone = all(label.is_common for _, label in kept.values())
        for step in () if is_alone else (1, -1):
            for at in sorted(labels)[::step]:
                if at - step in kept and kept[at - step][1] != labels[at][1]:
                    kept[at] = labels[at]
        return kept

    def _add(self, values: np.ndarray) -> None:
        if len(values) and self._section_ended:
            self._section, self._part = Moments(len(self._names)), Moments(len(self._names))
            self._section_ended = False
        for scope in (self._whole, self._section, self._part):
            scope.add(values)

    def _end_section(self) -> None:
        if self._heading and not self._section_ended:
            match = self._section.match(self._heading[1], self._heading[0].label.kind)
            if match and match.statistic == "sum":
                self._heading[0].match = match
        self._heading = None

    def _label(
        self, line: int, text: str, label: SummaryLabel, values: np.ndarray, is_closing: bool
    ) -> None:
        self._end_section()
        scopes = (self._section, self._whole, self._part)
        matches = (scope.match(values, label.kind) for scope in scopes)
        match = next((match for match in matches if match and match.is_credible), None)
        is_in_range = self._whole.bounds(values)
        row = _Labelled(line, text, label, match, is_closing, is_in_range)
        word = self.words[label.word]
        word.rows.append(row)
        if match or is_closing or (self._section_ended and label.kind in ("middle", "other")):
            self._section_ended = True
        elif label.is_common:
            word.failures += 1
            self._add(values[None])
        else:
            word.failures += 1
            self._heading, self._section_ended = (row, values), True
            if self._whole.rows or self._top:
                self._whole.add(values[None])
            else:
                self._top = row, values


def _judge(
    words: dict[str, _Word], names: list[str], notices: Notices, last_line: int
) -> list[int]:
    """The lines to leave out."""
    proven = [row for word in words.values() if _is_proven(word) for row in word.rows]
    lines = {row.line for row in proven}
    proven += [
        row
        for word in words.values()
        for row in word.rows
        if row.line not in lines and (_is_margin(row, word, names) or _is_beside(row, lines))
    ]
    lines = {row.line for row in proven}
    rest = [(row, word) for word in words.values() for row in word.rows if row.line not in lines]
    is_closed = any(row.is_closing and row.label.is_sure for row in proven)
    is_end_doubted = any(row.is_closing and not row.label.is_common for row, _ in rest)
    for row, word in sorted(rest, key=lambda pair: pair[0].line):
        if _is_ambiguous(row, word, is_closed, last_line):
            problem = "its values do not show that it is one"
            raise notices.ambiguous(
                row.line, f"{row.text.strip()[:40]!r} looks like a summary, but {problem}."
            )
        is_plain = row.label.is_bare and not row.label.is_common
        if is_plain or row.match or (row.is_closing and (is_end_doubted or proven)):
            notices.kept(row.line, row.text, "it has the label of a summary")
    for row in sorted(proven, key=lambda row: row.line):
        notices.left_out(row.line, row.text, "a summary of other rows")
    return sorted(lines)


def _is_proven(word: _Word) -> bool:
    """Whether all of a word's rows add up, and not by an easy coincidence."""
    if not word.rows or not all(row.match for row in word.rows):
        return False
    matches = [row.match for row in word.rows if row.match and row.match.rows > 1]
    last = word.rows[-1]
    chance = math.prod(match.chance for match in matches)
    if matches and last.label.is_sure:
        is_sum = any(match.statistic == "sum" for match in matches)
        is_only = last.is_closing and len(word.rows) == 1
        return is_sum or is_only or chance < (0.1 if last.is_closing else 1e-3)
    # "North Total" and a closing "All" are likelier to be summaries than "Max" or "Pooled".
    is_likely = last.label.word == "all" and last.is_closing
    is_likely |= last.label.kind == "total" and len(matches) > 1
    return chance < (0.01 if is_likely else 1e-4)


def _is_margin(row: _Labelled, word: _Word, names: list[str]) -> bool:
    """A pivot table names its last row and column alike. Its means are weighted, so differ."""
    is_last_too = summary_label(names[-1]) == row.label and not row.label.is_common
    return is_last_too and row.is_closing and len(word.rows) == 1 and row.is_in_range


def _is_beside(row: _Labelled, proven: set[int]) -> bool:
    """Whether a statistic that proves little by itself, or a median, stands among proven ones."""
    is_unchecked = row.label.kind == "other" or (row.label.kind == "middle" and row.is_in_range)
    if row.is_closing and (is_unchecked or row.match):
        return not proven.isdisjoint(range(row.line - 6, row.line + 7))
    return bool(row.match) and row.line - 1 in proven


def _is_ambiguous(row: _Labelled, word: _Word, is_closed: bool, last_line: int) -> bool:
    label = row.label
    if label.word.startswith("subtot") or (row.is_closing and is_closed):
        return True
    if not label.is_sure:
        return False
    if len(word.rows) == 1:
        # "Average" is also a grade, so a mean has to be the very last row.
        return (
            row.line == last_line
            if label.kind == "mean"
            else row.is_closing and label.kind == "total"
        )
    if row.match:
        return row.is_closing and row.match.statistic == "sum" and row.match.rows > 2
    matching = sum(bool(other.match and other.match.rows > 1) for other in word.rows)
    return label.kind == "total" and not word.is_group and 2 * matching >= len(word.rows)
