"""Simulated paths: after Bhuyan and Sengupta (2016) and Zhou et al. (2011), and under stress."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.data import Paths, read_paths
from bayesdeg.datasets.sampling_plans import exponential_times, fragmented, sparse
from bayesdeg.errors import check_choice, check_count, check_positive
from bayesdeg.life.crossing import first_crossing
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.numerics.transforms import arrhenius

_FRAILTY_THRESHOLD = 5.0
_FRAILTY_POPULATION = 200_000

# A shape draws units, and returns their paths at given times and their ages at given levels.
_Units = tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]


def _convex(rng: np.random.Generator, count: int) -> _Units:
    speed = 0.5 + rng.beta(1.2, 1.5, (count, 1))
    return lambda time: np.exp(speed * time), lambda level: np.log(level) / speed


def _s_shaped(rng: np.random.Generator, count: int) -> _Units:
    speed = rng.uniform(8, 12, (count, 1))
    return (
        lambda time: np.exp(1.8 / (1 + np.exp(5 - speed * time / 2))) - 0.012,
        lambda level: (10 - 2 * np.log(1.8 / np.log(level + 0.012) - 1)) / speed,
    )


def _concave(rng: np.random.Generator, count: int) -> _Units:
    draws = rng.multivariate_normal([10, -2], [[0.5, -0.1], [-0.1, 0.05]], count)
    rate, power = draws.T[:, :, None]
    return (
        lambda time: (1 - rate * power * time) ** (-1 / power),
        lambda level: (1 - level**-power) / (rate * power),
    )


# With the first and last inspection.
_SHAPES = {
    "convex": (_convex, 0.2, 1.95),
    "s-shaped": (_s_shaped, 0.1, 1.4),
    "concave": (_concave, 0.1, 1.2),
}


@dataclass(frozen=True, eq=False)
class SimulatedPaths:
    """Simulated readings, with the truth behind them.

    Attributes
    ----------
    paths : Paths
    threshold : float
        The level at which a unit fails.
    lives : Series
        Each unit's true age at failure.
    """

    paths: Paths
    threshold: float
    lives: pd.Series = field(repr=False)
    _population: Floats = field(repr=False)  # sorted lives of many more units

    def reliability(self, times: ArrayLike) -> pd.Series:
        """Return the population's true reliability, from many more simulated lives."""
        ages = queries("times", times)
        failed = np.searchsorted(self._population, ages, side="right") / len(self._population)
        return pd.Series(1 - failed, index=pd.Index(ages, name="time"), name="reliability")


def simulate_frailty(
    shape: str = "convex",
    *,
    units: int = 20,
    readings: int = 10,
    noise: float = 0.1,
    offset: bool = False,
    seed: int | None = None,
) -> SimulatedPaths:
    """Simulate units that rise from 1 and fail at 5. A reading past 5 is a unit's last.

    Parameters
    ----------
    shape : {"convex", "s-shaped", "concave"}
        The paper's models (i), (ii) and (iii). The last is the Paris law with two random
        coefficients, which the frailty model can only approximate.
    units, readings : int
        The number of units, and of evenly spaced inspections.
    noise : float
        The standard deviation of the measurement error.
    offset : bool
        Add a level between 0.5 and 1.5 to each unit, as in models (I) to (III).
    seed : int, optional

    Examples
    --------
    >>> len(simulate_frailty("s-shaped", units=12, seed=1).paths.units)
    12
    """
    check_choice("shape", shape, _SHAPES)
    check_count("units", units, 1)
    check_count("readings", readings, 1)
    queries("noise", noise)
    draw, first, last = _SHAPES[shape]
    seed = resolve_seed(seed)

    def draw_units(rng: np.random.Generator, count: int, times: Floats) -> tuple[Floats, Floats]:
        path, age_at = draw(rng, count)
        shift = offset * rng.uniform(0.5, 1.5, (count, 1))
        return shift + path(times), age_at(_FRAILTY_THRESHOLD - shift)[:, 0]

    times = np.linspace(first, last, readings)
    levels, lives = draw_units(stream(seed, "units"), units, times)
    values = stream(seed, "noise").normal(levels, noise)
    past = values >= _FRAILTY_THRESHOLD
    unit, step = np.nonzero(np.cumsum(past, axis=1) - past == 0)
    table = pd.DataFrame({"unit": unit + 1, "time": times[step], "value": values[unit, step]})
    paths = read_paths(table, unit="unit", time="time", value="value")
    return SimulatedPaths(
        paths,
        _FRAILTY_THRESHOLD,
        pd.Series(lives, index=pd.Index(paths.units, name="unit"), name="life"),
        np.sort(draw_units(stream(seed, "population"), _FRAILTY_POPULATION, times[:0])[1]),
    )


