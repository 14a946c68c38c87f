"""Read usage and environment records."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Unpack

import numpy as np

from bayesdeg.data.covariates import Covariates
from bayesdeg.data.options import ReadOptions
from bayesdeg.data.source import Source
from bayesdeg.data.table import Table, number_units
from bayesdeg.errors import DataError, listing


def read_covariates(
    source: Source,
    *,
    time: Hashable | None,
    columns: Sequence[Hashable] | str,
    unit: Hashable | None = None,
    **options: Unpack[ReadOptions],
) -> Covariates:
    """Read a history for each unit, or one calendar series that units share.

    A record at time t holds since the record before it. Steps may be uneven.

    Parameters
    ----------
    source : path or DataFrame
    time : str or None
        The column of each unit's age, or of calendar time if there is no ``unit``. With None
        the table has one row per unit, whose values are fixed for life.
    columns : list of str
        The covariates.
    unit : str, optional
        The column of unit ids.
    **options
        As for ``read_paths``. Dates stay on the calendar, and are lined up with units' starts.

    Raises
    ------
    DataError
        For a missing column or value, text in place of a number, or two records at one time.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"day": [1, 2, 3], "UV": [30.5, 12.0, 41.2]})
    >>> read_covariates(table, time="day", columns=["UV"])
    Covariates: 3 records of UV in one series, at 1 to 3 day
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        raise DataError("columns must name at least one covariate.")
    if time is None and unit is None:
        raise DataError("Give time, or unit for covariates that are fixed for each unit's life.")
    table = Table(source, [unit, time, *names], options)
    every = np.full(len(table.rows), True)
    if unit is None:
        units: tuple[str, ...] = ()
        index, times = np.zeros(len(every), dtype=np.intp), table.times(time, every)
    else:
        units, index = number_units(table.ids(unit, every))
        times = np.full(len(every), np.inf)
        if time is not None:
            times = (table.times if table.is_dated(time) else table.ages)(time, every)

    def places(bad: np.ndarray) -> str:
        owners = [f"unit {units[i]}" if units else "the series" for i in index[bad]]
        when = [f" at {t:g}" if time is not None else "" for t in times[bad]]
        return listing(dict.fromkeys(map(str.__add__, owners, when)), most=5)

    values = np.column_stack([table.numbers(name) for name in names])
    for name, empty in zip(names, np.isnan(values).T, strict=True):
        remedy = f"They are of {places(empty)}. Fill them in, or remove the rows to leave a gap."
        table.refuse(name, empty, "missing value", remedy)
    order = np.lexsort((times, index))
    repeated = ~every
    repeated[order[1:]] = (np.diff(index[order]) == 0) & (times[order][1:] == times[order][:-1])
    remedy = f"Keep one record of {places(repeated)}"
    remedy += "." if unit is not None else ", or give unit= if each unit has its own history."
    table.refuse(unit if time is None else time, repeated, "repeated record", remedy)
    return Covariates(
        tuple(map(str, names)),
        units,
        index[order],
        times[order],
        values[order],
        "unit" if unit is None else str(unit),
        "time" if time is None else table.time_name(time),
        _how=table.provenance(unit=unit, time=time, columns=names),
    )
