"""Turn a user's ``future=``, ``covariates=`` and ``starts=`` into a Future."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from bayesdeg.conditions.futures import FittedProcess, Future, Origin, Schedule, Simulated, Steady
from bayesdeg.core.record import Record
from bayesdeg.data import Covariates, Lifetimes, Paths
from bayesdeg.data.histories import Starts, line_up, no_histories, starts_of
from bayesdeg.data.tables.cells import Provenance
from bayesdeg.errors import DataError, check_choice, check_count, check_data, counted, listing
from bayesdeg.life.crossing import interpolate
from bayesdeg.life.distribution import TabledCdf
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.parallel import threaded

_FORMS = "a fitted CovariateModel, a Covariates schedule or a dict of constants"
_GROUPS = 10
_LEAST_GROUP = 30  # draws; the mean of fewer is too noisy to adjust by
_DONE = 1e-3  # once so few survive a simulated future, the tail is continued as a power of time


@runtime_checkable
class ProcessFit(Protocol):
    """A Bayesian or classical fit of a covariate process."""

    def as_future(self, bootstrapped: bool) -> FittedProcess:
        """Return the process: a classical fit's replicates if ``bootstrapped`` and it has any."""


Source = ProcessFit | Covariates | Mapping[str, float]
FutureLike = Source | Sequence[Source] | None
Start = Any  # a calendar time or a date, a (first, last) range of them, or None


