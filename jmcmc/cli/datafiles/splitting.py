"""Cut the lines of a text table into cells, and work out what separates them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, pairwise, takewhile
from typing import NamedTuple

from jmcmc.cli.datafiles.cells import is_number, is_value
from jmcmc.cli.datafiles.source import Source
from jmcmc.cli.text import MEGABYTE

MAX_LINE_BYTES = 5 * MEGABYTE
ONE_COLUMN = "\0"  # as a delimiter, a character that no text file holds
SPACES = "spaces"  # any run of spaces and tabs
WIDE_SPACES = "two spaces"  # one space is part of a cell, as in "New York"
FIXED_WIDTH = "fixed width"
SPACED = (SPACES, WIDE_SPACES, FIXED_WIDTH)
# A comma comes last, to lose ties: it is also a decimal mark, and common in text.
_DELIMITERS = ("\t", ";", "|", ",")
_ROWS_TO_INSPECT = 200
_CHARACTERS_TO_INSPECT = 200_000
_LEAST_ROWS_TO_INSPECT = 8
_MOST_FIXED_WIDTH = 5_000
_END = "\ud800"  # no UTF-8 holds it; a quotation mark that is left open takes it into a cell
_WIDE_GAP = re.compile(r"[ \t]{2,}|\t")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?\n?")
_QUOTED = re.compile(r'(?<![^ ])"(?:[^"\\]|\\.|"")*+"(?![^ \n])')


class Row(NamedTuple):
    """A row's cells, and the line of the file on which it starts."""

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
    def has_hash(self) -> bool:
        """Whether the row starts as a comment does."""
        return self.cells[0].startswith("#")

    @property
    def is_words(self) -> bool:
        """Whether the row holds neither a number nor a mark for a missing one."""
        return not any(is_value(cell) for cell in self.cells if cell.strip())

    @property
    def is_numbers(self) -> bool:
        return all(is_number(cell) for cell in self.cells if cell.strip())


