import numpy as np
import pytest

import bayesdeg as bd
from bayesdeg.engine.warmup import first_metric, matched_metric
from tests.conftest import QUIET


def test_first_variances_are_those_of_a_normal_but_at_most_one():
    sd = np.array([0.001, 0.2, 5.0])
    found = first_metric(lambda points: -points / sd**2, sd)
    np.testing.assert_allclose(found, [1e-6, 0.04, 1.0], rtol=1e-5)


def test_a_few_draws_and_gradients_give_a_normals_covariance():
    rng, sd = np.random.default_rng(0), np.array([1e-3, 1, 50])
    covariance = (0.2 * np.eye(3) + 0.8) * np.outer(sd, sd)
    points = rng.multivariate_normal(np.zeros(3), covariance, 30)
    gradients = -np.linalg.solve(covariance, points.T).T
    metric = matched_metric(points, gradients)
    found = np.sqrt(np.diag(metric))
    np.testing.assert_allclose(metric / np.outer(found, found), 0.2 * np.eye(3) + 0.8, atol=0.03)
    np.testing.assert_allclose(
        found, np.sqrt(sd * np.maximum(sd, points.std(0, ddof=1))), rtol=0.04
    )
    assert matched_metric(0 * points, gradients) is None


def test_many_dimensions_get_a_diagonal():
    sd = np.linspace(0.1, 3, 200)
    points = sd * np.random.default_rng(0).standard_normal((20, 200))
    np.testing.assert_allclose(matched_metric(points, -points / sd**2), sd**2)


@pytest.mark.parametrize(("target", "warmup"), [(0.7, 200), (0.99, 1350)])
def test_acceptance_ends_a_little_above_the_target(target, warmup):
    lives = bd.datasets.simulate_exposure(seed=1).lifetimes
    fit = bd.CumulativeExposureModel().fit(lives, target_accept=target, warmup=warmup, **QUIET)
    rejected = 1 - fit.record.sample_stats["acceptance_rate"].mean().item()
    assert 0.4 < rejected / (1 - target) < 0.9
