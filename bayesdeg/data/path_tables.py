"""Read repeated measurements from a long table, a wide one, or one whose rows are units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.groups import GroupLike, group_columns, read_groups
from bayesdeg.data.paths import Paths
from bayesdeg.data.repairs import read_spells, reset_column
from bayesdeg.data.stress import StressUnit, read_stresses, stress_columns
from bayesdeg.data.tables.cells import is_empty, unit_id
from bayesdeg.data.tables.headers import (
    are_positions,
    check_rescaled_times,
    doubt_header_times,
    is_row_of_times,
)
from bayesdeg.data.tables.ids import beside_ids, id_columns, id_name, listed_columns, number_units
from bayesdeg.data.tables.layout import folded, is_datum
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import COUNTS, Table
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_NOT_A_UNIT = re.compile(
    r"\b(average|avg|mean|median|std|stdev|sd|min(imum)?|max(imum)?|total|sum|limit|threshold"
    r"|spec|[lu]sl|[lu]cl|target)\b"
)
_LABELLED = re.compile(r"(\D*?)(\d+(?:[.,]\d+)*)(\D*)")  # a time such as "day 7" or "100 h"


@dataclass(frozen=True)
class _Cells:
    """Every place where a reading may stand. An empty one's value is NaN."""

    table: Table
    row: Ints  # in the table
    ids: NDArray[Any]
    times: Floats
    values: Floats
    censoring: Ints
    starts: Floats | None
    names: tuple[str, str, str]  # of the unit, the time and the value
    place: str  # of the values, for messages


