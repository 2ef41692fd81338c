"""The columns of a table, converted to numbers or codes only when asked for."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from jmcmc.cli.datafiles import labels, numbers
from jmcmc.cli.datafiles.cells import Cells
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.options import TableOptions
from jmcmc.cli.datafiles.summary_labelled import remove_summaries
from jmcmc.cli.datafiles.table_header import no_data
from jmcmc.cli.text import clean_name


class Columns:
    """Named columns. A column with a bad cell raises ``ValueError`` when it is read."""

    def __init__(
        self,
        cells: Cells,
        names: list[str],
        delimiter: str,
        options: TableOptions,
        notices: Notices,
    ) -> None:
        self._cells, self._delimiter, self._decimal = cells, delimiter, options.decimal
        self._all_names = names
        self._path, self.notices = notices.path, notices
        self._indices: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            self._indices[name].append(index)
        self.names = [name for name in self._indices if name]
        likely_mark = options.decimal or ("," if delimiter == ";" else ".")
        remove_summaries(cells, names, likely_mark, options.keep, notices)
        notices.announce()
        if not cells.blocks:
            raise no_data(self._path)

    def read(self, name: str) -> np.ndarray:
        """One column as a vector of integers or floats."""
        index = self._index(name)
        marks = [mark for mark in self._marks(index) if self._decimal in (None, mark)]
        if not marks:
            raise self._bad_cell(index)
        mark = marks[0] if len(marks) == 1 else self._mark(index)
        values = np.empty(len(self._cells))
        start, all_whole = 0, True
        for text in self._cells.texts(index):
            part, is_whole = numbers.to_numbers(text, mark)
            values[start : start + len(part)] = part
            start, all_whole = start + len(part), all_whole and is_whole
        return numbers.as_integers_in_place(values) if all_whole else values

    def read_labels(self, name: str, is_declared: bool) -> labels.Coded | None:
        """One column as codes, if it is text or the user has declared it to be."""
        index = self._index(name)

        def batches() -> Iterator[list[str]]:
            return (block.column(index) for block in self._cells.blocks)

        if not is_declared and any(
            numbers.is_number(numbers.tidy(cell)) for cell in next(batches())
        ):
            return None
        cells = labels.distinct(batches())
        if not (is_declared or labels.is_text(cells)):
            return None
        if absent := labels.absent(cells, is_declared):
            line, cell = self._first(index, absent.__contains__)
            advice = f" If it is a label, {_declare(name)}" if clean_name(cell) else ""
            raise self._error(index, line, cell, f"has no value. {_fill(line)}{advice}")
        return labels.encode(cells, batches(), len(self._cells))

    def _index(self, name: str) -> int:
        if len(self._indices[name]) > 1:
            raise ValueError(f"{self._path} has more than one column named {name!r}. Rename one.")
        return self._indices[name][0]

    def _marks(self, index: int) -> list[str]:
        """The decimal marks with which every cell of a column is a number."""
        marks = list(numbers.MARKS)
        for text in self._cells.texts(index):
            if not (marks := [mark for mark in numbers.possible_marks(text) if mark in marks]):
                break
        return marks

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        return {
            marks[0] for marks in map(self._marks, range(len(self._all_names))) if len(marks) == 1
        }

    def _mark(self, index: int) -> str:
        """Settle a column that either mark can read: integers, or values such as 1,234."""
        texts = map(numbers.tidy, self._cells.texts(index))
        found = {mark for text in texts for mark in numbers.MARKS if mark in text}
        if not found:
            return "."
        line, cell = self._first(index, lambda cell: not found.isdisjoint(numbers.tidy(cell)))
        mark = "." if "." in numbers.tidy(cell) else ","
        delimiter = self._delimiter
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        usual = mark == "." and delimiter != ";" and (delimiter == "," or not self._proven_marks)
        if len(found) == 1 and (usual or self._proven_marks == {mark}):
            return mark
        raise self._error(
            index,
            line,
            cell,
            f"is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            'Give the data option decimal = "." or decimal = ",".',
        )

    def _first(self, index: int, test: Callable[[str], bool]) -> tuple[int, str]:
        return next((line, cell) for line, cell in self._cells.placed(index) if test(cell))

    def _bad_cell(self, index: int) -> ValueError:
        for block in self._cells.blocks:
            if numbers.possible_marks(block.text(index)):
                continue
            for line, cell in zip(block.lines, block.column(index), strict=True):
                if numbers.is_missing(numbers.tidy(cell)):
                    return self._error(index, line, cell, f"has no value. {_fill(line)}")
                if not numbers.is_number(numbers.tidy(cell)):
                    problem = (
                        f"is not a number. Write a plain number, or {_skip(line)} If the column "
                        f"names groups, {_declare(self._all_names[index])}"
                    )
                    return self._error(index, line, cell, problem)

        def fits(mark: str, cell: str) -> bool:
            return numbers.is_number(numbers.tidy(cell), mark)

        mark = self._decimal or max(
            numbers.MARKS,
            key=lambda mark: sum(fits(mark, cell) for _, cell in self._cells.placed(index)),
        )
        line, cell = self._first(index, lambda cell: not fits(mark, cell))
        problem = f"does not use this column's decimal mark, {mark!r}. Use one mark throughout."
        return self._error(index, line, cell, problem)

    def _error(self, index: int, line: int, cell: str, problem: str) -> ValueError:
        subject = repr(cell.strip()[:40]) if cell.strip() else "the empty cell"
        place = f"{self.notices.unit} {line}, column {self._all_names[index]!r}"
        return ValueError(f"{self._path}, {place}: {subject} {problem}")


def _skip(line: int) -> str:
    return f"delete the row or give the data option skip_rows = [{line}]."


def _fill(line: int) -> str:
    return f"Fill it in, or {_skip(line)}"


def _declare(name: str) -> str:
    return f'give the data option labels = ["{name}"].'
