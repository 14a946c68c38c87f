"""The process model against SciPy, simulated paths, and the lasers."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import bayesdeg as bd
from bayesdeg.models.process import shortcuts
from bayesdeg.models.process.increments import PROCESSES
from tests.conftest import QUIET, allow_autocorrelation, thorough
from tests.examples import (
    VARIANCE_POWER,
    changed,
    changes,
    likelihood_changes,
    lines,
    paths_of,
    problem_of,
    process_paths,
    published,
    stan_point,
)

pytestmark = pytest.mark.filterwarnings("ignore::bayesdeg.ExtrapolationWarning")
each_process = pytest.mark.parametrize("process", PROCESSES)


def unit_terms(process, time, level, speed, p, resolution):
    """The documented log likelihood of one unit's readings, for times that end at 1."""
    if process != "wiener":  # a reading that repeats the one before counts only if it is the last
        kept = np.r_[True, np.diff(level)[:-1] > 0, True]
        time, level = time[kept], level[kept]
    clock = np.diff(time ** p.get("power", 1.0), prepend=0)
    mean, variance = (
        p["rate"] * speed * clock,
        p["sigma"] ** 2 * speed ** VARIANCE_POWER[process] * clock,
    )
    steps, change = changes(process, mean[..., 1:], variance[..., 1:]), np.diff(level)
    still = (change == 0) & (process != "wiener")
    with np.errstate(divide="ignore"):
        terms = np.where(still, steps.logcdf(resolution), steps.logpdf(np.where(still, 1, change)))
    if "sd_initial" not in p:
        return terms
    sd = np.sqrt(p["sd_initial"] ** 2 + variance[..., :1])
    return np.concatenate(
        [stats.norm.logpdf(level[0], p["initial_level"] + mean[..., :1], sd), terms], axis=-1
    )


def awkward(process):
    """A coarse gauge, units that start apart, no reading at time 0, and one that ends still."""
    table = process_paths(process, units=5, power=1.3, sd_start=0.1, gauge=0.0625).to_frame()
    table.loc[[9, 10], "value"] = table.at[8, "value"]
    return paths_of(*table.query("time > 0").to_numpy().T.tolist())


@pytest.mark.published
@pytest.mark.parametrize(
    ("process", "maximum", "name", "value"),
    [
        ("wiener", 45.52, "sd", 0.4003),
        ("gamma", 69.64, "shape", 28.784),
        ("inverse_gaussian", 75.12, "lambda", 54.60),
    ],
)
def test_the_lasers(process, maximum, name, value):
    lasers = published("gaas_laser", bd.read_paths, unit="unit", time="hours", value="increase")
    lasers = changed(lasers, time=1e-3)
    classical = bd.ProcessModel(process, random_rate=False).fit_classical(lasers)
    rate, sigma = classical.summary()["estimate"][["rate", "sigma"]]
    found = {"sd": sigma, "shape": rate**2 / sigma**2, "lambda": rate**3 / sigma**2}[name]
    assert classical.log_likelihood == pytest.approx(maximum, abs=0.01)
    assert (rate, found) == pytest.approx((2.0379, value), rel=2e-4)
    assert bd.ProcessModel(process).fit(lasers, **QUIET).diagnostics.ok


@each_process
@pytest.mark.parametrize("exact_start", [False, True])
def test_density_equals_scipy(process, exact_start):
    paths = process_paths(process, units=5) if exact_start else awkward(process)
    problem = problem_of(bd.ProcessModel(process, "power", random_rate=False), paths)
    span, resolution = np.ptp(paths.value), problem.context.constants["resolution"].item()

    def expected(point, values):
        labelled = problem.label({name: np.array([[value]]) for name, value in values.items()})
        p = {name: draws.item() for name, (_, draws) in labelled.items()}
        total = sum(
            unit_terms(process, paths.time[rows], paths.value[rows], 1.0, p, resolution).sum()
            for rows in paths.slices
        )
        if exact_start:
            return total
        variance = p["sd_initial"] ** 2 + p["sigma"] ** 2 * 0.1 ** p["power"]
        prior = stats.norm.logpdf(values["initial_level"]) - stats.norm.logpdf(point["start_raw"])
        return total + prior.item() - np.log(5 * span**2 / variance + 1) / 2

    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=1e-5)


