"""A table: its cells, kept as text, and its columns, converted only when they are asked for."""

import re
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.dtypes import StringDType

from jmcmc.cli.datafiles import cells
from jmcmc.cli.datafiles.cells import MARKS, is_missing, is_number, tidy
from jmcmc.cli.datafiles.source import Source, or_skip
from jmcmc.cli.text import clean_name

_BATCH_ROWS = 1000  # as Python strings, cells take 4 times the memory
_NOT_INTEGER = re.compile("[.eEi]")


class Table:
    """Named columns. A column with a bad cell raises ``ValueError`` when it is read."""

    def __init__(
        self,
        source: Source,
        header: list[str],
        rows: Iterable[tuple[int, Sequence[str]]],
        delimiter: str = ",",
    ) -> None:
        """``rows`` gives each row's place in the file, and its cells."""
        self.source, self.header, self.delimiter = source, header, delimiter
        self.names = [name for name in dict.fromkeys(header) if name]
        lines, parts, unread = [], [], iter(rows)
        while batch := dict(islice(unread, _BATCH_ROWS)):
            lines.append(np.array(list(batch)))
            parts.append(np.array(list(batch.values()), StringDType()))
        if not parts:
            raise source.no_data()
        self.lines, self.cells = np.concatenate(lines), np.concatenate(parts)

    def column(self, index: int) -> list[str]:
        return self.cells[:, index].tolist()

    def read(self, name: str) -> np.ndarray | int:
        """One column as a vector of integers or floats."""
        index = self._index(name)
        column, readings = self.column(index), self._readings(index)
        marks = [mark for mark in readings if self.source.decimal in (None, mark)]
        if not marks:
            raise self._bad_cell(index)
        mark = marks[0] if len(marks) == 1 else self._settle_mark(index)
        text = "".join(map(tidy, set(column))).translate(cells.TO_PYTHON[mark])
        return readings[mark] if _NOT_INTEGER.search(text) else cells.as_integers(readings[mark])

    def read_labels(self, name: str, is_declared: bool) -> cells.Coded | None:
        """One column as codes, if it is text or the user has declared it to be."""
        index = self._index(name)
        if not is_declared and is_number(self.cells[0, index]):
            return None

        def no_value(at: int) -> ValueError:
            is_empty = not clean_name(self.cells[at, index])
            advice = "" if is_empty else f" If it is a label, {_declare(name)}"
            return self._error(at, index, _fill(self.lines[at]) + advice)

        subject = f"{self.source.path}: {name!r}"
        return cells.to_codes(subject, self.column(index), is_declared, no_value)

    def _index(self, name: str) -> int:
        if self.header.count(name) > 1:
            path = self.source.path
            raise ValueError(f"{path} has more than one column named {name!r}. Rename one.")
        return self.header.index(name)

    def _readings(self, index: int) -> dict[str, np.ndarray]:
        """A column's values, by each decimal mark with which all its cells are numbers."""
        column = self.column(index)
        likely = [mark for mark in MARKS if all(is_number(x, [mark]) for x in column[:10])]
        readings = {mark: cells.to_numbers(column, mark) for mark in likely}
        return {mark: values for mark, values in readings.items() if not np.isnan(values).any()}

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        readings = map(self._readings, range(len(self.header)))
        return {mark for marks in readings if len(marks) == 1 for mark in marks}

    def _settle_mark(self, index: int) -> str:
        """Settle a column that either mark can read: integers, or values such as 1,234."""
        column = self.column(index)
        text = tidy("".join(column))
        found = [mark for mark in MARKS if mark in text]
        if not found:
            return "."
        mark, delimiter = found[0], self.delimiter
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        usual = mark == "." and delimiter != ";" and (delimiter == "," or not self._proven_marks)
        if len(found) == 1 and (usual or self._proven_marks == {mark}):
            return mark
        problem = (
            f"is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            'Give the data option decimal = "." or decimal = ",".'
        )
        raise self._error([mark in tidy(cell) for cell in column].index(True), index, problem)

    def _bad_cell(self, index: int) -> ValueError:
        column = self.column(index)
        fails = {mark: np.isnan(cells.to_numbers(column, mark)) for mark in MARKS}
        if not (is_text := fails["."] & fails[","]).any():
            mark = self.source.decimal or min(MARKS, key=lambda mark: fails[mark].sum())
            problem = f"does not use this column's decimal mark, {mark!r}. Use one mark throughout."
            return self._error(int(fails[mark].argmax()), index, problem)
        at = int(is_text.argmax())
        if is_missing(column[at]):
            return self._error(at, index, _fill(self.lines[at]))
        problem = (
            f"is not a number. Write a plain number, or delete the row {or_skip(self.lines[at])}."
            f" If the column names groups, {_declare(self.header[index])}"
        )
        return self._error(at, index, problem)

    def _error(self, at: int, index: int, problem: str) -> ValueError:
        cell = self.cells[at, index].strip()
        subject = repr(cell[:40]) if cell else "the empty cell"
        return self.source.error(self.lines[at], f"{subject} {problem}", self.header[index])


def _fill(line: int) -> str:
    return f"has no value. Fill it in, or delete the row {or_skip(line)}."


def _declare(name: str) -> str:
    return f'give the data option labels = ["{name}"].'
