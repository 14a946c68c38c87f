"""Reading the stresses of an accelerated test."""

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd

TABLE = pd.DataFrame(
    {
        "unit": [*"aaaa", *"bbb"],
        "hours": [0, 10, 20, 30, 0, 10, 20],
        "value": [0, 1, 2, 3, 0, 1, 2],
        "celsius": [None, 80, 80, 120, 23, 100, 100],
    }
)


def read(table=TABLE, **keywords):
    return bd.read_paths(table, unit="unit", time="hours", value="value", **keywords)


def test_a_rows_stress_held_since_the_reading_before():
    paths = read(TABLE.sample(frac=1, random_state=0), stress="celsius")
    assert list(paths.to_frame()["celsius"]) == [80, 80, 80, 120, 100, 100, 100]
    assert "under 3 levels of celsius" in repr(paths)
    assert paths == read(paths.to_frame(), stress="celsius") != read()
    stress, unit = paths.stress, np.array([0, 0, 1])
    totals = stress.integral(stress.values[:, 0], unit, np.array([15.0, 30, 5]))
    assert list(totals) == [1200, 2800, 500]


def test_dropping_readings_keeps_the_history_and_forgets_the_future():
    paths = read(stress="celsius")
    assert paths.until(20).stress.last.tolist() == [[80], [100]]
    thinned = paths.keep(paths.time != 20).select("a")
    assert thinned.stress_schedule().to_frame().to_numpy().tolist() == [
        ["a", 20, 80],
        ["a", 30, 120],
    ]
    assert bd.datasets.resampled(paths, [5, 15]).stress.last.tolist() == [[80], [100]]


def test_a_wide_tables_units_share_its_stress():
    table = pd.DataFrame({"hours": [1, 2], "volts": [5, 9], "A": [1, 2], "B": [1, 3]})
    frame = bd.read_paths(table, time="hours", stress="volts").to_frame()
    assert (list(frame["unit"]), list(frame["volts"])) == ([*"AABB"], [5, 9, 5, 9])


@pytest.mark.parametrize(
    ("names", "given", "expected"),
    [
        (["Temp (°C)", "RH"], "auto", ("celsius", None)),
        (["voltage", "temp_F"], "auto", (None, "fahrenheit")),
        (["grams"], "auto", (None,)),
        (["chamber", "volts"], "fahrenheit", ("fahrenheit", None)),
        (["x", "y"], {"y": "celsius"}, (None, "celsius")),
        (["celsius"], None, (None,)),
    ],
)
def test_which_column_is_a_temperature(names, given, expected):
    table = TABLE.assign(**dict.fromkeys(names, TABLE["celsius"]))
    assert read(table, stress=names, stress_unit=given).stress.temperatures == expected


@pytest.mark.parametrize(
    ("name", "shift", "given", "message"),
    [
        ("celsius", 273.15, "auto", "looks like kelvin"),
        ("temperature", 0, "kelvin", "looks like celsius"),
        ("fahrenheit", 0, "celsius", "looks like fahrenheit"),
        ("level", 0, "auto", "taken as a temperature"),
    ],
)
def test_a_doubtful_temperature_warns(name, shift, given, message):
    table = TABLE.assign(**{name: TABLE["celsius"] + shift})
    with pytest.warns(bd.DataWarning, match=message):
        read(table, stress=name, stress_unit=given)
    if given != "auto":
        with pytest.warns(bd.DataWarning, match=message):
            bd.read_aging_test(table, time="hours", stress=name, value="value", stress_unit=given)


@pytest.mark.parametrize(
    ("celsius", "keywords", "message"),
    [
        ([80, 80, None, 80, 90, 90, 90], {}, r"1 missing stress \(row"),
        ([-300] * 7, {}, "impossible temperature"),
        ([80] * 7, {"stress_unit": {"volts": None}}, "names 'volts'"),
        ([80] * 7, {"stress": None, "stress_unit": "kelvin"}, "needs stress="),
    ],
)
def test_bad_stresses(celsius, keywords, message):
    with pytest.raises(bd.DataError, match=message):
        read(TABLE.assign(celsius=celsius), **{"stress": "celsius"} | keywords)


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("f_Hz", None),
        ("F (kN)", None),
        ("K_MPa", None),
        ("F", "fahrenheit"),
        ("oven_F", "fahrenheit"),
        ("Temperature in F", "fahrenheit"),
    ],
)
def test_a_letter_is_a_temperatures_unit_only_beside_one(name, unit):
    assert read(TABLE.rename(columns={"celsius": name}), stress=name).stress.temperatures == (unit,)


@pytest.mark.filterwarnings("ignore:Skipped 1 empty reading")
def test_an_empty_reading_may_hide_a_step():
    read(TABLE.assign(value=[0, 1, 2, 3, 0, None, 2]), stress="celsius")  # whose stress is steady
    with pytest.warns(bd.DataWarning, match=r"\(row 2\).*step comes too early"):
        read(TABLE.assign(value=[0, 1, None, 3, 0, 1, 2]), stress="celsius")
