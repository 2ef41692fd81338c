"""Read a text table: find its header, and leave out the rows that are no observations."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import clevercsv

from jmcmc.cli.datafiles.cells import SPREADSHEET_ERROR, is_missing, is_number, is_value
from jmcmc.cli.datafiles.source import Source, or_skip
from jmcmc.cli.datafiles.table import Table
from jmcmc.cli.text import MEGABYTE, clean_name

MAX_LINE_LENGTH = 5 * MEGABYTE
_DELIMITERS = ",;\t| "
_ONE_COLUMN = "\0"  # as a delimiter, a character that no text holds
_END = "\ud800"  # no text holds it; a quotation mark that is left open takes it into a cell
# The layout is judged by the first rows, and the delimiter by the start of each.
_FIRST_ROWS, _FIRST_CHARACTERS = 200, 2000
_SENTENCE = re.compile(r"# .* .*, \w")
_LINE = re.compile(r".*\n|.+")


class Row(NamedTuple):
    """The line of the file on which a row starts, and its cells."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[int]:
        """The positions of the cells that hold something."""
        return [index for index, cell in enumerate(self.cells) if cell.strip()]

    @property
    def label(self) -> str:
        """The first cell that holds something; empty for a blank row."""
        return next(filter(None, map(str.strip, self.cells)), "")

    @property
    def names(self) -> list[str]:
        return [clean_name(cell) for cell in self.cells[: self.filled[-1] + 1]]

    @property
    def is_words(self) -> bool:
        """Whether the row holds neither a number nor a mark for a missing one."""
        return not any(is_value(cell) for cell in self.cells if cell.strip())

    @property
    def is_numbers(self) -> bool:
        return all(is_number(cell) for cell in self.cells if cell.strip())


def read_table(text: str, source: Source) -> Table:
    """The table in the text of a file."""
    delimiter = source.delimiter or _find_delimiter(_lines(text, source))
    first_line = source.header_row or 1
    rows = (row for row in _rows(text, delimiter, source) if row.line >= first_line and row.label)
    first = list(islice(rows, _FIRST_ROWS))
    if len(first) < 2:
        raise source.no_data()
    at = 0 if source.header_row else _find_header(first, source)
    header, body = first[at], first[at + 1 :]
    names = header.names
    if delimiter == " " and names[0] == "#" and len(body[0].names) < len(names):
        del names[0]  # numpy.savetxt starts its header with "# "
    names[0] = names[0].removeprefix("# ")
    if source.row_names is None:
        first_text = next(islice(_lines(text, source), body[0].line - 1, None))
        has_row_names = _has_row_names(header, body, delimiter, first_text, source)
    else:
        has_row_names = source.row_names
    names = ["", *names] if has_row_names else names
    rows = (row for row in _rows(text, delimiter, source) if row.line > header.line)
    screen = _Screen(source, header, len(names), body)
    return Table(source, names, screen.observations(rows), delimiter)


def _lines(text: str, source: Source) -> Iterator[str]:
    for number, match in enumerate(_LINE.finditer(text), 1):
        if len(line := match[0]) > MAX_LINE_LENGTH:
            raise ValueError(
                f"{source.path}, row {number} is longer than the limit of "
                f"{MAX_LINE_LENGTH // MEGABYTE} MB. Put each observation on a row of its own."
            )
        yield line


