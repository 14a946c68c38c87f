"""The stress that units will meet, and the equivalent time that it makes them age."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.futures import NO_COVARIATES, Future, Steady
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.errors import DataError, ExtrapolationWarning, check_choice, listing, warn
from bayesdeg.numerics.arrays import Floats, group_index, search_within, spaced
from bayesdeg.numerics.steps import StepIntegral

StressLike = float | Mapping[str, float] | Covariates | None


@dataclass(frozen=True)
class StressSchedule:
    """Spells of stress from age 0. After them they repeat, or else the last goes on."""

    end: Floats
    axis: Floats  # (spell, column); NaN stands for a unit's own last stress
    repeats: bool = False

    def with_columns(self, values: Floats) -> StressSchedule:
        """Add columns that hold throughout."""
        return replace(self, axis=np.hstack([self.axis, np.tile(values, (len(self.end), 1))]))

    def from_stress(self, last: Floats) -> StressSchedule:
        """Fill in a unit's own last stress."""
        return replace(self, axis=np.where(np.isnan(self.axis), last, self.axis))


@dataclass(frozen=True)
class Warp:
    """Between ages under a schedule and the clock at the reference stress: (draw or 1, point)."""

    schedule: StressSchedule
    beta: Floats  # (draw, column)

    def clock(self, ages: Floats) -> Floats:
        """Return the equivalent times."""
        spells = self._spells
        end = self.schedule.end
        if len(end) == 1:
            return spells.rates * ages
        cycles = np.floor(ages / end[-1]) if self.schedule.repeats else 0.0
        ages = ages - cycles * end[-1]
        draw = np.arange(len(self.beta))[:, None]
        in_cycle = spells.up_to(np.searchsorted(end[:-1], ages), ages, draw)
        return cycles * spells.before[:, -1:] + in_cycle

    def ages(self, clock: Floats) -> Floats:
        """Undo ``clock``."""
        start = self._spells.since
        rate = self._spells.rates
        before = self._spells.before
        end = self.schedule.end
        if len(end) == 1:
            return clock / rate
        is_endless = np.isinf(clock)
        clock = np.nan_to_num(clock, posinf=0.0) + 0 * rate[:, :1]
        cycles = np.floor(clock / before[:, -1:]) if self.schedule.repeats else 0.0
        clock = clock - cycles * before[:, -1:]
        draw = np.arange(len(rate))[:, None]
        bounds = (len(end) - 1) * np.arange(len(rate) + 1)
        spell = search_within(before[:, 1:-1].ravel(), bounds, draw, clock) - bounds[draw]
        ages = cycles * end[-1] + start[spell] + (clock - before[draw, spell]) / rate[draw, spell]
        return np.where(is_endless, np.inf, ages)

    @cached_property
    def _spells(self) -> StepIntegral:
        end = self.schedule.end
        return StepIntegral(np.exp(self.beta @ self.schedule.axis.T), np.r_[0.0, end[:-1]], end)


@dataclass(frozen=True, kw_only=True)
class StressFuture(Steady):
    """One schedule of stress for all units, or one for each. It goes by age."""

    shared: StressSchedule
    samples: tuple[StressSchedule, ...] = ()  # some that units meet; the slowest sets the horizon
    own: Mapping[str, StressSchedule] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # of stresses far from the tested ones
    group: str | None = None  # the fitted one that a new unit belongs to

    @classmethod
    def following(cls, shared: StressSchedule, **fields: Any) -> StressFuture:
        """Add stress to a future without covariates."""
        return cls(**(vars(NO_COVARIATES) | fields), shared=shared)

    @classmethod
    def of(cls, future: Future | None, columns: int) -> StressFuture:
        """Read any future. Without a stress, units keep their last and new ones the reference."""
        if isinstance(future, StressFuture):
            return future
        kept = StressSchedule(np.array([np.inf]), np.full((1, columns), np.nan))
        return cls.following(kept, samples=(kept.from_stress(np.zeros(columns)),))

    def in_group(self, axis: Floats, slowest: Floats, words: str = "") -> StressFuture:
        """Add the columns of groups. With NaN in them each unit stays in its own."""
        return replace(
            self,
            shared=self.shared.with_columns(axis),
            samples=tuple(one.with_columns(slowest) for one in self.samples),
            own={name: one.with_columns(axis) for name, one in self.own.items()},
            words=self.words + words,
        )

    def of_unit(self, name: str, last: Floats) -> StressSchedule:
        """Return what lies before a unit whose last stress was this."""
        return self.own.get(name, self.shared).from_stress(last)

    def note_range(self, until: float) -> list[str]:
        """Return the notes of far stresses, which reading them has warned of."""
        return list(self.notes)

    def note_overrun(self, share_after: Callable[[float], float]) -> list[str]:
        """Warn if lives, or the ages asked about, outlast the schedule."""
        schedules = self.own.values() or [self.shared]
        end = float(min(np.inf if one.repeats else one.end[-1] for one in schedules))
        if np.isinf(end) or (later := share_after(end)) < 0.01:
            return []
        note = (
            f"The schedule of stress ends at {end:g}, before {later:.0%} of the answer, so "
            "its last stress is taken to go on. Extend it, or give repeat=True for a duty cycle."
        )
        warn(note, ExtrapolationWarning)
        return [note]


