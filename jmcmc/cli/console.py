"""What the command prints: tables on standard output, each warning once on standard error."""

import sys
import warnings
from contextlib import suppress
from typing import Any, Self

from jmcmc.results.report import figure_text

_MOST_ROWS = 200


class Console:
    """While it is open, Python's warnings are printed as plain messages."""

    def __init__(self) -> None:
        self._shown: set[str] = set()
        self._warnings = warnings.catch_warnings()

    def __enter__(self) -> Self:
        self._warnings.__enter__()
        warnings.showwarning = self.warn
        return self

    def __exit__(self, *details: Any) -> None:
        self._warnings.__exit__(*details)

    def warn(self, message: Warning | str, *_: Any, **__: Any) -> None:
        """Print a warning, unless it has been printed already."""
        if (text := reworded(message)) not in self._shown:
            self._shown.add(text)
            print(f"jmcmc: warning: {text}", file=sys.stderr)

    def table(self, table: Any, shorten: bool = True) -> None:
        """Print a pandas table; ``shorten`` leaves out the middle of a long one."""
        most = _MOST_ROWS if shorten else None
        self.say(table.to_string(max_rows=most, float_format=figure_text))
        if note := table.attrs.get("note"):
            self.say(f"\n{note}")

    def say(self, text: str) -> None:
        """Print a line, even where the terminal lacks a character or the reader has gone."""
        encoding = sys.stdout.encoding or "utf-8"
        with suppress(BrokenPipeError):
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def reworded(message: Warning | str) -> str:
    """A library's warning without advice that only Python can follow."""
    return str(message).replace(" Continue it with run.extend.", "")
