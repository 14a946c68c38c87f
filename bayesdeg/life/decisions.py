"""When to replace a unit before it fails, given what either costs.

A unit is replaced at a planned age or at failure, whichever comes first. In the long run that costs
the expected price of one replacement, over the expected time between two.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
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
    """Return the few further times at which a plan needs the chances of failing."""
    shares = np.r_[np.geomspace(1e-7, 0.03, 16)[:-1], np.geomspace(0.03, last / typical, 70)]
    return np.minimum(typical * shares, last)


def summed_over_draws(
    times: Floats, ages: Floats, costs: Costs, chances: Iterable[Floats]
) -> tuple[Floats, int]:
    """Sum what a plan needs over some draws, from their chances (draw, unit) by each time.

    The rows are the chance by each time, the cost rate at each, and that of running to failure.
    """
    sums = np.empty((2 * len(times) + 1, len(ages)))
    earlier = failed = np.zeros((1, 1))
    served = ages[None]
    for row, (step, now) in enumerate(zip(np.diff(times, prepend=0), chances, strict=True)):
        served = served + step * (1 - (failed + now) / 2)
        earlier, failed = failed, now
        sums[[row, len(times) + row]] = failed.sum(axis=0), costs.rate(failed, served).sum(axis=0)
    sums[-1] = costs.unplanned(times[-2:], np.stack([earlier, failed], axis=-1), served).sum(axis=0)
    return sums, len(failed)


def plan_from_means(times: Floats, means: Floats, risk: float) -> Floats:
    """Return when to replace and when to inspect (2, unit), from the means of those sums."""
    from scipy.interpolate import CubicSpline, PchipInterpolator

    knots = np.log(times)
    logs = np.interp(np.linspace(0, len(times) - 1, 1500), range(len(times)), knots)
    log_hazard = np.log(-np.log1p(-means[: len(times)].clip(1e-300, 1 - 1e-15)))
    plans = []
    for part in chunks(means.shape[1], 4 * len(logs)):
        rates = np.exp(CubicSpline(knots, np.log(means[len(times) : -1, part]))(logs))
        grid = np.broadcast_to(np.r_[0, np.exp(logs[1:])][:, None], rates.shape)
        hazard = np.exp(PchipInterpolator(knots, log_hazard[:, part])(logs))
        inspect_in = first_crossing(grid[:, 0], hazard.T + np.log1p(-risk))
        plans.append([_cheapest(grid, rates, means[-1, part])[0], inspect_in])
    return np.hstack(plans)


def _cheapest(times: Floats, rates: Floats, unplanned: Floats) -> tuple[Floats, Ints]:
    """Return each column's cheapest time, or infinity if it does not pay; and its row."""
    row = rates.argmin(axis=0)
    unit = np.arange(len(row))
    pays = rates[row, unit] < (1 - LEAST_SAVING) * unplanned
    return np.where(pays, times[row, unit], np.inf), row
