"""The true distribution must get the best score, however the records end."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.auto.weights import stack
from bayesdeg.evaluate.scores import forecast_rows
from bayesdeg.life import RemainingLife
from bayesdeg.numerics.scores import censoring_times, crps
from bayesdeg.paths.trials import held_out, plan_trials
from tests.conftest import QUIET
from tests.examples import lines

UNITS = 400
NORMAL = stats.norm.ppf((np.arange(200) + 0.5) / 200)
LIVES = 100 * np.exp(0.5 * stats.norm.ppf((np.arange(UNITS) + 0.5) / UNITS))
RECORDS = {
    "one end": np.full(UNITS, 90.0),
    "staggered": np.resize([50.0, 110, 70, 170, 90], UNITS),
}
# The median and the spread of lognormal forecasts. The first is the truth.
FORECASTS = [(100, 0.5), (65, 0.1), (80, 0.5), (125, 0.5), (100, 0.25), (100, 0.9)]


def test_censoring_times_are_those_of_kaplan_and_meier():
    ages = np.array([1.0, 2, 3, 4, 5, 1, 9])
    is_censored = np.array([False, True, False, True, False, False, True])
    ends = censoring_times(ages, is_censored, np.array([0, 0, 0, 0, 0, 1, 1]), 50.0)
    # One of four records ends at 2, and one of the remaining two at 4.
    expected = [2 / 4 + (4 + 50) * 3 / 8, 2, (4 + 50) / 2, 4, 50, 9, 9]
    np.testing.assert_allclose(ends.mean(axis=0), expected)


def backtest_scores(median, spread, record, ends, working):
    units = np.flatnonzero((record >= LIVES) | (working is not None))
    remaining = RemainingLife(
        np.tile(median * np.exp(spread * NORMAL)[:, None], len(units)),
        units=list(units),
        ages=np.zeros(len(units)),
        horizon=10.0 * median,
        time_name="hours",
        failure="failure",
        rng=np.random.default_rng(0),
    )
    known = pd.DataFrame({"actual": np.where(record >= LIVES, LIVES, np.inf), "read_until": record})
    rows = forecast_rows(remaining, known, pd.DataFrame(ends), working, 0.8)
    return rows[["crps", "interval_score"]].mean()


@pytest.mark.parametrize("working", [0.0, None], ids=["all units", "failed units"])
@pytest.mark.parametrize("design", RECORDS)
def test_the_truth_wins_a_backtest(design, working):
    record = RECORDS[design]
    ends = censoring_times(np.minimum(LIVES, record), record < LIVES, np.zeros(UNITS, int), 2000.0)
    scores = pd.DataFrame(backtest_scores(*one, record, ends, working) for one in FORECASTS)
    assert list(scores.idxmin()) == [0, 0]
    if working is not None:  # the same as if the end of every record were known
        cut = np.minimum(100 * np.exp(0.5 * NORMAL)[:, None], record)
        exact = crps(cut, np.minimum(LIVES, record)).mean()
        assert scores.at[0, "crps"] == pytest.approx(exact, rel=0.02)


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_backtest_cuts_the_forecasts_of_failed_units_too():
    paths = lines(np.linspace(0.3, 1.6, 12))
    test = bd.backtest(bd.ParametricPathModel(), paths, 2, stop=0.25, level=0.99, **QUIET)
    rows = test.predictions.query("lower < actual < 1 < upper")
    assert len(rows)
    np.testing.assert_allclose(rows["interval_score"], 1 - rows["lower"])


def test_the_truth_wins_the_trials():
    """Straight paths with lognormal speeds and records of three lengths, forecast from the cut."""
    count = 45
    speeds = np.exp(0.6 * stats.norm.ppf((np.arange(count) + 0.5) / count))
    paths = lines(speeds, noise=1e-9)
    paths = paths.keep(paths.time <= np.resize([0.71, 1, 0.81, 1, 0.91], count)[paths.unit_index])
    trials = [trial for trial in plan_trials(paths, 1) if trial.kind == "across units"]
    assert np.hstack([trial.cases.is_censored for trial in trials]).mean() > 0.25

    def forecast(factor, spread):
        each = []
        for cases in (trial.cases for trial in trials):
            gain = cases.limits - cases.seen.value[cases.seen.bounds[1:] - 1]
            gain = np.where(cases.is_newborn, cases.limits - 1, gain)
            each.append(
                ~cases.is_newborn * cases.seen.ages
                + factor * gain * np.exp(spread * NORMAL)[:, None]
            )
        return each

    rivals = [(1, 0.6), (0.8, 0.6), (1.25, 0.6), (1, 0.3), (1, 1.1), (0.6, 0.1)]
    forecasts = [forecast(*one) for one in rivals]
    scores = pd.DataFrame([held_out(trials, one)["score"].to_dict() for one in forecasts])
    assert scores.idxmin().to_dict() == {"across units": 0, "from birth": 0}
    assert stack(trials, [forecasts[0], forecasts[-1]], np.full(2, False))[0] > 0.8
