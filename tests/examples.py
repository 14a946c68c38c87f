"""Data, problems and helpers that several test modules use."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import stanli
from scipy import stats

import bayesdeg as bd
from bayesdeg.signals.parts import Regression, Trajectories
from bayesdeg.signals.preparation import Preparation


def cracks():
    table = bd.datasets.load("lu_meeker_fatigue")
    return bd.read_paths(table, unit="specimen", time="megacycles", value="inches")


def paths_of(unit, time, value):
    table = pd.DataFrame({"unit": unit, "time": time, "value": value})
    return bd.read_paths(table, unit="unit", time="time", value="value")


def changed(paths, time=1.0, value=1.0):
    """Multiply the times and the values."""
    return paths_of(paths.to_frame().iloc[:, 0], paths.time * time, paths.value * value)


def lines(speeds, noise=0.02, start=1.0, seed=0):
    """Simulated straight paths, read at ten times."""
    unit, time = np.repeat(np.arange(len(speeds)), 10), np.tile(np.arange(1, 11) / 10, len(speeds))
    level = start + np.asarray(speeds)[unit] * time
    return paths_of(unit, time, np.random.default_rng(seed).normal(level, noise))


def paths_from(curve, coefficients, end, noise, readings=12, from_zero=False, seed=0):
    """Simulated readings of ``curve(t, *coefficients)``, with an array of each coefficient."""
    time = np.linspace(0, end, readings + 1)[int(not from_zero) :]
    level = curve(time, *(np.asarray(one)[:, None] for one in coefficients))
    level = level + noise * (time > 0) * np.random.default_rng(seed).standard_normal(level.shape)
    unit = np.repeat(np.arange(len(level)), len(time))
    return paths_of(unit, np.tile(time, len(level)), level.ravel())


def levelling(t, top, scale):
    return -top * np.expm1(-t / scale)


def levelling_paths(units=15, end=2000, seed=0):
    """Simulated paths that level off near 10, with a time constant near 800."""
    rng = np.random.default_rng(seed)
    coefficients = rng.lognormal(np.log([[10], [800]]), [[0.1], [0.2]], (2, units))
    return paths_from(levelling, coefficients, end, 0.15, seed=seed)


def changes(process, mean, variance):
    """SciPy's distribution of a process's change."""
    if process == "wiener":
        return stats.norm(mean, np.sqrt(variance))
    if process == "gamma":
        return stats.gamma(mean**2 / variance, scale=variance / mean)
    return stats.invgauss(variance / mean**2, scale=mean**3 / variance)


VARIANCE_POWER = {"wiener": 0, "gamma": 2, "inverse_gaussian": 3}


def process_paths(process, units=10, sd_log_rate=0.2, power=1.0, sd_start=0.0, gauge=None, seed=0):
    """Simulated paths with a rate of 1 and a sigma of 0.15, read at 0, 0.1, ..., 1."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, 11)
    rate, clock = rng.lognormal(0, sd_log_rate, (units, 1)), np.diff(time**power)
    steps = changes(process, rate * clock, 0.15**2 * rate ** VARIANCE_POWER[process] * clock)
    level = np.hstack([rng.normal(0, sd_start, (units, 1)), steps.rvs((units, 10), rng)]).cumsum(
        axis=1
    )
    level = level if gauge is None else gauge * np.round(level / gauge)
    return paths_of(np.repeat(np.arange(1, units + 1), 11), np.tile(time, units), level.ravel())


def published(name, reader, **columns):
    return reader(bd.datasets.load(name), **columns)


def small_weather(units=1, days=60):
    table = bd.datasets.simulate_weather(units * days, seed=1).to_frame().drop(index=[7, 8, 33])
    table["unit"] = table.index // days
    unit = "unit" if units > 1 else None
    return bd.read_covariates(table, unit=unit, time="day", columns=["UV", "RH"])


def problem_of(model, *data, use_likelihood=True):
    return model.problem(model.check(*data), use_likelihood)


def _frailty():
    paths = bd.datasets.simulate_frailty("concave", units=8, offset=True, seed=2).paths
    return problem_of(bd.FrailtyModel(offset=True, residual="brownian"), paths)


