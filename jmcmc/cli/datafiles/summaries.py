"""Find the rows that summarise other rows.

The rule: a row is a summary if it holds the sums, means or standard deviations of the rows above
it, more closely than luck can explain. A label such as ``Total`` makes less agreement enough.
"""

import re
from collections import Counter

import numpy as np

from jmcmc.cli.datafiles.cells import is_value, to_numbers
from jmcmc.cli.datafiles.source import or_skip
from jmcmc.cli.datafiles.table import Table

_TOTAL = r"(grand |sub ?)?totals?|sum"
_LIKELY = r"means?|average|avg|median|all|overall|.* (sub)?total"
# These are often real labels: a state, a name. They count only beside a summary.
_OTHER = (
    r"sd|s\.d|se|sem|std|st(d|andard)?\.? ?(dev(iation)?|err(or)?)|var(iance)?|(min|max)(imum)?"
    r"|n|count|(25|50|75)%"
)
MARGIN = re.compile(rf"{_TOTAL}|{_LIKELY}", re.IGNORECASE)
_LABEL = re.compile(rf"\W*(?:(?P<total>{_TOTAL})|(?P<likely>{_LIKELY})|{_OTHER})\W*", re.IGNORECASE)

# The chance of a coincidence under which a row is a summary: if it has a label at the table's foot,
# a label elsewhere, or none. Rows amid the table share it with all others of their kind.
_FOOTER_LUCK, _LABELLED_LUCK, _LUCK = 1e-2, 1e-3, 1e-5
# With so many times that chance, it is still pointed out.
_DOUBT = 3000
# A column that disagrees weighs this much against those that agree.
_DISAGREEMENT = 100
_LAST_ROWS = 3
_LONGEST_LABEL = 80
_BATCH_CELLS = 8000


def remove_summaries(table: Table) -> None:
    """Take the summaries out of a table. Refuse it if a row is left that looks like one."""
    source, size = table.source, len(table.lines)
    values, labels, kinds = _read(table)
    is_kept = np.zeros(size, bool)
    if source.keep:
        is_kept[:] = list(map(source.keep.has, table.lines, table.cells))
    kinds[is_kept] = ""
    is_labelled, is_total = kinds != "", kinds == "total"
    is_likely = is_total | (kinds == "likely")
    is_footer = np.arange(size) >= _start_of_footer(labels, kinds)

    limits = np.full(size, _LUCK / size)
    limits[0] = limits[-_LAST_ROWS:] = _LUCK
    if _ends_apart(table):
        limits[-1] = _LABELLED_LUCK
    limits[is_labelled] = _LABELLED_LUCK / max(is_labelled.sum(), 1)
    limits[is_footer] = _FOOTER_LUCK
    limits[is_total | (is_likely & is_footer)] = 1
    limits[is_kept] = 0
    with np.errstate(all="ignore"):
        odds = _scan(values, limits, is_labelled, is_counted=~(is_likely | is_footer)) / limits
    is_summary = odds < 1
    # A pivot table names its last row and column alike. Its means are weighted, and so differ.
    is_summary[-1] |= is_likely[-1] and labels[size - 1] == table.header[-1]
    if (is_summary & is_footer & is_likely).any():
        is_summary |= is_footer

    # What does not add up may be a stale total, unless its label names a group amid the table.
    is_group = (is_likely & ~is_footer).any() and not is_summary.any()
    is_stale = is_total | (is_likely & (size > 1 and not is_group))
    is_doubted = (odds < _DOUBT) & (is_footer | ~is_labelled)
    for at in np.flatnonzero(is_summary | is_likely | is_doubted).tolist():
        line, label = table.lines[at], labels.get(at) or _any_text(table.cells[at])
        repair = f"Delete it {or_skip(line)}; if it is an observation, give keep_rows = [{line}]."
        if is_summary[at] and label:
            source.left_out(line, label, "a summary of other rows")
        elif is_summary[at]:
            raise source.error(line, f"it holds the sums or means of other rows. {repair}")
        elif is_stale[at]:
            problem = "looks like a summary, but its values do not show that it is one."
            raise source.error(line, f"{label[:40]!r} {problem} {repair}")
        else:
            sign = (
                "has the label of a summary" if is_likely[at] else "holds the sums or means above"
            )
            source.doubted(line, label, f"it {sign}")
    if is_summary.all():
        raise source.no_data()
    if is_summary.any():
        table.lines, table.cells = table.lines[~is_summary], table.cells[~is_summary]


def _start_of_footer(labels: dict[int, str], kinds: np.ndarray) -> int:
    """The footer is the last rows with labels. One that recurs names a group, sorted last."""
    uses, start = Counter(labels.values()), len(kinds)
    while start and kinds[start - 1]:
        if kinds[start - 1] != "total" and uses[labels[start - 1]] > 1:
            break
        start -= 1
    # SE above a total is a region, but a count may open the footer.
    rows = range(start, len(kinds))
    openers = (at for at in rows if kinds[at] != "other" or labels[at].lower() in ("n", "count"))
    return next(openers, start)


def _ends_apart(table: Table) -> bool:
    """Whether the last row follows a gap, or has an empty cell."""
    return bool((np.diff(table.lines[-2:]) > 1).any() or (table.cells[-1] == "").any())


