"""A table: its cells, kept as text, and its columns, converted only when they are asked for."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, islice, zip_longest

import numpy as np

from jmcmc.cli.datafiles import cells
from jmcmc.cli.datafiles.cells import MARKS, SEPARATOR, is_missing, is_number, tidy
from jmcmc.cli.datafiles.source import Source, or_skip
from jmcmc.cli.text import clean_name

LEAST_BLOCK_ROWS = 16


class Block:
    """Some rows, stored column by column in about as much memory as the file takes."""

    def __init__(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        columns = [
            SEPARATOR.join(column).encode(errors="replace")
            for column in zip_longest(*rows, fillvalue="")
        ]
        self._content = b"".join(columns)
        self._starts = np.cumsum([0, *map(len, columns)], dtype=np.uint32)
        # As steps, the lines need one byte a row in most blocks, and none where they are all 1.
        self._line_before = lines[0] - 1
        steps = np.diff(lines, prepend=self._line_before)
        steps = steps.astype(np.min_scalar_type(steps.max()))
        self._steps = steps if steps.max() > 1 else np.broadcast_to(1, len(steps))

    def __len__(self) -> int:
        return len(self._steps)

    @property
    def lines(self) -> list[int]:
        """Each row's place in the file."""
        return (self._line_before + self._steps.cumsum(dtype=np.int64)).tolist()

    def text(self, column: int) -> str:
        """One column's joined cells. They are empty if only later rows have the column."""
        if column + 1 >= len(self._starts):
            return SEPARATOR * (len(self) - 1)
        return self._content[self._starts[column] : self._starts[column + 1]].decode()

    def column(self, column: int) -> list[str]:
        return self.text(column).split(SEPARATOR)

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*map(self.column, range(len(self._starts) - 1)), strict=True))


