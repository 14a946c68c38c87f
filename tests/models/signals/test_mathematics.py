"""The signal model's densities and grids, beside brute force."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag

from bayesdeg.signals.directions import POWERS, Directions
from bayesdeg.signals.forecast import AgeLaw
from bayesdeg.signals.parts import Trajectories
from bayesdeg.signals.regression import (
    SHIFT,
    Calibration,
    HeldOutRegression,
    Landmarks,
    RegressionLaw,
)
from bayesdeg.signals.trajectories import pilot
from tests.examples import PROBLEMS, likelihood_changes, small_fleet, stan_point


def readings_density(tracks, directions, unit, life, mean, covariance):
    """The log density of all of one unit's steps, as one large normal."""
    rows = slice(*tracks.bounds[unit : unit + 2])
    time = tracks.time[rows]
    design = np.kron(np.eye(len(directions.sigma)), (time[:, None] / life) ** POWERS)
    noise = [
        np.diag(sigma**2 / tracks.count[rows]) + wander**2 * np.minimum.outer(time, time)
        for sigma, wander in zip(directions.sigma, directions.wander, strict=True)
    ]
    total = design @ covariance @ design.T + block_diag(*noise)
    levels = (tracks.level[rows] @ directions.loadings).T.ravel()
    return stats.multivariate_normal(design @ mean, total).logpdf(levels)


def test_stans_trajectories_are_the_joint_density_of_readings_and_lives():
    fleet = Trajectories(2, 2, 1.0, 1000.0).check(small_fleet())
    directions = Directions.of(fleet, 2)
    problem = PROBLEMS["trajectories"]()
    data = problem.stan_data
    kind = data["kind"] - 1
    assert min(data["n_running"], data["n_late"], kind.sum()) > 2

    def expected(point, values):
        middle, sd = point["log_median"][kind], np.exp(point["log_sd"])[kind]
        running = ~fleet.failed
        floor = ((np.log(fleet.life) - middle) / sd)[running]
        score = np.logaddexp(floor, point["free_life"])
        log_life = np.log(fleet.life)
        log_life[running] = middle[running] + sd[running] * score
        total = stats.norm(middle, sd).logpdf(log_life).sum()
        total += np.sum(np.log(sd[running]) + point["free_life"] - score)  # the Jacobian
        total -= stats.norm.logpdf(point["free_life"]).sum()  # which the prior alone has
        total -= stats.lognorm(sd, scale=np.exp(middle)).logsf(fleet.entry).sum()
        excess = (log_life - data["pivot"][kind])[:, None]
        standard = point["standard_mean"][kind] + excess * point["standard_slope"][kind]
        means = data["guess"][kind] + standard @ data["root"].T
        factor = np.zeros((6, 6))
        factor[np.tril_indices(6, -1)] = point["below_diagonal"]
        factor += np.diag(np.exp(point["log_diagonal"]))
        covariance = data["root"] @ np.linalg.inv(factor @ factor.T) @ data["root"].T
        return total + sum(
            readings_density(fleet.tracks, directions, unit, life, means[unit], covariance)
            for unit, life in enumerate(np.exp(log_life))
        )

    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=1e-6)


def test_stans_prior_of_the_precision_is_wishart():
    problem = PROBLEMS["trajectories"]()
    data = problem.stan_data | {"use_likelihood": 0}
    first = problem.start(np.random.default_rng(0))
    scale = np.linalg.inv(data["scatter_root"] @ data["scatter_root"].T)
    gaps = []
    for seed in range(3):
        other = problem.start(np.random.default_rng(seed))
        point = first | {name: other[name] for name in ("log_diagonal", "below_diagonal")}
        _, density, _ = stan_point(replace(problem, stan_data=data, start=lambda _, p=point: p), 0)
        factor = np.diag(np.exp(point["log_diagonal"]))
        factor[np.tril_indices(6, -1)] = point["below_diagonal"]
        jacobian = np.arange(7, 1, -1) @ point["log_diagonal"]
        gaps.append(
            density - stats.wishart(data["freedom"], scale).logpdf(factor @ factor.T) - jacobian
        )
    assert np.ptp(gaps) < 1e-8


