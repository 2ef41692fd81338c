"""Rows that are no observations are never read, and observations never dropped, in silence."""

import re

import numpy as np
import pandas as pd
import pytest

from jmcmc.cli.datafiles.data_file import DataFile
from jmcmc.cli.datafiles.model_use import used_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

Y = [1.5, 2.25, 4.0, 9.5]
HEAD, A, B, C, D = "id,x,y\n", "a,3,1.5\n", "b,8,2.25\n", "c,4,4.0\n", "d,6,9.5\n"
TABLE = HEAD + A + B + C + D
NUMBERS = "x,y\n3,1.5\n8,2.25\n4,4.0\n6,9.5\n"
FRAME = pd.DataFrame({"x": [3, 8, 4, 6], "y": Y}, index=list("abcd"))
GAPPY = FRAME.reindex(list("abzcd"))


@pytest.fixture
def read(write):
    def read(content, name="a.csv", **options):
        file = DataFile(write(name, content), **options)
        return file.read("y").tolist(), " ".join(file.notices)

    return read


LEFT_OUT = {
    "mean and sd": (TABLE + "Mean,5.25,4.31\nSD,2.22,3.61\n", "rows 6 ('Mean'), 7 ('SD')"),
    "sd alone": (TABLE + "Std. Dev.,2.217,3.614\n", "row 6 ('Std. Dev.')"),
    "describe": (pd.concat([FRAME, FRAME.describe()]).to_csv(), "rows 6 ('count'), 7 ('mean')"),
    "grand total": (TABLE + "\nGrand Total,21,17.25\n", "row 7 ('Grand Total')"),
    "total of one column": (TABLE + "Total:,,17.25\n", "row 6"),
    "label among numbers": (NUMBERS + "Total,17.25\n", "row 6"),
    "total on top": (HEAD + "Total,21,17.25\n" + A + B + C + D, "row 2"),
    "subtotals": (
        HEAD + A + B + "Subtotal,11,3.75\n" + C + D + "Subtotal,10,13.5\nTotal,21,17.25\n",
        "rows 4 ('Subtotal'), 7 ('Subtotal'), 8 ('Total')",
    ),
    "named subtotals": (
        HEAD + A + B + "East Total,11,3.75\n" + C + D + "West Total,10,13.5\n",
        "rows 4 ('East Total'), 7",
    ),
    "means of groups": (
        HEAD + A + B + "Mean,5.5,1.875\nSD,3.54,0.53\n" + C + D + "Mean,5,6.75\nSD,1.41,3.89\n",
        "rows 4 ('Mean'), 5 ('SD'), 8",
    ),
    "german": ((TABLE + "Mittelwert,5.25,4.31\n").replace(",", ";").replace(".", ","), "row 6"),
    "japanese": (TABLE + "合計,21,17.25\n", "row 6"),
    "total under the region SE": (HEAD + A + B + C + "SE,6,9.5\nTotal,21,17.25\n", "row 6 "),
    "welsh": (TABLE + "Cyfanswm,21,17.25\n", "row 6"),
    "french, on top": (HEAD + "Somme,21,17.25\n" + A + B + C + D, "row 2"),
    "short note": (TABLE + "approx\n", "row 6"),
    "rare units": (HEAD + ",cubits,stone\n" + A + B + C + D, "row 2"),
    "comment": (HEAD + A + "# checked, twice\n" + B + C + D, "row 3 ('# checked')"),
    "commented out": (NUMBERS + "#5,100\n", "row 6 ('#5')"),
    "commented out label": (HEAD + "# z,5,100\n" + A + B + C + D, "row 2 ('# z')"),
    "comment in one column": ("y\n1.5\n2.25\n#7\n4.0\n9.5\n", "row 4"),
    "pandas NaNs": (GAPPY.to_csv(index=False), "row 4: left out as a row of empty cells"),
    "pandas NaNs, tabs": (GAPPY.to_csv(index=False, sep="\t"), "row 4"),
    "last NaN of one column": ('y\n1.5\n2.25\n4.0\n9.5\n""\n', "row 6"),
    "last line of one column": ("y\n1.5\n2.25\n4.0\n9.5\n\n", "row 6"),
    "footnote": (TABLE + "* provisional,,\n", "row 6"),
    "source": (TABLE + "Source: survey of 2020\n", "row 6"),
    "prose after a gap": (TABLE + "\nWeighed by Ann\nand by Bo\n", "rows 7 ('Weighed by Ann'), 8"),
    "repeated header": (HEAD + A + B + HEAD + C + D, "row 4 ('id'): left out as a repeat"),
    "repeated years": ("y,2020\n1.5,1\n2.25,7\ny,2020\n4,2\n9.5,1\n", "row 4"),
    "units": (HEAD + ",cm,kg\n" + A + B + C + D, "row 2 ('cm'): left out as a row of units"),
    "units in brackets": (HEAD + "-,[-],(furlongs)\n" + A + B + C + D, "row 2"),
    "rule": (HEAD + "---,---,---\n" + A + B + C + D, "row 2"),
}


