"""Read degradation paths from a long or a wide table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable

import numpy as np

from bayesdeg.data.paths import Paths
from bayesdeg.data.source import Source
from bayesdeg.data.table import Table, number_units, unit_id
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn


def read_paths(
    source: Source, *, unit: Hashable | None = None, time: Hashable, value: Hashable | None = None
) -> Paths:
    """Read repeated measurements of degrading units.

    Parameters
    ----------
    source : path or DataFrame
        A table, or a comma-separated UTF-8 file. The order of its rows does not matter.
    unit : str, optional
        The column of unit ids. Ids are text: ``007``, ``7`` and ``NA`` are three units.
    time : str
        The column of ages since the start of service, in any one unit.
    value : str, optional
        The column of measurements. With neither ``unit`` nor ``value`` the table is wide:
        every column but ``time`` is a unit.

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
    table = Table(source)
    if unit is None:
        table.require([time])
        columns = _unit_columns(table, time)
        grid = np.array([table.numbers(column) for column in columns])
        times = np.tile(table.ages(time, ~np.isnan(grid).all(axis=0)), len(columns))
        ids = np.repeat([unit_id(column) for column in columns], len(table.rows))
        values, rows = grid.ravel(), np.tile(table.rows, len(columns))
    else:
        table.require([unit, time, value])
        values, rows = table.numbers(value), table.rows
        times, ids = table.ages(time, ~np.isnan(values)), table.ids(unit, ~np.isnan(values))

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
    if unit is None:
        return Paths(units, index, times, values, "unit", str(time), "value", rows, _wide=True)
    return Paths(units, index, times, values, str(unit), str(time), str(value), rows)


def _unit_columns(table: Table, time: Hashable) -> list[Hashable]:
    columns = [name for i, name in enumerate(table.names) if name != time and not table.is_blank(i)]
    if not columns:
        raise DataError(f"A wide table needs a column for each unit beside {time!r}.")
    counts = Counter(map(unit_id, columns))
    if "" in counts:
        raise DataError("A column of the wide table has no name. Name it after its unit.")
    repeated = [repr(name) for name, count in counts.items() if count > 1]
    if repeated:
        raise DataError(f"Several columns are named {listing(repeated)}. Give each unit one.")
    return columns
