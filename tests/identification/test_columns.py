"""Files without a header, workbooks, and cells without a value give the numbers of a clean file."""

import json
import sys
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

from robustdc import InputError
from robustdc.cli import app
from robustdc.identification import identify, prbs
from robustdc.identification.logs import read_log

COUNT = 40
#: The first row holds 1, 2 and 3, which are also the numbers of the columns.
TABLE = np.column_stack([1 + 2 * np.arange(COUNT), 2 + np.arange(COUNT) // 4 % 3, 3 + np.arange(COUNT) / 8])


def text(form, separator, end="\n"):
    return "".join(separator.join(form % x for x in row) + end for row in TABLE)


PLAIN = text("%g", ",")


@pytest.fixture
def read(tmp_path):
    def reader(content, columns="123", **options):
        if isinstance(content, str):
            (tmp_path / "log.dat").write_bytes(content.encode())
        source = tmp_path / "log.dat" if isinstance(content, str) else content
        return read_log(source, 1, [columns[1]], [columns[2]], time=[columns[0]], **options)

    return reader


def is_clean(log):
    return np.array_equal(np.column_stack([1 + log.times, log.inputs, log.outputs]), TABLE)


FORMS = {
    "commas": PLAIN,
    "comma and space": text("%g", ", "),
    "DaISy, spaces": text("%16.7e", ""),
    "DaISy, tabs": text("%16.7e", "\t", "\t\r\n"),
    "indented by a tab": text("\t%g", ""),
    "tabs and spaces": text("%g", " ").replace(" ", "\t", 25),
    "decimal commas": text("%g", ";").replace(".", ","),
    "decimal commas and spaces": text("%.3e", " ").replace(".", ","),
    "comments": "% 1 2 3\n# columns 1 2 3 of run 7\n" + text("%g", " "),
    "a title": "Test of line 2\n\n" + PLAIN,
    "a header": "t,u,y\ns,%,K\n" + PLAIN,
    "stamps": "".join(f"2024-01-31 10:{t // 60:02.0f}:{t % 60:02.0f},{u},{y}\n" for t, u, y in TABLE),
    "an array": TABLE,
}


@pytest.mark.parametrize("form", FORMS)
def test_columns_by_number(read, form):
    assert is_clean(log := read(FORMS[form])) and "counted from 1" in log.notes[0]


def test_names_stand_in_for_a_header(read):
    assert is_clean(read(PLAIN, "tuy", names=["t", "u", "y"])) and is_clean(read("t,u,y\n" + PLAIN, "t2y"))


@pytest.mark.parametrize(
    ("header", "columns"), [("0,1,2", "012"), ("7,101,102", ["7", "101", "102"]), ("t,3,2", "t32")]
)
def test_a_header_of_numbers_is_still_a_header(read, header, columns):
    assert is_clean(read(f"{header}\n{PLAIN}", columns))


def test_a_data_frames_own_labels_come_first(read):
    assert is_clean(read(pd.DataFrame(TABLE), "012"))


@pytest.mark.parametrize(
    ("content", "columns", "options", "message"),
    [
        (PLAIN, "124", {}, "no column 4: its columns are counted from 1 to 3"),
        (PLAIN, "023", {}, "no column 0"),
        (PLAIN, "tuy", {}, "give the columns by number"),
        (PLAIN, "tuy", {"names": list("tuyz")}, "3 columns, but 4 names"),
        (text("%g", " ", " 9\n").replace("\n9 3 ", "\n9 "), "123", {}, "row 5: the cell is empty"),
        ("no numbers here\n", "123", {}, "no table"),
    ],
)
def test_wrong_columns_are_refused(read, content, columns, options, message):
    with pytest.raises(InputError, match=message):
        read(content, columns, **options)


def spoilt(column, rows, cell):
    cells = [line.split(",") for line in PLAIN.splitlines()]
    for row in rows:
        cells[row][column] = cell
    return "t,u,y\n" + "\n".join(map(",".join, cells))


@pytest.mark.parametrize("cell", ["", "Bad", "I/O Timeout", "#DIV/0!", "NaN", "3.4e38", "[-11059] No Good Data"])
@pytest.mark.parametrize(("column", "how"), [(1, "holding"), (2, "interpolation")])
def test_missing_cells_are_bridged_only_on_request(read, cell, column, how):
    content = spoilt(column, [6, 7, 21], cell)
    assert is_clean(log := read(content, "tuy", bridge=2))
    assert f"3 cell(s) are bridged by {how}" in log.notes[0] and "8, 9, 23" in log.notes[0]
    with pytest.raises(InputError, match=r"row 8.*--bridge N"):
        read(content, "tuy")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (spoilt(2, [5, 6, 7], ""), "row 7: 3 cells in a row"),
        (spoilt(2, range(0, COUNT, 4), "Bad"), "10 of the column's 40 cells"),
        (spoilt(2, [5], "3..6"), "row 7: '3..6' is not a usable number"),
        (spoilt(0, [5], ""), 'column "t", row 7: the cell is empty'),
    ],
)
def test_what_is_not_a_few_missing_values_is_not_bridged(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "tuy", bridge=2)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("decimal", [None, ","])
@pytest.mark.parametrize(
    "clock",
    [
        float,
        lambda t: timedelta(seconds=t),
        lambda t: datetime(2024, 1, 31, 23, 59) + timedelta(seconds=t),
        lambda t: (datetime(2024, 1, 31, 23, 59) + timedelta(seconds=t)).time(),
    ],
)
def test_a_workbook_gives_the_clean_numbers(read, tmp_path, clock, decimal):
    rows = [["Test 4"], [], ["t", "u\n(%)", "y", "remark"], *([clock(t), u, y] for t, u, y in TABLE.tolist())]
    rows[9].append('a; b, "c" | d')
    log = read(workbook(tmp_path / "log.xlsx", About=[["read me"]], Data=rows, Again=rows), "tuy", decimal=decimal)
    assert is_clean(log) and log.name.endswith("[Data]") and log.rows == (4, 43)
    assert "[Again] has these columns too" in log.notes[0]


def test_a_workbook_without_a_header_and_its_faults(read, tmp_path, monkeypatch):
    rows = TABLE.tolist()
    path = workbook(tmp_path / "log.xlsx", Data=rows)
    assert is_clean(read(path))
    rows[6][2] = None
    with pytest.raises(InputError, match=r'\[Data\], column "3", row 7: the cell is empty'):
        read(workbook(path, Data=rows))
    assert is_clean(read(path, bridge=1))
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="damaged workbook"):
        read(path)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"robustdc\[xlsx\]"):
        read(path)


def test_the_options_in_python_and_on_the_command_line(tmp_path):
    u = prbs(127)[:, 0]
    table = np.column_stack([2.0 * np.arange(len(u)), u, lfilter([0, 0.3], [1, -1], u)])
    np.savetxt(path := tmp_path / "log.dat", table)
    assert identify(path, time=1, inputs=2, outputs=3, integrating=3).gains["3"]["2"] == pytest.approx([0.15] * 3)
    table[50, 2] = np.nan
    np.savetxt(path, table)
    options = "--names t,u,y --time 1 --inputs u --outputs y --integrating Y --bridge 1 --json -"
    model = json.loads(CliRunner().invoke(app, ["identify", str(path), *options.split()]).stdout)
    assert model["gains"]["y"]["u"][1] == pytest.approx(0.15, rel=0.01) and model["worst_case"] == {"y": None}
