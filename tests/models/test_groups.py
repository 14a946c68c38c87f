from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from tests.conftest import QUIET, thorough
from tests.examples import problem_of, stan_point
from validation.groups import read, simulate_lots

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")]

SPEEDS = dict(zip("abcdef", [1, 0.6, 1.4, 0.8, 1.2, 1.7], strict=True))
MODELS = {
    "frailty": bd.FrailtyModel(),
    "formula": bd.ParametricPathModel("a + b * t**c", common="c"),
    "state-space": bd.StateSpaceModel(),
    "auto": bd.AutoModel([bd.ParametricPathModel("power"), bd.FPCAModel(), bd.FrailtyModel()]),
}


def lots(count=2, units=9, hot=False, seed=0):
    return simulate_lots(
        dict(list(SPEEDS.items())[:count]), units, np.random.default_rng(seed), hot
    )


def typical(table):
    """The geometric mean of each lot's true lives."""
    return np.exp(np.log(table["life"]).groupby(table["lot"]).mean())


def read_lives(table, **keywords):
    lives = table.drop_duplicates("unit").assign(failed=lambda one: one["life"] < 2000)
    lives["life"] = lives["life"].clip(upper=2000)
    return bd.read_lifetimes(lives, time="life", event="failed", group="lot", **keywords)


@pytest.mark.parametrize("name", [name if name == "frailty" else thorough(name) for name in MODELS])
def test_groups_with_stress_give_the_lives_of_their_own_units(name, tmp_path):
    table = lots(hot=True)
    with collecting_warnings():
        MODELS[name].fit(read(table, stress="celsius"), **QUIET, draws=300).save(
            tmp_path / "fit.nc"
        )
    fit = bd.load(tmp_path / "fit.nc")
    lives = {lot: fit.failure_time(4, stress=60, group=lot, draws=300) for lot in "ab"}
    true = typical(table)
    ratio = bd.compare_lives(lives).loc["b"]
    assert ratio["estimate"] == pytest.approx(true["b"] / true["a"], rel=0.04)
    # Two means of nine log speeds, whose sd is 0.15, differ with a standard error of 0.07.
    assert np.log(ratio["upper"] / ratio["lower"]) / 4 == pytest.approx(0.07, rel=0.4)
    assert fit.mttf(4, stress=60, group="b", draws=300).iloc[0, 0] == pytest.approx(
        true["b"], rel=0.07
    )
    young = read(table, stress="celsius").until(300)
    left = fit.remaining_life(4, young, draws=300).summary()["median"] + 300
    assert np.median(np.abs(left / table.groupby("unit")["life"].first().to_numpy() - 1)) < 0.06
    assert fit.check().loc["groups", "ok"]
    with pytest.raises(ValueError, match="give group=: one of 'a', 'b'"):
        fit.failure_time(4, stress=60)
    with pytest.raises(bd.DataError, match="no lot 'z'"):
        fit.failure_time(4, stress=60, group="z")


