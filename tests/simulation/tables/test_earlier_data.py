import csv
import datetime
import math
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pyomo_blackbox import DataError
from pyomo_blackbox.simulation.tables.cells import write_csv
from pyomo_blackbox.simulation.tables.earlier_data import Column, TableRow, read_rows

INPUTS = [Column("T"), Column("débit")]
OUTPUTS = [Column("box.outputs[purity]", ("purity",))]
CLEAN = "T,débit,purity\n1250.5,0.125,-0.9\n300,2,\n"
EXPECTED = [TableRow([1250.5, 0.125], [-0.9], False, []), TableRow([300.0, 2.0], None, False, [])]


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", inputs=INPUTS, outputs=OUTPUTS, optional=()):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_rows(tmp_path / "data.csv", inputs, outputs, optional)

    return read_text


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(read, encoding):
    assert read(CLEAN, encoding) == EXPECTED


@pytest.mark.parametrize(("name", "encoding"), [("расход", "cp1251"), ("流量", "cp932")])
def test_the_code_page_is_the_one_in_which_the_titles_match(read, name, encoding):
    assert read(CLEAN.replace("débit", name), encoding, [Column("T"), Column(name)]) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\r\nT;débit;purity\r\n1.250,5;0,125;−0,9\r\n300;2;\r\n;;\r\n",
        "Runs of T, May\n\n t , DÉBIT ,Purity (%)\rK,1/s,-\n1250.5, .125 ,-9.0D-1\n\n300,2,n/a\n",
        'run,purity,note,débit,T\n#1,-0.9,"a,\nb",0.125,"1,250.5"\n#2,,,2,300\nTotal,5,,,\n',
        "T\tdébit\tpurity\n1 250,5\t0,125\t-0,9\n# repeat\nT\tdébit\tpurity\n300\t2\nChecked, ok\n",
        "T;débit;purity\n1250.5;0,125;-0.9\n300;2,0;\n",
        "run,T,débit,purity\na,1250.5,0.125,-0.9\nb,300,2,\nTotal,1550.5,2.125,-0.9\n",
        "# T débit purity\n1.2505e+03  0.125 -0.9\n300 2 nan\n",
    ],
)
def test_files_as_people_save_them(read, text):
    assert read(text) == EXPECTED


def test_one_column_with_decimal_commas(read):
    rows = read("T\n1,5\n2\n", inputs=[Column("T")])
    assert [row.inputs for row in rows] == [[1.5], [2.0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("T;débit;purity\n1;2;3\n1.234;2;3\n", "row 3, column 'T'.*1.234 or 1234"),
        ('T,débit,purity\n"1,234",2,3\n', "row 2, column 'T'.*1.234 or 1234"),
        ("T,débit,purity\n1,5,2,3\n", "row 2, column 4: there are more values"),
        ("T,débit,purity\n1,2,3%\n", "row 2, column 'purity'.*percentage"),
        ("T,débit,purity\n1,2,1_0\n", "row 2, column 'purity'.*not a number"),
        ("T,débit,purity\n1,2,10²\n", "row 2, column 'purity'.*not a number"),
        ("T,débit,purity\n1,,3\n", "row 2, column 'débit'.*finite"),
        ("T,débit,purity\n1;2;3\n", "row 2, column 'T'"),
        ('T,débit,purity,note\n1,2,3,"a\n4,5,6,b\n', "row 2.*never closed"),
        ("run,T,débit,purity\na,1,2,3\nMean,1,2,3\n", "row 3, column 1.*summary"),
        ("T,débit,purity,purity\n1,2,3,4\n", "row 1: column 3.*column 4"),
        ("T,flow,purity\n1,2,3\n", "no column for 'débit'.*'flow'"),
        ("", "empty"),
    ],
)
def test_what_is_ambiguous_names_its_row_and_column(read, text, message):
    with pytest.raises(DataError, match=message):
        read(text)


def test_names_that_differ_by_case_and_aliases_that_fit_twice(read):
    cased = [Column("T"), Column("t")]
    assert read("t,T\n1,2\n", inputs=cased)[0].inputs == [2, 1]
    twins = [Column("a.y", ("y",)), Column("b.y", ("y",))]
    with pytest.raises(DataError, match="'y', could be 'a.y' or 'b.y'"):
        read("t,T,y\n1,2,3\n", inputs=cased, outputs=twins)
    with pytest.raises(DataError, match="no column for 'b.y'"):
        read("t,T,a.y\n1,2,3\n", inputs=cased, outputs=twins)


