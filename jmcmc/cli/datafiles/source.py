"""A data file's options, and what the user is told about how it was read."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jmcmc.cli.text import clean_name
from jmcmc.errors import whole_number

_MOST_NAMED = 12


class RowChoice:
    """The rows that ``skip_rows`` or ``keep_rows`` names, by number or by the text of a cell."""

    def __init__(self, option: str, value: Any) -> None:
        items = value if isinstance(value, list | tuple) else [value]
        if not all(isinstance(item, str) or (type(item) is int and item > 0) for item in items):
            raise ValueError(
                f'{option} must list row numbers or labels, such as [12, "Total"]; got {value!r}.'
            )
        self.lines = {item for item in items if isinstance(item, int)}
        self.labels = {clean_name(item) for item in items if isinstance(item, str)}

    def __bool__(self) -> bool:
        return bool(self.lines or self.labels)

    def has(self, line: int, cells: Sequence[str]) -> bool:
        return line in self.lines or bool(self.labels and self.labels & set(map(clean_name, cells)))


@dataclass
class Source:
    """The fields are a config's data options. ``None`` means to work one out."""

    path: Path
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    row_names: bool | None = None
    skip_rows: Sequence[int | str] = ()
    keep_rows: Sequence[int | str] = ()
    labels: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.skip = RowChoice("skip_rows", self.skip_rows)
        self.keep = RowChoice("keep_rows", self.keep_rows)
        self._check_options()
        self.is_json = self.path.suffix.lower() == ".json"
        self.unit = "record" if self.is_json else "row"
        self.notices: list[str] = []
        # Rows that share a reason share a notice, which names the first few and counts the rest.
        self._named: dict[str, list[str]] = defaultdict(list)
        self._counts: Counter[str] = Counter()

    def _check_options(self) -> None:
        delimiter, labels = self.delimiter, self.labels
        if not isinstance(labels, list | tuple) or not all(isinstance(x, str) for x in labels):
            raise ValueError(f'labels must list columns, such as ["site"]; got {labels!r}.')
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {self.decimal!r}.')
        if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
            raise ValueError(f'delimiter must be one character, such as ";"; got {delimiter!r}.')
        if not isinstance(self.encoding, str | None):
            raise ValueError(f'encoding must be a name, such as "cp1252"; got {self.encoding!r}.')
        if self.header_row is not None:
            whole_number("header_row", self.header_row, 1)
        if not isinstance(self.row_names, bool | None):
            raise ValueError(f"row_names must be true or false; got {self.row_names!r}.")
        if both := self.skip.lines & self.keep.lines or self.skip.labels & self.keep.labels:
            raise ValueError(
                f"skip_rows and keep_rows both have {both.pop()!r}. Take it out of one."
            )

    def check_rows(self, first: int, last: int) -> None:
        """Refuse options that name rows which the table does not have, as after an edit."""
        for option, choice in (("skip_rows", self.skip), ("keep_rows", self.keep)):
            if outside := [line for line in choice.lines if not first <= line <= last]:
                raise ValueError(
                    f"{option} has {min(outside)}, but the data of {self.path} is in "
                    f"{self.unit}s {first} to {last}. Correct the number."
                )

    def error(self, line: int, problem: str, column: str | None = None) -> ValueError:
        """An error that says where in the file it is."""
        cell = "" if column is None else f", column {column!r}"
        return ValueError(f"{self.path}, {self.unit} {line}{cell}: {problem}")

    def no_data(self) -> ValueError:
        """The error for a table without observations."""
        return ValueError(f"{self.path} has no data. It needs names, then rows of numbers.")

    def warn(self, message: str) -> None:
        """Warn at once, and keep the message for the report."""
        if message not in self.notices:
            self.notices.append(message)
            warnings.warn(message, stacklevel=1)

    def left_out(self, line: int, label: str, reason: str) -> None:
        """Note a row that is not read."""
        advice = " To read such a row, list it in the data option keep_rows." if label else ""
        self._note(line, label, f"left out as {reason}.{advice}")

    def doubted(self, line: int, label: str, doubt: str) -> None:
        """Note a row that is read, though it may be no observation."""
        advice = "List such a row in the data option skip_rows to leave it out, or in keep_rows"
        self._note(line, label, f"read as data, although {doubt}. {advice} if it is data.")

    def _note(self, line: int, label: str, message: str) -> None:
        self._counts[message] += 1
        if self._counts[message] <= _MOST_NAMED:
            shown = label.strip()[:40]
            self._named[message].append(f"{line} ({shown!r})" if shown else str(line))

    def warn_of_rows(self) -> None:
        """Give the notices about the rows that have been noted."""
        for message, named in self._named.items():
            more = self._counts[message] - len(named)
            rows = ", ".join(named) + (f" and {more:,} more" if more else "")
            self.warn(f"{self.path}, {self.unit}{'s' * (len(named) > 1)} {rows}: {message}")


def or_skip(line: int) -> str:
    """The end of a sentence that offers a repair for a row."""
    return f"or give the data option skip_rows = [{line}]"
