"""When to replace a unit before it fails, given what either costs.

A unit is replaced at a planned age or at failure, whichever comes first. In the long run that costs
the expected price of one replacement, over the expected time between two.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdeg.errors import check_positive
from bayesdeg.numerics.arrays import Floats

LEAST_SAVING = 1e-3  # share of the cost; a smaller one is within the error of finding it


@dataclass(frozen=True)
class Costs:
    """Of a planned replacement, and of one after a failure."""

    planned: float
    failure: float

    def __post_init__(self) -> None:
        check_positive("planned_cost", self.planned)
        check_positive("failure_cost", self.failure)
        if self.failure < self.planned:
            raise ValueError(
                f"failure_cost ({self.failure:g}) is below planned_cost ({self.planned:g}). It is "
                "the whole cost of a failure, with the replacement, so check their order."
            )

    def rate(self, failed: Floats, served: Floats) -> Floats:
        """Return the cost per unit of time, given the share that fails and the mean time served."""
        with np.errstate(divide="ignore"):
            return (self.planned + (self.failure - self.planned) * failed) / served

    def unplanned(self, failed: Floats, served: Floats) -> Floats:
        """Do as ``rate`` where nothing is planned, and lives past the last age cost nothing."""
        return self.failure * failed / np.maximum(served, 1e-300)


def rates_by_age(cdf: Callable[[Floats], Floats], grid: Floats, costs: Costs) -> Floats:
    """Return each draw's cost rate at each age of a fine grid, and lastly of running to failure."""
    ages = np.r_[0.0, grid]
    failed = cdf(ages[None])
    served = np.cumsum(np.diff(ages) * (1 - (failed[:, 1:] + failed[:, :-1]) / 2), axis=1)
    return np.c_[costs.rate(failed[:, 1:], served), costs.unplanned(failed[:, -1], served[:, -1])]


def best_times(left: Floats, ages: Floats, horizon: float, costs: Costs) -> Floats:
    """Return the further time that makes each unit's whole service cheapest per unit of time.

    ``left`` is draws of the remaining lives: (draw, unit). It is infinite if no plan pays.
    """
    count = len(left)
    lives = np.sort(left, axis=0)
    times = np.vstack([0 * ages, np.minimum(lives, min(horizon, 1e150))])
    gone = np.arange(count + 1)[:, None]
    served = ages + (np.cumsum(times, axis=0) + (count - gone) * times) / count
    # Replacing at a draw's own life counts half of it as failed, so the earliest is never free.
    failed = np.minimum((gone - 0.5).clip(0), np.isfinite(lives).sum(axis=0)) / count
    rates = costs.rate(failed, served)
    best = rates.argmin(axis=0)
    unit = np.arange(len(ages))
    unplanned = costs.unplanned(np.isfinite(lives).mean(axis=0), served[-1])
    return np.where(rates[best, unit] < (1 - LEAST_SAVING) * unplanned, times[best, unit], np.inf)