@pytest.mark.parametrize("temper", [1.0, 0.5])
def test_a_units_life_follows_bayes_rule(temper):
    fleet = small_fleet()
    directions = replace(Directions.of(fleet, 2), wander=np.array([0.3, 0.0]))
    fleet = replace(fleet, tracks=replace(fleet.tracks, count=1 + fleet.tracks.unit % 3))
    law = replace(pilot(fleet, directions, 2).law, temper=np.array([temper]))
    tracks = fleet.tracks
    lives = tracks.age[tracks.lasts[4]] * np.array([1.01, 1.2, 2, 5])
    covariance = np.linalg.inv(law.precision[0])

    def joint(kind, life):
        mean = law.mean[0, kind] + law.slope[0, kind] * np.log(life)
        prior = stats.lognorm(law.sd_log_life[0, kind], scale=np.exp(law.log_life[0, kind]))
        signals = readings_density(tracks, directions, 4, life, mean, covariance)
        return np.log(law.share[kind]) + prior.logpdf(life) + temper * signals

    expected = [np.logaddexp(joint(0, life), joint(1, life)) for life in lives]
    found = law.log_density(law.states(tracks, tracks.lasts[[4]]), lives[None])[0, 0]
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-6)


def test_stans_regression_is_the_weighted_censored_normal():
    fleet = small_fleet()
    rows = Landmarks.of(fleet, fleet.landmarks())
    design = rows.basis().design(rows.features)

    def expected(point, values):
        sd = np.exp(point["log_sd"])
        data = problem.stan_data
        normal = stats.norm(
            design @ (data["guess"] + sd * data["guess_root"] @ point["standard"]), sd
        )
        terms = np.where(rows.failed, normal.logpdf(rows.response), normal.logsf(rows.response))
        return data["weight"] * terms.sum()

    problem = PROBLEMS["landmarks"]()
    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=1e-6)


def test_the_regressions_law_is_the_one_that_was_calibrated():
    fleet = small_fleet()
    steps = fleet.landmarks()
    rows = Landmarks.of(fleet, steps)
    basis = rows.basis()
    estimate = rows.ridge(basis.design(rows.features), 0.1).coefficients
    calibration = Calibration(-0.5, 0.05, -0.1, -1.3, 0.3)
    law = RegressionLaw(basis, calibration, estimate, 0 * estimate[None], np.ones(1))
    tried = HeldOutRegression(rows, basis.design(rows.features) @ estimate, np.ones(len(steps)))
    states = law.states(fleet.tracks, steps)
    grid = law.on_grid(states, fleet.tracks.age[steps])
    lives = fleet.life[fleet.tracks.unit[steps]]
    scores = law.log_outcomes(states, lives, rows.failed) - grid.total
    np.testing.assert_allclose(scores[0], tried.log_scores(calibration), atol=0.02)
    shares = np.array([0.05, 0.5, 0.95])
    found = grid.quantiles(np.tile(shares, (1, len(steps), 1)))[0]
    np.testing.assert_allclose(
        found + SHIFT, tried.quantiles(calibration, shares) + SHIFT, rtol=0.015
    )


@pytest.mark.parametrize("sigma", [0.005, 0.3, 1.5])
def test_the_grid_resolves_sharp_and_wide_lives_given_survival(sigma):
    ages = np.array([0.0, 0.6, 0.99, 1 + 3 * sigma])
    shares = np.array([0.05, 0.5, 0.95])
    law = AgeLaw("lognormal", np.ones(1), np.array([sigma]))
    found = law.on_grid(np.empty((4, 0)), ages).quantiles(np.tile(shares, (1, 4, 1)))[0]
    exact = stats.lognorm(sigma)
    reached = 1 - exact.sf(ages[:, None] + found) / exact.sf(ages[:, None])
    np.testing.assert_allclose(reached, np.tile(shares, (4, 1)), atol=0.005)
