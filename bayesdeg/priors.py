"""Priors that users can give to a model.

Each parameter takes the family that ``fit.prior_summary()`` shows, and a standard deviation takes a
lognormal too. Numbers are in the units of the data, after any transform.

Examples
--------
>>> import bayesdeg as bd
>>> model = bd.FrailtyModel(priors={"sigma": bd.priors.Normal(0, 0.02)})
>>> model = bd.CumulativeExposureModel(priors={"life": bd.priors.Life(2000, 8000, p=0.1)})
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

from bayesdeg.errors import check_level

__all__ = ["Life", "LogNormal", "Normal"]


@dataclass(frozen=True)
class _Carried:
    # For a prior from ``as_priors``: what its parameter's meaning rested on in the earlier fit.
    basis: dict[str, Any] | None = field(default=None, kw_only=True, compare=False, repr=False)


@dataclass(frozen=True)
class Normal(_Carried):
    """A normal prior. On a standard deviation it is cut off at zero.

    Parameters
    ----------
    mean, sd : float
        Centre and standard deviation, before any cut.
    """

    mean: float
    sd: float

    def __post_init__(self) -> None:
        _store(self, "mean", positive=False)
        _store(self, "sd", positive=True)

    def __str__(self) -> str:
        return f"Normal({self.mean:.3g}, {self.sd:.3g})"


@dataclass(frozen=True)
class LogNormal(_Carried):
    """A lognormal prior, for a positive quantity known to within a factor.

    Parameters
    ----------
    median : float
        The quantity's prior median, in its own units.
    sd_log : float
        Standard deviation of its natural log: 0.35 puts 95% within a factor of two.
    """

    median: float
    sd_log: float

    def __post_init__(self) -> None:
        _store(self, "median", positive=True)
        _store(self, "sd_log", positive=True)

    def __str__(self) -> str:
        return f"LogNormal({self.median:.3g}, {self.sd_log:.3g})"


@dataclass(frozen=True)
class Life:
    """A belief such as "B10 is between 2,000 and 8,000 hours". Give it as the prior ``"life"``.

    Parameters
    ----------
    low, high : float
        The ages between which that quantile of life probably lies. The belief is lognormal.
    p : float
        The share that has failed by then: 0.1 for B10, and 0.5 for the median.
    threshold : float or str, optional
        For repeated readings: the value at which a unit fails.
    stress : float or dict, optional
        The stress, or the covariates, under which that holds, if the data have any.
    probability : float
        How sure you are of the range.
    """

    low: float
    high: float
    p: float = 0.1
    threshold: float | str | None = field(default=None, kw_only=True)
    stress: float | Mapping[str, float] | None = field(default=None, kw_only=True, hash=False)
    probability: float = field(default=0.95, kw_only=True)

    def __post_init__(self) -> None:
        _store(self, "low", positive=True)
        _store(self, "high", positive=True)
        if self.low >= self.high:
            raise ValueError(
                f"low must be below high, and they are {self.low:g} and {self.high:g}."
            )
        check_level(self.p, "p")
        check_level(self.probability, "probability")
        if callable(self.threshold):
            raise ValueError(
                "The threshold of a belief must be a number, or a share such as '70%'."
            )
        if isinstance(self.stress, Mapping):
            object.__setattr__(self, "stress", {str(k): float(v) for k, v in self.stress.items()})
        for name in ("p", "probability", "threshold", "stress"):
            if not isinstance(getattr(self, name), dict | str | None):
                _store(self, name, positive=False)

    @property
    def name(self) -> str:
        """The quantile's usual name."""
        return life_name(self.p)

    @property
    def lognormal(self) -> LogNormal:
        """The belief as a distribution."""
        width = 2 * NormalDist().inv_cdf((1 + self.probability) / 2)
        return LogNormal(math.sqrt(self.low * self.high), math.log(self.high / self.low) / width)

    def __str__(self) -> str:
        sure = f"{100 * self.probability:g}% sure"
        return f"{self.name} of {self.low:.4g} to {self.high:.4g}, {sure}"


Prior = Normal | LogNormal


def life_name(p: float) -> str:
    """Name the age by which this share has failed."""
    return "median life" if p == 0.5 else f"B{100 * p:g}"


def _store(prior: Prior | Life, name: str, *, positive: bool) -> None:
    value = float(getattr(prior, name))
    if not math.isfinite(value) or (positive and value <= 0):
        needed = "positive and finite" if positive else "finite"
        raise ValueError(f"The {name} of a {type(prior).__name__} must be {needed}, not {value}.")
    object.__setattr__(prior, name, value)
