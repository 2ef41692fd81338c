"""The variables of a JSON data file in Stan's format."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.numbers import as_integers
from jmcmc.cli.text import check_nesting, clean_name, too_deep

_INFINITIES = {f"{sign}{word}" for sign in ("", "+", "-") for word in ("inf", "infinity")}


class StanJson:
    """Named numbers and arrays. A bad value raises ``ValueError`` when its variable is read."""

    def __init__(self, text: str, path: Path) -> None:
        self._path = path
        if not text.strip():
            raise ValueError(f'{path} is empty. It needs named values, such as {{"y": [0.5, 1]}}.')
        try:
            self._values = json.loads(text, object_pairs_hook=self._unique)
        except RecursionError:
            raise too_deep(path) from None
        except json.JSONDecodeError as error:
            raise ValueError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}. "
                "JSON needs straight double quotes, and allows no comments or trailing commas."
            ) from None
        if not isinstance(self._values, dict):
            raise ValueError(
                f'{path} must hold one object of named values, such as {{"N": 2, "y": [0.5, 1]}}.'
            )
        check_nesting(self._values, path)
        self.names = list(self._values)

    def _unique(self, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for name, value in pairs:
            if clean_name(name) in values:
                raise ValueError(f"{self._path} gives {name!r} twice. Keep one.")
            values[clean_name(name)] = value
        return values

    def read(self, name: str) -> np.ndarray | int:
        """One variable. A lone integer stays a Python ``int``, so that it can be a shape."""
        value = self._values[name]
        cells = np.array(value, dtype=object)
        for at, cell in enumerate(cells.flat):
            if problem := _problem(cell):
                index = "".join(f"[{i}]" for i in np.unravel_index(at, cells.shape))
                raise ValueError(f"{self._path}: {name}{index} {problem}")
        try:
            array = cells.astype(np.float64)
        except OverflowError:
            raise ValueError(
                f"{self._path}: {name} is too large for float64. Rescale it."
            ) from None
        if all(isinstance(cell, int) for cell in cells.flat):
            array = as_integers(array)
        return int(array) if array.ndim == 0 and array.dtype.kind == "i" else array


def _problem(cell: Any) -> str | None:
    if isinstance(cell, list):
        return "differs in length or depth from its neighbours. Arrays must be rectangular."
    if cell is None or cell != cell or cell == "NaN":
        return "has no value. Fill it in or remove that observation."
    if isinstance(cell, int | float) or (isinstance(cell, str) and cell.lower() in _INFINITIES):
        return None
    return f"is {json.dumps(cell)[:40]}, not a number. Write plain numbers, without quotes."
