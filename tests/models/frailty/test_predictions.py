import warnings

import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.models.frailty import FrailtyFit
from bayesdeg.models.frailty.law import smoothed_bootstrap
from tests.conftest import allow_autocorrelation
from tests.examples import lines, paths_of

pytestmark = allow_autocorrelation

TIMES = np.array([0.09, 0.11, 0.13, 0.16])


def as_lognormal(fit):
    model = bd.FrailtyModel(**fit.model.encode() | {"distribution": "lognormal"})
    return FrailtyFit(model, fit.record)


@pytest.mark.parametrize(
    "threshold", [4.5, lambda t: 5.5 - t, lambda t: 3.5 if 0.5 < t < 0.8 else 5]
)
def test_cdf_equals_simulated_units(offset_fit, threshold):
    fit, rng = as_lognormal(offset_fit), np.random.default_rng(0)
    shared, grid = fit.law, np.linspace(0, 2, 401)
    limit = np.array([threshold(t) if callable(threshold) else threshold for t in grid])
    failed = []
    for _ in range(5):
        frailty = rng.lognormal(shared.population.mean, shared.population.sd)
        paths = rng.normal(shared.start, shared.sd_offset) + shared.rise(frailty * grid)
        failed.append(np.maximum.accumulate(paths >= limit, axis=1).mean(axis=0))
    found = fit.failure_time(threshold).cdf(grid[::50])["estimate"]
    np.testing.assert_allclose(found, np.mean(failed, axis=0)[::50], atol=0.015)


def test_kernels_average_to_silvermans_estimate():
    frailty = stats.norm.ppf((np.arange(25) + 0.5) / 25, 1, 0.15)
    draws = np.ones((4000, 1))
    population = smoothed_bootstrap(
        draws * np.log(frailty), 0 * draws, 0.15 * draws, np.random.default_rng(0)
    )
    width, points = 0.9 * min(frailty.std(ddof=1), stats.iqr(frailty) / 1.34) * 25**-0.2, [0.8, 1.1]
    expected = [stats.norm.sf(point, frailty, width).mean() for point in points]
    np.testing.assert_allclose(
        population.above(np.log([points])).mean(axis=0), expected, atol=0.006
    )


def test_constant_function_and_percentage_equal_the_number(crack_fit):
    expected = crack_fit.failure_time(1.62).cdf(TIMES)
    np.testing.assert_allclose(crack_fit.failure_time("180%").cdf(TIMES), expected)
    np.testing.assert_allclose(
        crack_fit.failure_time(lambda t: 1.62).cdf(TIMES), expected, atol=0.03
    )
    moving = crack_fit.remaining_life(lambda t: 1.62).summary()["median"]
    np.testing.assert_allclose(
        moving, crack_fit.remaining_life(1.62).summary()["median"], atol=3e-4
    )


def test_threshold_beyond_the_data_is_reported(crack_fit):
    for predict in (crack_fit.failure_time, crack_fit.remaining_life):
        for threshold in (2.5, lambda t: 1.5 + 5 * t):
            with pytest.warns(bd.ExtrapolationWarning, match="beyond 1.77 inches"):
                result = predict(threshold)
            assert "extrapolation" in repr(result)


def test_unit_past_the_threshold(crack_fit):
    rul = crack_fit.remaining_life(1.6)
    assert list(rul.summary().loc["1", ["median", "upper", "p_failed"]]) == [0, 0, 1]
    doubtful = rul.summary().query("p_failed <= 0.99")["p_failed"]
    counts = rul.failure_count([0, 0.2])
    assert counts["expected"].iloc[0] == pytest.approx(doubtful.sum())
    assert counts.iloc[1].tolist() == [len(doubtful)] * 3
    assert "1 unit (12) is past the threshold, but the fit allows" in repr(rul)


