"""A law beside its readings: from a user's values, thresholds and draws to the law's, and back."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd

from bayesdeg.conditions.futures import Future
from bayesdeg.core.fit import Settings
from bayesdeg.core.fleet import affordable
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.data.checked import refuse_censored
from bayesdeg.data.histories import Histories
from bayesdeg.errors import (
    DataError,
    check_data,
    listing,
)
from bayesdeg.life.threshold import Threshold, ThresholdLike, read_threshold
from bayesdeg.numerics.arrays import Floats, Mask
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.numerics.transforms import TRANSFORMS, Transform
from bayesdeg.paths.law import MOST_DRAWS, PathLaw, Readings, UnitPaths
from bayesdeg.paths.stress.rates import Rates

SHOWN_AGES = 60  # of each path in a plot

_SHOWN_LEVELS = 10_000_000  # in a plot, over all draws
_FEWEST_SHOWN = 400  # draws in a plot
EARLY = 0.02  # of the longest record: first readings up to then stand for the start


class PathSettings(Settings, Protocol):
    """What a fit of readings asks of its ``PathModel``."""

    extrapolation: ClassVar[str]
    conditioned: ClassVar[bool]
    has_exact_readings: ClassVar[bool]
    takes_censored: ClassVar[bool]

    @property
    def transform(self) -> str | None:
        """The scale on which the readings are fitted."""

    @property
    def direction(self) -> str | None:
        """The way that the user says the readings go."""

    @property
    def needs_trend(self) -> bool:
        """Whether the fit itself rests on a direction."""

    def check_units(self, units: Paths, record: Record) -> None:
        """Refuse new units that a fit cannot predict from."""

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals."""

    def remarks(self, paths: Paths) -> list[str]:
        """Say what else a printout should tell."""


