import warnings

import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdeg as bd
from tests.conftest import QUIET, allow_autocorrelation
from tests.examples import likelihood_changes, published

WEATHER = ["UV", "TEMP", "RH"]
SHAPES = {"UV": "decreasing", "TEMP": "decreasing", "RH": "concave"}
TABLE_1 = {
    "initial_level": (-0.04164, -0.04946, -0.03429),
    "sd_intercept": (0.02160, 0.01540, 0.02775),
    "sd_slope": (0.00067, 0.00049, 0.00087),
    "correlation": (-0.478, -0.689, -0.068),
    "sigma": (0.01769, 0.01688, 0.01880),
}


def coating_data():
    paths = published(
        "nist_coating_damage", bd.read_paths, unit="specimen", time="day", value="damage"
    )
    own = published(
        "nist_coating_covariates", bd.read_covariates, unit="specimen", time="day", columns=WEATHER
    )
    return paths, own, bd.datasets.load("nist_coating_starts").set_index("specimen")["start"]


@pytest.fixture(scope="module")
def coating():
    with pytest.warns(bd.DataWarning, match="residuals are autocorrelated"):
        return bd.GeneralPathModel(SHAPES).fit(*coating_data(), **QUIET)


@pytest.fixture(scope="module")
def weather():
    records = published("nist_coating_weather", bd.read_covariates, time="day", columns=WEATHER)
    return bd.CovariateModel(period=365, lags=2, seasonal_variance=["UV", "TEMP"]).fit(
        records, **QUIET
    )


@pytest.mark.published
@pytest.mark.slow
@allow_autocorrelation
class TestThePaper:
    def test_table_1_and_the_shape_of_every_draw(self, coating):
        assert coating.diagnostics.ok
        for name, (_, lower, upper) in TABLE_1.items():
            assert lower < coating.summary().at[name, "estimate"] < upper
        for effect, order in zip(coating.law.effects, [1, 1, 2], strict=True):
            curves = -coating.law.effect(effect, np.linspace(*effect.range, 32)[None])
            assert np.diff(curves, order).max() < 1e-9

    def test_table_2(self, weather):
        table = weather.summary()
        assert weather.diagnostics.ok
        for stem, values in {
            "mean": [24.71, 25.05, 40.01],
            "amplitude": [18.95, 16.54, 4.73],
        }.items():
            rows = table.loc[[f"{stem}[{name}]" for name in WEATHER]]
            assert (abs(rows["estimate"] - values) < rows["sd"]).all()

    @pytest.mark.thorough
    def test_predictions(self, coating, weather):
        median = coating.remaining_life(-0.4, future=weather).summary().at["G18-10", "median"]
        assert 20 < median < 50
        own = coating.remaining_life_distribution(-0.4, "G18-10", future=weather)
        assert own.quantile(0.5).iloc[0, 0] == pytest.approx(median, rel=0.05)
        life = coating.failure_time(-0.4, future=weather, start=(161, 190))
        assert np.diff(life.cdf([50, 150])["estimate"]) > 0.7
        last = coating.expected_failures(-0.4, future=weather).iloc[-1]
        assert last["lower"] <= last["observed"] == 17 <= last["upper"] < last["expected_all"]

    @pytest.mark.thorough
    def test_band_is_the_posteriors_and_not_simulation_noise(self, coating, weather):
        def band(**keywords):
            life = coating.failure_time(-0.4, future=weather, start=175, horizon=90, **keywords)
            return life.cdf(58).iloc[0]

        few, many, shared = band(simulations=16), band(), band(shared=True)
        np.testing.assert_allclose(few, many, atol=0.03)
        assert shared["estimate"] == pytest.approx(many["estimate"], abs=0.03)
        assert shared["upper"] - shared["lower"] > 1.5 * (many["upper"] - many["lower"])


