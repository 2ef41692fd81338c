import base64
import csv
import re

import pandas as pd
from matplotlib.figure import Figure

from jmcmc.results.report import write_csv, write_report


def test_the_report_is_self_contained_and_escaped(tmp_path):
    name = '<u x="é">'
    table = pd.DataFrame({name: [name], "ess": [123456.7]}, pd.Index([name], name=name))
    write_report(
        tmp_path / "out" / "report.html",
        title=name,
        tables={name: table},
        figures={name: Figure(figsize=(1, 1))},
        warnings=[name],
        facts={name: name},
    )
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "<u " not in page
    assert page.count("&lt;u x=&quot;é&quot;&gt;") == 12
    assert "<td>123,457</td>" in page
    (source,) = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")


def test_csv_names_stay_text_and_numbers_stay_numbers(tmp_path):
    names = ["=1+1", "+a", "-b", "@c", "\t=d", "cov[0, 1]", "é", "a\r=1"]
    table = pd.DataFrame({"=mean": -0.1234567890123, "note": names}, pd.Index(names, name="@"))
    original = table.copy(deep=True)
    write_csv(table, tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    expected = [f"'{name}" for name in names[:5]] + names[5:]
    assert header == ["'@", "'=mean", "note"]
    assert rows == [[name, "-0.1234567890123", name] for name in expected]
    pd.testing.assert_frame_equal(table, original)
