"""The warning class, and wording shared by error messages."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, Self


class SamplingWarning(UserWarning):
    """Something about a run makes its draws doubtful or wasteful."""


class IndexOutOfRange(IndexError, ValueError):
    """An index that NumPy would refuse, and that JAX would replace or skip."""

    @classmethod
    def of(cls, array: str, index: int, size: int, holder: str = "", where: str = "") -> Self:
        """``holder`` names the array of indices, and ``where`` the code that uses it."""
        held = f", from {holder}," if holder else ""
        return cls(
            f"The index {index}{held} is out of range for {array}, whose axis has size {size}"
            f"{where}. Indices run from 0 to {size - 1}: subtract 1 from codes that start at 1, or "
            "make the array longer. To clip or drop it on purpose, give mode=, as in x.at[i].get("
            'mode="clip").'
        )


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


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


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
