"""The classical fits against the papers, and beside the Bayesian ones."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import bayesdeg as bd
from bayesdeg.core.questions import Question
from tests.conftest import QUIET, TWO_WAY, allow_autocorrelation
from tests.examples import published
from tests.models.frailty.test_reference import FAILURES, TABLE_3
from tests.models.test_addt import PAPER, aging, reread
from tests.models.test_general_path import SHAPES, TABLE_1, WEATHER, coating_data


@pytest.mark.published
@allow_autocorrelation
def test_coating_table_1_and_aic():
    model = bd.GeneralPathModel(SHAPES)
    estimates = model.fit_classical(*coating_data()).summary()["estimate"]
    for name, (value, _, _) in TABLE_1.items():
        assert estimates[name] == pytest.approx(value, rel=0.05 if name == "correlation" else 0.02)
    chosen = model.fit_classical(*coating_data(), knots=[1, 4, 2])
    assert chosen.selection["aic"].idxmin() == 4
    assert chosen.log_likelihood == pytest.approx(2312.1, abs=0.5)


@pytest.mark.published
def test_weather_in_two_steps():
    records = published("nist_coating_weather", bd.read_covariates, time="day", columns=WEATHER)
    estimates = (
        bd.CovariateModel(period=365, lags=2, seasonal_variance=["UV", "TEMP"])
        .fit_classical(records)
        .summary()["estimate"]
    )
    np.testing.assert_allclose(
        estimates.iloc[:6], [25.11, 25.23, 40.15, 19.13, 16.74, 5.24], atol=0.01
    )
    np.testing.assert_allclose(
        estimates[[f"phi[1, {n}, {n}]" for n in WEATHER]], [0.56, 0.63, 0.59], atol=0.01
    )


@pytest.mark.published
@pytest.mark.parametrize(
    ("name", "maximum", "aic"),
    list(zip(PAPER, [34.9665, 194.9907, 158.9508], [-61.933, -379.9814, -309.9016], strict=True)),
)
def test_aging_tests(name, maximum, aic):
    transform, _, (spline_beta, _, _), _, path, beta = PAPER[name]
    model = bd.ADDTModel(path, transform=transform, batch_effect=name == "seal_strength")
    fit = model.fit_classical(
        aging(name), initial_level=np.log(90) if name == "formulation_k" else None
    )
    assert fit.summary().at["beta", "estimate"] == pytest.approx(beta, abs=5e-4)
    assert fit.log_likelihood == pytest.approx(maximum, abs=1e-3)
    assert fit.aic == pytest.approx(aic, abs=2e-3)
    spline = bd.ADDTModel(transform=transform).fit_classical(aging(name))
    assert spline.summary().at["beta", "estimate"] == pytest.approx(spline_beta, rel=0.1)
    # The paper keeps rho for the seal alone.
    assert (spline.batch_effect_test()["p_value"].item() < 0.05) == (name == "seal_strength")


def test_the_test_of_rho_is_the_ratio_of_two_fits_and_is_saved(tmp_path):
    test = bd.datasets.simulate_addt("linear", seed=1).test
    shifts = np.random.default_rng(0).normal(0, 0.02, test.batch.max() + 1)
    test = reread(test, strength=test.value + shifts[test.batch])
    free, held = (bd.ADDTModel("linear", batch_effect=b).fit_classical(test) for b in (True, False))
    free.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    row, ratio = (
        again.batch_effect_test().loc["rho"],
        2 * (free.log_likelihood - held.log_likelihood),
    )
    assert ratio > 1
    assert row["statistic"] == pytest.approx(ratio, rel=1e-5)
    assert row["p_value"] == pytest.approx(stats.chi2.sf(ratio, 1) / 2, rel=1e-4)
    assert held.aic - again.aic == pytest.approx(ratio - 2)
    with pytest.raises(ValueError, match="batch_effect=True"):
        held.batch_effect_test()


@pytest.mark.published
def test_bond_b_thermal_indices():
    fit = bd.ADDTModel("sigmoid").fit_classical(aging("adhesive_bond_b"))
    traditional = fit.least_squares_index("70%", life=1e5 / 168)
    assert traditional["estimate"].item() == pytest.approx(21.6, abs=0.05)
    np.testing.assert_allclose(
        168 * np.array(list(traditional.attrs["lives"].values())), [2063, 797, 206], atol=0.5
    )
    assert fit.thermal_index("70%", life=1e5 / 168)["estimate"].item() == pytest.approx(
        25.6, abs=0.05
    )


@allow_autocorrelation
def test_semor_on_the_cracks(cracks):
    edges, step = np.linspace(0.088, 0.170, 329, retstep=True)
    times = edges[1:] - step / 2
    table = (
        bd.FrailtyModel(transform="log").fit_classical(cracks).failure_time(1.6).reliability(times)
    )
    error = table["estimate"] - (np.array(FAILURES) / 1000 > times[:, None]).mean(axis=1)
    assert 100 * error.abs().sum() * step == pytest.approx(0.22, abs=0.03)
    assert table["lower"].isna().all()


@pytest.mark.slow
@allow_autocorrelation
def test_semors_bootstrap_gives_table_3(cracks):
    """The tolerances are about three Monte Carlo errors of the paper's 1,000 and these 400."""
    fit = bd.FrailtyModel(transform="log").fit_classical(cracks, bootstrap=400, **QUIET)
    life = fit.failure_time(1.6)
    table = life.reliability(list(TABLE_3))
    np.testing.assert_allclose(table[["lower", "upper"]], list(TABLE_3.values()), atol=0.04)
    errors = 100 * life.reliability_error(list(TABLE_3))
    np.testing.assert_allclose(errors["bias"], [-2.38, 0.49, 0.14, 1.41], atol=1.5)
    np.testing.assert_allclose(errors["se"], [6.62, 9.19, 8.08, 5.93], rtol=0.12)


