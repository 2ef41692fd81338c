"""Tables from R, aligned text and JSON records; labels; and large files."""

import json
import re
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest

import jmcmc
from jmcmc.cli.datafiles import cells, delimited
from jmcmc.cli.datafiles.data_file import DataFile
from jmcmc.cli.datafiles.model_use import used_data

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FRAME = pd.DataFrame({"g": ["New York", "Bern", "New York"], "n": [3, 10, 5], "y": [1.5, -2.25, 4]})
R = '"g" "n" "y"\n"1" "New York" 3 1.5\n"2" "Bern" 10 -2.25\n"3" "New York" 5 4\n'
WRITTEN = {
    "write.table": R,
    "write.table, tabs": re.sub("(?<!New) ", "\t", R),
    "write.table, commas": re.sub("(?<!New) ", ",", R),
    "write.table, decimal commas": R.replace(".", ","),
    "write.table, named rows": R.replace('"1"', '"a, b"').replace('"2"', r'"c \"d\", e"'),
    "write.table, no row names": '"g" "n" "y"\n"New York" 3 1.5\n"Bern" 10 -2.25\n"New York" 5 4\n',
    "write.csv": FRAME.to_csv(quoting=2),
    "aligned": 'g            n      y\n"New York"   3   1.50\nBern        10  -2.25\n'
    '"New York"   5   4.00\n',
    "aligned, titled": 'Survey of 2020\n\n g           n     y \n "New York"  3   1.5 \n'
    ' Bern       10  -2.25\n "New York"  5   4\n',
    "records": FRAME.to_json(orient="records"),
    "records, keys in any order": json.dumps(
        [
            dict(sorted(row.items(), reverse=at == 1))
            for at, row in enumerate(FRAME.to_dict("records"))
        ]
    ),
    "lists": json.dumps(FRAME.to_dict("list")),
}


@pytest.mark.parametrize("content", WRITTEN.values(), ids=WRITTEN)
def test_every_form_gives_the_same_columns(write, content):
    file = DataFile(write("a.json" if content[0] in "[{" else "a.txt", content))
    np.testing.assert_array_equal(file.read("y"), np.array([1.5, -2.25, 4]), strict=True)
    np.testing.assert_array_equal(file.read("n"), np.array([3, 10, 5]), strict=True)
    np.testing.assert_array_equal(file.read("g"), np.array([1, 0, 1]), strict=True)
    assert file.levels == {"g": ["Bern", "New York"]}


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ('"y"\n"1" 1.5\n"2" 7\n', {}),
        ('"y"\n"1"\t1.5\n"2"\t7\n', {}),
        ('"y"\n"Mazda RX4" 1.5\n"Fiat 128" 7\n', {}),
        ("x y\n1 4 1.5\n2 9 7\n", {}),
        ("x,y\n1,4,1.5\n2,9,7\n", {"row_names": True}),
        ("# x y\n4.0e+00 1.5e+00\n9.0e+00 7.0e+00\n", {}),
        ("  x \t y\n  4 \t 1.5\n  9 \t 7\n", {}),
        ("g     y\na   1.5\nb 7.000\n", {}),
        ("x y\n4 1.5\n# not this one, though\n9 7\n", {}),
    ],
)
def test_row_names_and_spaces(write, content, options):
    assert DataFile(write("a.txt", content), **options).read("y").tolist() == [1.5, 7]


def test_spaces_in_one_column_do_not_split_it(write):
    assert DataFile(write("a.csv", "net pay\n1.5\n25\n")).read("net pay").tolist() == [1.5, 25]
    file = DataFile(write("a.csv", "net pay\n1 234\n2 500\n"), delimiter=",")
    assert file.read("net pay").tolist() == [1234, 2500]


@pytest.mark.parametrize("index", [True, False])
def test_printed_frames_are_read_unless_a_space_splits_a_label(write, index):
    file = DataFile(write("a.txt", FRAME.replace(" ", "_", regex=True).to_string(index=index)))
    assert (file.read("y").tolist(), file.read("g").tolist()) == ([1.5, -2.25, 4], [1, 0, 1])
    with pytest.raises(ValueError, match="row 2: found . cell.*put quotes"):
        DataFile(write("a.txt", FRAME.to_string(index=index)))


def test_unquoted_row_names_are_announced(write):
    assert "one cell short" in DataFile(write("a.tsv", "x\ty\n1\t4\t5\n2\t9\t7\n")).notices[0]
    assert DataFile(write("a.txt", R)).notices == []


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x   y   z\n1   2   3\n4       6\n7   8   8\n", "row 3: found 2 cell"),
        ('g y\na 1\n"b 2\nc" 3\nd 4\n', "row 3: a cell runs on"),
        ("x,y\na,2,5\nb,4,5\n", "row 2: found 3 cell.*row_names = true"),
        ("x,y\n1,2\n2,two\n3,4\n", "row 3, column 'y': 'two' is not a number"),
        ("x,y\na,1.O\nb,2\n", "row 2, column 'y': '1.O' is not a number"),
        ("x,y\n1,low\n2,low\n3,4\n", r"row 2, column 'y'.*labels = \[\"y\"\]"),
        ("x,y\n1,5%\n2,7%\n", "row 2, column 'y': '5%' is not a number"),
        ("x,y\n1,$5\n2,$7\n", "row 2, column 'y': '.5' is not a number"),
        ("x,y\n1,2024-01-05\n2,2024-02-01\n", "row 2, column 'y'"),
        ("x,y\n1,a\n2,\n5,b\n", "row 3, column 'y': the empty cell has no value"),
        ("x,y\n1,a\n2,NA\n5,b\n", "row 3, column 'y': 'NA' has no value"),
        ('[{"y": 1}, {"x": 2}]', "record 2, column 'y': the empty cell has no value"),
        ('[{"y": 1}, {"y": "n/k"}]', "record 2, column 'y': 'n/k' is not a number"),
        ('[{"y": [1, 2]}, {"y": [3]}]', "rectangular"),
        ('{"y": [1, "two", 3]}', r'y\[1\] is "two"'),
        ('{"y": ["a", "", "b"]}', r"y\[1\] has no value"),
    ],
)
def test_faults_are_refused_and_not_coded(write, content, message):
    with pytest.raises(ValueError, match=message):
        DataFile(write("a.json" if content[0] in "[{" else "a.csv", content)).read("y")


