import arviz as az
import numpy as np
import pandas as pd
import pytest
import stanli
from scipy import stats

import bayesdeg as bd
from bayesdeg.engine.interface import program_text
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure import problem as exposure
from tests.conftest import QUIET
from tests.examples import likelihood_changes, published

SCIPY = {
    "weibull": stats.gumbel_l,
    "lognormal": stats.norm,
    "loglogistic": stats.logistic,
    "frechet": stats.gumbel_r,
}

# mu, sigma, beta and the log likelihood, from SPREDA, survreg and lifelines.
REFERENCE = {
    ("product2", "weibull"): (8.227, 1.066, [1.643], -503.211),
    ("product2", "lognormal"): (9.232, 2.545, [1.792], -507.888),
    ("shock", "weibull"): (10.2299, 0.3164, [], -123.995),
    ("shock", "lognormal"): (10.1448, 0.5301, [], -124.609),
    ("transformers", "weibull"): (5.0626, 0.9072, [], -123.123),
}


def reference_data(name):
    if name == "shock":
        return published("shock_absorbers", bd.read_lifetimes, time="km", event="failed"), None
    if name == "transformers":
        table = bd.datasets.load(name).query("group == 'MC_Old'")
        return bd.read_lifetimes(table, time="age", event="failed", entry="entry_age"), None
    lives = published(
        "product2_lifetimes", bd.read_lifetimes, unit="unit", time="time", event="failed"
    )
    return lives, published(
        "product2_covariates", bd.read_covariates, unit="unit", time="time", columns=["x1"]
    )


@pytest.mark.published
@pytest.mark.slow
@pytest.mark.parametrize(("name", "distribution"), REFERENCE)
def test_other_programs_estimates(name, distribution):
    mu, sigma, beta, value = REFERENCE[name, distribution]
    model, data = bd.CumulativeExposureModel(distribution), reference_data(name)
    fit = model.fit(*data, **QUIET)
    terms = fit._lives.likelihood.terms(np.array([[mu]]), np.array([[sigma]]), np.array([beta]))
    assert terms.sum() == pytest.approx(value, abs=1e-3)
    table = fit.summary().drop("scale")
    assert ((table["lower"] < [mu, *beta, sigma]) & (table["upper"] > [mu, *beta, sigma])).all()
    assert model.fit_classical(*data).log_likelihood == pytest.approx(value, abs=0.01)