_SIGNAL_THRESHOLD = 10.0
_SIGNAL_POPULATION = 20_000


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
            stream(seed, "population").standard_normal((_SIGNAL_POPULATION, 2)),
        ]
    )
    fine = np.r_[np.linspace(0, 1, 201), np.geomspace(1.01, 10, 50)]
    lives = first_crossing(fine, _signals(model, normals, fine) - _SIGNAL_THRESHOLD)

    values = rng.normal(_signals(model, normals[:units], times))
    ends = rng.uniform(0.7, 1, (units, 1)) if stop == "random" else np.ones((units, 1))
    unit, step = np.nonzero(times <= ends)
    table = pd.DataFrame({"unit": unit + 1, "time": times[step], "value": values[unit, step]})
    paths = read_paths(table, unit="unit", time="time", value="value")
    if sampling != "complete":
        paths = (sparse if sampling == "sparse" else fragmented)(paths, seed=seed)
    if stop == "failure":
        past = pd.Series(paths.value >= _SIGNAL_THRESHOLD)
        paths = paths.keep((past.groupby(paths.unit_index).cumsum() == past).to_numpy())
    own = pd.Series(lives[:units], pd.Index(paths.units, name="unit"), name="life")
    return SimulatedPaths(paths, _SIGNAL_THRESHOLD, own, np.sort(lives[units:]))


def simulate_accelerated(
    design: str = "constant",
    *,
    units: int = 18,
    energy: float = 0.7,
    power: float = 0.5,
    noise: float = 0.1,
    seed: int | None = None,
) -> SimulatedPaths:
    """Simulate 2,000 hours at 80, 100 and 120 C, of units that rise from 0 and fail at 5.

    The median unit fails in 1,200 hours at 120 C, and speeds are lognormal with an sd of 0.25.
    The result's ``lives`` are under the test's stress, and its ``reliability`` is at 50 C.

    Parameters
    ----------
    design : {"constant", "stepped"}
        A third of the units at each temperature, or all at each in turn, from 800 and 1,400 hours.
    units : int
    energy : float
        The activation energy, in eV.
    power : float
        Paths rise as this power of equivalent time.
    noise : float
        The standard deviation of the measurement error.
    seed : int, optional

    Examples
    --------
    >>> simulate_accelerated("stepped", units=6, seed=1).paths
    Paths: 66 readings of 'value' on 6 units, at 0 to 2000 hours, under 3 levels of celsius
    """
    check_choice("design", design, ["constant", "stepped"])
    check_count("units", units, 1)
    check_positive("power", power)
    queries("noise", noise)
    seed = resolve_seed(seed)
    hours = np.arange(0.0, 2001, 200)
    tested = np.array([80, 100, 120])
    level = (
        np.arange(units)[:, None] % 3
        if design == "constant"
        else np.searchsorted([800, 1400], hours)
    )
    celsius = tested[level] + np.zeros((units, len(hours)))

    def rate(temperature: ArrayLike) -> Floats:
        return np.exp(energy * (arrhenius(temperature) - arrhenius(120))) / 1200

    rates = stream(seed, "units").lognormal(0, 0.25, (units, 1)) * rate(celsius)
    used = np.cumsum(rates * np.diff(hours, prepend=0), axis=1)  # share of life
    values = stream(seed, "noise").normal(_FRAILTY_THRESHOLD * used**power, noise * (hours > 0))
    unit, step = np.indices(values.shape).reshape(2, -1)
    columns = {"hours": hours[step], "value": values.ravel(), "celsius": celsius.ravel()}
    table = pd.DataFrame({"unit": unit + 1, **columns})
    paths = read_paths(table, unit="unit", time="hours", value="value", stress="celsius")
    later = hours[-1] + (1 - used[:, -1]) / rates[:, -1]
    lives = np.where(used[:, -1] >= 1, first_crossing(hours, used - 1), later)
    in_use = stream(seed, "population").lognormal(0, 0.25, _FRAILTY_POPULATION) / rate(50)
    own = pd.Series(lives, pd.Index(paths.units, name="unit"), name="life")
    return SimulatedPaths(paths, _FRAILTY_THRESHOLD, own, np.sort(in_use))
