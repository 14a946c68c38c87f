"""The paper's own estimator: ``FPCAModel(covariance="smoothed")``."""

import itertools

import numpy as np
import pytest

import bayesdeg as bd
from bayesdeg.models.fpca.components import Signals
from bayesdeg.models.fpca.raw_covariances import noise_variance, smooth_covariance
from tests.conftest import QUIET
from tests.examples import paths_of

SMOOTHED = bd.FPCAModel(covariance="smoothed")


def intercept(design, response, distances, width):
    root = np.exp(-np.sum(np.square(distances), axis=0) / (4 * width**2))
    columns = np.column_stack([np.ones(len(root)), *design])
    return np.linalg.lstsq(root[:, None] * columns, root * response)[0][0]


def test_the_smoothers_equal_weighted_least_squares_on_listed_pairs():
    rng, unit, width = np.random.default_rng(0), np.repeat(np.arange(15), 4), 0.2
    time, level, side = rng.uniform(size=60), rng.normal(size=60), np.linspace(0, 1, 5)
    j, k = np.nonzero((unit[:, None] == unit) & ~np.eye(60, dtype=bool))
    raw, signals = level[j] * level[k], Signals(unit, time, level)

    distances = [(time[j] - s, time[k] - t) for s, t in itertools.product(side, side)]
    planes = [intercept(both, raw, both, width) for both in distances]
    np.testing.assert_allclose(smooth_covariance(signals, side, width).ravel(), planes, atol=1e-6)

    excess = []
    for t in side[1:-1]:
        a, b, own = time[j] - t, time[k] - t, time - t
        squares = intercept([own], level**2, [own, own], width)
        excess.append(squares - intercept([a + b, (a - b) ** 2], raw, [a, b], width))
    assert noise_variance(signals, side, width) == pytest.approx(np.mean(excess), rel=1e-6)


def test_a_known_covariance_and_noise_are_found():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 21)
    shapes = np.array([np.ones(21), np.sqrt(2) * np.cos(np.pi * time)])
    scores = rng.normal(0, [2, 1], (300, 2))
    level = rng.normal(10 * time + scores @ shapes, 0.5)
    fit = SMOOTHED.fit_classical(
        paths_of(np.repeat(np.arange(300), 21), np.tile(time, 300), level.ravel())
    )
    estimates = fit.summary()["estimate"]
    loadings = fit.eigenfunctions().to_numpy()[::15] * estimates.filter(like="sd_score").to_numpy()
    np.testing.assert_allclose(
        loadings @ loadings.T, shapes.T @ np.cov(scores.T) @ shapes, atol=0.4
    )
    assert estimates["sigma"] == pytest.approx(0.5, rel=0.1)
    assert "sd_residual" not in estimates


def test_the_noise_is_never_less_than_the_components_leave(monkeypatch):
    monkeypatch.setattr("bayesdeg.models.fpca.raw_covariances.noise_variance", lambda *_: -1.0)
    fit = SMOOTHED.fit_classical(bd.datasets.simulate_fpca(1, units=30, seed=1).paths)
    assert fit.summary().at["sigma", "estimate"] == pytest.approx(1, rel=0.1)


@pytest.mark.slow
def test_fit_samples_with_the_papers_curves_and_is_saved_with_its_setting(tmp_path):
    paths = bd.datasets.simulate_fpca(1, units=30, sampling="sparse", seed=1).paths
    fit = SMOOTHED.fit(paths, **QUIET)
    assert fit.eigenfunctions().equals(SMOOTHED.fit_classical(paths).eigenfunctions())
    assert not fit.eigenfunctions().equals(bd.FPCAModel().fit_classical(paths).eigenfunctions())
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.model == SMOOTHED
    assert again.mean().equals(fit.mean())


def test_it_implies_white_noise_and_refuses_a_brownian_residual():
    assert bd.FPCAModel(covariance="smoothed", residual="white") == SMOOTHED
    with pytest.raises(ValueError, match="white noise alone"):
        bd.FPCAModel(covariance="smoothed", residual="brownian")
    with pytest.raises(ValueError, match="covariance must be one of"):
        bd.FPCAModel(covariance="raw")


def test_the_setting_is_printed_and_saved_only_where_it_is_used():
    assert repr(SMOOTHED).endswith("residual='white', covariance='smoothed')")
    assert "covariance" not in repr(bd.FPCAModel())
    assert "covariance" not in bd.FPCAModel().encode()
