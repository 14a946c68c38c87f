"""Put units, and what they are still to meet, on the axes of a fit's stresses and groups."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.futures import NO_COVARIATES, Future
from bayesdeg.conditions.groups import Grouping, group_place
from bayesdeg.conditions.stress import StressFuture, StressLike, on_axes, read_stress
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.paths.law import PathLaw, Readings
from bayesdeg.paths.outliers import series_of
from bayesdeg.paths.stress.law import StressedLaw
from bayesdeg.paths.stress.new_groups import group_speeds


class Rates(ABC):
    """The part of a ``FittedLaw`` that knows what sets each unit's rate of ageing."""

    record: Record
    law: PathLaw
    data: Paths

    @abstractmethod
    def thinned(self, draws: int | None) -> PathLaw:
        """Return the law with at most this many draws."""

    @abstractmethod
    def rising(self, units: Paths) -> Floats:
        """Return the readings as a law's levels."""

    @abstractmethod
    def values(self, levels: Floats) -> Floats:
        """Undo ``rising``."""

    @cached_property
    def acceleration(self) -> Acceleration | None:
        """The law of stress, if the readings had any."""
        return Acceleration.saved(self.record)

    @cached_property
    def grouping(self) -> Grouping | None:
        """The groups, if the readings had several."""
        return Grouping.of(self.data)

    @property
    def beta(self) -> Floats | None:
        """The effects of any stresses and groups, as a ``StressedLaw`` has them."""
        has_clock = self.acceleration is not None or self.grouping is not None
        return cast(StressedLaw, self.law).beta if has_clock else None  # a mixture has them too

    def needed_acceleration(self) -> Acceleration:
        """Return the law of stress, for a question that cannot do without."""
        if self.acceleration is None:
            raise ValueError(
                "This fit knows no stress. For an accelerated test, fit readings from "
                "read_paths(..., stress=)."
            )
        return self.acceleration

    def future(
        self, stress: StressLike, repeat: bool = False, units: Paths | None = None
    ) -> Future:
        """Check the ``stress`` that a user gives for these units, or else for an average one."""
        future = self._stress_future(stress, repeat, units)
        if self.grouping is None:
            return future
        axes = self._group_axes
        if units is None:
            return StressFuture.of(future, 0).in_group(0 * axes[0], 0 * axes[0])
        own = np.unique(self.grouping.places(units))
        effects = np.median(cast(Floats, self.beta)[:, -len(axes) :], axis=0)
        return StressFuture.of(future, 0).in_group(
            np.nan * axes[0], axes[own[effects[own].argmin()]]
        )

    def future_in(self, group: object, stress: StressLike, repeat: bool = False) -> Future:
        """Check the ``group`` and the ``stress`` that a user gives for a new unit."""
        place = group_place(self.grouping, self.data, group)
        future = self._stress_future(stress, repeat, None)
        if self.grouping is None or place is None:
            return future
        axis = self._group_axes[place]
        label = (*self.grouping.labels, None)[place]
        future = StressFuture.of(future, 0).in_group(axis, axis, self.grouping.words(place))
        return replace(future, group=label)

    def _stress_future(self, stress: StressLike, repeat: bool, units: Paths | None) -> Future:
        if stress is None and not repeat and self.acceleration is None:
            return NO_COVARIATES
        return read_stress(self.needed_acceleration(), self.data, stress, repeat, units)

    @cached_property
    def _group_axes(self) -> Floats:
        """Each group's columns of a ``StressedLaw``, and then a new group's."""
        assert self.grouping is not None
        return np.eye(len(self.grouping.labels) + 2 * self.grouping.is_pooled)

    def on_axes(self, units: Paths, level: Floats) -> Stresses | None:
        """Return what sets the units' rates. A unit of a new group tells of that group's speed."""
        if self.grouping is None or self.beta is None:
            return None if self.acceleration is None else self.acceleration.histories(units)
        places = self.grouping.places(units)
        axes = self._group_axes[places]
        if (new := np.flatnonzero(places == len(self.grouping.labels))).size:
            stress = on_axes(units, self.acceleration, None)
            beta = np.median(self.beta[:, : len(stress.names)], axis=0)
            ends = np.array([units.bounds[new], units.bounds[new + 1] - 1])
            clock = stress.equivalent_ages(beta, units.unit_index, units.time)[ends]
            noise = series_of(self.data, self.rising(self.data)).noise()
            prior = self.beta[:, -2]
            mean, sd = group_speeds(prior, clock, level[ends], self._unread_levels, noise)
            axes[new, -2] = sd / prior.std()
            axes[new, -1] = mean - axes[new, -2] * prior.mean()
        return on_axes(units, self.acceleration, axes)

    def reference_future(self) -> Future:
        """Return the future of an average unit at the reference stress."""
        law = self.acceleration
        return self.future(dict(zip(law.names, law.reference, strict=True)) if law else None)

    def new_unit_levels(self, ages: Floats, level: float) -> pd.DataFrame:
        """Summarise the paths of new units at the reference stress."""
        return interval_table(self.values(self._unread_levels(ages)), pd.Index(ages), level)

    def _unread_levels(self, ages: Floats) -> Floats:
        """Simulate average new units at the reference stress: (draw, age)."""
        count = 8
        axis = np.zeros((count, cast(Floats, self.beta).shape[1]))
        stress = Stresses((), (), np.arange(count + 1), np.full(count, np.inf), axis)
        unread = replace(Readings.unread(count), stress=stress)
        paths = self.thinned(400).condition(unread, self.record.streams)
        return np.vstack(list(paths.levels(np.tile(ages, (count, 1)), None)))
