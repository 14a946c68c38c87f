import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from tests.conftest import QUIET
from tests.examples import likelihood_changes, paths_of, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")


@pytest.mark.parametrize("residual", ["white", "brownian"])
def test_density_equals_scipy(residual):
    model = bd.FPCAModel(3, residual=residual)
    paths = bd.datasets.simulate_fpca(3, units=15, sampling="sparse", seed=1).paths
    setup = model._smooth(paths)
    signals, found = setup.signals, setup.found
    curves, same = found.curves(signals.time), signals.unit[:, None] == signals.unit
    shapes, bend = curves[:, 1:] * found.sd_score, found.noise.bend or 1.0
    ticks = np.expm1(bend * signals.time) / np.expm1(bend)

    def expected(point, values):
        loadings = shapes * values["sd_score"] @ root
        motion = np.sum(values.get("sd_residual", 0)) ** 2 * np.minimum.outer(ticks, ticks)
        covariance = (loadings @ loadings.T + motion) * same
        covariance += values["sigma"] ** 2 * np.eye(len(ticks))
        return stats.multivariate_normal.logpdf(
            signals.level, curves[:, 0] + shapes @ point["score_mean"], covariance
        )

    plain, root = problem_of(model, paths), np.linalg.cholesky(0.6 * np.eye(3) + 0.4)
    problem = replace(plain, start=lambda rng: plain.start(rng) | {"correlation_root": root})
    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=2e-3)


def test_propositions_1_and_2_with_fixed_parameters():
    plug_in = bd.FPCAModel(2, residual="white").fit_classical(
        bd.datasets.simulate_fpca(2, seed=1).paths, seed=1
    )
    fit, unit = plug_in.point, bd.datasets.simulate_fpca(2, units=1, seed=2).paths.until(0.4)
    estimates, curves = plug_in.summary()["estimate"], fit.law.curves
    mean, shapes, noise = curves(unit.time)[:, 0], curves(unit.time)[:, 1:], estimates["sigma"] ** 2
    c = np.linalg.inv(
        shapes.T @ shapes / noise + np.diag(estimates.filter(like="sd_score") ** -2.0)
    )
    centre = c @ shapes.T @ (unit.value - mean) / noise
    drawn = fit.law.take(np.arange(3)).update(unit.time, unit.value, np.eye(2, 3, 1))
    np.testing.assert_allclose(drawn[:, 0], centre)
    np.testing.assert_allclose(
        (drawn - centre[:, None]) @ (drawn - centre[:, None]).T, c, rtol=1e-6
    )

    remaining = plug_in.remaining_life(10, unit)
    further = np.r_[0, remaining.summary(0.8).iloc[0][["lower", "median", "upper"]]]
    at = curves(0.4 + further)
    failed = stats.norm.cdf(
        (at[:, 0] + at[:, 1:] @ centre - 10) / np.sqrt(np.sum(at[:, 1:] @ c * at[:, 1:], axis=1))
    )
    np.testing.assert_allclose(
        (failed[1:] - failed[0]) / (1 - failed[0]), [0.1, 0.5, 0.9], atol=0.05
    )


def test_components_are_found_and_an_absent_residual_stays_below_the_noise(fitted):
    fit = fitted("fpca")
    shapes = fit.eigenfunctions()
    np.testing.assert_allclose(shapes.T @ shapes / len(shapes), np.eye(2), atol=0.03)
    shares = fit.variance_explained()["estimate"]
    assert shares["residual"] < shares["noise"]
    assert fit.summary().at["sd_residual", "lower"] < 0.1
    assert fit.summary().at["sigma", "estimate"] == pytest.approx(1, abs=0.05)


def test_signals_that_stop_on_failure_do_not_bias_the_late_mean():
    errors, naive = [], []
    for seed in range(4):
        paths = bd.datasets.simulate_fpca(1, stop="failure", seed=seed).paths
        errors.append(
            np.interp(
                0.66,
                *bd.FPCAModel().fit_classical(paths).mean()["estimate"].reset_index().to_numpy().T,
            )
        )
        naive.append(paths.value[np.isclose(paths.time, 0.66)].mean())
    assert np.mean(naive) < 0.8 * 30 * 0.66**2
    assert np.mean(errors) == pytest.approx(30 * 0.66**2, rel=0.05)


def test_a_real_residual_is_found_and_widens_the_intervals():
    rng, time = np.random.default_rng(0), np.linspace(0.02, 1, 50)
    truth = rng.normal(10, 1.5, (260, 1)) * time + np.cumsum(rng.normal(0, 0.14, (260, 50)), axis=1)
    paths = paths_of(
        np.repeat(np.arange(260), 50), np.tile(time, 260), rng.normal(truth, 0.05).ravel()
    )
    fit = bd.FPCAModel().fit(paths.select(range(60)), **QUIET)
    assert fit.summary().at["sd_residual", "estimate"] == pytest.approx(1, rel=0.15)
    table = fit.predict_level(time[34], paths.select(range(60, 260)).until(time[29]), level=0.9)
    assert np.mean(
        (table["lower"] < truth[60:, 34]) & (truth[60:, 34] < table["upper"])
    ) == pytest.approx(0.9, abs=0.06)


def test_the_training_domain_is_reported(fitted):
    fit = fitted("fpca")
    with pytest.warns(bd.ExtrapolationWarning) as caught:
        fit.failure_time(80)
    assert any("outside the fitted times" in str(warning.message) for warning in caught)
    with pytest.warns(bd.ExtrapolationWarning, match=r"1 unit \(late\) had readings"):
        fit.remaining_life(10, paths_of("late", [0.2, 1.1], [1.2, 35]))
    with (
        pytest.warns(bd.DataWarning, match="unlike any"),
        warnings.catch_warnings(category=bd.ExtrapolationWarning),
    ):
        fit.remaining_life(10, paths_of("odd", [0.1, 0.2, 0.3], [9, -9, 9]))


@pytest.mark.published
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:4 units.*never failed")
@pytest.mark.thorough
def test_virkler_protocol():
    table = bd.datasets.load("virkler")
    paths = bd.datasets.resampled(
        bd.read_paths(table, unit="specimen", time="cycles", value="crack_mm"),
        4600 * np.arange(1, 51),
    )
    model = bd.FPCAModel(transform="log")
    dense, thin = (
        bd.backtest(model, paths, 27, level=0.9, training=training, **QUIET).summary()
        for training in (paths, bd.datasets.sparse(paths, 6, seed=1))
    )
    assert (dense["units"] == 64).all()
    assert (dense["coverage"] >= 0.8).all()
    assert (dense["median_error"] <= [0.03, 0.03, 0.017, 0.009]).all()
    assert (thin["median_error"] <= 1.5 * dense["median_error"]).all()


def test_one_late_reading_does_not_flatten_the_mean():
    rng, unit = np.random.default_rng(0), np.r_[np.repeat(np.arange(30), 21), 0]
    time = np.r_[np.tile(np.arange(0, 101, 5), 30), 1000]
    speed, curve = rng.lognormal(0, 0.1, 30), 10 * -np.expm1(-time / 30)
    paths = paths_of(unit, time, rng.normal(speed[unit] * curve, 0.1))
    mean = bd.FPCAModel().fit_classical(paths).mean()["estimate"].loc[:100]
    np.testing.assert_allclose(mean, speed.mean() * 10 * -np.expm1(-mean.index / 30), atol=0.15)
