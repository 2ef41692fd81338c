"""Find the table in a CSV or TSV file: its delimiter, its header and its rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jmcmc.cli.numbers import is_missing, is_number, tidy
from jmcmc.cli.text import clean_name

# A comma comes last, to lose ties: it is also a decimal mark, and common in text.
_DELIMITERS = ("\t", ";", "|", ",")
ONE_COLUMN = "\0"  # as a delimiter, a character that no text file holds
_ROWS_TO_INSPECT = 200
_END = "\x1aend"
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average):?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """A row's cells, and the line of the file on which it starts."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> list[int]:
        """The positions of the cells that hold something."""
        return [index for index, cell in enumerate(self.cells) if cell.strip()]

    @property
    def is_blank(self) -> bool:
        return not "".join(self.cells).strip()

    @property
    def is_words(self) -> bool:
        """Whether the row holds neither a number nor a mark for a missing one."""
        cells = [tidy(self.cells[index]) for index in self.filled]
        return not any(is_number(cell) or is_missing(cell) for cell in cells)


class Layout(NamedTuple):
    """A table of text. Every row has a cell for every name."""

    delimiter: str
    header_line: int
    names: list[str]
    rows: list[Row]
    titles: list[Row]


def find_table(text: str, path: Path, delimiter: str | None, header_row: int | None) -> Layout:
    """Split a file into names and rows, working out whichever of the options is ``None``."""
    if declared := re.match(r'"?sep=(.)"?\n', text):  # Excel's own way to name the delimiter
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _guess_delimiter(text, path)
    rows = list(_split(f"{text}\n{_END}", delimiter, path))
    if (last := rows.pop()).cells != [_END]:
        raise ValueError(f'{path}, row {last.line}: a quotation mark (") is never closed.')
    rows = [row for row in rows if not row.is_blank and row.line >= (header_row or 0)]
    if len(rows) < 2:
        raise ValueError(f"{path} has no data. It needs a row of names, then rows of numbers.")
    at = 0 if header_row else _find_header(rows[:_ROWS_TO_INSPECT])
    header, body = rows[at], rows[at + 1 :]
    if not header_row and _is_numbers(header):
        raise ValueError(
            f"{path}, row {header.line}: expected the columns' names and found numbers. Add a row "
            f"of names; if these are the names, give the data option header_row = {header.line}."
        )
    names = [clean_name(cell) for cell in header.cells[: header.filled[-1] + 1]]
    names[0] = names[0].removeprefix("# ")  # as numpy.savetxt writes it
    layout = Layout(delimiter, header.line, names, body, rows[:at])
    _check_titles(layout, path)
    _check_widths(layout, len(header.cells), path)
    _check_gaps(layout, path)
    _check_totals(layout, path)
    return layout


def _split(text: str, delimiter: str, path: Path) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(
            f'{path}, row {line}: {error}. Look for a quotation mark (") that is never closed.'
        ) from None


def _guess_delimiter(text: str, path: Path) -> str:
    """Choose the delimiter that cuts the most rows into one same number of cells."""
    best, most = ONE_COLUMN, 0
    for delimiter in _DELIMITERS:
        try:
            split = (row for row in _split(text, delimiter, path) if not row.is_blank)
            rows = list(islice(split, _ROWS_TO_INSPECT))
        except ValueError:
            continue
        # A number with a decimal comma is cut in two as well, but then no row of names is.
        if all(len(row.cells) == 1 or _is_numbers(row) for row in rows):
            continue
        widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
        count = widths.most_common(1)[0][1]
        if count > max(most, 1):
            best, most = delimiter, count
    return best


def _is_numbers(row: Row) -> bool:
    return all(is_number(tidy(row.cells[index])) for index in row.filled)


def _find_header(rows: list[Row]) -> int:
    """The index of the first row that is about as wide as the table and is not a title."""
    width = Counter(row.filled[-1] + 1 for row in rows[len(rows) // 2 :]).most_common(1)[0][0]

    def spans(row: Row) -> bool:
        # A title, even padded with delimiters, stops short of the table's right-hand side.
        return row.filled[-1] + 1 >= width or (len(row.filled) > max(1, width / 2) and row.is_words)

    wide = [index for index, row in enumerate(rows[:-1]) if spans(row)] or [0]
    first = rows[wide[0]]
    # A title can be wide too. It gives way to a row of words that stands apart from it, or is
    # wider, and that has numbers under it.
    for index in wide[1:]:
        row, above = rows[index], rows[index - 1]
        apart = row.line > above.line + 1 or width == 1 or above.cells[0].startswith("#")
        if row.is_words and not rows[index + 1].is_words:
            if apart or len(row.filled) > len(first.filled):
                return index
            break
        if not row.is_words and len(row.filled) >= width:
            break
    return wide[0]


def _check_titles(layout: Layout, path: Path) -> None:
    """Refuse to skip what looks like data, as when one table is pasted under another."""
    for row in layout.titles:
        if len(row.filled) > 1 and _is_numbers(row):
            raise ValueError(
                f"{path}, row {row.line}: found numbers above the header in row "
                f"{layout.header_line}. Keep one table in a file, or skip them with the data "
                f"option header_row = {layout.header_line}."
            )


def _check_widths(layout: Layout, header_cells: int, path: Path) -> None:
    """Refuse rows whose cells may have slipped into the wrong columns."""
    named = len(layout.names)
    for row in layout.rows:
        if len(row.cells) < named:
            repair = "Fill in the row, or delete it if it is a note."
        elif len(row.cells) > named and row.filled[-1] >= header_cells:
            repair = f"Name every column, and put quotes round cells with {layout.delimiter!r}."
        else:
            continue
        raise ValueError(
            f"{path}, row {row.line}: found {len(row.cells)} cell(s), starting "
            f"{row.cells[0][:40]!r}, but the header in row {layout.header_line} names {named} "
            f"column(s). {repair}"
        )


def _check_gaps(layout: Layout, path: Path) -> None:
    """With one column, a blank row among the values may be a missing value."""
    if len(layout.names) > 1:
        return
    lines = [layout.header_line, *(row.line for row in layout.rows)]
    steps = np.diff(lines)
    if steps.max() > steps.min():  # evenly spaced rows are only double spacing
        line = lines[int(np.argmax(steps > steps.min()))] + 1
        raise ValueError(
            f"{path}, row {line}, column {layout.names[0]!r}: the cell is empty. "
            "Fill it in, or delete the row if it is only a gap."
        )


def _check_totals(layout: Layout, path: Path) -> None:
    """Refuse a closing row of totals, which would pass for one more observation."""
    *earlier, last = layout.rows
    for index, cell in enumerate(last.cells[: len(layout.names)]):
        label = cell.strip()
        is_new = all(row.cells[index].strip() != label for row in earlier)
        if earlier and _TOTAL.fullmatch(label) and is_new:
            raise ValueError(
                f"{path}, row {last.line}: {label!r} looks like a summary of the rows above it. "
                "Delete the row, or change that label if it is an observation."
            )