@each_process
def test_maximum_likelihood_integrates_the_rates_out(process):
    paths = awkward(process)
    fit = bd.ProcessModel(process, "power").fit_classical(paths)
    resolution = fit.record.constants["resolution"].item()

    def log_likelihood(p):
        z, total = np.linspace(-7, 7, 701), 0
        for rows in paths.slices:
            speeds = np.exp(p["sd_log_rate"] * z)[:, None]
            terms = unit_terms(process, paths.time[rows], paths.value[rows], speeds, p, resolution)
            total += np.log(integrate.trapezoid(np.exp(terms.sum(axis=1)) * stats.norm.pdf(z), z))
        return total

    best = fit.summary()["estimate"].to_dict()
    assert fit.log_likelihood == pytest.approx(log_likelihood(best), abs=1e-4)
    assert log_likelihood(best | {"sigma": 1.05 * best["sigma"]}) < fit.log_likelihood


def simulated_lives(process, p, rates, start, age, limit, rng):
    """Follow paths in steps of 0.002, with the Wiener's bridges between them."""
    times = np.arange(age, age + 5, 0.002)
    level, lives = start + np.zeros(len(rates)), np.full(len(rates), np.inf)
    for before, time in itertools.pairwise(times):
        clock = time ** p["power"] - before ** p["power"]
        variance = p["sigma"] ** 2 * (rates / p["rate"]) ** VARIANCE_POWER[process] * clock
        mean, gap = rates * clock, limit(before) - level
        if process == "wiener":
            level = rng.normal(level + mean, np.sqrt(variance))
            crossed = 2 * gap * (limit(time) - level) < variance * rng.exponential(size=len(rates))
        else:
            gamma = rng.gamma(mean**2 / variance, variance / mean)
            level = level + (gamma if process == "gamma" else rng.wald(mean, mean**3 / variance))
            crossed = level >= limit(time)
        lives[crossed & np.isinf(lives)] = time - 0.001
        if np.isfinite(lives).mean() > 0.97:
            break
    return lives


@pytest.mark.slow
@each_process
@pytest.mark.parametrize("moving", [False, thorough(True)])
def test_lives_equal_simulated_paths(process, moving):
    paths, rng = process_paths(process, power=1.3, sd_start=0.1), np.random.default_rng(0)
    fit = bd.ProcessModel(process, "power").fit(paths, **QUIET)
    p = {name: np.tile(fit.record.draws(name), 2) for name in fit.prior_summary().index}

    def limit(age):
        return 1.9 - 0.3 * age if moving else 1.6

    threshold, shares = limit if moving else 1.6, [0.05, 0.3, 0.5, 0.9]
    rates = rng.lognormal(np.log(p["rate"]), p["sd_log_rate"])
    lives = simulated_lives(
        process, p, rates, rng.normal(p["initial_level"], p["sd_initial"]), 0, limit, rng
    )
    found = fit.failure_time(threshold).cdf(np.quantile(lives, shares))["estimate"]
    np.testing.assert_allclose(
        found, shares, atol=0.03 if moving else 0.02
    )  # of 200 draws, or 1,000

    unit = paths.select("2")
    rates = np.tile(fit.record.draws("unit_rate")[:, 1], 2)
    left = simulated_lives(process, p, rates, unit.value[-1], 1, limit, rng) - 1
    for units in (None, unit):
        found = fit.remaining_life(threshold, units, draws=4000).cdf(np.quantile(left, shares))
        np.testing.assert_allclose(found.loc["2"], shares, atol=0.03)


@pytest.mark.parametrize("sigma", [0.002, 0.15, 1.0])
@each_process
def test_the_average_over_rates_holds_however_sharp_the_passage(process, sigma):
    fit = bd.ProcessModel(process).fit_classical(process_paths(process))
    law = fit.point.law.take(np.arange(1))
    law.rate[:], law.sigma[:], law.sd_log_rate[:] = 1.0, sigma, 0.5
    clock, speeds = (
        np.array([[0.4, 1.0, 2.5]]),
        stats.lognorm.ppf((np.arange(20_000) + 0.5) / 20_000, 0.5)[:, None],
    )
    variance = sigma**2 * speeds ** VARIANCE_POWER[process] * clock
    if process == "wiener":
        each = stats.invgauss.cdf(clock, sigma**2 / speeds, scale=1 / sigma**2)
    else:
        each = changes(process, speeds * clock, variance).sf(1.0)
    np.testing.assert_allclose(
        law.share_passed(np.ones((1, 1)), clock)[0], each.mean(axis=0), atol=2e-4
    )