def test_failed_rows_and_optional_columns(read):
    text = "T,débit,purity,P,Status\n1,2,,5,Timeout\n1,3,inf,,ok\n1,4,7,6,\n"
    assert read(text, optional=[Column("P"), Column("absent")]) == [
        TableRow([1, 2], None, True, [5, None]),
        TableRow([1, 3], None, True, [None, None]),
        TableRow([1, 4], [7], False, [6, None]),
    ]


def test_outputs_that_go_unused_are_reported(read, caplog):
    assert read("T,débit,puirty\n1,2,3\n")[0].outputs is None
    assert "'puirty'" in caplog.text
    assert read("T,débit,a,b\n1,2,3,\n", outputs=[Column("a"), Column("b")])[0].outputs is None
    assert "row 2, column 'b' is empty" in caplog.text


def test_dataframes_and_mappings():
    frame = pd.DataFrame({"T": [1250.5, 300], "débit": [0.125, 2], "purity": [-0.9, np.nan]})
    sources = [frame, frame.convert_dtypes(), frame.set_index("T"), frame.to_dict("records")]
    for source in [*sources, frame.to_dict("list")]:
        assert read_rows(source, INPUTS, OUTPUTS) == EXPECTED
    assert read_rows([], INPUTS, OUTPUTS) == []
    with pytest.raises(DataError, match="must be a journal"):
        read_rows(np.ones((2, 3)), INPUTS, OUTPUTS)


def test_a_workbook_with_titles_offsets_and_text_numbers(tmp_path):
    rows = [["Runs"], [], [None, "t", "Débit", "purity"], [None, 1250.5, "0,125", -0.9], []]
    path = workbook(tmp_path / "a.xlsx", notes=[["T", "hot"]], runs=[*rows, [None, 300, 2]])
    assert read_rows(path, INPUTS, OUTPUTS) == EXPECTED


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=A2*2", "formula =A2.2 has no saved value"), (datetime.date(2024, 5, 1), "is a date")],
)
def test_a_workbook_cell_that_is_no_number(tmp_path, cell, message):
    path = workbook(tmp_path / "a.xlsx", runs=[["T", "débit", "purity"], [1, 2, cell]])
    with pytest.raises(DataError, match=f"sheet 'runs', row 2, column 'purity'.*{message}"):
        read_rows(path, INPUTS, OUTPUTS)


def test_two_sheets_that_fit_are_ambiguous(tmp_path):
    rows = [["T", "débit", "purity"], [1, 2, 3]]
    with pytest.raises(DataError, match="'old'.*'new'"):
        read_rows(workbook(tmp_path / "a.xlsx", old=rows, new=rows), INPUTS, OUTPUTS)


def test_large_missing_and_broken_files_are_refused(tmp_path):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(101 * 10**6)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as z:
        z.write(tmp_path / "large.csv", "xl/sharedStrings.xml")
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "bomb.xlsx").read_bytes()[:100])
    messages = {"large.csv": "100 MB", "bomb.xlsx": "100 MB", "cut.xlsx": "xlsx", "no": "Cannot"}
    for name, message in messages.items():
        with pytest.raises(DataError, match=message):
            read_rows(tmp_path / name, INPUTS, OUTPUTS)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.tuples(finite, finite, finite, st.text())))
@example([(0.0, 1.0, 2.0, "\ue000")])
def test_written_floats_read_back_exactly(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    write_csv(path, ["=x", "y[1,'a b']", "-z", "error"], rows)
    found = read_rows(path, [Column("=x"), Column("y[1,'a b']")], [Column("-z")])
    assert [(*row.inputs, *row.outputs) for row in found] == [row[:3] for row in rows]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    write_csv(tmp_path / "a.csv", ["=x"], [["=1+1", "+a", " @b", "-c", -1.5, None, math.nan, 2]])
    with open(tmp_path / "a.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=x"],
            ["'=1+1", "'+a", "' @b", "'-c", "-1.5", "", "", "2"],
        ]
