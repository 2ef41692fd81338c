"""The two forms of JSON data: Stan's named arrays, and a list of records."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.datafiles.cells import BATCH, SEPARATOR, Coded, as_integers_in_place, to_codes
from jmcmc.cli.datafiles.json_parser import Container, given_twice, wrong_form
from jmcmc.cli.datafiles.source import Source
from jmcmc.cli.datafiles.table import Table

# Records that hardly share a key would make a table of mostly empty cells.
MAX_KEYS = 10_000
_INFINITIES = {f"{sign}{word}" for sign in ("", "+", "-") for word in ("inf", "infinity")}
_RAGGED = "differs in length or depth from its neighbours. Arrays must be rectangular."


class StanJson:
    """Named numbers and arrays. A bad value raises ``ValueError`` when its variable is read."""

    def __init__(self, root: Container, path: Path) -> None:
        self._path = path
        self._load = lru_cache(maxsize=1)(lambda index: root.load(root.parts[index]))
        self._part_of: dict[str, int] = {}
        for index in range(len(root.parts)):
            for name in self._load(index):
                if self._part_of.setdefault(name, index) != index:
                    raise given_twice(path, name)
        self.names = list(self._part_of)

    def read(self, name: str) -> np.ndarray | int:
        """One variable as numbers."""
        value = self._load(self._part_of[name])[name]
        return _to_array(f"{self._path}: {name}", value, _shape(value))

    def read_labels(self, name: str, is_declared: bool) -> Coded | None:
        """A list of strings as codes, if they are text or the user has declared them to be."""
        value = self._load(self._part_of[name])[name]
        allowed = {str, int} if is_declared else {str}
        if not (_is_list(value) and value and allowed.issuperset(map(type, value))):
            return None

        def no_value(at: int, _: str) -> ValueError:
            return ValueError(f"{self._path}: {name}[{at}] {_problem(None)}")

        return to_codes(f"{self._path}: {name!r}", lambda: map(str, value), is_declared, no_value)


class Records(Table):
    """A table with a row for each record, counted from 1, and a column for each key."""

    def __init__(self, root: Container, source: Source) -> None:
        super().__init__(source, [], ",")
        self._nested: set[str] = set()
        count = 0
        for batch in map(root.load, root.parts):
            self._add_records(dict(enumerate(map(_opened, batch), count + 1)))
            count += len(batch)
        source.check_rows(1, count)

    def _add_records(self, records: dict[int, Any]) -> None:
        path = self.source.path
        for number, record in records.items():
            if not isinstance(record, dict):
                raise ValueError(f"{wrong_form(path)} Item {number} of the list is no record.")
        self.header = list(dict.fromkeys(chain(self.header, *records.values())))
        if len(self.header) > MAX_KEYS:
            raise ValueError(
                f"{path} has more than {MAX_KEYS:,} different keys, which is the limit. "
                "Give every record the same keys."
            )
        rows = {}
        for number, record in records.items():
            row = [self._cell(name, record.get(name)) for name in self.header]
            if self.source.skip.has(number, row):
                continue
            if any(row):
                rows[number] = row
            else:
                self.source.left_out(number, "", "a record without values")
        self.add(list(rows.values()), list(rows))

    def _cell(self, name: str, value: Any) -> str:
        if isinstance(value, str):
            return value.replace(SEPARATOR, "\ufffd")
        if isinstance(value, (list, dict, Container)):
            self._nested.add(name)
            return json.dumps(value, separators=(",", ":"), default=_opened)
        return "" if value is None or value != value else repr(value).lower()

    def read(self, name: str) -> np.ndarray | int:
        """One key's values. Lists of one length become the rows of an array."""
        if name not in self._nested:
            return super().read(name)
        rows = map(_nested_value, self._cells(self._index(name)))
        first = next(rows)
        shape = [len(self), *_shape(first)]
        return _to_array(f"{self.source.path}: {name}", chain([first], rows), shape)

    def read_labels(self, name: str, is_declared: bool) -> Coded | None:
        return None if name in self._nested else super().read_labels(name, is_declared)


def _is_list(value: Any) -> bool:
    return value.is_list if isinstance(value, Container) else isinstance(value, list)


def _opened(value: Any) -> Any:
    """A ``Container`` as a list or dict; anything else as it is."""
    if not isinstance(value, Container):
        return value
    return list(value) if value.is_list else dict(value)


def _nested_value(cell: str) -> Any:
    with suppress(ValueError):
        if cell.startswith(("[", "{")):
            return json.loads(cell)
    return None


def _shape(value: Any) -> list[int]:
    """The shape that an array's first items call for."""
    return [len(value), *_shape(next(iter(value), None))] if _is_list(value) else []


def _innermost(subject: str, value: Any, shape: list[int]) -> Iterator[Iterable[Any]]:
    """The innermost lists of an array, each checked against the shape."""
    if len(shape) < 2:
        yield value if shape else [value]
        return
    for at, item in enumerate(value):
        if not _is_list(item) or len(item) != shape[1]:
            raise ValueError(f"{subject}[{at}] {_RAGGED}")
        yield from _innermost(f"{subject}[{at}]", item, shape[1:])


def _to_array(subject: str, value: Any, shape: list[int]) -> np.ndarray | int:
    # Grown as it is filled: the first rows of a ragged array can suggest any size.
    content, all_whole = bytearray(), True
    unread = chain.from_iterable(_innermost(subject, value, shape))
    while batch := list(islice(unread, BATCH)):
        types = set(map(type, batch))
        try:
            if not types <= {int, bool, float} or np.isnan(np.array(batch, float)).any():
                _check_values(subject, batch, len(content) // 8, shape)
            content += np.array(batch, float).tobytes()
        except OverflowError:
            raise ValueError(f"{subject} is too large for float64. Rescale it.") from None
        all_whole &= types <= {int, bool}
    array = np.frombuffer(content, np.float64).reshape(shape)
    return as_integers_in_place(array) if all_whole else array


def _check_values(subject: str, values: list[Any], start: int, shape: list[int]) -> None:
    for at, value in enumerate(values, start):
        if problem := _problem(value):
            index = "".join(f"[{part}]" for part in np.unravel_index(at, shape))
            raise ValueError(f"{subject}{index} {problem}")


def _problem(value: Any) -> str | None:
    if _is_list(value):
        return _RAGGED
    if value is None or value != value or value == "NaN":
        return "has no value. Fill it in or remove that observation."
    if isinstance(value, int | float) or (isinstance(value, str) and value.lower() in _INFINITIES):
        return None
    if isinstance(value, dict | Container):
        return "is an object, not a number. Write a list of plain numbers."
    return f"is {json.dumps(value)[:40]}, not a number. Write plain numbers, without quotes."
