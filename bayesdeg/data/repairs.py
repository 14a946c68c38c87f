"""Cut each unit's readings at its repairs, into spells that each count as a unit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import unit_id
from bayesdeg.data.tables.ids import id_columns, id_name, number_units
from bayesdeg.data.tables.layout import folded
from bayesdeg.data.tables.options import ReadOptions
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

Columns = Hashable | Sequence[Hashable]


@dataclass(frozen=True)
class Spells:
    """Spells between repairs. The current ones come first, under their units' own ids."""

    names: tuple[str, ...]
    current: int  # how many of them are
    index: Ints  # each reading's spell
    starts: Floats  # (spell,)


def reset_column(reset: Any) -> Hashable | None:
    """Return a user's ``reset`` if it names a column, and not a table."""
    is_file = isinstance(reset, str) and Path(reset).suffix and Path(reset).expanduser().is_file()
    return None if is_file or not isinstance(reset, str | int) else reset


def read_spells(
    table: Table,
    reset: Any,
    columns: tuple[Columns, Hashable],  # of the ids and the times
    row: Ints,  # each reading's in the table
    ids: NDArray[Any],
    moments: Floats,  # as the table has them, with no start taken off
    starts: Floats,  # NaN where none was given
    options: ReadOptions,
) -> Spells:
    """Find the spells, and when each began.

    That is the date of its repair, or else a start of its own. Without either it is halfway between
    the readings on each side of the repair.
    """
    units, unit = number_units(ids)
    column = reset_column(reset)
    if column is None:
        repairs = _repairs(table, reset, columns, options)
        repaired, is_current = _last_repairs(repairs, units, unit, moments)
        stage: NDArray[Any] = repaired
    else:
        repaired = np.full(len(unit), -np.inf)
        is_current = np.full(len(units), True)
        stage = _reset_values(table, column, row, unit, moments)
    order = np.lexsort((stage, moments, unit))
    unit, moments, stage, repaired = (one[order] for one in (unit, moments, stage, repaired))
    is_first = np.diff(unit, prepend=-1) > 0
    is_head = is_first | (stage != np.roll(stage, 1))
    table.refuse(
        column,
        table.marked(row[order][~is_first & (stage < np.roll(stage, 1))]),
        "return to an earlier value",
        "It must take a new value at each repair, as a running count does. If the times start "
        f"again at each, give unit={[*id_columns(columns[0]), column]!r} in place of reset=.",
    )
    spell = np.cumsum(is_head) - 1
    given = pd.Series(starts[order]).groupby(spell)
    first = moments[is_head]
    is_later = ~is_first[is_head]
    before = np.where(is_later, np.roll(moments, 1)[is_head], -np.inf)
    names = np.array(units, object)[unit[is_head]]
    if not table.has_dates and (is_negative := given.max().isna() & (first < 0)).any():
        raise DataError(f"Unit {listing(dict.fromkeys(names[is_negative]))} has a negative time.")
    if (unclear := (given.nunique() > 1) | (given.max() > first)).any():
        raise DataError(
            f"Unit {listing(dict.fromkeys(names[unclear]))} has a start after its reading, or "
            "several starts between two repairs."
        )
    own = given.max().to_numpy()
    own = np.where(own >= before, own, np.nan)  # an earlier one is of the unit, and not the spell
    known = np.fmax(own, np.where(np.isfinite(repaired), repaired, np.nan)[is_head])
    plain = np.where(is_later, (before.clip(moments.min()) + first) / 2, first * table.has_dates)
    table.notes += _notes(np.isnan(known) & is_later, np.isnan(known) & ~is_later & table.has_dates)
    table.starts_assumed = bool(table.has_dates and np.isnan(starts).all())

    is_over = np.roll(is_later, -1) | ~is_current[unit[is_head]]
    number = np.arange(len(first)) - np.flatnonzero(~is_later)[unit[is_head]] + 1
    names[is_over] = [
        f"{n} (spell {k})" for n, k in zip(names[is_over], number[is_over], strict=True)
    ]
    if len(set(names)) < len(names):
        raise DataError("Some ids end in '(spell 1)' or the like, as past spells' do. Rename them.")
    placed = np.argsort(is_over, kind="stable")
    index = np.empty_like(spell)
    index[order] = np.argsort(placed)[spell]
    starts = np.where(np.isnan(known), plain, known)
    return Spells(tuple(names[placed]), int((~is_over).sum()), index, starts[placed])