def _read(table: Table) -> tuple[np.ndarray, dict[int, str], np.ndarray]:
    """The finite numbers, with NaN for other cells; and the rows' labels, with their kinds."""
    mark = table.source.decimal or ("," if table.delimiter == ";" else ".")
    values = np.empty(table.cells.shape)
    labels, kinds = {}, np.full(len(values), "", object)
    for index, name in enumerate(table.header):
        column = table.column(index)
        readings = [to_numbers(column, mark)]
        if np.isnan(readings[0]).any():
            readings.append(to_numbers(column, "," if mark == "." else "."))
            short = {cell for cell in column if len(cell) <= _LONGEST_LABEL}
            found = {cell: match for cell in short if (match := _LABEL.fullmatch(cell))}
            for at, cell in enumerate(column if found else ()):
                if cell in found and kinds[at] in ("", "other"):
                    labels[at], kinds[at] = cell.strip(), found[cell].lastgroup or "other"
        # A column without a name numbers the rows.
        values[:, index] = min(readings, key=lambda x: np.isnan(x).sum()) if name else np.nan
    values[np.isinf(values)] = np.nan
    return values, labels, kinds


def _any_text(cells: np.ndarray) -> str:
    return next((cell.strip() for cell in cells if not is_value(cell)), "")


def _scan(
    values: np.ndarray, limits: np.ndarray, is_labelled: np.ndarray, is_counted: np.ndarray
) -> np.ndarray:
    """For each row, the chance that an observation would agree so well with the rows above.

    Those are all that are no summaries, or just the ones since the last summary.
    """
    chances = np.empty(len(values))
    whole = section = closed = np.zeros((3, 1, values.shape[1]))
    start, step = 0, max(1, _BATCH_CELLS // values.shape[1])
    while start < len(values):
        batch = slice(start, start + step)
        rows = values[batch]
        powers = _powers(np.where(is_counted[batch, None], rows, np.nan))
        above = np.concatenate([np.zeros_like(whole), powers.cumsum(1)], axis=1)
        own = section + above[:, :-1]
        # Summaries that follow one another are of the same section.
        scopes = whole + above[:, :-1], np.where(own[0].any(1, keepdims=True), own, closed)
        chances[batch] = np.minimum(*(_chance(rows, x, is_labelled[batch]) for x in scopes))
        found = np.flatnonzero(chances[batch] < limits[batch])
        taken = found[0] if len(found) else len(rows)
        whole, section = whole + above[:, [taken]], section + above[:, [taken]]
        if len(found) and section[0].any():
            closed, section = section, np.zeros_like(section)
        start += taken + bool(len(found))
    # A total may also stand on top.
    rest = whole - _powers(values[:1]) * is_counted[0]
    chances[:1] = _chance(values[:1], rest, is_labelled[:1], only_sums=True)
    return chances


def _powers(rows: np.ndarray) -> np.ndarray:
    """What each cell adds to its column's count, sum and sum of squares."""
    known = np.nan_to_num(rows)
    return np.stack([~np.isnan(rows), known, known**2])


def _chance(
    rows: np.ndarray, powers: np.ndarray, is_labelled: np.ndarray, only_sums: bool = False
) -> np.ndarray:
    """The chance that observations would be as near as these rows to a statistic of others."""
    count, total, squares = powers
    mean = total / count
    sd = np.sqrt(np.maximum(squares - total * mean, 0) / (count - 1))
    step = _last_digit(rows)
    # A whole number near a mean is too common to count, unless a label says that it is rounded.
    rounding = np.where((step < 1) | is_labelled[:, None], np.minimum(step, 1) / 2, 0)
    agrees = np.zeros(rows.shape, bool)
    for statistic in (total,) if only_sums else (total, mean, sd):
        # A spreadsheet sums the values and then rounds them all.
        slack = np.sqrt(count) if statistic is total else 1
        slack = np.where(step < 1, slack, 1) * rounding
        agrees |= np.abs(rows - statistic) <= slack + 1e-11 * np.abs(rows)
    # Cauchy's long tails allow for skewed data.
    spread = np.fmax(sd, step)
    luck = step / (np.pi * spread * (1 + ((rows - mean) / spread) ** 2))
    # A constant and a row number say nothing either way.
    is_constant = (sd <= 1e-7 * np.abs(mean)) & np.isclose(rows, mean)
    is_row_number = (rows == count + 1) & (2 * total == count * (count + 1))
    is_judged = ~np.isnan(rows) & (count > 1) & ~is_constant & ~is_row_number
    chance = np.where(is_judged, np.where(agrees, luck, _DISAGREEMENT), 1).prod(1)
    return np.where((is_judged & agrees).any(1), chance, np.inf)


def _last_digit(values: np.ndarray) -> np.ndarray:
    """The place value of each number's last digit that is not zero, from 100 down."""
    scaled = values[..., None] * 10.0 ** np.arange(-2, 12)
    is_cut = np.abs(scaled - np.rint(scaled)) > 1e-14 * np.abs(scaled)
    return np.where(values == 0, 1, 10.0 ** (2 - np.logical_and.accumulate(is_cut, -1).sum(-1)))
