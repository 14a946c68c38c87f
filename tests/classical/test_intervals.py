"""The classical fits' intervals: bias correction, phases, calibration and plug-in notes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.questions import Question
from bayesdeg.numerics.intervals import bias_shift, shifted_interval
from tests.conftest import QUIET, TWO_WAY
from tests.models.test_exposure import reference_data

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

ENDS = ["lower", "upper"]


def efron(replicates, estimate, level=0.95):
    """The bias-corrected interval, as Xie et al. (2015, Section 3.3) state it."""
    below = (np.sum(replicates < estimate) + 0.5) / (len(replicates) + 1)
    tails = stats.norm.cdf(2 * stats.norm.ppf(below) + np.array(stats.norm.interval(level)))
    return np.quantile(replicates, tails)


def test_bias_correction_undoes_a_shift_and_takes_ties_and_infinity():
    normal = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    replicates = np.column_stack([normal + 0.3, np.full_like(normal, np.inf), 0 * normal])
    shift = bias_shift(replicates, np.array([0, np.inf, 0]))
    expected = [[-2.26, np.inf, 0], [1.66, np.inf, 0]]
    np.testing.assert_allclose(shifted_interval(replicates, shift, 0.95), expected, atol=0.005)


@pytest.fixture(scope="module")
def aging_fits():
    test, model = bd.datasets.simulate_addt("linear", seed=1).test, bd.ADDTModel("linear")
    return [
        model.fit_classical(test, bootstrap=60, bias_corrected=one, **QUIET) for one in (None, True)
    ]


def test_addt_gives_percentiles_unless_asked_for_bias_correction(aging_fits):
    plain, corrected = aging_fits
    beta, estimate = plain.record.replicates.draws("beta"), plain.summary().at["beta", "estimate"]
    np.testing.assert_allclose(plain.summary().loc["beta", ENDS], np.quantile(beta, [0.025, 0.975]))
    np.testing.assert_allclose(corrected.summary().loc["beta", ENDS], efron(beta, estimate))
    heat = 11604.518 * (1 / 303.15 - 1 / 323.15)
    np.testing.assert_allclose(
        corrected.acceleration_factor(50, reference=30, level=0.8)[ENDS].iloc[0],
        efron(np.exp(heat * beta), np.exp(heat * estimate), 0.8),
        rtol=1e-5,
    )
    assert "bias-corrected" in repr(corrected)
    with pytest.raises(ValueError, match="bias_corrected must be"):
        plain.model.fit_classical(plain.data, bias_corrected="yes")


def test_a_corrected_life_and_thermal_index_agree_with_the_corrected_mttf(aging_fits):
    plain, corrected = aging_fits
    mttf = corrected.mttf("70%", stress=40, level=0.8).to_numpy()
    assert not np.allclose(mttf, plain.mttf("70%", stress=40, level=0.8), rtol=1e-4)
    median = corrected.failure_time("70%", stress=40).quantile(0.5, 0.8)
    np.testing.assert_allclose(median, mttf, rtol=1e-6)
    lower = corrected.thermal_index("70%", life=1e4, level=0.5)["lower"].item()
    above = corrected.thermal_index("70%", life=1e4, rating=lower)["p_above"].item()
    assert above == pytest.approx(0.75, abs=0.02)


def test_effect_bands_are_bias_corrected(estimated):
    fit = estimated("general-path")
    table, replicates = fit.effect("UV", [10, 30]), fit.point.replicates
    draws = replicates.law.effect(replicates.law.effects[0], np.array([[10.0, 30.0]]))
    for values, (_, row) in zip(-draws.T, table.iterrows(), strict=True):
        np.testing.assert_allclose(row[ENDS], efron(values, row["estimate"]))


def test_each_covariates_seasonal_band_is_corrected_by_its_own_replicates(estimated):
    fit = estimated("covariates")
    table = fit.seasonal([5, 100])
    draws = fit.point.replicates.law.seasons(np.array([5.0, 100.0]))[0].reshape(40, -1)
    expected = [efron(*pair) for pair in zip(draws.T, table["estimate"], strict=True)]
    np.testing.assert_allclose(table[ENDS], expected)


@pytest.mark.parametrize("phase", [-0.4, 0.0, 0.4])
def test_phase_intervals_span_the_wrap(phase):
    """Moving the calendar moves a phase's interval, and does no more, wherever it lands."""
    table = bd.datasets.simulate_weather(400, seed=1).to_frame()
    model = bd.CovariateModel(period=365, seasonal_variance=["UV"])

    def summary(shift):
        moved = table.assign(day=table["day"] + 730 + shift)
        records = bd.read_covariates(moved, time="day", columns=["UV"])
        return model.fit_classical(records, bootstrap=20, **QUIET).summary()

    usual = summary(0)
    for name in ("phase[UV]", "variance_phase[UV]"):
        before = usual.loc[name]
        after = summary(phase - before["estimate"]).loc[name]
        np.testing.assert_allclose(
            after[ENDS] - after["estimate"], before[ENDS] - before["estimate"], atol=0.05
        )


