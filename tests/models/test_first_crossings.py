"""Lives are first crossings: of wandering paths, of brief dips, and of each unit's own limit."""

import functools

import numpy as np
import pytest
from scipy import stats

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from bayesdeg.paths.law import Readings
from tests.conftest import QUIET, allow_autocorrelation, thorough
from tests.examples import paths_of, process_paths

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning"),
    allow_autocorrelation,
]

MODELS = {
    "frailty": bd.FrailtyModel(),
    "frailty-brownian": bd.FrailtyModel(residual="brownian"),
    "fpca": bd.FPCAModel(),
    "fpca-white": bd.FPCAModel(residual="white"),
    "parametric": bd.ParametricPathModel(),
    "wiener": bd.ProcessModel(),
    "state-space": bd.StateSpaceModel(),
}


@pytest.fixture(scope="module")
def wandering(isolated):
    """Fits to simulated Wiener paths from exactly 0, which often cross and come back."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 13)
    steps = rng.normal(rng.lognormal(0, 0.1, (24, 1)) / 12, 0.3 / 12**0.5, (24, 12))
    level = np.pad(steps.cumsum(axis=1) + rng.normal(0, 0.03, steps.shape), ((0, 0), (1, 0)))
    paths = paths_of(np.repeat(np.arange(24), 13), np.tile(time, 24), level.ravel())
    draws = {"frailty-brownian": 2500}  # beside such wandering, the spread of speeds mixes slowly
    return functools.cache(
        lambda name: MODELS[name].fit(paths, draws=draws.get(name, 1000), **QUIET)
    )


def newborn(count):
    return paths_of(np.arange(count), np.zeros(count), np.zeros(count))


@pytest.mark.parametrize("name", [thorough(n) if n == "frailty-brownian" else n for n in MODELS])
def test_a_new_units_life_is_the_remaining_life_of_a_newborn(name, wandering):
    fit, ages = wandering(name), [0.2, 0.35, 0.5, 0.7, 0.9]
    remaining = fit.remaining_life(0.5, newborn(30))
    if name == "state-space":  # before its new units are made like the fitted ones
        fit = bd.PathFit(fit.model, fit.record)
        fit.law = fit.law.inner
    np.testing.assert_allclose(
        fit.failure_time(0.5).cdf(ages)["estimate"], remaining.cdf(ages).mean(), atol=0.012
    )


@pytest.mark.parametrize("name", [thorough("frailty-brownian"), "fpca"])
def test_the_life_distribution_and_its_band_against_fine_steps(name, wandering):
    fit, rng = wandering(name), np.random.default_rng(1)
    law, grid, count = fit.law.take(fit.record.pick(60)), np.linspace(0, 1, 501), 400
    zeros, names = np.zeros(count), tuple(map(str, range(count)))
    unread = Readings(names, np.arange(count + 1), zeros, zeros, zeros > 0, zeros, 1)
    curves = law.condition(unread, fit.record.streams).curves
    sd = law.noise.sd * np.sqrt(np.diff(law.noise.ticks(grid)))
    failed = 0
    for unit in range(count):
        path = curves.of_unit(unit, grid[1:]) + (sd * rng.standard_normal(sd.shape)).cumsum(axis=1)
        # Broadie and Glasserman's shift allows for crossings between the steps.
        failed = failed + np.maximum.accumulate(path + 0.5826 * sd >= 0.5, axis=1) / count
    brute, table = failed[:, [149, 249, 399]], fit.failure_time(0.5).cdf([0.3, 0.5, 0.8], 0.68)
    np.testing.assert_allclose(table["estimate"], brute.mean(axis=0), atol=0.025)
    spread = np.sqrt(brute.var(axis=0) - np.mean(brute * (1 - brute), axis=0) / count)
    np.testing.assert_allclose((table["upper"] - table["lower"]) / 2, spread, rtol=0.3)


@pytest.mark.parametrize("name", ["frailty-brownian", "fpca"])
def test_a_path_may_have_crossed_between_its_readings(name, wandering):
    fit, rng = wandering(name), np.random.default_rng(2)
    time, level = np.array([0, 0.2, 0.4, 0.6]), np.array([0, 0.42, 0.44, 0.3])
    unit, grid = paths_of(["new"] * 4, time, level), np.linspace(0, 0.6, 301)[1:]
    law = fit.law.take(fit.record.pick(1000))
    curves = law.condition(fit.forecaster.readings(unit), fit.record.streams).curves
    smooth, read, ticks = curves.of_unit(0, grid), [99, 199, 299], law.noise.ticks(grid)
    steps, crossed = np.sqrt(np.diff(ticks, prepend=0)), []
    for path, sd, sigma in zip(smooth, law.noise.sd[:, 0], law.noise.sigma[:, 0], strict=True):
        link = sd**2 * np.minimum.outer(ticks, ticks[read])
        paths = path + sd * np.cumsum(steps * rng.standard_normal((8, 300)), axis=1)
        misses = level[1:] - rng.normal(paths[:, read], sigma)
        paths += misses @ np.linalg.solve(link[read] + sigma**2 * np.eye(3), link.T)
        crossed.append(np.mean((paths + 0.5826 * sd * steps).max(axis=1) >= 0.5))
    assert np.mean(crossed) > 0.3
    found = fit.remaining_life(0.5, unit, draws=4000).summary()["p_failed"].item()
    assert found == pytest.approx(np.mean(crossed), abs=0.03)


def dip(age):
    return 1.2 if 0.080 <= age <= 0.081 else 1.6


@pytest.mark.parametrize("name", ["frailty", "parametric"])
def test_a_brief_dip_fails_the_cracks_that_are_past_it(name, cracks, crack_fit, fitted):
    fit, early = crack_fit if name == "frailty" else fitted(name), cracks.until(0.03)
    expected = fit.remaining_life(dip, early).failure_count(0.053)["expected"].item()
    past = fit.remaining_life(1.2, early).failure_count(0.051)["expected"].item()
    assert expected == pytest.approx(past, abs=0.05)
    assert expected == pytest.approx(14, abs=1)


@pytest.mark.parametrize("name", [*MODELS, "general-path"])
def test_a_dip_that_no_path_escapes_fails_every_unit(name, wandering, fitted):
    if name == "general-path":
        fit, keywords, usual, low, at = fitted(name), {"future": {"UV": 20}}, -50, 50, 300.3
        remaining = functools.partial(fit.remaining_life, **keywords)
    else:
        fit, keywords, usual, low, at = wandering(name), {}, 50, -50, 1.2345
        remaining = fit.remaining_life

    def limit(age):
        return low if at <= age <= 1.002 * at else usual

    table = remaining(limit, draws=100).summary()
    np.testing.assert_allclose(table[["lower", "upper"]].add(table["age"], axis=0), at, rtol=2e-3)
    life = fit.failure_time(limit, draws=100, **keywords)
    np.testing.assert_allclose(life.cdf([0.99 * at, 1.01 * at])["estimate"], [0, 1], atol=1e-3)


@pytest.fixture(scope="module")
def lamps():
    """Simulated lines that start 10% apart, and all fall by about 40 in a unit of time."""
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 11)
    start, rate = rng.normal(100, 10, (24, 1)), rng.normal(40, 2, (24, 1))
    level = rng.normal(start - rate * time, 0.3)
    paths = paths_of(np.repeat(np.arange(24), 11), np.tile(time, 24), level.ravel())
    return paths, (0.3 * start / rate)[:, 0]


@pytest.mark.parametrize(
    "model",
    [
        thorough(bd.FrailtyModel(offset=True)),
        bd.ParametricPathModel(),
        bd.FPCAModel(2),
        thorough(bd.ProcessModel()),
    ],
    ids=lambda model: type(model).__name__,
)
@pytest.mark.filterwarnings("ignore:The gauge is noisy")
def test_a_share_of_each_units_own_start(model, lamps):
    paths, lives = lamps
    fit = model.fit(paths, **QUIET)
    remaining = fit.remaining_life("70% of own start", paths.until(0.5))
    medians = remaining.summary()["median"].to_numpy() + 0.5
    np.testing.assert_allclose(medians, lives[[int(u) for u in paths.units]], rtol=0.08)
    life, shares = fit.failure_time("70% of own start"), [0.1, 0.5, 0.9]
    expected = stats.norm.ppf(shares, lives.mean(), lives.std())
    np.testing.assert_allclose(life.quantile(shares)["estimate"], expected, rtol=0.05)
    assert "70% of each unit's own start" in repr(life)
    assert "70% of the population's initial level" in repr(fit.failure_time("70%"))


def test_own_start_warns_where_the_model_has_one_start_and_addt_refuses_it(lamps, fitted):
    with collecting_warnings():
        life = bd.FrailtyModel().fit_classical(lamps[0]).failure_time("70% of own start")
    assert any("same start" in note for note in life.notes)
    with pytest.raises(ValueError, match="own start"):
        fitted("addt").failure_time("70% of own start", stress=40)


def test_a_gamma_process_meets_a_dip_too():
    fit = bd.ProcessModel("gamma").fit(process_paths("gamma"), **QUIET)

    def limit(age):
        return 1.3 if 1.3 <= age <= 1.31 else 9

    dipped = fit.remaining_life(limit).cdf(0.32).mean().item()
    assert dipped == pytest.approx(fit.remaining_life(1.3).cdf(0.31).mean().item(), abs=0.02)
