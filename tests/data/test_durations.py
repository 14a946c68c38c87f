"""Elapsed times written as text."""

import datetime as dt

import pandas as pd
import pytest

import bayesdeg as bd
from tests.data.tables import CASES, workbook

COLUMNS = {"unit": "cell", "time": "elapsed", "value": "cap"}


def read(cells, **options):
    return bd.read_paths(
        pd.DataFrame({"cell": "a", "elapsed": cells, "cap": 1}), **COLUMNS, **options
    )


def test_durations_are_hours(tmp_path):
    paths = bd.read_paths(CASES / "durations.csv", **COLUMNS)
    assert (list(paths.time), paths.time_name) == ([0, 12.5, 36], "hours")
    assert bd.read_paths(CASES / "durations.csv", **COLUMNS, time_unit="days").time[-1] == 1.5
    cells = [dt.time(0), dt.time(12, 30), dt.datetime(1900, 1, 1, 12)]
    rows = [list(COLUMNS.values()), *(["a", t, y] for t, y in zip(cells, paths.value, strict=True))]
    assert bd.read_paths(workbook(tmp_path / "a.xlsx", rows), **COLUMNS) == paths


@pytest.mark.parametrize(
    "text",
    [
        *("1d 12:30:00", "1 days 12:30:00", "1 day, 12:30:00", "1.12:30:00", "1-12:30:00"),
        *("36:30:00.000", "1d 12:30", "36h30m", "1 d 12 h 30 min", "P1DT12H30M", "36,5 h"),
    ],
)
def test_spellings(text):
    assert list(read(["0", text]).time) == [0, 36.5]


def test_one_spelled_unit_is_kept():
    paths = read(["7 d", "14 days"])
    assert (list(paths.time), paths.time_name) == ([7, 14], "days")


@pytest.mark.parametrize(
    ("text", "parts", "seconds"),
    [("2:30", "h:m", 9000), ("2:30", "m:s", 150), ("0:02:30:500", "h:m:s:ms", 150.5)],
)
def test_unclear_parts_must_be_named(text, parts, seconds):
    with pytest.raises(bd.DataError, match=f"Give durations=.*{parts}"):
        read([text])
    assert read([text], durations=parts, time_unit="seconds").time[0] == seconds


@pytest.mark.parametrize("text", ["12:75:00", "7", "3 m", "1,500 h"])
def test_what_is_no_duration_is_named(text):
    with pytest.raises(bd.DataError, match=rf"1 unreadable duration \(row 2\). Correct '{text}'"):
        read(["0:10:00", "30:00:00", text])


def test_times_of_day_are_doubted():
    with pytest.warns(bd.DataWarning, match="time of day"):
        read(["22:00:00", "02:00:00"])
    assert list(read(["22:00:00", "02:00:00"], durations="h:m:s").time) == [2, 22]


def test_every_reader_takes_durations(file):
    path = file("id,t,x,y,state\na,0:30:00,50,1,F\nb,1d 12:00:00,60,2,S\n")
    for data in (
        bd.read_lifetimes(path, time="t", event="state"),
        bd.read_covariates(path, time="t", columns="x"),
        bd.read_aging_test(path, time="t", stress="x", value="y"),
        bd.read_signals(path, unit="id", time="t"),
        bd.read_paths(path, time="t", columns="x"),
    ):
        assert (list(data.time), data.time_name) == ([0.5, 36], "hours")
    assert list(bd.read_paths(file("id,0:30:00,36:00:00\na,1,2"), unit="id").time) == [0.5, 36]


def test_plain_numbers_beside_durations_need_a_unit(file):
    path = file("from,to\n1,48:00:00\n")
    with pytest.raises(bd.DataError, match="Give time_unit="):
        bd.read_lifetimes(path, after="from", time="to")
    lives = bd.read_lifetimes(path, after="from", time="to", time_unit="days")
    assert (lives.after[0], lives.time[0]) == (1, 2)
