"""Repeated readings of degrading units, and their reader."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.checked import Checked, transformed
from bayesdeg.data.covariates import Covariates
from bayesdeg.data.stress import Stresses, StressUnit, read_stresses, stress_columns
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import Table, number_units, unit_id
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_index, ranges
from bayesdeg.numerics.transforms import Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Checked):
    """Checked readings, sorted by unit and time. ``read_paths`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    unit_index, time, value : read-only arrays
        For each reading: its unit's place in ``units``, the unit's age, and what was measured.
    unit_name, time_name, value_name : str
        The names of the columns that they came from.
    """

    units: tuple[str, ...]
    unit_index: Ints
    time: Floats
    value: Floats
    unit_name: str
    time_name: str
    value_name: str
    source_rows: NDArray[Any] | None = None  # in the source, for messages
    wide: bool = False
    stress: Stresses | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        under = ""
        if self.stress is not None:
            levels = counted(len(self.stress.levels), "level")
            under = f", under {levels} of {listing(self.stress.names)}"
        return (
            f"Paths: {counted(len(self), 'reading')} of {self.value_name!r} on "
            f"{counted(len(self.units), 'unit')}, at {self.time.min():.6g} to "
            f"{self.time.max():.6g} {self.time_name}{under}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the readings as a long table.

        Returns
        -------
        DataFrame
            A row for each reading, with its unit, time, value and any stresses, as they were named.
        """
        frame = pd.DataFrame({0: self.ids, 1: self.time, 2: self.value})
        frame = frame.set_axis([self.unit_name, self.time_name, self.value_name], axis=1)
        if self.stress is None:
            return frame
        stress = self.stress.at(self.unit_index, self.time)
        return pd.concat([frame, pd.DataFrame(stress, columns=list(self.stress.names))], axis=1)

    def select(self, units: Iterable[object] | str) -> Paths:
        """Keep the readings of some units.

        Parameters
        ----------
        units : list of str, or str
            Their ids.

        Returns
        -------
        Paths
        """
        return self.keep(np.isin(self.unit_index, self.positions(units)))

    def until(self, time: float | Mapping[Any, float]) -> Paths:
        """Keep the readings up to an age.

        Parameters
        ----------
        time : float or dict
            One age for all units, or one for each of some.

        Returns
        -------
        Paths

        Raises
        ------
        DataError
            If a unit would be left with no reading.
        """
        if isinstance(time, Mapping | pd.Series):
            given = {unit_id(unit): age for unit, age in time.items()}
            self.positions(given)
            limit = np.array([given.get(unit, np.inf) for unit in self.units], dtype=float)
        else:
            limit = np.full(len(self.units), float(time))
        keep = self.time <= limit[self.unit_index]
        lost = sorted(set(self.units) - set(self.ids[keep]))
        if lost:
            raise DataError(
                f"{counted(len(lost), 'unit')} would be left with no reading ({listing(lost)}). "
                "Choose a later age, or select the other units first."
            )
        return self.keep(keep)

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

    @cached_property
    def ids(self) -> NDArray[Any]:
        """Each reading's unit id."""
        return np.array(self.units, dtype=object)[self.unit_index]

    @cached_property
    def bounds(self) -> Ints:
        """Unit i has the readings from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.unit_index, np.arange(len(self.units) + 1))

    @cached_property
    def slices(self) -> list[slice]:
        """Each unit's readings."""
        return list(map(slice, self.bounds[:-1], self.bounds[1:]))

    @property
    def ages(self) -> Floats:
        """The time of each unit's last reading."""
        return self.time[self.bounds[1:] - 1]

    def positions(self, units: Iterable[object] | str) -> Ints:
        """Find ids in ``self.units``."""
        several = isinstance(units, Iterable) and not isinstance(units, str)
        names = [unit_id(unit) for unit in (units if several else [units])]
        positions = pd.Index(self.units).get_indexer(pd.Index(names))
        unknown = [name for name, place in zip(names, positions, strict=True) if place < 0]
        if unknown or not names:
            problem = f"There is no unit {listing(unknown)}" if unknown else "No unit was named"
            raise DataError(f"{problem}. The units are {listing(self.units)}.")
        return positions.astype(np.intp)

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
            starts=None if self.starts is None else self.starts[present],
        )
        return kept.with_stress_of(self, present)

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
            starts=None if self.starts is None else self.starts[units],
        )
        return kept.with_stress_of(self, units)

    def with_stress_of(self, source: Paths, units: Ints) -> Paths:
        """Take the stresses of these of the source's units, as far as the readings go."""
        if source.stress is None:
            return self
        return replace(self, stress=source.stress.take(units, self.ages))

    def stress_schedule(self) -> Covariates | None:
        """Write each unit's stresses, if it has any, as the schedule that a user would give."""
        stress = self.stress
        if stress is None:
            return None
        unit = group_index(stress.bounds)
        time, names = np.minimum(stress.end, self.ages[unit]), (self.unit_name, self.time_name)
        return Covariates(stress.names, self.units, unit, time, stress.values, *names)

    def keep_in_place(self, keep: Mask) -> Paths:
        """Keep these readings, and every unit in its place even if it is left with none."""
        arrays = {name: getattr(self, name)[keep] for name in ("unit_index", "time", "value")}
        return replace(
            self, **arrays, source_rows=None if self.source_rows is None else self.source_rows[keep]
        )

    def levels(self, transform: Transform) -> Floats:
        """Transform the values, or name those that cannot be."""
        where = ("unit", self.ids) if self.source_rows is None else ("row", self.source_rows)
        return transformed(
            self.value, transform, self.ids if self.wide else self.value_name, *where
        )

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {"unit_index": self.unit_index, "time": self.time, "value": self.value}
        readings = xr.Dataset(
            {name: ("reading", values) for name, values in arrays.items()},
            coords={"unit": list(self.units)},
            attrs={name: getattr(self, name) for name in _NAMES},
        )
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
            **cls.saved_extras(saved),
        )


_NAMES = ("unit_name", "time_name", "value_name")


def read_paths(
    source: Source,
    *,
    unit: Hashable | None = None,
    time: Hashable,
    value: Hashable | None = None,
    start: Any = None,
    stress: Hashable | Sequence[Hashable] | None = None,
    stress_unit: StressUnit = "auto",
    **options: Unpack[ReadOptions],
) -> Paths:
    """Read repeated measurements of degrading units.

    Parameters
    ----------
    source : path or DataFrame
        A table, or a text, xlsx or Parquet file. The order of its rows does not matter.
    unit : str, optional
        The column of unit ids. Ids are text: ``007``, ``7`` and ``NA`` are three units.
    time : str
        The column of ages since the start of service, in any one unit; or of dates.
    value : str, optional
        The column of measurements. With neither ``unit`` nor ``value`` the table is wide:
        every column but ``time`` is a unit.
    start : str, date or dict, optional
        When each unit's age was 0: a column, one date, or a dict by unit. For dates the default
        is the unit's first reading.
    stress : str or list of str, optional
        The columns of an accelerated test's stresses. A row's stress held since the reading
        before, so it may be fixed for a unit or change in steps.
    stress_unit : {"auto", "celsius", "kelvin", "fahrenheit", None} or dict
        The unit of the temperature among them, or None if there is none; or a dict of these by
        column. "auto" goes by the columns' names, and warns if it must guess.
    time_unit : {"seconds", "minutes", "hours", "days", "weeks", "years"}, optional
        The unit of the ages. Dates become days unless this says otherwise.
    sheet, encoding, separator, decimal, dayfirst, timezone : optional
        These settle a file that could be read in two ways. An error says which is needed.

    Returns
    -------
    Paths

    Raises
    ------
    DataError
        For a missing column, text or infinity in place of a number, a negative time, or a
        reading with no time or unit. Empty readings are skipped with a ``DataWarning``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"hours": [0, 50], "A": [1.0, 1.4], "B": [1.1, 1.3]})
    >>> read_paths(table, time="hours")
    Paths: 4 readings of 'value' on 2 units, at 0 to 50 hours
    """
    if (unit is None) != (value is None):
        raise DataError("Give both unit and value for a long table, or neither for a wide one.")
    stresses = stress_columns(stress)
    table = Table(source, [unit, time, value, *stresses], options)
    if unit is None:
        columns = _unit_columns(table, time, stresses)
        grid = np.array([table.numbers(column) for column in columns])
        ids = np.repeat([unit_id(column) for column in columns], len(table.rows))
        values, rows = grid.ravel(), np.tile(table.rows, len(columns))
        read = [
            _ages(table, time, start, own, ~np.isnan(v))
            for own, v in zip(np.split(ids, len(grid)), grid, strict=True)
        ]
        times = np.concatenate([ages for ages, _ in read])
        starts = (
            None
            if read[0][1] is None
            else np.concatenate([own for _, own in read if own is not None])
        )
    else:
        values, rows = table.numbers(value), table.rows
        ids = table.ids(unit, ~np.isnan(values))
        times, starts = _ages(table, time, start, ids, ~np.isnan(values))

    kept = ~np.isnan(values)
    place = "the units' columns" if unit is None else f"column {value!r}"
    if not kept.any():
        raise DataError(f"There are no readings in {place}.")
    if not kept.all():
        lost = sorted(set(ids.tolist()) - set(ids[kept].tolist()) - {""})
        warn(
            f"Skipped {counted(int((~kept).sum()), 'empty reading')} in {place} "
            f"({rows_named(rows[~kept])})."
            + (f" These units have no reading at all: {listing(lost)}." if lost else ""),
            DataWarning,
        )
    units, index = number_units(ids[kept])
    order = np.lexsort((values[kept], times[kept], index))
    index, times, values, rows = index[order], *(a[kept][order] for a in (times, values, rows))
    repeated = (np.diff(index) == 0) & (np.diff(times) == 0)
    if repeated.any():
        warn(
            f"Column {time!r} has {counted(int(repeated.sum()), 'repeated time')} within a unit "
            f"({rows_named(rows[1:][repeated])}). They are kept as separate readings: remove "
            "them if they are copies.",
            DataWarning,
        )
    names = (
        "unit" if unit is None else str(unit),
        table.time_name(time),
        "value" if unit is None else str(value),
    )
    roles: dict[str, Any] = {"unit": unit, "time": time, "value": value}
    roles["start"], spells = start if isinstance(start, str) else None, None
    if stresses:
        row = np.flatnonzero(kept)[order] % len(table.rows)
        spells = read_stresses(table, stresses, stress_unit, row, index, times)
        temperatures = dict(zip(spells.names, spells.temperatures, strict=True))
        roles |= {"stress": stresses, "stress_unit": temperatures}
    elif stress_unit != "auto":
        raise DataError("stress_unit needs stress=, the column that it describes.")
    how = table.provenance(**roles)
    if starts is not None:
        own = pd.Series(starts[kept][order]).groupby(index)
        if (own.nunique() > 1).any():
            raise DataError(
                f"Unit {listing(np.array(units)[own.nunique() > 1])} has several different starts."
            )
        starts = own.first().to_numpy()
    return Paths(
        units,
        index,
        times,
        values,
        *names,
        rows,
        unit is None,
        spells,
        provenance=how,
        starts=starts,
    )


def _ages(
    table: Table, time: Hashable, start: Any, ids: NDArray[np.str_], needed: Mask
) -> tuple[Floats, Floats | None]:
    """Return each row's age and its unit's start, which for dates defaults to its first reading."""
    starts = table.starts(start, time, ids, needed)
    if starts is None and table.is_dated(time):
        starts = (
            pd.Series(table.times(time, needed))
            .where(needed)
            .groupby(ids)
            .transform("min")
            .to_numpy()
        )
    used = None if starts is None else np.where(needed, starts, np.nan)
    return table.ages(time, needed, used), starts


def _unit_columns(table: Table, time: Hashable, stresses: list[Hashable]) -> list[Hashable]:
    others = [time, *stresses]
    columns = [n for i, n in enumerate(table.names) if n not in others and not table.is_blank(i)]
    if not columns:
        raise DataError(f"A wide table needs a column for each unit beside {time!r}.")
    counts = Counter(map(unit_id, columns))
    if "" in counts:
        raise DataError("A column of the wide table has no name. Name it after its unit.")
    repeated = [repr(name) for name, count in counts.items() if count > 1]
    if repeated:
        raise DataError(f"Several columns are named {listing(repeated)}. Give each unit one.")
    return columns
