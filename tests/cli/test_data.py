import jax
import numpy as np
import pytest

from jmcmc.cli.datafiles import data_file
from jmcmc.cli.datafiles.data_file import DataFile
from jmcmc.cli.datafiles.model_use import used_data

CLEAN = "site,größe,n\nZürich,1.5,3\nBern,-1234.25,1200\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
SAVED_AS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "full-width digits": CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234,25", "1.234,25"),
    "quoted thousands": CLEAN.replace("-1234.25", '"-1,234.25"'),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Survey\n" + CLEAN,
    "padded title": "Survey,,\nMade,2024,\n,,\n" + CLEAN,
    "title with commas": "Survey, north, spring\n\n" + CLEAN,
    "comma in a title over semicolons": "Survey, north, spring\n" + SEMICOLONS,
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "unnamed index": CLEAN.replace("site", ""),
    "line break in a cell": CLEAN.replace("Bern", '"Bern,\nOst"'),
    "empty unused cell": CLEAN.replace("Zürich", ""),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_every_way_to_save_a_table_gives_the_same_numbers(write, content):
    file = DataFile(write("a.csv", content))
    np.testing.assert_array_equal(file.read("größe"), np.array([1.5, -1234.25]), strict=True)
    np.testing.assert_array_equal(file.read("n"), np.array([3, 1200]), strict=True)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("y\n1,5\n2,25\n", {}, [1.5, 2.25]),
        ("Title\ny\n1.5\n2\n\n", {}, [1.5, 2]),
        ("Run 3 of 5\nSite 2\ny\n1.5\n2\n", {}, [1.5, 2]),
        ("x y\n1 234\n", {}, [234]),
        ("# y,x\n1.234,1\n2.345,2\n", {}, [1.234, 2.345]),
        ("x;y\n0,5;1,234\n1;2,345\n", {}, [1.234, 2.345]),
        ("x;y\n1;1.234\n2;2.345\n", {"decimal": ","}, [1234, 2345]),
        ("x;y\n1;1.234\n2;2.345\n", {"decimal": "."}, [1.234, 2.345]),
        ("x,y\n1,TRUE\n2,false\n", {}, [1, 0]),
        ("y,2020,2021\n1,2,3\n4,5,6\n", {}, [1, 4]),
        ("x,y,note\n1,2,\n3,4,\n5,6,\n", {}, [2, 4, 6]),
        ("a,b\nx,y\n1,2\n", {"header_row": 2}, [2]),
        ("x y\n1 2\n", {"delimiter": " "}, [2]),
    ],
)
def test_layouts_and_options(write, content, options, expected):
    assert DataFile(write("a.csv", content), **options).read("y").tolist() == expected


def test_integers_past_32_bits_become_floats(write):
    column = DataFile(write("a.csv", "y\n1\n3000000000\n")).read("y")
    np.testing.assert_array_equal(column, np.array([1.0, 3e9]), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n\n3,\n", "row 4, column 'y': the empty cell has no value"),
        ("x,y\n1,NA\n3,4\n", "row 2, column 'y': 'NA' has no value"),
        ("x,y\nNA,NA\n3,4\n", "row 2, column 'y': 'NA' has no value"),
        ("x,y\n1,2\n3,4 kg\n", "row 3, column 'y': '4 kg' is not a number"),
        ("x,y\n1,1_000\n", "'1_000' is not a number"),
        ("y\n1\n\n2\n3\n", "row 3, column 'y': the empty cell"),
        ("x;y\n1;1.234\n2;5\n", "row 2, column 'y': '1.234' is ambiguous"),
        ('x,y\n1,"1,234"\n2,5\n', "'1,234' is ambiguous"),
        ("x;y\n0,5;1.234\n2;5\n", "'1.234' is ambiguous"),
        ("x;y\n1;1,5\n2;2.5\n3;3,5\n", "row 3, column 'y': '2.5' does not use"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "row 3: found 3 cell"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", "row 3: found 2 cell"),
        ("x,y\n1,2,5\n3,4,5\n", "found 3 cell"),
        ('y,x\n1,a\n2,"b\n3,c\n', "row 3: a quotation mark"),
        ('x,y\n1,2\n"', "row 3: a quotation mark"),
        ("x,y\na,1\nb,2\nTotal,4\n", "row 4: 'Total' looks like a summary"),
        ("x,y\n1,2\n\nx,y,z\n1,2,3\n4,5,6\n7,8,9\n", "row 2: found numbers where"),
        ("y\n#DIV/0!\n1\n2\n", "row 2, column 'y': '#DIV/0!' is not a number"),
        ("y,y\n1,2\n", "more than one column named 'y'"),
        ("1,2\n3,4\n", "row 1: found numbers where the columns' names"),
        ("y\n\n0\n\n0\n", "row 4, column 'y': the empty cell"),
        ("net pay\n1 234 500\n2 500\n", "row 2: found 3 cell.*delimiter"),
        ("y,größe\n".encode().replace(b"y", b"\xe9") + b"1,2\n", "not UTF-8"),
        ("x,yy\n1,2\n", "Did you mean 'yy'"),
        ("x,y\n", "has no data"),
        ("", "has no data"),
        (b"PK\x03\x04\x14\0\0\0\x08\0 a workbook, which is a zip file", "not a text file"),
    ],
)
def test_a_doubtful_table_is_refused_with_its_place(write, content, message):
    with pytest.raises(ValueError, match=message):
        DataFile(write("a.csv", content)).read("y")


