"""Priors that mean something: each moves what it names, beliefs about life, and carried fits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import bayesdeg as bd
from bayesdeg.core.parameters import stem_of, takes_lognormal
from bayesdeg.priors import Life, LogNormal, Normal
from tests.conftest import QUIET, allow_autocorrelation, thorough
from tests.examples import changed, cracks, levelling_paths, lines

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning"),
]
unchecked = pytest.mark.filterwarnings(
    "ignore::bayesdeg.DataWarning", "ignore::bayesdeg.ConvergenceWarning"
)

BRIEF = QUIET | {"chains": 2, "draws": 300}
LEVELLING = "top * (1 - exp(-t / scale))"
SINGLE = ["frailty", "parametric", "process", "fpca", "covariates", "exposure", "addt"]


def median_life(fit, *threshold, **keywords):
    return fit.failure_time(*threshold, **keywords).quantile(0.5).iloc[0, 0]


@unchecked
@pytest.mark.parametrize("name", [*SINGLE, thorough("general-path"), thorough("state-space")])
def test_every_prior_holds_the_parameter_of_its_name(name, cases, fitted):
    """Each gets a tight prior half a posterior sd up, and so an sd gets a lognormal."""
    (model, data, _), summary = cases[name], fitted(name).summary()
    priors, aims = {}, {}
    for parameter in fitted(name).prior_summary().index:
        estimate, sd = summary.loc[parameter, ["estimate", "sd"]]
        aims[parameter] = aim = estimate + sd / 2
        is_log = takes_lognormal(model.parameters()[stem_of(parameter)])
        priors[parameter] = LogNormal(aim, sd / 20 / aim) if is_log else Normal(aim, sd / 20)
    held = replace(model, priors=priors).fit(*data, **BRIEF).summary()
    gaps = (held["estimate"] - pd.Series(aims)) / summary["sd"]
    assert gaps[list(aims)].abs().max() < 0.1, gaps.dropna()


@unchecked
@pytest.mark.parametrize(
    ("model", "speed"),
    [
        (bd.FrailtyModel(transform="log"), "rate"),
        (bd.ProcessModel(transform="log"), "rate"),
        (bd.ParametricPathModel(transform="log"), "mean[rate]"),
    ],
)
def test_a_slower_prior_lengthens_life_and_leaves_the_noise(model, speed):
    paths = cracks().select(["3", "9", "14", "19"])
    free = model.fit(paths, **QUIET)
    slower = 0.76 * free.summary().loc[speed, "estimate"]
    prior = LogNormal(slower, 0.01) if speed == "rate" else Normal(slower, slower / 100)
    held = replace(model, priors={speed: prior}).fit(paths, **QUIET)
    assert median_life(held, 1.6) / median_life(free, 1.6) == pytest.approx(1 / 0.76, rel=0.1)
    noise = [fit.summary().loc["sigma", "estimate"] for fit in (held, free)]
    assert noise[0] == pytest.approx(noise[1], rel=0.25)


@pytest.mark.filterwarnings("ignore::bayesdeg.ConvergenceWarning")
def test_a_prior_against_the_data_warns_and_stays_with_the_fit(tmp_path):
    paths = lines(np.linspace(0.8, 1.4, 12))
    with pytest.warns(bd.DataWarning, match=r"mean\[rate\] has the prior .* data put it at"):
        fit = bd.ParametricPathModel(priors={"mean[rate]": Normal(2, 0.05)}).fit(paths, **QUIET)
    fit.save(tmp_path / "fit.nc")
    assert not bd.load(tmp_path / "fit.nc").check().loc["priors", "ok"]
    with pytest.warns(bd.DataWarning, match="has the prior|disagrees"):
        assert "has the prior" in fit.failure_time(2).notes[0]
    fair = bd.ParametricPathModel(priors={"mean[rate]": Normal(1.2, 0.05)}).fit(paths, **QUIET)
    assert fair.check().loc["priors", "ok"]


def few_failures():
    life = 9000 * np.random.default_rng(3).weibull(2, 12)
    table = pd.DataFrame({"hours": np.minimum(life, 4000), "failed": life < 4000})
    return table, bd.read_lifetimes(table, time="hours", event="failed")


def test_a_belief_about_b10_equals_a_grid():
    (table, lives), belief = few_failures(), Life(2000, 8000)
    priors = {"life": belief, "sigma": LogNormal(0.5, 0.4)}
    fit = bd.CumulativeExposureModel(priors=priors).fit(lives, **QUIET)
    b10, sigma = np.geomspace(300, 30_000, 600)[:, None], np.geomspace(0.05, 5, 200)
    law = stats.weibull_min(1 / sigma, scale=b10 / (-np.log(0.9)) ** sigma)
    density = sum((law.logpdf if failed else law.logsf)(age) for age, failed in table.to_numpy())
    density += stats.norm.logpdf(np.log(b10), np.log(4000), np.log(2) / 1.96)
    density += stats.norm.logpdf(np.log(sigma), np.log(0.5), 0.4)
    expected = np.interp([0.5, 0.05, 0.95], softmax(density).sum(axis=1).cumsum(), b10[:, 0])
    np.testing.assert_allclose(fit.failure_time().quantile(0.1, 0.9).iloc[0], expected, rtol=0.04)
    assert fit.prior_sensitivity().loc["B10", "sensitive"]
    assert "B10 of 2000 to 8000" in fit.prior_summary().loc["life", "prior"]


def test_the_prior_of_a_belief_under_stress_is_the_belief(cases):
    model, data, _ = cases["exposure"]
    belief = Life(20, 80, p=0.05, stress={"usage": 1.0})
    prior = replace(model, priors={"life": belief}).prior_predictive(*data, **QUIET)
    found = prior.failure_time(future={"usage": 1.0}).quantile(0.05).iloc[0]
    np.testing.assert_allclose(found, [40, 20, 80], rtol=0.08)


@pytest.mark.parametrize(
    "model",
    [
        bd.ParametricPathModel(),
        thorough(bd.ParametricPathModel("a + b * t")),
        thorough(bd.FrailtyModel()),
    ],
)
def test_a_belief_about_paths_weighs_as_its_precision_says(model):
    paths = lines(np.random.default_rng(0).lognormal(0, 0.1, 10))
    free = model.fit(paths, **QUIET)
    logs = np.log(free.failure_time(2).to_xarray(p=0.5)["life"].values)
    low, middle, high = np.quantile(logs, [0.16, 0.5, 0.84])
    sd = (high - low) / 2
    belief = Life(*np.exp(middle + sd + np.array([-1.96, 1.96]) * sd), p=0.5, threshold=2)
    fit = replace(model, priors={"life": belief}).fit(paths, **QUIET)
    assert (np.log(median_life(fit, 2)) - middle) / sd == pytest.approx(0.5, abs=0.2)
    share = fit.prior_sensitivity(2).loc["median life", "prior_share"]
    assert share == pytest.approx(0.5, abs=0.2)
    assert not free.prior_sensitivity(2).loc["median life", "sensitive"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Life(8, 2), "low must be below high"),
        (lambda: bd.FrailtyModel(priors={"life": Life(1, 2)}), "threshold="),
        (lambda: bd.FrailtyModel(priors={"rate": Life(1, 2)}), "Give a belief about life as"),
        (lambda: bd.FPCAModel(priors={"life": Life(1, 2, threshold=3)}), "cannot take"),
        (lambda: bd.CumulativeExposureModel(priors={"life": Life(1, 2, threshold=3)}), "no thresh"),
    ],
)
def test_a_belief_that_cannot_be_used(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@unchecked
@pytest.mark.parametrize("name", [*SINGLE, thorough("general-path"), thorough("state-space")])
@pytest.mark.filterwarnings("ignore:These priors do not carry")
def test_every_fit_carries_forward_and_knows_its_sensitivity(name, cases, fitted, tmp_path):
    (model, data, question), fit = cases[name], fitted(name)
    priors = fit.as_priors()
    again = replace(model, priors=priors).fit(*data, **BRIEF)
    again.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").model == again.model
    assert set(again.prior_summary().query("source == 'user'").index) == set(priors)
    assert again.check().loc["priors", "ok"]
    # The same data twice: about 0.71 of the width.
    assert 0.55 < (again.summary()["sd"] / fit.summary()["sd"]).filter(priors).median() < 0.9
    table = fit.prior_sensitivity(**question)
    assert ("B10" in table.index) == (name != "covariates")
    assert np.isfinite(table[["shift", "prior_share"]]).all(axis=None)


def test_an_earlier_test_mends_one_that_stopped_early():
    model, stopped = bd.ParametricPathModel(LEVELLING), levelling_paths(8, end=150, seed=1)
    earlier = model.fit(levelling_paths(30), **QUIET)
    narrow, wide = (
        replace(model, priors=earlier.as_priors(widen)).fit(stopped, **QUIET).failure_time(7)
        for widen in (1, 4)
    )
    narrow, wide = (life.quantile(0.5).iloc[0] for life in (narrow, wide))
    assert narrow["lower"] < -800 * np.log(0.3) < narrow["upper"] < 1.3 * narrow["lower"]
    assert wide["upper"] - wide["lower"] > narrow["upper"] - narrow["lower"]


@allow_autocorrelation
def test_a_prior_whose_meaning_changed_is_left_out_with_a_warning():
    model, paths = bd.ParametricPathModel("power"), lines(np.linspace(0.8, 1.4, 12))
    priors = model.fit(paths, **QUIET).as_priors()
    with pytest.warns(bd.DataWarning, match=r"mean\[log_change\].* another duration"):
        fit = replace(model, priors=priors).fit(paths.until(0.6), **QUIET)
    sources = fit.prior_summary()["source"]
    assert list(sources[["mean[log_change]", "mean[log_exponent]"]]) == ["default", "user"]


def test_the_prior_s_plot_has_paths_and_lives():
    priors = {"mean[rate]": Normal(1e-3, 1e-5), "sd[rate]": LogNormal(1e-5, 0.1)}
    priors |= {"mean[initial]": Normal(1, 0.001), "sd[initial]": LogNormal(0.001, 0.1)}
    paths = changed(lines([0.2, 0.3, 0.4]), time=1000)
    ax = bd.ParametricPathModel(priors=priors).prior_predictive(paths, **QUIET).plot_predictive(1.5)
    (drawn,) = [one for one in ax.collections if one.get_label() == "sample paths"]
    np.testing.assert_allclose(
        [path[-1] for path in drawn.get_segments()], [[1000, 2]] * 30, atol=0.1
    )
    assert "median life: 50" in ax.get_title("left") or "median life: 499" in ax.get_title("left")


@unchecked
def test_trials_try_the_model_that_was_fitted():
    paths = lines(np.linspace(1, 2, 8))
    plain = bd.ParametricPathModel().fit(paths, **BRIEF)
    elsewhere = bd.ParametricPathModel(transform="log").fit(paths, **BRIEF).as_priors()
    unsuited = bd.ParametricPathModel(priors=elsewhere).fit(paths, **BRIEF)
    pd.testing.assert_frame_equal(unsuited.held_out, plain.held_out)
    believer = bd.ParametricPathModel(priors={"life": Life(0.5, 5, threshold=3)})
    assert believer.fit(paths, **BRIEF).held_out.empty
