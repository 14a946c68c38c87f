"""What became of each unit, however a table says it; and text among the covariates."""

import pandas as pd
import pytest

import bayesdeg as bd
from tests.data.tables import CASES


def read(name, cells, times=None, **keywords):
    table = pd.DataFrame({"t": times or range(1, len(cells) + 1), name: cells})
    return bd.read_lifetimes(table, **{"time": "t", "event": name} | keywords)


def test_a_censored_column_that_means_failed():
    path, columns = CASES / "censored_means_failed.csv", {"time": "Hours to Failure"}
    with pytest.warns(bd.DataWarning, match="backwards: its failures all come at 1000.*failed=1"):
        bd.read_lifetimes(path, **columns, event="Censored")
    assert bd.read_lifetimes(path, **columns, event="Censored", failed=1).failed.sum() == 7


@pytest.mark.parametrize(
    ("name", "cells", "times"),
    [
        ("status", [0, 0, 0, 1, 1], [1, 2, 3, 9, 9]),
        ("censored", [1, 1, 1, 0], [1, 2, 3, 9]),
        ("censored", [1, 1, 0, 0, 1, 1, 0, 0], [1, 2, 5, 5, 6, 7, 9, 9]),
    ],
)
def test_swapped_ones_and_zeros_warn(name, cells, times):
    with pytest.warns(bd.DataWarning, match="backwards"):
        read(name, cells, times)
    assert not read(name, [1 - cell for cell in cells], times).failed[-1]


def test_minus_one_is_not_taken_for_a_survivor():
    path = CASES / "minus_one_left_censored.csv"
    with pytest.raises(bd.DataError, match=r"-1 for left-censored.*codes="):
        bd.read_lifetimes(path, time="x", event="c", failed=0)
    for keywords in (
        {"codes": {0: "failed", 1: "censored", -1: "left"}},
        {"codes": {"-1": "left"}, "failed": 0},
    ):
        lives = bd.read_lifetimes(path, time="x", event="c", **keywords)
        assert list(lives.failed) == [True] * 6 + [False] * 2
        assert list(lives.after[:3]) == [0, 0, 80]
    with pytest.raises(bd.DataError, match=r"must say whether.*rows 8, 9"):
        bd.read_lifetimes(path, time="x", event="c", codes={0: "failed", -1: "left"})


@pytest.mark.parametrize(("cells", "failed"), [([1, 0, 2], 1), ([0, -1], 0), (["F", "L"], "F")])
def test_other_codes_that_may_be_failures_warn(cells, failed):
    with pytest.warns(bd.DataWarning, match="may mean failure at an unknown age"):
        assert read("e", cells, failed=failed).failed.sum() == 1


def test_a_table_of_failures_needs_no_event():
    lives = bd.read_lifetimes(CASES / "only_failures.csv", time="hours")
    assert (list(lives.time), lives.failed.all()) == ([120, 150, 210, 300, 380], True)
    assert "every unit is taken to have failed" in repr(lives)
    with pytest.warns(bd.DataWarning, match="2 share the last time"):
        read("id", ["a", "b", "x"], [1, 9, 9], event=None)


def test_a_lone_column_loses_no_row_silently(file):
    with pytest.warns(bd.DataWarning, match="no age in row 3"):
        bd.read_lifetimes(file("hours\n5\n\n7\n\n"), time="hours")
    with pytest.raises(bd.DataError, match=r"non-numeric value \(row 2\)"):
        bd.read_lifetimes(file("hours\n#DIV/0!\n5\n7\n"), time="hours")
    assert list(bd.read_lifetimes(file("life\nh\n5\n7\n"), time="life").time) == [5, 7]


@pytest.mark.parametrize(
    ("name", "cells"),
    [("x", [1, 0]), ("x", ["leak", "running"]), ("x", ["leak", None]), ("Status", [3, 4])],
)
def test_a_forgotten_event_is_refused(name, cells):
    with pytest.raises(bd.DataError, match=f"Give event=.*perhaps '{name}'"):
        read(name, cells, event=None)
    assert read(name, cells, event=None, failed="all").failed.all()


