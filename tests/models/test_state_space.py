"""The wandering clock: its filter against Stan and against brute force, and its forecasts."""

import dataclasses
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.models.state_space import filter as kalman
from bayesdeg.models.state_space import law
from bayesdeg.models.state_space.filter import Clock, Shape
from bayesdeg.models.state_space.simulation import Simulation
from bayesdeg.paths.scaling import MIN_SIGMA
from tests.conftest import QUIET
from tests.examples import PROBLEMS, changed, likelihood_changes, lines, paths_of, problem_of

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")

NAMES = [field.name for field in dataclasses.fields(Clock)][1:]
SMALL = {
    "sd_initial": 0.02,
    "correlation": 0.4,
    "sd_log_speed": 0.02,
    "sigma": 0.01,
    "sd_level_steps": 0.01,
    "sd_clock_steps": 0.015,
    "sd_speed_steps": 0.04,
}


def clock_of(values, slopes, knots, draws=1):
    columns = {name: np.full(draws, np.sum(values.get(name, 0.0))) for name in NAMES}
    return Clock(Shape(np.asarray(knots), np.tile(slopes, (draws, 1))), **columns)


def covariance_of_levels(time):
    """Of a straight shape of slope 1, to first order in the log speed."""
    v, (early, late) = SMALL, (np.minimum.outer(time, time), np.maximum.outer(time, time))
    return (
        v["sd_initial"] ** 2
        + v["correlation"] * v["sd_initial"] * v["sd_log_speed"] * (early + late)
        + v["sd_log_speed"] ** 2 * early * late
        + (v["sd_level_steps"] ** 2 + v["sd_clock_steps"] ** 2) * early
        + v["sd_speed_steps"] ** 2 * early**2 * (late / 2 - early / 6)
    )


def ragged():
    paths = bd.datasets.simulate_frailty(units=60, readings=8, seed=1).paths
    problem = problem_of(bd.StateSpaceModel(), paths.until(dict.fromkeys(paths.units[:-4], 0.6)))
    assert problem.stan_data["n_blocks"] > 1
    return problem


@pytest.mark.parametrize("example", [PROBLEMS["state_space"], ragged])
def test_stan_and_python_have_the_same_filter(example):
    problem = example()
    data, is_read = problem.stan_data, problem.stan_data["is_read"] > 0

    def expected(point, values):
        clock = clock_of(point, values["slope"], data["knots"])
        steps = list(clock.filter(data["gap"], data["level"], data["is_read"]))
        error, variance = (
            np.hstack([getattr(s, k) for s in steps]).T for k in ("error", "variance")
        )
        scale = np.sqrt(variance * (1 - 2 / kalman.TAILS))
        return stats.t.logpdf(error, kalman.TAILS, scale=scale)[is_read].sum()

    np.testing.assert_allclose(*likelihood_changes(problem, expected), rtol=1e-7)


def test_filter_and_smoother_equal_the_normal_posterior_where_that_is_exact(monkeypatch):
    monkeypatch.setattr(kalman, "PATIENCE", np.inf)
    time = np.array([0.1, 0.15, 0.4, 0.5, 0.8, 1.0])
    prior = covariance_of_levels(time)
    noisy = prior + (SMALL["sigma"] ** 2 + MIN_SIGMA**2) * np.eye(6)
    level = np.random.default_rng(0).multivariate_normal(time, noisy)
    clock = clock_of(SMALL, [1.0, 1.0], [0.0, 1.0])
    steps = list(clock.filter(np.diff(time, prepend=0)[:, None], level[:, None], np.ones((6, 1))))
    density = sum(stats.norm.logpdf(s.error, scale=s.variance**0.5).item() for s in steps)
    assert density == pytest.approx(stats.multivariate_normal.logpdf(level, time, noisy), abs=0.03)
    states, sd = clock.smooth(steps)
    gain = prior @ np.linalg.inv(noisy)
    np.testing.assert_allclose(states[:2, 0, 1:, 0].sum(0), time + gain @ (level - time), atol=2e-4)
    np.testing.assert_allclose(sd[0, 1:, 0], np.diag(prior - gain @ prior) ** 0.5, rtol=0.01)


def test_simulated_paths_spread_as_the_model_says():
    rng, time, draws = np.random.default_rng(0), np.array([0.2, 0.6, 1.0]), 4000
    clock = clock_of(SMALL, [1.0, 1.0], [0.0, 1.0], draws)
    normals = rng.standard_normal((3, 1, draws))
    state = kalman.draw_state(*clock.at_birth(1), np.ones((1, draws)), normals)
    blocks = iter(Simulation(clock, state, [rng]))
    times, levels = np.concatenate([next(blocks) for _ in range(6)], axis=1).swapaxes(1, 2)
    levels = np.array([np.interp(time, *one) for one in zip(times, levels, strict=True)])
    np.testing.assert_allclose(np.cov(levels.T), covariance_of_levels(time), rtol=0.08)


def test_it_says_that_it_is_approximate(fitted):
    fit = fitted("state-space")
    assert "approximate posterior" in repr(fit)
    assert (fit.diagnostics.method, fit.diagnostics.capped) == ("laplace", True)
    rough = dataclasses.replace(fit.diagnostics, pareto_k=0.9)
    assert (rough.ok, str(rough)[:13]) == (True, "ok, but rough")
    assert not dataclasses.replace(rough, capped=False).ok
    with pytest.raises(ValueError, match="no frequentist counterpart"):
        fit.model.fit_classical(fit.data)


