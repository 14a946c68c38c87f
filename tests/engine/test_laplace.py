"""The Laplace approximation: against exact densities, against NUTS, and in what it says."""

import h5py
import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.core.diagnostics import weighted_ess
from bayesdeg.engine import density, laplace
from bayesdeg.engine.laplace import Proposal, smoothed_weights
from tests.conftest import QUIET, TWO_WAY

QUICK = QUIET | {"method": "laplace"}


def test_a_skewed_proposal_reports_its_own_density():
    root = np.linalg.cholesky([[1, 0.5], [0.5, 1]])
    proposal = Proposal(np.array([0.3, -0.2]), np.array([1.4, 1.2]), np.array([0.5, -0.4]), root, 6)
    points, proposed = proposal.draw(200_000, np.random.default_rng(0))
    weights = np.exp(-np.sum(points**2, axis=1) / 2 - proposed)
    moments = [np.average(points**power, axis=0, weights=weights) for power in (1, 2, 3)]
    np.testing.assert_allclose(moments, [[0, 0], [1, 1], [0, 0]], atol=0.03)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_tail_of_the_ratios(shape):
    ratios = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    weights, found = smoothed_weights(np.r_[np.log(ratios), -np.inf])
    assert found == pytest.approx(shape, abs=0.03)
    assert weights[-1] == 0
    assert weights[2000] / weights[1000] == pytest.approx(ratios[2000] / ratios[1000])


def test_one_dominant_ratio_is_as_bad_as_can_be():
    weights, shape = smoothed_weights(-1e8 * np.arange(1000.0))
    assert (weights[0], shape) == (1, np.inf)


def assert_agrees(quick, exact):
    """Each median and interval end cuts the same share off both, within 4.5 Monte Carlo errors."""
    ess = exact.summary()["ess"].to_numpy()
    ours, theirs = (fit.record.elements[1].reshape(4000, -1) for fit in (quick, exact))
    for p in (0.025, 0.5, 0.975):
        share = np.mean(ours < np.quantile(theirs, p, axis=0), axis=0)
        error = np.sqrt(p * (1 - p) * (1 / ess + 1 / quick.diagnostics.min_ess))
        assert not (np.abs(share - p) > 4.5 * error).any()


@pytest.mark.slow
@pytest.mark.parametrize("name", TWO_WAY)
def test_every_model_agrees_with_nuts(name, cases, fitted):
    quick, exact = cases[name][0].fit(*cases[name][1], **QUICK), fitted(name)
    assert type(quick) is type(exact)
    assert quick.diagnostics.pareto_k <= 0.7
    assert quick.diagnostics.weights_ess >= 400
    assert_agrees(quick, exact)


@pytest.mark.slow
def test_large_data_take_few_densities_and_agree_too(cases, fitted, monkeypatch):
    monkeypatch.setattr(density, "_LARGE", 0)
    quick = cases["exposure"][0].fit(*cases["exposure"][1], **QUICK)
    assert quick.record.run["proposals"] < 1000
    assert_agrees(quick, fitted("exposure"))


@pytest.mark.slow
def test_it_says_what_it_is_wherever_it_goes(cases, fitted, tmp_path):
    model, data, keywords = cases["frailty"]
    model.fit(*data, **QUICK).save(tmp_path / "fit.nc")
    fit = bd.load(tmp_path / "fit.nc")
    assert fit.summary().equals(model.fit(*data, **QUICK).summary())
    with h5py.File(tmp_path / "fit.nc") as file:  # which a release that knows only NUTS refuses
        assert file.attrs["bayesdeg_format_version"] == 2
    fit.report(tmp_path / "page.html", **keywords)
    for text in (repr(fit), str(fit.diagnostics), (tmp_path / "page.html").read_text("utf-8")):
        assert "Laplace approximation" in text
        assert f"Pareto k {fit.diagnostics.pareto_k:.2f}" in text
    assert fit.idata["posterior"].attrs["method"] == "laplace"
    exact = fitted("frailty")
    assert (fit.diagnostics.method, exact.diagnostics.method) == ("laplace", "nuts")
    assert exact.diagnostics.pareto_k is None
    assert "NUTS" in repr(exact)


@pytest.mark.slow
def test_a_poor_approximation_warns_and_points_to_nuts():
    paths = bd.datasets.simulate_frailty(units=150, readings=3, noise=0.5, seed=1).paths
    with pytest.warns(bd.ConvergenceWarning, match="Pareto k of.*method='nuts'"):
        fit = bd.ParametricPathModel("power").fit(paths, draws=500, **QUICK)
    assert fit.diagnostics.pareto_k > 0.7
    assert not fit.diagnostics.ok


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
@pytest.mark.filterwarnings("ignore:.*never failed:bayesdeg.DataWarning")
def test_a_backtest_takes_the_method():
    paths = bd.datasets.simulate_frailty(units=12, seed=1).paths
    quick, exact = (
        bd.backtest(bd.FrailtyModel(), paths, 4, at=[0.5], folds=2, **options).summary()
        for options in (QUICK, QUIET)
    )
    assert not quick.equals(exact)
    assert quick["width"].item() == pytest.approx(exact["width"].item(), rel=0.1)


def test_an_unknown_method_is_refused(cracks):
    with pytest.raises(ValueError, match="method must be one of 'nuts', 'laplace'"):
        bd.FrailtyModel().fit(cracks, method="advi")


def test_ratios_whose_tail_is_flat_have_no_pareto_k():
    weights, shape = smoothed_weights(np.r_[0.0, np.full(999, -5000.0)])
    assert (weights[0], shape) == (1, np.inf)
    assert smoothed_weights(np.r_[np.zeros(500), -np.arange(500.0)])[1] == np.inf


def test_the_ess_is_that_of_an_intervals_end():
    """A narrow proposal puts its heavy weights in the tails."""
    rng = np.random.default_rng(0)
    shares, stated, overall = [], [], []
    for _ in range(300):
        draws = rng.normal(0, 0.85, (4000, 1))
        weights = np.exp(draws[:, 0] ** 2 * (1 / 0.85**2 - 1) / 2)
        weights /= weights.sum()
        shares.append(weights @ (draws[:, 0] > 1.96))
        stated.append(weighted_ess(draws, weights).item())
        overall.append(1 / np.sum(weights**2))
    actual = 0.025 * 0.975 / np.var(shares)
    assert np.median(stated) == pytest.approx(actual, rel=0.25)
    assert np.median(overall) > 2 * actual


def test_a_density_too_rough_for_gradients_is_found_from_far_around():
    class Rough:
        """A normal about 2 with an sd of 0.1, under ripples of about one in its log."""

        def log_density(self, points):
            return np.sum(-((points - 2) ** 2) / 0.02 + 0.5 * np.sin(1e5 * points), axis=1)

    stuck = laplace.Proposal(np.zeros(8), np.full(8, 1e-5), np.zeros(8), np.eye(8), 10.0)
    found = laplace._annealed(Rough(), stuck, np.random.default_rng(0))
    np.testing.assert_allclose(found.centre, 2, atol=0.04)
    np.testing.assert_allclose(found.scale, 0.1, rtol=0.3)