@pytest.mark.parametrize("distribution", FAMILIES)
def test_density_equals_a_plain_loop(distribution):
    fleet = bd.datasets.simulate_exposure(units=15, mu=3.5, seed=1)
    table = fleet.lifetimes.to_frame().assign(entry=lambda t: t["week"] * np.arange(15) % 2 / 4)
    records = fleet.covariates.to_frame().assign(
        heat=lambda t: 40 + 5 * np.sin(t["week"]), volts=lambda t: t["unit"].astype(int)
    )
    model = bd.CumulativeExposureModel(
        distribution, {"usage": "linear", "heat": "arrhenius", "volts": "power"}
    )
    lives = bd.read_lifetimes(table, unit="unit", time="week", event="failed", entry="entry")
    covariates = bd.read_covariates(records, unit="unit", time="week", columns=list(model.effects))
    setup, family = model.check(lives, covariates, None), SCIPY[distribution]

    def expected(point, values):
        labelled = setup.label({k: np.array([[values[k]]]) for k in ("log_scale", "sigma", "beta")})
        mu, beta, sigma, total = *(labelled[k][1][0, 0] for k in ("mu", "beta", "sigma")), 0
        for unit, life, failed, entry in table.to_numpy():
            own = records[records["unit"] == unit]
            rate = np.exp(
                np.column_stack(
                    [own["usage"], -11604.518 / (own["heat"] + 273.15), np.log(own["volts"])]
                )
                @ beta
            )
            end, start = (
                rate @ np.diff(np.minimum(own["week"], age), prepend=0) for age in (life, entry)
            )
            z = (np.log(end) - mu) / sigma
            total += (
                family.logpdf(z) + np.log(rate[-1] / sigma / end) if failed else family.logsf(z)
            )
            total -= family.logsf((np.log(start) - mu) / sigma) if entry else 0
        return total

    np.testing.assert_allclose(
        *likelihood_changes(
            exposure.ExposureProblem(setup, model.prior_table, True).problem(None), expected
        ),
        atol=1e-4,
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_families_stay_finite_in_the_tails_in_both_languages(name):
    z, family = np.array([-300.0, -35, -3, 0, 3, 35, 300]), FAMILIES[name]
    np.testing.assert_allclose(family.log_survival(z)[1:-1], SCIPY[name].logsf(z)[1:-1], rtol=1e-6)
    np.testing.assert_allclose(family.inverse(family.log_survival(z[2:])), z[2:], atol=1e-6)
    code = f"functions {{ {program_text('functions/life_families')} }}"
    for kind, plural in [("log_survival", "log_survivals"), ("log_density", "log_densities")]:
        function = stanli.Function(f"family_{plural}", stan_code=code)
        found = function(z=z, family=np.array([int(name == n) for n in FAMILIES]))
        assert np.isfinite(found).all()
        np.testing.assert_allclose(found, getattr(family, kind)(z), rtol=1e-4, atol=1e-12)


def test_shortcut_is_checked_and_a_failed_one_is_replaced(cases, fitted, monkeypatch):
    quick = fitted("exposure")
    assert quick.record.run["shortcut_error"] < exposure.TOLERANCE
    original = exposure.ExposureProblem.shortcut

    def spoilt(self):
        found = original(self)
        found.polynomial[:, 0] += 0.05
        return found

    monkeypatch.setattr(exposure.ExposureProblem, "shortcut", spoilt)
    exact = quick.model.fit(*cases["exposure"][1], **QUIET)
    assert "shortcut_error" not in exact.record.run
    assert (
        (exact.summary() - quick.summary())["estimate"].abs() < 0.15 * quick.summary()["sd"]
    ).all()


def test_remaining_life_is_equation_9(fitted):
    fit = fitted("exposure")
    draws = az.extract(fit.idata)
    rul = fit.remaining_life(future={"usage": 0.5}, draws=4000)
    unit = rul.summary().index[0]
    own, beta = fit.covariates.to_frame().query("unit == @unit"), draws["beta"].values[0]
    so_far = np.exp(np.outer(beta, own["usage"])).sum(axis=1)
    weibull = stats.weibull_min(1 / draws["sigma"].values, scale=np.exp(draws["mu"].values))
    chance = np.mean(1 - weibull.sf(so_far + 30 * np.exp(0.5 * beta)) / weibull.sf(so_far))
    assert rul.cdf(30).at[unit, 30] == pytest.approx(chance)
    assert rul.cdf(rul.summary().at[unit, "median"]).loc[unit].item() == pytest.approx(
        0.5, abs=0.01
    )
    new = fit.failure_time(future={"usage": 0.5}).cdf(30)["estimate"].item()
    assert new == pytest.approx(weibull.cdf(30 * np.exp(0.5 * beta)).mean())


@pytest.mark.slow
def test_records_after_the_freeze_change_nothing_and_warranty_caps_the_count(fitted):
    fit = fitted("exposure")
    later = fit.data.to_frame().assign(week=lambda t: t["week"] + 1, usage=9.0)
    extended = bd.read_covariates(
        pd.concat([fit.covariates.to_frame(), later]), unit="unit", time="week", columns="usage"
    )
    usage = bd.CovariateModel().fit(fit.covariates, **QUIET)
    one, other = (
        f.remaining_life(future=usage, horizon=30)
        for f in (fit, fit.model.fit(fit.data, extended, **QUIET))
    )
    pd.testing.assert_frame_equal(one.failure_count([10, 30]), other.failure_count([10, 30]))
    pd.testing.assert_frame_equal(one.summary(), other.summary())
    left = (45 - one.summary()["age"]).clip(0, 30)
    chances = one.cdf(np.unique(left))
    expected = sum(chances.at[unit, time] for unit, time in left.items())
    assert one.failure_count(30, warranty=45)["expected"].item() == pytest.approx(expected)


def test_no_failures_warn_and_sample_cleanly():
    lives = bd.read_lifetimes(
        pd.DataFrame({"t": np.linspace(5, 50, 20), "e": "censored"}), time="t", event="e"
    )
    with pytest.warns(bd.DataWarning, match="prior is doing the work"):
        fit = bd.CumulativeExposureModel().fit(lives, **QUIET)
    # Importance sampling from the prior is exact here.
    rng = np.random.default_rng(0)
    scale, sigma = 150 * np.exp(rng.normal(0, 4, 200_000)), 0.7 * np.exp(rng.normal(0, 1, 200_000))
    weight = np.exp(
        -np.exp(np.minimum(np.log(lives.time[:, None] / scale) / sigma, 50)).sum(axis=0)
    )
    assert np.log(fit.record.draws("scale")).mean() == pytest.approx(
        np.average(np.log(scale), weights=weight), abs=0.25
    )


@pytest.mark.slow
def test_three_covariates_are_recovered():
    fleet = bd.datasets.simulate_exposure(
        units=1500, mu=5.5, beta={"a": 1, "b": -0.5, "c": 0}, seed=1
    )
    table = (
        bd.CumulativeExposureModel().fit(fleet.lifetimes, fleet.covariates, **QUIET).summary(0.999)
    )
    for name, truth in fleet.parameters.items():
        assert table.at[name, "lower"] < truth < table.at[name, "upper"]


@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
def test_a_harsh_schedule_equals_its_constant(fitted):
    fit, table = fitted("exposure"), pd.DataFrame({"week": [100, 200], "usage": 7.0})
    plan = bd.read_covariates(table, time="week", columns="usage")
    planned, steady = (
        fit.failure_time(future=future, draws=500, simulations=1).quantile([0.01, 0.5])
        for future in (plan, {"usage": 7.0})
    )
    np.testing.assert_allclose(planned, steady, rtol=0.02)


@pytest.mark.slow
def test_simulated_loads_below_0_invent_no_failures():
    fleet = bd.datasets.simulate_exposure(units=150, beta=0.0, mu=4.5, seed=1)
    table = fleet.covariates.to_frame()
    table["usage"] = np.random.default_rng(0).gamma(4, 0.25, len(table))
    loads = bd.read_covariates(table, unit="unit", time="week", columns="usage")
    fit = bd.CumulativeExposureModel(effects={"usage": "power"}).fit(
        fleet.lifetimes, loads, **QUIET
    )
    assert fit.summary().at["beta[usage]", "lower"] < 0
    simulated, steady = (
        fit.remaining_life(future=future, horizon=10, draws=1000).failure_count(10)
        for future in (bd.CovariateModel(lags=0).fit_classical(loads), {"usage": 1.0})
    )
    np.testing.assert_allclose(simulated, steady, rtol=0.2, atol=1)


def test_residuals_are_the_hazard_since_entry():
    fleet = bd.datasets.simulate_exposure(units=80, beta=0.0, mu=4, seed=1)
    table = fleet.lifetimes.to_frame().assign(entry=lambda t: t["week"] * (t.index % 2) / 3)
    lives = bd.read_lifetimes(table, unit="unit", time="week", event="failed", entry="entry")
    fit = bd.CumulativeExposureModel().fit_classical(lives)
    estimates, found = fit.summary()["estimate"], fit.residuals()
    weibull = stats.weibull_min(1 / estimates["sigma"], scale=estimates["scale"])
    np.testing.assert_allclose(
        found["hazard"], weibull.logsf(lives.entry) - weibull.logsf(lives.time)
    )
    saturated = stats.poisson.logpmf(lives.failed, lives.failed)
    deviance = 2 * (saturated - stats.poisson.logpmf(lives.failed, found["hazard"]))
    np.testing.assert_allclose(found["residual"] ** 2, deviance)
    assert (found["residual"][~lives.failed] < 0).all()