@pytest.mark.slow
def test_life_matches_the_simulated_truth_in_any_units():
    simulated = bd.datasets.simulate_frailty("s-shaped", units=150, seed=1)
    fit = bd.StateSpaceModel().fit(simulated.paths, **QUIET)
    table = fit.failure_time(5).quantile([0.1, 0.5, 0.9])
    shares = np.array([0.9, 0.5, 0.1])
    error = np.sqrt(shares * (1 - shares) / 150)
    assert (np.abs(simulated.reliability(table["estimate"]) - shares) < 2 * error).all()
    other = bd.StateSpaceModel().fit(changed(simulated.paths, time=1000, value=-0.01), **QUIET)
    np.testing.assert_allclose(
        other.failure_time(-0.05).quantile([0.1, 0.5, 0.9]), 1000 * table, rtol=0.01
    )


@pytest.mark.slow
def test_one_dropout_barely_moves_life():
    file = Path(__file__).parents[1] / "cases" / "one_zero.csv"
    paths = bd.read_paths(file, unit="unit", time="hours", value="output")
    with pytest.warns(bd.DataWarning, match="gross outlier"):
        spoilt = bd.StateSpaceModel().fit(paths, **QUIET)
    clean = bd.StateSpaceModel().fit(paths.keep(paths.value > 0), **QUIET)
    with pytest.warns(bd.DataWarning, match="gross outlier"):
        ours, theirs = (fit.failure_time(92).quantile(0.1)["estimate"] for fit in (spoilt, clean))
    np.testing.assert_allclose(ours, theirs, rtol=0.05)


@pytest.mark.parametrize("position", [0, 3, -1])
@pytest.mark.filterwarnings("ignore:.*gross outlier")
def test_a_new_units_bad_reading_barely_moves_its_forecast(fitted, position):
    unit = bd.datasets.simulate_frailty(units=1, seed=5).paths.until(1.2)
    is_bad = np.arange(len(unit)) == position % len(unit)
    spoilt = dataclasses.replace(unit, value=np.where(is_bad, -20.0, unit.value))
    ages = []
    for one in (spoilt, unit.keep(~is_bad)):
        table = fitted("state-space").remaining_life(4, one).summary()
        ages.append((table["age"] + table["median"]).item())
    assert ages[0] == pytest.approx(ages[1], rel=0.03)


@pytest.mark.slow
def test_intervals_widen_past_the_data():
    fit = bd.StateSpaceModel().fit(lines([0.9, 1.0, 1.1, 1.2, 1.05], noise=0.005), **QUIET)
    tables = [fit.failure_time(1 + rise).quantile(0.5, 0.9).iloc[0] for rise in (0.8, 3.0)]
    near, far = ((one["upper"] - one["lower"]) / one["estimate"] for one in tables)
    assert far > 2 * near
    assert tables[1]["lower"] < 3 / 1.05 < tables[1]["upper"]


@pytest.mark.slow
def test_long_records_are_averaged_and_keep_their_noise():
    rng, time = np.random.default_rng(0), np.arange(1, 401) / 400
    level = np.outer([0.9, 1.0, 1.2], time) + rng.normal(0, 0.03, (3, 400))
    fit = bd.StateSpaceModel().fit(
        paths_of(np.repeat([1, 2, 3], 400), np.tile(time, 3), level.ravel()), **QUIET
    )
    assert "averaged into 50" in repr(fit)
    assert fit.summary().at["sigma", "estimate"] == pytest.approx(0.03, rel=0.2)


def test_averaging_a_long_past_hardly_changes_a_forecast(fitted, monkeypatch):
    fit = fitted("state-space")
    one = fit.data.select(fit.data.units[0])
    time = np.linspace(0.001, 0.8, 1000)
    noise = np.random.default_rng(0).normal(0, fit.summary().at["sigma", "estimate"], 1000)
    level = fit.predict_level(time, one, draws=50)["estimate"].to_numpy() + noise
    level[[300, 600, 604]] += 50
    unit = paths_of(["long"] * 1000, time, level)
    with warnings.catch_warnings(action="ignore"):
        averaged = fit.remaining_life(5, unit).quantile([0.1, 0.5, 0.9])
        monkeypatch.setattr(law, "MOST_FILTERED", 1000)
        exact = fit.remaining_life(5, unit).quantile([0.1, 0.5, 0.9])
    assert not averaged.equals(exact)
    np.testing.assert_allclose(averaged, exact, atol=0.05 * np.ptp(exact.to_numpy()))


def test_a_simulated_path_is_the_same_however_others_end():
    clock = clock_of(SMALL, [1.0, 2.0], [0.0, 1.0], draws=200)

    def simulation(seeds):
        generators = [np.random.default_rng(seed) for seed in seeds]
        return Simulation(clock, np.zeros((3, len(seeds), 200)), generators)

    limits = np.linspace(0.01, 9, 200)
    alone = simulation([1]).time_to(limits, 100)
    together = simulation([0, 1]).time_to(np.r_[limits[::-1] / 9, limits], 100)
    np.testing.assert_allclose(together[200:], alone, rtol=1e-5)
    times, levels = np.concatenate(list(simulation([1])), axis=1).swapaxes(1, 2)
    reached = [np.interp(*each) for each in zip(alone, times, levels, strict=True)]
    np.testing.assert_allclose(reached, limits, rtol=1e-4)
