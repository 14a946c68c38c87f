"""Readings as the independent increments that a process's likelihood takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdeg.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    group_sums,
)
from bayesdeg.paths.law import Readings
from bayesdeg.paths.scaling import MIN_SIGMA


@dataclass(frozen=True)
class Steps:
    """Each measured reading as a change since the level last moved, or as a unit's first.

    A change below the gauge's resolution is not lost: it is part of the next one that shows. To
    count it on its own as well would overstate the rate.
    """

    bounds: Ints  # unit i has the steps from bounds[i] up to bounds[i + 1]
    unit: Ints
    since: Floats
    until: Floats
    before: Floats  # the level at ``since``; 0 for a first reading
    change: Floats
    is_first: Mask
    resolution: float  # of the gauge; 0 in a process that can stand still

    @classmethod
    def of(cls, readings: Readings, start: float | None, resolution: float) -> Steps:
        """Take differences. Where the ``start`` is exact, a unit's first is from that."""
        follows = np.r_[False, np.diff(readings.unit_index) == 0]
        measured = readings.measured
        is_first = ~follows if start is None else ~follows & (readings.time == 0)
        since = np.where(follows, np.roll(readings.time, 1), 0.0)
        before = np.where(
            follows, np.roll(readings.level, 1), np.where(is_first, 0.0, start or 0.0)
        )
        since, before, is_first = (a[readings.is_measured] for a in (since, before, is_first))
        change = measured.level - before
        steps = cls(
            measured.bounds,
            measured.unit_index,
            since,
            measured.time,
            before,
            change,
            is_first,
            resolution,
        )
        return replace(steps, since=since[~steps.goes_on][steps.run])

    @cached_property
    def is_still(self) -> Mask:
        """Which changes are 0, up to rounding, in a process that always moves."""
        return ~self.is_first & (np.abs(self.change) < 1e-6 * self.resolution)

    @cached_property
    def is_moved(self) -> Mask:
        """Which steps are changes that the gauge could measure."""
        return ~(self.is_first | self.is_still)

    @cached_property
    def goes_on(self) -> Mask:
        """Which steps follow a still one of their unit, and so take its place."""
        return np.roll(self.is_still, 1) & (np.diff(self.unit, prepend=-1) == 0)

    @cached_property
    def is_open(self) -> Mask:
        """Which still steps end their unit's record."""
        return self.is_still & ~np.roll(self.goes_on, -1)

    @property
    def run(self) -> Ints:
        """Each step's place among the independent ones."""
        return np.cumsum(~self.goes_on) - 1

    def of_unit(self, unit: int) -> Steps:
        """Keep one unit's steps."""
        rows = slice(self.bounds[unit], self.bounds[unit + 1])
        arrays = (
            a[rows] for a in (self.since, self.until, self.before, self.change, self.is_first)
        )
        bounds = np.array([0, rows.stop - rows.start])
        return Steps(bounds, self.unit[rows] - unit, *arrays, self.resolution)  # type: ignore[arg-type, call-arg]

    def sums(self, values: Floats) -> Floats:
        """Add (step, ...) up over each unit."""
        return group_sums(values, self.bounds)

    def guess(self, variance_power: int) -> dict[str, float]:
        """Return rough estimates by the method of moments, on scaled data."""
        change, clock = (self.is_moved | self.is_open) * [self.change, self.until - self.since]
        rate = max(change.sum() / clock.sum(), 0.01)
        # Each unit's rate leans a little on the others', and so is never 0.
        own = (np.maximum(self.sums(change), 0) + 0.05 * rate) / (self.sums(clock) + 0.05)
        squares = (change - own[self.unit] * clock) ** 2 / (own[self.unit] / rate) ** variance_power
        starts = (self.change - own[self.unit] * self.until)[self.is_first]
        return {
            "rate": rate,
            "sigma": float(np.sqrt(squares.sum() / clock.sum())) + 10 * MIN_SIGMA,
            "power": 1.0,
            "sd_log_rate": float(np.log(own).std()) + 0.02,
            "initial_level": float(starts.mean()) if starts.size else 0.0,
            "sd_initial": (float(starts.std()) if starts.size else 0.0) + 1e-3,
        }

    def stan_data(self) -> dict[str, Any]:
        """Lay the steps out for process.stan."""
        order = np.r_[np.flatnonzero(self.is_moved), np.flatnonzero(self.is_open)]
        change, clock = (self.is_moved | self.is_open) * [self.change, self.until - self.since]
        begin = self.sums(np.where(self.is_first, self.until, 0.0))
        watched = self.sums(clock)
        return {
            "n_units": len(begin),
            "n_moved": int(self.is_moved.sum()),
            "N": len(order),
            "unit": self.unit[order] + 1,
            "since": self.since[order],
            "time": self.until[order],
            "change": self.change[self.is_moved],
            "resolution": self.resolution,
            "n_first": int(self.is_first.sum()),
            "first_time": self.until[self.is_first],
            "first_level": self.change[self.is_first],
            "total": self.sums(change),
            "begin": begin,
            "end": begin + np.where(watched > 0, watched, 1.0),
            "is_watched": (watched > 0).astype(float),
        }
