"""Summarise draws as tables of an estimate and an interval."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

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
        low = ordered[math.floor(place)]
        high = ordered[math.ceil(place)]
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


def shares(name: str, values: ArrayLike) -> Floats:
    """Check a probability, or a list of them, that a user asks about."""
    array = queries(name, values)
    if not ((array > 0) & (array < 1)).all():
        raise ValueError(f"{name} must lie between 0 and 1, as 0.1 does; it is {values!r}.")
    return array


class DrawsTable(pd.DataFrame):
    """An ``interval_table`` that keeps its draws, as a bootstrap's bias correction needs them."""

    _metadata = ["draws", "level"]  # noqa: RUF012
    draws: Floats
    level: float

    @classmethod
    def of(cls, draws: Floats, index: pd.Index, level: float, mean: bool = False) -> DrawsTable:
        """Summarise draws as ``interval_table`` does."""
        table = cls(interval_table(draws, index, level, mean))
        table.draws = draws
        table.level = level
        return table


def bootstrap_table(
    point: DrawsTable, replicates: DrawsTable | None, bias_corrected: bool
) -> pd.DataFrame:
    """Give a table of point estimates the intervals of their bootstrap, or NaN without one."""
    if replicates is None:
        unknown = point.columns.intersection(["lower", "upper", "p_above"])
        return pd.DataFrame(point).assign(**dict.fromkeys(unknown, np.nan))
    table = pd.DataFrame(replicates).assign(estimate=point["estimate"])
    if not bias_corrected:
        return table
    # Where a future is simulated the point's draws vary too, and are often skewed. Their median is
    # then what the replicates' median should be held against.
    draws = replicates.draws
    shift = bias_shift(draws, quantiles(point.draws, [0.5])[0])
    table["lower"], table["upper"] = shifted_interval(draws, shift, replicates.level)
    if "p_above" in table:
        table["p_above"] = ndtr(ndtri(table["p_above"].to_numpy()) + shift)
    return table


def bias_shift(replicates: Floats, estimates: Floats) -> Floats:
    """Return how far Efron's bias correction moves each interval's tails, as a normal quantile.

    It is twice the quantile of the share of (replicate, query) below the estimate. Ties count half.
    """
    differ = ~np.isclose(replicates, estimates, rtol=1e-12, atol=0)
    balance = np.sum(differ * np.where(replicates < estimates, 1, -1), axis=0)
    return 2 * ndtri((balance / (len(replicates) + 1) + 1) / 2)


def shifted_interval(replicates: Floats, shift: Floats, level: float) -> Floats:
    """Return the lower and upper ends (2, query). With no shift they are plain percentiles."""
    ends = ndtr(shift[:, None] + ndtri(tails(level)))
    return np.transpose([quantiles(*column) for column in zip(replicates.T, ends, strict=True)])
