"""Read a text table, leaving out the rows whose form shows that they are no observations."""

import re
from collections import deque
from collections.abc import Sequence
from itertools import islice

from jmcmc.cli.datafiles.cells import SPREADSHEET_ERROR, is_missing, is_number
from jmcmc.cli.datafiles.header import find_layout
from jmcmc.cli.datafiles.source import Source, or_skip
from jmcmc.cli.datafiles.splitting import SPACED, Row, Splitter
from jmcmc.cli.datafiles.table import LEAST_BLOCK_ROWS, Table
from jmcmc.cli.text import clean_name

_BLOCK_CELLS = 30_000  # handled at a time: as Python strings they take 30 times their size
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


class TextTable(Table):
    """The columns of a text file: delimited, or aligned with spaces."""

    def __init__(self, content: bytes, source: Source) -> None:
        splitter = Splitter(content, source)
        self._layout = layout = find_layout(splitter, source)
        super().__init__(source, layout.names, splitter.delimiter)
        self._width = len(layout.names)
        self._folded_header = _folded(layout.header.cells)
        whole = [row for row in layout.first_rows if len(row.cells) >= self._width]
        plain = [row for row in whole if not row.has_hash]
        self._is_all_hashes = bool(whole) and not plain
        self._numeric = {at for at in range(self._width) if _is_numeric(plain, at)}
        self._blanks: deque[int] = deque(maxlen=100)
        # Rows of words after a blank row, which are notes if no data follows them.
        self._waiting: list[Row] = []
        # With one column: the blank rows since the last value, and the first such run of them.
        self._gap: list[Row] = []
        self._spacing: list[Row] = []

        rows = splitter.rows(self.delimiter)
        size = max(LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(self._width, 2))
        while batch := dict(islice(rows, size)):
            self._add_data(batch)
            last_line = max(batch)
        self.ends_apart = bool(self.blocks) and self.blocks[-1].lines[-1] - 1 in self._blanks
        for row in self._waiting:
            source.left_out(row.line, row.label, "a note under the table")
        self._leave_out_gap()
        source.check_rows(layout.header.line + 1, last_line)
        if layout.is_doubtful:
            source.warn(
                f"{source.path}, row {layout.header.line}: the header is one cell short, so each "
                "row's first cell is taken for its name, as R writes it. If that is right, give "
                "the data option row_names = true; if not, name every column."
            )

    def header_advice(self, name: str) -> str:
        """Say where the names came from, for a model that asks for one that is not there."""
        line = self._layout.header.line
        for title in self._layout.titles:
            if name in map(clean_name, title.cells):
                return (
                    f"Row {title.line} has that name, but was taken for a title because row {line} "
                    f"holds no numbers. Mend or delete row {line}, or give the data option "
                    f"header_row = {title.line}."
                )
        return (
            f"The names were taken from row {line}; the data options "
            "header_row and delimiter change how the file is split."
        )

    def _add_data(self, rows: dict[int, list[str]]) -> None:
        width, last_name = self._width, self._folded_header[-1]
        first_line = self._layout.first_rows[0].line
        check_all = bool(self.source.skip) or (width == 1 and not self._numeric)
        kept = {}
        for line, cells in rows.items():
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
                kept[line] = cells if is_plain else cells[:width]
                if self._gap or self._spacing:
                    self._check_gap()
        self.add(list(kept.values()), list(kept))

    def _is_data(self, row: Row) -> bool:
        if row.line <= self._layout.header.line or self.source.skip.has(*row):
            return False
        if not row.label:
            self._blanks.append(row.line)
            if self._width == 1:
                self._gap.append(row)
            elif row.cells:
                self.source.left_out(row.line, "", "a row of empty cells")
            return False
        if not self.source.keep.has(*row):
            if reason := self._reason_to_leave_out(row):
                self.source.left_out(row.line, row.label, reason)
                return False
            if (self._waiting or row.line - 1 in self._blanks) and self._is_prose(row):
                self._waiting.append(row)
                return False
        if self._waiting:
            first = self._waiting[0]
            raise self.source.error(
                first.line,
                f"{first.label[:40]!r} has no numbers, and data follows it. Fill in the row; "
                f"or, if it is a heading or a note, delete it {or_skip(first.line)}.",
            )
        self._check_width(row)
        return True

    def _reason_to_leave_out(self, row: Row) -> str | None:
        first = row.label
        if first.casefold() in self._folded_header or first.startswith("#"):
            if _folded(row.cells) == self._folded_header and not row.is_numbers:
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
        self.source.doubted(row.line, first, "it starts with #")
        return False

    def _is_units(self, row: Row) -> bool:
        cells = [row.cells[at].strip() for at in self._numeric if at < len(row.cells)]
        given = [cell for cell in cells if cell not in ("", "-")]
        return bool(given) and all(map(_UNIT.fullmatch, given))

    def _is_prose(self, row: Row, is_marked: bool = False) -> bool:
        """Whether a row is text, and not an observation with missing or mistyped values."""
        if not self._numeric or (self._width == 1 and not is_marked):
            return False
        if self.delimiter in SPACED:
            return row.is_words or (is_marked and len(row.cells) != self._width)
        if len(row.filled) > 1:
            return row.is_words and (is_marked or len(row.cells) != self._width)
        is_sentence = is_marked or len(row.cells) < self._width or " " in row.label
        return row.is_words and is_sentence and any(map(str.isalpha, row.label))

    def _check_width(self, row: Row) -> None:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        header = self._layout.header
        if len(row.cells) < self._width:
            repair = "Fill in the row."
        elif row.filled[-1] >= len(header.cells) + self._layout.has_row_names:
            mark = "spaces" if self.delimiter in SPACED else repr(self.delimiter)
            repair = f"Name every column, and put quotes round cells with {mark}."
            if len(row.cells) == self._width + 1 and not self._layout.has_row_names:
                repair += " If each row starts with its name, give row_names = true."
        else:
            return
        raise self.source.error(
            row.line,
            f"found {len(row.cells)} cell(s), starting {row.cells[0][:40]!r}, but the header in "
            f"row {header.line} calls for {self._width}. {repair} If it is a note, delete it "
            f"{or_skip(row.line)}.",
        )

    def _check_gap(self) -> None:
        """In one column a blank row may be a missing value, unless the file is double-spaced."""
        self._spacing = self._spacing or self._gap
        if len(self._gap) != len(self._spacing) or any(row.cells for row in self._gap):
            longer = max(self._gap, self._spacing, key=len)
            line = next((row for row in longer if row.cells), longer[0]).line
            repair = f"Fill it in; or, if it is only a gap, delete the row {or_skip(line)}."
            raise self.source.error(line, f"the cell is empty. {repair}", self.header[0])
        self._leave_out_gap()

    def _leave_out_gap(self) -> None:
        for row in self._gap:
            self.source.left_out(row.line, "", "empty, which in one column may be a missing value")
        self._gap = []


def _folded(cells: Sequence[str]) -> list[str]:
    names = [clean_name(cell).casefold() for cell in cells]
    while len(names) > 1 and not names[-1]:
        names.pop()
    return names


def _is_numeric(rows: list[Row], column: int) -> bool:
    """Whether at least half of a column's cells that hold something are numbers."""
    cells = [row.cells[column] for row in rows if not is_missing(row.cells[column])]
    return bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells)