@each_process
def test_a_level_between_two_readings_is_the_bridge(process):
    fit = bd.ProcessModel(process, random_rate=False).fit_classical(process_paths(process), seed=1)
    rate, sigma = fit.summary()["estimate"][["rate", "sigma"]]
    table = fit.predict_level([0.05, 0.2, 0.5], paths_of("new", [0, 0.2], [0, 0.3]), level=0.8)
    x = np.linspace(-0.3, 0.6, 9001)
    early, late, ahead = (changes(process, rate * t, sigma**2 * t) for t in (0.05, 0.15, 0.3))
    mass = np.cumsum(early.pdf(x) * late.pdf(0.3 - x))
    expected = [
        np.interp([0.5, 0.1, 0.9], mass / mass[-1], x),
        [0.3] * 3,
        0.3 + ahead.ppf([0.5, 0.1, 0.9]),
    ]
    np.testing.assert_allclose(table, expected, atol=0.012)


def test_a_wiener_path_may_have_failed_between_readings():
    fit = bd.ProcessModel(random_rate=False).fit_classical(process_paths("wiener"), seed=1)
    sigma = fit.summary().at["sigma", "estimate"]
    units = paths_of(["near"] * 3 + ["back"] * 3, [0, 0.9, 1] * 2, [0, 0.97, 0.96, 0, 1.01, 0.96])
    touched = 1 - (1 - np.exp(-2 * 0.03 * 0.04 / (0.1 * sigma**2))) * (
        1 - np.exp(-0.06 / (0.9 * sigma**2))
    )
    found = fit.remaining_life(1.0, units).summary()["p_failed"]
    assert found.to_dict() == pytest.approx({"back": 1, "near": touched}, abs=0.04)


def test_log_likelihood_is_of_each_reading_given_those_before(fitted):
    fit, unit = fitted("process"), fitted("process").data.select("1")
    p = {name: fit.record.draws(name)[0] for name in ("rate", "sigma")}
    speed = fit.record.draws("unit_rate")[0, 0] / p["rate"]
    np.testing.assert_allclose(
        fit.log_likelihood()[0, 0, :10], unit_terms("gamma", unit.time, unit.value, speed, p, 0)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
@allow_autocorrelation
def test_loo_finds_the_power_of_time_and_refuses_other_kinds_of_term():
    paths = process_paths("gamma", power=1.5)
    fits = {
        scale: bd.ProcessModel("gamma", scale).fit(paths, **QUIET) for scale in ("linear", "power")
    }
    assert bd.compare(fits).index[0] == "power"
    assert fits["power"].summary().at["power", "estimate"] == pytest.approx(1.5, abs=0.15)
    with pytest.raises(ValueError, match="One point is a reading, given those before"):
        bd.compare(fits | {"formula": bd.ParametricPathModel().fit(paths, **QUIET)})


@pytest.mark.parametrize("process", ["gamma", "inverse_gaussian"])
@pytest.mark.filterwarnings("ignore:The gauge is coarse")
def test_a_coarse_gauge_costs_the_rate_at_most_half_a_step(process):
    def rate(gauge):
        paths = process_paths(process, units=150, gauge=gauge)
        return bd.ProcessModel(process).fit_classical(paths).summary().at["rate", "estimate"]

    assert rate(0.08) == pytest.approx(rate(None), abs=0.04)
    with pytest.warns(bd.DataWarning, match=r"\d+% of the changes are 0"):
        assert rate(0.2) == pytest.approx(rate(None), abs=0.1)


def test_one_odd_reading_does_not_set_the_resolution():
    table = process_paths("gamma", units=30, gauge=0.08).to_frame()
    table.loc[10, "value"] = table.at[9, "value"] + 1e-4
    fit = bd.ProcessModel("gamma").fit_classical(paths_of(*table.to_numpy().T.tolist()))
    assert fit.record.constants["resolution"].item() == pytest.approx(0.08)


def test_one_unit_has_an_exact_start():
    model, one = (
        bd.ProcessModel("gamma", random_rate=False),
        process_paths("gamma", units=1, sd_start=1),
    )
    assert model.fit(one, **QUIET).failure_time(one.value[-1]).cdf(0)["upper"].item() < 1e-6
    with pytest.raises(bd.DataError, match="how the level at time 0 varies"):
        model.fit(one.keep(one.time > 0))


def test_early_failures_under_a_moving_threshold_and_under_dominant_starts():
    fit = bd.ProcessModel().fit_classical(process_paths("wiener"), seed=1)
    moving, fixed = (
        fit.failure_time(limit).quantile(0.001)["estimate"] for limit in (lambda age: 1, 1)
    )
    np.testing.assert_allclose(moving, fixed, rtol=0.04)
    fit = bd.ProcessModel(random_rate=False).fit_classical(
        process_paths("wiener", sd_log_rate=0, sd_start=2)
    )
    p = fit.summary()["estimate"]
    starts = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, p["initial_level"], p["sd_initial"])[
        :, None
    ]
    times, shape = [4.0, 6.0, 9.0], ((8 - starts) / p["sigma"]) ** 2
    passed = stats.invgauss.cdf(times, (8 - starts) / p["rate"] / shape, scale=shape)
    np.testing.assert_allclose(
        fit.failure_time(8).cdf(times)["estimate"],
        np.nan_to_num(passed, nan=1).mean(axis=0),
        atol=2e-3,
    )


