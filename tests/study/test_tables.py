import csv
import io

import pandas as pd
import pytest

from jaxde import stats


def one(label):
    return pd.DataFrame({label: [label], "value": [-1.5]})


@pytest.mark.parametrize(
    "label", ["=1+1", "+x", "-x", "@A1", " =x", "\tx", "007", "1e5", "1/2", "Mar-1", "TRUE", "#N/A"]
)
def test_a_spreadsheet_neither_evaluates_nor_converts_a_label(label):
    assert list(csv.reader(io.StringIO(stats.to_csv(one(label))))) == [
        [f"'{label}", "value"],
        [f"'{label}", "-1.5"],
    ]


@pytest.mark.parametrize("label", ["rand/1", 'a,"b"', "two\nlines", "a\r=1", "F4", "DE"])
def test_other_labels_stay_as_they_are(label):
    assert list(csv.reader(io.StringIO(stats.to_csv(one(label)), newline="")))[1:] == [
        [label, "-1.5"]
    ]


def test_markup_is_escaped():
    table = one("a|*b*\n<i>_&$\\[x]")
    assert stats.to_markdown(table).splitlines()[2] == r"| a\|\*b\* \<i\>\_\&\$\\\[x\] | -1.5 |"
    expected = (
        r"a\textbar{}{*}b{*} \textless{}i\textgreater{}\_\&\$\textbackslash{}{[}x{]} & -1.5 \\"
    )
    assert stats.to_latex(table).splitlines()[4] == expected
    assert "<td>a|*b* &lt;i&gt;_&amp;$\\[x]</td>" in stats.to_html(table)


def test_export_chooses_by_suffix_and_keeps_an_index(tmp_path):
    table = pd.DataFrame({"n": [123456]}, index=pd.Index(["é"], name="label"))
    stats.export(table, tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_bytes() == "label,n\r\né,123456\r\n".encode("utf-8-sig")
    stats.export(table, tmp_path / "t.md")
    assert (tmp_path / "t.md").read_text("utf-8").endswith("| é | 123456 |\n")
    with pytest.raises(FileExistsError):
        stats.export(table, tmp_path / "t.csv")
    with pytest.raises(ValueError, match="suffix"):
        stats.export(table, tmp_path / "t.doc")
