"""Files for people: a self-contained HTML report, and CSV that is safe in a spreadsheet."""

import base64
import io
import os
from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from jmcmc.results.files import replacing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_ROWS = 2000
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem; }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d8dde3; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0.1rem 1.5rem; }
dt { color: #5a6572; }
dd { margin: 0; overflow-wrap: anywhere; }
.warnings { background: #fff6e0; border-left: 4px solid #d98e04; padding: 0.6rem 2rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.55rem; text-align: right; white-space: nowrap; }
th:first-child { text-align: left; }
tbody tr:nth-child(odd) { background: #f3f5f7; }
img { max-width: 100%; }
"""


def write_report(
    path: str | os.PathLike[str],
    *,
    title: str,
    tables: Mapping[str, "pd.DataFrame"] | None = None,
    figures: Mapping[str, "Figure"] | None = None,
    warnings: Sequence[str] = (),
    facts: Mapping[str, str] | None = None,
) -> None:
    """Write one HTML file that needs no network: warnings, facts, tables and then figures."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
        _tag("h1", title),
    ]
    if warnings:
        parts += ['<ul class="warnings">', *(_tag("li", text) for text in warnings), "</ul>"]
    if facts:
        parts += ["<dl>", *(_tag("dt", k) + _tag("dd", v) for k, v in facts.items()), "</dl>"]
    for heading, table in (tables or {}).items():
        parts += [_tag("h2", heading), _table(table)]
    for heading, figure in (figures or {}).items():
        parts += [_tag("h2", heading), _image(figure, heading)]
    with replacing(path) as partial:
        partial.write_text("\n".join([*parts, "</body>\n</html>\n"]), "utf-8", "replace")


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(table: "pd.DataFrame") -> str:
    header = "".join(_tag("th", name) for name in [table.index.name or "", *table.columns])
    rows = [
        f"<tr>{_tag('th', name)}{''.join(_tag('td', _number(cell)) for cell in cells)}</tr>"
        for name, *cells in table.head(_MOST_ROWS).itertuples(name=None)
    ]
    parts = [f'<div class="table"><table>\n<thead><tr>{header}</tr></thead>\n<tbody>', *rows]
    parts.append("</tbody>\n</table></div>")
    if len(table) > _MOST_ROWS:
        parts.append(_tag("p", f"The first {_MOST_ROWS:,} of {len(table):,} rows."))
    return "\n".join(parts)


def _number(cell: Any) -> Any:
    if not isinstance(cell, float | np.floating):
        return cell
    return f"{cell:,.0f}" if 1e3 <= abs(float(cell)) < 1e12 else f"{cell:#.4g}"


def _image(figure: "Figure", description: str) -> str:
    png = io.BytesIO()
    # The default metadata holds a web address.
    figure.savefig(png, format="png", dpi=110, metadata={"Software": None})
    encoded = base64.b64encode(png.getvalue()).decode("ascii")
    return f'<img alt="{escape(str(description))}" src="data:image/png;base64,{encoded}">'


def write_csv(table: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.rename(index=_as_text, columns=_as_text)
    safe.index.names = [_as_text(name) for name in table.index.names]
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufc":
            safe.isetitem(place, safe.iloc[:, place].map(_as_text))
    with replacing(path) as partial:
        # With CRLF endings a lone carriage return is quoted too, and cannot start a new row.
        safe.to_csv(partial, encoding="utf-8", lineterminator="\r\n")


def _as_text(cell: Any) -> Any:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