@pytest.fixture(scope="module")
def complete_lives():
    log_life = np.random.default_rng(0).normal(5, 0.5, 8)
    table = pd.DataFrame({"time": np.exp(log_life), "failed": 1})
    return log_life, bd.read_lifetimes(table, time="time", event="failed")


def test_calibration_of_normal_replicates_gives_students_interval(complete_lives):
    """With exact replicates, a calibrated lognormal interval is the textbook one."""
    (log_life, lives), rng = complete_lives, np.random.default_rng(1)
    model, count = bd.CumulativeExposureModel("lognormal"), len(log_life)
    record = model.fit_classical(lives, **QUIET).record
    samples = rng.normal(log_life.mean(), log_life.std(), (1, 40_000, count))
    values = {"mu": samples.mean(axis=2), "sigma": samples.std(axis=2)}
    values["scale"] = np.exp(values["mu"])
    replicates = record.posterior.isel(draw=[0] * 40_000).copy(data=values)
    estimation = replace(record.estimation, bootstrap=40_000, replicates=replicates)
    fit = model.restore(replace(record, estimation=estimation))
    new = bd.read_lifetimes(
        pd.DataFrame({"time": [1e-6], "failed": 0}), time="time", event="failed"
    )
    spread = log_life.std(ddof=1) * np.sqrt(1 + 1 / count)
    exact = stats.t.interval(0.9, count - 1, log_life.mean(), spread)
    found = fit.remaining_life(new).summary(0.9)[ENDS].iloc[0]
    np.testing.assert_allclose(np.log(found), exact, atol=0.02)


def test_calibrated_counts_are_as_wide_as_the_posteriors(cases, fitted, estimated):
    model, data, keywords = cases["exposure"]
    fits = [fitted("exposure")]
    fits += [model.fit_classical(*data, bootstrap=count, **QUIET) for count in (400, 0)]
    bayesian, calibrated, plug_in = (fit.remaining_life(**keywords) for fit in fits)
    widths = [
        np.ptp(one.failure_count(100, 0.8)[ENDS].to_numpy())
        for one in (bayesian, calibrated, plug_in)
    ]
    assert widths[1] == pytest.approx(widths[0], rel=0.3)
    assert widths[1] > 1.5 * widths[2]
    assert calibrated.spares(100).item() > plug_in.spares(100).item()
    assert "95% calibrated intervals" in repr(calibrated)
    assert "only 40 bootstrap replicates" in estimated("exposure").notes[0]
    assert "plug-in" not in repr(calibrated) + repr(fits[1]) + repr(bayesian)
    assert "95% plug-in intervals" in repr(plug_in)
    assert "bootstrap=1000 to calibrate" in repr(fits[2])


@pytest.mark.published
@pytest.mark.slow
@pytest.mark.thorough
def test_product_2_counts_carry_the_replicates_spread():
    model = bd.CumulativeExposureModel()
    fit = model.fit_classical(*reference_data("product2"), bootstrap=100, **QUIET)
    row = fit.remaining_life(future={"x1": 0.5}, draws=100).failure_count(200).iloc[0]
    np.testing.assert_allclose(row[ENDS], [125, 352], rtol=0.2)


@pytest.mark.parametrize("name", [name for name in TWO_WAY if MODELS[name].reader == "read_paths"])
def test_plug_in_intervals_say_so(name, cases, estimated):
    fit, keywords = estimated(name), cases[name][2]
    remaining = Question(fit, keywords).ask("remaining_life", draws=20)
    assert remaining.method == "plug-in"
    for text in (remaining.notes[-1], repr(remaining), fit.notes[0], repr(fit)):
        assert "plug-in" in text
    assert "plug-in" in fit.predict_level(0.0, draws=20).attrs["notes"][0]


def test_bootstrap_intervals_are_not_called_plug_in(aging_fits):
    assert not aging_fits[0].predict_level(100, stress=50).attrs
    assert "plug-in" not in repr(aging_fits[0])
