"""Several signals for each unit, with gaps and operating conditions, and their reader."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.data.indicators import condition_columns
from bayesdeg.data.path_tables import ages_and_starts, doubt_repeats, one_start_each
from bayesdeg.data.repeated import Repeated
from bayesdeg.data.tables.ids import beside_ids, id_columns, id_name, listed_columns, number_units
from bayesdeg.data.tables.layout import folded
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Mask

_OUTCOME = re.compile(
    r"\b(rul|ttf|life(time)?|remaining|fail(ed|ure)?|event|censor(ed)?"
    r"|to go|(cycles|hours|days) left)\b"
)
_WORD_BREAK = re.compile("_|(?<=[a-z])(?=[A-Z])")


@dataclass(frozen=True, eq=False, repr=False)
class Signals(Repeated):
    """Checked readings of several signals, sorted by unit and time. ``read_signals`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    unit_index, time : read-only arrays
        For each reading: its unit's place in ``units``, and the unit's age.
    names, condition_names : tuple of str
        The signals and the operating conditions. A condition that is text has a column for each of
        its labels.
    values, conditions : read-only arrays
        A row for each reading, and a column for each of those. A gap in a signal is NaN.
    """

    names: tuple[str, ...]
    values: Floats
    condition_names: tuple[str, ...]
    conditions: Floats
    unit_name: str
    time_name: str

    def describe(self) -> str:
        """Say in a line what there is."""
        under = f", under {listing(self.condition_names)}" if self.condition_names else ""
        return (
            f"{counted(len(self), 'reading')} of {counted(len(self.names), 'signal')} "
            f"({listing(self.names, 4)}) on {counted(len(self.units), 'unit')}, at "
            f"{self.time.min():.6g} to {self.time.max():.6g} {self.time_name}{under}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the readings as a table.

        Returns
        -------
        DataFrame
            A row for each reading, with its unit, time, conditions and signals.
        """
        columns = [*self.condition_names, *self.names]
        frame = pd.DataFrame(np.hstack([self.conditions, self.values]), columns=columns)
        frame.insert(0, self.time_name, self.time, allow_duplicates=True)
        frame.insert(0, self.unit_name, self.ids)
        return frame

    def keep(self, keep: Mask) -> Signals:
        """Keep these readings, and the units that still have one."""
        present, unit_index = np.unique(self.unit_index[keep], return_inverse=True)
        return replace(
            self,
            units=tuple(self.units[i] for i in present),
            unit_index=unit_index,
            time=self.time[keep],
            values=self.values[keep],
            conditions=self.conditions[keep],
            starts=None if self.starts is None else self.starts[present],
        )

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        content = xr.Dataset(
            {
                "unit_index": ("reading", self.unit_index),
                "time": ("reading", self.time),
                "values": (("reading", "signal"), self.values),
            },
            coords={"unit": list(self.units), "signal": list(self.names)},
            attrs={"unit_name": self.unit_name, "time_name": self.time_name},
        )
        if not self.condition_names:
            return content
        content["conditions"] = ("reading", "condition"), self.conditions
        return content.assign_coords(condition=list(self.condition_names))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Signals:
        """Undo ``to_dataset``."""
        has_conditions = "conditions" in saved
        return cls(
            tuple(map(str, saved["unit"].values)),
            saved["unit_index"].values.astype(np.intp),
            saved["time"].values,
            tuple(map(str, saved["signal"].values)),
            saved["values"].values,
            tuple(map(str, saved["condition"].values)) if has_conditions else (),
            saved["conditions"].values if has_conditions else np.empty((saved.sizes["reading"], 0)),
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            **cls.saved_extras(saved),
        )


def read_signals(
    source: Source,
    *,
    unit: Hashable | list[Hashable],
    time: Hashable,
    columns: Sequence[Hashable] | str | None = None,
    conditions: Sequence[Hashable] | str | None = None,
    start: Any = None,
    **options: Unpack[ReadOptions],
) -> Signals:
    """Read several signals of each unit, from a table with a row for each unit and time.

    Parameters
    ----------
    source : path or DataFrame
    unit, time, start
        As for ``read_paths``.
    columns : list of str, optional
        The signals; by default every other column of numbers. An empty cell is a gap.
    conditions : list of str, optional
        Operating settings that move the readings without being wear, such as load or ambient
        temperature. They are numbers or labels, and every reading needs them.
    **options
        As for ``read_paths``.

    Returns
    -------
    Signals

    Raises
    ------
    DataError
        For a missing column, text or infinity in a signal, a negative time, or a reading with no
        unit, time or condition. Rows with no signal at all are skipped with a ``DataWarning``.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"pump": "A", "day": [1, 8], "heat": [61, 63], "noise": [0.2, None]})
    >>> read_signals(table, unit="pump", time="day", columns=["heat", "noise"])
    Signals: 2 readings of 2 signals (heat, noise) on 1 unit, at 1 to 8 day
    """
    settings = listed_columns(conditions)
    table = Table(source, [*beside_ids(unit, settings), time, *listed_columns(columns)], options)
    others = [
        *id_columns(unit),
        time,
        *settings,
        *([start] if isinstance(start, str | int) else []),
    ]
    names = _other_numbers(table, others) if columns is None else listed_columns(columns)
    if not names:
        raise DataError("There is no signal. Name at least one column of numbers in columns=.")
    values = np.column_stack([table.numbers(name, switches=True) for name in names])
    is_read = np.count_nonzero(~np.isnan(values), axis=1) > 0
    if not is_read.any():
        raise DataError(f"There are no readings in {listing(map(repr, names))}.")
    ids = table.ids(unit, is_read, may_merge=True)
    if not is_read.all():
        lost = sorted(set(ids.tolist()) - set(ids[is_read].tolist()) - {""})
        warn(
            f"Skipped {counted(int((~is_read).sum()), 'row')} with no signal "
            f"({rows_named(table.rows[~is_read])})."
            + (f" These units have no reading at all: {listing(lost)}." if lost else ""),
            DataWarning,
        )
    times, starts = ages_and_starts(table, time, start, ids, is_read)
    met = {k: v for name in settings for k, v in condition_columns(table, name, is_read).items()}

    units, index = number_units(ids[is_read])
    order = np.lexsort((*values[is_read].T, times[is_read], index))
    index = index[order]
    rows = np.flatnonzero(is_read)[order]
    doubt_repeats(index, times[rows], table.rows[rows], str(time))
    roles = {"unit": unit, "time": time, "columns": names, "conditions": settings}
    return Signals(
        units,
        index,
        times[rows],
        tuple(map(str, names)),
        values[rows],
        tuple(met),
        np.reshape(list(met.values()), (len(met), len(values))).T[rows],
        id_name(unit),
        table.time_name(time),
        provenance=table.provenance(**roles, start=start if isinstance(start, str) else None),
        starts=None if starts is None else one_start_each(starts[rows], index, units),
    )


def _other_numbers(table: Table, others: list[Hashable]) -> list[Hashable]:
    """Return the columns that are left, if none of them is in doubt."""
    taken = set(map(folded, others))
    left = [
        n for i, n in enumerate(table.names) if folded(n) not in taken and not table.is_blank(i)
    ]
    if len(set(left)) < len(left) or "" in map(folded, left):
        raise DataError("Some columns have no name, or the same one. Name the signals in columns=.")
    left = [name for name in left if not (table.is_text(name) or name == "Unnamed: 0")]
    outcomes = [name for name in left if _OUTCOME.search(_WORD_BREAK.sub(" ", str(name)).lower())]
    if outcomes:
        raise DataError(
            f"Column {listing(map(repr, outcomes))} seems to give the answer away, so it is no "
            "signal. Name the signals in columns=."
        )
    return left
