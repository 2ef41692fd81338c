"""What cells of text stand for: numbers, with either decimal mark, or the labels of groups."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jmcmc.cli.text import clean_name

MAX_LABELS = 250_000
MARKS = (".", ",")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|NV|[A-ZÄÖÜ/0]+[!?]|#{2,})")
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
# Lines of numbers that need no tidying, which one match can check all at once.
_PLAIN = {
    mark: re.compile(rf"(?:[+-]?\d+(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?\n)*+", re.ASCII)
    for mark in MARKS
}
TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
# Amounts, dates and the like: "4 kg", "$5", "USD 5", "<0.1", "2024-01-31", "31 Jan", "Jan 31, 24".
_QUANTITY = re.compile(
    r"[^\w#]*(?:(?:usd|eur|gbp|chf|jpy|rs\.?|kr\.?|[a-z]{1,2}\$) ?[-.]?)?\d"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? \d+,? \d"
)
# Groups that start with a digit: "2nd", "18-24", "65+", "3b".
_NUMBERED_GROUP = re.compile(r"\d+(?:st|nd|rd|th)\b.*|\d{1,3} ?[-\u2013] ?\d{1,3}|\d+\+|\d+[a-f]")

Coded = tuple[np.ndarray, list[str]]  # a code for each row, and the label of each code


def tidy(cell: str) -> str:
    """Bring a cell to the one spelling that the patterns here expect."""
    cell = (cell if cell.isascii() else cell.translate(_SPELLING)).strip().lower()
    return _TRUTH.get(cell, cell)


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or one of the usual ways to say so."""
    return tidy(cell) in _MISSING


def is_number(cell: str, marks: Sequence[str] = MARKS) -> bool:
    """Whether a cell is a number with one of these decimal marks."""
    return any(_NUMBER[mark].fullmatch(tidy(cell)) for mark in marks)


def is_value(cell: str) -> bool:
    """Whether a cell is a number, or a mark for a missing one."""
    return is_number(cell) or is_missing(cell)


def to_numbers(cells: list[str], mark: str) -> np.ndarray:
    """Convert cells that use this decimal mark, with NaN for each that is no number."""
    text = "\n".join([*cells, ""])
    if _PLAIN[mark].fullmatch(text) and text.count("\n") == len(cells):
        return np.array(text.replace(mark, ".").split(), dtype=np.float64)
    known = {cell: _to_number(tidy(cell), mark) for cell in set(cells)}
    return np.array([known[cell] for cell in cells])


def _to_number(cell: str, mark: str) -> float:
    return float(cell.translate(TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(cell) else np.nan


def as_integers(values: np.ndarray) -> np.ndarray | int:
    """Make whole floats integers, unless they would wrap round in JAX's 32-bit mode.

    A lone one becomes a Python ``int``, so that it can be a shape.
    """
    if np.abs(values).max(initial=0) > _INT32_MAX:
        return values
    return values.astype(np.int64) if values.ndim else int(values)


def to_codes(
    subject: str, cells: list[str], is_declared: bool, no_value: Callable[[int], ValueError]
) -> Coded | None:
    """Number the labels in sorted order, if the cells are text or are declared to be labels.

    ``no_value`` makes the error for the missing label at a position.
    """
    distinct = set(cells)
    if not (is_declared or _is_text(distinct)):
        return None
    if len(distinct) > MAX_LABELS:
        raise ValueError(
            f"{subject} has more than {MAX_LABELS:,} different labels, which is the limit. "
            "Number the groups in the file."
        )
    # In a column that is declared to be labels, NA is a label.
    absent = {x for x in distinct if not clean_name(x) or (_is_absent(x) and not is_declared)}
    if absent:
        raise no_value(next(at for at, cell in enumerate(cells) if cell in absent))
    labels = sorted(set(map(clean_name, distinct)))
    code = {label: at for at, label in enumerate(labels)}
    code.update((cell, code[clean_name(cell)]) for cell in distinct)
    return np.array([code[cell] for cell in cells], np.int64), labels


def _is_absent(cell: str) -> bool:
    """Whether a cell among labels is missing. ``none`` is a usual name for a control group."""
    is_error = bool(SPREADSHEET_ERROR.fullmatch(cell.strip()))
    return is_error or (is_missing(cell) and tidy(cell) != "none")


def _is_text(distinct: set[str]) -> bool:
    """Whether these cells are labels: none is a number, and few look like one."""
    if any(map(is_number, distinct)):
        return False
    present = (tidy(cell) for cell in distinct if not (is_missing(cell) or _is_absent(cell)))
    amounts = [bool(_QUANTITY.match(x) and not _NUMBERED_GROUP.fullmatch(x)) for x in present]
    return 2 * sum(amounts) < len(amounts)