@pytest.mark.parametrize(
    ("intercept", "slope"), [(True, True), (True, False), (False, True), (False, False)]
)
def test_density_equals_scipy(intercept, slope):
    test = bd.datasets.simulate_general_path(units=4, readings=6, seed=1)
    paths = test.paths.until({"1": 40})  # a unit with one reading
    effects = {"UV": "convex", "TEMP": "arrhenius", "RH": "unrestricted"}
    model = bd.GeneralPathModel(effects, knots=1, random_intercept=intercept, random_slope=slope)
    data = model.check(paths, test.covariates, None)
    problem, columns = model.problem(data, True), model._lay_out(data, model.order, 1).columns
    free = problem.stan_data["n_free"]
    prior = problem.stan_data["prior_free"]
    same = paths.unit_index[:, None] == paths.unit_index

    def expected(point, values):
        a, b, rho = (sum(point[name]) for name in ("sd_intercept", "sd_slope", "correlation"))
        lines = columns[:, :2] @ [[a * a, rho * a * b], [rho * a * b, b * b]] @ columns[:, :2].T
        covariance = (
            lines * same
            + point["sigma"] ** 2 * np.eye(len(paths))
            + columns[:, :free] * prior[:, 1] ** 2 @ columns[:, :free].T
        )
        return stats.multivariate_normal.logpdf(
            columns[:, -1], columns[:, :-1] @ np.r_[prior[:, 0], values["terms"]], covariance
        )

    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=1e-5)


def test_constant_covariates_give_the_closed_form(fitted):
    fit = fitted("general-path")
    draws, times = az.extract(fit.idata), np.array([150.0, 180.0, 230.0])[:, None]
    rate = draws["rate"].values - fit.law.effect(fit.law.effects[0], np.array([[20.0]]))[:, 0]
    a, b, rho = (draws[name].values for name in ("sd_intercept", "sd_slope", "correlation"))
    sd = np.sqrt(a**2 + 2 * rho * a * b * times + (b * times) ** 2)
    exact = stats.norm.cdf(-1.0, draws["initial_level"].values + rate * times, sd)
    table = fit.failure_time(-1.0, future={"UV": 20}, draws=4000, simulations=50).cdf(times[:, 0])
    np.testing.assert_allclose(table["estimate"], exact.mean(axis=1), atol=2e-3)
    np.testing.assert_allclose(table["upper"], np.quantile(exact, 0.975, axis=1), atol=3e-3)
    schedule = bd.read_covariates(
        pd.DataFrame({"day": [7, 100, 5000], "UV": 20}), time="day", columns="UV"
    )
    planned = fit.failure_time(-1.0, future=schedule, draws=4000, simulations=50).cdf(times[:, 0])
    np.testing.assert_allclose(planned, table, atol=1e-3)


def test_units_own_lines_equal_the_normal_posterior(fitted):
    fit = fitted("general-path")
    one, some = fit.data.select("3").until(90), fit.law.take(np.arange(1))
    past = fit._conditions.origin(one).past
    lines = some.update(fit.forecaster.readings(one, past))
    design = np.column_stack([np.ones(len(one)), one.time])
    own, shared, rest = some.root[0]
    prior = np.array([[own, 0], [shared, rest]]) @ np.array([[own, shared], [0, rest]])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / some.noise.sigma**2)
    residual = -one.value - some.mean(past, one.unit_index, one.time)[0]
    np.testing.assert_allclose(
        np.ravel([lines.level, lines.slope]),
        covariance @ design.T @ residual / some.noise.sigma[0] ** 2,
    )
    np.testing.assert_allclose(
        np.ravel(lines.root), np.linalg.cholesky(covariance)[np.tril_indices(2)]
    )


