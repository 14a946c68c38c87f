"""Repeated readings of degrading units."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.checked import censoring_column, describe_censoring, transformed
from bayesdeg.data.covariates import Covariates
from bayesdeg.data.groups import Groups
from bayesdeg.data.lifetimes import Lifetimes
from bayesdeg.data.repeated import Repeated
from bayesdeg.data.stress import Stresses
from bayesdeg.data.tables.cells import Provenance
from bayesdeg.errors import DataError, DataWarning, counted, listing, units_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_index, ranges
from bayesdeg.numerics.transforms import Transform
from bayesdeg.words import THRESHOLD_FORMS, read_share

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NAMES = ("unit_name", "time_name", "value_name")


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Repeated):
    """Checked readings, sorted by unit and time. ``read_paths`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order. Spells that a repair ended follow, as ``"7 (spell 1)"``.
    unit_index, time, value : read-only arrays
        For each reading: its unit's place in ``units``, the unit's age, and what was measured.
    unit_name, time_name, value_name : str
        The names of the columns that they came from.
    """

    value: Floats
    unit_name: str
    time_name: str
    value_name: str
    source_rows: NDArray[Any] | None = None  # in the source, for messages
    wide: bool = False
    stress: Stresses | None = None
    groups: Groups | None = None
    in_service: int | None = None  # with repairs: the first so many units are current spells
    censoring: Ints | None = None  # by reading: -1 if it is below its value, 1 if above, or else 0

    def describe(self) -> str:
        """Say in a line what there is."""
        under = ""
        if self.stress is not None:
            levels = counted(len(self.stress.levels), "level")
            under = f", under {levels} of {listing(self.stress.names)}"
        if self.groups is not None:
            under += f", in {self.groups.describe()}"
        return (
            f"{counted(len(self), 'reading')} of {self.value_name!r} on "
            f"{self.describe_units()}, at {self.time.min():.6g} to "
            f"{self.time.max():.6g} {self.time_name}{under}{describe_censoring(self.censoring)}"
        )

    def describe_units(self) -> str:
        """Count the units, or their spells."""
        if self.in_service is None:
            return counted(len(self.units), "unit")
        return f"{counted(len(self.units), 'spell')} ({self.in_service} of them current)"

    def by_group(self) -> dict[str, Paths]:
        """Return each group's readings, for separate fits.

        Returns
        -------
        dict of Paths
            By the group's label.
        """
        if self.groups is None:
            raise ValueError("These readings have no groups. Read them with group=.")
        index = self.groups.index[self.unit_index]
        return {label: self.keep(index == i) for i, label in enumerate(self.groups.labels)}

    def current(self) -> Paths:
        """Keep the spells that no repair has ended."""
        if self.in_service in (None, len(self.units)):
            return self
        if not self.in_service:
            raise DataError("Every one of these spells was ended by a repair, so none is forecast.")
        return self.keep(self.unit_index < self.in_service)

    def to_frame(self) -> pd.DataFrame:
        """Return the readings as a long table.

        Returns
        -------
        DataFrame
            A row for each reading: its unit, time and value, and any stresses, group and censoring.
        """
        frame = pd.DataFrame({0: self.ids, 1: self.time, 2: self.value})
        frame = frame.set_axis([self.unit_name, self.time_name, self.value_name], axis=1)
        if self.stress is not None:
            stress = self.stress.at(self.unit_index, self.time)
            frame = pd.concat(
                [frame, pd.DataFrame(stress, columns=list(self.stress.names))], axis=1
            )
        if self.groups is not None and self.groups.name not in frame:
            frame[self.groups.name] = self.groups.of_units[self.unit_index]
        if self.censoring is not None:
            frame["censored"] = censoring_column(self.censoring)
        return frame

    def lifetimes(self, threshold: float | str | Callable[[float], float]) -> Lifetimes:
        """Return the ages at which the readings first cross a threshold.

        The path is taken as straight between readings, so a noisy gauge makes lives short. A unit
        that never crosses is censored at its last reading. One whose first reading is past the
        threshold failed at some age before it.

        Parameters
        ----------
        threshold : float, str or callable
            A number; a share of each unit's first reading, as in ``"80% of first reading"``, or of
            their mean, as in ``"80%"``; or a function of age. It is met from the side on which
            most units begin.

        Returns
        -------
        Lifetimes
            With each unit's group and start, but not its stress.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> len(paths.lifetimes(4).time)
        8
        """
        firsts = self.value[self.bounds[:-1]]
        limits = _limits(threshold, self.time, firsts[self.unit_index], float(firsts.mean()))
        gap = self.value - limits
        sign = 1 if np.median(gap[self.bounds[:-1]]) < 0 else -1
        lives = self.crossings(sign * gap)
        if self.censoring is not None:
            # Such a limit lies on one side of the threshold, and the truth may lie on the other.
            is_unclear = (self.censoring * gap < 0) & (self.time <= lives.time[self.unit_index])
            if is_unclear.any():
                warn(
                    f"Some readings of {units_named(dict.fromkeys(self.ids[is_unclear]))} are only "
                    "limits of detection, which do not show if the threshold was passed. They are "
                    "taken as exact, so fit the readings with ParametricPathModel instead.",
                    DataWarning,
                )
        calendar = Provenance(time_unit=self.provenance.time_unit, zoned=self.provenance.zoned)
        return replace(lives, starts=self.starts, provenance=calendar)

    def crossings(self, gap: Floats) -> Lifetimes:
        """Return when each unit's ``gap``, which has a value for each reading, first reaches 0."""
        firsts = self.bounds[:-1]
        past = np.minimum.reduceat(np.where(gap >= 0, np.arange(len(gap)), len(gap)), firsts)
        failed = past < self.bounds[1:]
        row = np.where(failed, past, self.bounds[1:] - 1)
        before = np.maximum(row - 1, firsts)
        is_between = failed & (row > firsts)
        share = np.divide(gap[row], gap[row] - gap[before], np.zeros(len(row)), where=is_between)
        time = self.time[row] - share * (self.time[row] - self.time[before])
        after = np.where(failed & ~is_between, 0.0, time)
        names = self.unit_name, self.time_name
        return Lifetimes(
            self.units,
            time,
            failed,
            np.zeros(len(time)),
            *names,
            after,
            groups=self.groups,
            in_service=self.in_service,
        )

    def plot(self, threshold: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw each unit's readings.

        Parameters
        ----------
        threshold : float, optional
            A failure threshold to mark.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_readings

        return plot_readings(self.to_frame(), threshold, ax)

    def keep(self, keep: Mask) -> Paths:
        """Keep these readings, and the units that still have one."""
        present, unit_index = np.unique(self.unit_index[keep], return_inverse=True)
        kept = replace(
            self,
            units=tuple(self.units[i] for i in present),
            unit_index=unit_index,
            time=self.time[keep],
            value=self.value[keep],
            source_rows=None if self.source_rows is None else self.source_rows[keep],
            censoring=None if self.censoring is None else self.censoring[keep],
            in_service=None if self.in_service is None else int(np.sum(present < self.in_service)),
        )
        return kept.with_facts_of(self, present)

    def beginnings(self, units: Ints, counts: Ints) -> Paths:
        """Make a unit of the first so many readings of each of these. Ids repeat as they do."""
        rows = ranges(self.bounds[units], self.bounds[units] + counts)
        kept = replace(
            self,
            units=tuple(self.units[i] for i in units),
            unit_index=np.repeat(np.arange(len(units)), counts),
            time=self.time[rows],
            value=self.value[rows],
            source_rows=None if self.source_rows is None else self.source_rows[rows],
            censoring=None if self.censoring is None else self.censoring[rows],
            in_service=None,
        )
        return kept.with_facts_of(self, units)

    def with_facts_of(self, source: Paths, units: Ints) -> Paths:
        """Take the starts, groups and stresses of these of the source's units."""
        return replace(
            self,
            starts=None if source.starts is None else source.starts[units],
            groups=source.groups and source.groups.take(units),
            stress=source.stress and source.stress.take(units, self.ages),
        )

    def stress_schedule(self) -> Covariates | None:
        """Write each unit's stresses, if it has any, as the schedule that a user would give."""
        stress = self.stress
        if stress is None:
            return None
        unit = group_index(stress.bounds)
        time = np.minimum(stress.end, self.ages[unit])
        names = (self.unit_name, self.time_name)
        return Covariates(stress.names, self.units, unit, time, stress.values, *names)

    def keep_in_place(self, keep: Mask) -> Paths:
        """Keep these readings, and every unit in its place even if it is left with none."""
        names = ("unit_index", "time", "value", "source_rows", "censoring")
        arrays = {name: getattr(self, name) for name in names}
        return replace(self, **{name: one[keep] for name, one in arrays.items() if one is not None})

    @property
    def is_exact(self) -> Mask:
        """Which readings are not censored."""
        return np.full(len(self), True) if self.censoring is None else self.censoring == 0

    def levels(self, transform: Transform) -> Floats:
        """Transform the values, or name those that cannot be."""
        where = ("unit", self.ids) if self.source_rows is None else ("row", self.source_rows)
        return transformed(
            self.value, transform, self.ids if self.wide else self.value_name, *where
        )

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {"unit_index": self.unit_index, "time": self.time, "value": self.value}
        arrays |= {} if self.censoring is None else {"censoring": self.censoring}
        readings = xr.Dataset(
            {name: ("reading", values) for name, values in arrays.items()},
            coords={"unit": list(self.units)},
            attrs={name: getattr(self, name) for name in _NAMES},
        )
        if self.groups is not None:
            readings = self.groups.added_to(readings)
        if self.in_service is not None:
            readings.attrs["in_service"] = self.in_service
        if self.stress is None:
            return readings
        return readings.merge(self.stress.to_dataset(), combine_attrs="no_conflicts")

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Paths:
        """Undo ``to_dataset``."""
        return cls(
            tuple(map(str, saved["unit"].values)),
            saved["unit_index"].values.astype(np.intp),
            saved["time"].values,
            saved["value"].values,
            **{name: saved.attrs[name] for name in _NAMES},
            stress=Stresses.from_dataset(saved),
            groups=Groups.from_dataset(saved),
            censoring=saved["censoring"].values if "censoring" in saved else None,
            in_service=int(saved.attrs["in_service"]) if "in_service" in saved.attrs else None,
            **cls.saved_extras(saved),
        )


def _limits(threshold: Any, time: Floats, own_first: Floats, mean_first: float) -> Floats | float:
    """Return a user's threshold at each reading."""
    if callable(threshold):
        return np.array([threshold(age) for age in time.tolist()], float)
    if isinstance(threshold, str):
        share, base = read_share(threshold)
        return share * (own_first if base else mean_first)
    if isinstance(threshold, bool) or not (
        isinstance(threshold, Real) and math.isfinite(threshold)
    ):
        raise ValueError(THRESHOLD_FORMS.format(threshold))
    return float(threshold)
