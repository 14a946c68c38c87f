"""Read lives from rows of units, of groups, of inspections, or of spells of observation."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from bayesdeg.data.covariates import Covariates
from bayesdeg.data.events import (
    Event,
    all_failed,
    doubt_direction,
    doubt_last_ties,
    events_of_modes,
    read_events,
)
from bayesdeg.data.groups import GroupLike, group_columns, read_groups
from bayesdeg.data.indicators import baselines_of, covariate_columns
from bayesdeg.data.lifetimes import Lifetimes
from bayesdeg.data.modes import read_modes
from bayesdeg.data.stress import StressUnit, covariate_temperatures
from bayesdeg.data.tables.cells import Provenance, looks_dated, unit_id
from bayesdeg.data.tables.ids import beside_ids, id_name, listed_columns, number_units
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.source import Source
from bayesdeg.data.tables.table import COUNTS, Table
from bayesdeg.errors import DataError, rows_named
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_COUNTS = (
    rf"{COUNTS}|n|num|number|freq(uency)?|weights?|units|# ?(of )?\w+"
    r"|(n|no|num|number)( of| in)? \w+|\w+ (count|qty)"
)


def read_lifetimes(
    source: Source,
    *,
    time: Hashable,
    event: Hashable | None = None,
    unit: Hashable | list[Hashable] | None = None,
    entry: Hashable | None = None,
    count: Hashable | None = None,
    after: Hashable | None = None,
    failed: Any = None,
    covariates: Sequence[Hashable] | str | None = None,
    start: Any = None,
    end: Any = None,
    group: GroupLike = None,
    mode: Hashable | None = None,
    codes: Mapping[Any, str] | None = None,
    stress_unit: StressUnit = "auto",
    **options: Unpack[ReadOptions],
) -> Lifetimes:
    """Read lives: exact, censored on either side, grouped, or watched in several spells.

    Parameters
    ----------
    source : path or DataFrame
    time : str
        The column of ages at failure, or when last seen working. With ``after`` it is the first
        age at which a unit was seen failed, and is blank if it never was.
    event : str, optional
        The column that says which: words such as failed, censored, left and interval, letters such
        as F and S, or 1 and 0. Those follow the column's name, so under "Censored" a 1 or a yes is
        a survivor. Under a name such as "mode" or "cause", any mode is a failure and a blank a
        survivor. With ``after`` or ``end`` it may be left out, and so it may if every unit failed.
    unit : str or list of str, optional
        The column of ids, which covariate histories need. By default rows count from 1. With
        ``entry``, a unit may have a row for each spell in which it was watched.
    entry : str, optional
        The column of ages at which observation began, if earlier failures went unrecorded. A blank
        is 0.
    count : str, optional
        The column of how many units each row stands for.
    after : str, optional
        The column of the last age at which a unit was seen working.
    failed : value or list, optional
        The values of ``event`` that mean failure. All others mean survival. With no ``event``,
        "all" confirms that every unit failed.
    covariates : list of str, optional
        Columns of this table, whose values held during each row's spell. ``fit`` uses them. Text
        gives indicators, as for ``read_covariates``.
    start : str, date or dict, optional
        If the times are dates: when each unit entered service, as for ``read_paths``.
    end : date or float, optional
        When observation ended, for survivors whose ``time`` is blank.
    group : str, list of str or dict, optional
        The column of each unit's lot, supplier, site or design; or a dict of these by unit.
    mode : str, optional
        The column of each failure's mode, so that each mode is fitted apart. With no ``event``,
        a blank or a word such as "censored" there marks a survivor.
    codes : dict, optional
        What values of ``event`` mean: "failed", "censored", "left" or "interval". For SurPyval's,
        ``{0: "failed", 1: "censored", -1: "left"}``.
    stress_unit : {"auto", "celsius", "kelvin", "fahrenheit"} or dict
        The unit of a temperature among the covariates, as for ``read_covariates``.
    **options
        As for ``read_paths``.

    Returns
    -------
    Lifetimes

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"km": [6700, 6950], "state": ["failed", "censored"]})
    >>> read_lifetimes(table, time="km", event="state")
    Lifetimes: 2 units, 1 failed, at 6700 to 6950 km
    >>> table = pd.DataFrame({"from": [0, 1, 2], "to": [1, 2, None], "n": [2, 3, 60]})
    >>> read_lifetimes(table, after="from", time="to", count="n").count.tolist()
    [2, 3, 60]
    """
    if event is None and after is None and end is None and str(failed) != "all":
        event = mode
    is_complete = event is None and after is None and end is None
    if event is None and (codes or not (failed is None or (is_complete and str(failed) == "all"))):
        raise DataError("Give event=, the column that says whether each unit failed.")
    names = listed_columns(covariates)
    others = [*names, *(one for one in group_columns(group, unit) if one not in names)]
    others += [] if mode is None or mode == event else [mode]
    table = Table(source, [*beside_ids(unit, others), time, event, entry, count, after], options)
    every = np.full(len(table.rows), True)
    if unit is None:
        ids = np.arange(1, len(every) + 1).astype(str)
    else:
        ids = table.ids(unit, every, may_merge=entry is not None)
    starts = table.starts(start, time if after is None else after, ids, every)
    events = None
    if event is not None and event == mode and failed is None and not codes:
        events = events_of_modes(table, event)
    elif event is not None:
        events = read_events(table, event, failed, codes, holds_modes=event == mode)
    if is_complete:
        events = all_failed(table, is_confirmed=failed is not None)
    times, afters, has_failed = _ages(table, time, after, events, starts, end)
    entries = np.zeros(len(times))
    if entry is not None:
        entries = np.nan_to_num(_maybe_ages(table, entry, starts))
        is_late = (entries > times) | (entries == times) & has_failed
        table.refuse(entry, is_late, "late entry", f"Observation must begin before {time!r}.")
    counts = _counts(table, count)
    values = covariate_columns(table, names)
    for name, own in values.items():
        table.refuse(name, np.isnan(own), "missing value", "Fill them in.")
    temperatures = covariate_temperatures(table, names, values, stress_unit)
    if count is None:
        table.doubt_counts(_COUNTS, "If each row stands for that many units, give it as count=.")

    rows = np.flatnonzero(counts)
    units, index = number_units(ids[rows])
    order = np.lexsort((has_failed[rows], times[rows], entries[rows], index))
    index, rows = index[order], rows[order]
    is_last = np.diff(index, append=-1) != 0
    if not is_last.all():
        _check_spells(table, id_name(unit), entry, rows, is_last, entries, times, has_failed)
        for column, own in [(count, counts), (start, starts)]:
            if own is not None:
                differs = table.marked(rows[:-1][~is_last[:-1] & (np.diff(own[rows]) != 0)])
                table.refuse(column, differs, "change within a unit", "Make its rows agree.")
    first = rows[np.roll(is_last, 1)]
    last = rows[is_last]
    if is_complete and failed is None:
        doubt_last_ties(time, times[last], counts[last])
    elif event is not None and failed is None and not codes and (afters == times).all():
        doubt_direction(table, event, times[last], has_failed[last], counts[last])
    has_gap = np.flatnonzero(~is_last[:-1] & (entries[rows[1:]] > times[rows[:-1]]))

    roles = {"unit": unit, "time": time, "event": event, "entry": entry}
    roles["start"] = start if isinstance(start, str) else None
    given = {"count": count, "after": after, "failed": failed, "covariates": names or None}
    given["codes"] = {unit_id(code): word for code, word in codes.items()} if codes else None
    given["group"] = group if isinstance(group, str | list) else None
    given["mode"] = mode
    modes = None if mode is None else read_modes(table, mode, last, has_failed, mode == event)
    groups = read_groups(table, group, rows, index, ids[rows])
    how = table.provenance(**roles, **{k: v for k, v in given.items() if v is not None})
    lives = Lifetimes(
        units,
        times[last],
        has_failed[last],
        entries[first],
        "unit" if unit is None else id_name(unit),
        table.time_name(time),
        np.maximum(afters, entries)[last],
        counts[last],
        index[has_gap],
        np.column_stack([times[rows[has_gap]], entries[rows[has_gap + 1]]]),
        groups=groups,
        modes=modes,
        provenance=how,
        starts=None if starts is None else starts[last],
    )
    if not names:
        return lives
    values = {name: own[rows] for name, own in values.items()}
    baselines = baselines_of(table, names)
    return _with_covariates(lives, names, index, times[rows], values, temperatures, baselines)


def _maybe_ages(table: Table, column: Hashable, starts: Floats | None) -> Floats:
    """Read ages of which any may be blank or infinite, which gives NaN."""
    return table.ages(column, np.full(len(table.rows), False), starts, endless=True)


def _ages(
    table: Table,
    time: Hashable,
    after: Hashable | None,
    events: Ints | None,
    starts: Floats | None,
    end: Any,
) -> tuple[Floats, Floats, Mask]:
    """Return each row's last age, the last at which it was seen working, and whether it failed."""
    if after is None and end is None:
        times = table.ages(time, np.full(len(table.rows), True), starts)
    else:
        times = _maybe_ages(table, time, starts)
    seen = np.full(len(times), np.nan) if after is None else _maybe_ages(table, after, starts)
    if events is None:
        failure = Event.FAILED if after is None else Event.FAILED_BETWEEN
        events = np.where(np.isnan(times), Event.SURVIVED, failure)
    else:
        remedy = "Give after=, the column of the last age at which it was seen working."
        lacks = (events == Event.FAILED_BETWEEN) & np.isnan(seen)
        table.refuse(time, lacks, "failure in an interval with no beginning", remedy)
    has_failed = events != Event.SURVIVED
    is_left = events == Event.FAILED_BEFORE
    remedy = f"A survivor has one last age: leave {time!r} blank, or make the two equal."
    table.refuse(after, ~has_failed & (seen > 0) & (times > seen), "unclear survivor", remedy)
    table.refuse(after, seen > times, "reversed interval", f"It may not come after {time!r}.")
    remedy = "A left-censored unit was never seen working: write 'interval', or leave this blank."
    table.refuse(after, is_left & (seen > 0) & (seen < times), "unclear row", remedy)

    times = np.where(np.isnan(times) & (~has_failed | is_left), seen, times)
    if end is not None:
        times = np.where(np.isnan(times) & ~has_failed, _ages_at_end(table, end, starts), times)
        table.refuse(time, times < 0, "unit that starts after the end", "Check end=.")
    table.refuse(time, np.isnan(times), "missing time", "Fill in or remove these.")
    remedy = "A life must be above 0: give the age, however small, or remove these rows."
    table.refuse(time, (times == 0) & has_failed, "failure at age zero", remedy)
    is_exact = ~has_failed | ((events == Event.FAILED) & np.isnan(seen))
    return times, np.where(is_exact, times, np.where(is_left, 0.0, np.nan_to_num(seen))), has_failed


