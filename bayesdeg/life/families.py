"""Standard location-scale families for the log of life."""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayesdeg.numerics.arrays import Floats


class Family(Protocol):
    """Functions of z = (log life - mu) / sigma that stay finite far into the tails."""

    def log_density(self, z: Floats) -> Floats:
        """Return the log density of z."""

    def log_survival(self, z: Floats) -> Floats:
        """Return the log probability of exceeding z."""

    def inverse(self, log_survival: Floats) -> Floats:
        """Return the z that has this log survival."""


class _Weibull:
    def log_density(self, z: Floats) -> Floats:
        return z - _exp(z)

    def log_survival(self, z: Floats) -> Floats:
        return -_exp(z)

    def inverse(self, log_survival: Floats) -> Floats:
        return np.log(-log_survival)


class _Lognormal:
    def log_density(self, z: Floats) -> Floats:
        return -(z**2 + np.log(2 * np.pi)) / 2

    def log_survival(self, z: Floats) -> Floats:
        return log_ndtr(-z)

    def inverse(self, log_survival: Floats) -> Floats:
        return -ndtri_exp(log_survival)


class _Loglogistic:
    def log_density(self, z: Floats) -> Floats:
        return z - 2 * np.logaddexp(0, z)

    def log_survival(self, z: Floats) -> Floats:
        return -np.logaddexp(0, z)

    def inverse(self, log_survival: Floats) -> Floats:
        return _log1m_exp(log_survival) - log_survival


class _Frechet:
    """Past z = 30 the log survival is -z to machine precision."""

    def log_density(self, z: Floats) -> Floats:
        return -z - _exp(-z)

    def log_survival(self, z: Floats) -> Floats:
        return _log1m_exp(-_exp(-np.minimum(z, 30))) - np.maximum(z - 30, 0)

    def inverse(self, log_survival: Floats) -> Floats:
        near = np.maximum(log_survival, -30)
        return -np.log(-_log1m_exp(near)) + near - log_survival


# In the order of life_families.stan.
FAMILIES: dict[str, Family] = {
    "weibull": _Weibull(),
    "lognormal": _Lognormal(),
    "loglogistic": _Loglogistic(),
    "frechet": _Frechet(),
}


def _exp(z: Floats) -> Floats:
    return np.exp(np.minimum(z, 700))


def _log1m_exp(x: Floats) -> Floats:
    """Return log(1 - exp(x)) for x <= 0."""
    with np.errstate(divide="ignore"):
        return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))
