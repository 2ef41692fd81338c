"""The columns of a table, converted to numbers or codes only when asked for."""

import io
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from jmcmc.cli import labels, numbers
from jmcmc.cli.body import Body
from jmcmc.cli.cells import Cells
from jmcmc.cli.layout import find_layout, no_data
from jmcmc.cli.notices import Notices, RowChoice
from jmcmc.cli.splitting import Splitter
from jmcmc.cli.summaries import remove_summaries
from jmcmc.cli.text import as_stream, clean_name


@dataclass(frozen=True)
class TableOptions:
    """The data options that say how to read a table. ``None`` means to work it out."""

    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    row_names: bool | None = None
    skip: RowChoice = field(default_factory=partial(RowChoice, "skip_rows"))
    keep: RowChoice = field(default_factory=partial(RowChoice, "keep_rows"))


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
        absent = {cell for cell in cells if not clean_name(cell) or labels.is_absent(cell)}
        if absent := {cell for cell in absent if not (is_declared and clean_name(cell))}:
            line, cell = self._first(index, absent.__contains__)
            advice = f" If it is a label, {_declare(name)}" if clean_name(cell) else ""
            raise self._error(index, line, cell, f"has no value. {_fill(line)}{advice}")
        return labels.encode(cells, batches, len(self._cells))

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


class Table(Columns):
    """The columns of a text file: delimited, or aligned with spaces."""

    def __init__(
        self, text: str | io.BytesIO, path: Path, options: TableOptions | None = None
    ) -> None:
        options = options or TableOptions()
        notices = Notices(path)
        # Closing the stream frees the file's text before any column is made.
        with as_stream(text) as stream:
            splitter = Splitter(stream, path, options.delimiter)
            self._layout = layout = find_layout(
                splitter, path, options.header_row, options.row_names
            )
            body = Body(splitter, layout, options.skip, options.keep, notices)
        check_row_numbers(options, layout.header.line + 1, body.last_line, notices)
        if layout.is_doubtful:
            notices.add(
                f"{path}, row {layout.header.line}: the header is one cell short, so each row's "
                "first cell is taken for its name, as R writes it. If that is right, give the "
                "data option row_names = true; if not, name every column."
            )
        super().__init__(body.cells, layout.names, splitter.delimiter, options, notices)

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


def check_row_numbers(options: TableOptions, first: int, last: int, notices: Notices) -> None:
    """Refuse options that name rows which the table does not have, as after an edit."""
    unit = notices.unit
    if both := options.skip.lines & options.keep.lines or options.skip.labels & options.keep.labels:
        raise ValueError(f"skip_rows and keep_rows both have {both.pop()!r}. Take it out of one.")
    for option, choice in (("skip_rows", options.skip), ("keep_rows", options.keep)):
        if outside := [line for line in choice.lines if not first <= line <= last]:
            raise ValueError(
                f"{option} has {min(outside)}, but the data of {notices.path} is in {unit}s "
                f"{first} to {last}. Correct the number."
            )


def _skip(line: int) -> str:
    return f"delete the row or give the data option skip_rows = [{line}]."


def _fill(line: int) -> str:
    return f"Fill it in, or {_skip(line)}"


def _declare(name: str) -> str:
    return f'give the data option labels = ["{name}"].'
