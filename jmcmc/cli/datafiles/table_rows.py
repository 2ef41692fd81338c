"""Read the rows under a header, leaving out those whose form shows they are no observations."""

import re
from collections import deque
from collections.abc import Sequence

from jmcmc.cli.datafiles.cells import Cells, block_rows
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.numbers import SPREADSHEET_ERROR, is_missing, is_number, tidy
from jmcmc.cli.datafiles.options import RowChoice
from jmcmc.cli.datafiles.table_header import Layout
from jmcmc.cli.datafiles.table_splitting import SPACED, Row, Splitter
from jmcmc.cli.text import clean_name

_SPACED_ID = re.compile(r"# \d+")
_NOTE = re.compile(
    r"[*\u2020\u2021\xb9\xb2\xb3\xa9]|//|\[\w\] |\(\w\) |\(\d+ rows?\)|\[\d+ rows"
    r"|(notes?|notas?|sources?|fuentes?|fonte|bron|quelle|hinweis|anmerkung|n\.?b\.?) ?:",
    re.IGNORECASE,
)
_RULE = re.compile(r"[-=_+:| ]*[-=_]{3}[-=_+:| ]*")
_UNIT = re.compile(
    r"\(\D.*\)|\[.+\]|<\w+>|units?:?|(in )?([%\u2030$\u20ac\xa3]|\xb0[CF]?|deg ?[CF]?|USD|EUR|GBP"
    r"|[kcdmn\xb5\u03bcuMh]?(m|g|s|[lL]|mol|Pa|Hz|[JWVANK])|sec|min|hr?|d|days?|y|yrs?|years?"
    r"|ft|in|lbs?|ppm|ppb|mmHg|ha|t|C|F|count)[23\xb2\xb3]?(/\w+)*"
)


class Body:
    """Sorts the rows of a text table. ``cells`` holds those that may be observations."""

    def __init__(
        self, splitter: Splitter, layout: Layout, skip: RowChoice, keep: RowChoice, notices: Notices
    ) -> None:
        self._layout, self._skip, self._keep, self._notices = layout, skip, keep, notices
        self._delimiter = splitter.delimiter
        self._width = len(layout.names)
        self._header = _folded(layout.header.cells)
        self._gaps = _OneColumnGaps(layout, notices) if self._width == 1 else None
        whole = [row for row in layout.first_rows if len(row.cells) >= self._width]
        plain = [row for row in whole if not row.cells[0].startswith("#")]
        self._is_all_hashes = bool(whole) and not plain
        self._numeric = _numeric_columns(plain, self._width)
        self._blanks: deque[int] = deque(maxlen=100)
        # Rows of words after a blank row, which are notes if no data follows them.
        self._waiting: list[Row] = []
        self.cells = Cells()
        self.last_line = 0
        for rows, lines in splitter.batches(block_rows(self._width)):
            self._add(rows, lines)
        self.cells.ends_apart = self.cells.last_line - 1 in self._blanks
        for row in self._waiting:
            notices.left_out(row.line, _label(row), "a note under the table")
        if self._gaps:
            self._gaps.finish()

    def _add(self, rows: list[list[str]], lines: list[int]) -> None:
        width, last_name = self._width, self._header[-1]
        first_line = self._layout.first_rows[0].line
        kept, kept_lines = [], []
        check_all = bool(self._skip) or (width == 1 and not self._numeric)
        for cells, line in zip(rows, lines, strict=True):
            # Nearly every row passes this test, which is all that it costs.
            is_plain = (
                len(cells) == width
                and line > first_line
                and (last := cells[-1].strip())
                and cells[0][:1] != "#"
                and last.casefold() != last_name
                and (last[-1].isdigit() or not (width == 1 or last[-1] in "-=_:"))
                and not (check_all or self._waiting)
            )
            if is_plain or self._is_data(Row(line, cells)):
                kept.append(cells if is_plain else cells[:width])
                kept_lines.append(line)
                if self._gaps and self._gaps.is_watching:
                    self._gaps.value()
        self.cells.add(kept, kept_lines)
        self.last_line = lines[-1]

    def _is_data(self, row: Row) -> bool:
        if row.line <= self._layout.header.line or self._skip.has(*row):
            return False
        if row.is_blank:
            self._blanks.append(row.line)
            if self._gaps:
                self._gaps.blank(row)
            elif row.cells:
                self._notices.left_out(row.line, "", "a row of empty cells")
            return False
        if not self._keep.has(*row):
            if reason := self._reason_to_leave_out(row):
                self._notices.left_out(row.line, _label(row), reason)
                return False
            if (self._waiting or row.line - 1 in self._blanks) and self._is_prose(row):
                self._waiting.append(row)
                return False
        if self._waiting:
            first = self._waiting[0]
            raise ValueError(
                f"{self._notices.path}, row {first.line}: {_label(first)[:40]!r} has no numbers, "
                "and data follows it. Fill in the row; or, if it is a heading or a note, delete "
                f"it or give the data option skip_rows = [{first.line}]."
            )
        self._check_width(row)
        return True

    def _reason_to_leave_out(self, row: Row) -> str | None:
        first = _label(row)
        if first.casefold() in self._header or first.startswith("#"):
            if _folded(row.cells) == self._header and not row.is_numbers:
                return "a repeat of the header"
            if self._is_comment(row):
                return "a comment"
        if first[0] in "-=_+:|" and _RULE.fullmatch(" ".join(row.cells)):
            return "a ruled line" if self._width > 1 or not self._numeric else None
        if row.line == self._layout.first_rows[0].line and self._is_units(row):
            return "a row of units"
        if _NOTE.match(first) and self._is_prose(row, is_marked=True):
            return "a note"
        return None

    def _is_comment(self, row: Row) -> bool:
        """Tell a comment, or a row that is commented out, from an id that starts with #."""
        first = row.cells[0].strip()
        if not first.startswith("#") or SPREADSHEET_ERROR.fullmatch(first):
            return False
        has_no_values = self._numeric and row.is_words
        fits = row.filled[-1] < self._width <= len(row.cells)
        if not fits or first == "#" or 0 in self._numeric or has_no_values:
            return True
        if self._is_all_hashes:
            return False
        if first[1].isspace() and not _SPACED_ID.fullmatch(first):
            return True
        self._notices.kept(row.line, first, "it starts with #")
        return False

    def _is_units(self, row: Row) -> bool:
        cells = [row.cells[at].strip() for at in self._numeric if at < len(row.cells)]
        given = [cell for cell in cells if cell not in ("", "-")]
        return bool(given) and all(map(_UNIT.fullmatch, given))

    def _is_prose(self, row: Row, is_marked: bool = False) -> bool:
        """Whether a row is text, and not an observation with missing or mistyped values."""
        if not self._numeric or (self._width == 1 and not is_marked):
            return False
        if self._delimiter in SPACED:
            return row.is_words or (is_marked and len(row.cells) != self._width)
        if len(row.filled) > 1:
            return row.is_words and (is_marked or len(row.cells) != self._width)
        is_sentence = is_marked or len(row.cells) < self._width or " " in _label(row)
        return row.is_words and is_sentence and any(map(str.isalpha, _label(row)))

    def _check_width(self, row: Row) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        header = self._layout.header
        is_spaced = self._delimiter in SPACED
        if len(row.cells) < self._width:
            repair = "Fill in the row."
        elif row.filled[-1] >= len(header.cells) + self._layout.has_row_names:
            mark = "spaces" if is_spaced else repr(self._delimiter)
            repair = f"Name every column, and put quotes round cells with {mark}."
            if len(row.cells) == self._width + 1 and not self._layout.has_row_names:
                repair += " If each row starts with its name, give row_names = true."
        else:
            return
        raise ValueError(
            f"{self._notices.path}, row {row.line}: found {len(row.cells)} cell(s), starting "
            f"{row.cells[0][:40]!r}, but the header in row {header.line} calls for {self._width}. "
            f"{repair} If it is a note, delete it or give the data option skip_rows = [{row.line}]."
        )