@pytest.mark.slow
def test_true_effect_is_found_and_an_absent_one_is_flat():
    test = bd.datasets.simulate_general_path(units=30, seed=2)
    fit = bd.GeneralPathModel({"UV": "decreasing", "RH": "increasing"}).fit(
        test.paths, test.covariates, **QUIET
    )
    uv, _, rh = np.quantile(test.covariates.values, [0.05, 0.95], axis=0).T
    assert np.diff(fit.effect("UV", uv)["estimate"]) == pytest.approx(
        np.diff(test.rate(uv)), rel=0.1
    )
    assert np.diff(fit.effect("RH", rh)["estimate"]) < 0.1 * 0.009


@pytest.mark.slow
def test_arrhenius_energy_with_tied_and_constant_covariates():
    rng, heat = np.random.default_rng(0), np.repeat([40, 55, 70, 85], 4)
    table = pd.DataFrame({"unit": np.repeat(np.arange(16), 10), "t": np.tile(np.arange(1, 11), 16)})
    table = table.assign(heat=heat[table["unit"]], on=table["t"] % 2, site=3.0)
    rate = np.exp(0.5 * 11604.5 * (1 / 358.15 - 1 / (table["heat"] + 273.15))) + 0.3 * table["on"]
    table["y"] = rng.normal(rate.groupby(table["unit"]).cumsum(), 0.05)
    records = bd.read_covariates(table, unit="unit", time="t", columns=["heat", "on", "site"])
    model = bd.GeneralPathModel(
        {"heat": "arrhenius", "on": "increasing", "site": "convex"}, random_slope=False
    )
    with pytest.warns(bd.DataWarning, match="'site' is 3 throughout"):
        fit = model.fit(bd.read_paths(table, unit="unit", time="t", value="y"), records, **QUIET)
    assert fit.summary().at["activation_energy[heat]", "estimate"] == pytest.approx(0.5, abs=0.03)
    assert np.diff(fit.effect("on", [0, 1])["estimate"]) == pytest.approx(0.3, abs=0.06)
    assert not fit.effect("site").to_numpy().any()
    # Each unit keeps its own temperature, which never changed.
    life = fit.remaining_life(11, future={"on": 0.0}, horizon=200).summary(0.99)
    speed = (rate - 0.3 * table["on"]).groupby(table["unit"]).first()
    truth = ((11 - rate.groupby(table["unit"]).sum()) / speed).clip(lower=0).to_numpy()
    assert ((life["lower"] <= truth) & (truth <= life["upper"])).all()
    # The draws' own rates say just how long the rest of the way takes.
    level = fit.predict_level(10)["estimate"].to_numpy()
    rates = [
        np.median(fit.law.rate + fit.law.effects_of({"heat": np.array([h]), "on": np.zeros(1)}))
        for h in heat
    ]
    np.testing.assert_allclose(life["median"], np.maximum(11 - level, 0) / rates, rtol=0.01)


def test_short_schedules_and_strange_weather_are_reported(fitted):
    fit = fitted("general-path")
    short = bd.read_covariates(
        pd.DataFrame({"day": range(1, 151), "UV": 20}), time="day", columns="UV"
    )
    with pytest.warns(bd.ExtrapolationWarning, match="schedule ends after 150"):
        fit.failure_time(-1.0, future=short)
    with pytest.raises(bd.DataError, match="shorter than the horizon"):
        fit.failure_time(-1.0, future=short, horizon=300)
    with pytest.warns(bd.ExtrapolationWarning, match="UV is well outside"):
        fit.failure_time(-1.0, future={"UV": 500})
    for future, message in [
        (None, "Nothing says what 'UV'"),
        ({"uv": 1}, "covariates are 'UV'"),
        (fitted("covariates"), "give start="),
    ]:
        with pytest.raises(bd.DataError, match=message):
            fit.failure_time(-1.0, future=future)