def test_failure_modes():
    path = CASES / "failure_modes.csv"
    lives = bd.read_lifetimes(path, time="hours", event="mode")
    assert list(lives.failed) == [True, True, True, False, False]
    assert "failures ('bearing', 'seal'), and a blank as a survivor" in repr(lives)
    seals = bd.read_lifetimes(path, time="hours", event="mode", failed="seal")
    assert list(seals.failed) == [True, False, True, False, False]
    for mark in ("none", "-", "Suspended"):
        assert list(read("Failure cause", ["leak", mark]).failed) == [True, False]
    assert list(read("x", ["leak", None], failed="leak").failed) == [True, False]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("remark", ["seal", None]),
        ("mode", ["seal", "removed", None]),
        ("mode", ["seal", "no failure", None]),
        ("mode", ["seal", "censored", None]),
        ("mode", ["seal", "keiner"]),
        ("mode", ["A", "C", None]),
        ("mode", [0, 1, 2]),
    ],
)
def test_unclear_modes_are_refused(name, cells):
    with pytest.raises(bd.DataError, match="give failed="):
        read(name, cells)


def test_text_covariates_become_indicators():
    path = CASES / "design_as_covariate.csv"
    lives = bd.read_lifetimes(path, time="hours", event="state", covariates="design")
    assert lives.covariates.to_frame()["design is old"].tolist() == [1, 1, 1, 0, 0, 0]
    assert "'design is old', against 'new'" in repr(lives)
    table = pd.DataFrame(
        {"id": [1, 2, 3], "coat": ["zinc", "none", "tin"], "wet": ["no", "yes", "no"]}
    )
    records = bd.read_covariates(table, unit="id", time=None, columns=["coat", "wet"])
    assert records.names == ("coat is tin", "coat is zinc", "wet")
    assert records.values.tolist() == [[0, 1, 0], [0, 0, 1], [1, 0, 0]]
    with pytest.raises(bd.DataError, match=r"'coat' has 1 missing value \(row 1\)"):
        bd.read_covariates(table.replace("none", "n/a"), unit="id", time=None, columns="coat")
    for labels in ([f"L{n}" for n in range(40)], ["1A", "2B"]):
        with pytest.raises(bd.DataError, match="group="):
            read("lot", labels, event=None, covariates="lot")


def test_indicators_are_fitted_and_an_unseen_label_is_no_baseline():
    table = pd.read_csv(CASES / "design_as_covariate.csv")
    columns = {"time": "hours", "event": "state", "covariates": "design"}
    fit = bd.CumulativeExposureModel().fit_classical(bd.read_lifetimes(table, **columns))
    assert 0.6 < fit.summary()["estimate"]["beta[design is old]"] < 0.9  # lives of 160 and 370
    others = table.assign(design=["new", "old", "odd"] * 2, state="S", id=[*"abcdef"])
    with pytest.raises(bd.DataError, match="no effect of 'design is odd'"):
        fit.remaining_life(units=bd.read_lifetimes(others, unit="id", **columns))


@pytest.mark.parametrize("survivor", ["N", "0", "no"])
def test_an_f_beside_a_no_is_not_taken_for_false(survivor):
    cells = ["F", survivor, "F", survivor, survivor]
    assert list(read("status", cells, failed="F").failed) == [True, False, True, False, False]
    with pytest.raises(bd.DataError, match="for failed or for false"):
        read("failure", cells)


@pytest.mark.parametrize("name", ["mode", "wheel"])
def test_a_mode_may_be_named_left(name):
    lives = read(name, ["left", "right", "", "left"], mode=name, failed=["left", "right"])
    assert lives.failures_by_mode == {"left": 2, "right": 1}
    assert not lives.is_inspected.any()


def test_an_unseen_label_is_not_taken_for_the_baseline():
    def lots(labels):
        table = pd.DataFrame({"unit": [1, 2, 3], "lot": list(labels)})
        return bd.read_covariates(table, unit="unit", time=None, columns="lot")

    fitted = bd.Covariates.from_dataset(lots("BCD").to_dataset())
    lots("DCB").check_like(fitted)
    with pytest.raises(bd.DataError, match="against 'A' here, and were against 'B'"):
        lots("ACD").check_like(fitted)


def test_the_right_word_of_a_phrase_is_plural():
    with pytest.raises(bd.DataError, match="2 failures at age zero "):
        read("failed", [1, 1, 1], times=[0, 0, 3])
