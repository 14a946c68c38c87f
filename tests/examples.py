"""Data, problems and helpers that several test modules use."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import stanli

import bayesdeg as bd
from bayesdeg.engine.programs import program_text
from bayesdeg.models.frailty.problem import frailty_problem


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


def _frailty():
    paths = bd.datasets.simulate_frailty("concave", units=8, offset=True, seed=2).paths
    return frailty_problem(bd.FrailtyModel(offset=True), paths, use_likelihood=True)


# A small problem for each Stan program.
PROBLEMS = {"frailty": _frailty}


def stan_point(problem, seed):
    """Return a random point's parameters, Stan's log density there, and its other variables."""
    model = stanli.Model(stan_code=program_text(problem.program), data=problem.stan_data)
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
