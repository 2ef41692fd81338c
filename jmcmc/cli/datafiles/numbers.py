"""From a table's cells to numbers, with either decimal mark and never a silent guess."""

import re
from collections.abc import Sequence

import numpy as np

MARKS = (".", ",")
SEPARATOR = "\0"  # no text file holds one
SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|NV|[A-ZÄÖÜ/0]+[!?]|#{2,})")
_SLICE = 1 << 16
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
_PLAIN = {
    mark: re.compile(
        rf"(?: *[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)? *\0)*+", re.ASCII
    )
    for mark in MARKS
}
_IS_TIDY = re.compile(r"[-+.,0-9eE \0]*+")
_NOT_INTEGER = re.compile(r"[.eEi]")
_STARTS_LIKE_NUMBER = re.compile(r"\0\s*[-+\u2212.,]*\d")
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


def is_value(cell: str) -> bool:
    """Whether a cell, as it is written, is a number or a mark for a missing one."""
    cell = tidy(cell)
    return is_number(cell) or is_missing(cell)


def possible_marks(text: str) -> list[str]:
    """The decimal marks with which every cell is a number. ``SEPARATOR`` joins the cells."""
    plain = _plain_mark(text)
    if plain and plain not in text:
        return list(MARKS)
    cells = text.split(SEPARATOR)
    return [
        mark
        for mark in MARKS
        if mark == plain or all(map(_NUMBER[mark].fullmatch, map(tidy, cells)))
    ]


def _plain_mark(text: str) -> str | None:
    """The mark of cells that need no tidying, which one match can check all at once."""
    mark = "," if "," in text else "."
    return mark if _PLAIN[mark].fullmatch(text + SEPARATOR) else None


def to_numbers(text: str, mark: str) -> tuple[np.ndarray, bool]:
    """Convert joined cells that are all numbers, and say if all are written as integers."""
    if not _IS_TIDY.fullmatch(text):
        text = SEPARATOR.join(map(tidy, text.split(SEPARATOR)))
    text = text.translate(_TO_PYTHON[mark])
    return np.array(text.split(SEPARATOR), dtype=np.float64), not _NOT_INTEGER.search(text)


def to_numbers_or_nan(text: str, preferred: str) -> np.ndarray:
    """Convert joined cells, with NaN for each that is no finite number."""
    if marks := possible_marks(text):
        values = to_numbers(text, preferred if preferred in marks else marks[0])[0]
    elif not _STARTS_LIKE_NUMBER.search(SEPARATOR + text):
        return np.full(text.count(SEPARATOR) + 1, np.nan)
    else:
        cells = text.split(SEPARATOR)
        known = {cell: _number_or_nan(tidy(cell), preferred) for cell in set(cells)}
        values = np.array([known[cell] for cell in cells])
    return np.where(np.isfinite(values), values, np.nan)


def _number_or_nan(cell: str, preferred: str) -> float:
    for mark in (preferred, "," if preferred == "." else "."):
        if _NUMBER[mark].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[mark]))
    return np.nan


def as_integers(values: np.ndarray) -> np.ndarray:
    """Make whole numbers integers, unless they would wrap round in JAX's 32-bit mode."""
    return as_integers_in_place(np.array(values, dtype=np.float64)) if _fit(values) else values


def as_integers_in_place(values: np.ndarray) -> np.ndarray:
    """As ``as_integers``, but reuse the memory of a contiguous float64 array."""
    if not _fit(values):
        return values
    flat = values.reshape(-1)
    for start in range(0, len(flat), _SLICE):
        part = flat[start : start + _SLICE]
        part.view(np.int64)[:] = part.astype(np.int64)
    return values.view(np.int64)


def _fit(values: np.ndarray) -> bool:
    return bool(values.min(initial=0) >= -_INT32_MAX and values.max(initial=0) <= _INT32_MAX)
