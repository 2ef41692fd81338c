"""What cells of text stand for: numbers, with either decimal mark, or the labels of groups."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from jmcmc.cli.text import clean_name

MAX_LABELS = 250_000
MARKS = (".", ",")
SEPARATOR = "\0"  # joins cells; no text file holds one
SPREADSHEET_ERROR = re.compile(r"#(N/A|NA|NV|[A-ZÄÖÜ/0]+[!?]|#{2,})")
BATCH = 1 << 12  # values that are handled at a time, to bound the memory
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
# Joined numbers that need no tidying, which one match can check all at once.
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


def possible_marks(text: str) -> list[str]:
    """The decimal marks with which all these joined cells are numbers."""
    likely = "," if "," in text else "."
    plain = likely if _PLAIN[likely].fullmatch(text + SEPARATOR) else None
    if plain and plain not in text:
        return list(MARKS)
    cells = text.split(SEPARATOR)
    return [
        mark
        for mark in MARKS
        if mark == plain or all(map(_NUMBER[mark].fullmatch, map(tidy, cells)))
    ]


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
    for mark in (preferred, *MARKS):
        if _NUMBER[mark].fullmatch(cell):
            return float(cell.translate(_TO_PYTHON[mark]))
    return np.nan


def as_integers_in_place(values: np.ndarray) -> np.ndarray | int:
    """Make whole float64s integers, unless they would wrap round in JAX's 32-bit mode.

    A lone one becomes a Python ``int``, so that it can be a shape.
    """
    if values.min(initial=0) < -_INT32_MAX or values.max(initial=0) > _INT32_MAX:
        return values
    flat = values.reshape(-1)
    for start in range(0, len(flat), BATCH):
        part = flat[start : start + BATCH]
        part.view(np.int64)[:] = part.astype(np.int64)
    return values.view(np.int64) if values.ndim else int(values.view(np.int64))


def to_codes(
    subject: str,
    cells: Callable[[], Iterator[str]],
    is_declared: bool,
    no_value: Callable[[int, str], ValueError],
) -> Coded | None:
    """Number the labels in sorted order, if the cells are text or are declared to be labels.

    ``no_value`` makes the error for a missing label, from its position and its cell.
    """
    distinct: set[str] = set()
    size, unread = 0, cells()
    while batch := list(islice(unread, BATCH)):
        distinct.update(batch)
        size += len(batch)
        if len(distinct) > MAX_LABELS:
            raise ValueError(
                f"{subject} has more than {MAX_LABELS:,} different labels, which is the limit. "
                "Number the groups in the file."
            )
    if not (is_declared or _is_text(distinct)):
        return None
    # In a column that is declared to be labels, NA is a label.
    absent = {x for x in distinct if not clean_name(x) or (_is_absent(x) and not is_declared)}
    if absent:
        raise next(no_value(at, cell) for at, cell in enumerate(cells()) if cell in absent)
    labels = sorted(set(map(clean_name, distinct)))
    code = {label: at for at, label in enumerate(labels)}
    code.update((cell, code[clean_name(cell)]) for cell in distinct)
    return np.fromiter((code[cell] for cell in cells()), np.int64, size), labels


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
