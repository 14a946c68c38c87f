"""Risks and plans against distributions that are known exactly."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.life.bootstrap import BootstrapLife
from tests.conftest import QUIET

COSTS = {"planned_cost": 1, "failure_cost": 10}
GRID = (np.arange(1000) + 0.5) / 1000


def remaining(lives, ages, **more):
    keywords = {"horizon": 1e3, "time_name": "years", "failure": "failure"}
    names = list(map(str, range(len(ages))))
    rng = np.random.default_rng(0)
    return bd.RemainingLife(lives, units=names, ages=np.array(ages), rng=rng, **keywords | more)


def weibull(scales, times, shape=3):
    return -np.expm1(-((times / np.array(scales)[:, None]) ** shape))


def life(scales, **more):
    return bd.LifeDistribution(partial(weibull, scales), scale=1, time_name="t", failure="", **more)


def test_a_unit_that_has_probably_failed_is_the_most_urgent():
    lives = np.tile(np.where(GRID < 0.9, 1.0, 12 + GRID)[:, None], 2)
    found = remaining(lives, [3.0, 3.0], is_past=np.array([True, False]))
    np.testing.assert_allclose(found.summary()["median"], [0, 9.95], atol=0.01)
    np.testing.assert_allclose(found.cdf(1), 0.9)
    assert found.failure_count(1)["expected"].item() == pytest.approx(1.8)
    assert (found.maintenance(**COSTS) == 0).all(axis=None)


def test_drawn_lives_say_when_they_cannot_show_a_risk():
    found = remaining(10 + stats.norm.ppf(GRID)[:, None], [3.0])
    assert found.maintenance(**COSTS)["inspect_in"].item() == pytest.approx(7 - 1.645, abs=0.01)
    with pytest.warns(UserWarning, match="cannot show so small a risk"):
        table = found.maintenance(planned_cost=1, failure_cost=3000, risk=1e-6)
    assert table.isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.parametrize(("failures", "survivors"), [(20, 80), (6, 1500)])
def test_a_plan_for_a_young_unit_is_that_for_a_new_one(failures, survivors):
    ages = np.r_[60 * ((np.arange(failures) + 0.5) / failures) ** 0.4, 60, 1e-9]
    table = pd.DataFrame({"age": ages, "failed": ages < 60, "count": 1})
    table.loc[failures:, ["failed", "count"]] = [(False, survivors), (False, 1)]
    lives = bd.read_lifetimes(table, time="age", event="failed", count="count")
    fit = bd.CumulativeExposureModel().fit(lives, **QUIET)
    new = fit.failure_time()
    for ratio in (10, 3000):
        costs = {"planned_cost": 1, "failure_cost": ratio}
        plan = fit.remaining_life().maintenance(**costs, risk=1e-6).iloc[-1]
        assert plan["replace_in"] == pytest.approx(new.replacement(**costs)["age"].item(), rel=0.05)
        assert plan["inspect_in"] == pytest.approx(new.predictive_quantile(1e-6).item(), rel=0.1)


def test_lives_past_the_horizon_are_not_free():
    whole = life([1.0]).replacement(**COSTS)
    with pytest.warns(bd.ExtrapolationWarning, match="outlive the horizon"):
        short = life([1.0], horizon=0.6).replacement(**COSTS)
    np.testing.assert_allclose(short[["age", "saving"]], whole[["age", "saving"]], rtol=0.02)


def test_a_predictive_quantile_inverts_the_mean_cdf():
    mixed = life([1.0, 2.0, 4.0])
    age = mixed.predictive_quantile(0.05).item()
    assert weibull([1, 2, 4], np.array([[age]])).mean() == pytest.approx(0.05)
    assert age < 0.75 * mixed.quantile(0.05)["estimate"].item()


def test_replacements_from_a_classical_life_carry_its_bootstrap():
    fleet = remaining(np.full((1000, 50), 1.001), [1.0] * 50)
    replicates = life(np.exp(0.5 * stats.norm.ppf(GRID)))
    counts = [
        fleet.failure_count(5, replace=one).iloc[0]
        for one in (BootstrapLife(life([1.0]), replicates, False), replicates)
    ]
    pd.testing.assert_series_equal(*counts)


@pytest.mark.slow
@pytest.mark.parametrize("share", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("sigma", [0.4, 3.3])
def test_the_default_prior_leaves_a_large_fleet_to_its_data(share, sigma):
    failures = 1000 * GRID[12::25] ** sigma
    counts = [1] * 40 + [round(40 / share)]
    table = pd.DataFrame({"age": np.r_[failures, 1000], "failed": [1] * 40 + [0], "count": counts})
    lives = bd.read_lifetimes(table, time="age", event="failed", count="count")
    model = bd.CumulativeExposureModel()
    found, best = model.fit(lives, **QUIET).summary(), model.fit_classical(lives).summary()
    gap = found.at["sigma", "estimate"] - best.at["sigma", "estimate"]
    assert abs(gap) < 0.4 * found.at["sigma", "sd"]


def test_points_after_a_late_entry_are_on_the_footing_of_the_line():
    ages = 100 * stats.weibull_min.ppf(GRID[::2], 2)
    table = pd.DataFrame({"age": ages[ages > 80], "entry": 80, "failed": 1})
    lives = bd.read_lifetimes(table, time="age", event="failed", entry="entry")
    ax = bd.CumulativeExposureModel().fit_classical(lives).plot()
    age, height = next(line for line in ax.lines if "Kaplan" in line.get_label()).get_data()
    np.testing.assert_allclose(height, 2 * np.log(np.array(age) / 100), atol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_remaining_life_under_six_stresses_covers_the_exact_posterior():
    rng = np.random.default_rng(0)
    names = [f"s{k}" for k in range(6)]
    stress = rng.choice([2.0, 3.0], (16, 6))
    speed = np.exp((stress - 2.5) @ np.full(6, 0.3))[:, None]
    steps = np.c_[np.zeros(16), rng.normal(speed, 0.15 * np.sqrt(speed), (16, 6))]
    table = pd.DataFrame(np.repeat(stress, 7, axis=0), columns=names)
    table = table.assign(unit=table.index // 7, t=table.index % 7, y=steps.cumsum(axis=1).ravel())
    columns = {"unit": "unit", "time": "t", "value": "y"}
    paths = bd.read_paths(table, **columns, stress=names, stress_unit=dict.fromkeys(names))
    fit = bd.ProcessModel(random_rate=False, acceleration="exponential").fit(paths, **QUIET)
    found = fit.remaining_life(60, stress=dict.fromkeys(names, 0.5)).summary().iloc[0]

    draws = fit.record.draws
    speed = np.exp(draws("beta") @ (0.5 - np.array(fit.forecaster.acceleration.reference)))
    distance = 60 - paths.value[6]
    shape = (distance / draws("sigma")) ** 2
    exact = stats.invgauss(distance / draws("rate") / shape, scale=shape)
    held = exact.cdf(found["upper"] * speed) - exact.cdf(found["lower"] * speed)
    assert held.mean() == pytest.approx(0.95, abs=0.025)
