"""Covariate records lined up with the ages of particular units."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayesdeg.data.covariates import Covariates
from bayesdeg.data.lifetimes import Lifetimes
from bayesdeg.data.paths import Paths
from bayesdeg.data.tables.cells import Provenance, unit_id
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.numerics.arrays import Floats, Ints, chunks, group_index, ranges, search_within
from bayesdeg.numerics.steps import StepIntegral

Starts: TypeAlias = Mapping[Any, Any] | pd.Series

# In a regular series, an interval of this many steps is doubtful, or is taken for a hole.
_DOUBTFUL, _HOLE = 3, 10
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Histories:
    """For each unit, records that cover its ages from 0 to its end without a break."""

    names: tuple[str, ...]
    bounds: Ints  # unit i has the records from bounds[i] up to bounds[i + 1], at least one
    since: Floats  # (record,): it holds from this age
    until: Floats  # to this one
    logged: Floats  # its own time as an age, which differs from ``until`` at a unit's end
    values: Floats  # (record, covariate)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def unit_index(self) -> Ints:
        """Each record's unit."""
        return group_index(self.bounds)

    @property
    def ends(self) -> Floats:
        """The age at which each history ends."""
        return self.until[self.bounds[1:] - 1]

    def columns(self, rows: Ints | slice = slice(None)) -> dict[str, Floats]:
        """Return these records by covariate."""
        return dict(zip(self.names, self.values[rows].T, strict=True))

    def fixed(self) -> dict[str, Floats]:
        """Return each unit's value of the covariates that change within no unit."""
        first = self.values[self.bounds[:-1]]
        steady = (self.values == first[self.unit_index]).all(axis=0)
        return {name: first[:, k] for k, name in enumerate(self.names) if steady[k]}

    def take(self, units: Ints | slice) -> Histories:
        """Keep these units."""
        first, last = self.bounds[:-1][units], self.bounds[1:][units]
        rows = ranges(first, last)
        arrays = (self.since, self.until, self.logged, self.values)
        return Histories(self.names, np.r_[0, np.cumsum(last - first)], *(a[rows] for a in arrays))

    def pieces(self, elements_each: int) -> Iterator[tuple[slice, Histories]]:
        """Split the units so that work arrays of this many elements per record stay small."""
        for part in chunks(len(self), elements_each * int(np.diff(self.bounds).max())):
            yield part, self.take(part)

    def integrate(self, rates: Floats, unit: Ints, age: Floats) -> Floats:
        """Integrate ``rates`` (..., record) from 0 to pairs of unit and age: (..., pair)."""
        row = np.minimum(
            search_within(self.until, self.bounds, unit, age), self.bounds[unit + 1] - 1
        )
        return StepIntegral(rates, self.since, self.until).within(self.bounds[unit], row, age)


def line_up(
    covariates: Covariates, units: Sequence[str], ends: Floats, starts: Floats | None
) -> Histories:
    """Cut each unit's records to its ages from 0 to its end, or say what is missing."""
    series = covariates.series_of(units)
    if not covariates.on_calendar:
        shift = np.zeros(len(units))
    elif starts is None:
        raise DataError(
            "The covariates are on the calendar, so give starts=, a dict of the calendar "
            "time at which each unit's age was 0."
        )
    else:
        shift = starts
    first, last = covering(covariates, units, series, shift, shift + ends, spare_step=True)
    rows = ranges(first, last)
    bounds = np.r_[0, np.cumsum(last - first)]
    offset = np.repeat(shift, last - first)
    logged = covariates.time[rows] - offset
    since = covariates.since[rows] - offset
    until = logged.copy()
    since[bounds[:-1]], until[bounds[1:] - 1] = 0.0, ends
    return Histories(covariates.names, bounds, since, until, logged, covariates.values[rows])


def no_histories(ends: Floats) -> Histories:
    """Return histories of no covariates."""
    count = len(ends)
    return Histories((), np.arange(count + 1), np.zeros(count), ends, ends, np.empty((count, 0)))


