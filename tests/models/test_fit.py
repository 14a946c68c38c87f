import pickle
import random
import warnings

import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import bayesdeg as bd
from tests.examples import lines

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz as az

SMALL = lines([1, 1.2, 1.4, 1.6])


def test_summary_agrees_with_arviz(crack_fit):
    ours = crack_fit.summary(level=0.9)
    assert list(ours) == ["estimate", "sd", "lower", "upper", "ess", "r_hat"]
    theirs = az.summary(crack_fit.idata, round_to="none")
    assert set(ours.index) - set(theirs.index) == {"initial_level"}  # the data fix it
    ours = ours.loc[theirs.index]
    np.testing.assert_allclose(ours[["sd", "r_hat"]], theirs[["sd", "r_hat"]], rtol=1e-3)
    assert (ours["ess"] <= theirs["ess_bulk"] * 1.001).all()
    expected = np.quantile(crack_fit.idata["posterior"]["sigma"], [0.5, 0.05, 0.95])
    np.testing.assert_allclose(ours.loc["sigma", ["estimate", "lower", "upper"]], expected)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_arviz_loo_trace_and_predictive_plots(crack_fit):
    assert len(az.loo(crack_fit.idata, pointwise=True).pareto_k) == 241
    az.plot_trace(crack_fit.idata, var_names=["sigma", "rate"])
    if az.__version__.startswith("0."):
        az.plot_ppc(crack_fit.idata, num_pp_samples=10)
    else:
        az.plot_ppc_dist(crack_fit.idata, num_samples=10)
    assert len(pyplot.get_fignums()) >= 2
    pyplot.close("all")


def test_log_likelihood_is_a_density_of_the_measured_values(crack_fit):
    idata, law, data = crack_fit.idata, crack_fit.law, crack_fit.data
    clock = (crack_fit.record.draws("frailty")[0, data.unit_index] * data.time)[data.time > 0]
    path = 0.9 * np.exp(law.take(np.arange(1)).rise(clock[None])[0])
    sigma = idata["posterior"]["sigma"].values[0, 0]
    expected = stats.lognorm.logpdf(idata["observed_data"]["y"], sigma, scale=path)
    np.testing.assert_allclose(idata["log_likelihood"]["y"][0, 0], expected, atol=1e-9)
    prior = stats.halfnorm.logpdf(sigma, scale=0.25 * np.log(1.77 / 0.9))
    assert idata["log_prior"]["sigma"].values[0, 0] == pytest.approx(prior)


def test_posterior_predictive_covers_the_readings(offset_fit):
    lower, upper = offset_fit.posterior_predictive().quantile([0.1, 0.9], ("chain", "draw")).values
    inside = (lower < offset_fit.data.value) & (offset_fit.data.value < upper)
    assert 0.75 < inside.mean() < 0.95
    assert offset_fit.residuals()["residual"].std() == pytest.approx(0.9, abs=0.1)


def test_reprs(crack_fit):
    for text in (repr(crack_fit), crack_fit._repr_html_()):
        for part in ("262 readings", "taken as exact", "Diagnostics ok", "sd_log_frailty"):
            assert part in text
        assert "frailty[" not in text


def test_fit_can_go_to_another_process(crack_fit):
    assert pickle.loads(pickle.dumps(crack_fit)).summary().equals(crack_fit.summary())


@pytest.mark.parametrize("chains", [1, 2])
def test_short_run_warns_and_says_what_to_try(chains):
    with pytest.warns(bd.ConvergenceWarning, match="Try more draws"):
        fit = bd.FrailtyModel().fit(SMALL, seed=1, chains=chains, draws=40, progress=False)
    assert not fit.diagnostics.ok
    assert fit.diagnostics.max_r_hat > 0.9
    assert "NOT OK" in repr(fit)


def test_divergences_are_reported():
    with pytest.warns(bd.ConvergenceWarning, match="divergences.*Try target_accept"):
        fit = bd.FrailtyModel().fit(SMALL, seed=1, target_accept=0.05, progress=False)
    assert fit.diagnostics.divergences > 0


def test_one_seed_fixes_everything_and_leaves_global_state_alone():
    def answers(seed):
        fit = bd.FrailtyModel().fit(SMALL, seed=seed, progress=False)
        tables = [fit.failure_time(2).cdf(0.8), fit.remaining_life(2.5, SMALL).summary()]
        return fit.seed, np.hstack(
            [t.values.ravel() for t in [*tables, fit.posterior_predictive()]]
        )

    def state():
        return pickle.dumps((random.getstate(), np.random.get_state()))  # noqa: NPY002

    before = state()
    with warnings.catch_warnings(action="ignore", category=bd.ConvergenceWarning):
        seed, first = answers(None)  # a seed of its own, which the fit records
        np.testing.assert_array_equal(answers(seed)[1], first)
        assert not np.array_equal(answers(seed ^ 1)[1], first)
    assert state() == before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed must be a whole number"),
        ({"seed": 2**32}, "below 2"),
        ({"chains": 0}, "chains must"),
        ({"draws": 1.5}, "draws must"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"engine": "pymc"}, "'auto', 'cmdstan', 'stanli'"),
        ({"tune": 10}, "Unknown option 'tune'.*warmup"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bd.FrailtyModel().fit(SMALL, **options)