@dataclass(frozen=True)
class Conditions:
    """The covariates and calendar of a fit."""

    record: Record
    data: Paths | Lifetimes
    ranges: Mapping[str, tuple[float, float]]  # each covariate's least and greatest fitted value
    outside: str  # how the model goes on outside those, as a sentence for warnings

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return self.data, self.record.covariates, self.record.starts_of(self.data.units)

    def origin(
        self,
        units: Paths | Lifetimes,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
    ) -> Origin:
        """Line these units up with their records and starts. Fitted units have the fit's."""
        names = units.units
        ages = units.ages
        namesakes = _namesakes(units, self.data)
        records = self.record.covariates if self.ranges else None
        if covariates is not None:
            records = check_data("covariates", covariates, Covariates)
            records.check_like(self.record.covariates)
        elif namesakes and records is not None and records.units:
            raise DataError(
                f"The data of {counted(len(namesakes), 'unit')} ({listing(namesakes)}) differ from "
                "those fitted under the same id, so the fitted histories may be another unit's. "
                "Give their own as covariates=, or fit.covariates if they are the same units."
            )
        self._calendar.check(units.provenance)
        saved = None if namesakes else self.record.starts_of(self.data.units)
        if starts is None and units.starts is None and saved and saved.keys() >= set(names):
            starts = saved
        times = starts_of(units, records, starts)
        if records is None:
            return Origin(names, ages, times, no_histories(ages))
        records.only(list(self.ranges))  # only a check: the others may still inform a forecast
        return Origin(names, ages, times, line_up(records, names, ages, times))

    def new_units(self, start: Start, simulations: int, future: FutureLike) -> Origin:
        """Return the origin of inner simulations. Dates go on the calendar of the future."""
        if start is not None:
            dated = [r.provenance for r in records_in(future) if r.provenance.zoned is not None]
            moments = list(start) if isinstance(start, list | tuple) else [start]
            start = tuple((dated[0] if dated else self._calendar).calendar(moments, "start"))
        return _entering(start, simulations)

    def is_one_condition(self, future: FutureLike) -> bool:
        """Say whether a user's ``future`` holds every unit, old or new, at the same values."""
        return not self.ranges or (isinstance(future, Mapping) and len(future) == len(self.ranges))

    def assume_start(self, keywords: dict[str, Any]) -> list[str]:
        """Fill in when a report's new units start, if that matters and was not given; say so."""
        starts = self.record.starts
        matters = any(records.on_calendar for records in records_in(keywords.get("future")))
        if starts is None or "start" in keywords or not matters:
            return []
        keywords["start"] = (starts.min(), starts.max())
        return ["New units are taken to enter service over the same period as the fitted ones."]

    def future(
        self,
        given: FutureLike,
        origin: Origin,
        count: int,  # of the model's draws
        shared: bool | None,
        population: bool = False,  # the origins are inner simulations of one distribution
        keep_recorded: bool = False,
    ) -> Future:
        """Find a source for each covariate. Constants in a list override the other source."""
        for records in records_in(given):
            self._calendar.check(records.provenance)
            records.check_like(self.record.covariates)
        check_choice("shared", shared, [None, False, True])
        held, changing = self._sort_out(given, origin)
        offered = records_in(changing)[0].names if changing is not None else ()
        fixed = self._fixed(origin)
        held = {n: fixed[n] for n in self.ranges if n in fixed and n not in offered} | held
        missing = [repr(name) for name in self.ranges if name not in held and name not in offered]
        if missing:
            raise DataError(
                f"Nothing says what {listing(missing)} will be. Give future= as {_FORMS}."
            )
        steady = Steady(
            origin=origin, count=count, held=held, ranges=self.ranges, outside=self.outside
        )
        if changing is None or len(held) == len(self.ranges):
            return steady
        if isinstance(changing, Covariates):
            return Schedule.following(
                changing.only([n for n in self.ranges if n not in held]), steady
            )
        fitted = changing.as_future(self.record.bootstrapped)
        one_calendar = not fitted.records.units and origin.start is not None
        noise = "common" if population else "independent"
        if shared or (shared is None and one_calendar):
            noise = "shared"
        rng = self.record.streams("future")
        return Simulated.drawn_from(fitted, steady, noise, keep_recorded and one_calendar, rng)

    @property
    def _calendar(self) -> Provenance:
        records = self.record.covariates
        if self.ranges and records is not None and records.provenance.zoned is not None:
            return records.provenance
        return self.data.provenance

    def _sort_out(
        self, given: FutureLike, origin: Origin
    ) -> tuple[dict[str, Floats], ProcessFit | Covariates | None]:
        """Return the units' constants, and the one source whose values change."""
        held: dict[str, Floats] = {}
        changing = []
        for source in _sources(given):
            if isinstance(source, Mapping):
                constants = _constants(source, list(self.ranges))
                held |= {name: np.full(len(origin), value) for name, value in constants.items()}
            elif isinstance(source, Covariates) and source.fixed:
                rows = source.values[origin.series_in(source)]
                held |= {n: rows[:, k] for k, n in enumerate(source.names) if n in self.ranges}
            elif isinstance(source, ProcessFit | Covariates):
                changing.append(source)
            else:
                raise TypeError(f"future must be {_FORMS}, not {type(source).__name__}.")
        if len(changing) > 1:
            raise ValueError(
                "future can join constants to one fitted model or schedule, not to several."
            )
        return held, changing[0] if changing else None

    def _fixed(self, origin: Origin) -> dict[str, Floats]:
        """Return the units' values of the covariates that have never changed."""
        fixed = {
            n: np.full(len(origin), low) for n, (low, high) in self.ranges.items() if low == high
        }
        records = self.record.covariates
        if origin.past is None or records is None:
            return fixed
        # Only what never changed in the fitted records either, as one record never does.
        same = (records.values == records.values[records.bounds[records.unit_index]]).all(axis=0)
        steady = np.array(records.names)[same].tolist()
        return fixed | {name: own for name, own in origin.past.fixed().items() if name in steady}


def fitted_covariates(record: Record) -> Covariates:
    """Return what a fit's ``covariates`` attribute holds."""
    if record.covariates is None:
        raise AttributeError("This model was fitted without covariates.")
    return record.covariates


def records_in(given: FutureLike) -> list[Covariates]:
    """Return the records behind a future's schedules and fitted models."""
    return [
        source if isinstance(source, Covariates) else source.as_future(False).records
        for source in _sources(given)
        if isinstance(source, ProcessFit | Covariates)
    ]


def _namesakes(units: Paths | Lifetimes, fitted: Paths | Lifetimes) -> list[str]:
    """Return the units that have a fitted unit's id, but whose data do not show them to be it.

    A life must be the fitted one. Readings may be fewer or go on longer, but must share one with
    the fit, other than a start that all units have, and contradict none.
    """
    if units is fitted:
        return []
    own = _facts(units)
    known = _facts(fitted)
    both = own.merge(known.drop_duplicates(), how="left", indicator=True)
    last = own["unit"].map(dict(zip(fitted.units, fitted.ages, strict=True)))
    matches = both["_merge"] == "both"
    newborn = own.groupby("unit")["time"].transform("max") == 0  # with no history to borrow
    starts_differ = known["value"][known["time"] == 0].nunique() > 1
    telling = matches & ((own["time"] > 0) | starts_differ | newborn)
    same = set(own["unit"][telling]) - set(own["unit"][~matches & (own["time"] <= last)])
    return list(dict.fromkeys(own["unit"][last.notna() & ~own["unit"].isin(same)]))


