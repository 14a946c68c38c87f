"""Summarise draws as tables of an estimate and an interval."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from bayesdeg.errors import check_level
from bayesdeg.numerics.arrays import Floats

# While ``with_draws`` runs: the draws and the level of each table that is made.
_SUMMARISED: ContextVar[list[tuple[Floats, float]] | None] = ContextVar("summarised", default=None)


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
    summarised = _SUMMARISED.get()
    if summarised is not None:
        summarised.append((draws, level))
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


@dataclass(frozen=True)
class Answer:
    """A method's result, with what it gave to ``interval_table`` on the way."""

    result: Any
    summarised: list[tuple[Floats, float]]

    @property
    def draws(self) -> Floats:
        """The draws behind a table whose rows are those of its interval tables: (draw, row)."""
        if sum(draws.shape[1] for draws, _ in self.summarised) != len(self.result):
            raise RuntimeError("Each row of a bootstrapped table must come from interval_table.")
        return np.hstack([draws for draws, _ in self.summarised])

    @property
    def level(self) -> float:
        """The probability of that table's intervals."""
        return self.summarised[0][1]


def with_draws(ask: Callable[[], Any]) -> Answer:
    """Call a method, and keep the draws that it summarises, which a bias correction needs."""
    summarised: list[tuple[Floats, float]] = []
    token = _SUMMARISED.set(summarised)
    try:
        return Answer(ask(), summarised)
    finally:
        _SUMMARISED.reset(token)


def bootstrap_table(point: Answer, replicates: Answer | None, bias_corrected: bool) -> pd.DataFrame:
    """Give a table of point estimates the intervals of their bootstrap, or NaN without one."""
    table = with_intervals_of(point.result, None if replicates is None else replicates.result)
    if replicates is None or not bias_corrected:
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
