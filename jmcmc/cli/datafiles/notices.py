"""What the user is told about how a file was read."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path

_MOST_NAMED = 12


@dataclass
class _Group:
    named: list[str] = field(default_factory=list)
    count: int = 0


class Notices:
    """Messages about one file. Rows that share a reason share a message."""

    def __init__(self, path: Path, unit: str = "row") -> None:
        self.path = path
        self.unit = unit
        self.messages: list[str] = []
        self._groups: dict[str, _Group] = {}

    def add(self, message: str) -> None:
        """Warn at once, and keep the message for the report."""
        if message not in self.messages:
            self.messages.append(message)
            warnings.warn(message, stacklevel=1)

    def left_out(self, line: int, label: str, reason: str) -> None:
        """Note a row that is not read."""
        advice = " To read such a row, list it in the data option keep_rows." if label else ""
        self._row(line, label, f"left out as {reason}.{advice}")

    def kept(self, line: int, label: str, doubt: str) -> None:
        """Note a row that is read, though it may be no observation."""
        advice = "List such a row in the data option skip_rows to leave it out, or in keep_rows"
        self._row(line, label, f"read as data, although {doubt}. {advice} if it is data.")

    def _row(self, line: int, label: str, message: str) -> None:
        group = self._groups.setdefault(message, _Group())
        group.count += 1
        if group.count <= _MOST_NAMED:
            group.named.append(f"{line} ({label.strip()[:40]!r})" if label.strip() else str(line))

    def announce(self) -> None:
        """Give the messages about the rows that have been noted."""
        for message, group in self._groups.items():
            more = group.count - len(group.named)
            rows = ", ".join(group.named) + (f" and {more:,} more" if more else "")
            self.add(f"{self.path}, {self.unit}{'s' * (group.count > 1)} {rows}: {message}")
        self._groups.clear()

    def ambiguous(self, line: int, problem: str) -> ValueError:
        """The error for a row that only the user can judge."""
        return ValueError(
            f"{self.path}, {self.unit} {line}: {problem} Delete it or give the data option "
            f"skip_rows = [{line}]; if it is an observation, give keep_rows = [{line}]."
        )
