"""What would be silently wrong is right, or says so: histories, means, outliers, residuals."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import bayesdeg as bd
from bayesdeg.cli.arguments import MODELS
from bayesdeg.core.questions import Question
from bayesdeg.errors import collecting_warnings
from tests.conftest import QUIET
from tests.examples import lines, paths_of, problem_of
from tests.models.test_addt import aging, reread

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(scope="module")
def wear():
    """A classical fit that uses the load alone, and the records of load and temperature."""
    names = list(pd.read_csv(CASES / "usage_wear.csv"))
    paths = bd.read_paths(CASES / "usage_wear.csv", unit=names[0], time=names[1], value=names[2])
    names = list(pd.read_csv(CASES / "usage_histories.csv"))
    records = bd.read_covariates(
        CASES / "usage_histories.csv", unit=names[0], time=names[1], columns=names[2:]
    )
    return bd.GeneralPathModel({"load": "linear"}).fit_classical(paths, records), records


def test_a_future_with_an_unused_column_keeps_each_units_own_usage(wear):
    fit, records = wear
    future = bd.CovariateModel().fit_classical(records)
    medians = fit.remaining_life(8, future=future, draws=200).summary()["median"]
    np.testing.assert_allclose(medians[["0", "19"]], [340, 20], rtol=0.15)


def test_a_forecast_that_cannot_go_on_from_a_units_records_says_so(wear):
    fit, records = wear
    strangers = replace(records, units=tuple(f"x{name}" for name in records.units))
    future = bd.CovariateModel().fit_classical(strangers)
    with pytest.warns(bd.DataWarning, match="histories lack"):
        assert fit.remaining_life(8, future=future, draws=20).notes


def test_new_units_do_not_borrow_the_histories_of_their_namesakes(wear, cases, estimated):
    fit = wear[0]
    others = replace(fit.data, value=2 * fit.data.value)
    with pytest.raises(bd.DataError, match="covariates="):
        fit.remaining_life(8, others, future={"load": 1})
    assert len(fit.remaining_life(8, fit.data.until(30), future={"load": 1}).summary()) == 20
    lives = cases["exposure"][1][0]
    with pytest.raises(bd.DataError, match="covariates="):
        estimated("exposure").remaining_life(
            replace(lives, time=lives.time / 2, failed=lives.failed & False), future={"usage": 0}
        )


@pytest.mark.published
def test_a_cdf_that_levels_off_has_only_a_restricted_mean():
    fit = bd.ADDTModel(transform="log").fit_classical(aging("adhesive_bond_b"))
    life, weeks = fit.failure_time("70%", stress=30), np.linspace(0, 10_000, 20_001)
    with pytest.warns(bd.ExtrapolationWarning, match="never fail"):
        assert life.mean()["estimate"].item() == np.inf
    area = integrate.trapezoid(life.reliability(weeks)["estimate"], weeks)
    assert life.mean(horizon=10_000)["estimate"].item() == pytest.approx(area, rel=1e-3)
    assert area == pytest.approx(336, rel=0.01)


def frechet_fit(sigma):
    life = np.random.default_rng(0).exponential(size=400) ** -sigma
    table = pd.DataFrame({"time": np.r_[life, 1e-3], "failed": [1] * 400 + [0]})
    lives = bd.read_lifetimes(table, time="time", event="failed")
    return bd.CumulativeExposureModel("frechet").fit_classical(lives, **QUIET)


@pytest.mark.parametrize("sigma", [0.3, 0.8])
def test_a_heavy_tail_counts_in_the_mean(sigma):
    fit = frechet_fit(sigma)
    found = fit.summary()["estimate"]
    exact = found["scale"] * special.gamma(1 - found["sigma"])
    assert fit.failure_time().mean()["estimate"].item() == pytest.approx(exact, rel=2e-3)


def test_a_tail_too_heavy_has_no_mean():
    fit = frechet_fit(1.7)
    with pytest.warns(bd.ExtrapolationWarning, match="no faster than 1 / age"):
        assert fit.failure_time().mean()["estimate"].item() == np.inf
    remaining = fit.remaining_life()
    with pytest.warns(bd.ExtrapolationWarning, match="infinite for 1 unit"):
        assert remaining.mean().iloc[-1] == np.inf
    restricted = fit.failure_time().mean(horizon=5)["estimate"].item()
    assert remaining.mean(horizon=5).iloc[-1] == pytest.approx(restricted, rel=0.02)


@pytest.mark.parametrize(
    "model",
    [bd.FPCAModel(), bd.FrailtyModel(), bd.ParametricPathModel(), bd.ProcessModel()],
    ids=lambda model: type(model).__name__,
)
def test_every_fit_names_a_dropout(model):
    paths = paths_of(*pd.read_csv(CASES / "one_zero.csv").T.to_numpy())
    named = "1 gross outlier.*: 0 in unit U2 at 500"
    with collecting_warnings() as cautions:
        model.fit(paths, draws=50, **QUIET)
        fit = model.fit_classical(paths)
    assert sum(bool(re.search(named, text)) for text, _ in cautions) == 2
    with collecting_warnings():
        outliers = fit.report_contents(Question(fit, {"threshold": 92})).outliers
    assert outliers.to_numpy().tolist() == [["U2", 500, 0]]


def test_a_dropout_in_a_new_unit_is_named(cracks, crack_fit):
    value = np.where((cracks.ids == "3") & (cracks.time == 0.03), 0.2, cracks.value)
    with pytest.warns(bd.DataWarning) as caught:
        crack_fit.remaining_life(1.6, replace(cracks, value=value).select([3]))
    assert any("0.2 in unit 3 at 0.03" in str(one.message) for one in caught)


@pytest.mark.parametrize("row", [2, 30, 60])
def test_an_aging_test_names_a_dropout_and_its_report_lists_it(row, tmp_path):
    test = bd.datasets.simulate_addt("linear", seed=1).test
    test = reread(test, strength=np.where(np.arange(len(test)) == row, -0.25, test.value))
    with pytest.warns(bd.DataWarning, match=f"1 gross outlier.*-0.25 at {test.time[row]:g} hours"):
        fit = bd.ADDTModel("linear").fit_classical(test)
    outliers = fit.report_contents(Question(fit, {"threshold": "70%", "stress": 40})).outliers
    assert outliers["strength"].tolist() == [-0.25]


@pytest.mark.parametrize(
    "name", [name for name in MODELS if name not in ("auto", "covariates", "exposure", "signals")]
)
def test_sound_data_have_no_outliers(name, cases):
    with collecting_warnings() as caught:
        problem_of(cases[name][0], *cases[name][1])
    assert not caught


@pytest.mark.parametrize(
    ("model", "remedy"),
    [
        (bd.FrailtyModel(), "residual='brownian'"),
        (bd.ParametricPathModel(), "residual='brownian'"),
        (bd.FPCAModel(1, residual="white"), "default Brownian residual"),
    ],
)
def test_autocorrelated_residuals_are_warned_of_with_the_remedy(model, remedy):
    rng, time = np.random.default_rng(0), np.linspace(0.05, 1, 20)
    level = time + 0.03 * rng.standard_normal((12, 20)).cumsum(axis=1)
    with pytest.warns(bd.DataWarning, match="autocorrelated"):
        fit = model.fit_classical(paths_of(np.arange(240) // 20, np.tile(time, 12), level.ravel()))
    with pytest.warns(bd.DataWarning, match=f"autocorrelated.*{remedy}"):
        assert any("autocorrelated" in note for note in fit.remaining_life(1.1).notes)


def test_a_share_of_a_late_first_reading_warns_for_a_new_unit():
    paths = lines(np.linspace(1, 2, 8))
    fit = bd.ParametricPathModel().fit_classical(paths.keep(paths.time > 0.25), seed=1)
    with collecting_warnings() as cautions:
        fit.failure_time("120% of first reading")
    said = " ".join(text for text, _ in cautions)
    assert "spread too widely" in said
    assert "none shows the initial level" not in said
