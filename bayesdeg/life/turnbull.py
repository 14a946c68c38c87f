"""The nonparametric estimate of a life distribution, for a probability plot."""

from __future__ import annotations

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, Mask

_MOST_ROUNDS = 5000


def kaplan_meier(time: Floats, failed: Mask) -> tuple[Floats, Floats]:
    """Do as ``turnbull`` for units that were watched throughout."""
    none = np.empty(0)
    ones = np.ones(len(time), np.intp)
    return turnbull(np.full(len(time), -1.0), time, time, failed, ones, (none, none, ones[:0]))


def turnbull(
    entry: Floats,
    after: Floats,
    time: Floats,
    failed: Mask,
    count: Ints,
    gaps: tuple[Floats, Floats, Ints],  # when each began and ended, and for how many units
) -> tuple[Floats, Floats]:
    """Return the ages at which failures were found, and the share failed by each.

    This is Turnbull's estimate, by EM on the hazards at those ages. If every failure's age is
    known it is Kaplan and Meier's, and the shares are those half way up each step.
    """
    ages = np.unique(time[failed])
    is_inspected = after < time

    def place(ages_seen: Floats) -> Ints:
        return np.searchsorted(ages, ages_seen, side="right")

    def spanning(first: Ints, last: Ints, weight: Floats | Ints) -> Floats:
        """Sum, at each age, the weights of the ranges that hold it."""
        rises, falls = (np.bincount(end, weight, len(ages) + 1) for end in (first, last))
        return np.cumsum(rises - falls)[:-1]

    watched = spanning(place(entry), place(after), count)
    watched -= spanning(place(gaps[0]), place(gaps[1]), gaps[2])
    exact = failed & ~is_inspected
    deaths = np.bincount(place(time[exact]) - 1, count[exact], len(ages))
    if not is_inspected.any():
        left = np.r_[1.0, np.cumprod(1 - deaths / watched)]
        return ages, 1 - (left[:-1] + left[1:]) / 2

    first = place(after[is_inspected])
    last = place(time[is_inspected])
    left = np.linspace(1, 0.5, len(ages) + 1)
    for _ in range(_MOST_ROUNDS):
        # Share each inspected failure out over its interval. It is at risk until it fails.
        weight = count[is_inspected] / np.maximum(left[first] - left[last], 1e-300)
        total = spanning(first, last, weight)
        at_risk = watched + left[:-1] * total - spanning(first, last, weight * left[last])
        hazard = (deaths - np.diff(left) * total) / np.maximum(at_risk, 1e-300)
        before = left
        left = np.r_[1.0, np.cumprod(1 - hazard.clip(0, 1 - 1e-9))]
        if np.abs(left - before).max() < 1e-8:
            break
    shown = (left[1:] > 1e-6) & (left[1:] < 1 - 1e-6)
    return ages[shown], 1 - left[1:][shown]
