"""Ages at failure or at the end of observation, and their reader."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.data.checked import Checked
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import Table, number_units, unit_id
from bayesdeg.errors import DataError, counted, listing, rows_named
from bayesdeg.numerics.arrays import Floats, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Lifetimes(Checked):
    """Checked lives, sorted by unit. ``read_lifetimes`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    time, failed, entry : read-only arrays
        Each unit's last age, whether it failed then, and the age from which it was watched.
    """

    units: tuple[str, ...]
    time: Floats
    failed: Mask
    entry: Floats
    unit_name: str
    time_name: str

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        late = f", {np.count_nonzero(self.entry)} left-truncated" if self.entry.any() else ""
        return (
            f"Lifetimes: {counted(len(self), 'unit')}, {self.failed.sum()} failed{late}, "
            f"at {self.time.min():.6g} to {self.time.max():.6g} {self.time_name}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the lives as a table.

        Returns
        -------
        DataFrame
            A row for each unit: its id and time as they were named, ``failed`` and ``entry``.
        """
        frame = pd.DataFrame(dict(enumerate([self.units, self.time, self.failed, self.entry])))
        return frame.set_axis([self.unit_name, self.time_name, "failed", "entry"], axis=1)

    @property
    def ages(self) -> Floats:
        """Each unit's last age."""
        return self.time

    def keep(self, keep: Mask) -> Lifetimes:
        """Keep these units."""
        arrays = {name: getattr(self, name)[keep] for name in ("time", "failed", "entry")}
        starts = None if self.starts is None else self.starts[keep]
        return replace(self, units=tuple(compress(self.units, keep)), **arrays, starts=starts)

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        arrays = {"time": self.time, "failed": self.failed.astype(np.int8), "entry": self.entry}
        return xr.Dataset(
            {name: ("unit", values) for name, values in arrays.items()},
            coords={"unit": list(self.units)},
            attrs={"unit_name": self.unit_name, "time_name": self.time_name},
        )

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Lifetimes:
        """Undo ``to_dataset``."""
        return cls(
            tuple(map(str, saved["unit"].values)),
            saved["time"].values,
            saved["failed"].values.astype(bool),
            saved["entry"].values,
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            **cls.saved_extras(saved),
        )


_FAILED = {"1", "1.0", "true", "yes", "failed", "failure", "fail", "dead", "died", "event"}
_CENSORED = {"0", "0.0", "false", "no", "censored", "survived", "surviving", "running"}
_CENSORED |= {"suspended", "suspension", "alive", "working", "right censored", "right-censored"}


def read_lifetimes(
    source: Source,
    *,
    time: Hashable,
    event: Hashable,
    unit: Hashable | None = None,
    entry: Hashable | None = None,
    start: Any = None,
    **options: Unpack[ReadOptions],
) -> Lifetimes:
    """Read one row per unit, with right censoring and left truncation.

    Parameters
    ----------
    source : path or DataFrame
    time : str
        The column of ages at failure, or when last seen working.
    event : str
        The column that says which: 1 or 0, True or False, or words such as failed and censored.
    unit : str, optional
        The column of ids, which covariate histories need. By default rows count from 1.
    entry : str, optional
        The column of ages at which observation began, if earlier failures went unrecorded.
    start : str, date or dict, optional
        If the times are dates: when each unit entered service, as for ``read_paths``.
    **options
        As for ``read_paths``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"km": [6700, 6950], "state": ["failed", "censored"]})
    >>> read_lifetimes(table, time="km", event="state")
    Lifetimes: 2 units, 1 failed, at 6700 to 6950 km
    """
    table = Table(source, [unit, time, event, entry], options)
    every = np.full(len(table.rows), True)
    ids = np.arange(1, len(every) + 1).astype(str) if unit is None else table.ids(unit, every)
    starts = table.starts(start, time, ids, every)
    times, failed = table.ages(time, every, starts), _events(table, event)
    remedy = "A life must be above 0: give the age, however small, or remove these rows."
    table.refuse(time, (times == 0) & failed, "failure at age zero", remedy)
    entries = np.zeros(len(times))
    if entry is not None:
        entries = table.ages(entry, every, starts)
        remedy = f"A unit's observation must begin before its {time!r}."
        table.refuse(entry, (entries > times) | (entries == times) & failed, "late entry", remedy)
    units, index = number_units(ids)
    table.refuse(unit, np.bincount(index)[index] > 1, "repeated id", "Give each unit one row.")
    order = np.argsort(index)
    name = "unit" if unit is None else str(unit)
    return Lifetimes(
        units,
        times[order],
        failed[order],
        entries[order],
        name,
        table.time_name(time),
        provenance=table.provenance(
            unit=unit,
            time=time,
            event=event,
            entry=entry,
            start=start if isinstance(start, str) else None,
        ),
        starts=None if starts is None else starts[order],
    )


def _events(table: Table, column: Hashable) -> Mask:
    words = np.array([unit_id(cell).lower() for cell in table.cells(column)])
    unknown = ~np.isin(words, [*_FAILED, *_CENSORED])
    if unknown.any():
        found = listing(
            (repr(word) if word else "empty" for word in sorted(set(words.tolist()))), 12
        )
        raise DataError(
            f"Column {column!r} must say whether each unit failed, but it holds {found}; see "
            f"{rows_named(table.rows[unknown])}. Use 1 and 0, True and False, or 'failed' and "
            "'censored'."
        )
    return np.isin(words, list(_FAILED))
