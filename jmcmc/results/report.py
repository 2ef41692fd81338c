"""Text for people: HTML reports and notebook output, and CSV that is safe in a spreadsheet."""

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
.verdict { font-size: 1.1rem; border-left: 4px solid #2a6fb0; padding: 0.1rem 1rem; }
.verdict, .warnings { overflow-wrap: anywhere; }
pre { background: #f3f5f7; padding: 0.6rem; white-space: pre-wrap; font-size: 0.9rem; }
.warnings { background: #fff6e0; border-left: 4px solid #d98e04; padding: 0.6rem 2rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.55rem; text-align: right; white-space: nowrap; }
th { white-space: normal; max-width: 20rem; }
th:first-child { text-align: left; min-width: 6rem; }
tbody tr:nth-child(odd) { background: #f3f5f7; }
img { max-width: 100%; }
"""


def write_report(
    path: str | os.PathLike[str],
    *,
    title: str,
    verdict: Sequence[str] = (),
    call: str = "",
    warnings: Sequence[str] = (),
    leading: Mapping[str, "pd.DataFrame"] | None = None,
    figures: Mapping[str, "Figure"] | None = None,
    facts: Mapping[str, Any] | None = None,
    tables: Mapping[str, "pd.DataFrame"] | None = None,
) -> None:
    """Write one HTML file that needs no network, with these parts in this order."""
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}\n<style>{_STYLE}</style>\n</head>\n<body>",
        _tag("h1", title),
    ]
    if verdict:
        parts += [
            _tag("h2", "Verdict"),
            '<div class="verdict">',
            *_verdict(verdict, call),
            "</div>",
        ]
    parts += _warnings(warnings)
    for heading, table in (leading or {}).items():
        parts += [_tag("h2", heading), _table(table)]
    for heading, figure in (figures or {}).items():
        parts += [_tag("h2", heading), _image(figure, heading)]
    if facts:
        parts += [_tag("h2", "Settings"), "<dl>"]
        parts += [*(_tag("dt", k) + _tag("dd", v) for k, v in facts.items()), "</dl>"]
    for heading, table in (tables or {}).items():
        parts += [_tag("h2", heading), _table(table)]
    with replacing(path) as partial:
        partial.write_text("\n".join([*parts, "</body>\n</html>\n"]), "utf-8", "replace")


def compact_html(
    verdict: Sequence[str],
    warnings: Sequence[str],
    table: "pd.DataFrame | None" = None,
    caption: str = "",
    call: str = "",
) -> str:
    """A fragment for a notebook, in that notebook's own style."""
    parts = [*_verdict(verdict, call), *_warnings(warnings)]
    parts += [] if table is None else [_table(table)]
    parts += [_tag("p", caption)] if caption else []
    # MathJax would otherwise read a name such as "$a$" as a formula.
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _verdict(paragraphs: Sequence[str], call: str) -> list[str]:
    return [*(_tag("p", text) for text in paragraphs), *([_tag("pre", call)] if call else [])]


def _warnings(warnings: Sequence[str]) -> list[str]:
    items = [_tag("li", text) for text in warnings]
    return ['<ul class="warnings">', *items, "</ul>"] if items else []


def _tag(name: str, text: Any) -> str:
    return f"<{name}>{escape(str(text))}</{name}>"


def _table(table: "pd.DataFrame") -> str:
    corner = table.index.name or table.columns.name or ""
    header = "".join(_tag("th", name) for name in [corner, *table.columns])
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
    return figure_text(cell, ",") if isinstance(cell, float | np.floating) else cell


def figure_text(value: float | np.floating, separator: str = "") -> str:
    """Four significant digits, or all before the point."""
    return f"{value:{separator}.0f}" if 1e3 <= abs(float(value)) < 1e12 else f"{value:#.4g}"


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
