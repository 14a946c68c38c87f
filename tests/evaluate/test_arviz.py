"""What ArviZ is handed means what ArviZ takes it to mean."""

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from bayesdeg.core.inference_data import import_arviz
from tests.conftest import QUIET


@pytest.fixture(scope="module")
def paths():
    return bd.datasets.simulate_frailty(units=6, seed=1).paths


def test_laplace_draws_are_one_chain_that_says_what_it_is(paths):
    fit = bd.ParametricPathModel("power").fit(paths, method="laplace", **QUIET)
    posterior = fit.idata["posterior"]
    assert posterior.attrs["method"] == "laplace"
    assert posterior.attrs["pareto_k"] == fit.diagnostics.pareto_k
    for group in ("posterior", "sample_stats", "posterior_predictive", "log_likelihood"):
        assert (fit.idata[group].sizes["chain"], fit.idata[group].sizes["draw"]) == (1, 4000)
    terms = fit.idata["log_likelihood"]["y"]
    assert terms.dims == ("chain", "draw", "reading")
    np.testing.assert_array_equal(terms[0], fit.log_likelihood().values.reshape(4000, -1))


def test_a_mixture_shows_arviz_its_units_levels_and_no_index(paths):
    fit = bd.AutoModel([bd.StateSpaceModel(), bd.ParametricPathModel("power")]).fit(paths, **QUIET)
    assert len(fit.members) == 2
    table = import_arviz().summary(fit.idata)
    assert list(table.index) == [f"last_level[{unit}]" for unit in paths.units]
    assert table["r_hat"].astype(float).isna().all()
    last = paths.value[paths.bounds[1:] - 1]
    np.testing.assert_allclose(table["mean"].astype(float), last, atol=0.2)
    with pytest.raises(ValueError, match="do not agree on what one point is"):
        bd.compare({"one": fit, "other": fit})


def test_wrapping_unlike_models_does_not_make_them_comparable(paths):
    models = {"process": bd.ProcessModel(), "formula": bd.ParametricPathModel("power")}
    fits = {name: bd.AutoModel([model]).fit(paths, **QUIET) for name, model in models.items()}
    with pytest.raises(ValueError, match="One point is a reading, given those before it"):
        bd.compare(fits)


def test_grouped_lives_reach_arviz_unit_by_unit():
    table = pd.DataFrame(
        {"age": [3, 5, 6, 8, 9, 10], "failed": [1, 1, 1, 1, 1, 0], "count": [1, 2, 2, 3, 2, 190]}
    )
    lives = bd.read_lifetimes(table, time="age", event="failed", count="count")
    fit = bd.CumulativeExposureModel().fit(lives, **QUIET)
    idata = fit.idata
    assert (idata["observed_data"]["y"] >= 10).mean() == 0.95
    outlast = (idata["posterior_predictive"]["y"] >= 10).mean("unit")
    assert outlast.mean().item() == pytest.approx(0.95, abs=0.01)
    assert 0.015 < outlast.std() < 0.03  # binomial, and as much again from the parameters
    total = idata["log_likelihood"]["y"].sum("unit")
    np.testing.assert_allclose(total, fit.log_likelihood().sum("unit"))
