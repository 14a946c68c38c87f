"""The quick fits that guide the sampler: on awkward data, and when they break down."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.models.exposure.problem import from_free
from tests.conftest import QUIET, thorough
from tests.examples import problem_of

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="module")
def drives():
    """Left-truncated lives, with an alarm that is rarely on."""
    columns = {"unit": "drive", "time": "hours"}
    return (
        bd.read_lifetimes(CASES / "truncated_lives.csv", event="failed", entry="entry", **columns),
        bd.read_covariates(CASES / "truncated_alarm.csv", columns=["alarm"], **columns),
    )


@pytest.mark.parametrize("distribution", ["weibull", "lognormal", "loglogistic", "frechet"])
def test_a_rare_alarm_does_not_send_the_exposure_pilot_away(drives, distribution):
    model = bd.CumulativeExposureModel(distribution)
    problem = problem_of(model, *drives)
    location, sigma, beta = from_free(problem.stan_data["guess"][None], 1.0)
    guess = problem.label({"log_scale": location, "sigma": sigma, "beta": beta[None]})
    classical = model.fit_classical(*drives).summary()["estimate"]
    assert guess["beta"][1].item() == pytest.approx(classical["beta[alarm]"], rel=0.1)
    assert guess["sigma"][1].item() == pytest.approx(classical["sigma"], rel=0.15)


@pytest.mark.slow
def test_the_posterior_with_a_rare_alarm_is_near_the_classical_fit(drives):
    estimates = bd.CumulativeExposureModel().fit(*drives, **QUIET).summary()["estimate"]
    np.testing.assert_allclose(estimates[["beta[alarm]", "sigma"]], [5.1, 1.02], rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pilot"),
    [
        ("exposure", "exposure.problem.laplace"),
        ("addt", "addt.problem.fit_pilot"),
        ("covariates", "covariates.problem._guess"),
        ("frailty", "frailty.problem.fit_pilot"),
        ("general-path", "general_path.problem.spline_guess"),
        thorough("parametric", "parametric.problem.fit_pilot"),
    ],
)
def test_a_failed_pilot_gives_way_to_a_plain_start(name, pilot, cases, fitted, monkeypatch):
    def broken(*_):
        raise np.linalg.LinAlgError("Singular matrix")

    model, data, _ = cases[name]
    usual = fitted(name).summary().filter(regex="^(sigma|beta|mean\\[)", axis=0)
    monkeypatch.setattr(f"bayesdeg.models.{pilot}", broken)
    with pytest.warns(bd.ConvergenceWarning) as caught:
        fit = model.fit(*data, chains=1, draws=200, warmup=300, **QUIET)
    assert "Singular matrix" in str(caught[0].message)
    found = fit.summary()["estimate"][usual.index]
    assert found.between(usual["lower"], usual["upper"]).all()


def test_a_result_that_is_not_finite_is_a_failure_but_bad_data_stay_an_error():
    def refuse():
        raise bd.DataError("no readings")

    with pytest.warns(bd.ConvergenceWarning, match="not finite"):
        assert pilot_or_plain(lambda: check_finite(1.0, np.log([1, -1])), lambda: 7) == 7
    with pytest.raises(bd.DataError, match="no readings"):
        pilot_or_plain(refuse, lambda: 7)


def aging_test(table):
    return bd.read_aging_test(table, time="days", stress="celsius", value="strength")


@pytest.mark.parametrize("sign", [1, -1])
def test_direction_when_the_hottest_level_halves(sign):
    table = pd.read_csv(CASES / "direction.csv")
    test = aging_test(table.assign(strength=sign * table["strength"]))
    assert problem_of(bd.ADDTModel(), test).context.constants["sign"] == -sign
    assert bd.ADDTModel("sqrt").fit_classical(test).point.law.sign == -sign
    wrong = "increasing" if sign > 0 else "decreasing"
    with pytest.warns(bd.DataWarning, match=f"direction='{wrong}' was given"):
        problem_of(bd.ADDTModel("linear", direction=wrong), test)


@pytest.mark.parametrize("harshest", [70, 140])
def test_direction_when_one_batch_alone_has_moved(harshest):
    table, rng = pd.read_csv(CASES / "direction.csv"), np.random.default_rng(0)
    harsh = table["celsius"] == harshest
    moved = harsh & (table["days"] == table["days"][harsh].max())
    for _ in range(5):
        test = aging_test(table.assign(strength=rng.normal(90 - 30 * moved, 3)))
        assert problem_of(bd.ADDTModel("linear"), test).context.constants["sign"] == -1


def test_batches_with_equal_means_have_no_clear_direction():
    table = pd.read_csv(CASES / "direction.csv").assign(strength=np.tile([89, 90, 91], 12))
    with pytest.warns(bd.DataWarning, match="no clear trend"):
        problem_of(bd.ADDTModel(), aging_test(table))