def read_paths(
    source: Source,
    *,
    unit: Hashable | list[Hashable] | None = None,
    time: Hashable | Sequence[Any] | None = None,
    value: Hashable | None = None,
    columns: Sequence[Hashable] | str | None = None,
    start: Any = None,
    stress: Hashable | Sequence[Hashable] | None = None,
    stress_unit: StressUnit = "auto",
    group: GroupLike = None,
    reset: Any = None,
    **options: Unpack[ReadOptions],
) -> Paths:
    """Read repeated measurements of degrading units.

    Parameters
    ----------
    source : path or DataFrame
        A table, or a text, xlsx or Parquet file. The order of its rows does not matter.
    unit : str or list of str, optional
        The column of unit ids. Ids are text: ``007``, ``7`` and ``NA`` are three units. Those of
        several columns are joined, as in ``48/1``.
        With no ``value``, each row is a unit and the header holds the times; a column with no
        name is then given by its position, as ``unit=0``. With ``time`` and ``columns``, the table
        is wide, and each id has a unit in each of those columns.
    time : str or list, optional
        The column of ages since the start of service, in any one unit; or of dates. If rows are
        units and there is no header, the list of times.
    value : str, optional
        The column of measurements. One such as ``<0.05`` is censored at that limit of detection.
        With neither ``unit`` nor ``value`` the table is wide:
        every column but ``time`` is a unit.
    columns : list of str, optional
        Which columns of a wide table are units; or, if rows are units, which are readings.
    start : str, date or dict, optional
        When each unit's age was 0: a column, one date, or a dict by unit. For dates the default
        is the unit's first reading.
    stress : str or list of str, optional
        The columns of an accelerated test's stresses. A row's stress held since the reading
        before, so it may be fixed for a unit or change in steps.
    stress_unit : {"auto", "celsius", "kelvin", "fahrenheit", None} or dict
        The unit of the temperature among them, or None if there is none; or a dict of these by
        column. "auto" goes by the columns' names, and warns if it must guess.
    group : str, list of str or dict, optional
        The column of each unit's lot, supplier, site or design; or a dict of these by unit.
    reset : str, path, DataFrame or dict, optional
        When units were renewed: a column that takes a new value at each repair; or the repairs'
        times, as a table with the ``unit`` columns or a dict by unit. Each spell between repairs is
        fitted as a unit, and only the current ones are forecast. It needs a long table.
    time_unit : {"seconds", "minutes", "hours", "days", "weeks", "months", "years"}, optional
        The unit of the ages. Dates become days and durations hours, unless this says otherwise.
    header : bool, optional
        Whether a file's first row holds names, if that is not clear. Without them, columns are
        given by position from 0.
    durations : {"h:m", "m:s", "h:m:s", "d:h:m", "h:m:s:ms", "d:h:m:s"}, optional
        What the parts of a time such as ``12:30`` are.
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
    stresses = stress_columns(stress)
    others = [*stresses, *(one for one in group_columns(group, unit) if one not in stresses)]
    if reset is not None and (unit is None or value is None):
        raise DataError("reset= needs a long table, with unit, time and value.")
    chosen = None if columns is None else listed_columns(columns)
    is_listed = isinstance(time, list | range | np.ndarray | pd.Index | pd.Series)
    has_columns = value is None and (unit is None or bool(chosen))
    if value is None and (is_listed or (unit is not None and time is None)):
        listed: list[Any] | None = list(time) if is_listed else None  # type: ignore[arg-type]
        cells = _by_row(source, unit, listed, chosen, start, others, options)
        time = listed
    elif time is None or is_listed or not (has_columns or None not in (unit, value)):
        raise DataError(
            "Give both unit and value with time for a long table, time alone if each column is a "
            "unit, or unit alone if each row is one."
        )
    elif has_columns:
        if group_columns(group, unit):
            raise DataError("Each column is a unit, so give group= as a dict by unit.")
        wanted = [*beside_ids(unit, stresses), time, *(chosen or ())]
        cells = _wide(Table(source, wanted, options), unit, time, chosen, start, stresses)
    elif chosen is not None:
        raise DataError("columns= is for a wide table. In a long one, use paths.select.")
    else:
        wanted = [*beside_ids(unit, others), time, value, reset_column(reset)]
        cells = _long(Table(source, wanted, options), unit, time, value, start, reset is not None)

    table = cells.table
    kept = _filled(cells)
    current = None
    if reset is None:
        units, index = number_units(cells.ids[kept])
    else:
        cells, units, index, current = _in_spells(cells, kept, reset, (unit, time), options)
    order = np.lexsort((cells.values[kept], cells.times[kept], index))
    index, kept = index[order], kept[order]
    times, row = cells.times[kept], cells.row[kept]

    roles: dict[str, Any] = {"unit": unit, "time": time, "value": value}
    roles["start"] = start if isinstance(start, str) else None
    roles |= {"columns": chosen} if has_columns and unit is not None else {}
    steps = None
    if stresses:
        steps = read_stresses(table, stresses, stress_unit, row, index, times)
        _doubt_skipped_steps(cells, kept[(np.diff(steps.bounds) > 1)[index]])
        temperatures = dict(zip(steps.names, steps.temperatures, strict=True))
        roles |= {"stress": stresses, "stress_unit": temperatures}
    elif stress_unit != "auto":
        raise DataError("stress_unit needs stress=, the column that it describes.")
    doubt_repeats(index, times, table.rows[row], time if isinstance(time, str) else cells.names[1])
    _doubt_units(units, index, cells.values[kept], is_wide=unit is None, is_chosen=bool(chosen))
    groups = read_groups(table, group, row, index, cells.ids[kept])
    roles |= {"group": group} if isinstance(group, str | list) else {}
    roles |= {"reset": reset} if reset_column(reset) is not None else {}
    table.doubt_counts(COUNTS, "Each row is taken as one unit's.")
    starts = None if cells.starts is None else one_start_each(cells.starts[kept], index, units)
    arrays = index, times, cells.values[kept]
    extras: dict[str, Any] = {"provenance": table.provenance(**roles), "starts": starts}
    extras["censoring"] = cells.censoring[kept]
    is_wide = unit is None and not is_listed
    return Paths(
        units, *arrays, *cells.names, table.rows[row], is_wide, steps, groups, current, **extras
    )


def _in_spells(
    cells: _Cells, kept: Ints, reset: Any, columns: tuple[Any, Any], options: ReadOptions
) -> tuple[_Cells, tuple[str, ...], Ints, int]:
    """Return the cells with ages since repair, the spells, each reading's, and how many go on."""
    assert cells.starts is not None
    readings = cells.row[kept], cells.ids[kept], cells.times[kept], cells.starts[kept]
    spells = read_spells(cells.table, reset, columns, *readings, options)
    starts = np.full(len(cells.times), np.nan)
    starts[kept] = spells.starts[spells.index]
    aged = replace(cells, times=cells.table.since(cells.times, starts), starts=starts)
    return aged, spells.names, spells.index, spells.current


