"""The data options that say how to read a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.text import clean_name
from jmcmc.errors import whole_number


class RowChoice:
    """The rows that ``skip_rows`` or ``keep_rows`` names, by number or by the text of a cell."""

    def __init__(self, option: str, value: Any = None) -> None:
        items = [] if value is None else value if isinstance(value, list | tuple) else [value]
        self.lines = {item for item in items if type(item) is int and item > 0}
        self.labels = {clean_name(item) for item in items if isinstance(item, str)}
        if not all(isinstance(item, str) or (type(item) is int and item > 0) for item in items):
            raise ValueError(
                f'{option} must list row numbers or labels, such as [12, "Total"]; got {value!r}.'
            )

    def __bool__(self) -> bool:
        return bool(self.lines or self.labels)

    def has(self, line: int, cells: Sequence[str]) -> bool:
        return line in self.lines or bool(self.labels and self.labels & set(map(clean_name, cells)))


@dataclass(frozen=True)
class TableOptions:
    """``None`` means to work it out."""

    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    row_names: bool | None = None
    skip: RowChoice = field(default_factory=partial(RowChoice, "skip_rows"))
    keep: RowChoice = field(default_factory=partial(RowChoice, "keep_rows"))

    def __post_init__(self) -> None:
        delimiter = self.delimiter
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {self.decimal!r}.')
        if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
            raise ValueError(f'delimiter must be one character, such as ";"; got {delimiter!r}.')
        if self.header_row is not None:
            whole_number("header_row", self.header_row, 1)
        if not isinstance(self.row_names, bool | None):
            raise ValueError(f"row_names must be true or false; got {self.row_names!r}.")
        if both := self.skip.lines & self.keep.lines or self.skip.labels & self.keep.labels:
            raise ValueError(
                f"skip_rows and keep_rows both have {both.pop()!r}. Take it out of one."
            )

    def check_rows(self, first: int, last: int, notices: Notices) -> None:
        """Refuse options that name rows which the table does not have, as after an edit."""
        for option, choice in (("skip_rows", self.skip), ("keep_rows", self.keep)):
            if outside := [line for line in choice.lines if not first <= line <= last]:
                raise ValueError(
                    f"{option} has {min(outside)}, but the data of {notices.path} is in "
                    f"{notices.unit}s {first} to {last}. Correct the number."
                )