def on_axes(units: Paths, acceleration: Acceleration | None, groups: Floats | None) -> Stresses:
    """Return what sets the units' rates: their stresses, then any (unit, column) of groups."""
    count = len(units.units)
    spells = Stresses((), (), np.arange(count + 1), np.full(count, np.inf), np.empty((count, 0)))
    spells = spells if acceleration is None else acceleration.histories(units)
    if groups is None:
        return spells
    return replace(spells, values=np.hstack([spells.values, groups[group_index(spells.bounds)]]))


def is_one_stress(given: StressLike, names: tuple[str, ...]) -> bool:
    """Say whether a user's ``stress`` holds every unit at one value of each of these."""
    if isinstance(given, Mapping):
        return len(given) == len(names)
    return not (given is None or isinstance(given, Covariates))


def read_stress(
    acceleration: Acceleration, tested: Paths, given: StressLike, repeat: bool, units: Paths | None
) -> StressFuture:
    """Check the ``stress`` that a user gives for some units, or for a new one if there are none."""
    assert tested.stress is not None
    check_choice("repeat", repeat, [False, True])
    if repeat and not isinstance(given, Covariates):
        raise ValueError("repeat=True needs a schedule as stress=, from read_covariates.")
    if given is None and units is None:
        raise ValueError(
            f"Life depends on {listing(map(repr, acceleration.names))}, so give stress=: the "
            "stress in use."
        )
    own: dict[str, StressSchedule] = {}
    if isinstance(given, Covariates):
        tested.provenance.check(given.provenance)
        stress, schedules = _schedules(acceleration, given, repeat)
        shared = schedules[0]
        words = " under the duty cycle" if repeat else " under the schedule"
        if units is None and len(schedules) > 1:
            raise DataError("A new unit needs one schedule, but stress= has several units'.")
        if units is not None and given.units:
            series = given.series_of(units.units)
            own = {name: schedules[i] for name, i in zip(units.units, series, strict=True)}
    else:
        stress = acceleration.table({} if given is None else given).to_numpy()
        if len(stress) != 1:
            raise ValueError("A prediction takes one stress.")
        shared = StressSchedule(np.array([np.inf]), acceleration.axis(stress))
        words = "" if np.isnan(stress).any() else f" at {tested.stress.words(stress[0])}"
    if units is None:
        acceleration.check_whole(stress)
        notes = acceleration.note_far(stress, tested.stress.levels)
        return StressFuture.following(shared, samples=(shared,), words=words, notes=tuple(notes))

    future = StressFuture.following(shared, own=own, words=words)
    last = acceleration.histories(units).last
    assert units.stress is not None
    met = units.stress.values[:, [units.stress.names.index(name) for name in acceleration.names]]
    notes = acceleration.note_far(np.vstack([stress, met]), tested.stress.levels)
    some = np.unique(np.r_[last.argmin(axis=0), last.argmax(axis=0), spaced(len(last), 10)])
    samples = tuple(future.of_unit(units.units[i], last[i]) for i in some)
    return replace(future, samples=samples, notes=tuple(notes))


def _schedules(
    acceleration: Acceleration, given: Covariates, repeat: bool
) -> tuple[Floats, list[StressSchedule]]:
    """Return all the stresses in a user's records, and each series of them as a schedule."""
    if given.provenance.zoned is not None or given.time.min() < 0:
        raise DataError("A schedule of stress goes by age, so give it ages from 0 and not dates.")
    fitted_units = zip(acceleration.names, acceleration.temperatures, strict=True)
    given.check_temperature_units(dict(fitted_units))
    columns: dict[str, Any] = dict(zip(given.names, given.values.T, strict=True))
    stress = acceleration.table(columns).to_numpy()
    schedules = []
    axis = acceleration.axis(stress)
    for rows in map(slice, given.bounds[:-1], given.bounds[1:]):
        schedules.append(StressSchedule(given.time[rows], axis[rows], repeat))
    return stress, schedules
