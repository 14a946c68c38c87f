"""Read degradation paths from a long or a wide table."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.arrays import Floats, Mask
from bayesdeg.data.options import ReadOptions
from bayesdeg.data.paths import Paths
from bayesdeg.data.source import Source
from bayesdeg.data.table import Table, number_units, unit_id
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn


def read_paths(
    source: Source,
    *,
    unit: Hashable | None = None,
    time: Hashable,
    value: Hashable | None = None,
    start: Any = None,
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
    table = Table(source, [unit, time, value], options)
    if unit is None:
        columns = _unit_columns(table, time)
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
    how = table.provenance(
        unit=unit, time=time, value=value, start=start if isinstance(start, str) else None
    )
    if starts is not None:
        own = pd.Series(starts[kept][order]).groupby(index)
        if (own.nunique() > 1).any():
            raise DataError(
                f"Unit {listing(np.array(units)[own.nunique() > 1])} has several different starts."
            )
        starts = own.first().to_numpy()
    return Paths(units, index, times, values, *names, rows, unit is None, _how=how, _starts=starts)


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
