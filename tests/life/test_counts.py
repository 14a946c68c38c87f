import itertools

import numpy as np
import pytest
from scipy import stats

from bayesdeg.life import RemainingLife
from bayesdeg.life.remaining import count_distribution

RATES = np.random.default_rng(0).lognormal(-2, 1, (3, 7))  # (draw, unit)


def enumerated(chances):
    total = np.zeros(chances.shape[1] + 1)
    for outcome in itertools.product([0, 1], repeat=chances.shape[1]):
        total[sum(outcome)] += np.where(outcome, chances, 1 - chances).prod(axis=1).mean()
    return total


def test_counts_equal_brute_force_per_period_and_under_warranty():
    def chances(times, stops):
        yield -np.expm1(-RATES * np.minimum(times[:, None, None], stops))

    ages = np.arange(7.0)
    fleet = RemainingLife(
        ages + 1 / RATES,
        units=list("abcdefg"),
        ages=ages,
        horizon=np.inf,
        time_name="t",
        failure="",
        rng=np.random.default_rng(0),
        chances=chances,
    )
    by_two, by_five = -np.expm1(-2 * RATES), -np.expm1(-5 * RATES)
    np.testing.assert_allclose(
        fleet.count_distribution([5, 2]).T, [enumerated(by_five), enumerated(by_two)], atol=1e-12
    )
    np.testing.assert_allclose(
        fleet.count_distribution([2, 5], per_period=True)[5],
        enumerated(by_five - by_two),
        atol=1e-12,
    )
    covered = -np.expm1(-RATES * np.clip(4 - ages, 0, 2))
    np.testing.assert_allclose(
        fleet.count_distribution(2, warranty=4)[2], enumerated(covered), atol=1e-12
    )
    spares, enough = fleet.spares(5, 0.9).item(), np.cumsum(enumerated(by_five))
    assert enough[spares - 1] < 0.9 <= enough[spares]


@pytest.mark.parametrize("chance", [0.001, 0.4])
def test_large_fleet_is_binomial(chance):
    np.testing.assert_allclose(
        count_distribution(np.full((1, 3001), chance)),
        stats.binom.pmf(range(3002), 3001, chance),
        atol=1e-9,
    )
