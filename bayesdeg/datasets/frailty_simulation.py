"""The simulations of Bhuyan and Sengupta (2016): models (i) to (iii), and (I) to (III)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats
from bayesdeg.data import Paths, read_paths
from bayesdeg.errors import check_choice, check_count
from bayesdeg.intervals import queries
from bayesdeg.seeds import resolve_seed, stream

_THRESHOLD = 5.0
_POPULATION = 200_000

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
        return shift + path(times), age_at(_THRESHOLD - shift)[:, 0]

    times = np.linspace(first, last, readings)
    levels, lives = draw_units(stream(seed, "units"), units, times)
    values = stream(seed, "noise").normal(levels, noise)
    past = values >= _THRESHOLD
    unit, step = np.nonzero(np.cumsum(past, axis=1) - past == 0)
    table = pd.DataFrame({"unit": unit + 1, "time": times[step], "value": values[unit, step]})
    paths = read_paths(table, unit="unit", time="time", value="value")
    return SimulatedPaths(
        paths,
        _THRESHOLD,
        pd.Series(lives, index=pd.Index(paths.units, name="unit"), name="life"),
        np.sort(draw_units(stream(seed, "population"), _POPULATION, times[:0])[1]),
    )
