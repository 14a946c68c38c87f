import copy

import numpy as np
import pytest
from scipy import stats

from bayesdeg import ExtrapolationWarning
from bayesdeg.life import RemainingLife

DRAWS = 20_000
EVEN = (np.arange(DRAWS) + 0.5) / DRAWS


def remaining(*lives, ages, horizon=1000.0):
    return RemainingLife(
        np.column_stack(lives),
        units=[f"u{i}" for i in range(len(lives))],
        ages=np.array(ages, dtype=float),
        horizon=horizon,
        time_name="hours",
        failure="failure",
        rng=np.random.default_rng(0),
    )


def test_conditioning_on_survival_leaves_an_exponential_unchanged():
    rul = remaining(stats.expon.ppf(EVEN, scale=10), ages=[15])
    row = rul.summary(level=0.9).loc["u0"]
    assert row["p_failed"] == pytest.approx(stats.expon.cdf(1.5), abs=1e-4)
    expected = stats.expon.ppf([0.05, 0.5, 0.95], scale=10)
    np.testing.assert_allclose(row[["lower", "median", "upper"]], expected, rtol=0.01)
    assert rul.cdf(5).iloc[0, 0] == pytest.approx(stats.expon.cdf(2), abs=1e-3)  # with p_failed


def test_failed_unit_has_no_life_and_is_not_counted_again():
    rul = remaining(EVEN, 5 + EVEN, ages=[2, 2])
    assert list(rul.summary().loc["u0"]) == [2, 0, 0, 0, 1, 0]
    assert rul.failure_count([0, 10]).values.tolist() == [[0, 0, 0], [1, 1, 1]]


def test_lives_beyond_the_horizon_are_infinite_and_kept():
    row = remaining(100 * EVEN, ages=[0], horizon=60.0).summary().loc["u0"]
    assert (row["median"], row["p_beyond"]) == pytest.approx((50, 0.4))
    assert row["upper"] == np.inf


def test_independent_units_give_a_binomial_count():
    lives = np.random.default_rng(1).random((30, DRAWS))
    count = remaining(*lives, ages=[0] * 30).failure_count(0.3, level=0.9).iloc[0]
    assert count["expected"] == pytest.approx(9, abs=0.1)
    assert (count["lower"], count["upper"]) == stats.binom.interval(0.9, 30, 0.3)


def test_shared_uncertainty_widens_the_count():
    count = remaining(*[EVEN] * 30, ages=[0] * 30).failure_count(0.3).iloc[0]
    assert list(count) == pytest.approx([9, 0, 30])


def test_counts_stop_at_the_horizon():
    with pytest.raises(ValueError, match="larger horizon"):
        remaining(EVEN, ages=[0], horizon=5.0).failure_count(6)


def test_quantiles_mean_and_reliability_equal_the_closed_form():
    rul = remaining(stats.expon.ppf(EVEN, scale=10), EVEN, 2000 * EVEN, ages=[15, 2, 0])
    expected = [stats.expon.ppf([0.1, 0.9], scale=10), [0, 0], [200, np.inf]]
    np.testing.assert_allclose(rul.quantile([0.1, 0.9]), expected, rtol=0.01)
    with pytest.warns(ExtrapolationWarning, match=r"\(u2\), which may outlive the horizon"):
        np.testing.assert_allclose(rul.mean(), [10, 0, np.inf], rtol=0.01)
    np.testing.assert_allclose(rul.mean(horizon=10), [10 - 10 / np.e, 0, 9.975], rtol=0.01)
    np.testing.assert_allclose(rul.reliability(5)[5], [np.exp(-2), 0, 0.9975], atol=1e-3)
    with pytest.raises(ValueError, match="p must lie between"):
        rul.quantile(10)


def test_a_copy_has_the_same_lives():
    first = remaining(10 + EVEN, ages=[4])
    second = copy.copy(first)
    assert [one.quantile(0.5).iat[0, 0] for one in (first, second)] == pytest.approx([6.5, 6.5])
