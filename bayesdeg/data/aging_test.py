"""Destructive measurements of specimens aged under stress, and their reader."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.checked import Checked, censoring_column, describe_censoring, transformed
from bayesdeg.data.stress import check_temperatures
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import COUNTS, Table
from bayesdeg.errors import DataError, DataWarning, check_choice, counted, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, group_index
from bayesdeg.numerics.transforms import TEMPERATURES, Transform

_NAMES = ("time_name", "stress_name", "value_name")


@dataclass(frozen=True, eq=False, repr=False)
class AgingTest(Checked):
    """Checked measurements, sorted by batch. ``read_aging_test`` makes them.

    A batch is the specimens with one stress and time. Those at time 0 are one batch.

    Attributes
    ----------
    time, stress, value : read-only arrays
        For each specimen. The stress is NaN at time 0.
    stress_unit : {"celsius", "kelvin", "fahrenheit", None}
    """

    time: Floats
    stress: Floats
    value: Floats
    stress_unit: str | None
    time_name: str
    stress_name: str
    value_name: str
    source_rows: NDArray[Any] | None = None  # in the source, for messages
    censoring: Ints | None = None  # as in Paths

    def __len__(self) -> int:
        return len(self.time)

    def describe(self) -> str:
        """Say in a line what there is."""
        return (
            f"{counted(len(self), 'specimen')} in {len(self.bounds) - 1} batches, at "
            f"{len(self.stresses)} levels of {self.stress_name} for up to {self.time.max():.6g} "
            f"{self.time_name}{describe_censoring(self.censoring)}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the measurements as a table.

        Returns
        -------
        DataFrame
            A row for each specimen, with the columns of time, stress and value as they were named.
        """
        frame = pd.DataFrame(dict(enumerate([self.time, self.stress, self.value])))
        frame = frame.set_axis([getattr(self, name) for name in _NAMES], axis=1)
        if self.censoring is not None:
            frame["censored"] = censoring_column(self.censoring)
        return frame

    @property
    def stresses(self) -> Floats:
        """The distinct stresses after time 0."""
        return np.unique(self.stress[self.time > 0])

    @cached_property
    def bounds(self) -> Ints:
        """Batch i has the specimens from bounds[i] up to bounds[i + 1]."""
        changes = (np.diff(self.time) != 0) | (np.diff(np.nan_to_num(self.stress)) != 0)
        return np.flatnonzero(np.r_[True, changes, True])

    @property
    def batch(self) -> Ints:
        """Each specimen's batch."""
        return group_index(self.bounds)

    def levels(self, transform: Transform) -> Floats:
        """Transform the values, or name those that cannot be."""
        rows = np.arange(1, len(self) + 1) if self.source_rows is None else self.source_rows
        return transformed(self.value, transform, self.value_name, "row", rows)

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {name: ("specimen", getattr(self, name)) for name in ("time", "stress", "value")}
        arrays |= {} if self.censoring is None else {"censoring": ("specimen", self.censoring)}
        names = {name: getattr(self, name) for name in _NAMES}
        return xr.Dataset(arrays, attrs=names | {"stress_unit": self.stress_unit or "other"})

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> AgingTest:
        """Undo ``to_dataset``."""
        unit = saved.attrs["stress_unit"]
        return cls(
            saved["time"].values,
            saved["stress"].values,
            saved["value"].values,
            None if unit == "other" else unit,
            **{name: saved.attrs[name] for name in _NAMES},
            censoring=saved["censoring"].values if "censoring" in saved else None,
            **cls.saved_extras(saved),
        )


def read_aging_test(
    source: Source,
    *,
    time: Hashable,
    stress: Hashable,
    value: Hashable,
    stress_unit: str | None = "celsius",
    start: Any = None,
    **options: Unpack[ReadOptions],
) -> AgingTest:
    """Read one destructive measurement per row.

    Parameters
    ----------
    source : path or DataFrame
    time, stress, value : str
        The columns of ageing time, of the stress while ageing, and of the measurement. Rows at
        time 0 may have any stress or none. A measurement such as ``<5`` is censored at that limit.
    stress_unit : {"celsius", "kelvin", "fahrenheit", None}
        None is for a stress that is not a temperature. Answers come in the same unit.
    start : str or date, optional
        If the times are dates: the column, or the one date, at which ageing began.
    **options
        As for ``read_paths``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"weeks": [0, 4, 4], "C": [None, 50, 70], "N": [86, 75, 38]})
    >>> read_aging_test(table, time="weeks", stress="C", value="N")
    AgingTest: 3 specimens in 3 batches, at 2 levels of C for up to 4 weeks
    """
    check_choice("stress_unit", stress_unit, [*TEMPERATURES, None])
    table = Table(source, [time, stress, value], options)
    values, censoring = table.readings(value)
    kept = ~np.isnan(values)
    if not kept.any():
        raise DataError(f"Column {value!r} is empty, so there are no measurements.")
    times = table.ages(time, kept, table.starts(start, time, table.rows.astype(str), kept))
    aged = kept & (times > 0)
    stresses = table.numbers(stress, aged)
    table.refuse(
        stress, np.isnan(stresses) & aged, "missing stress", "Only rows at time 0 need none."
    )
    if not kept.all():
        skipped = f"{counted(int((~kept).sum()), 'empty measurement')} in column {value!r}"
        warn(f"Skipped {skipped} ({rows_named(table.rows[~kept])}).", DataWarning)
    order = np.lexsort((values, times, np.nan_to_num(stresses), aged))
    order = order[kept[order]]
    names = (table.time_name(time), str(stress), str(value))
    arrays = (times[order], stresses[order], values[order])
    table.doubt_counts(COUNTS, "Each row is taken as one specimen, so give each a row.")
    how = table.provenance(time=time, stress=stress, value=value)
    test = AgingTest(
        *arrays, stress_unit, *names, table.rows[order], censoring[order], provenance=how
    )
    check_temperatures(table, stress, stresses, stress_unit)
    if len(test.stresses) < 2:
        raise DataError(
            f"Column {stress!r} has "
            f"{'only one stress level' if len(test.stresses) else 'no stress'} after time 0. "
            "Acceleration is learnt by comparing levels, so at least two are needed."
        )
    return test
