"""Find the header of a text table, and whether its rows start with names of their own."""

import re
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from jmcmc.cli.datafiles.cells import is_number, tidy
from jmcmc.cli.datafiles.source import Source
from jmcmc.cli.datafiles.splitting import SPACED, Row, Splitter
from jmcmc.cli.text import clean_name


class Layout(NamedTuple):
    """What the first rows say about a table. A column of row names has the name ``""``."""

    header: Row
    names: list[str]
    titles: list[Row]
    first_rows: list[Row]
    has_row_names: bool
    # Unquoted row names could also be a column whose name was lost.
    is_doubtful: bool


def find_layout(splitter: Splitter, source: Source) -> Layout:
    """Work out whichever of ``header_row`` and ``row_names`` the user has not given."""
    header_row, row_names = source.header_row, source.row_names
    rows = list(splitter.first_rows(splitter.delimiter, header_row or 0))
    if len(rows) < 2:
        raise no_data(source.path)
    at = 0 if header_row else rows.index(_header_among(rows))
    if at and _is_short_header(splitter, rows[at - 1], rows[at]):
        at -= 1
    header, body = rows[at], rows[at + 1 :]
    if not header_row and header.is_numbers:
        raise source.error(
            header.line,
            "expected the columns' names and found numbers. Add a row of names; "
            f"if these are the names, give the data option header_row = {header.line}.",
        )
    # What looks like data is never skipped: one table may have been pasted under another.
    if numbers := [row for row in rows[:at] if len(row.filled) > 1 and row.is_numbers]:
        raise source.error(
            numbers[0].line,
            f"found numbers above the header in row {header.line}. Keep one table in a file, "
            f"or skip them with the data option header_row = {header.line}.",
        )
    names = [clean_name(cell) for cell in header.cells[: header.filled[-1] + 1]]
    # numpy.savetxt starts its header with "# ".
    if names[0] == "#" and splitter.delimiter in SPACED:
        if len(names) > 1 and len(body[0].cells) < len(names):
            header, names = Row(header.line, header.cells[1:]), names[1:]
    else:
        names[0] = names[0].removeprefix("# ")
    is_doubtful = False
    if row_names is None:
        is_quoted = all(splitter.line(row.line).lstrip()[:1] == '"' for row in (header, body[0]))
        row_names = _has_row_names(header, body, splitter.delimiter, is_quoted)
        is_doubtful = row_names and not is_quoted
    names = ["", *names] if row_names else names
    return Layout(header, names, rows[:at], body, row_names, is_doubtful)


def no_data(path: Path) -> ValueError:
    """The error for a table without observations."""
    return ValueError(f"{path} has no data. It needs a row of names, then rows of numbers.")


def _is_short_header(splitter: Splitter, above: Row, row: Row) -> bool:
    """Whether what passed for a title is R's header, one cell short, over the first data."""
    if len(above.cells) != len(row.cells) - 1 or above.line != row.line - 1:
        return False
    if row.cells[0].strip() == "1" and splitter.line(row.line).startswith('"'):
        return True
    is_spaced = splitter.delimiter in SPACED
    return is_spaced and above.is_words and not row.is_words


def _has_row_names(header: Row, body: list[Row], delimiter: str, is_quoted: bool) -> bool:
    """Whether each row has one more cell than the header, and starts with a name of its own."""
    width = len(header.cells) + 1
    rows = [row.cells for row in body if not row.has_hash and not row.is_words]
    rows = rows or [row.cells for row in body]
    if any(len(cells) != width for cells in rows) or not any(cells[-1].strip() for cells in rows):
        return False
    firsts = [tidy(cells[0]) for cells in rows]
    if is_quoted and delimiter != ",":
        return True
    if len(set(firsts)) < len(firsts):
        return False
    if any(is_number(first) and not first.isdigit() for first in firsts):
        return False
    if delimiter != "," or (is_quoted and all(map(str.isdigit, firsts))):
        return True
    # A decimal comma without quotes makes one more cell, too.
    return not any(
        all(re.fullmatch(r"-?\d+,\d+", f"{cells[at]},{cells[at + 1]}") for cells in rows)
        for at in range(width - 1)
    )


def _header_among(rows: list[Row]) -> Row:
    """The header. Once a row of names has values under it, a later comment cannot be that."""
    plain = [row for row in rows if not row.has_hash]
    for above, row in pairwise(plain):
        if above.is_words and not row.is_words and above.filled == row.filled:
            if len(row.filled) > 1 or all(len(other.cells) == 1 for other in rows):
                rows = [other for other in rows if other.line < row.line or other in plain]
            break
    return rows[_find_header(rows)]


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
        apart = row.line > above.line + 1 or width == 1 or above.has_hash
        if row.is_words and not rows[index + 1].is_words:
            if apart or len(row.filled) > len(first.filled):
                return index
            break
        if not row.is_words and len(row.filled) >= width:
            break
    return wide[0]