@dataclass(frozen=True)
class FittedLaw(Rates):
    """A law with the readings that it was fitted to.

    In its methods ``units`` is None for the fitted ones, and ``draws`` None for the default.
    """

    model: PathSettings
    record: Record
    law: PathLaw
    data: Paths
    histories: Histories | None = None  # of the fitted units

    @property
    def sign(self) -> int:
        """1 if the measured value rises, and -1 if it falls."""
        return int(self.record.constants["sign"])

    @property
    def transform(self) -> Transform:
        """The scale on which the value is modelled."""
        return TRANSFORMS[self.model.transform]

    @property
    def duration(self) -> float:
        """The longest fitted record."""
        return float(self.data.time.max())

    def values(self, levels: Floats) -> Floats:
        """Turn a law's rising levels into measured values."""
        return self.transform.inverse(self.sign * levels)

    def is_measured(self, units: Paths) -> Mask:
        """Mark the readings that are measurements, and not an exactly known start."""
        if not self.record.constants.get("exact_start", 0):
            return np.full(len(units), True)
        return (units.time > 0) | (units.value != self.data.value[self.data.time == 0][0])

    def rising(self, units: Paths) -> Floats:
        """Return the readings as a law's levels."""
        return self.sign * units.levels(self.transform)

    def readings(self, units: Paths, histories: Histories | None = None) -> Readings:
        """Put readings on the law's scale."""
        level = self.rising(units)
        measured = self.is_measured(units)
        if self.acceleration is None and units.stress is not None:
            raise DataError(
                f"These units have a stress ({listing(units.stress.names)}), but the fit knows "
                "none. Fit readings with stress=, or read these without it."
            )
        stress = self.on_axes(units, level)
        arrays = units.bounds, units.time, level, measured, units.ages
        if not self.model.takes_censored:
            refuse_censored(units, "This fit", "That of a ParametricPathModel can.")
        side = None if units.censoring is None else self.sign * units.censoring
        return Readings(units.units, *arrays, self.sign, histories, stress, side)

    @cached_property
    def fitted_paths(self) -> UnitPaths:
        """The fitted units' paths, for every draw."""
        return self.law.fitted_paths(self.readings(self.data, self.histories), self.record.streams)

    @cached_property
    def shown_paths(self) -> UnitPaths:
        """The same for plots and residuals, which can do with fewer draws if the units are many."""
        return self._fitted_paths_with(self.draws_for(None, None, 4 * len(self.data.units))[0])

    def bands(self, level: float) -> pd.DataFrame:
        """Summarise the fitted paths for a plot. The more there are, the fewer draws will do."""
        ages = np.linspace(0, self.data.ages, SHOWN_AGES, axis=1)
        draws = max(_SHOWN_LEVELS // (len(self.data) + ages.size), _FEWEST_SHOWN)
        return self.level_table(self._fitted_paths_with(draws), ages, level)

    def _fitted_paths_with(self, draws: int) -> UnitPaths:
        if draws >= self.record.count:
            return self.fitted_paths
        readings = self.readings(self.data, self.histories)
        return self.thinned(draws).fitted_paths(readings, self.record.streams)

    def threshold(self, given: ThresholdLike, draws: int | None = None) -> Threshold:
        """Check a user's threshold, and return it for at most this many draws."""
        initial = self.sign * self.law.initial_level
        whole = read_threshold(given, self.transform, self.sign, initial, has_starts=True)
        if self.record.constants.get("exact_start", 0):
            whole = replace(whole, own_share=None)
        elif isinstance(given, str):
            whole = self._from_first_readings(whole)
        return whole.take(self.record.pick(draws))

    def _from_first_readings(self, share: Threshold) -> Threshold:
        """Take a share of the first readings, if it names them or they come soon after age 0.

        No reading shows what a path does before the first, and a flexible one may do much.
        """
        firsts = self.data.bounds[:-1]
        latest = np.inf if share.is_of_first_reading else EARLY * self.duration
        if not (0 < np.median(self.data.time[firsts]) <= latest or share.is_of_first_reading):
            return share
        first = self.transform.forward(self.data.value[firsts]).mean()
        lead = self.transform.inverse(first) / self.values(self.law.initial_level)[:, None]
        assert share.fixed is not None
        return replace(share, fixed=share.fixed * lead, lead=lead, latest_start=latest)

    def thinned(self, draws: int | None) -> PathLaw:
        """Return the law with at most this many draws."""
        picked = self.record.pick(draws)
        if len(picked) == self.record.count:
            return self.law
        return self._law_for_new_units if draws == MOST_DRAWS else self.law.take(picked)

    def draws_for(
        self, units: Paths | None, draws: int | None, each: int, what: str = "units"
    ) -> tuple[int, list[str]]:
        """Settle the number of draws, if each takes this many numbers, and note any cut."""
        count = self.record.count
        return affordable(draws, count if units is None else MOST_DRAWS, count, each, what)

    def asked(self, units: Paths | None) -> Paths:
        """Return the units that a prediction is for."""
        if units is None:
            return self.data.current()
        self.data.provenance.check_time_unit(check_data("units", units, Paths).provenance)
        return units.current()

    @cached_property
    def _law_for_new_units(self) -> PathLaw:
        """The default draws for new units, kept since a law may build tables on first use."""
        return self.law.take(self.record.pick(MOST_DRAWS))

    def level_table(
        self, paths: UnitPaths, ages: Floats, level: float, future: Future | None = None
    ) -> pd.DataFrame:
        """Summarise paths at (unit, age), by unit and time."""
        each = zip(paths.readings.units, ages, paths.levels(ages, future), strict=True)
        tables = {
            unit: interval_table(self.values(levels), pd.Index(own), level)
            for unit, own, levels in each
        }
        return pd.concat(tables, names=["unit", self.data.time_name])

    def seen_gaps(self, threshold: Threshold, units: Paths) -> Floats:
        """Return each reading less its limit. A unit's first stands for its own start."""
        level = self.rising(units)
        if threshold.own_share is not None:
            threshold = threshold.from_starts(level[None, units.bounds[units.unit_index]])
        return level - np.median(threshold.levels(units.time), axis=0)
