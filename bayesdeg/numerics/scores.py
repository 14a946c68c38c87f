"""Scores of forecasts against outcomes. Lower is better."""

from __future__ import annotations

import numpy as np

from bayesdeg.numerics.arrays import Floats, Mask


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