def _ages_at_end(table: Table, end: Any, starts: Floats | None) -> Floats:
    had_dates = table.has_dates
    moment = table.moments([end], "end")
    if not np.isfinite(moment[0]) or had_dates != looks_dated([end]):
        raise DataError(f"end must be {'a date' if had_dates else 'a number'}, as the times are.")
    return table.since(np.repeat(moment, len(table.rows)), starts)


def _counts(table: Table, column: Hashable | None) -> Ints:
    if column is None:
        return np.ones(len(table.rows), np.intp)
    counts = table.numbers(column)
    is_bad = ~((counts >= 0) & (counts < 1e12) & (counts % 1 == 0))
    table.refuse(column, is_bad, "impossible count", "Give whole numbers, from 0 up.")
    if not counts.any():
        raise DataError(f"Column {column!r} is 0 in every row, so there are no units.")
    if not counts.all():
        table.notes.append(f"Passed over for a count of 0: {rows_named(table.rows[counts == 0])}")
    return counts.astype(np.intp)


def _check_spells(
    table: Table,
    unit: Hashable,
    entry: Hashable | None,
    rows: Ints,  # by unit and age
    is_last: Mask,
    entries: Floats,
    times: Floats,
    has_failed: Mask,
) -> None:
    """Refuse a unit's several rows unless they are spells that follow one another."""
    earlier = rows[~is_last]
    later = rows[np.roll(~is_last, 1)]
    if entry is None:
        remedy = (
            "Give each unit one row, or entry= if its rows are spells of observation, or unit= "
            "more columns if they are of other units."
        )
        table.refuse(unit, table.marked(np.r_[earlier, later]), "repeated id", remedy)
    overlaps = entries[later] < times[earlier] * (1 - 1e-12)
    remedy = "A unit's rows must be spells that do not overlap."
    bad = table.marked(np.r_[earlier[overlaps], later[overlaps]])
    table.refuse(unit, bad, "repeated id", remedy)
    remedy = "A unit fails once, in its last row. Give a repaired or replaced one a new id."
    table.refuse(unit, table.marked(later[has_failed[earlier]]), "row after a failure", remedy)