def test_new_units_and_their_levels(fitted):
    fit = fitted("general-path")
    early = fit.data.select(["1", "2"]).until(100)
    with warnings.catch_warnings(action="ignore", category=bd.ExtrapolationWarning):
        life = fit.remaining_life(-1.2, early, future={"UV": 30}).summary()
    for unit, row in life.iterrows():
        level = fit.predict_level(row["age"] + row["median"], early.select(unit), future={"UV": 30})
        assert level["estimate"].item() == pytest.approx(-1.2, abs=0.005)


def accumulated(x, rate, noise, step=20):
    """Simulated units whose level starts at exactly 0, under (unit, day) values of x."""
    table = pd.DataFrame(x).stack().rename_axis(["unit", "day"]).rename("x").reset_index()
    table = table.assign(day=table["day"] + 1, y=np.cumsum(rate(x), axis=1).ravel())
    read = table[table["day"] % step == 0]
    read = read.assign(y=np.random.default_rng(1).normal(read["y"], noise))
    read = pd.concat([read, pd.DataFrame({"unit": range(len(x)), "day": 0, "y": 0.0})])
    return (
        bd.read_paths(read, unit="unit", time="day", value="y"),
        bd.read_covariates(table, unit="unit", time="day", columns="x"),
    )


def test_a_skewed_covariate_keeps_its_effect_in_forecasts():
    x = np.random.default_rng(0).lognormal(0, 2.5, (10, 400))
    data = accumulated(x, lambda x: 0.002 * x / (1 + x), 0.002)
    fit = bd.GeneralPathModel({"x": "increasing"}).fit_classical(*data)
    median = fit.failure_time(0.3, future={"x": 1}).quantile(0.5)["estimate"].item()
    assert median == pytest.approx(300, rel=0.1)
    shared, values = fit.point.law.take(np.arange(2)), np.array([[0.1, 1.0, 5.0]])
    tabled, exact = (shared.effect(shared.effects[0], v) for v in (values.repeat(2, 0), values))
    np.testing.assert_allclose(tabled, exact, atol=1e-5)


@pytest.mark.slow
def test_an_exact_start_is_not_taken_for_noiseless_readings():
    x = np.random.default_rng(0).uniform(0, 1, (60, 1)).repeat(80, axis=1)
    paths, records = accumulated(x, lambda x: 0.01 * (1 + x), 0.05)
    model = bd.GeneralPathModel({"x": "linear"}, random_intercept=False, random_slope=False)
    fit = model.fit(paths.until(40), records, **QUIET)
    table = fit.summary()
    assert table.at["sigma", "lower"] < 0.05 < table.at["sigma", "upper"]
    assert not table.loc["initial_level", ["lower", "upper"]].any()
    unread = fit.remaining_life(0.6, paths.select("0").until(0), future={"x": 0.5}).summary()
    assert unread["median"].item() == pytest.approx(40, rel=0.05)


def test_a_schedule_holds_from_age_0_and_need_only_reach_the_ages_asked(fitted):
    fit = fitted("general-path")
    plan = bd.read_covariates(
        pd.DataFrame({"day": [280, 290, 300], "UV": 20}), time="day", columns="UV"
    )
    units = fit.data.select(["1", "2"]).until({"1": 50})
    planned, steady = (fit.predict_level(300, units, future=f) for f in (plan, {"UV": 20}))
    np.testing.assert_allclose(planned, steady)
    with pytest.raises(bd.DataError, match="ask about earlier ages"):
        fit.predict_level(301, units, future=plan)


def test_a_simulation_that_stops_before_the_failures_says_so(fitted):
    fit = fitted("general-path")
    with pytest.warns(bd.ExtrapolationWarning) as cautions:
        fit.failure_time(-100, future=fitted("covariates"), start=0, draws=4, simulations=2)
    assert any("The simulation stops after" in str(caution.message) for caution in cautions)


def test_a_classical_fit_takes_one_number_of_knots(cases):
    model, data, _ = cases["general-path"]
    one, listed = (model.fit_classical(*data, knots=knots) for knots in (2, [2]))
    assert one.log_likelihood == listed.log_likelihood