def test_a_monotone_path_was_never_above_its_first_reading():
    paths = process_paths("gamma", sd_start=0.1)
    fit = bd.ProcessModel("gamma").fit_classical(paths.keep(paths.time > 0.15))
    assert (fit.predict_level(0.19)["upper"].to_numpy() <= paths.value[paths.time == 0.2]).all()


def test_falling_paths_in_other_units_give_the_same_answer(fitted):
    fit = fitted("process")
    other = fit.model.fit(changed(fit.data, 1e3, -1e-4), **QUIET)
    np.testing.assert_allclose(
        other.failure_time(-1.2e-4).quantile(0.1) / 1e3,
        fit.failure_time(1.2).quantile(0.1),
        rtol=1e-6,
    )
    np.testing.assert_allclose(
        other.residuals()["residual"], -fit.residuals()["residual"], atol=1e-6
    )


@pytest.mark.filterwarnings("ignore:.*gross outlier:bayesdeg.DataWarning")
def test_readings_that_no_process_gives_are_named(fitted):
    table = process_paths("gamma").to_frame()
    table.loc[[14, 40], "value"] = 0.01
    paths = bd.read_paths(table, unit="unit", time="time", value="value")
    message = r"'value' has 2 readings going back \(rows 14, 40\).*process='wiener'"
    for verb in (bd.ProcessModel("gamma").fit, bd.ProcessModel("inverse_gaussian").fit_classical):
        with pytest.raises(bd.DataError, match=message):
            verb(paths)
    with pytest.raises(bd.DataError, match=message):
        fitted("process").remaining_life(1.2, paths)
    with pytest.raises(bd.DataError, match=r"going back \(row 0\)"):  # from the known start
        fitted("process").predict_level(1, paths_of(["new"], [0.1], [-0.1]))
    with pytest.warns(bd.DataWarning, match="repeated time"):
        twice = bd.read_paths(
            pd.concat([table, table.loc[[5]].set_axis([999])]),
            unit="unit",
            time="time",
            value="value",
        )
    with pytest.raises(bd.DataError, match=r"repeats a time within a unit \(row"):
        bd.ProcessModel().fit(twice)
    with pytest.raises(bd.DataError, match="Read each unit more than once"):
        bd.ProcessModel().fit(paths_of(range(9), range(1, 10), range(9)))


def test_a_new_unit_in_the_wrong_units_is_reported(fitted):
    with pytest.warns(bd.DataWarning, match="same units"):
        fitted("process").remaining_life(1.2, paths_of("mm", [0, 0.1, 0.2], [0, 2.5, 5.1]))


@pytest.mark.slow
@pytest.mark.parametrize("process", ["gamma", "inverse_gaussian"])
@allow_autocorrelation
def test_a_last_reading_that_repeats_in_precise_data_can_be_fitted(process):
    table = lines([1, 1.1, 1.2, 1.3, 1.4, 1.5], noise=1e-4).to_frame()
    table.loc[54:, "value"] = table.at[54, "value"]
    assert (
        bd.ProcessModel(process).fit(paths_of(*table.to_numpy().T.tolist()), **QUIET).diagnostics.ok
    )