class Splitter:
    """The rows of a file, which can be gone through more than once."""

    def __init__(self, content: bytes, source: Source) -> None:
        self._source = source
        self._cuts: list[int] = []
        for line, text in enumerate(io.BytesIO(content), 1):
            if len(text) >= MAX_LINE_BYTES:
                raise ValueError(
                    f"{source.path}, row {line} is longer than the limit of "
                    f"{MAX_LINE_BYTES // MEGABYTE} MB. Put each observation on a row of its own."
                )
        # Excel's own way to name the delimiter.
        declared = re.match(r'"?sep=(.)"?\n', content[:16].decode(errors="replace"))
        self._content = content[content.index(b"\n") :] if declared else content
        self.delimiter = source.delimiter or (declared[1] if declared else self._guess())

    def _lines(self) -> Iterator[str]:
        return map(bytes.decode, io.BytesIO(self._content))

    def line(self, number: int) -> str:
        """One line as it is written."""
        return next(islice(self._lines(), number - 1, None), "")

    def rows(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        """Each row's cells, after the line on which it starts."""
        lines, character = self._lines(), "\t"
        if delimiter == FIXED_WIDTH:
            lines = (_cut(text, self._cuts) for text in lines)
        elif delimiter == WIDE_SPACES:
            lines = (_WIDE_GAP.sub("\t", text.strip()) for text in lines)
        elif delimiter == SPACES:
            # R writes a quotation mark inside a cell as \".
            lines = (text.strip().replace("\t", " ").replace('\\"', '""') + "\n" for text in lines)
            character = " "
        else:
            character = delimiter
        reader = csv.reader(chain(lines, [_END]), delimiter=character, skipinitialspace=True)
        line, is_spaced = 1, delimiter in SPACED
        try:
            for cells in reader:
                if is_spaced and reader.line_num > line:
                    raise csv.Error("a cell runs on to the next line")
                if cells and _END in cells[-1]:
                    break
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            advice = 'Look for a quotation mark (") that is never closed.'
            raise self._source.error(line, f"{error}. {advice}") from None
        if reader.line_num > line:
            raise self._source.error(line, 'a quotation mark (") is never closed.')

    def first_rows(self, delimiter: str, from_line: int = 0) -> Iterator[Row]:
        """The first rows that are not blank: enough of them to tell the layout."""
        rows = map(Row._make, self.rows(delimiter))
        size = 0
        for count, row in enumerate((x for x in rows if x.line >= from_line and x.label), 1):
            yield row
            size += len(row.cells) + sum(map(len, row.cells))
            enough = size > _CHARACTERS_TO_INSPECT and count >= _LEAST_ROWS_TO_INSPECT
            if enough or count == _ROWS_TO_INSPECT:
                return

    def _sample(self, delimiter: str) -> list[Row]:
        """The first rows, up to any fault: it may only show that the delimiter is wrong."""
        rows: list[Row] = []
        with suppress(ValueError):
            rows.extend(self.first_rows(delimiter))
        return rows

    def _guess(self) -> str:
        """Choose the delimiter that cuts the most rows into one same number of cells."""
        best, most = ONE_COLUMN, 1
        for delimiter in _DELIMITERS:
            rows = self._sample(delimiter)
            # A number with a decimal comma is cut in two as well, but then no row of names is.
            if all(len(row.cells) == 1 or row.is_numbers for row in rows):
                continue
            widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
            if (count := widths.most_common(1)[0][1]) > most:
                best, most = delimiter, count
        if best != ONE_COLUMN and self._separates(best):
            return best
        return self._spacing() or best

    def _separates(self, delimiter: str) -> bool:
        """Whether it occurs other than in quoted cells between spaces, or as a decimal comma."""
        for line in islice(filter(str.strip, self._lines()), _ROWS_TO_INSPECT):
            if line.startswith("# ") and ", " in line:  # a comment in words
                continue
            words = _QUOTED.sub("", line).split(" ")
            if any(delimiter in word and not _DECIMAL_COMMA.fullmatch(word) for word in words):
                return True
        return False

    def _spacing(self) -> str | None:
        """How spaces separate the columns, if they do."""
        lines = [row.cells[0] for row in self._sample(ONE_COLUMN) if not row.has_hash]
        # 1 234 is one number, and a title may have many words.
        is_mostly_values = sum(map(is_value, lines)) >= max(1, sum(map(_has_cells, lines[1:])))
        if is_mostly_values or _is_titled_column(lines):
            return None
        rows = [row for row in self._sample(SPACES) if not row.has_hash]
        is_quoted = self.line(rows[-1].line).count('" "') > 0 if rows else False
        is_uneven = len({len(row.cells) for row in rows[1:]}) > 1
        if is_uneven and not is_quoted and self._find_cuts():
            return FIXED_WIDTH
        wide = [row for row in self._sample(WIDE_SPACES) if len(row.cells) > 1]
        # In aligned columns, the longest cells may have only one space between them.
        is_plain = len({len(row.cells) for row in rows}) == 1 and len(wide) < len(rows)
        if len(wide) > max(1, len(rows) / 2) and not (is_quoted or is_plain):
            joined = any(_holds_numbers(cell) for row in wide for cell in row.cells)
            if not joined and len({len(row.cells) for row in wide}) == 1 and wide[0].is_words:
                return WIDE_SPACES
            if not joined and is_uneven:
                return WIDE_SPACES if len({len(row.cells) for row in wide[1:]}) == 1 else SPACES
        split = sum(len(row.cells) > 1 and (is_quoted or not row.is_words) for row in rows)
        return SPACES if split and split >= len(rows) / 4 and not _is_one_column(rows) else None

    def _find_cuts(self) -> bool:
        """Look for places where every line has a space, with a name and numbers between them."""
        lines = [line.rstrip() for line in islice(self._lines(), _ROWS_TO_INSPECT) if line.strip()]
        if "\t" in "".join(lines) or max(map(len, lines)) > _MOST_FIXED_WIDTH:
            return False
        taken = {at for line in lines for at, character in enumerate(line) if character != " "}
        self._cuts = sorted(at for at in taken if at - 1 not in taken)[1:]
        # A part without a name is a word of the next or last cell, unless it names the rows.
        header, *body = (_cut(line, self._cuts).split("\t") for line in lines)
        narrow = {at: cut for at, cut in enumerate(self._cuts) if cut - 2 in taken}
        for at in (at for at, name in enumerate(header) if not name):
            own = {row[at] for row in body}
            beside = [narrow[side] for side in (at - 1, at) if side in narrow]
            if len(beside) == 2 and not any(map(is_number, own)):
                # A word does not belong to a column of numbers.
                sides = zip(beside, (at - 1, at + 1), strict=True)
                beside = [cut for cut, side in sides if not all(is_value(x[side]) for x in body)]
            if len(beside) == 1 and (at or "" in own or len(own) < len(body)):
                self._cuts = [cut for cut in self._cuts if cut not in beside]
        header, *body = (_cut(line, self._cuts).split("\t") for line in lines)
        has_names = len(header) > 1 and all(header[1:]) and not any(map(_holds_numbers, header))
        is_split = not any(map(_holds_numbers, chain(*body)))
        with_numbers = sum(any(map(is_number, row)) for row in body)
        return has_names and is_split and with_numbers > len(body) / 2


def _cut(line: str, cuts: list[int]) -> str:
    """Put tabs between the cells. A line that is out of step is cut at its spaces instead."""
    if any(line[cut - 1 : cut].strip() for cut in cuts):
        return "\t".join(line.split())
    cells = [line[start:end].strip() for start, end in pairwise([0, *cuts, len(line)])]
    return "\t".join(cells) if any(cells) else ""


def _has_cells(line: str) -> bool:
    return not is_value(line) and any(map(is_value, line.split()))


def _holds_numbers(cell: str) -> bool:
    """Whether a cell is numbers with single spaces between, and so several cells."""
    words = cell.split()
    return len(words) > 1 and all(map(is_value, words))


def _is_titled_column(lines: list[str]) -> bool:
    """Lone values, however few, under lines of text such as ``Run 3 of 5``."""
    above = list(takewhile(lambda line: not is_value(line), lines))
    below = lines[len(above) :]
    return bool(below) and all(map(is_value, below)) and not any(map(_holds_numbers, above))


def _is_one_column(rows: list[Row]) -> bool:
    """One name over cells such as ``4 kg`` or ``Site 1``, which are no row names and values."""
    if len(rows[0].cells) > 1 or any(len(row.cells) > 1 and row.is_words for row in rows[:3]):
        return False
    firsts = {row.cells[0] for row in rows[1:]}
    return len(firsts) < len(rows) - 1 and all(len(row.cells) <= 2 for row in rows)
