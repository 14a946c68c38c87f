import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd

TABLE = pd.DataFrame(
    {
        "id": list("aaaaabb"),
        "t": [1, 3, 5, 7, 11, 2, 4],
        "works": [1, 1, 2, 2, 5, 1, 1],
        "y": np.arange(7.0),
    }
)
LONG = {"unit": "id", "time": "t", "value": "y"}


def ages(paths):
    return {
        unit: list(paths.time[rows]) for unit, rows in zip(paths.units, paths.slices, strict=True)
    }


def test_an_undated_repair_falls_halfway_whatever_the_order_of_the_rows():
    paths = bd.read_paths(TABLE.sample(frac=1, random_state=0), **LONG, reset="works")
    assert ages(paths) == {"a": [2], "b": [2, 4], "a (spell 1)": [1, 3], "a (spell 2)": [1, 3]}
    assert paths.current().units == ("a", "b")
    assert "halfway" in repr(paths)
    assert bd.Paths.from_dataset(paths.to_dataset()).current() == paths.current()


def test_a_start_is_a_spells_only_if_it_follows_the_reading_before():
    table = TABLE.assign(begun=[0.5, 0.5, 0.5, 0.5, 10.5, None, None])
    found = ages(bd.read_paths(table, **LONG, reset="works", start="begun"))
    assert found == {"a": [0.5], "b": [2, 4], "a (spell 1)": [0.5, 2.5], "a (spell 2)": [1, 3]}


def test_readings_before_and_after_a_repair_may_share_their_time():
    table = TABLE.assign(t=[1, 3, 3, 7, 7, 2, 4])
    found = ages(bd.read_paths(table[::-1], **LONG, reset="works"))
    assert found == {"a": [0], "b": [2, 4], "a (spell 1)": [1, 3], "a (spell 2)": [0, 4]}


@pytest.mark.parametrize("form", ["frame", "file", "dict"])
def test_dated_repairs(form, tmp_path):
    table = TABLE.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE["t"], "D"))
    dates = ["2020-01-06", "2020-01-09", "2020-01-11"]  # the middle one's spell has no reading
    log = pd.DataFrame({"id": "a", "when": dates, "note": "overlay"})
    log.to_csv(tmp_path / "log.csv", index=False)
    reset = {"frame": log, "file": str(tmp_path / "log.csv"), "dict": {"a": dates}}[form]
    found = ages(bd.read_paths(table, **LONG, reset=reset))
    assert found == {"a": [1], "b": [0, 2], "a (spell 1)": [0, 2], "a (spell 2)": [0, 2]}


def test_a_unit_that_was_not_read_since_its_repair_is_named_and_not_forecast():
    with pytest.warns(bd.DataWarning, match=r"No reading follows the last repair of 1 unit \(b\)"):
        paths = bd.read_paths(TABLE, **LONG, reset={"b": 5})
    assert paths.current().units == ("a",)
    lives = paths.lifetimes(100)
    assert dict(zip(lives.units, lives.is_working, strict=True)) == {
        "a": True,
        "b (spell 1)": False,
    }


def test_times_that_start_again_are_refused_with_the_remedy():
    table = TABLE.assign(t=[1, 3, 2, 4, 1, 2, 4])
    with pytest.raises(bd.DataError, match=r"earlier value.*unit=\['id', 'works'\]"):
        bd.read_paths(table, **LONG, reset="works")


def test_a_flag_is_refused():
    with pytest.raises(bd.DataError, match="running count"):
        bd.read_paths(TABLE.assign(works=[0, 0, 1, 0, 0, 0, 0]), **LONG, reset="works")


def test_a_blank_means_never_repaired_and_so_cannot_follow_a_repair():
    early = bd.read_paths(TABLE.assign(works=[None, None, 2, 2, 5, 1, 1]), reset="works", **LONG)
    assert ages(early) == ages(bd.read_paths(TABLE, reset="works", **LONG))
    with pytest.raises(bd.DataError, match=r"1 blank \(row 4\)"):
        bd.read_paths(TABLE.assign(works=[1, 1, 2, 2, None, 1, 1]), reset="works", **LONG)


@pytest.mark.parametrize("resolution", ["s", "ns"])
def test_repairs_take_dates_of_any_resolution(resolution):
    dated = TABLE.assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(TABLE["t"], "D"))
    repairs = {"a": pd.to_datetime(["2024-01-07"]).as_unit(resolution)}
    assert ages(bd.read_paths(dated, reset=repairs, **LONG))["a"] == [1, 5]
