"""Open a data file, and pick out of it what the model uses."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.cli.stan_json import StanJson
from jmcmc.cli.tables import Table
from jmcmc.cli.text import MAX_DATA_BYTES, read_text
from jmcmc.errors import suggest, whole_number

_NOT_UTF8 = (
    " The file is not UTF-8 and was read as cp1252. If it is in another code page, "
    'give the data option encoding, such as encoding = "cp1250".'
)


class DataError(ValueError):
    """The model asked for something that the data file cannot give."""


class DataFile:
    """A CSV, TSV or JSON file of named values. The arguments are a config's data options."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header_row: int | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ","; got {decimal!r}.')
        if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1):
            raise ValueError(f'delimiter must be one character, such as ";"; got {delimiter!r}.')
        if header_row is not None:
            whole_number("header_row", header_row, 1)
        text, guessed = read_text(path, MAX_DATA_BYTES, encoding)
        self._encoding_advice = _NOT_UTF8 if guessed else ""
        self._path = path
        self._source: Table | StanJson
        if path.suffix.lower() != ".json":
            self._source = Table(text, path, delimiter, decimal, header_row)
        elif delimiter or decimal or header_row:
            raise ValueError("delimiter, decimal and header_row are not for JSON. Remove them.")
        else:
            try:
                self._source = StanJson(text, path)
            except ValueError as error:  # in some code pages, a letter's second byte is a backslash
                raise ValueError(f"{error}{self._encoding_advice}") from None
        self.names = self._source.names

    def read(self, name: str) -> Any:
        """One column or variable, as a NumPy array or an ``int``."""
        if name not in self.names:
            raise DataError(self._no_such(name))
        try:
            return self._source.read(name)
        except ValueError as error:
            raise DataError(str(error)) from None

    def _no_such(self, name: str) -> str:
        alike = [known for known in self.names if known.casefold() == str(name).casefold()]
        advice = f"Did you mean {alike[0]!r}?" if alike else suggest(name, self.names)
        advice += self._encoding_advice
        if isinstance(self._source, Table):
            advice += f" {self._source.header_advice(name)}"
        return f"{self._path} has nothing named {name!r}. {advice}"


class _Recorder(Mapping[str, Any]):
    """Stands in for the data while the model is traced, and keeps what is asked of it."""

    def __init__(self, file: DataFile) -> None:
        self.file = file
        self.used: dict[str, Any] = {}
        self.listed = False

    def __getitem__(self, name: str) -> Any:
        if name not in self.used:
            self.used[name] = self.file.read(name)
        value = self.used[name]
        return value if isinstance(value, int) else jnp.asarray(value)

    def __contains__(self, name: Any) -> bool:
        return name in self.file.names and self[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self.file.names else default

    def __iter__(self) -> Iterator[str]:
        self.listed = True
        return iter(self.file.names)

    def __len__(self) -> int:
        self.listed = True
        return len(self.file.names)


def used_data(file: DataFile, use: Callable[[Mapping[str, Any]], Any]) -> dict[str, Any]:
    """Trace ``use(data)`` once and return what it read. Only that has to be numbers."""
    recorder = _Recorder(file)

    def trace() -> None:
        use(recorder)

    try:
        jax.eval_shape(trace)
        seen_all = not recorder.listed
    except DataError:
        raise
    except Exception:
        # A fault in the model is for sample to explain; it meets the same one.
        seen_all = False
    if not seen_all:
        for name in file.names:
            with suppress(DataError):
                recorder.used[name] = file.read(name)
    return recorder.used
