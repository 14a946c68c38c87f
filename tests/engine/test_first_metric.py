import numpy as np

from bayesdeg.engine.stanli_engine import first_metric


def test_variances_are_those_of_a_normal_but_at_most_one():
    sd = np.array([0.001, 0.2, 5.0])

    def log_density(points):
        return -np.sum((points / sd) ** 2, axis=1) / 2

    expected = [1e-6, 0.04, 1.0]
    np.testing.assert_allclose(first_metric(log_density, sd, False), expected, rtol=1e-5)
    np.testing.assert_allclose(first_metric(log_density, sd, True), np.diag(expected), rtol=1e-5)


def test_a_long_vector_is_probed_at_its_ends():
    found = first_metric(lambda points: -2 * np.sum(points**2, axis=1), np.zeros(500), False)
    np.testing.assert_allclose(found[[0, 250, -1]], [0.25, 1, 0.25])
