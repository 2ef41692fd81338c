"""Open a data file, and read its columns or variables by name."""

from collections.abc import Container, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jmcmc.cli.datafiles.columns import Columns
from jmcmc.cli.datafiles.json_parts import Document
from jmcmc.cli.datafiles.json_records import Records
from jmcmc.cli.datafiles.json_stan import StanJson
from jmcmc.cli.datafiles.labels import TooManyLabelsError, alike
from jmcmc.cli.datafiles.options import RowChoice, TableOptions
from jmcmc.cli.datafiles.summary_words import summary_label
from jmcmc.cli.datafiles.table import Table
from jmcmc.cli.text import MAX_DATA_BYTES, MEGABYTE, read_text
from jmcmc.errors import suggest

_NOT_UTF8 = (
    " The file is not UTF-8 and was read as cp1252. If it is in another code page, "
    'give the data option encoding, such as encoding = "cp1250".'
)


class DataError(ValueError):
    """The model asked for something that the data file cannot give."""


class DataMemoryError(MemoryError):
    """The data file does not fit in memory. The message names it."""


class DataFile:
    """A table or JSON file of named values. The arguments are a config's data options."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header_row: int | None = None,
        row_names: bool | None = None,
        skip_rows: Sequence[int | str] = (),
        keep_rows: Sequence[int | str] = (),
        labels: Sequence[str] = (),
    ) -> None:
        if not isinstance(labels, list | tuple) or not all(isinstance(x, str) for x in labels):
            raise ValueError(f'labels must list columns, such as ["site"]; got {labels!r}.')
        skip, keep = RowChoice("skip_rows", skip_rows), RowChoice("keep_rows", keep_rows)
        options = TableOptions(delimiter, decimal, header_row, row_names, skip, keep)
        self._path = path
        with self._enough_memory():
            self._source = self._open(encoding, options)
        self.names = self._source.names
        self._known = set(self.names)
        # What the user should know about how the file was read.
        self.notices = self._source.notices.messages
        # The labels of the text columns that have been read, by the names they were asked for by.
        self.labels: dict[str, list[str]] = {}
        if unknown := [name for name in labels if self.find(name) is None]:
            raise ValueError(f"labels: {self._no_such(unknown[0])}")
        self._declared = set(map(self.find, labels))

    def _open(self, encoding: str | None, options: TableOptions) -> Columns | StanJson:
        stream, guessed = read_text(self._path, MAX_DATA_BYTES, encoding)
        self._encoding_advice = _NOT_UTF8 if guessed else ""
        if self._path.suffix.lower() != ".json":
            return Table(stream, self._path, options)
        if options.delimiter or options.decimal or options.header_row or options.row_names:
            raise ValueError(
                "delimiter, decimal, header_row and row_names are not for JSON. Remove them."
            )
        try:
            document = Document(stream.getvalue(), self._path)
            if document.root.is_list:
                return Records(document, options)
            source = StanJson(document)
        except ValueError as error:  # in some code pages, a letter's second byte is a backslash
            raise ValueError(f"{error}{self._encoding_advice}") from None
        if options.skip or options.keep:
            raise ValueError(f"{self._path} has no rows. Remove skip_rows and keep_rows.")
        return source

    @contextmanager
    def _enough_memory(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            size = self._path.stat().st_size / MEGABYTE
            raise DataMemoryError(
                f"There is not enough memory to read {self._path}, which may take 6 times its "
                f"{size:,.0f} MB. Allow more memory, or keep only the columns that the model uses."
            ) from None

    def find(self, name: str) -> str | None:
        """The file's name for this one. A table's header may differ from it in case."""
        if name in self._known:
            return name
        similar = self._alike(name)
        if len(similar) != 1 or not isinstance(self._source, Columns):
            return None
        self._source.notices.add(f"{self._path} has no column {name!r}, so {similar[0]!r} is used.")
        return similar[0]

    def read(self, name: str) -> Any:
        """One column or variable, as a NumPy array or an ``int``. Text gives integer codes."""
        if (found := self.find(name)) is None:
            raise DataError(self._no_such(name))
        with self._enough_memory():
            try:
                coded = self._source.read_labels(found, found in self._declared)
                if coded is None:
                    return self._source.read(found)
            except TooManyLabelsError as error:
                raise DataError(f"{self._path}: {found!r} {error}") from None
            except ValueError as error:
                raise DataError(str(error)) from None
        self.labels[name] = coded.labels
        self._check_labels(found, coded.labels)
        return coded.codes

    def _check_labels(self, name: str, labels: list[str]) -> None:
        notices = self._source.notices
        if pair := alike(labels):
            notices.add(
                f"{self._path}, column {name!r}: {pair[0]!r} and {pair[1]!r} are taken for "
                "different groups. If they are one, spell them alike."
            )
        if self._encoding_advice and not all(map(str.isascii, labels)):
            notices.add(f"{self._path}, column {name!r}: the labels may be misspelt.{_NOT_UTF8}")

    def readable(self, without: Container[str]) -> dict[str, Any]:
        """Everything that is numbers or is declared to be labels, but for those ``without``."""
        values = {}
        for name in self.names:
            if name not in without:
                with self._enough_memory(), suppress(ValueError):
                    is_declared = name in self._declared
                    values[name] = self.read(name) if is_declared else self._source.read(name)
        return values

    def note_margin(self) -> None:
        """Tell a model that goes through all the columns if the last may summarise the others."""
        label = summary_label(self.names[-1]) if len(self.names) > 2 else None
        if label and label.is_bare and not label.is_common and isinstance(self._source, Columns):
            self._source.notices.add(
                f"{self._path}: the model goes through every column, and {self.names[-1]!r} looks "
                "like a summary of the others. If it is, delete it or read the columns by name."
            )

    def fault(self, error: KeyError) -> str | None:
        """What is wrong with a column that a model missed, since it was not passed on."""
        if not error.args or (name := error.args[0]) not in self.names:
            return None
        was_passed = name in self.labels
        try:
            self.read(name)
        except DataError as cause:
            return str(cause)
        if name in self.labels and not was_passed:
            return (
                f"{self._path}: {name!r} is text, and the model did not read it at the start. "
                f'To pass its codes, give the data option labels = ["{name}"].'
            )
        return None

    def _alike(self, name: str) -> list[str]:
        return [known for known in self.names if known.casefold() == str(name).casefold()]

    def _no_such(self, name: str) -> str:
        similar = self._alike(name)
        advice = f"Did you mean {similar[0]!r}?" if similar else suggest(name, self.names)
        advice += self._encoding_advice
        if isinstance(self._source, Table):
            advice += f" {self._source.header_advice(name)}"
        return f"{self._path} has nothing named {name!r}. {advice}"