def _facts(data: Paths | Lifetimes) -> pd.DataFrame:
    if isinstance(data, Paths):
        return pd.DataFrame({"unit": data.ids, "time": data.time, "value": data.value})
    columns = {"time": data.time, "value": data.failed, "entry": data.entry}
    return pd.DataFrame({"unit": data.units, **columns})


def _sources(given: FutureLike) -> list[Any]:
    if given is None:
        return []
    return list(given) if isinstance(given, list | tuple) else [given]


def _constants(given: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    unknown = [repr(name) for name in given if name not in names]
    if unknown:
        raise DataError(
            f"future names {listing(unknown)}, but the model's covariates are "
            f"{listing(map(repr, names)) or 'none'}."
        )
    for name, value in given.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise DataError(f"future[{name!r}] must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def _entering(start: Start, simulations: int) -> Origin:
    """Return the origin of units that enter at one time, or evenly over a range."""
    check_count("simulations", simulations, 1)
    ends = np.atleast_1d(np.array(0.0 if start is None else start, dtype=object))
    numbers = all(isinstance(end, Real) and np.isfinite(float(end)) for end in ends)
    if not (numbers and len(ends) in (1, 2) and ends[0] <= ends[-1]):
        raise ValueError(f"start must be a calendar time or a (first, last) range, not {start!r}.")
    # Golden-ratio order spreads the entries evenly against any other ordering of the units.
    ranks = np.argsort(np.argsort(np.arange(simulations) * (5**0.5 - 1) / 2 % 1))
    times = float(ends[0]) + float(ends[-1] - ends[0]) * (ranks + 0.5) / simulations
    return Origin(
        ["(new)"] * simulations, np.zeros(simulations), None if start is None else times, None
    )


def tabulate(
    future: Future,
    grid: Floats,
    shares: Callable[[Ints, np.random.Generator], Iterator[Floats]],
    rng: np.random.Generator,
) -> TabledCdf:
    """Return a population's CDFs, from some draws' ``shares`` failed by each time of the grid.

    Each share is an average over inner simulations of units. Were each draw given simulations of
    its own, their noise would widen the band. Were all given the same, that noise would shift the
    estimate. So the draws form groups that share their simulations, and each group's clock is then
    adjusted to make its mean CDF the overall one.
    """
    count = max(
        min(_GROUPS, future.count // _LEAST_GROUP), future.count * len(future.origin) // 50_000, 1
    )
    groups = [np.arange(first, future.count, count) for first in range(min(count, future.count))]
    table = np.empty((future.count, len(grid)))

    def fill(group: tuple[Ints, np.random.Generator]) -> None:
        draws = group[0]
        for column, failed in enumerate(shares(*group)):
            table[draws, column] = failed
            if failed.mean() > 1 - (_DONE if future.simulated else 1e-9):
                table[draws, column:] = _tail(grid, table[draws, : column + 1])
                break

    list(threaded(fill, zip(groups, rng.spawn(len(groups)), strict=True)))
    if future.random and len(groups[-1]) >= _LEAST_GROUP:
        overall = table.mean(axis=0)
        for draws in groups:
            own = table[draws].mean(axis=0)
            rising = np.r_[True, np.diff(own) > 0] | np.r_[np.diff(own) > 0, False]
            clock = np.interp(overall, own[rising], grid[rising])
            table[draws] = interpolate(grid, table[draws], clock[None])
    return TabledCdf(grid, table)


def _tail(grid: Floats, known: Floats) -> Floats:
    """Continue each draw's survival as it fell over the last quarter, from its last time on."""
    now = known.shape[1] - 1
    before = int(np.searchsorted(grid, 0.75 * grid[now], side="right")) - 1
    if before < 1:
        return known[:, -1:]
    left, earlier = (np.maximum(1 - known[:, [i]], 1e-300) for i in (now, before))
    power = np.log(earlier / left) / np.log(grid[now] / grid[before])
    return 1 - left * (grid[now:] / grid[now]) ** -np.maximum(power, 0)
