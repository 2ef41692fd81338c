"""The columns of a JSON file that holds a list of records."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jmcmc.cli.datafiles.cells import Cells
from jmcmc.cli.datafiles.columns import Columns
from jmcmc.cli.datafiles.json_parts import Container, Document, wrong_form
from jmcmc.cli.datafiles.json_stan import StanJson
from jmcmc.cli.datafiles.labels import Coded
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.numbers import SEPARATOR
from jmcmc.cli.datafiles.options import TableOptions

# Records that hardly share a key would make a table of mostly empty cells.
MAX_KEYS = 10_000


class Records(Columns):
    """A table with a row for each record, counted from 1, and a column for each key."""

    def __init__(self, document: Document, options: TableOptions) -> None:
        notices = Notices(document.path, "record")
        names = _names(document.root, document.path)
        self._nested: set[str] = set()
        cells = Cells()
        number = 0
        for batch in document.root.batches():
            rows, numbers = [], []
            for record in batch:
                number += 1
                row = self._row(_whole(record), names)
                if options.skip.has(number, row):
                    continue
                if any(row):
                    rows.append(row)
                    numbers.append(number)
                else:
                    notices.left_out(number, "", "a record without values")
            cells.add(rows, numbers)
        options.check_rows(1, number, notices)
        super().__init__(cells, names, ",", options, notices)

    def _row(self, record: dict[str, Any], names: list[str]) -> list[str]:
        row = []
        for name in names:
            value = record.get(name)
            if isinstance(value, str):
                row.append(value.replace(SEPARATOR, "\ufffd"))
            elif isinstance(value, list | dict):
                self._nested.add(name)
                row.append(json.dumps(value, separators=(",", ":")))
            elif isinstance(value, bool):
                row.append("true" if value else "false")
            else:
                row.append("" if value is None or value != value else repr(value))
        return row

    def read(self, name: str) -> np.ndarray:
        """One key's values. Lists of one length become the rows of an array."""
        if name not in self._nested:
            return super().read(name)
        parts = [
            ",".join(
                cell if cell[:1] in ("[", "{") and _is_json(cell) else "null" for cell in cells
            )
            for cells in (block.column(self._index(name)) for block in self._cells.blocks)
        ]
        content = f"{{{json.dumps(name)}:[{','.join(parts)}]}}".encode()
        del parts
        return np.asarray(StanJson(Document(content, self._path)).read(name))

    def read_labels(self, name: str, is_declared: bool) -> Coded | None:
        return None if name in self._nested else super().read_labels(name, is_declared)


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


def _whole(value: Any) -> Any:
    """A value with nothing left unparsed."""
    if not isinstance(value, Container):
        return value
    if value.is_list:
        return [_whole(item) for batch in value.batches() for item in batch]
    return {name: _whole(item) for batch in value.batches() for name, item in batch.items()}


def _names(root: Container, path: Path) -> list[str]:
    names: dict[str, Any] = {}
    number = 0
    for batch in root.batches():
        for item in batch:
            number += 1
            if not isinstance(record := _whole(item), dict):
                raise ValueError(f"{wrong_form(path)} Item {number} of the list is no record.")
            names |= record
        if len(names) > MAX_KEYS:
            raise ValueError(
                f"{path} has more than {MAX_KEYS:,} different keys, which is the limit. "
                "Give every record the same keys."
            )
    return list(names)
