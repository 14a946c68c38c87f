"""The contracts of a model of repeated readings: its law, and the paths of particular units.

Both hold draws and mathematics only: no fit, table or warning. Levels are on the transformed
scale, and signed so that degradation rises.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesdeg.conditions.futures import Future
from bayesdeg.data.histories import Histories
from bayesdeg.data.stress import Stresses
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, group_index, kept_bounds
from bayesdeg.numerics.seeds import Streams

MOST_DRAWS = 1000  # for predictions that cost a grid for every draw
# Among a fit's constants: a user gave priors for its population, so new units are drawn from that
# distribution itself, and not from one that is matched to the fitted units.
PLAIN_POPULATION = "plain_population"


@dataclass(frozen=True)
class Readings:
    """Some units' readings, sorted by unit and time."""

    units: tuple[str, ...]  # they key the units' random streams
    bounds: Ints  # unit i has the readings from bounds[i] up to bounds[i + 1]
    time: Floats
    level: Floats
    is_measured: Mask  # False for a start that is known exactly, such as a notch
    ages: Floats  # (unit,): the time of the last reading
    sign: int  # 1 if the measured value rises, and -1 if it falls
    histories: Histories | None = None  # the units' covariates, for a model that has any
    stress: Stresses | None = None  # on the acceleration's axis, for a law that has one
    # If any level is only a limit: 1 where the truth is above it, and -1 where it is below.
    side: Ints | None = None

    @classmethod
    def unread(cls, count: int) -> Readings:
        """Make up new units that have not been read."""
        names = tuple(f"(new {number})" for number in range(count))
        zeros = np.zeros(count)
        return cls(names, np.arange(count + 1), zeros, zeros, np.full(count, False), zeros, 1)

    def forget(self, units: Mask) -> Readings:
        """Turn these units, which have one reading each, into ones that have not been read."""
        is_kept = ~units[self.unit_index]
        return replace(
            self,
            time=self.time * is_kept,
            level=self.level * is_kept,
            is_measured=self.is_measured & is_kept,
            ages=self.ages * ~units,
        )

    @cached_property
    def measured(self) -> Readings:
        """The readings that are measurements. A unit keeps its place even if it has none."""
        return self._only(self.is_measured)

    @property
    def exact(self) -> Readings:
        """The readings that are not censored. A unit keeps its place even if it has none."""
        return self if self.side is None else replace(self._only(self.side == 0), side=None)

    def _only(self, keep: Mask) -> Readings:
        return replace(
            self,
            bounds=kept_bounds(self.bounds, keep),
            time=self.time[keep],
            level=self.level[keep],
            is_measured=self.is_measured[keep],
            side=None if self.side is None else self.side[keep],
        )

    @cached_property
    def unit_index(self) -> Ints:
        """Each reading's unit."""
        return group_index(self.bounds)

    def part(self, units: slice) -> Readings:
        """Keep a run of units."""
        bounds = self.bounds[units.start : units.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return Readings(
            self.units[units],
            bounds - bounds[0],
            self.time[rows],
            self.level[rows],
            self.is_measured[rows],
            self.ages[units],
            self.sign,
            self.histories and self.histories.take(units),
            self.stress and self.stress.take(np.arange(units.start, units.stop), self.ages[units]),
            None if self.side is None else self.side[rows],
        )

    def pieces(self, elements_each: int) -> Iterator[slice]:
        """Split the units so that work arrays of this many elements per reading stay in cache."""
        return chunks(len(self.units), 8 * elements_each * int(np.diff(self.bounds).max()))

    def rows(self, unit: int) -> slice:
        """Return where one unit's readings are."""
        return slice(self.bounds[unit], self.bounds[unit + 1])

    def of(self, unit: int) -> tuple[Floats, Floats]:
        """Return one unit's times and levels."""
        return self.time[self.rows(unit)], self.level[self.rows(unit)]


@dataclass(frozen=True)
class ForecastWindow:
    """What lies ahead of some units, and how far to follow them."""

    future: Future  # their covariates or stress; most have neither
    typical_life: float  # of a new unit
    grid: Floats  # times from 0 to the horizon, finest where the fitted readings are

    @property
    def horizon(self) -> float:
        """The time after which lives count as infinite."""
        return self.future.horizon


class UnitPaths(ABC):
    """Draws of some units' true paths, given their readings. Each goes with one of the law's."""

    readings: Readings

    @abstractmethod
    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path (draw, age) at its row of (unit, age), past or to come."""

    @abstractmethod
    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Return the age at the first crossing, which may have passed: (draw, unit).

        The threshold has been followed that far, and has come through ``limits``.
        """

    @abstractmethod
    def residuals(self) -> tuple[Floats, Floats]:
        """Return each measured reading's fitted level, and its error in standard deviations."""

    @abstractmethod
    def log_likelihood(self) -> Floats:
        """Return the log density of each measured reading's level: (draw, reading)."""

    @abstractmethod
    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate the measured readings again: (draw, reading), for some readings at a time."""

    def limits(self, threshold: Threshold) -> Threshold:
        """Give each unit its limit, if the threshold is a share of its own start."""
        if threshold.own_share is None:
            return threshold
        readings = self.readings
        firsts = readings.bounds[:-1]
        is_seen = readings.is_measured[firsts] & (readings.time[firsts] <= threshold.latest_start)
        starts = np.hstack(list(self.levels((is_seen * readings.time[firsts])[:, None], None)))
        if threshold.is_of_first_reading:
            starts = np.where(is_seen, readings.level[firsts], starts)
        own = threshold.from_starts(starts)
        if threshold.lead is None or own.fixed is None:
            return own
        return replace(own, fixed=own.fixed * np.where(is_seen, 1.0, threshold.lead), lead=None)

    def is_atypical(self) -> Mask:
        """Mark the units whose readings are unlike any that the law expects."""
        return np.full(len(self.readings.units), False)


class PathLaw(ABC):
    """Draws of the distribution of paths."""

    is_from_sample: bool = False  # it has seen only some of the fitted units, so all count as new

    @property
    def point(self) -> str:
        """What one term of the log likelihood is."""
        return "reading"

    @property
    @abstractmethod
    def initial_level(self) -> Floats:
        """The mean level at age 0: (draw,)."""

    @abstractmethod
    def take(self, draws: Ints) -> Self:
        """Keep these draws."""

    @abstractmethod
    def condition(self, readings: Readings, streams: Streams) -> UnitPaths:
        """Draw the paths of any units. A unit's should not depend on the others asked about."""

    @abstractmethod
    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Guess the typical life of a unit, from which the default horizon follows."""

    @abstractmethod
    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Return the draws' CDFs of a new unit's life, up to the horizon at least.

        The threshold may move, or be tied to each unit's start by its ``start_weight``. A law may
        make do with fewer draws, if they are ``spaced``.
        """

    def __len__(self) -> int:
        return len(self.initial_level)

    def fitted_paths(self, readings: Readings, streams: Streams) -> UnitPaths:
        """Return the fitted units' paths. If the sampler drew them, a law has its own."""
        return self.condition(readings, streams)

    def of_fitted(self, units: slice) -> Self:
        """Return the law whose ``fitted_paths`` are those of a run of the fitted units."""
        return self

    def duration_at_use(self, longest: float, future: Future) -> float:
        """Return the test's duration at the use stress, given its longest record."""
        return longest

    def is_endless(self, threshold: Threshold) -> bool:
        """Say whether ``life_cdf`` holds at any age, and so needs no horizon."""
        return False

    @property
    def can_recross(self) -> bool:
        """Whether ``life_cdf`` misses paths that cross and return, which are then simulated."""
        return False

    @property
    def domain(self) -> tuple[float, float] | None:
        """The times outside which the law only extrapolates, if it is tied to the fitted ones."""
        return None
