"""A table's cells, kept as text in about as much memory as the file takes."""

from collections.abc import Collection, Iterator, Sequence
from itertools import accumulate

import numpy as np

from jmcmc.cli.datafiles.numbers import SEPARATOR

_BLOCK_CELLS = 30_000
_LEAST_BLOCK_ROWS = 16


def block_rows(width: int) -> int:
    """How many rows to handle at a time: as Python strings they take 30 times their size."""
    return max(_LEAST_BLOCK_ROWS, _BLOCK_CELLS // max(width, 2))


class Block:
    """Some rows, stored column by column. ``lines`` holds each row's place in the file."""

    def __init__(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        columns = [
            SEPARATOR.join(column).encode(errors="replace") for column in zip(*rows, strict=True)
        ]
        self.width = len(columns)
        self._content = b"".join(columns)
        self._starts = np.fromiter(accumulate(map(len, columns), initial=0), np.uint32)
        # As steps from a range, most blocks need one byte a row or none.
        steps = np.diff(lines, prepend=lines[0])
        self._first, self._rows = lines[0], len(lines)
        self._steps = steps.astype(np.min_scalar_type(steps.max())) if steps.max() > 1 else None

    def __len__(self) -> int:
        return self._rows

    @property
    def lines(self) -> list[int]:
        if self._steps is None:
            return list(range(self._first, self._first + self._rows))
        return (self._first + self._steps.cumsum(dtype=np.int64)).tolist()

    def text(self, column: int) -> str:
        """One column's cells, joined by ``SEPARATOR``."""
        return self._content[self._starts[column] : self._starts[column + 1]].decode()

    def column(self, column: int) -> list[str]:
        return self.text(column).split(SEPARATOR)

    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*map(self.column, range(self.width)), strict=True))


class Cells:
    """All the rows of a table."""

    def __init__(self) -> None:
        self.blocks: list[Block] = []
        # Whether a blank row stands before the last one.
        self.ends_apart = False

    def __len__(self) -> int:
        return sum(map(len, self.blocks))

    @property
    def last_line(self) -> int:
        return self.blocks[-1].lines[-1] if self.blocks else 0

    def add(self, rows: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        """Append rows. A few join the block before, so that a table's last rows stay together."""
        if rows and self.blocks and len(rows) < _LEAST_BLOCK_ROWS:
            last = self.blocks.pop()
            rows, lines = [*last.rows(), *rows], [*last.lines, *lines]
        if rows:
            self.blocks.append(Block(rows, lines))

    def remove(self, lines: Collection[int]) -> None:
        """Take out the rows at these places."""
        blocks, self.blocks = self.blocks, []
        unwanted = set(lines)
        while blocks:
            block = blocks.pop(0)
            if not unwanted or unwanted.isdisjoint(own := block.lines):
                self.blocks.append(block)
                continue
            rows = block.rows()
            kept = [at for at, line in enumerate(own) if line not in unwanted]
            self.add([rows[at] for at in kept], [own[at] for at in kept])

    def texts(self, column: int) -> Iterator[str]:
        """One column's joined cells, a block at a time."""
        return (block.text(column) for block in self.blocks)

    def placed(self, column: int) -> Iterator[tuple[int, str]]:
        """Each cell of a column, after its row's place."""
        for block in self.blocks:
            yield from zip(block.lines, block.column(column), strict=True)
