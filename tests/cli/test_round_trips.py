"""Whatever is written in a dialect reads back."""

import csv
import io
import json
import re
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jmcmc.cli.datafiles import json_parser, text_table
from jmcmc.cli.datafiles.data_file import DataFile

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)

LABELS = st.text('ab ,;"é', max_size=5).map(lambda text: f"g{' '.join(text.split())}g")
ROWS = st.lists(
    st.tuples(LABELS, st.integers(-(10**9), 10**9), st.floats(allow_nan=False)),
    min_size=1,
    max_size=40,
)


def read(text, name="a.csv", **options):
    Path(name).write_bytes(text.encode())
    return DataFile(Path(name), **options)


def delimited(delimiter, mark):
    def write(rows):
        text = io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
        writer.writerow("gny")
        writer.writerows([g, n, f"{y:.17e}".replace(".", mark)] for g, n, y in rows)
        return text.getvalue()

    return write


def write_table(rows):
    escaped = [(g.replace('"', '\\"'), n, y) for g, n, y in rows]
    lines = [f'"{at}" "{g}" {n} {y:.17e}' for at, (g, n, y) in enumerate(escaped, 1)]
    return "\n".join(['"g" "n" "y"', *lines])


def aligned(rows):
    lines = [("g", "n", "y"), *((g, n, f"{y:.17e}") for g, n, y in rows)]
    return "".join(f"{g:<9}{n:>13}{y:>28}\n" for g, n, y in lines)


def records(rows):
    return json.dumps([dict(zip("gny", row, strict=True)) for row in rows])


DIALECTS = [delimited(*marks) for marks in (",.", "\t.", ";,", "|.")]


@pytest.mark.slow
@seeded
@given(rows=ROWS)
def test_tables_read_back(rows):
    for dialect in (*DIALECTS, write_table, aligned, records):
        assert_reads_back(dialect, rows)


def assert_reads_back(dialect, rows):
    if dialect is aligned:  # it has no way to quote
        rows = [(" ".join(re.sub('[,;"]', "", g).split()), n, y) for g, n, y in rows]
    g, n, y = map(list, zip(*rows, strict=True))
    name = "a.json" if dialect is records else "a.csv"
    with patch.object(text_table, "_BLOCK_CELLS", 1), patch.object(json_parser, "_WINDOW", 64):
        # Hypothesis is apt to make a row that is the sum of others.
        table = read(dialect(rows), name, keep_rows=g)
    np.testing.assert_array_equal(table.read("n"), np.array(n), strict=True)
    assert table.read("y").tolist() == y
    codes, labels = table.read("g"), table.levels["g"]
    assert (labels, [labels[code] for code in codes]) == (sorted(set(g)), g)


@seeded
@given(st.lists(st.integers(1, 10**6), min_size=3, max_size=40), st.sampled_from(["Total", ""]))
def test_a_total_is_never_read_in_silence(values, label):
    text = "g,y\n" + "".join(f"a,{y}\n" for y in values) + f"{label},{sum(values)}\n"
    if label:
        assert read(text, keep_rows=["a"]).read("y").tolist() == values
    else:
        try:
            (message,) = read(text, keep_rows=["a"]).notices
        except ValueError as error:
            message = str(error)
        assert re.search(f"row {len(values) + 2}: .*it holds the sum", message)


@pytest.mark.slow
@settings(seeded, max_examples=300)
@given(st.lists(st.sampled_from([*'xy12,;.\t"\n\n  -#', "Total", "SD"]), max_size=30).map("".join))
def test_any_text_gives_columns_or_a_message_that_names_the_file(text):
    try:
        table = read(text)
        assert len({len(table.read(name)) for name in table.names}) <= 1
    except ValueError as error:
        assert str(error).startswith("a.csv")


@seeded
@given(
    shape=st.lists(st.integers(1, 5), max_size=3),
    note=st.text('\\"[]{},: é'),
    window=st.integers(4, 80),
    indent=st.sampled_from([None, 1]),
)
def test_json_reads_back_however_it_is_divided(shape, note, window, indent):
    y = np.random.default_rng(0).normal(size=shape)
    text = json.dumps({"note": {note: [note]}, "y": y.tolist(), "e": [], "N": 3}, indent=indent)
    with patch.object(json_parser, "_WINDOW", window):
        file = read(text, "a.json")
    np.testing.assert_array_equal(file.read("y"), y, strict=True)
    assert (file.read("N"), file.read("e").shape) == (3, (0,))


@settings(seeded, max_examples=200)
@given(st.text('[]{},1 ":', max_size=12), st.integers(2, 20))
@example("[1,1,1,]", 2)
@example("[[1,1],[1]]", 3)
def test_json_is_valid_just_when_python_says_so(value, window):
    text = f'{{"y": {value}}}'
    with patch.object(json_parser, "_WINDOW", window):
        try:
            expected = json.loads(text)
        except ValueError:
            with pytest.raises(ValueError, match="a.json, line 1.*not valid JSON"):
                read(text, "a.json")
        else:
            assert len(read(text, "a.json").names) == len(expected)