def _with_covariates(
    lives: Lifetimes,
    names: list[Hashable],
    unit: Ints,
    times: Floats,
    values: dict[str, Floats],
    temperatures: dict[str, str],
    baselines: dict[str, str],
) -> Lifetimes:
    """Make a history of the rows. With one row for each unit, the values are fixed for life."""
    is_fixed = len(unit) == len(lives)
    how = lives.provenance
    kept = np.r_[True, (np.diff(unit) != 0) | (np.diff(times) != 0)]  # a spell may have no length
    roles = {"unit": how.columns["unit"], "time": None if is_fixed else how.columns["time"]}
    covariates = Covariates(
        tuple(values),
        lives.units,
        unit[kept],
        np.full(len(unit), np.inf) if is_fixed else times[kept],
        np.column_stack(list(values.values()))[kept],
        lives.unit_name,
        "time" if is_fixed else lives.time_name,
        temperatures,
        baselines,
        provenance=Provenance(roles | {"columns": names}, how.time_unit, has_gaps=not is_fixed),
    )
    if not is_fixed and (len(lives.gaps) or lives.entry.any()):
        note = "While a unit was not watched, its covariates are taken to be those of its next row"
        how = replace(how, notes=(*how.notes, note))
    return replace(lives, covariates=covariates, provenance=how)
