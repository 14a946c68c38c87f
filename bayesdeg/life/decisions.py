"""When to replace a unit before it fails, given what either costs.

A unit is replaced at a planned age or at failure, whichever comes first. In the long run that costs
the expected price of one replacement, over the expected time between two.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, gammaincc

from bayesdeg.errors import check_positive
from bayesdeg.life.crossing import first_crossing
from bayesdeg.numerics.arrays import Floats, Ints, chunks

LEAST_SAVING = 1e-3  # share of the cost; a smaller one is within the error of finding it

_TREND = np.array([0.7, 1.0])  # shares of the horizon, between which the hazard's trend is taken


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

    def unplanned(self, times: Floats, failed: Floats, served: Floats) -> Floats:
        """Do as ``rate`` where nothing is planned. ``failed`` has a last axis for two ``times``.

        Past the later, the cumulative hazard goes on as the power of time that it was between them.
        The rate is at least the one so far, even if some units never fail.
        """
        before, hazard = np.moveaxis(-np.log1p(-failed.clip(1e-300, 1 - 1e-15)), -1, 0)
        power = np.clip(np.log(hazard / before) / np.log(times[1] / times[0]), 0.05, 50)
        with np.errstate(all="ignore"):
            tail = gamma(1 + 1 / power) * gammaincc(1 / power, hazard) * hazard ** (-1 / power)
            whole = np.nan_to_num(1 / (served + times[1] * tail))
        return self.failure * np.maximum(whole, failed[..., 1] / np.maximum(served, 1e-300))


def rates_by_age(cdf: Callable[[Floats], Floats], grid: Floats, costs: Costs) -> Floats:
    """Return each draw's cost rate at each age of a fine grid, and lastly of running to failure."""
    ages = np.r_[0.0, grid]
    failed = cdf(ages[None])
    served = np.cumsum(np.diff(ages) * (1 - (failed[:, 1:] + failed[:, :-1]) / 2), axis=1)
    ends = grid[-1] * _TREND
    unplanned = costs.unplanned(ends, cdf(ends[None]), served[:, -1])
    return np.c_[costs.rate(failed[:, 1:], served), unplanned]


def plan_from_draws(left: Floats, ages: Floats, horizon: float, costs: Costs) -> Floats:
    """Return the further time that makes each unit's whole service cheapest per unit of time.

    ``left`` is draws of the remaining lives: (draw, unit). The time is infinite if no plan pays,
    0 if the unit has probably failed, and NaN if the draws cannot show so small a risk.
    """
    count = len(left)
    lives = np.sort(left, axis=0)
    last = min(horizon, 1e150)
    times = np.vstack([0 * ages, np.minimum(lives, last)])
    gone = np.arange(count + 1)[:, None]
    served = ages + (np.cumsum(times, axis=0) + (count - gone) * times) / count
    # Replacing at a draw's own life counts half of it as failed, so the earliest is never free.
    failed = np.minimum((gone - 0.5).clip(0), np.isfinite(lives).sum(axis=0))
    already = np.sum(lives <= 0, axis=0)
    ends = last * _TREND
    by_then = np.mean(lives[..., None] <= ends, axis=0)
    unplanned = costs.unplanned(ends, by_then, served[-1])
    time, row = _cheapest(times, costs.rate(np.maximum(failed, already) / count, served), unplanned)
    # The earliest draw then costs so much that the plan turns on what lies before it.
    ratio = costs.failure / costs.planned
    is_costly = np.where(row == 0, ratio > count / 10, (row == 1) & (ratio > count))
    time[is_costly & (times[1] > ages / 10) & np.isfinite(time)] = np.nan
    return np.where(already > count / 2, 0.0, time)


def planning_times(typical: float, last: float) -> Floats:
    """Return the few further times at which ``plan_from_chances`` needs the chances."""
    shares = np.r_[np.geomspace(1e-7, 0.03, 16)[:-1], np.geomspace(0.03, last / typical, 45)]
    return np.minimum(typical * shares, last)


def plan_from_chances(
    times: Floats, failed: Floats, ages: Floats, costs: Costs, risk: float
) -> Floats:
    """Return when to replace and when to inspect (2, unit), from chances of failing (time, unit).

    Between the times, the log cumulative hazard is taken as smooth in log time.
    """
    from scipy.interpolate import PchipInterpolator

    log_hazard = np.log(-np.log1p(-failed.clip(1e-300, 1 - 1e-15)))
    logs = np.interp(np.linspace(0, len(times) - 1, 1500), range(len(times)), np.log(times))
    grid = np.r_[0, np.exp(logs)]
    ends = np.searchsorted(grid, grid[-1] * _TREND)
    plans = []
    for part in chunks(len(ages), 4 * len(grid)):
        hazard = np.exp(PchipInterpolator(np.log(times), log_hazard[:, part])(logs))
        fine = np.insert(-np.expm1(-hazard), 0, 0, axis=0)
        steps = np.diff(grid)[:, None] * (1 - (fine[1:] + fine[:-1]) / 2)
        served = ages[part] + np.insert(np.cumsum(steps, axis=0), 0, 0, axis=0)
        unplanned = costs.unplanned(grid[ends], fine[ends].T, served[-1])
        every = np.broadcast_to(grid[:, None], fine.shape)
        replace_in = _cheapest(every, costs.rate(fine, served), unplanned)[0]
        plans.append([replace_in, first_crossing(grid, fine.T - risk)])
    return np.hstack(plans)


def _cheapest(times: Floats, rates: Floats, unplanned: Floats) -> tuple[Floats, Ints]:
    """Return each column's cheapest time, or infinity if it does not pay; and its row."""
    row = rates.argmin(axis=0)
    unit = np.arange(len(row))
    pays = rates[row, unit] < (1 - LEAST_SAVING) * unplanned
    return np.where(pays, times[row, unit], np.inf), row