def test_another_code_page_is_asked_for_not_guessed(write):
    path = write("a.csv", "x,вес\n1,2\n".encode("cp1251"))
    with pytest.raises(ValueError, match="not UTF-8.*encoding"):
        DataFile(path).read("вес")
    assert DataFile(path, encoding="cp1251").read("вес").tolist() == [2]


def test_a_file_past_the_limit_is_refused(write, monkeypatch):
    monkeypatch.setattr(data_file, "MAX_DATA_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        DataFile(write("a.csv", CLEAN))


def test_stan_json(write):
    content = '{"N": 2, "s": 2.0, "X": [[1, 2], [3, 4]], "y": [1, "-Inf"], "note": "é"}'
    file = DataFile(write("a.json", content.encode("utf-16")))
    assert type(file.read("N")) is int
    np.testing.assert_array_equal(file.read("s"), np.array(2.0), strict=True)
    np.testing.assert_array_equal(file.read("X"), np.array([[1, 2], [3, 4]]), strict=True)
    assert file.read("y").tolist() == [1, -np.inf]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"y": [[1, 2], [3, null]]}', r"y\[1\]\[1\] has no value"),
        ('{"y": [1, NaN]}', r"y\[1\] has no value"),
        ('{"y": [1, "2"]}', r'y\[1\] is "2", not a number'),
        ('{"y": [[1, 2], [3]]}', "rectangular"),
        ('{"y": 1, "y": 2}', "'y' twice"),
        ('{"y": [1,\n2,]}', "line 2.*not valid JSON"),
        ("[1, 2]", "one object of named values"),
        pytest.param('{"y": ' + "[" * 40 + "]" * 40 + "}", "nested more than 32", id="deep"),
        pytest.param('{"y": ' + "[" * 100_000, "nested more than 32", id="very deep"),
    ],
)
def test_bad_json_is_refused_with_its_place(write, content, message):
    with pytest.raises(ValueError, match=message):
        DataFile(write("a.json", content)).read("y")


@pytest.fixture
def untidy(write):
    return DataFile(write("a.csv", "label,x,y,gappy\na,1,2,\nb,3,4,5\n"))


def test_only_used_columns_are_passed_on(untidy):
    used = used_data(untidy, lambda data: data["x"].sum() + data.get("weight", 1))
    assert type(used) is dict
    assert list(used) == ["x"]
    assert type(used["x"]) is np.ndarray


@pytest.mark.parametrize("use", [lambda d: d["gappy"], lambda d: d.get("gappy"), lambda d: {**d}])
def test_a_bad_column_is_an_error_however_it_is_used(untidy, use):
    with pytest.raises(ValueError, match="row 2, column"):
        used_data(untidy, use)


@pytest.mark.parametrize("use", [len, lambda data: jax.tree.map(np.sqrt, data), lambda data: 1 / 0])
def test_all_sound_columns_are_passed_on_when_the_trace_cannot_tell(untidy, use):
    assert set(used_data(untidy, use)) == {"x", "y"}


def test_whole_numbers_take_the_type_that_the_model_needs(write):
    file = DataFile(write("a.json", '{"N": 2.0, "group": [0.0, 1.0], "se": [2, 4], "y": [0.5, 1]}'))
    assert used_data(file, lambda d: d["group"] * 2)["group"].dtype.kind == "f"
    used = used_data(file, lambda d: jax.numpy.zeros(d["N"])[d["group"]] + d["y"])
    assert (type(used["N"]), used["group"].dtype.kind, used["y"].tolist()) == (int, "i", [0.5, 1])
    assert used_data(file, lambda d: d["se"] ** -2)["se"].dtype.kind == "f"


def test_a_header_in_another_case_is_used_and_said_to_be(write):
    with pytest.warns(UserWarning, match="no column 'y', so 'Y' is used"):
        used = used_data(DataFile(write("a.csv", "X,Y\n1,2\n")), lambda data: data["y"])
    assert used["y"].tolist() == [2]
    # In Stan's files, N and n are often different things.
    with pytest.raises(ValueError, match="Did you mean 'N'"):
        DataFile(write("a.json", '{"N": 1}')).read("n")


def test_a_jitted_model_is_told_of_a_bad_cell(untidy):
    with pytest.raises(ValueError, match="row 2, column 'gappy'"):
        used_data(untidy, jax.jit(lambda data: data["gappy"]))


@pytest.mark.parametrize(("content", "message"), [("", "is empty"), ("```json\n{}\n```", "fence")])
def test_what_is_not_data_is_named(write, content, message):
    with pytest.raises(ValueError, match=message):
        DataFile(write("a.json", content))
