"""Open a data file, and pick out of it what the model uses."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jmcmc.cli.numbers import as_integers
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

    def find(self, name: str) -> str | None:
        """The file's name for this one. A table's header may differ from it in case."""
        if name in self.names:
            return name
        alike = self._alike(name)
        if len(alike) != 1 or not isinstance(self._source, Table):
            return None
        warnings.warn(
            f"{self._path} has no column {name!r}, so {alike[0]!r} is used.", stacklevel=1
        )
        return alike[0]

    def read(self, name: str) -> Any:
        """One column or variable, as a NumPy array or an ``int``."""
        if (found := self.find(name)) is None:
            raise DataError(self._no_such(name))
        try:
            return self._source.read(found)
        except ValueError as error:
            raise DataError(str(error)) from None

    def readable(self) -> dict[str, Any]:
        """Everything that is numbers."""
        values = {}
        for name in self.names:
            with suppress(DataError):
                values[name] = self.read(name)
        return values

    def fault(self, error: KeyError) -> str | None:
        """What is wrong with a column that a model missed, since it could not be read."""
        try:
            if error.args and error.args[0] in self.names:
                self.read(error.args[0])
        except DataError as cause:
            return str(cause)
        return None

    def _alike(self, name: str) -> list[str]:
        return [known for known in self.names if known.casefold() == str(name).casefold()]

    def _no_such(self, name: str) -> str:
        alike = self._alike(name)
        advice = f"Did you mean {alike[0]!r}?" if alike else suggest(name, self.names)
        advice += self._encoding_advice
        if isinstance(self._source, Table):
            advice += f" {self._source.header_advice(name)}"
        return f"{self._path} has nothing named {name!r}. {advice}"


@jax.tree_util.register_pytree_node_class
class _Recorder(Mapping[str, Any]):
    """Stands in for the data while the model is traced, and keeps what is asked of it."""

    def __init__(self, file: DataFile, convert: Callable[[Any], Any]) -> None:
        self._file, self._convert = file, convert
        self._used: dict[str, Any] = {}
        self.listed = False

    def values_used(self) -> dict[str, Any]:
        rest = self._file.readable() if self.listed else {}
        return {name: self._convert(value) for name, value in rest.items()} | self._used

    def __getitem__(self, name: str) -> Any:
        if name not in self._used:
            self._used[name] = self._convert(self._file.read(name))
        value = self._used[name]
        # The copy is traced, as sample will trace the data.
        return value if isinstance(value, int) else jnp.copy(value)

    def __contains__(self, name: Any) -> bool:
        return self._file.find(name) is not None and self[name] is not None

    def get(self, name: str, default: Any = None) -> Any:
        return default if self._file.find(name) is None else self[name]

    def __iter__(self) -> Iterator[str]:
        self.listed = True
        return iter(self._file.names)

    def __len__(self) -> int:
        self.listed = True
        return len(self._file.names)

    def tree_flatten(self) -> tuple[tuple[()], "_Opaque"]:
        """Passed through ``jax.jit`` or into a black box, it can no longer tell what is read."""
        self.listed = True
        return (), _Opaque(self)

    @classmethod
    def tree_unflatten(cls, kept: "_Opaque", _: Any) -> "_Recorder":
        return kept.recorder


@dataclass(eq=False)
class _Opaque:
    recorder: _Recorder


def used_data(file: DataFile, use: Callable[[Mapping[str, Any]], Any]) -> dict[str, Any]:
    """Trace ``use(data)`` and return what it read. Only that has to be numbers.

    Programs save 20 as 20.0 and back, so whole numbers change type if the model needs them to.
    """
    recorders = [_Recorder(file, convert) for convert in (_as_written, _as_whole, _as_real)]
    for recorder in recorders:
        try:
            jax.eval_shape(partial(_discard, use, recorder))
        except DataError:
            raise
        except Exception:
            # A fault in the model is for sample to explain; it meets the same one.
            recorder.listed = True
        else:
            return recorder.values_used()
    return recorders[0].values_used()


def _discard(use: Callable[[Mapping[str, Any]], Any], recorder: _Recorder) -> None:
    use(recorder)


def _as_written(value: Any) -> Any:
    return value


def _as_whole(value: Any) -> Any:
    if isinstance(value, int) or (value != value.round()).any():
        return value
    whole = as_integers(value)
    return int(whole) if whole.ndim == 0 and whole.dtype.kind == "i" else whole


def _as_real(value: Any) -> Any:
    return value if isinstance(value, int) else value.astype(float)
