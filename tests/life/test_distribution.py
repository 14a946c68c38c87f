import numpy as np
import pytest
from scipy import stats

from bayesdeg import ExtrapolationWarning
from bayesdeg.life import LifeDistribution
from bayesdeg.life.crossing import first_crossing, time_grid

SCALES = np.linspace(80, 120, 401)[:, None]


def weibull(shape=2.0, ever=1.0, **options):
    def cdf(times):
        return ever * stats.weibull_min.cdf(times, shape, scale=SCALES)

    return LifeDistribution(cdf, scale=50.0, time_name="hours", failure="failure", **options)


@pytest.mark.parametrize("shape", [0.5, 2.0, 30.0])
def test_quantiles_and_mean_equal_the_closed_form(shape):
    life, truth = weibull(shape), stats.weibull_min(shape, scale=[100, 82, 118])
    np.testing.assert_allclose(life.quantile(0.1, level=0.9).iloc[0], truth.ppf(0.1), rtol=1e-7)
    np.testing.assert_allclose(life.mean(level=0.9).iloc[0], truth.mean(), rtol=1e-5)


def test_probabilities_are_posterior_means_with_mirrored_bounds():
    cdf, reliability = weibull().cdf([0, 90, np.inf]), weibull().reliability([0, 90, np.inf])
    expected = stats.weibull_min.cdf(90, 2, scale=SCALES).mean()
    assert list(cdf["estimate"]) == pytest.approx([0, expected, 1])
    np.testing.assert_allclose(reliability["lower"], 1 - cdf["upper"])
    assert cdf.index.name == "hours"


def test_units_that_never_fail_count_as_infinite():
    life = weibull(ever=0.6)
    assert np.isfinite(life.quantile(0.5).values).all()
    assert np.isinf(life.quantile(0.7).values).all()
    with pytest.warns(ExtrapolationWarning, match="0.4 of the units never fail"):
        assert np.isinf(life.mean().values).all()


def test_horizon_bounds_the_answers():
    life = weibull(horizon=90.0)
    median = life.quantile(0.5).iloc[0]
    assert median["estimate"] < 90 < median["upper"] == np.inf
    with pytest.raises(ValueError, match="larger horizon"):
        life.cdf(91)


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("cdf", [-1], "at least 0"),
        ("cdf", [np.nan], "at least 0"),
        ("cdf", ["soon"], "list of numbers"),
        ("cdf", [[]], "list of numbers"),
        ("cdf", [1, 95], "level must lie between"),
        ("quantile", [10], "p must lie between"),
        ("plot", ["hazard"], "kind must be one of"),
    ],
)
def test_bad_queries(method, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(weibull(), method)(*arguments)


def test_first_crossing():
    gap = np.array([[-1, 3, -1, 1], [1, -1, -1, -1], [-1, -1, -1, -1], [-np.inf, 1, 1, 1]])
    assert list(first_crossing(np.arange(4.0), gap)) == [0.25, 0, np.inf, 1]


@pytest.mark.parametrize("horizon", [0.5, 2.0, 1e9])
def test_time_grid_rises_to_the_horizon(horizon):
    grid = time_grid(2.0, horizon)
    assert (grid[0], grid[-1]) == (0, horizon)
    assert (np.diff(grid) > 0).all()
