import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from tests.conftest import QUIET
from tests.examples import lines
from validation.groups import read_fleet, simulate_fleet

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")]

TODAY = pd.Timestamp("2018-01-01")


@pytest.fixture(scope="module")
def fleet(isolated):
    table, failures = simulate_fleet(40, np.random.default_rng(0))
    return table, failures, bd.ParametricPathModel().fit(read_fleet(table), **QUIET)


def years(since):
    return (TODAY - since).dt.days / 365.25


def test_the_time_since_the_last_visit_carries_its_risk(fleet):
    table, _, fit = fleet
    last = table.groupby(table["unit"].astype(str))["visit"].max()
    plain, dated = (fit.remaining_life(2.5, as_of=date) for date in (None, TODAY))
    due = dated.due(3)
    assert set(due.index) == set(last.index)
    assert (due["last_record"] == last[due.index]).all()
    expected = {unit: plain.cdf([gap, gap + 3]).loc[unit] for unit, gap in years(last).items()}
    expected = np.array([expected[unit] for unit in due.index])
    np.testing.assert_allclose(due[["p_failed", "p_due"]], expected, atol=1e-3)
    count = dated.failure_count([0, 3])["expected"]
    np.testing.assert_allclose(count, expected.sum(axis=0)[:2] - plain.failed.sum(), atol=0.02)
    assert dated.spares(3).item() >= count[3]
    pd.testing.assert_frame_equal(due, dated.due(TODAY + pd.Timedelta(days=3 * 365.25)))


def test_the_work_list_against_the_true_dates(fleet):
    _, failures, fit = fleet
    due = fit.remaining_life(2.5, as_of=TODAY).due(3, level=0.9)
    overdue = due["p_failed"] > 0.5
    assert 3 < overdue.sum() < 37
    assert overdue.is_monotonic_decreasing
    assert due["p_due"][~overdue].is_monotonic_decreasing
    assert (due["due"][overdue] == TODAY).all()
    true = failures[due.index].clip(lower=TODAY)
    assert true.between(due["earliest"], due["latest"].fillna(true)).mean() > 0.8
    assert np.mean((due["p_due"] - (true <= "2021-01-01")) ** 2) < 0.1


def test_a_warranty_that_ran_out_before_as_of_counts_only_its_own_failures(fleet):
    plain, dated = (fleet[2].remaining_life(2.5, as_of=date) for date in (None, TODAY))
    counts = [one.failure_count(20, warranty=12) for one in (plain, dated)]
    assert counts[0].iloc[0, 0] > 1
    pd.testing.assert_frame_equal(*counts, atol=0.01)


def test_dates_that_cannot_be_meant(fleet):
    fit = fleet[2]
    with pytest.raises(bd.DataError, match="had records after that"):
        fit.remaining_life(2.5, as_of="2010-01-01")
    with pytest.raises(ValueError, match="give as_of as one"):
        fit.remaining_life(2.5, as_of=2018)
    with pytest.raises(ValueError, match="before as_of"):
        fit.remaining_life(2.5, as_of=TODAY).due("2017-01-01")
    with pytest.warns(UserWarning, match="each unit's period counts from its own"):
        fit.remaining_life(2.5).due(3)


@pytest.mark.parametrize("unit", ["months", "days", "hours"])
def test_lives_with_counts_against_the_weibull_formula(unit):
    table = pd.DataFrame(
        {
            "seen": ["2011-03-01", "2012-07-15", "2013-01-31", "2014-05-01", "2016-02-29"],
            "state": list("FFFSS"),
            "n": [3, 5, 4, 30, 10],
        }
    )
    lives = bd.read_lifetimes(
        table, time="seen", event="state", count="n", start="2010-01-01", time_unit=unit
    )
    fit = bd.CumulativeExposureModel().fit_classical(lives)
    scale, sigma = fit.summary()["estimate"][["scale", "sigma"]]
    now = {"months": 96, "days": 2922, "hours": 2922 * 24}[unit]
    remaining = fit.remaining_life(as_of=TODAY)
    due = remaining.due(now / 4).sort_index()
    hazards = (np.array([lives.time[3:], [now] * 2, [1.25 * now] * 2]) / scale) ** (1 / sigma)
    chances = -np.expm1(hazards[0] - hazards[1:])
    np.testing.assert_allclose(due[["p_failed", "p_due"]].T, chances, rtol=1e-6)
    assert list(due["last_record"]) == list(pd.to_datetime(table["seen"][3:]))
    assert remaining.failure_count(now / 4).iloc[0, 0] == pytest.approx(chances[1] @ [30, 10])


def dated_lines(**keywords):
    table = lines(np.linspace(1, 2, 6)).to_frame().set_axis(["unit", "time", "value"], axis=1)
    table["time"] = pd.Timestamp("2024-01-01") + pd.to_timedelta((100 * table["time"]).round(), "D")
    return bd.read_paths(table, unit="unit", time="time", value="value", **keywords)


def test_new_units_in_another_time_unit_are_refused():
    fit = bd.ParametricPathModel().fit_classical(dated_lines(), seed=1)
    with pytest.raises(bd.DataError, match="in days and others in weeks"):
        fit.remaining_life(2.5, dated_lines(time_unit="weeks"))


def test_observed_lives_keep_the_calendar():
    lives = dated_lines(start="2023-12-01").lifetimes(2.5)
    remaining = (
        bd.CumulativeExposureModel().fit_classical(lives, seed=1).remaining_life(as_of="2024-06-01")
    )
    assert set(remaining.summary()["age"]) == {183}