@pytest.mark.parametrize("which", ["crack_fit", "offset_fit"])
def test_fitted_units_given_as_new_get_the_same_answer(which, request):
    fit = request.getfixturevalue(which)
    threshold = np.quantile(fit.data.value, 0.99)
    own, new = (fit.remaining_life(threshold, units).summary() for units in (None, fit.data))
    clear = own["p_failed"] < 0.01
    assert clear.sum() >= 5
    width = (own["upper"] - own["lower"])[clear]
    assert ((new - own)["median"][clear].abs() < 0.15 * width).all()
    np.testing.assert_allclose((new["upper"] - new["lower"])[clear], width, rtol=0.15)


@pytest.mark.slow
def test_new_unit_narrows_from_one_reading_to_five(cracks):
    fit = bd.FrailtyModel(transform="log").fit(
        cracks.select(set(cracks.units) - {"9"}), seed=1, progress=False
    )
    rows = [
        fit.remaining_life(1.6, cracks.select("9").until(age)).summary().iloc[0]
        for age in (0, 0.04)
    ]
    for row in rows:
        assert row["lower"] < 0.113 - row["age"] < row["upper"]
    assert rows[1]["upper"] - rows[1]["lower"] < (rows[0]["upper"] - rows[0]["lower"]) / 3


def test_unit_with_only_its_start_is_a_draw_from_the_population(crack_fit):
    rul = crack_fit.remaining_life(1.6, paths_of(["new"], [0], [0.9]))
    expected = crack_fit.failure_time(1.6).cdf(TIMES)["estimate"]
    np.testing.assert_allclose(rul.cdf(TIMES).iloc[0], expected, atol=0.05)


def test_new_unit_does_not_depend_on_the_others_asked_about(crack_fit, cracks):
    early = cracks.until(0.03)
    alone, together = (crack_fit.remaining_life(1.6, u).summary() for u in (early.select(5), early))
    assert alone.loc["5"].equals(together.loc["5"])


def test_flat_new_unit_outlasts_the_horizon(crack_fit):
    flat = paths_of("flat", np.linspace(0, 0.12, 13), 0.9)
    with pytest.warns(bd.DataWarning, match=r"1 new unit \(flat\) are unlike"):
        rul = crack_fit.remaining_life(1.6, flat)
    row = rul.summary().iloc[0]
    assert (row["median"], row["p_failed"]) == (np.inf, 0)
    assert row["p_beyond"] > 0.9
    assert rul.failure_count(0.1)["upper"].item() == 0


@pytest.mark.filterwarnings("ignore:.*gross outlier:bayesdeg.DataWarning")
def test_new_unit_in_the_wrong_units_is_reported(crack_fit):
    with pytest.warns(bd.DataWarning, match="same units"):
        crack_fit.remaining_life(1.6, paths_of("mm", [0, 0.01, 0.02], [22.9, 23.5, 24.4]))


@pytest.mark.slow
def test_flat_unit_among_falling_ones():
    fit = bd.FrailtyModel().fit(
        lines([0, *np.linspace(-0.8, -1.3, 9)], start=2), seed=1, progress=False
    )
    table = fit.remaining_life("60%").summary()
    assert table.loc["0", "median"] == np.inf
    assert table.loc["0", "p_beyond"] > 0.9
    assert (table["p_beyond"].iloc[1:] == 0).all()


def test_units_must_be_paths(crack_fit):
    with pytest.raises(TypeError, match="read_paths"):
        crack_fit.remaining_life(1.6, units=["1"])
    with pytest.raises(ValueError, match="horizon must be a positive"):
        crack_fit.remaining_life(1.6, horizon=0)


def test_a_young_fleet_shares_the_uncertainty_of_the_population(crack_fit):
    fleet = paths_of(np.arange(400), 0.0, 0.9)
    with warnings.catch_warnings(action="ignore", category=bd.ExtrapolationWarning):
        count = crack_fit.remaining_life(1.6, fleet).failure_count(0.12).iloc[0]
    share = crack_fit.failure_time(1.6).cdf(0.12).iloc[0]
    np.testing.assert_allclose(count / 400, share, atol=0.04)
