"""The columns of a CSV or TSV file, converted to numbers only when asked for."""

from functools import cached_property
from pathlib import Path

import numpy as np

from jmcmc.cli import numbers
from jmcmc.cli.layout import find_table
from jmcmc.cli.text import clean_name


class Table:
    """Named columns. A column with a bad cell raises ``ValueError`` when it is read."""

    def __init__(
        self,
        text: str,
        path: Path,
        delimiter: str | None = None,
        decimal: str | None = None,
        header_row: int | None = None,
    ) -> None:
        self._path = path
        self._decimal = decimal
        self._layout = find_table(text, path, delimiter, header_row)
        self.names = list(dict.fromkeys(name for name in self._layout.names if name))

    def header_advice(self, name: str) -> str:
        """Say where the names came from, for a model that asks for one that is not there."""
        line = self._layout.header_line
        for title in self._layout.titles:
            if name in map(clean_name, title.cells):
                return (
                    f"Row {title.line} has that name, but was taken for a title because row {line} "
                    f"holds no numbers. Mend or delete row {line}."
                )
        return (
            f"The names were taken from row {line}; the data options "
            "header_row and delimiter change how the file is split."
        )

    def read(self, name: str) -> np.ndarray:
        """One column as a vector of integers or floats."""
        if self._layout.names.count(name) > 1:
            raise ValueError(f"{self._path} has more than one column named {name!r}. Rename one.")
        index = self._layout.names.index(name)
        cells = self._cells(index)
        marks = [mark for mark in numbers.possible_marks(cells) if self._decimal in (None, mark)]
        if not marks:
            raise self._bad_cell(index, cells)
        return numbers.to_numbers(cells, marks[0] if len(marks) == 1 else self._mark(index, cells))

    def _cells(self, index: int) -> list[str]:
        return [numbers.tidy(row.cells[index]) for row in self._layout.rows]

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        columns = (self._cells(index) for index in range(len(self._layout.names)))
        return {marks[0] for marks in map(numbers.possible_marks, columns) if len(marks) == 1}

    def _mark(self, index: int, cells: list[str]) -> str:
        """Settle a column that either mark can read: integers, or values such as 1,234."""
        marked = (
            (at, mark) for at, cell in enumerate(cells) for mark in numbers.MARKS if mark in cell
        )
        at, mark = next(marked, (None, "."))
        if at is None:
            return mark
        delimiter = self._layout.delimiter
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        usual = mark == "." and delimiter != ";" and (delimiter == "," or not self._proven_marks)
        one_mark = not any(other in cell for cell in cells for other in {".", ","} - {mark})
        if one_mark and (usual or self._proven_marks == {mark}):
            return mark
        raise self._error(
            index,
            at,
            f"is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            'Give the data option decimal = "." or decimal = ",".',
        )

    def _bad_cell(self, index: int, cells: list[str]) -> ValueError:
        for at, cell in enumerate(cells):
            if numbers.is_missing(cell):
                return self._error(index, at, "has no value. Fill it in or delete the row.")
            if not numbers.is_number(cell):
                problem = "is not a number. Columns that the model uses must hold plain numbers."
                return self._error(index, at, problem)
        mark = self._decimal or max(
            numbers.MARKS, key=lambda mark: sum(numbers.is_number(cell, mark) for cell in cells)
        )
        at = next(at for at, cell in enumerate(cells) if not numbers.is_number(cell, mark))
        problem = f"does not use this column's decimal mark, {mark!r}. Use one mark throughout."
        return self._error(index, at, problem)

    def _error(self, index: int, at: int, problem: str) -> ValueError:
        row = self._layout.rows[at]
        cell = row.cells[index].strip()
        subject = repr(cell[:40]) if cell else "the empty cell"
        name = self._layout.names[index]
        return ValueError(f"{self._path}, row {row.line}, column {name!r}: {subject} {problem}")