class Table:
    """Named columns. A column with a bad cell raises ``ValueError`` when it is read."""

    def __init__(self, source: Source, header: list[str], delimiter: str) -> None:
        self.source, self.header, self.delimiter = source, header, delimiter
        self.blocks: list[Block] = []
        # Whether a blank row stands before the last one.
        self.ends_apart = False

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    @property
    def names(self) -> list[str]:
        return [name for name in self._indices if name]

    def add(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        """Append rows. A few join the block before, so that a table's last rows stay together."""
        if rows and self.blocks and len(rows) < LEAST_BLOCK_ROWS:
            last = self.blocks.pop()
            rows, lines = [*last.rows(), *rows], [*last.lines, *lines]
        if rows:
            self.blocks.append(Block(rows, lines))

    def remove(self, unwanted: set[int]) -> None:
        """Take out the rows at these places."""
        blocks, self.blocks = self.blocks, []
        for block in blocks:
            if unwanted.isdisjoint(lines := block.lines):
                self.blocks.append(block)
                continue
            rows = block.rows()
            kept = [at for at, line in enumerate(lines) if line not in unwanted]
            self.add([rows[at] for at in kept], [lines[at] for at in kept])

    def read(self, name: str) -> np.ndarray | int:
        """One column as a vector of integers or floats."""
        index = self._index(name)
        marks = [mark for mark in self._marks(index) if self.source.decimal in (None, mark)]
        if not marks:
            raise self._bad_cell(index)
        mark = marks[0] if len(marks) == 1 else self._settle_mark(index)
        values = np.empty(len(self))
        start, all_whole = 0, True
        for block in self.blocks:
            values[start : start + len(block)], is_whole = cells.to_numbers(block.text(index), mark)
            start, all_whole = start + len(block), all_whole and is_whole
        return cells.as_integers_in_place(values) if all_whole else values

    def read_labels(self, name: str, is_declared: bool) -> cells.Coded | None:
        """One column as codes, if it is text or the user has declared it to be."""
        index = self._index(name)
        if not is_declared and any(map(is_number, self.blocks[0].column(index))):
            return None

        def no_value(at: int, cell: str) -> ValueError:
            line = next(islice(self._lines(), at, None))
            advice = f" If it is a label, {_declare(name)}" if clean_name(cell) else ""
            return self._error(index, line, cell, _fill(line) + advice)

        subject = f"{self.source.path}: {name!r}"
        return cells.to_codes(subject, partial(self._cells, index), is_declared, no_value)

    @cached_property
    def _indices(self) -> dict[str, list[int]]:
        indices = defaultdict(list)
        for index, name in enumerate(self.header):
            indices[name].append(index)
        return indices

    def _index(self, name: str) -> int:
        index, *others = self._indices[name]
        if others:
            path = self.source.path
            raise ValueError(f"{path} has more than one column named {name!r}. Rename one.")
        return index

    def _cells(self, index: int) -> Iterator[str]:
        return chain.from_iterable(block.column(index) for block in self.blocks)

    def _lines(self) -> Iterator[int]:
        return chain.from_iterable(block.lines for block in self.blocks)

    def _find(self, index: int, test: Callable[[str], bool]) -> Iterator[tuple[int, str]]:
        """The cells of a column that pass a test, each after its row's place."""
        placed = zip(self._lines(), self._cells(index), strict=True)
        return ((line, cell) for line, cell in placed if test(cell))

    def _marks(self, index: int) -> list[str]:
        """The decimal marks with which every cell of a column is a number."""
        marks = list(MARKS)
        for block in self.blocks:
            marks = [mark for mark in cells.possible_marks(block.text(index)) if mark in marks]
            if not marks:
                break
        return marks

    @cached_property
    def _proven_marks(self) -> set[str]:
        """The decimal marks of the columns that can be read in only one way."""
        return {marks[0] for marks in map(self._marks, range(len(self.header))) if len(marks) == 1}

    def _settle_mark(self, index: int) -> str:
        """Settle a column that either mark can read: integers, or values such as 1,234."""
        texts = (tidy(block.text(index)) for block in self.blocks)
        found = {mark for text in texts for mark in MARKS if mark in text}
        if not found:
            return "."
        line, cell = next(self._find(index, lambda cell: not found.isdisjoint(tidy(cell))))
        mark = "." if "." in tidy(cell) else ","
        delimiter = self.delimiter
        # Semicolons are what spreadsheets write where the decimal mark is a comma.
        usual = mark == "." and delimiter != ";" and (delimiter == "," or not self._proven_marks)
        if len(found) == 1 and (usual or self._proven_marks == {mark}):
            return mark
        problem = (
            f"is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            'Give the data option decimal = "." or decimal = ",".'
        )
        raise self._error(index, line, cell, problem)

    def _bad_cell(self, index: int) -> ValueError:
        for block in self.blocks:
            if cells.possible_marks(block.text(index)):
                continue
            for line, cell in zip(block.lines, block.column(index), strict=True):
                if is_missing(cell):
                    return self._error(index, line, cell, _fill(line))
                if not is_number(cell):
                    problem = (
                        f"is not a number. Write a plain number, or delete the row {or_skip(line)}."
                        f" If the column names groups, {_declare(self.header[index])}"
                    )
                    return self._error(index, line, cell, problem)
        mark = self.source.decimal or max(
            MARKS, key=lambda mark: sum(is_number(cell, [mark]) for cell in self._cells(index))
        )
        line, cell = next(self._find(index, lambda cell: not is_number(cell, [mark])))
        problem = f"does not use this column's decimal mark, {mark!r}. Use one mark throughout."
        return self._error(index, line, cell, problem)

    def _error(self, index: int, line: int, cell: str, problem: str) -> ValueError:
        subject = repr(cell.strip()[:40]) if cell.strip() else "the empty cell"
        return self.source.error(line, f"{subject} {problem}", self.header[index])


def _fill(line: int) -> str:
    return f"has no value. Fill it in, or delete the row {or_skip(line)}."


def _declare(name: str) -> str:
    return f'give the data option labels = ["{name}"].'
