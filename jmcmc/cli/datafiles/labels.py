"""From a column of text to integer codes, unless the text is really numbers."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jmcmc.cli.datafiles.numbers import SPREADSHEET_ERROR, is_missing, is_number, tidy
from jmcmc.cli.text import clean_name

MAX_LABELS = 250_000
# Amounts, dates and the like: "4 kg", "$5", "USD 5", "<0.1", "2024-01-31", "31 Jan", "Jan 31, 24".
_QUANTITY = re.compile(
    r"[^\w#]*(?:(?:usd|eur|gbp|chf|jpy|rs\.?|kr\.?|[a-z]{1,2}\$) ?[-.]?)?\d"
    r"|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.? \d+,? \d"
)
# Groups that start with a digit: "2nd", "18-24", "65+", "3b".
_NUMBERED_GROUP = re.compile(r"\d+(?:st|nd|rd|th)\b.*|\d{1,3} ?[-\u2013] ?\d{1,3}|\d+\+|\d+[a-f]")


class Coded(NamedTuple):
    """``labels[codes[i]]`` is the text of row ``i``."""

    codes: np.ndarray
    labels: list[str]


class TooManyLabelsError(ValueError):
    """A column is past the limit. The message lacks the column's place."""


def distinct(batches: Iterable[Sequence[str]]) -> set[str]:
    """The different cells of a column, as they are written."""
    found: set[str] = set()
    for batch in batches:
        found.update(batch)
        if len(found) > MAX_LABELS:
            raise TooManyLabelsError(
                f"has more than {MAX_LABELS:,} different labels, which is the limit. "
                "Number the groups in the file."
            )
    return found


def absent(cells: set[str], is_declared: bool) -> set[str]:
    """The cells without a value. In a column that is declared to be labels, ``NA`` is a label."""
    return {
        cell for cell in cells if not clean_name(cell) or (_is_absent(cell) and not is_declared)
    }


def _is_absent(cell: str) -> bool:
    """Whether a cell among labels is missing. ``none`` is a usual name for a control group."""
    text = tidy(cell)
    return (is_missing(text) and text != "none") or bool(SPREADSHEET_ERROR.fullmatch(cell.strip()))


def is_text(cells: Iterable[str]) -> bool:
    """Whether these different cells are labels: none is a number, and few look like one."""
    present = quantities = 0
    for cell in cells:
        text = tidy(cell)
        if is_number(text):
            return False
        if not _is_absent(cell) and text != "none":
            present += 1
            quantities += bool(_QUANTITY.match(text) and not _NUMBERED_GROUP.fullmatch(text))
    return 2 * quantities < present


def encode(cells: set[str], batches: Iterable[Sequence[str]], size: int) -> Coded:
    """Number the labels from 0 in sorted order, so that the order of the rows does not matter."""
    labels = sorted(set(map(clean_name, cells)))
    code = {label: at for at, label in enumerate(labels)}
    code.update((cell, code[clean_name(cell)]) for cell in cells)
    codes = np.fromiter((code[cell] for batch in batches for cell in batch), np.int64, size)
    return Coded(codes, labels)


def alike(labels: Sequence[str]) -> tuple[str, str] | None:
    """Two labels that differ only in case or spacing, and may be meant as one."""
    seen: dict[str, str] = {}
    for label in labels:
        if (other := seen.setdefault("".join(label.casefold().split()), label)) != label:
            return other, label
    return None