def _long(
    table: Table, unit: Any, time: Hashable, value: Hashable, start: Any, has_repairs: bool
) -> _Cells:
    """Read a row for each reading. With repairs, times stay as they are and starts may lack."""
    values, censoring = table.readings(value)
    is_read = ~np.isnan(values)
    ids = table.ids(unit, is_read, may_merge=True)
    if has_repairs:
        times = table.times(time, is_read)
        given = table.starts(start, time, ids, np.full(len(ids), False))
        starts: Floats | None = np.full(len(ids), np.nan) if given is None else given
    else:
        times, starts = ages_and_starts(table, time, start, ids, is_read)
    names = id_name(unit), table.time_name(time), str(value)
    return _Cells(
        table,
        np.arange(len(ids)),
        ids,
        times,
        values,
        censoring,
        starts,
        names,
        f"column {value!r}",
    )


def _wide(
    table: Table,
    unit: Any,  # the columns that tell blocks of rows apart, if there are any
    time: Hashable,
    chosen: list[Hashable] | None,
    start: Any,
    others: list[Hashable],
) -> _Cells:
    others = [time, *others, *(name for name in table.names if folded(name) == folded(start) != "")]
    columns = chosen or _unit_columns(table, others)
    grid, censoring = map(np.array, zip(*map(table.readings, columns), strict=True))
    count = len(table.rows)
    ids: NDArray[Any] = np.repeat([unit_id(column) for column in columns], count)
    if unit is not None:
        blocks = table.ids(unit, ~np.isnan(grid).all(axis=0), may_merge=True)
        ids = np.tile(blocks, len(columns)) + "/" + ids.astype(object)
    pairs = zip(np.split(ids, len(grid)), ~np.isnan(grid), strict=True)
    ages, starts = zip(
        *(ages_and_starts(table, time, start, own, read) for own, read in pairs), strict=True
    )
    return _Cells(
        table,
        np.tile(np.arange(count), len(grid)),
        ids,
        np.concatenate(ages),
        grid.ravel(),
        censoring.ravel(),
        None if starts[0] is None else np.concatenate(starts),
        ("unit", table.time_name(time), "value"),
        "the units' columns",
    )


