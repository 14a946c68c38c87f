"""Simulated conditions and what they drive: weather and coatings, and a fleet with its usage.

The weather and the coatings follow Hong et al. (2015), Sections 5 and 6.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from bayesdeg.data import Covariates, Lifetimes, Paths, read_covariates, read_lifetimes, read_paths
from bayesdeg.errors import check_choice, check_count, check_positive
from bayesdeg.life.crossing import first_crossing
from bayesdeg.life.families import FAMILIES
from bayesdeg.numerics.intervals import queries
from bayesdeg.numerics.seeds import resolve_seed, stream

# The paper's Table 2 and equation 8, for UV, temperature and relative humidity.
_MEAN, _AMPLITUDE, _PHASE = np.array(
    [[24.71, 25.05, 40.01], [18.95, 16.54, -4.73], [79.24, 103.19, 39.0]]
)
_SWING, _SWING_PHASE = np.array([[1.8, 0.31, 0.0], [77.69, 33.53, 0.0]])
_PHI_1 = np.array([[0.58, 0.02, 0.02], [0.09, 0.63, 0.02], [-0.07, -0.05, 0.59]])
_PHI_2 = np.array([[-0.11, -0.02, -0.01], [-0.11, 0.03, 0.02], [0.39, -0.11, -0.11]])
_SIGMA = np.array([[8.87, 4.08, -20.07], [4.08, 19.18, -43.64], [-20.07, -43.64, 200.96]])
_BURN_IN = 100


def simulate_weather(days: int = 730, *, start: int = 0, seed: int | None = None) -> Covariates:
    """Simulate daily UV, TEMP and RH from the paper's fitted seasonal VAR(2).

    Day 1 is 1 January, and the first record is day ``start + 1``. The errors are normal, so UV
    can fall below 0.
    """
    check_count("days", days, 1)
    rng = stream(resolve_seed(seed), "weather")
    errors = rng.standard_normal((days + _BURN_IN, 3)) @ np.linalg.cholesky(_SIGMA).T
    for t in range(2, len(errors)):
        errors[t] += _PHI_1 @ errors[t - 1] + _PHI_2 @ errors[t - 2]
    day = start + np.arange(1, days + 1)
    wave, swing = (np.sin(2 * np.pi * (day[:, None] - lag) / 365) for lag in (_PHASE, _SWING_PHASE))
    values = _MEAN + _AMPLITUDE * wave + (1 + _SWING * (1 + swing)) * errors[_BURN_IN:]
    table = pd.DataFrame(values, columns=["UV", "TEMP", "RH"]).assign(day=day)
    return read_covariates(table, time="day", columns=["UV", "TEMP", "RH"])


@dataclass(frozen=True, eq=False)
class SimulatedCoatings:
    """Simulated readings and histories, with the truth behind them.

    Attributes
    ----------
    paths : Paths
    covariates : Covariates
        Each unit's UV, TEMP and RH. Only UV has an effect.
    parameters : dict
        The true ``initial_level``, ``sd_slope`` and ``sigma``.
    """

    paths: Paths
    covariates: Covariates
    parameters: dict[str, float]
    _rate: BSpline = field(repr=False)

    def rate(self, uv: ArrayLike) -> pd.Series:
        """Return the true mean change per day at these UV doses."""
        doses = queries("uv", uv, -np.inf)
        rates = self._rate(np.clip(doses, self._rate.t[0], self._rate.t[-1]))
        return pd.Series(rates, pd.Index(doses, name="UV"), name="rate")


def simulate_general_path(
    *, units: int = 20, readings: int = 25, seed: int | None = None
) -> SimulatedCoatings:
    """Simulate the paper's equation 5: 200 days of one UV profile, and a random slope.

    The effect is its second-order spline, of which two coefficients are 0. The profile comes
    from ``simulate_weather``, starting in late July as the recorded one does.
    """
    check_count("units", units, 1)
    check_count("readings", readings, 2)
    seed = resolve_seed(seed)
    weather = simulate_weather(200, start=202, seed=seed)
    uv = weather.values[:, 0]
    knots = np.pad(np.quantile(uv, [0, 1 / 3, 2 / 3, 1]), 2, mode="edge")
    # After the constant, which is chosen so that every path falls, these are the paper's steps.
    rate = BSpline(knots, -np.cumsum([0.001, 0.003, 0, 0.006, 0]), 2)
    truth = {"initial_level": -0.03, "sd_slope": 0.001, "sigma": 0.02}
    days = np.linspace(0, 200, readings + 1)[1:]
    rng = stream(seed, "coatings")
    mean = truth["initial_level"] + np.interp(days, np.arange(201), np.r_[0, np.cumsum(rate(uv))])
    levels = mean + rng.normal(0, truth["sd_slope"], (units, 1)) * days
    ids = np.arange(1, units + 1)
    table = pd.DataFrame({"unit": np.repeat(ids, readings), "day": np.tile(days, units)})
    table["damage"] = rng.normal(levels, truth["sigma"]).ravel()
    records = pd.DataFrame(np.tile(weather.values, (units, 1)), columns=list(weather.names))
    records = records.assign(unit=np.repeat(ids, 200), day=np.tile(np.arange(1, 201), units))
    return SimulatedCoatings(
        read_paths(table, unit="unit", time="day", value="damage"),
        read_covariates(records, unit="unit", time="day", columns=weather.names),
        truth,
        rate,
    )


_SD_LEVEL, _PHI, _SD_STEP = 0.6, 0.7, 0.3  # of usage: a level per unit, and AR(1) errors


@dataclass(frozen=True, eq=False)
class SimulatedFleet:
    """Simulated lives and usage up to a freeze date, with the truth behind them.

    Attributes
    ----------
    lifetimes : Lifetimes
    covariates : Covariates
    parameters : dict
        The true ``mu``, ``sigma`` and coefficients.
    lives : Series
        Each unit's true age at failure; infinite beyond three times ``weeks``.
    """

    lifetimes: Lifetimes
    covariates: Covariates
    parameters: dict[str, float]
    lives: pd.Series = field(repr=False)


def simulate_exposure(
    *,
    units: int = 300,
    weeks: int = 60,
    distribution: str = "weibull",
    mu: float = 5.3,
    sigma: float = 0.7,
    beta: float | dict[str, float] = 1.0,
    seed: int | None = None,
) -> SimulatedFleet:
    """Simulate units that are a third of ``weeks`` to ``weeks`` old at the freeze date.

    Each has a weekly record of "usage", or of every covariate that ``beta`` names: a level of
    its own plus autoregressive errors.
    """
    check_count("units", units, 1)
    check_count("weeks", weeks, 3)
    check_choice("distribution", distribution, FAMILIES)
    check_positive("sigma", sigma)
    betas = beta if isinstance(beta, dict) else {"usage": beta}
    rng = stream(resolve_seed(seed), "fleet")
    x = rng.normal(0, _SD_STEP, (units, 3 * weeks, len(betas)))
    x[:, 0] /= np.sqrt(1 - _PHI**2)
    for week in range(1, 3 * weeks):
        x[:, week] += _PHI * x[:, week - 1]
    x += rng.normal(0, _SD_LEVEL, (units, 1, len(betas)))
    exposure = np.pad(np.cumsum(np.exp(x @ list(betas.values())), axis=1), ((0, 0), (1, 0)))
    fatal = np.exp(mu + sigma * FAMILIES[distribution].inverse(-rng.exponential(size=(units, 1))))
    lives = first_crossing(np.arange(3.0 * weeks + 1), exposure - fatal)
    ends = np.minimum(lives, rng.integers(weeks // 3, weeks + 1, units))
    ids = np.arange(1, units + 1)

    table = pd.DataFrame({"unit": ids, "week": ends, "failed": lives <= ends})
    unit, week = np.nonzero(np.arange(3 * weeks) < ends[:, None])
    records = pd.DataFrame(x[unit, week], columns=list(betas))
    records = records.assign(unit=unit + 1, week=np.minimum(week + 1, ends[unit]))
    lifetimes = read_lifetimes(table, unit="unit", time="week", event="failed")
    return SimulatedFleet(
        lifetimes,
        read_covariates(records, unit="unit", time="week", columns=list(betas)),
        {"mu": mu, "sigma": sigma} | {f"beta[{name}]": value for name, value in betas.items()},
        pd.Series(lives, pd.Index(lifetimes.units, name="unit"), name="life"),
    )
