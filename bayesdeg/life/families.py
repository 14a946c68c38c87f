"""Standard location-scale families for the log of life."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayesdeg.arrays import Floats


@dataclass(frozen=True)
class Family:
    """Functions of z = (log life - mu) / sigma that stay finite far into the tails."""

    log_density: Callable[[Floats], Floats]
    log_survival: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]  # of log_survival


def _exp(z: Floats) -> Floats:
    return np.exp(np.minimum(z, 700))


def _log1m_exp(x: Floats) -> Floats:
    """Return log(1 - exp(x)) for x <= 0."""
    with np.errstate(divide="ignore"):
        return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _frechet_inverse(log_survival: Floats) -> Floats:
    near = np.maximum(log_survival, -30)
    return -np.log(-_log1m_exp(near)) + near - log_survival


# In the order of life_families.stan.
FAMILIES = {
    "weibull": Family(lambda z: z - _exp(z), lambda z: -_exp(z), lambda s: np.log(-s)),
    "lognormal": Family(
        lambda z: -(z**2 + np.log(2 * np.pi)) / 2, lambda z: log_ndtr(-z), lambda s: -ndtri_exp(s)
    ),
    "loglogistic": Family(
        lambda z: z - 2 * np.logaddexp(0, z),
        lambda z: -np.logaddexp(0, z),
        lambda s: _log1m_exp(s) - s,
    ),
    "frechet": Family(
        lambda z: -z - _exp(-z),
        lambda z: _log1m_exp(-_exp(-np.minimum(z, 30))) - np.maximum(z - 30, 0),
        _frechet_inverse,
    ),
}


def kaplan_meier(time: Floats, failed: np.ndarray, entry: Floats) -> tuple[Floats, Floats]:
    """Return the distinct failure times, and the share failed halfway up each one's step."""
    times, deaths = np.unique(time[failed], return_counts=True)
    at_risk = np.searchsorted(np.sort(entry), times) - np.searchsorted(np.sort(time), times)
    after = np.cumprod(1 - deaths / at_risk)
    return times, 1 - (np.r_[1.0, after[:-1]][: len(after)] + after) / 2