def _by_row(
    source: Source,
    unit: Any,
    listed: list[Any] | None,
    chosen: list[Hashable] | None,
    start: Any,
    stresses: list[Hashable],
    options: ReadOptions,
) -> _Cells:
    """Take the times from the header, or from the user's list if there is no header."""
    named = [
        part for part in id_columns(unit) if isinstance(part, str) and part.strip("0123456789")
    ]
    is_named = bool(named) and named == id_columns(unit)
    stated = options.get("header")
    header = "named" if is_named else "first" if listed is None or stated else "none"
    table = Table(source, [*beside_ids(named or None, stresses), *(chosen or ())], options, header)
    titles = list(table.names)
    parts = [_id_column(table, part, listed is not None) for part in id_columns(unit)]
    others = [
        name for name in table.names if name in [*parts, *stresses] or folded(name) == folded(start)
    ]
    columns = chosen or [
        name
        for i, name in enumerate(table.names)
        if name not in others and not table.is_blank(i) and not table.is_text(name)
    ]
    if listed is None:
        columns, listed = _header_times(columns)
        if not chosen:
            _doubt_unnamed(table, table.names.index(parts[0]))
    while len(columns) > len(listed) and not table.sample(table.names.index(columns[-1])):
        columns = columns[:-1]  # as after a closing separator
    if len(listed) != len(columns) or not columns:
        raise DataError(
            f"There are {counted(len(listed), 'time')} for {counted(len(columns), 'column')} of "
            "readings. If rows are units, the header or time= must give each column's time."
        )
    may_be_times = header == "none" and stated is None
    if may_be_times:
        heads = table.head(parts[:1]).ravel().tolist()
        if is_row_of_times(table.head(columns), heads, listed, table.rows[0]):
            table.drop_first_row("the times")
            may_be_times = False
    grid, censoring = map(np.transpose, zip(*map(table.readings, columns), strict=True))
    every = np.arange(len(table.rows))
    is_read = ~np.isnan(grid)
    moments = table.moments(listed, "The header")
    ids = table.ids(parts, is_read.any(axis=1)) if parts else (every + 1).astype(str)
    if may_be_times:
        check_rescaled_times(grid, moments, table.rows[0])
    elif header == "first" and not stated and listed == columns:
        corner = titles[table.names.index(parts[0])]
        doubt_header_times(corner, table.labels(parts[0]).tolist(), moments, grid)
    starts = table.starts(start, None, ids, is_read.any(axis=1))
    if starts is None and table.has_dates:
        table.starts_assumed = True
        starts = np.where(is_read, moments, np.inf).min(axis=1).clip(max=np.nanmax(moments))
    row = np.repeat(every, len(columns))
    starts = None if starts is None else starts[row]
    times = table.since(np.tile(moments, len(every)), starts)
    is_bad = (~(times >= 0) | np.isinf(times)).reshape(grid.shape) & is_read
    if is_bad.any():
        wrong = [repr(one) for one, bad in zip(listed, is_bad.any(axis=0), strict=True) if bad]
        raise DataError(f"The times {listing(wrong)} are no ages or dates since the start.")
    names = id_name(unit) if is_named else "unit", table.time_name("time"), "value"
    return _Cells(
        table,
        row,
        ids[row],
        times,
        grid.ravel(),
        censoring.ravel(),
        starts,
        names,
        "the units' rows",
    )


def _id_column(table: Table, given: Any, has_times: bool) -> Hashable:
    """Find a column of ids by name or by position. A number in a header of times is no name."""
    if given != "" and given in table.names and (has_times or isinstance(given, str)):
        return given
    return table.name_at(int(given) if are_positions([given]) else given or 0)


def _doubt_unnamed(table: Table, first: int) -> None:
    """Warn of numbers with no heading. Before the ids, they are the rows' own."""
    unnamed = [i for i, name in enumerate(table.names) if i > first and not folded(name)]
    lost = [i + 1 for i in unnamed if any(map(is_datum, table.sample(i)))]
    if lost:
        warn(f"Column {listing(lost)} has no time in the header, and is not used.", DataWarning)


def _header_times(columns: list[Hashable]) -> tuple[list[Hashable], list[Any]]:
    """Return the columns whose names are times, and those. They may be labelled, as "100 h" is."""
    plain = [name for name in columns if not is_empty(name) and is_datum(name)]
    matches = {name: match for name in columns if (match := _LABELLED.fullmatch(folded(name)))}
    labels = Counter((match[1], match[3]) for match in matches.values())
    if not labels or len(plain) >= max(labels.values()):
        timed = {name: name for name in plain}
    else:
        label = labels.most_common(1)[0][0]
        timed = {name: one[2] for name, one in matches.items() if (one[1], one[3]) == label}
    odd = [
        repr(name) for name in columns if name not in timed and re.search(r"^$|\d", folded(name))
    ]
    if odd or len(set(columns)) < len(columns):
        raise DataError(
            f"The header must hold each column's time once, written alike; see "
            f"{listing(odd or columns)}. Name the columns of readings with columns=."
        )
    left = [repr(name) for name in columns if name not in timed]
    if left and timed:
        warn(f"The columns {listing(left)} have no time, and are not used.", DataWarning)
    return list(timed), list(timed.values())


def ages_and_starts(
    table: Table, time: Hashable, start: Any, ids: NDArray[Any], needed: Mask
) -> tuple[Floats, Floats | None]:
    """Return each row's age and its unit's start, which for dates defaults to its first reading."""
    starts = table.starts(start, time, ids, needed)
    if starts is None and table.is_dated(time):
        table.starts_assumed = True
        starts = (
            pd.Series(table.times(time, needed))
            .where(needed)
            .groupby(ids)
            .transform("min")
            .to_numpy()
        )
    used = None if starts is None else np.where(needed, starts, np.nan)
    return table.ages(time, needed, used), starts


