from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

import bayesdeg as bd

SCORES = ndtri((np.arange(2000) + 0.5) / 2000)


def lognormal_cdf(mu, sigma, times):
    return ndtr((np.log(times) - mu[:, None]) / sigma)


def life(mu, sigma=0.5, **keywords):
    keywords = {"scale": 1.0, "time_name": "hours", "failure": "failure"} | keywords
    return bd.LifeDistribution(partial(lognormal_cdf, mu, sigma), **keywords)


def test_separate_fits_are_independent_even_if_their_draws_are_in_step():
    table = bd.compare_lives({"a": life(0.3 * SCORES), "b": life(0.2 + 0.4 * SCORES)}, level=0.9)
    expected = [*np.exp(0.2 + 0.5 * ndtri([0.5, 0.05, 0.95])), ndtr(0.4)]
    np.testing.assert_allclose(table.loc["b"], expected, rtol=0.02)


def test_what_lives_of_one_fit_share_cancels():
    lives = {"a": life(SCORES, source="fit"), "b": life(SCORES + 0.1, 0.8, source="fit")}
    table = bd.compare_lives(lives, p=[0.1, 0.5])
    for p, ratio in {0.1: np.exp(0.1 + 0.3 * ndtri(0.1)), 0.5: np.exp(0.1)}.items():
        np.testing.assert_allclose(table.loc["b", p], [ratio] * 3 + [ratio > 1], rtol=1e-6)
    ax = table.plot(ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[-1].get_xdata(), table["estimate"])


def test_lives_beyond_the_horizon_say_nothing():
    lives = {name: life(5 + SCORES / 10, horizon=10) for name in "ab"}
    with pytest.warns(bd.ExtrapolationWarning, match="100% of the draws"):
        row = bd.compare_lives(lives).iloc[0]
    np.testing.assert_equal(row.to_numpy(), [np.nan, 0, np.inf, 0.5])


def test_bad_input():
    with pytest.raises(TypeError, match="two or more"):
        bd.compare_lives({"a": life(SCORES)})
    with pytest.warns(bd.DataWarning, match="'days', 'hours'"):
        bd.compare_lives({"a": life(SCORES), "b": life(SCORES, time_name="days")})