def covering(
    covariates: Covariates,
    units: Sequence[str],
    series: Ints,
    begin: Floats,
    end: Floats,
    spare_step: bool,
) -> tuple[Ints, Ints]:
    """Return the range of records that covers each unit's period, if one does."""
    time, since, bounds = covariates.time, covariates.since, covariates.bounds
    head = bounds[series]
    tail = bounds[series + 1] - 1
    slack = _ROUNDING * (end - begin) + 1e-13 * np.abs(end)
    step = spare_step * np.clip(time[tail] - since[tail], covariates.step, 3 * covariates.step)
    short = (end > time[tail] + step + slack) | (begin < since[head] - slack)
    if short.any():
        cases = [
            f"unit {units[i]} needs {begin[i]:g} to {end[i]:g} but has "
            f"{since[head[i]]:g} to {time[tail[i]]:g}"
            for i in np.flatnonzero(short).tolist()
        ]
        raise DataError(
            f"The covariate records fall short for {counted(len(cases), 'unit')}: "
            f"{listing(cases, most=4)}. A record holds since the one before it, and a history "
            "may end at most one step early. Add records, or read covariates that never change "
            "with time=None."
        )
    first = np.minimum(search_within(time, bounds, series, begin + slack, side="right"), tail)
    last = np.clip(search_within(time, bounds, series, end - slack), first, tail) + 1
    soon = time[first] - begin <= _DOUBTFUL * covariates.step  # the rest of its wait is not needed
    _check_holes(covariates, units, first + soon, last)
    return first, last


def _check_holes(covariates: Covariates, units: Sequence[str], first: Ints, last: Ints) -> None:
    """Keep one record from standing for a long stretch of an otherwise regular series."""
    if not covariates.step or covariates.provenance.has_gaps:
        return
    steps = (covariates.time - covariates.since) / covariates.step
    if np.mean(np.abs(steps - 1) < 0.15) < 0.8:
        return
    for limit in (_HOLE, _DOUBTFUL):
        long = np.flatnonzero(steps > limit + 0.5)
        place = np.searchsorted(long, first)
        cases = [
            f"unit {units[i]} has none between {covariates.since[long[place[i]]]:g} and "
            f"{covariates.time[long[place[i]]]:g}"
            for i in np.flatnonzero(place < np.searchsorted(long, last)).tolist()
        ]
        message = (
            f"The covariates have a record about every {covariates.step:g} "
            f"{covariates.time_name}, but there is a gap: {listing(cases, most=4)}. "
        )
        if cases and limit == _HOLE:
            raise DataError(message + "Add records for that time, or leave these units out.")
        if cases:
            warn(message + "The record after a gap is taken to hold throughout.", DataWarning)


def read_starts(starts: Starts | None, units: Sequence[str], how: Provenance) -> Floats | None:
    """Return each unit's calendar time at age 0."""
    if starts is None:
        return None
    if not isinstance(starts, Mapping | pd.Series):
        raise TypeError(
            f"starts must be a dict or Series from unit to calendar time, not "
            f"{type(starts).__name__}."
        )
    given = {unit_id(unit): time for unit, time in starts.items()}
    times = how.calendar([given.get(unit) for unit in units], "starts")
    bad = ~np.isfinite(times)
    if bad.any():
        raise DataError(
            f"starts has no time for {counted(int(bad.sum()), 'unit')} "
            f"({listing(np.array(units)[bad])}). Give the calendar time of each unit's age 0."
        )
    return times


def starts_of(
    data: Paths | Lifetimes, covariates: Covariates | None, starts: Starts | None
) -> Floats | None:
    """Return the given starts, or else those of the data's dates, on the covariates' calendar."""
    how = data.provenance
    if covariates is not None:
        how.check(covariates.provenance)
        if (
            starts is None
            and how.zoned is not None
            and covariates.on_calendar
            and covariates.provenance.zoned is None
        ):
            raise DataError(
                "The data have dates but the covariates have plain numbers for times. Give starts=."
            )
        how = covariates.provenance if covariates.provenance.zoned is not None else how
    return data.starts if starts is None else read_starts(starts, data.units, how)