def test_a_process_with_groups():
    rng = np.random.default_rng(0)
    steps = rng.gamma(np.repeat([20, 10], 8)[:, None], 0.01, (16, 10))
    table = pd.DataFrame(np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0)])).stack().reset_index()
    table = table.set_axis(["unit", "hours", "wear"], axis=1)
    fit = bd.ProcessModel("gamma", random_rate=False).fit(
        read(table.assign(lot=table["unit"] // 8)), **QUIET
    )
    ratio = bd.compare_lives({lot: fit.failure_time(1, group=lot) for lot in (0, 1)})
    assert ratio.iloc[0, 0] == pytest.approx(steps[:8].sum() / steps[8:].sum(), rel=0.03)


@pytest.fixture(scope="module")
def pooled(isolated):
    return bd.FrailtyModel().fit(read(lots(6, 4)), **QUIET)


def test_a_new_lots_interval_is_the_t_prediction_interval_of_the_lots(pooled):
    logs = np.log(typical(lots(6, 4)))
    margin = stats.t(5).ppf(0.9) * logs.std() * np.sqrt(1 + 1 / 6)
    median = pooled.failure_time(4).quantile(0.5, level=0.8).iloc[0]
    np.testing.assert_allclose(
        median, np.exp(logs.mean() + np.array([0, -margin, margin])), rtol=0.08
    )


def test_a_unit_of_a_new_lot_is_forecast_from_its_own_readings(pooled):
    table = simulate_lots({"z": 0.5}, 6, np.random.default_rng(1))
    with pytest.warns(bd.DataWarning, match=r"not seen 1 group of these units \(z\)"):
        left = pooled.remaining_life(4, read(table).until(500)).summary()
    true = table.groupby("unit")["life"].first().to_numpy() - 500
    assert np.mean(left["median"] / true) == pytest.approx(1, abs=0.06)
    assert ((left["lower"] < true) & (true < left["upper"])).sum() >= 5
    with pytest.raises(bd.DataError, match="Read the units with group='lot'"):
        pooled.remaining_life(4, bd.read_paths(table, unit="unit", time="hours", value="wear"))


def test_the_pooled_prior_is_the_integral_over_the_groups_sd():
    problem = problem_of(bd.CumulativeExposureModel(), read_lives(lots(6, 4)))
    data = problem.stan_data
    floor, count = data["sd_group_floor"], data["n_pooled"]
    unpooled = replace(problem, stan_data=data | {"n_pooled": 0})
    found, expected = [], []
    for seed in range(3):
        _, density, values = stan_point(problem, seed)
        found.append(density - stan_point(unpooled, seed)[1])

        def joint(sd, beta=values["beta"]):
            return stats.norm.pdf(beta, 0, sd).prod() * np.exp(-count * floor**2 / 2 / sd**2) / sd

        expected.append(np.log(integrate.quad(joint, 1e-3, 200, points=[0.1, 1, 10])[0]))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-4)


def test_grouped_lives_equal_a_plain_maximum_likelihood():
    lives = read_lives(lots(3, 12, hot=True), covariates="celsius")
    celsius, group = lives.covariates.values[:, 0], lives.groups.index

    def loss(point):
        life = stats.weibull_min(
            np.exp(point[0]), scale=np.exp(point[2:][group] + point[1] * (celsius - 60))
        )
        return -np.where(lives.failed, life.logpdf(lives.time), life.logsf(lives.time)).sum()

    best = optimize.minimize(loss, [1, 0, 7, 7, 7], method="Powell", tol=1e-10)
    model = bd.CumulativeExposureModel()
    classical = model.fit_classical(lives)
    assert classical.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    fit = model.fit(lives, **QUIET)
    assert fit.log_likelihood().sum("unit").max() == pytest.approx(-best.fun, abs=0.4)
    for one, tolerance in [(classical, 1e-3), (fit, 0.02)]:
        each = {lot: one.failure_time(future={"celsius": 60}, group=lot) for lot in "abc"}
        ratios = bd.compare_lives(each)["estimate"]
        np.testing.assert_allclose(ratios, np.exp(best.x[3:] - best.x[2]), rtol=tolerance)
    young = lives.censored_at(100)
    chances = classical.remaining_life(young, future={"celsius": 60}).cdf(800).iloc[:, 0]
    scale = np.exp(best.x[2:][group])
    so_far = 100 * np.exp(-best.x[1] * (celsius - 60))
    hazards = [((so_far + more) / scale) ** np.exp(best.x[0]) for more in (0, 800)]
    np.testing.assert_allclose(chances, -np.expm1(hazards[0] - hazards[1]), atol=2e-3)


@pytest.mark.parametrize(("power", "start"), [(0.7, 1), (1.3, 1), (1, 1.5)])
def test_groups_that_differ_in_more_than_speed_are_named(power, start):
    table = lots()
    other = start + (table["wear"] - 1).clip(0) ** power
    table["wear"] = table["wear"].where(table["lot"] == "a", other)
    with collecting_warnings() as cautions:
        bd.ParametricPathModel("power").fit_classical(read(table))
    assert any("differ in the shape" in text and "by_group()" in text for text, _ in cautions)


def test_lives_of_unlike_spread_are_named():
    shares = (np.arange(40) + 0.5) / 40
    ages = np.r_[stats.weibull_min(1).ppf(shares), stats.weibull_min(3).ppf(shares)]
    table = pd.DataFrame({"age": ages, "failed": True, "lot": np.repeat(["a", "b"], 40)})
    lives = bd.read_lifetimes(table, time="age", event="failed", group="lot")
    with collecting_warnings():
        finding = bd.CumulativeExposureModel().fit_classical(lives).check().at["groups", "finding"]
    assert "the lives of a spread about 3 times as widely" in finding


def test_no_model_ignores_groups():
    paths = read(lots())
    with pytest.raises(bd.DataError, match="FPCAModel has no groups"):
        bd.FPCAModel().fit(paths)
    with pytest.raises(bd.DataError, match="GeneralPathModel has no groups"):
        bd.GeneralPathModel().fit(paths, None)
    alone = bd.FrailtyModel().fit_classical(paths.by_group()["a"])
    with pytest.warns(bd.DataWarning, match="takes their units as like its own"):
        alone.remaining_life(4, paths.by_group()["b"].until(300))
    with pytest.raises(ValueError, match="no group 'b'"):
        alone.failure_time(4, group="b")


def test_lots_nested_in_stress_need_pooling():
    table = lots(hot=True).assign(lot=lambda one: one["celsius"])
    with pytest.raises(bd.DataError, match="confounded with 'celsius'"):
        bd.FrailtyModel().fit(read(table, stress="celsius"))
