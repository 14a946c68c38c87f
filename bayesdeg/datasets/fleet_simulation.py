"""A simulated fleet under the cumulative exposure model."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayesdeg.data import Covariates, Lifetimes, read_covariates, read_lifetimes
from bayesdeg.errors import check_choice, check_count, check_positive
from bayesdeg.life.crossing import first_crossing
from bayesdeg.life.families import FAMILIES
from bayesdeg.seeds import resolve_seed, stream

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
