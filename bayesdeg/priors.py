"""Priors that users can give to a model.

Each parameter takes one family, which ``fit.prior_summary()`` shows. Numbers are in the
units of the data, after any transform.

Examples
--------
>>> import bayesdeg as bd
>>> model = bd.FrailtyModel(priors={"sigma": bd.priors.Normal(0, 0.02)})
"""

from __future__ import annotations

import math
from dataclasses import dataclass

__all__ = ["LogNormal", "Normal"]


@dataclass(frozen=True)
class Normal:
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
class LogNormal:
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


Prior = Normal | LogNormal


def _store(prior: Prior, field: str, *, positive: bool) -> None:
    value = float(getattr(prior, field))
    if not math.isfinite(value) or (positive and value <= 0):
        needed = "positive and finite" if positive else "finite"
        raise ValueError(f"The {field} of a {type(prior).__name__} must be {needed}, not {value}.")
    object.__setattr__(prior, field, value)
