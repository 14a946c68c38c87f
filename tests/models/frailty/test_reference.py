"""The frailty model against Bhuyan and Sengupta (2016) and against simulated truth."""

import numpy as np
import pandas as pd
import pytest

import bayesdeg as bd
from tests.conftest import allow_autocorrelation, thorough
from tests.examples import changed, lines

pytestmark = allow_autocorrelation

# Lu and Meeker (1993), Table 2, in kilocycles.
FAILURES = [88, 100, 101, 103, 103, 106, 106, 109, 113, 115, 118]
FAILURES += [118, 129, 133, 138, 144, 146, 151, 160, 167, 170]

TABLE_3 = {0.10: (0.663, 0.934), 0.12: (0.307, 0.679), 0.14: (0.125, 0.442), 0.16: (0.031, 0.276)}


def test_cracks_sample_cleanly(crack_fit):
    found = crack_fit.diagnostics
    assert found.divergences == 0
    assert found.max_r_hat <= 1.01
    assert found.min_ess >= 400


def test_reliability_is_as_close_to_the_actual_failures_as_the_papers(crack_fit):
    edges, step = np.linspace(0.088, 0.170, 329, retstep=True)
    times = edges[1:] - step / 2
    empirical = (np.array(FAILURES) / 1000 > times[:, None]).mean(axis=1)
    error = crack_fit.failure_time(1.6).reliability(times)["estimate"] - empirical
    assert 100 * error.abs().sum() * step <= 0.23
    assert 10_000 * (error**2).sum() * step <= 1.2


def test_intervals_are_like_table_3(crack_fit):
    table = crack_fit.failure_time(1.6).reliability(list(TABLE_3))
    np.testing.assert_allclose(table[["lower", "upper"]], list(TABLE_3.values()), atol=0.05)


def test_survivors_fail_about_when_they_did(crack_fit):
    survivors = crack_fit.remaining_life(1.6).summary().loc["13":]
    lives = np.sort(survivors["age"] + survivors["median"])
    np.testing.assert_allclose(1000 * lives, FAILURES[-9:], rtol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("offset", [False, True])
@pytest.mark.parametrize("shape", ["convex", thorough("s-shaped"), thorough("concave")])
def test_simulated_truth_is_recovered(shape, offset):
    truth = bd.datasets.simulate_frailty(shape, units=40, offset=offset, seed=1)
    fit = bd.FrailtyModel(offset=offset).fit(truth.paths, seed=1, progress=False)
    times = np.quantile(truth.lives, [0.1, 0.3, 0.5, 0.7, 0.9])
    table = fit.failure_time(truth.threshold).reliability(times, level=0.99)
    assert truth.reliability(times).between(table["lower"], table["upper"]).all()
    # These 40 units' own lives are a much sharper yardstick than the population.
    assert fit.failure_time(5).quantile(0.5).iloc[0, 0] == pytest.approx(times[2], rel=0.05)
    if shape != "concave":  # whose units differ in shape too, so that the model is too narrow
        np.testing.assert_allclose(table["estimate"], [0.9, 0.7, 0.5, 0.3, 0.1], atol=0.08)
    assert fit.summary().loc["sigma", "estimate"] == pytest.approx(0.1, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("time", "value"), [(1e6, 1e-6), thorough(1e-6, 1e6)])
def test_cracks_in_other_units(crack_fit, time, value):
    fit = crack_fit.model.fit(changed(crack_fit.data, time, value), seed=1, progress=False)
    assert_same_answers(crack_fit, fit, 1.6, time, value)


@pytest.mark.slow
@pytest.mark.parametrize(("time", "value"), [thorough(1e6, 1e-6), (1e-6, 1e6), (1, -1)])
def test_untransformed_paths_scaled_or_mirrored(offset_fit, time, value):
    fit = offset_fit.model.fit(changed(offset_fit.data, time, value), seed=1, progress=False)
    assert fit.direction == ("increasing" if value > 0 else "decreasing")
    assert_same_answers(offset_fit, fit, 5.0, time, value)


def assert_same_answers(fit, other, threshold, time, value):
    expected = fit.failure_time(threshold).quantile(0.1)
    found = other.failure_time(threshold * value).quantile(0.1)
    pd.testing.assert_frame_equal(found / time, expected, rtol=1e-6)
    new = fit.data.select("2").until(fit.data.time.max() / 2)
    for units, scaled in [(None, None), (new, changed(new, time, value))]:
        expected = fit.remaining_life(threshold, units).summary()["median"]
        found = other.remaining_life(threshold * value, scaled).summary()["median"]
        np.testing.assert_allclose(found / time, expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spread", "noise", "units"), [(0, 0.03, 12), (1.2, 0.03, 12), (0.3, 0, 8), (0.3, 0.03, 3)]
)
def test_awkward_data_sample_cleanly(spread, noise, units):
    speeds = np.random.default_rng(0).lognormal(0, spread, units)
    fit = bd.FrailtyModel().fit(lines(speeds, noise), seed=1, progress=False)
    assert fit.diagnostics.ok
