"""The columns of a text file."""

import io
from pathlib import Path

from jmcmc.cli.datafiles.columns import Columns
from jmcmc.cli.datafiles.notices import Notices
from jmcmc.cli.datafiles.options import TableOptions
from jmcmc.cli.datafiles.table_header import find_layout
from jmcmc.cli.datafiles.table_rows import Body
from jmcmc.cli.datafiles.table_splitting import Splitter
from jmcmc.cli.text import clean_name


class Table(Columns):
    """The columns of a text file: delimited, or aligned with spaces."""

    def __init__(self, stream: io.BytesIO, path: Path, options: TableOptions) -> None:
        notices = Notices(path)
        # Closing the stream frees the file's text before any column is made.
        with stream:
            splitter = Splitter(stream, path, options.delimiter)
            self._layout = layout = find_layout(
                splitter, path, options.header_row, options.row_names
            )
            body = Body(splitter, layout, options.skip, options.keep, notices)
        options.check_rows(layout.header.line + 1, body.last_line, notices)
        if layout.is_doubtful:
            notices.add(
                f"{path}, row {layout.header.line}: the header is one cell short, so each row's "
                "first cell is taken for its name, as R writes it. If that is right, give the "
                "data option row_names = true; if not, name every column."
            )
        super().__init__(body.cells, layout.names, splitter.delimiter, options, notices)

    def header_advice(self, name: str) -> str:
        """Say where the names came from, for a model that asks for one that is not there."""
        line = self._layout.header.line
        for title in self._layout.titles:
            if name in map(clean_name, title.cells):
                return (
                    f"Row {title.line} has that name, but was taken for a title because row {line} "
                    f"holds no numbers. Mend or delete row {line}, or give the data option "
                    f"header_row = {title.line}."
                )
        return (
            f"The names were taken from row {line}; the data options "
            "header_row and delimiter change how the file is split."
        )
