"""The simulations of Zhou, Serban and Gebraeel (2011): Models 1 to 3."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats
from bayesdeg.data import read_paths
from bayesdeg.datasets.frailty_simulation import SimulatedPaths
from bayesdeg.datasets.sampling_plans import exponential_times, fragmented, sparse
from bayesdeg.errors import check_choice, check_count
from bayesdeg.life.crossing import first_crossing
from bayesdeg.seeds import resolve_seed, stream

_THRESHOLD = 10.0
_POPULATION = 20_000


def _signals(model: int, normals: Floats, t: Floats) -> Floats:
    if model == 1:
        return (30 + 7.5 * normals[:, :1]) * t**2
    mean = 30 * t**2 - (model == 3) * 2 * np.sin(4 * np.pi * t)
    return mean + normals @ [3 * 2 * t, 1.5 * np.sqrt(80) * (t**2 - 0.75 * t)]


def simulate_fpca(
    model: int = 1,
    *,
    units: int = 100,
    sampling: str = "complete",
    spacing: str = "uniform",
    stop: str = "random",
    seed: int | None = None,
) -> SimulatedPaths:
    """Simulate signals on times from 0 to 1, with noise of sd 1, that fail at 10.

    Parameters
    ----------
    model : {1, 2, 3}
        The paper's: one component, two, or two about a wavy mean.
    units : int
    sampling : {"complete", "sparse", "fragmented"}
        All of 51 times, six at random, or two runs of three.
    spacing : {"uniform", "exponential"}
        Of the 51 times.
    stop : {"random", "failure", "never"}
        A signal ends at a time between 0.7 and 1, at its first reading past 10, or at 1.
    seed : int, optional
    """
    check_choice("model", model, [1, 2, 3])
    check_count("units", units, 1)
    check_choice("sampling", sampling, ["complete", "sparse", "fragmented"])
    check_choice("spacing", spacing, ["uniform", "exponential"])
    check_choice("stop", stop, ["random", "failure", "never"])
    seed = resolve_seed(seed)
    rng = stream(seed, "signals")
    times = exponential_times(1, 51, ratio=1 if spacing == "uniform" else 4)
    normals = np.vstack(
        [
            rng.standard_normal((units, 2)),
            stream(seed, "population").standard_normal((_POPULATION, 2)),
        ]
    )
    fine = np.r_[np.linspace(0, 1, 201), np.geomspace(1.01, 10, 50)]
    lives = first_crossing(fine, _signals(model, normals, fine) - _THRESHOLD)

    values = rng.normal(_signals(model, normals[:units], times))
    ends = rng.uniform(0.7, 1, (units, 1)) if stop == "random" else np.ones((units, 1))
    unit, step = np.nonzero(times <= ends)
    table = pd.DataFrame({"unit": unit + 1, "time": times[step], "value": values[unit, step]})
    paths = read_paths(table, unit="unit", time="time", value="value")
    if sampling != "complete":
        paths = (sparse if sampling == "sparse" else fragmented)(paths, seed=seed)
    if stop == "failure":
        past = pd.Series(paths.value >= _THRESHOLD)
        paths = paths._keep((past.groupby(paths.unit_index).cumsum() == past).to_numpy())
    own = pd.Series(lives[:units], pd.Index(paths.units, name="unit"), name="life")
    return SimulatedPaths(paths, _THRESHOLD, own, np.sort(lives[units:]))
