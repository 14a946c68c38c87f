"""Files as people save them."""

import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.data.histories import line_up, starts_of
from bayesdeg.data.tables.options import LIMITS

COLUMNS = {"unit": "id", "time": "hours", "value": "wear"}
ROWS = [["007", 0, -1.5], ["007", 1500, 2.25], ["NA", 10, 1234.5], ["Zoë", 20, 3]]
CLEAN = bd.read_paths(pd.DataFrame(ROWS, columns=["id", "hours", "wear"]), **COLUMNS)
CSV = "id,hours,wear\n007,0,-1.5\n007,1500,2.25\nNA,10,1234.5\nZoë,20,3\n"


@pytest.mark.parametrize(
    "content",
    [
        *(CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(CSV.replace(",", mark) for mark in ("\t", ";", "|", "   ")),
        *(CSV.replace("\n", end) for end in ("\r", "\r\n", "\r\r\n")),
        CSV.replace(",", ";").replace(".", ",").replace("1500", "1.500").replace("1234", "1.234"),
        CSV.replace("1500", '"1,500"').replace("1234", "1\u202f234").replace("-", "\u2212"),
        CSV.replace("id,hours,wear", " ID ,Hours\u00a0,WEAR"),
        "sep=;\n" + CSV.replace(",", ";"),
        "Wear test, rig 2\nhours\n\n" + CSV + "\nChecked\nNote: rig 2 ran hot, see log\n",
        ",,,\n" + "".join(f",{line},\n\n" for line in CSV.splitlines()),
        CSV.replace("NA,", "id,hours,wear\nNA,"),
    ],
)
def test_text_equals_the_clean_file(file, content):
    assert bd.read_paths(file(content), **COLUMNS) == CLEAN


@pytest.mark.parametrize(
    ("rows", "message", "settles", "hours"),
    [
        ("A;1,500;2", "decimal=", {"decimal": ","}, 1.5),
        ("A;1.500;2", "decimal=", {"decimal": ","}, 1500),
        ("A;01/02/2024;2\nA;02/02/2024;3", "dayfirst=", {"dayfirst": False}, 31),
        (
            "A;2024-03-30 12:00;2\nA;2024-03-31 12:00+02:00;3",
            "timezone=",
            {"timezone": "Europe/Berlin", "time_unit": "hours"},
            23,
        ),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(file, rows, message, settles, hours):
    path = file(f"id;hours;wear\n{rows}\n")
    with pytest.raises(bd.DataError, match=message):
        bd.read_paths(path, **COLUMNS)
    assert bd.read_paths(path, **COLUMNS, **settles).time[-1] == hours


@pytest.mark.parametrize(
    "style",
    [
        "%Y-%m-%d",
        "%d.%m.%Y",
        "%m/%d/%y",
        "%d %b %Y",
        '"%B %d, %Y"',
        "%Y/%m/%d %I:%M %p",
        "%Y%m%d",
        "%d-%b-%y",
    ],
)
def test_dates_become_ages_from_each_units_start(file, style):
    days = [("A", 1), ("A", 15), ("B", 8), ("B", 29)]
    rows = "".join(f"{unit},{dt.datetime(2024, 2, day):{style}},1\n" for unit, day in days)
    paths = bd.read_paths(file("id,hours,wear\n" + rows), **COLUMNS, time_unit="weeks")
    assert (list(paths.time), paths.time_name) == ([0, 2, 0, 3], "weeks")
    later = bd.read_paths(
        file("id,hours,wear\n" + rows),
        **COLUMNS,
        start={"A": "2024-01-31", "B": dt.date(2024, 2, 1)},
    )
    assert list(later.time) == [1, 15, 7, 28]


def test_zones_align_across_a_clock_change():
    readings = pd.DataFrame(
        {"id": "A", "hours": ["2024-03-31 01:00", "2024-03-31 05:00"], "wear": 1}
    )
    paths = bd.read_paths(readings, **COLUMNS, timezone="Europe/Berlin", time_unit="hours")
    weather = pd.DataFrame(
        {
            "at": pd.date_range("2024-03-31", periods=6, freq="h", tz="UTC"),
            "x": [0, 1, 10, 100, 1000, 0],
        }
    )
    records = bd.read_covariates(weather, time="at", columns="x", time_unit="hours")
    history = line_up(records, paths.units, paths.ages, starts_of(paths, records, None))
    assert history.integrate(history.values[:, 0], np.zeros(1, int), paths.ages) == pytest.approx(
        111
    )
    for other, message in [
        ({"time_unit": "hours"}, "timezone="),
        ({"timezone": "UTC"}, "one time_unit="),
    ]:
        with pytest.raises(bd.DataError, match=message):
            starts_of(bd.read_paths(readings, **COLUMNS, **other), records, None)
    with pytest.raises(bd.DataError, match="repeats or skips"):
        bd.read_paths(
            readings.assign(hours="2024-10-27 02:30"), **COLUMNS, timezone="Europe/Berlin"
        )


def test_workbooks_and_parquet(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Wear")
    for row in [
        ["Wear test"],
        [],
        ["id", "hours", "wear"],
        [7, 0, -1.5],
        *ROWS[1:],
        [],
        ["Signed off"],
    ]:
        sheet.append([None, *row])
    sheet["B4"].number_format = "000"
    book.save(path)
    assert bd.read_paths(path, **COLUMNS) == CLEAN
    book.copy_worksheet(sheet)["D5"] = "=1+1"
    book.save(path)
    assert bd.read_paths(path, **COLUMNS, sheet="wear") == CLEAN
    for keywords, message in [
        ({}, "Give sheet="),
        ({"sheet": 2}, "result was not saved"),
        ({"sheet": "x"}, "no sheet 'x'"),
    ]:
        with pytest.raises(bd.DataError, match=message):
            bd.read_paths(path, **COLUMNS, **keywords)
    CLEAN.to_frame().set_index("id").to_parquet(tmp_path / "data.parquet")
    assert bd.read_paths(tmp_path / "data.parquet", **COLUMNS) == CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hours A B\n1 2 3\n2 4\n", "too few cells in row 3"),
        ("hours,A\n1,2\nTotal,2\n", "non-numeric"),
        (b"PK\3\4 cut", "damaged"),
        (b"PAR1 cut", "damaged"),
    ],
)
def test_doubtful_files_are_refused(file, content, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_paths(file(content), time="hours")


@pytest.mark.parametrize(
    ("what", "limit"), [("rows", 3), ("columns", 2), ("cells", 10), ("bytes", 20)]
)
def test_limits(file, monkeypatch, what, limit):
    monkeypatch.setitem(LIMITS, what, limit)
    with pytest.raises(bd.DataError, match=f"{what} or more, past the limit"):
        bd.read_paths(file(CSV), **COLUMNS)


def test_workbook_is_measured_unpacked(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "bytes", 10_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 100_000)
    with pytest.raises(bd.DataError, match="unpacked"):
        bd.read_paths(tmp_path / "big.xlsx", **COLUMNS)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id,date,wear\nA,1,2\nTotal,1,2\n", "summary row"),
        ("id,date,wear\nA,45296,2\n", "day numbers"),
        ("id,date,wear\n试样甲,1,2\n".encode("gbk"), "encoding="),
    ],
)
def test_likely_misreadings_are_refused(file, content, message):
    with pytest.raises(bd.DataError, match=message):
        bd.read_paths(file(content), unit="id", time="date", value="wear")
