"""Whatever is written in a dialect reads back."""

import csv
import io
import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
        rows = [("".join(re.sub('[,;"]', "", g).split()), n, y) for g, n, y in rows]
    g, n, y = map(list, zip(*rows, strict=True))
    name = "a.json" if dialect is records else "a.csv"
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
@given(shape=st.lists(st.integers(1, 5), max_size=3), note=st.text('\\"[]{},: é'))
def test_json_reads_back(shape, note):
    y = np.random.default_rng(0).normal(size=shape)
    file = read(json.dumps({"note": {note: [note]}, "y": y.tolist(), "e": [], "N": 3}), "a.json")
    np.testing.assert_array_equal(file.read("y"), y, strict=True)
    assert (file.read("N"), file.read("e").shape) == (3, (0,))


@seeded
@given(
    st.lists(
        st.sampled_from(["€", "São", "µg/m³", "°C", "1\xa0234 m", "合計", "σ²", "a"]), min_size=1
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"]),
)
def test_labels_read_back_from_every_unicode_encoding(words, encoding):
    labels = [f"g{word}" for word in words]
    Path("a.csv").write_text("g,y\n" + "".join(f"{label},0.5\n" for label in labels), encoding)
    file = DataFile(Path("a.csv"))
    codes = file.read("g")
    assert [file.levels["g"][at] for at in codes] == [x.replace("\xa0", " ") for x in labels]