class _OneColumnGaps:
    """With one column, a blank row may be a missing value."""

    def __init__(self, layout: Layout, notices: Notices) -> None:
        self._name, self._notices = layout.names[0], notices
        self._blanks: list[Row] = []
        # The blank rows before the first value; the same before every value is double spacing.
        self._spacing: list[Row] | None = None
        self.is_watching = True

    def blank(self, row: Row) -> None:
        self._blanks.append(row)
        self.is_watching = True

    def value(self) -> None:
        if self._spacing is None:
            self._spacing = self._blanks
        if self._blanks or self._spacing:
            if len(self._blanks) != len(self._spacing) or any(row.cells for row in self._blanks):
                longer = max(self._blanks, self._spacing, key=len)
                line = next((row for row in longer if row.cells), longer[0]).line
                raise ValueError(
                    f"{self._notices.path}, row {line}, column {self._name!r}: the cell is empty. "
                    "Fill it in; or, if it is only a gap, delete the row or give the data option "
                    f"skip_rows = [{line}]."
                )
            self.finish()
        self.is_watching = bool(self._spacing)

    def finish(self) -> None:
        for row in self._blanks:
            self._notices.left_out(
                row.line, "", "empty, which in one column may be a missing value"
            )
        self._blanks = []


def _label(row: Row) -> str:
    return next(filter(None, map(str.strip, row.cells)))


def _folded(cells: Sequence[str]) -> list[str]:
    names = [clean_name(cell).casefold() for cell in cells]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return names


def _numeric_columns(rows: list[Row], width: int) -> set[int]:
    """The columns in which at least half of the cells that hold something are numbers."""
    found = set()
    for at in range(width):
        cells = [cell for row in rows if not is_missing(cell := tidy(row.cells[at]))]
        if cells and 2 * sum(map(is_number, cells)) >= len(cells):
            found.add(at)
    return found