def fleet(process, **settings):
    """Ragged records that start late and apart. One unit has a single reading."""
    paths = process_paths(process, units=40, sd_start=0.05, **settings)
    ends = np.random.default_rng(0).choice([0.55, 0.75, 1.0], 40)
    ends[0] = 0.45
    return paths.keep((paths.time > 0.35) & (paths.time <= ends[paths.unit_index]))


@each_process
def test_summing_the_increments_changes_no_likelihood(process, monkeypatch):
    model, paths = bd.ProcessModel(process), fleet(process)
    whole = problem_of(model, paths)
    monkeypatch.setattr(shortcuts, "MANY_INCREMENTS", 1)
    summed = problem_of(model, paths)
    assert summed.stan_data["N"] == 39 < whole.stan_data["N"]
    heights = [[stan_point(one, seed)[1] for seed in range(4)] for one in (whole, summed)]
    np.testing.assert_allclose(*np.diff(heights), atol=1e-6)


@each_process
@pytest.mark.parametrize("sd_log_rate", [0.02, 0.3, 0.8])
def test_a_fleets_rates_are_integrated_out(process, sd_log_rate, monkeypatch):
    monkeypatch.setattr(shortcuts, "MANY_UNITS", 1)
    paths = fleet(process, sd_log_rate=sd_log_rate)
    problem = problem_of(bd.ProcessModel(process, "power"), paths)
    z = np.linspace(-9, 9, 4001)[:, None]
    span = np.ptp(paths.value)

    def expected(point, values):
        labelled = problem.label({name: np.array([[value]]) for name, value in values.items()})
        p = {name: draws.item() for name, (_, draws) in labelled.items()}
        speed = np.exp(p["sd_log_rate"] * z)
        total = 0.0
        for rows in paths.slices:
            time, level = paths.time[rows], paths.value[rows]
            mean = p["rate"] * speed * np.diff(time ** p["power"], prepend=0)
            variance = p["sigma"] ** 2 * speed ** (VARIANCE_POWER[process] - 1) * mean / p["rate"]
            sd = np.sqrt(p["sd_initial"] ** 2 + variance[:, 0])
            terms = stats.norm.logpdf(level[0], p["initial_level"] + mean[:, 0], sd)
            terms += changes(process, mean[:, 1:], variance[:, 1:]).logpdf(np.diff(level)).sum(1)
            total += special.logsumexp(terms - z[:, 0] ** 2 / 2)
        # The initial level is standardised by the likelihood, and in the prior it is not.
        variance = p["sigma"] ** 2 * np.exp(VARIANCE_POWER[process] * values["log_speed"])
        precision = np.sum(span**2 / (p["sd_initial"] ** 2 + variance * values["elapsed"])) + 1
        prior = stats.norm.logpdf(values["initial_level"]) - stats.norm.logpdf(point["start_raw"])
        return total + prior.item() - np.log(precision) / 2

    np.testing.assert_allclose(*likelihood_changes(problem, expected), atol=0.02)


@pytest.mark.slow
def test_a_fleet_has_the_posterior_that_sampling_its_rates_gives(monkeypatch):
    paths = fleet("wiener")
    sampled = bd.ProcessModel().fit(paths, **QUIET).summary()
    monkeypatch.setattr(shortcuts, "MANY_UNITS", 1)
    fit = bd.ProcessModel().fit(paths, **QUIET)
    integrated = fit.summary()
    assert list(integrated.index) == list(sampled.index)
    assert ((integrated["estimate"] - sampled["estimate"]).abs() < 0.2 * sampled["sd"]).all()
    np.testing.assert_allclose(integrated["sd"], sampled["sd"], rtol=0.15)


@pytest.mark.slow
def test_an_edited_program_gets_every_increment(monkeypatch, tmp_path):
    model = bd.ProcessModel()
    paths = fleet("wiener")
    whole = model.stan_data(paths)
    monkeypatch.setattr(shortcuts, "MANY_INCREMENTS", 1)
    monkeypatch.setattr(shortcuts, "MANY_UNITS", 1)
    assert model.stan_data(paths) == whole
    program = tmp_path / "mine.stan"
    program.write_text(model.stan_code() + "generated quantities { real increments = N; }")
    with pytest.warns(UserWarning, match="edited Stan program"):
        fit = model.fit(paths, program=program, **QUIET)
    assert set(fit.record.draws("increments")) == {len(paths) - len(paths.units)}
    assert "unit_rate" in fit.record.posterior