@pytest.mark.parametrize(("content", "notice"), LEFT_OUT.values(), ids=LEFT_OUT)
def test_a_row_is_left_out_with_a_notice(read, content, notice):
    values, notices = read(content)
    assert values == Y
    assert notice in notices
    assert "left out" in notices


REFUSED = {
    "total after a gap": (NUMBERS + "\n21,17.25\n", 7),
    "total with an empty label": (TABLE + ",21,17.25\n", 6),
    "bare total": (NUMBERS + "21,17.25\n", 6),
    "bare mean": (NUMBERS + "5.25,4.3125\n", 6),
    "rounded mean": (NUMBERS + "5.25,4.31\n", 6),
    "mean of one column": ("y\n1.5\n2.25\n4.0\n9.5\n4.3125\n", 6),
    "bare subtotal": ("x,y\n3,1.5\n8,2.25\n4,4.0\n15,7.75\n6,9.5\n", 5),
    "weighted mean": (TABLE + "All,5,3.9\n", 6),
    "median": (TABLE + "Median,5,3.125\n", 6),
    "total as a heading": (HEAD + A + B + "Total,10,13.5\n" + C + D, 4),
    "stale total": (TABLE + "Total,20,15\n", 6),
    "stale mean": (TABLE + "Mean,5,3.9\n", 6),
    "heading": (HEAD + A + B + "\nSecond site\n" + C + D, 5),
    "words in the first row": (HEAD + "z,three,four\n" + A + B + C + D, 2),
    "NaN in one column": (GAPPY["y"].to_csv(index=False), 4),
    "empty line in one column": ("y\n1.5\n2.25\n\n4.0\n9.5\n", 4),
    "first NaN of one column": ('y\n""\n1.5\n2.25\n4.0\n9.5\n', 2),
    "NaNs with an index": (GAPPY.to_csv(), 4),
}


@pytest.mark.parametrize(("content", "line"), REFUSED.values(), ids=REFUSED)
def test_a_doubtful_row_is_refused_and_the_repair_works(read, content, line):
    with pytest.raises(ValueError, match=rf"a.csv, row {line}\b.*skip_rows = \[{line}\]"):
        read(content)
    assert read(content, skip_rows=[line]) == (Y, "")


DOUBTED = {
    "total of one column": ("y\n1.5\n2.25\n4.0\n9.5\n17.25\n", 6),
    "total with a row number": ("i,y\n1,1.5\n2,2.25\n3,4.0\n4,9.5\n5,17.25\n", 6),
    "id or comment": (TABLE + "#z,5,100\n", 6),
}


@pytest.mark.parametrize(("content", "line"), DOUBTED.values(), ids=DOUBTED)
def test_a_row_that_could_be_an_observation_is_named_and_the_repair_works(read, content, line):
    values, notices = read(content)
    assert len(values) == 5
    assert re.search(rf"a.csv, row {line}\b.*read as data.*skip_rows", notices)
    assert read(content, skip_rows=[line]) == (Y, "")


def test_unlabelled_means_and_sds_are_named(read):
    assert (
        "row 6: read as data, although it holds the sums or means"
        in read("y\n1.5\n2.25\n4.0\n9.5\n4.31\n3.61\n")[1]
    )


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("x,y\n10,60\n50,20\n60,80\n20,20\n", [60, 20, 80, 20]),
        (
            "y\n" + "".join(f"{5 * 2**k}\n" for k in [0, *range(12)]),
            [5, *(5 * 2**k for k in range(12))],
        ),
        ("y\n2.0\n5.0\n3.5\n1.5\n2.0\n", [2, 5, 3.5, 1.5, 2]),
        ("y\n2\n3\n5\n", [2, 3, 5]),
        ("y,x\n0,0\n0.5,0.5\n1,1\n1.5,1.5\n2,2\n", [0, 0.5, 1, 1.5, 2]),
        ("y,note\n30,a\n50,b\n10,c\n30,\n", [30, 50, 10, 30]),
        ("sector,y\nSport,1\nTV,2\nMedia,9\n", [1, 2, 9]),
        ("model,y\nA,1\nB,2\nPooled,3\nC,4\n", [1, 2, 3, 4]),
        ("grade,y\naverage,3\n", [3]),
        ("who,y\nAnn,4\nMax,4\nBo,1\nMin,2\n", [4, 4, 1, 2]),
        ("g,y\na,1.11\nb,5.55\nvar1,3.33\nMinnesota,7.5\n", [1.11, 5.55, 3.33, 7.5]),
        ("who,y\nAnn,1\nBo,4\nMax,4\n", [1, 4, 4]),
        ("id,y\nA,1\n# 2,4\nC,7\n", [1, 4, 7]),
        ("id,y,\nA,1,\n#2,4,\nC,7,\n", [1, 4, 7]),
        ("y\t note\n1\t \n4\t a b\n7\t \n", [1, 4, 7]),
    ],
)
def test_a_coincidence_costs_no_row(read, content, expected):
    assert read(content)[0] == expected