def _notes(is_halved: Mask, is_assumed: Mask) -> list[str]:
    cases = {
        "Taken to begin halfway between two readings, as the repair has no date": is_halved,
        "Counted from the first reading, for want of a start": is_assumed,
    }
    return [f"{why}: {counted(int(one.sum()), 'spell')}" for why, one in cases.items() if one.any()]


def _reset_values(table: Table, column: Hashable, row: Ints, unit: Ints, moments: Floats) -> Ints:
    """Rank each unit's values of the column in the order of time.

    Readings before and after a repair may share their date, so that alone cannot order them.
    """
    table.fill_down(column)
    labels = table.labels(column)[row]
    is_blank = labels == ""
    first_filled = pd.Series(moments).mask(is_blank).groupby(unit).transform("min").to_numpy()
    remedy = "A blank can only mean that a unit has not been repaired yet. Fill these in."
    table.refuse(column, table.marked(row[is_blank & (moments > first_filled)]), "blank", remedy)
    value = number_units(labels)[1]
    seen = pd.Series(moments).groupby([unit, value])
    keys = [unit, seen.transform("min"), seen.transform("max"), value]
    return np.unique(np.column_stack(keys), axis=0, return_inverse=True)[1].ravel()


def _repairs(
    table: Table, reset: Any, columns: tuple[Columns, Hashable], options: ReadOptions
) -> pd.Series:
    """Read the repairs' times by unit, from a dict or a table with the readings' id columns."""
    unit, time = columns
    if isinstance(reset, Mapping | pd.Series):
        pairs = [
            (key, one) for key, times in reset.items() for one in pd.Series(np.atleast_1d(times))
        ]
        unit, reset = "unit", pd.DataFrame(pairs, columns=["unit", "repair"])
    if isinstance(reset, pd.DataFrame) and reset.empty:
        return pd.Series([], dtype=float)
    kept = {key: value for key, value in options.items() if key not in ("sheet", "header")}
    log = Table(reset, id_columns(unit), kept)  # type: ignore[arg-type]
    others = [name for name in log.names if name not in id_columns(unit)]
    found = [name for name in others if folded(name) == folded(time)]
    found = (
        found
        or [name for name in others if log.is_dated(name)]
        or [name for name in others if not log.is_text(name)]
    )
    if len(found) != 1:
        raise DataError(
            f"The table of repairs needs one column of times beside {id_name(unit)!r}, but has "
            f"{listing(map(repr, others)) or 'none'}. Name it {time!r}, as in the readings."
        )
    every = np.full(len(log.rows), True)
    times = log.times(found[0], every)
    if log.has_dates != table.has_dates:
        raise DataError(f"The repairs and column {time!r} must both be dates, or both be numbers.")
    table.provenance().check(log.provenance())
    return pd.Series(times, log.ids(unit, every))


def _last_repairs(
    repairs: pd.Series, units: tuple[str, ...], unit: Ints, moments: Floats
) -> tuple[Floats, Mask]:
    """Return each reading's latest repair or -inf, and the units read since their last."""
    place = pd.Index(units).get_indexer(repairs.index.map(unit_id))
    if (place < 0).any():
        unknown = listing(dict.fromkeys(repairs.index[place < 0]))
        warn(f"The repairs of {unknown} are not used, as no reading has that id.", DataWarning)
    log = pd.DataFrame({"unit": place.astype(np.int64), "at": repairs.to_numpy()})[place >= 0]
    log = log.assign(repair=log["at"]).sort_values("at")
    read = pd.DataFrame({"unit": unit.astype(np.int64), "at": moments}).sort_values("at")
    latest = pd.merge_asof(read.reset_index(), log, on="at", by="unit").set_index("index")
    last = read.groupby("unit")["at"].max()
    is_unread = (log.groupby("unit")["at"].max().reindex(last.index) > last).to_numpy()
    if is_unread.any():
        warn(
            f"No reading follows the last repair of {counted(int(is_unread.sum()), 'unit')} "
            f"({listing(np.array(units)[is_unread])}), so they get no remaining life. Read them "
            "once, or take failure_time from the date of the repair.",
            DataWarning,
        )
    return latest["repair"].sort_index().fillna(-np.inf).to_numpy(), ~is_unread
