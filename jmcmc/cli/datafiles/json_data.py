"""The two forms of JSON data: Stan's named arrays, and a list of records."""

import json
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.datafiles.cells import Coded, as_integers, to_codes
from jmcmc.cli.datafiles.source import Source
from jmcmc.cli.datafiles.table import Table
from jmcmc.cli.text import MAX_NESTING, clean_name, too_deep

# Records that hardly share a key would make a table of mostly empty cells.
MAX_KEYS, MAX_CELLS = 10_000, 50_000_000
_INFINITIES = {f"{sign}{word}" for sign in ("", "+", "-") for word in ("inf", "infinity")}


class StanJson:
    """Named numbers and arrays. A bad value raises ``ValueError`` when its variable is read."""

    def __init__(self, values: dict[str, Any], path: Path) -> None:
        self._values, self._path = values, path
        self.names = list(values)

    def read(self, name: str) -> np.ndarray | int:
        """One variable as numbers."""
        return _to_array(self._path, name, self._values[name])

    def read_labels(self, name: str, is_declared: bool) -> Coded | None:
        """A list of strings as codes, if they are text or the user has declared them to be."""
        value = self._values[name]
        allowed = {str, int} if is_declared else {str}
        if not (isinstance(value, list) and value and allowed.issuperset(map(type, value))):
            return None

        def no_value(at: int) -> ValueError:
            return ValueError(f"{self._path}: {name}[{at}] {_problem(None)}")

        return to_codes(f"{self._path}: {name!r}", list(map(str, value)), is_declared, no_value)


class Records(Table):
    """A table with a row for each record, counted from 1, and a column for each key."""

    def __init__(self, records: list[dict[str, Any]], source: Source) -> None:
        header = list(dict.fromkeys(chain.from_iterable(records)))
        if len(header) > MAX_KEYS or len(header) * len(records) > MAX_CELLS:
            raise ValueError(
                f"{source.path} is past the limit of {MAX_KEYS:,} different keys, or of "
                f"{MAX_CELLS:,} keys times records. Give every record the same keys."
            )
        source.check_rows(1, len(records))
        self._records = records
        super().__init__(source, header, _rows(records, header, source))

    def read(self, name: str) -> np.ndarray | int:
        """One key's values. Lists of one length become the rows of an array."""
        if lists := self._lists(name):
            return _to_array(self.source.path, name, lists)
        return super().read(name)

    def read_labels(self, name: str, is_declared: bool) -> Coded | None:
        return None if self._lists(name) else super().read_labels(name, is_declared)

    def _lists(self, name: str) -> list[Any] | None:
        values = [self._records[line - 1].get(name) for line in self.lines.tolist()]
        return values if {list, dict} & set(map(type, values)) else None


def read_json(text: str, source: Source) -> StanJson | Records:
    """The named values in the text of a file."""
    path = source.path
    if source.delimiter or source.decimal or source.header_row or source.row_names:
        raise ValueError(
            "delimiter, decimal, header_row and row_names are not for JSON. Remove them."
        )
    if not text.strip():
        raise ValueError(f'{path} is empty. It needs named values, such as {{"y": [0.5, 1]}}.')
    try:
        root = json.loads(text, object_pairs_hook=_named)
    except RecursionError:
        raise too_deep(path) from None
    except json.JSONDecodeError as error:
        place = f"{path}, line {error.lineno}, column {error.colno}"
        raise ValueError(f"{place}: not valid JSON ({error.msg}). Correct it there.") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if isinstance(root, list) and root and all(isinstance(item, dict) for item in root):
        return Records(root, source)
    if not isinstance(root, dict):
        raise ValueError(
            f'{path} must hold one object of named values, such as {{"y": [0.5, 1]}}, '
            'or a list of records, such as [{"y": 0.5}, {"y": 1}].'
        )
    if source.skip or source.keep:
        raise ValueError(f"{path} has no rows. Remove skip_rows and keep_rows.")
    return StanJson(root, path)


def _named(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    named = {clean_name(name): value for name, value in pairs}
    if len(named) < len(pairs):
        ((name, _),) = Counter(clean_name(name) for name, _ in pairs).most_common(1)
        raise ValueError(f"an object has {name!r} twice. Delete or rename one.")
    return named


def _rows(
    records: list[dict[str, Any]], header: list[str], source: Source
) -> Iterator[tuple[int, list[str]]]:
    for number, record in enumerate(records, 1):
        cells = [_cell(record.get(name)) for name in header]
        if source.skip.has(number, cells):
            continue
        if any(cells):
            yield number, cells
        else:
            source.left_out(number, "", "a record without values")


def _cell(value: Any) -> str:
    if isinstance(value, str):  # JSON can spell half of a character
        return value.encode(errors="replace").decode()
    if isinstance(value, list | dict):
        return "?"
    return "" if value is None or value != value else repr(value).lower()


def _to_array(path: Path, name: str, value: Any) -> np.ndarray | int:
    shape: list[int] = []
    items = [value]

    def fault(at: int, problem: str) -> ValueError:
        index = "".join(f"[{part}]" for part in np.unravel_index(at, shape))
        return ValueError(f"{path}: {name}{index} {problem}")

    while items and isinstance(items[0], list):
        for at, item in enumerate(items):
            if not isinstance(item, list) or len(item) != len(items[0]):
                raise fault(at, str(_problem([])))
        shape.append(len(items[0]))
        items = list(chain.from_iterable(items))
        if len(shape) > MAX_NESTING:
            raise too_deep(path)
    types = set(map(type, items))
    try:
        if not types <= {int, bool, float} or np.isnan(np.array(items, float)).any():
            for at, item in enumerate(items):
                if problem := _problem(item):
                    raise fault(at, problem)
        array = np.array(items, float).reshape(shape)
    except OverflowError:
        raise ValueError(f"{path}: {name} is too large for float64. Rescale it.") from None
    return as_integers(array) if types <= {int, bool} else array


def _problem(value: Any) -> str | None:
    if isinstance(value, list):
        return "differs in length or depth from its neighbours. Arrays must be rectangular."
    if value is None or value != value or value == "NaN":
        return "has no value. Fill it in or remove that observation."
    if isinstance(value, int | float) or (isinstance(value, str) and value.lower() in _INFINITIES):
        return None
    if isinstance(value, dict):
        return "is an object, not a number. Write a list of plain numbers."
    return f"is {json.dumps(value)[:40]}, not a number. Write plain numbers, without quotes."