@pytest.mark.parametrize(
    ("column", "declared", "expected"),
    [
        (["none", "high", " none "], [], ["high", "none"]),
        (["2nd", "1st", "2nd"], [], ["1st", "2nd"]),
        (["NA", "EU", "NA"], ["g"], ["EU", "NA"]),
        (["12", "007", "12"], ["g"], ["007", "12"]),
    ],
)
def test_labels_are_sorted_and_kept_as_written(write, column, declared, expected):
    text = "g,y\n" + "".join(f"{cell},1\n" for cell in column)
    file = DataFile(write("a.csv", text), labels=declared)
    assert (file.read("g").tolist(), file.levels["g"]) == ([1, 0, 1], expected)


def test_labels_that_differ_in_case_are_pointed_out(write):
    file = DataFile(write("a.csv", "g,y\nEast,1\neast,5\n"))
    assert file.read("g").tolist() == [0, 1]
    assert "'East' and 'east'" in file.notices[0]


def test_a_key_that_only_later_records_have_is_missing_in_the_first(write):
    file = DataFile(write("a.json", json.dumps([{"x": 1}] * 50 + [{"y": 2, "x": 7}] * 50)))
    assert file.read("x").tolist() == [1] * 50 + [7] * 50
    with pytest.raises(ValueError, match="record 1, column 'y': the empty cell"):
        file.read("y")


def test_lists_in_records_are_rows_of_an_array(write):
    file = DataFile(write("a.json", '[{"x": [1, 2]}, {"x": [3, 4]}]'))
    np.testing.assert_array_equal(file.read("x"), np.array([[1, 2], [3, 4]]), strict=True)


@pytest.mark.parametrize("wrap", [jax.jit, jmcmc.black_box, lambda f: f])
def test_a_text_column_is_passed_on_only_if_it_is_used(write, wrap):
    file = DataFile(write("a.csv", "who,g,y\nAnn,b,1.5\nBo,a,2\n"))
    density = wrap(lambda x, data: (x[data["g"]] * data["y"]).sum())
    used = used_data(file, lambda data: density(jax.numpy.zeros(2), data))
    assert {name: x.tolist() for name, x in used.items()} == {"g": [1, 0], "y": [1.5, 2]}


def test_a_black_box_that_goes_through_its_data_gets_no_text_column(write):
    file = DataFile(write("a.csv", "who,y,x\nAnn,1.5,3\nBo,2,4\n"))
    density = jmcmc.black_box(lambda x, data: x * np.sum(list(data.values())))
    assert list(used_data(file, lambda data: density(0.0, data))) == ["x", "y"]


def test_codes_stay_integers_when_other_columns_become_floats(write):
    file = DataFile(write("a.csv", "g,se\nb,2\na,5\n"))
    used = used_data(file, lambda data: (data["se"] ** -2)[data["g"]])
    assert (used["g"].dtype.kind, used["se"].dtype.kind) == ("i", "f")


@pytest.mark.slow
@pytest.mark.parametrize("form", ["csv", "records", "lists"])
def test_a_large_file_takes_at_most_15_times_its_size(write, form):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(7_000, 3)), columns=list("xyz"))
    frame["g"] = random.choice(["a", "\U0001f600"], len(frame))
    content = {
        "csv": lambda: frame.to_csv(index=False),
        "records": lambda: json.dumps(frame.to_dict("records")),
        "lists": lambda: json.dumps(frame.to_dict("list")),
    }[form]()
    path = write("a.csv" if form == "csv" else "a.json", content)
    tracemalloc.start()
    try:
        file = DataFile(path)
        columns = {name: file.read(name) for name in file.names}
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(columns["z"], frame["z"])
    np.testing.assert_array_equal(columns["g"], frame["g"] != "a")
    assert peak < 15 * path.stat().st_size


@pytest.mark.parametrize("when", ["to_numbers", "as_integers"])
def test_running_out_of_memory_names_the_file(command, write, monkeypatch, when):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(cells, when, fail)
    write("a.csv", "y\n1\n5\n")
    write("m.py", "def f(x, data):\n    return data['y'].sum()")
    write("a.toml", '[model]\nlogdensity = "m.py:f"\ndata = "a.csv"\ninit = 0.0')
    status, _, err = command("run", "a.toml", "--out", "out")
    assert status == 1
    assert "not enough memory to read a.csv" in err


def test_limits_are_named(write, monkeypatch):
    with pytest.raises(ValueError, match="row 2 is longer than the limit of 5 MB"):
        DataFile(write("a.csv", "y\n" + "1," * delimited.MAX_LINE_LENGTH))
    monkeypatch.setattr(cells, "MAX_LABELS", 2)
    with pytest.raises(ValueError, match="'g' has more than 2 different labels"):
        DataFile(write("a.csv", "g,y\na,1\nb,5\nc,2\n")).read("g")
