"""Files as historians and spreadsheets save them give the numbers of a clean one, or a message with the place."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from robustdc import InputError
from robustdc.identification import sheets
from robustdc.identification.logs import on_one_grid, read_log

COUNT = 30
FLOW, TEMP = 1200.5 + np.arange(COUNT) % 3, np.arange(COUNT) / 8 - 2.25
CLEAN = "Time,Flow,Temp °C\n" + "".join(f"{60 * k},{FLOW[k]},{TEMP[k]}\n" for k in range(COUNT))
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def stamped(form, start=datetime(2024, 1, 31, 23, 45), header=HEADER):
    stamps = [(start + timedelta(minutes=k)).strftime(form) for k in range(COUNT)]
    return header + "".join(stamp + row[row.index(",") :] for stamp, row in zip(stamps, ROWS, strict=True))


@pytest.fixture
def read(tmp_path):
    def reader(content, outputs=("Temp °C",), **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_log(tmp_path / "log.csv", 1, ["Flow"], outputs, **{"time": ["Time"]} | options)

    return reader


FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace(";12", ";1.2"),
    "thousands spaces": EUROPEAN.replace(";12", ";1\u00a02"),
    "quoted thousands": HEADER + "".join(f'{60 * k},"{FLOW[k]:,}",{TEMP[k]}\n' for k in range(COUNT)),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n"),
    "spaces": 'Time  Flow  "Temp °C"\n' + "".join(ROWS).replace(",", "   "),
    "title and units": "sep=;\nFlow test\nTags;Time;Flow;Temp °C\n\n" + EUROPEAN.replace("C\n", "C\ns;m3/h;°C\n"),
    "blank rows": CLEAN.replace("\n120,", "\n\n,,\n  \n120,") + ",,\nTotal,1,2\n",
    "header spelling": CLEAN.replace(HEADER, "# TIME (s), flow [m3/h] ,temp  °c\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "jitter": HEADER + "".join(f"{1e9 + 60 * k + 5 * (k % 3 == 1)},{FLOW[k]},{TEMP[k]}\n" for k in range(COUNT)),
    **{
        form: stamped(form)
        for form in (
            "%Y-%m-%dT%H:%M:%SZ",
            "%Y/%m/%d %H:%M",
            "%d.%m.%Y %H:%M:%S",
            "%m/%d/%y %I:%M:%S %p",
            "%d-%b-%y %H:%M:%S",
            "%d %b %Y %H:%M:%S.%f",
        )
    },
    "clock": stamped("%H:%M:%S"),
    "minutes and seconds": stamped("%M:%S.0", datetime(2024, 1, 1)),
    "half-day clock": stamped("%I:%M %p", datetime(2024, 1, 1, 11, 45)),
    "short clock": stamped("%H:%M", datetime(2024, 1, 1, 9, 45)),
    "summer time": stamped("%FT%T+01:00", datetime(2024, 3, 31, 1, 45)).replace("T02:", "T03:").replace("+01", "+02"),
}
FORMS["summer time"] = FORMS["summer time"].replace("+02", "+01", 15)


@pytest.mark.parametrize("form", FORMS)
def test_a_form_gives_the_clean_numbers(read, form):
    log = read(FORMS[form])
    assert (log.inputs[:, 0] == FLOW).all() and (log.outputs[:, 0] == TEMP).all()
    assert log.step == 60 and (log.times == 60 * np.arange(COUNT)).all()


@pytest.mark.parametrize(("name", "encoding"), [("Температура", "cp1251"), ("温度", "cp932"), ("Teplota ř", "cp1250")])
def test_the_names_settle_the_code_page(read, name, encoding):
    assert (read(CLEAN.replace("Temp °C", name).encode(encoding), [name]).outputs[:, 0] == TEMP).all()


@pytest.mark.parametrize("time", [["Date", "Time"], []])
def test_a_date_column_and_a_clock_column(read, time):
    assert read(stamped("%d/%m/%Y,%H:%M:%S", header="Date," + HEADER), time=time).step == 60


def test_an_ambiguous_date_is_settled_by_the_option(read):
    text = stamped("%d/%m/%Y %H:%M", datetime(2024, 2, 1, 23, 45))
    with pytest.raises(InputError, match=r'column "Time", row 17: the date "02/02/2024 00:00" is ambiguous'):
        read(text)
    assert read(text, dates="day-first").step == 60
    with pytest.raises(InputError, match="row 17: a gap"):
        read(text, dates="month-first")


def test_an_ambiguous_number_is_settled_by_the_option(read):
    text = "Time\tFlow\tTemp °C\n" + "".join(f"{k}\t1,2{k:02}\t7\n" for k in range(COUNT))
    with pytest.raises(InputError, match=r'column "Flow", row 2.*decimals or thousands'):
        read(text)
    assert [read(text, decimal=mark).inputs[1, 0] for mark in ",."] == [1.201, 1201]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("180,1200.5", "180,Bad"), r"""column "Flow", row 5: 'Bad' is not"""),
        (CLEAN.replace("\n0,1200.5,-2.25", "\n0,Shutdown,Shutdown"), 'column "Flow", row 2'),
        ("Title\n\n" + CLEAN.replace("180,1200.5", "180,"), 'column "Flow", row 7: the cell is empty'),
        (CLEAN.replace("180,1200.5", "180,Bad").replace("\n", "\r\r\n"), "row 5:"),
        (CLEAN.replace("180,1200.5", "180,3.4e38"), "row 5: '3.4e38'"),
        (CLEAN.replace(ROWS[9], ""), 'column "Time", row 11: a gap of 120'),
        (CLEAN.replace(ROWS[9], 2 * ROWS[9]), "row 12: the time .* repeats"),
        (CLEAN.replace("\n180,", "\n1,"), "row 5: the time .* goes back"),
        (stamped("%F %T").replace("2024-01-31 23:47:00", "now"), "row 4: 'now' is not a time"),
        (CLEAN.replace(".", ","), "row 2 has 5 cells under 3 names"),
        (CLEAN.replace("Flow", "Flows"), 'row 1 has no column "Flow". Did you mean "Flows"'),
        (CLEAN.replace("°C", "°C,Flow"), 'columns 2 and 4 are both "Flow"'),
        (HEADER, "no rows of data"),
        (HEADER + ROWS[0], "at least 20"),
        ("", "is empty"),
        (b"PK\x03\x04\x00", "Save it as CSV"),
        (CLEAN.encode("utf-16")[:-1], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "file",
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_size_limits(read, tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(sheets.MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 50 MB"):
        read_log(tmp_path / "large.csv", 1, ["a"], ["b"])
    monkeypatch.setattr(sheets, "MAX_ROWS", COUNT - 1)
    with pytest.raises(InputError, match="limit of 29 rows"):
        read(CLEAN)


def test_uneven_rows_are_resampled_with_the_inputs_held():
    times = np.append(np.arange(0, 30, 1.0), np.arange(30, 72, 1.5))
    log = read_log({"time": times, "u": 1.0 * (times > 31), "y": 2 * times}, 1, ["u"], ["y"])
    (even,), dt = on_one_grid([log], None)
    assert dt == 1 and even.outputs[:, 0] == pytest.approx(2 * np.arange(71))
    assert even.inputs[30:33, 0] == pytest.approx([0, 0.5, 1])
