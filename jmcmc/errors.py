"""The warning class, and wording shared by error messages."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any


class SamplingWarning(UserWarning):
    """Something about a run makes its draws doubtful or wasteful."""


def suggest(name: Any, choices: Iterable[str]) -> str:
    """Finish a message about an unknown name with the nearest choice and the full list."""
    known = list(choices)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {some(known, 20)}."


def some(items: Sequence[Any], most: int = 5) -> str:
    """List the first few items and count the rest."""
    listed = ", ".join(str(item) for item in items[:most])
    return listed if len(items) <= most else f"{listed} and {len(items) - most:,} more"


def whole_number(name: str, value: Any, least: int) -> int:
    """Check an argument that counts something."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer of at least {least}; got {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")
    return int(value)


def takes(function: Callable[..., Any], count: int) -> bool:
    """Whether it can be called with so many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True