@pytest.mark.slow
@pytest.mark.parametrize("name", TWO_WAY)
@pytest.mark.thorough
def test_beside_the_posterior(name, cases, fitted, estimated):
    fit, classical, keywords = fitted(name), estimated(name), cases[name][2]
    assert set(classical.summary().index.str.split("[").str[0]) <= set(
        fit.summary().index.str.split("[").str[0]
    )
    table = bd.compare_estimates(fit, classical, level=0.99)
    shown = table[table["upper"] > table["lower"]].head(20)
    drawn = table.plot(ax=Figure().subplots()).lines[1].get_xdata()
    np.testing.assert_allclose(
        shown["estimate"] + drawn * (shown["upper"] - shown["lower"]) / 2,
        shown["estimate_classical"],
        atol=1e-12,
    )
    # A variance that is truly 0 has its estimate on the bound.
    table = table.drop(["rho", "sd_intercept", "correlation", "sd_residual"], errors="ignore")
    assert table["estimate_classical"].between(table["lower"], table["upper"]).all()
    table = bd.compare_estimates(fit, classical, level=0.8)  # 40 replicates show no more
    widths = (table["upper_classical"] - table["lower_classical"]) / (
        table["upper"] - table["lower"]
    )
    assert 0.5 < widths.median() < 1.5
    asked = [Question(each, keywords) for each in (fit, classical)]
    if name != "covariates":
        ours, theirs = (each.ask("failure_time").quantile(0.5).iloc[0] for each in asked)
        assert ours["lower"] < theirs["estimate"] < ours["upper"]
        assert theirs["lower"] < ours["estimate"] < theirs["upper"]
    if hasattr(fit, "remaining_life"):
        ours, theirs = (each.ask("remaining_life").quantile([0.25, 0.5, 0.75]) for each in asked)
        assert theirs[0.5].between(ours[0.25], ours[0.75]).all()


def test_failed_replicates_are_counted_and_workers_do_not_matter(cases, monkeypatch):
    model, data, _ = cases["parametric"]
    serial = model.fit_classical(*data, bootstrap=45, **QUIET)
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(
            model.fit_classical(*data, bootstrap=45, executor=executor, **QUIET).summary(),
            serial.summary(),
        )

    def sometimes(self, fit, rng):
        if rng.random() < 0.5:
            raise np.linalg.LinAlgError("singular")
        return fit

    monkeypatch.setattr("bayesdeg.classical.two_stage.TwoStage.replicate", sometimes)
    with pytest.warns(bd.ConvergenceWarning, match="of 45 bootstrap replicates failed.*singular"):
        assert 10 < model.fit_classical(*data, bootstrap=45, **QUIET).failed < 35


def test_aic_chooses_the_splines_order_with_its_knots(cases, tmp_path):
    model, data, _ = cases["general-path"]
    model.fit_classical(*data, knots=[0, 2], order=[1, 3]).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    alone = {
        (order, knots): bd.GeneralPathModel(model.effects, order=order, knots=knots).fit_classical(
            *data
        )
        for order in (1, 3)
        for knots in (0, 2)
    }
    assert fit.selection["aic"].to_dict() == pytest.approx({k: one.aic for k, one in alone.items()})
    assert fit.log_likelihood == alone[fit.selection["aic"].idxmin()].log_likelihood
