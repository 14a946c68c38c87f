"""A plan: a table like the data, with a count in place of the readings."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdeg.errors import DataError, DataWarning, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

COUNT = "count"
UNIT = "unit"


@dataclass(frozen=True)
class Plan:
    """Rows in cohorts, whose units are all treated alike. Only repeated readings need several."""

    time: Floats
    stress: Floats  # (row, column)
    cohort: Ints  # of each row
    counts: Floats  # of each cohort's units

    def rows(self, cohort: int) -> Ints:
        """Return a cohort's rows, in order of time."""
        rows = np.flatnonzero(self.cohort == cohort)
        return rows[self.time[rows].argsort(kind="stable")]


def read_plan(table: object, time: str, stresses: tuple[str, ...], labels: bool) -> pd.DataFrame:
    """Check a user's table, and leave out rows without units. ``labels`` allows a unit column."""
    needed = [time, *stresses, COUNT]
    columns = listing(map(repr, needed))
    if not isinstance(table, pd.DataFrame):
        raise DataError(f"It must be a DataFrame with the columns {columns}.")
    table = table.rename(columns=str).set_axis(range(1, len(table) + 1))
    if missing := [repr(name) for name in needed if list(table).count(name) != 1]:
        raise DataError(
            f"It needs one column named {listing(missing)}: the fit asks for {columns}."
        )
    kept = [*needed, UNIT] if labels and UNIT in table else needed
    if others := [repr(name) for name in table if name not in kept]:
        warn(f"The fit knows nothing of {listing(others)}, so the plan ignores that.", DataWarning)
    table = table[kept].copy()
    for name in needed:
        if table[name].dtype.kind in "mM":
            raise DataError(f"Column {name!r} needs numbers in the fit's unit, not dates or spans.")
        table[name] = pd.to_numeric(table[name], errors="coerce").astype(float)
    count = table[COUNT]
    refuse(table, COUNT, ~((count >= 0) & (count % 1 == 0)), "a whole number of units")
    refuse(table, time, ~(table[time] >= 0), "an age of 0 or more")
    for name in stresses:
        is_bad = ~np.isfinite(table[name]) & (table[time] > 0)
        refuse(table, name, is_bad, "a number, except at time 0")
    table = table[count > 0]
    if not (table[time] > 0).any():
        raise DataError(f"It ages no unit: no row has both {time!r} and {COUNT!r} above 0.")
    return table


def refuse(table: pd.DataFrame, column: str, is_bad: Mask | pd.Series, needed: str) -> None:
    """Name the rows in which a column lacks what it needs."""
    if is_bad.any():
        raise DataError(f"Column {column!r} needs {needed} ({rows_named(table.index[is_bad])}).")