@pytest.mark.parametrize(
    ("content", "expected", "notice"),
    [
        ("g,y\nAll,7\nb,1\nc,2\n", [7, 1, 2], "row 2 ('All'): read as data"),
        ("g,y\na,1\nMean,7\nc,2\n", [1, 7, 2], "row 3 ('Mean'): read as data"),
        ("g,y\nAll,5\nFew,1\nAll,8\nFew,2\nAll,4\n", [5, 1, 8, 2, 4], "rows 2 ('All'), 4"),
        ("g,y\npoor,1\ngood,5\naverage,3\nfair,2\n", [1, 5, 3, 2], "row 4"),
        ("id,y\nA7,1\n#12,5\nB2,2\n", [1, 5, 2], "row 3 ('#12'): read as data"),
        ("id,y\n#a1,1\n#b2,5\n", [1, 5], ""),
        ("state,y\nNE,4\nND,1\nSD,7\n", [4, 1, 7], ""),
        ("film,y\nUp,4\nTotal Recall,1\nJaws,7\n", [4, 1, 7], ""),
        ("x,y\n1,2\n2,4\n3,6\n", [2, 4, 6], ""),
        ("a,b,y\n-1,-1,3\n1,-1,5\n-1,1,4\n1,1,9\n0,0,6\n", [3, 5, 4, 9, 6], ""),
        ("g,y\nmin,1\nmax,5\nmin,2\nmax,5\n", [1, 5, 2, 5], ""),
        ("x,y\n#N/A,1\n2,5\n", [1, 5], ""),
    ],
)
def test_an_observation_that_resembles_one_is_read(read, content, expected, notice):
    values, notices = read(content)
    assert values == expected
    assert notice in notices if notice else not notices


@pytest.mark.parametrize(
    ("row", "keep"), [("Total,21,17.25", 6), ("All,5,17.25", "All"), ("# z,5,17.25", 6)]
)
def test_keep_rows_reads_a_row_without_a_notice(read, row, keep):
    assert read(TABLE + row, keep_rows=[keep]) == ([*Y, 17.25], "")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"skip_rows": [9]}, "skip_rows has 9, but the data of .* is in rows 2 to 5"),
        ({"keep_rows": [1.5]}, "keep_rows must list row numbers or labels"),
        ({"skip_rows": [3], "keep_rows": [3]}, "both have 3"),
        ({"skip_rows": list("abcd")}, "has no data"),
    ],
)
def test_bad_row_options_are_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(TABLE, **options)


@pytest.mark.parametrize("statistic", ["sum", "mean", "count", "median"])
def test_a_pivot_table_loses_its_margin_row_and_names_its_margin_column(write, statistic):
    random = np.random.default_rng(0)
    long = pd.DataFrame({"r": random.choice(list("abc"), 40), "c": random.choice(list("xy"), 40)})
    long["v"] = random.normal(5, 1, 40)
    pivot = long.pivot_table("v", "r", "c", aggfunc=statistic, margins=True)
    file = DataFile(write("a.csv", pivot.to_csv()))
    assert used_data(file, lambda data: data["All"])["All"].tolist() == pivot["All"][:3].tolist()
    assert ["row 5 ('All'): left out" in notice for notice in file.notices] == [True]
    used_data(file, list)
    assert "'All' looks like a summary of the others" in file.notices[1]


def test_summaries_are_found_across_blocks(read):
    groups = np.random.default_rng(1).integers(1, 1000, (9, 4001))
    text = "g,y\n" + "".join(
        "".join(f"a,{y}\n" for y in group) + f"Subtotal,{group.sum()}\n" for group in groups
    )
    values, notices = read(text + f"Total,{groups.sum()}\n")
    assert values == groups.ravel().tolist()
    assert "36020 ('Total')" in notices


@pytest.mark.slow
def test_ordinary_tables_are_seldom_doubted(read):
    random = np.random.default_rng(2)
    doubted = 0
    for _ in range(100):
        x, y = random.poisson(4, 20), random.normal(10, 2, 20).round(1)
        values, notices = read(pd.DataFrame({"x": x, "y": y}).to_csv(index=False))
        assert values == y.tolist()
        doubted += bool(notices)
    assert doubted <= 1


def test_records_are_screened_too(read):
    records = pd.concat([FRAME, FRAME.agg(["sum"])]).reset_index().to_json(orient="records")
    values, notices = read(records, "a.json")
    assert values == Y
    assert "record 5 ('sum'): left out" in notices


@pytest.mark.parametrize("label", ["average", "SD", "Cholesterol total"])
@pytest.mark.parametrize("order", [np.tile, np.repeat])
def test_a_group_with_the_name_of_a_summary_loses_no_row(read, label, order):
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"g": order(["a", label], 500), "y": random.normal(5, 1, 1000).round(2)})
    assert read(frame.to_csv(index=False))[0] == frame["y"].tolist()
