"""From a table's cells to numbers, with either decimal mark and never a silent guess."""

import re
from collections.abc import Sequence

import numpy as np

MARKS = (".", ",")
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", ".", "?"}
_TRUTH = {"true": "1", "false": "0"}
_SPELLING = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'", "\u200b": None}
) | {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # full-width forms of ASCII
_INT32_MAX = np.iinfo(np.int32).max


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])\d{{3}}(?:(?P=gap)\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:e[+-]?\d+)?|inf|infinity)", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def tidy(cell: str) -> str:
    """Bring a cell to the one spelling that the other functions here expect."""
    cell = (cell if cell.isascii() else cell.translate(_SPELLING)).strip().lower()
    return _TRUTH.get(cell, cell)


def is_missing(cell: str) -> bool:
    """Whether a tidied cell is empty, or one of the usual ways to say so."""
    return cell in _MISSING


def is_number(cell: str, marks: Sequence[str] = MARKS) -> bool:
    """Whether a tidied cell is a number with one of these decimal marks."""
    return any(_NUMBER[mark].fullmatch(cell) for mark in marks)


def possible_marks(cells: Sequence[str]) -> list[str]:
    """The decimal marks with which every tidied cell is a number."""
    return [mark for mark in MARKS if all(map(_NUMBER[mark].fullmatch, cells))]


def to_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """Convert tidied cells; the result is integer if every cell is written as an integer."""
    plain = [cell.translate(_TO_PYTHON[mark]) for cell in cells]
    values = np.array(plain, dtype=np.float64)
    return as_integers(values) if all(cell.lstrip("+-").isdigit() for cell in plain) else values


def as_integers(values: np.ndarray) -> np.ndarray:
    """Make whole numbers integers, unless they would wrap round in JAX's 32-bit mode."""
    return values.astype(np.int64) if np.all(np.abs(values) <= _INT32_MAX) else values
