"""Decisions against closed forms and against simulating the policies."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats
from scipy.special import gamma, gammainc

from bayesdeg.cli import main
from bayesdeg.life import LifeDistribution, RemainingLife

COSTS = {"planned_cost": 100, "failure_cost": 1000}


def weibull_cdf(scales, shape, times):
    return -np.expm1(-(np.minimum(times / np.reshape(scales, (-1, 1)), 1e6) ** shape))


def weibull(scales, shape):
    cdf = partial(weibull_cdf, scales, shape)
    return LifeDistribution(cdf, scale=1.0, time_name="years", failure="failure")


def cost_rate(scale, shape, age):
    served = scale * gamma(1 + 1 / shape) * gammainc(1 / shape, (age / scale) ** shape)
    return (100 + 900 * weibull_cdf(scale, shape, age)[:, 0]) / served


def remaining(lives, ages, **keywords):
    settings = {"horizon": np.inf, "time_name": "years", "failure": "failure"}
    units, rng = [*map(str, range(len(ages)))], np.random.default_rng(0)
    return RemainingLife(lives, units=units, ages=np.array(ages), rng=rng, **settings | keywords)


@pytest.mark.parametrize("shape", [1.3, 3, 25])
@pytest.mark.parametrize("scales", [[10.0], np.exp(np.linspace(2, 3, 41))])
def test_replacement_against_the_closed_form(scales, shape):
    scales = np.array(scales)
    best = optimize.minimize_scalar(lambda t: cost_rate(scales, shape, t).mean(), bounds=(0.1, 30))
    row = weibull(scales, shape).replacement(**COSTS, level=0.9).iloc[0]
    assert row["age"] == pytest.approx(best.x, rel=0.025)
    assert row["cost_rate"] == pytest.approx(best.fun, rel=1e-3)
    ends = np.quantile(cost_rate(scales, shape, row["age"]), [0.05, 0.95])
    np.testing.assert_allclose(row[["lower", "upper"]], ends, rtol=1e-3)
    unplanned = np.mean(1000 / (scales * gamma(1 + 1 / shape)))
    assert row["saving"] == pytest.approx(1 - best.fun / unplanned, abs=2e-3)


def test_the_cost_rate_is_that_of_a_long_simulated_run():
    lives = 10 * np.random.default_rng(0).weibull(3, 400_000)
    rates = [
        np.where(lives < age, 1000, 100).sum() / lives.clip(max=age).sum() for age in (4, np.inf)
    ]
    found = weibull([10.0], 3).cost_rate([4, np.inf], **COSTS)["estimate"]
    np.testing.assert_allclose(found, rates, rtol=0.005)


@pytest.mark.parametrize(("shape", "failure_cost"), [(1, 1000), (0.7, 1000), (3, 100)])
def test_it_says_when_replacing_early_never_pays(shape, failure_cost):
    with pytest.warns(UserWarning, match="never pays"):
        row = (
            weibull([10.0], shape).replacement(planned_cost=100, failure_cost=failure_cost).iloc[0]
        )
    assert (row["age"], row["saving"]) == (np.inf, 0)
    assert row["cost_rate"] == pytest.approx(failure_cost / 10 / gamma(1 + 1 / shape), rel=2e-3)


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        ((-1, 5), "planned_cost must be"),
        ((1, np.nan), "failure_cost must"),
        ((9, 5), "their order"),
    ],
)
def test_bad_costs(costs, message):
    for ask in (weibull([1.0], 2).replacement, remaining(np.ones((9, 1)), [0.0]).maintenance):
        with pytest.raises(ValueError, match=message):
            ask(planned_cost=costs[0], failure_cost=costs[1])


def test_assurance_is_the_share_of_draws_that_meet_the_target():
    scales = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.3, scale=14)
    life, needed = weibull(scales, 2), 5 / np.sqrt(-np.log(0.9))
    assert life.assurance(5, 0.9) == pytest.approx(
        stats.lognorm.sf(needed, 0.3, scale=14), abs=1e-3
    )
    point = life.plot_assurance(5, 0.9, ax=Figure().subplots()).lines[1].get_xydata()
    assert point.tolist() == [[0.9, life.assurance(5, 0.9)]]
    with pytest.raises(ValueError, match="reliability must lie between"):
        life.assurance(5, 90)


def test_maintenance_against_each_units_own_optimum():
    shares = (np.arange(4000) + 0.5) / 4000
    ages, left = (
        [5.0, 5, 0, 5],
        [stats.lognorm(0.3, scale=2), stats.lognorm(0.1, scale=9), stats.expon()],
    )
    lives = np.transpose([*(one.ppf(shares) for one in left), -shares]) + ages
    found = remaining(lives, ages)
    table = found.maintenance(**COSTS, risk=0.02)
    for unit in range(2):
        times = np.linspace(0, 12, 6001)
        served = ages[unit] + np.cumsum(left[unit].sf(times)) * 0.002
        best = times[np.argmin((100 + 900 * left[unit].cdf(times)) / served)]
        np.testing.assert_allclose(table.iloc[unit], [best, left[unit].ppf(0.02)], rtol=0.01)
    assert (table["replace_in"].iloc[2], list(table.iloc[3])) == (np.inf, [0, 0])
    drawn = found.plot_maintenance(**COSTS, risk=0.02, ax=Figure().subplots()).lines[1]
    np.testing.assert_allclose(drawn.get_xdata(), table["inspect_in"][:3].sort_values())


def exponential_chances(rates, times, stops):
    yield (-np.expm1(-rates * time) for time in times)


@pytest.mark.parametrize("is_grouped", [False, True])
def test_renewed_exponential_lives_make_a_mixed_poisson_count(is_grouped):
    rng, scales = np.random.default_rng(1), np.tile([2.0, 4.0], 2000)
    keywords = {
        "counts": np.array([12]),
        "chances": partial(exponential_chances, 1 / scales[:, None]),
    }
    size = 1 if is_grouped else 12
    lives = rng.exponential(scales[:, None], (4000, size))
    found = remaining(lives, [0.0] * size, **keywords if is_grouped else {})
    table = found.count_distribution([2, 8], replace=weibull(scales, 1))
    for horizon in table:
        exact = stats.poisson.cdf(table.index.to_numpy()[:, None], 12 * horizon / scales[:2]).mean(
            1
        )
        np.testing.assert_allclose(table[horizon].cumsum(), exact, atol=0.025)
    periods = found.failure_count([2, 8], per_period=True, replace=weibull(scales, 1))["expected"]
    np.testing.assert_allclose(periods, [9, 27], rtol=0.02)
    with pytest.raises(ValueError, match="life of a new unit"):
        found.spares(8, replace=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.thorough
def test_the_commands_and_the_report_give_the_same_decisions(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, costs = fitted("frailty"), "--planned-cost 100 --failure-cost 1000"
    fit.save("fit.nc")
    life, left = fit.failure_time(7), fit.remaining_life(7)
    best, plan = life.replacement(**COSTS), left.maintenance(**COSTS, risk=0.01)
    for flags, expected in [
        (costs, best),
        (f"{costs} --risk 0.01", plan),
        ("--assurance 1.5 0.9", pd.DataFrame({"assurance": [life.assurance(1.5, 0.9)]})),
        ("--horizons 4 --replace", left.failure_count(4, replace=True)),
    ]:
        assert main(f"predict fit.nc --threshold 7 {flags} -o out.csv".split()) == 0
        np.testing.assert_allclose(pd.read_csv("out.csv")[list(expected)], expected)
    assert left.failure_count(4, replace=True)["lower"].item() > 8
    assert main(f"report fit.nc --threshold 7 {costs} --assurance 1.5 0.9 -o a.html".split()) == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    for words in (
        f"costs {best['saving'].item():.0%} less",
        f"replace unit {plan['replace_in'][~left.failed].idxmin()} first",
        f"survive 1.5 time units is {life.assurance(1.5, 0.9):.0%}",
    ):
        assert words in page
    drawn = life.plot_replacement(**COSTS, ax=Figure().subplots()).lines[0].get_ydata()
    assert drawn.min() == pytest.approx(best["cost_rate"].item(), rel=0.01)
    with pytest.raises(ValueError, match="both planned_cost and failure_cost"):
        fit.report("a.html", 7, planned_cost=1)