def _unit_columns(table: Table, others: list[Hashable]) -> list[Hashable]:
    """Return the columns that are neither one of the ``others``, the time first, nor remarks."""
    columns = [n for i, n in enumerate(table.names) if n not in others and not table.is_blank(i)]
    counts = Counter(map(unit_id, columns))
    repeated = [repr(name) for name, count in counts.items() if count > 1 and name]
    if repeated:
        raise DataError(f"Several columns are named {listing(repeated)}. Give each unit one.")
    columns = [name for name in columns if not table.is_text(name)]
    if not columns:
        raise DataError(f"A wide table needs a column for each unit beside {others[0]!r}.")
    if "" in map(unit_id, columns):
        raise DataError("A column of the wide table has no name. Name it after its unit.")
    return columns


def _filled(cells: _Cells) -> Ints:
    """Return the places that have a reading, and warn of the rest."""
    kept = ~np.isnan(cells.values)
    if not kept.any():
        raise DataError(f"There are no readings in {cells.place}.")
    if not kept.all():
        lost = sorted(set(cells.ids.tolist()) - set(cells.ids[kept].tolist()) - {""})
        warn(
            f"Skipped {counted(int((~kept).sum()), 'empty reading')} in {cells.place} "
            f"({rows_named(cells.table.rows[cells.row[~kept]])})."
            + (f" These units have no reading at all: {listing(lost)}." if lost else ""),
            DataWarning,
        )
    return np.flatnonzero(kept)


def _doubt_skipped_steps(cells: _Cells, stepped: Ints) -> None:
    """Warn of empty readings of units whose stress changes. ``stepped`` are their other cells."""
    is_skipped = np.isnan(cells.values) & np.isin(cells.ids, np.unique(cells.ids[stepped]))
    if is_skipped.any():
        warn(
            "The stress beside an empty reading is skipped with it "
            f"({rows_named(cells.table.rows[cells.row[is_skipped]])}), and the next reading's is "
            "taken to have held instead. If the stress changed there, that step comes too early: "
            "see paths.stress_schedule(), and supply the reading or leave the unit out.",
            DataWarning,
        )


def doubt_repeats(unit: Ints, times: Floats, rows: NDArray[Any], column: str) -> None:
    """Warn of sorted readings that share their unit and time."""
    repeated = (np.diff(unit) == 0) & (np.diff(times) == 0)
    if repeated.any():
        warn(
            f"Column {column!r} has {counted(int(repeated.sum()), 'repeated time')} within a unit "
            f"({rows_named(rows[1:][repeated])}). They are kept as separate readings: remove "
            "them if they are copies, or give unit= more columns if they are of other units.",
            DataWarning,
        )


def _doubt_units(
    units: tuple[str, ...], unit: Ints, values: Floats, is_wide: bool, is_chosen: bool
) -> None:
    """Warn of units named like an average or a limit, or that are a wide table's one constant."""
    is_odd = np.array([bool(_NOT_A_UNIT.search(name.lower().replace("_", " "))) for name in units])
    is_odd &= ~is_odd.all()
    if is_wide:
        own = pd.Series(values).groupby(unit)
        is_flat = ((own.nunique() == 1) & (own.size() > 3)).to_numpy()
        is_odd |= is_flat & (2 * is_flat.sum() < len(units))
    if is_odd.any() and not is_chosen:
        remedy = (
            "Name the real ones with columns=" if is_wide else "Leave them out with paths.select"
        )
        warn(
            f"These are read as units, but look like an average or a limit: "
            f"{listing(map(repr, np.array(units)[is_odd].tolist()))}. {remedy}.",
            DataWarning,
        )


def one_start_each(starts: Floats, unit: Ints, units: tuple[str, ...]) -> Floats:
    """Reduce the readings' starts to one for each unit."""
    own = pd.Series(starts).groupby(unit)
    if (own.nunique() > 1).any():
        raise DataError(
            f"Unit {listing(np.array(units)[own.nunique() > 1])} has several different starts."
        )
    return own.first().to_numpy()
