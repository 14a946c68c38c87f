import itertools

import numpy as np
import pytest
from scipy import stats

from bayesdeg.life import RemainingLife, counts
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


@pytest.mark.parametrize(
    ("units", "low", "high"),
    [(300, 0, 0.001), (2000, 0, 0.2), (3000, 0, 1), (300, 0.999, 1)],
)
def test_the_series_for_large_fleets_equals_the_convolution(units, low, high):
    chances = np.random.default_rng(0).uniform(low, high, (5, units))
    assert counts._by_series(chances) is not None
    exact = counts._by_convolution(chances)[: units + 1]
    found = counts.count_distribution(chances)
    np.testing.assert_allclose(found, np.pad(exact, (0, units + 1 - len(exact))), atol=5e-7)


def test_a_few_even_chances_in_a_large_fleet_are_convolved():
    chances = np.r_[np.full(4, 0.5), np.zeros(400)][None]
    np.testing.assert_allclose(
        counts.count_distribution(chances)[:6] * 16, [1, 4, 6, 4, 1, 0], atol=1e-9
    )
