"""A new unit's first crossing, for laws whose formula misses the paths that cross and come back."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, spaced
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings

_UNITS = 100  # simulated for each of MOST_DRAWS draws
_SHARES = ndtr(np.linspace(-3, 3, 41))  # failed, at which the formula meets the simulation
_CLEAR = 4.0  # standard errors of the simulation


def life_cdf(law: PathLaw, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
    """Return a law's CDFs of life, corrected if it asks for that."""
    cdf = law.life_cdf(threshold, window, streams)
    return first_passage(cdf, law, threshold, window, streams) if law.can_recross else cdf


def first_passage(
    cdf: Cdf, law: PathLaw, threshold: Threshold, window: ForecastWindow, streams: Streams
) -> Cdf:
    """Correct each draw's CDF, so that their mean is that of simulated first crossings.

    To simulate each draw's own CDF would be slow, and its noise would widen the band. So the
    formula says how the draws differ, and their cumulative hazards share one factor at each age.
    The factor is held in the outer 0.1% of lives. A formula that the simulation bears out is kept.
    """
    lives = np.sort(_simulate(law, threshold, window, streams), axis=None)
    ages = np.unique(np.minimum(lives[(_SHARES * len(lives)).astype(int)], window.horizon))
    failed = np.searchsorted(lives, ages, side="right") / len(lives)
    formula = cdf(ages[None])
    error = np.sqrt(failed * (1 - failed) / len(lives)) + 1 / len(lives)
    if (np.abs(formula.mean(axis=0) - failed) < _CLEAR * error).all():
        return cdf

    hazard = _cumulative_hazard(formula)
    log_factor = np.zeros(len(ages))
    for step in 8 / 2 ** np.arange(20):  # bisection
        short = -np.expm1(-np.exp(log_factor) * hazard).mean(axis=0) < failed
        log_factor += np.where(short, step, -step)
    grid = np.union1d(window.grid, ages)
    factor = np.exp(np.interp(grid, ages, log_factor))
    hazard = np.maximum.accumulate(factor * _cumulative_hazard(cdf(grid[None])), axis=1)
    return TabledCdf(grid, np.clip(-ndtri(np.exp(-hazard)), -40, 40), probit=True)


def _cumulative_hazard(failed: Floats) -> Floats:
    return -np.log1p(-np.clip(failed, 0, 1 - 1e-15))


def _simulate(
    law: PathLaw, threshold: Threshold, window: ForecastWindow, streams: Streams
) -> Floats:
    """Return the lives of units that have not been read: (draw, unit)."""
    draws = np.resize(spaced(len(law), MOST_DRAWS), MOST_DRAWS)
    paths = law.take(draws).condition(Readings.unread(_UNITS), streams)
    return paths.failure_ages(paths.limits(threshold.take(draws)), window)