def _find_delimiter(lines: Iterator[str]) -> str:
    starts = (line[:_FIRST_CHARACTERS].strip(" \n") for line in islice(lines, _FIRST_ROWS))
    # Runs of spaces that align columns count as one.
    sample = [re.sub(" +", " ", line) for line in starts if line and not _SENTENCE.match(line)]
    # What stands only in a title, or only inside lone numbers such as 1,5, separates nothing.
    body = "".join(sample[len(sample) // 2 :])
    words = "".join(line for line in sample if not is_number(line))
    possible = [delimiter for delimiter in _DELIMITERS if delimiter in body and delimiter in words]
    dialect = clevercsv.Detector().detect("\n".join(sample), ["", *possible])
    return (dialect and dialect.delimiter) or _ONE_COLUMN


def _rows(text: str, delimiter: str, source: Source) -> Iterator[Row]:
    lines = _lines(text, source)
    if delimiter == " ":  # R writes a quotation mark inside a cell as \"
        lines = (line.strip().replace('\\"', '""') + "\n" for line in lines)
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line, advice = 1, 'a quotation mark (") is never closed'
    try:
        for cells in reader:
            if cells and _END in cells[-1]:
                break
            if delimiter == " " and reader.line_num > line:
                raise csv.Error("a cell runs on to the next line")
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise source.error(line, f"{error}. Perhaps {advice}.") from None
    if reader.line_num > line:
        raise source.error(line, f"{advice}.")


def _find_header(rows: list[Row], source: Source) -> int:
    """The index of the first row that is about as wide as the table and is not a title."""
    later = [row for row in rows[len(rows) // 2 :] if not row.label.startswith("#")] or rows
    width = Counter(len(row.names) for row in later).most_common(1)[0][0]
    # A title, even padded with delimiters, stops short of the table's right-hand side.
    wide = [
        at
        for at, row in enumerate(rows[:-1])
        if len(row.names) >= width or (row.is_words and len(row.filled) > max(1, width / 2))
    ] or [0]
    at = wide[0]
    # A wide title gives way to names that stand over values, and are wider or apart from it.
    for other in wide[1:]:
        row, above = rows[other], rows[other - 1]
        if not row.is_words:
            break
        is_apart = row.line > above.line + 1 or above.label.startswith("#")
        is_better = is_apart or len(row.filled) > len(rows[at].filled) or width == 1
        if is_better and not rows[other + 1].is_words and not row.label.startswith("#"):
            at = other
            break
    if at and width == 2 and not rows[at].is_words and rows[at - 1].line == rows[at].line - 1:
        return at - 1  # R's one name, over row names and values
    # What looks like data is never skipped: one table may have been pasted under another.
    for row in rows[: at + 1]:
        if row.is_numbers and (len(row.filled) > 1 or row is rows[at]):
            raise source.error(
                row.line,
                "found numbers where the columns' names were expected. Keep one table in the file, "
                "under a row of names, or give that row's number as the data option header_row.",
            )
    return at


def _has_row_names(
    header: Row, body: list[Row], delimiter: str, first_text: str, source: Source
) -> bool:
    """Whether each row starts with a name of its own, under R's header that is one cell short."""
    rows = [row.cells for row in body if not row.is_words and not row.label.startswith("#")]
    is_short = {len(cells) for cells in rows} == {len(header.cells) + 1}
    if not is_short or len({cells[0] for cells in rows}) < len(rows) or header.cells[0] == "#":
        return False
    if not any(cells[-1].strip() for cells in rows):
        return False
    if first_text.startswith('"1"' if delimiter == "," else '"'):
        return True
    # A decimal comma makes one more cell too, and so does the space in 1 234.
    if delimiter == "," or len(header.cells) == 1:
        return False
    source.warn(
        f"{source.path}, row {header.line}: the header is one cell short, so each row's first "
        "cell is taken for its name, as R writes it. If that is right, give the data option "
        "row_names = true; if not, name every column."
    )
    return True


class _Screen:
    """Tells the observations under a header from comments, notes and the like."""

    def __init__(self, source: Source, header: Row, width: int, first_rows: list[Row]) -> None:
        self._source, self._header, self._width = source, header, width
        self._names = [name.casefold() for name in header.names]
        self._first_line = first_rows[0].line
        whole = [row for row in first_rows if len(row.cells) >= width]
        plain = [row.cells for row in whole if not row.label.startswith("#")]
        self._is_all_hashes = bool(whole) and not plain
        self._numeric = {at for at in range(width) if _is_numeric([row[at] for row in plain])}

    def observations(self, rows: Iterable[Row]) -> Iterator[tuple[int, list[str]]]:
        """The rows of data, each cut to the table's width."""
        source, last_line = self._source, self._header.line
        # Rows that are notes if they end the file, and faults if data follows them.
        closing: list[Row] = []
        for row in rows:
            last_line, label = row.line, row.label
            if source.skip.has(*row):
                continue
            is_kept = source.keep.has(*row)
            if not is_kept and (reason := self._reason_to_leave_out(row, label)):
                source.left_out(row.line, label, reason)
            elif not label:
                # In one column, an empty line among the values may be a missing value.
                if self._width == 1 and (row.cells or row.line > self._first_line):
                    closing.append(Row(row.line, [""]))
            elif not is_kept and self._may_be_note(row, label):
                closing.append(row)
            else:
                yield from map(self._fitted, [*closing, row])
                closing = []
        for row in closing:
            reason = "a note under the table" if row.label else "empty, though it may be a value"
            source.left_out(row.line, row.label, reason)
        source.check_rows(self._header.line + 1, last_line)

    def _reason_to_leave_out(self, row: Row, label: str) -> str | None:
        if not label:
            return "a row of empty cells" if row.cells and self._width > 1 else None
        if label.startswith("#") and self._is_comment(row):
            return "a comment"
        if clean_name(label).casefold() in self._names[:2]:
            is_repeat = [name.casefold() for name in row.names] == self._names
            return "a repeat of the header" if is_repeat and not row.is_numbers else None
        if "---" in label and not any(map(str.isalnum, "".join(row.cells))) and self._width > 1:
            return "a ruled line"
        if row.line == self._first_line and self._width > 1:
            given = {at for at, cell in enumerate(row.cells) if not is_missing(cell)}
            is_units = given <= self._numeric and not re.search(r"(^|,)\W*\d", ",".join(row.cells))
            return "a row of units" if given and is_units else None
        return None

    def _is_comment(self, row: Row) -> bool:
        """Tell a comment, or a row that is commented out, from an id that starts with #."""
        first = row.cells[0].strip()
        if not first.startswith("#") or SPREADSHEET_ERROR.fullmatch(first):
            return False
        fits = len(row.names) <= self._width <= len(row.cells)
        if not fits or first == "#" or 0 in self._numeric or (self._numeric and row.is_words):
            return True
        if not self._is_all_hashes:
            if re.match(r"# \D", first):
                return True
            self._source.doubted(row.line, first, "it starts with #")
        return False

    def _may_be_note(self, row: Row, label: str) -> bool:
        if len(row.cells) != self._width:
            return row.is_words
        is_sentence = " " in label and self._width > 1 and len(row.filled) == 1
        return is_sentence and bool(self._numeric) and row.is_words

    def _fitted(self, row: Row) -> tuple[int, list[str]]:
        """Refuse a row whose cells may have slipped into the wrong columns."""
        if len(row.cells) == self._width:
            return row
        if len(row.cells) < self._width:
            repair = "Fill in the row."
        elif len(row.names) > max(self._width, len(self._header.cells)):
            repair = (
                "Name every column, and put quotes round cells that hold the delimiter; or give "
                "the data option delimiter, or row_names = true if each row starts with its name."
            )
        else:
            return row.line, row.cells[: self._width]
        raise self._source.error(
            row.line,
            f"found {len(row.cells)} cell(s), starting {row.cells[0][:40]!r}, but the header in "
            f"row {self._header.line} calls for {self._width}. {repair} If it is a note, delete "
            f"it {or_skip(row.line)}.",
        )


def _is_numeric(column: list[str]) -> bool:
    """Whether at least half of the cells that hold something are numbers."""
    present = {cell: count for cell, count in Counter(column).items() if not is_missing(cell)}
    numbers = sum(count for cell, count in present.items() if is_number(cell))
    return bool(present) and 2 * numbers >= sum(present.values())
