"""The variables of a JSON data file in Stan's format."""

import json
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from jmcmc.cli.datafiles import labels
from jmcmc.cli.datafiles.json_parts import Container, Document, batches, given_twice, is_list
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.numbers import as_integers_in_place

_INFINITIES = {f"{sign}{word}" for sign in ("", "+", "-") for word in ("inf", "infinity")}
_RAGGED = "differs in length or depth from its neighbours. Arrays must be rectangular."


class StanJson:
    """Named numbers and arrays. A bad value raises ``ValueError`` when its variable is read."""

    def __init__(self, document: Document) -> None:
        self._path, self._root = document.path, document.root
        self.notices = Notices(self._path)
        self._parts: dict[str, int] = {}
        self._lengths: dict[int, int] = {}
        self._latest: tuple[int, dict[str, Any]] = -1, {}
        for index, part in enumerate(self._root.batches()):
            for name, value in part.items():
                if self._parts.setdefault(name, index) != index:
                    raise given_twice(self._path, name)
                self._measure(value)
        self.names = list(self._parts)

    def _measure(self, value: Any) -> None:
        """Check the syntax of a large value, and count its items."""
        if isinstance(value, Container):
            self._lengths[id(value)] = 0
            for batch in value.batches():
                self._lengths[id(value)] += len(batch)
                if len(batch) == 1:
                    self._measure(*(batch if value.is_list else batch.values()))

    def _length(self, value: Any) -> int:
        return self._lengths[id(value)] if isinstance(value, Container) else len(value)

    def _value(self, name: str) -> Any:
        if self._latest[0] != self._parts[name]:
            self._latest = self._parts[name], self._root.part(self._parts[name])
        return self._latest[1][name]

    def read(self, name: str) -> np.ndarray | int:
        """One variable. A lone integer stays a Python ``int``, so that it can be a shape."""
        value = first = self._value(name)
        shape = []
        while is_list(first):
            shape.append(self._length(first))
            first = next(batches(first), [None])[0]
        # Grown as it is filled: the first rows of a ragged array can suggest any size.
        content, all_whole = bytearray(), True
        for cells in self._cells(name, [value], shape, []):
            part, is_whole = self._numbers(name, cells, len(content) // 8, shape)
            content += part.tobytes()
            all_whole &= is_whole
        array = np.frombuffer(content, np.float64).reshape(shape)
        array = as_integers_in_place(array) if all_whole else array
        return int(array) if array.ndim == 0 and array.dtype.kind == "i" else array

    def read_labels(self, name: str, is_declared: bool) -> labels.Coded | None:
        """A list of strings as codes, if they are text or the user has declared them to be."""
        value = self._value(name)
        if not is_list(value) or not self._length(value):
            return None
        allowed = {str, int} if is_declared else {str}
        if not all(set(map(type, batch)) <= allowed for batch in batches(value)):
            return None

        def texts() -> Iterator[list[str]]:
            return (list(map(str, batch)) for batch in batches(value))

        cells = labels.distinct(texts())
        if not (is_declared or labels.is_text(cells)):
            return None
        if absent := labels.absent(cells, is_declared):
            at = next(at for at, cell in enumerate(chain.from_iterable(texts())) if cell in absent)
            raise ValueError(f"{self._path}: {name}[{at}] {_problem(None)}")
        return labels.encode(cells, texts(), self._length(value))

    def _cells(
        self, name: str, items: list[Any], shape: list[int], place: list[int]
    ) -> Iterator[list[Any]]:
        """The values inside items that should each have ``shape``. The first is at ``place``."""
        if not shape:
            yield items
            return

        def own(at: int) -> list[int]:
            return [*place[:-1], place[-1] + at] if place else []

        for at, item in enumerate(items):
            if not is_list(item) or self._length(item) != shape[0]:
                raise ValueError(f"{self._path}: {name}{_index(own(at))} {_RAGGED}")
        if len(shape) == 1 and not any(isinstance(item, Container) for item in items):
            yield list(chain.from_iterable(items))
            return
        for at, item in enumerate(items):
            done = 0
            for batch in batches(item):
                yield from self._cells(name, batch, shape[1:], [*own(at), done])
                done += len(batch)

    def _numbers(
        self, name: str, cells: list[Any], start: int, shape: list[int]
    ) -> tuple[np.ndarray, bool]:
        types = set(map(type, cells))
        try:
            if types <= {int, bool, float}:
                values = np.array(cells, dtype=np.float64)
                if not np.isnan(values).any():
                    return values, float not in types
            for at, cell in enumerate(cells, start):
                if problem := _problem(cell):
                    index = _index(np.unravel_index(at, shape) if shape else ())
                    raise ValueError(f"{self._path}: {name}{index} {problem}")
            return np.array(list(map(float, cells))), False
        except OverflowError:
            raise ValueError(
                f"{self._path}: {name} is too large for float64. Rescale it."
            ) from None


def _index(place: Any) -> str:
    return "".join(f"[{at}]" for at in place)


def _problem(cell: Any) -> str | None:
    if is_list(cell):
        return _RAGGED
    if cell is None or cell != cell or cell == "NaN":
        return "has no value. Fill it in or remove that observation."
    if isinstance(cell, int | float) or (isinstance(cell, str) and cell.lower() in _INFINITIES):
        return None
    if isinstance(cell, dict | Container):
        return "is an object, not a number. Write a list of plain numbers."
    return f"is {json.dumps(cell)[:40]}, not a number. Write plain numbers, without quotes."
