"""Summarise draws as tables of an estimate and an interval."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.errors import check_level
from bayesdeg.numerics.arrays import Floats


def tails(level: float) -> list[float]:
    """Return the probabilities that bound an equal-tailed interval."""
    check_level(level)
    return [(1 - level) / 2, (1 + level) / 2]


def quantiles(draws: Floats, probabilities: Sequence[float]) -> Floats:
    """Take quantiles over the first axis. One that falls among infinite draws is infinite."""
    ordered = np.sort(draws, axis=0)
    rows = []
    for probability in probabilities:
        place = probability * (len(ordered) - 1)
        low, high = ordered[math.floor(place)], ordered[math.ceil(place)]
        with np.errstate(invalid="ignore"):
            rows.append(np.where(np.isinf(high), high, low + (place % 1) * (high - low)))
    return np.array(rows)


def interval_table(
    draws: Floats, index: pd.Index, level: float, mean: bool = False
) -> pd.DataFrame:
    """Turn (draw, query) into ``estimate`` (the median, or the mean), ``lower`` and ``upper``."""
    median, lower, upper = quantiles(draws, [0.5, *tails(level)])
    estimate = draws.mean(axis=0) if mean else median
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index=index)


def queries(name: str, values: ArrayLike, minimum: float = 0.0) -> Floats:
    """Check a number, or a list of them, that a user asks about."""
    try:
        array = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size:
        raise ValueError(f"{name} must be a number or a list of numbers, not {values!r}.")
    bad = ~(array >= minimum)
    if bad.any():
        raise ValueError(f"{name} must be numbers of at least {minimum:g}; one is {array[bad][0]}.")
    return array


def with_intervals_of(estimates: pd.DataFrame, replicates: pd.DataFrame | None) -> pd.DataFrame:
    """Give a table of point estimates the intervals of their bootstrap, or NaN without one."""
    if replicates is not None:
        return replicates.assign(estimate=estimates["estimate"])
    unknown = estimates.columns.intersection(["lower", "upper", "p_above"])
    return estimates.assign(**dict.fromkeys(unknown, np.nan))


def shares(name: str, values: ArrayLike) -> Floats:
    """Check a probability, or a list of them, that a user asks about."""
    array = queries(name, values)
    if not ((array > 0) & (array < 1)).all():
        raise ValueError(f"{name} must lie between 0 and 1, as 0.1 does; it is {values!r}.")
    return array
