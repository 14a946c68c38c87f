import numpy as np
import pytest
from scipy import stats

from bayesdeg.life.crossing import passage_ages, past_ages, time_grid
from bayesdeg.numerics.brownian import Residual

ONES = np.ones((20_000, 1))


def same(ages):
    return ages


def noise(sd):
    return Residual(0.01 * ONES, sd * ONES, 0.0, 1.0)


@pytest.mark.parametrize(("distance", "sd"), [(5, 1), (1, 1), (0.3, 0.3)])
def test_drifting_brownian_motion_crosses_as_the_inverse_gaussian(distance, sd):
    def gap(times, some):
        return ONES[some] * (times - 2 - distance)

    rng = np.random.default_rng(0)
    ages = passage_ages(gap, np.array([2.0]), 0 * ONES, time_grid(15, 100), noise(sd), rng, same)
    shape = (distance / sd) ** 2
    assert stats.kstest(ages - 2, stats.invgauss(distance / shape, scale=shape).cdf)[0] < 0.015


def test_a_life_far_shorter_than_the_grid_step_is_resolved():
    def gap(times, some):
        return ONES[some] * ((times - 2000) ** 2 - 25)

    ages = passage_ages(
        gap, np.array([2001.0]), 0 * ONES, time_grid(3000, 3e4), noise(0), None, same
    )
    np.testing.assert_allclose(ages, 2005, atol=0.01)


@pytest.mark.parametrize("age", [8.0, 10.0, 14.0])
def test_a_past_peak_counts_as_a_failure(age):
    def gap(times, some):
        return ONES[some] * (1.1 * np.exp(-((times - 6) ** 2)) - 1)

    past = past_ages(gap, len(ONES), age, 1.0, same)
    assert (passage_ages(gap, past, 0 * ONES, time_grid(10, 100), noise(0), None, same) < 6.3).all()