def _general_path():
    test = bd.datasets.simulate_general_path(units=8, readings=10, seed=1)
    model = bd.GeneralPathModel({"UV": "concave", "TEMP": "arrhenius"}, order=2, knots=1)
    return problem_of(model, test.paths, test.covariates)


def _covariates():
    model = bd.CovariateModel(period=20, lags=2, seasonal_variance=["UV"])
    return problem_of(model, small_weather(units=3, days=30))


def _exposure():
    fleet = bd.datasets.simulate_exposure(seed=1)
    return problem_of(bd.CumulativeExposureModel(), fleet.lifetimes, fleet.covariates)


def tracked(signals, lifetimes):
    """Signals and their lives as the signal model's parts take them."""
    data = bd.SignalModel().check(signals, lifetimes)
    return data.fleet(Preparation.of(data.signals, data.typical_life).apply(data.signals).tracks)


def small_fleet():
    """Twenty simulated units with two faults. Some still run, and some entered late."""
    fleet = bd.datasets.simulate_signals(20, readings=12, faults=2, running=0.5, seed=1)
    entry = np.where(np.arange(20) % 4, 0, 0.5 * fleet.lifetimes.time)
    return tracked(fleet.signals, dataclasses.replace(fleet.lifetimes, entry=entry))


# A small problem for each Stan program.
PROBLEMS = {
    "frailty": _frailty,
    "general_path": _general_path,
    "covariates": _covariates,
    "exposure": _exposure,
    "addt": lambda: problem_of(bd.ADDTModel(), bd.datasets.simulate_addt(seed=1).test),
    "fpca": lambda: problem_of(
        bd.FPCAModel(2), bd.datasets.simulate_fpca(2, units=20, seed=1).paths
    ),
    "process": lambda: problem_of(
        bd.ProcessModel("inverse_gaussian", "power"),
        process_paths("inverse_gaussian", sd_start=0.1, gauge=0.05),
    ),
    "state_space": lambda: problem_of(
        bd.StateSpaceModel(), bd.datasets.simulate_frailty(units=5, readings=6, seed=1).paths
    ),
    "parametric": lambda: problem_of(bd.ParametricPathModel("paris", transform="log"), cracks()),
    "formula": lambda: problem_of(
        bd.ParametricPathModel("top * (1 - exp(-t / scale))"), levelling_paths(units=6)
    ),
    "trajectories": lambda: problem_of(Trajectories(2, 2, 1.0, 1000.0), small_fleet()),
    "landmarks": lambda: problem_of(Regression(0.1, ()), small_fleet()),
}


def likelihood_changes(problem, expected, points=4):
    """Return how Stan's log likelihood, and ``expected(point, values)``, differ between points."""
    prior = dataclasses.replace(problem, stan_data=problem.stan_data | {"use_likelihood": 0})
    stan, ours = [], []
    for seed in range(points):
        point, density, values = stan_point(problem, seed)
        stan.append(density - stan_point(prior, seed)[1])
        ours.append(expected(point, values))
    assert np.ptp(stan) > 0.1
    return np.diff(stan), np.diff(ours)


def stan_point(problem, seed):
    """Return a random point's parameters, Stan's log density there, and its other variables."""
    model = stanli.Model(stan_code=problem.code, data=problem.stan_data)
    point = problem.start(np.random.default_rng(seed))
    free = model.unconstrain(point)
    # A step too small to move reports the transformed parameters at the point itself.
    still = {"warmup": 0, "adapt_engaged": False, "step_size": 1e-300, "max_depth": 1}
    run = model.sample(chains=1, samples=1, inits=free, refresh=0, **still)
    return point, model.log_prob_grad(free)[0], {name: run[name][0] for name in run.variables}


def start_python(code, cwd=None, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=os.environ | {name: str(value) for name, value in environment.items()},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        encoding="utf-8",
    )


def run_python(code, cwd=None, **environment):
    process = start_python(code, cwd, **environment)
    out, err = process.communicate(timeout=900)
    assert process.returncode == 0, err
    return out, err
