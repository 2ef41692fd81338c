"""Open a data file, and read its columns or variables by name."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from jmcmc.cli.datafiles.delimited import read_table
from jmcmc.cli.datafiles.json_data import StanJson, read_json
from jmcmc.cli.datafiles.source import Source
from jmcmc.cli.datafiles.summaries import MARGIN, remove_summaries
from jmcmc.cli.datafiles.table import Table
from jmcmc.cli.text import MAX_DATA_BYTES, MEGABYTE, read_text
from jmcmc.errors import suggest
from jmcmc.model.text_columns import Codes

_NOT_UTF8 = (
    " The file is not UTF-8 and was read as cp1252. If it is in another code page, "
    'give the data option encoding, such as encoding = "cp1250".'
)


class DataError(ValueError):
    """The model asked for something that the data file cannot give."""


class DataMemoryError(MemoryError):
    """The data file does not fit in memory. The message names it."""


class DataFile(Source):
    """A table or JSON file of named values. The arguments are a config's data options."""

    def __post_init__(self) -> None:
        super().__post_init__()
        with self._enough_memory():
            self._values = self._open()
            if isinstance(self._values, Table):
                remove_summaries(self._values)
                self.warn_of_rows()
        self.names = self._values.names
        self._known = set(self.names)
        # The labels of the text columns that have been read, by the names they were asked for by.
        self.levels: dict[str, list[str]] = {}
        if unknown := [name for name in self.labels if self.find(name) is None]:
            raise ValueError(f"labels: {self._no_such(unknown[0])}")
        self._declared = set(map(self.find, self.labels))

    def _open(self) -> Table | StanJson:
        text, guessed = read_text(self.path, MAX_DATA_BYTES, self.encoding)
        self._encoding_advice = _NOT_UTF8 if guessed else ""
        try:
            return read_json(text, self) if self.is_json else read_table(text, self)
        except ValueError as error:  # in some code pages, a letter's second byte is a delimiter
            raise ValueError(f"{error}{self._encoding_advice}") from None

    @contextmanager
    def _enough_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            size = self.path.stat().st_size / MEGABYTE
            raise DataMemoryError(
                f"There is not enough memory to read {self.path}, which may take 15 times its "
                f"{size:,.0f} MB. Allow more memory, or keep only the columns that the model uses."
            ) from None

    def find(self, name: str) -> str | None:
        """The file's name for this one. A table's header may differ from it in case."""
        if name in self._known:
            return name
        similar = self._alike(name)
        if len(similar) != 1 or not isinstance(self._values, Table):
            return None
        self.warn(f"{self.path} has no column {name!r}, so {similar[0]!r} is used.")
        return similar[0]

    def read(self, name: str) -> Any:
        """One column or variable, as a NumPy array or an ``int``. Text gives integer codes."""
        if (found := self.find(name)) is None:
            raise DataError(self._no_such(name))
        with self._enough_memory():
            try:
                coded = self._values.read_labels(found, found in self._declared)
                if coded is None:
                    return self._values.read(found)
            except ValueError as error:
                raise DataError(str(error)) from None
        codes, self.levels[name] = coded
        self._check_labels(f"{self.path}, column {found!r}", self.levels[name])
        return Codes.of(codes, name, self.levels[name])

    def _check_labels(self, column: str, labels: list[str]) -> None:
        """Point out labels that differ only in case or spacing, or whose code page was assumed."""
        seen: dict[str, str] = {}
        for label in labels:
            if (other := seen.setdefault("".join(label.casefold().split()), label)) != label:
                self.warn(
                    f"{column}: {other!r} and {label!r} are taken for different groups. "
                    "If they are one, spell them alike."
                )
                break
        if self._encoding_advice and not all(map(str.isascii, labels)):
            self.warn(f"{column}: the labels may be misspelt.{_NOT_UTF8}")

    def readable(self, without: Collection[str]) -> dict[str, Any]:
        """Everything that is numbers or is declared to be labels, but for those ``without``."""
        values = {}
        for name in self.names:
            if name not in without:
                with self._enough_memory(), suppress(ValueError):
                    is_declared = name in self._declared
                    values[name] = self.read(name) if is_declared else self._values.read(name)
        return values

    def note_margin(self) -> None:
        """Tell a model that goes through all the columns if the last may summarise the others."""
        is_wide = isinstance(self._values, Table) and len(self.names) > 2
        if is_wide and MARGIN.fullmatch(self.names[-1]):
            self.warn(
                f"{self.path}: the model goes through every column, and {self.names[-1]!r} looks "
                "like a summary of the others. If it is, delete it or read the columns by name."
            )

    def fault(self, error: KeyError) -> str | None:
        """What is wrong with a column that a model missed, since it was not passed on."""
        if not error.args or (name := error.args[0]) not in self.names:
            return None
        was_passed = name in self.levels
        try:
            self.read(name)
        except DataError as cause:
            return str(cause)
        if name in self.levels and not was_passed:
            return (
                f"{self.path}: {name!r} is text, and the model did not read it at the start. "
                f'To pass its codes, give the data option labels = ["{name}"].'
            )
        return None

    def _alike(self, name: str) -> list[str]:
        return [known for known in self.names if known.casefold() == str(name).casefold()]

    def _no_such(self, name: str) -> str:
        similar = self._alike(name)
        advice = f"Did you mean {similar[0]!r}?" if similar else suggest(name, self.names)
        advice += self._encoding_advice
        if not self.is_json:
            advice += " The data options header_row and delimiter say where the names are."
        return f"{self.path} has nothing named {name!r}. {advice}"
