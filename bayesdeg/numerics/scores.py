"""Scores of forecasts against outcomes. Lower is better."""

from __future__ import annotations

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, Mask

_END_SHARES = (np.arange(40) + 0.5) / 40


def crps(draws: Floats, actual: Floats) -> Floats:
    """Return the continuous ranked probability score of each column of (draw, unit)."""
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return np.abs(draws - actual).mean(axis=0) - weights @ np.sort(draws, axis=0)


def interval_score(lower: float, upper: float, actual: float, level: float) -> float:
    """Return an interval's width, plus 2 / (1 - level) times any distance by which it missed."""
    return upper - lower + 2 / (1 - level) * max(lower - actual, actual - upper, 0)


def share_below(earlier: Floats, is_censored: Mask, probability: float) -> Floats:
    """Say of each outcome whether it lies below its forecast's quantile at this probability.

    ``earlier`` is the forecast's probability of less than was seen. A censored outcome lies
    somewhere above that, so it counts with the chance that the forecast itself gives.
    """
    chance = (probability - earlier).clip(0) / (1 - earlier).clip(1e-12)
    return np.where(is_censored, chance, earlier <= probability)


def censoring_times(ages: Floats, is_censored: Mask, groups: Ints, last: float) -> Floats:
    """Return equally likely ages at which each record would have ended: (possibility, unit).

    A score stays proper under censoring only if every forecast is cut where its record ends,
    whatever the outcome. A survivor's ends at its age. A failure hides its own, which is therefore
    taken from the Kaplan-Meier estimate of its group's censoring times, given that it came later.
    What that estimate leaves over ends at ``last``.
    """
    ends = np.tile(ages, (len(_END_SHARES), 1)).astype(float)
    for group in np.unique(groups):
        is_member = groups == group
        failed = np.flatnonzero(is_member & ~is_censored)
        times, ended = np.unique(ages[is_member & is_censored], return_counts=True)
        followed_on = is_member.sum() - np.searchsorted(np.sort(ages[is_member]), times, "right")
        followed = np.r_[1.0, np.cumprod(followed_on / (followed_on + ended))]
        at_failure = followed[np.searchsorted(times, ages[failed])]
        place = np.searchsorted(-followed[1:], -np.outer(_END_SHARES, at_failure))
        ends[:, failed] = np.r_[times, last][place]
    return ends
