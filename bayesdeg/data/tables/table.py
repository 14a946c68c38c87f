"""Interpret a table's columns as numbers, times or ids, with errors that name the rows."""

from __future__ import annotations

import datetime as dt
import difflib
import re
import unicodedata
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import (
    Provenance,
    is_missing,
    looks_dated,
    parse_dates,
    parse_number,
    styles_of,
)
from bayesdeg.data.tables.options import SECONDS, ReadOptions, check_read_options
from bayesdeg.data.tables.source import Source, folded, read_cells
from bayesdeg.errors import DataError, counted, listing, rows_named
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_TOTALS = ["total", "totals", "subtotal", "grand total", "sum", "mean", "average"]
_PLAIN_STYLE = {".", ","}


class Table:
    """The cells of a source, from which a reader takes the ``wanted`` columns."""

    def __init__(
        self, source: Source, wanted: Sequence[Hashable | None], options: ReadOptions
    ) -> None:
        check_read_options(options)
        named = [name for name in wanted if name is not None]
        cells, self._separator = read_cells(source, named, options)
        self._options = options
        self._zoned: bool | None = None
        self._times: dict[Hashable, Floats] = {}
        self.names: list[Hashable] = _match(list(cells.columns), named)
        self._cells = cells.set_axis(self.names, axis=1)
        self.rows = np.asarray(cells.index.to_flat_index(), dtype=object)
        if not len(self.rows):
            raise DataError("The table has no rows of data.")

    def refuse(self, column: Hashable, bad: Mask, noun: str, remedy: str) -> None:
        """Raise a DataError that names the rows where ``bad`` holds, if there are any."""
        if bad.any():
            raise DataError(
                f"Column {column!r} has {counted(int(bad.sum()), noun)} "
                f"({rows_named(self.rows[bad])}). {remedy}"
            )

    def cells(self, column: Hashable) -> pd.Series:
        """Return a column as it stands."""
        return self._cells[column]

    def numbers(self, column: Hashable, only: Mask | None = None) -> Floats:
        """Return finite numbers, with NaN for empty cells and outside the rows of ``only``."""
        cells = (
            self._cells[column]
            if only is None
            else self._cells[column].astype(object).where(only, None)
        )
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            decimal = self._decimal(column, {cell for cell in cells if isinstance(cell, str)})
            parsed = [parse_number(cell, decimal) for cell in cells]
            text = np.array([number is None for number in parsed])
            examples = listing(map(repr, dict.fromkeys(map(str, cells[text]))), most=3)
            self.refuse(column, text, "non-numeric value", f"Correct or remove {examples}.")
            values = np.array(parsed, dtype=float)
        self.refuse(column, np.isinf(values), "infinite value", "Correct or remove these rows.")
        return values

    def is_dated(self, column: Hashable) -> bool:
        """Say whether a column holds dates."""
        return self._cells[column].dtype.kind == "M" or looks_dated(
            self._cells[column].iloc[:200].tolist()
        )

    def times(self, column: Hashable, needed: Mask) -> Floats:
        """Return numbers, durations or dates in the time unit, present in the ``needed`` rows."""
        if column not in self._times:
            self._times[column] = self._read_times(column)
        times = self._times[column]
        self.refuse(column, np.isnan(times) & needed, "missing time", "Fill in or remove these.")
        return times

    def _read_times(self, column: Hashable) -> Floats:
        cells = self._cells[column]
        if self.is_dated(column):
            times = self._calendar(cells.tolist(), f"Column {column!r}")
            bad = np.isnan(times) & np.array([unit_id(cell) != "" for cell in cells])
            remedy = (
                f"Correct {listing(map(repr, map(str, cells[bad])), 3)}. Write a zone as +01:00, "
                "or give timezone=."
            )
            self.refuse(column, bad, "unreadable date", remedy)
        elif isinstance(cells.dropna().iloc[0] if cells.notna().any() else None, dt.timedelta):
            self._options = self._options | {"time_unit": self._time_unit}
            times = (
                pd.to_timedelta(cells, errors="coerce").dt.total_seconds().to_numpy()
                / SECONDS[self._time_unit]
            )
        else:
            times = self.numbers(column)
            if (
                re.search("date|stamp", folded(column))
                and ((times > 30_000) & (times < 60_000)).all()
            ):
                raise DataError(
                    f"Column {column!r} seems to hold a spreadsheet's day numbers. Format them as "
                    "dates, or rename the column if they are ages."
                )
        return times

    def ages(self, column: Hashable, needed: Mask, starts: Floats | None = None) -> Floats:
        """Return times since each row's start, which may not be negative."""
        if starts is None and self.is_dated(column):
            raise DataError(
                f"Column {column!r} holds dates, so give start=: a column, or the one date, at "
                "which age is 0."
            )
        times = self.times(column, needed)
        if starts is not None and self._zoned is None:
            times = times - starts
        elif starts is not None:  # to the millisecond, which the calendar's large numbers blur
            times = (
                np.round((times - starts) * SECONDS[self._time_unit], 3) / SECONDS[self._time_unit]
            )
        self.refuse(
            column,
            times < 0,
            "negative time",
            "Times are ages since the start of service: correct or remove these rows.",
        )
        return times

    def starts(
        self, start: Any, time: Hashable, ids: NDArray[np.str_], needed: Mask
    ) -> Floats | None:
        """Return each row's time at age 0, from a column, a dict by unit, or one date."""
        if start is None:
            return None
        found = (
            []
            if isinstance(start, Mapping | pd.Series)
            else [n for n in self.names if folded(n) == folded(start)]
        )
        if found:
            starts, dated = self.times(found[0], needed), self.is_dated(found[0])
        else:
            given = (
                {unit_id(k): v for k, v in start.items()}
                if isinstance(start, Mapping | pd.Series)
                else None
            )
            cells = (
                [start] * len(ids) if given is None else [given.get(unit) for unit in ids.tolist()]
            )
            dated = looks_dated(cells)
            starts = (
                self._calendar(cells, "start")
                if dated
                else np.array([parse_number(c, ".") for c in cells], float)
            )
            if (np.isnan(starts) & needed).any():
                raise DataError(
                    "start must be a column, a date or a dict of dates by unit, and it has none "
                    f"for {rows_named(self.rows[np.isnan(starts) & needed])}. The columns are "
                    f"{listing(map(repr, self.names), 30)}."
                )
        if dated != self.is_dated(time):
            raise DataError(f"start and column {time!r} must both be dates, or both be numbers.")
        return starts

    def ids(self, column: Hashable, needed: Mask) -> NDArray[np.str_]:
        """Return unit ids as text, present in the ``needed`` rows."""
        ids = np.array([unit_id(cell) for cell in self._cells[column]])
        remedy = (
            "Give every row its unit. If an id is 'NA', pass the file's path: pandas reads that "
            "id as missing."
        )
        self.refuse(column, (ids == "") & needed, "missing id", remedy)
        totals = np.isin(np.char.lower(np.char.rstrip(ids, ":")), _TOTALS)
        self.refuse(column, totals, "summary row", "Remove it, or rename the unit if it is one.")
        return ids

    def is_blank(self, position: int) -> bool:
        """Say whether a column has neither a name nor any content."""
        return not any(map(unit_id, [self.names[position], *self._cells.iloc[:, position]]))

    def time_name(self, column: Hashable) -> str:
        """Name the unit of the times that were read: the stated one, or else their column."""
        return self.provenance().time_unit or str(column)

    def provenance(self, **columns: Any) -> Provenance:
        """Record how the table was read."""
        dated = self._zoned is not None
        return Provenance(
            columns, self._time_unit if dated else self._options.get("time_unit"), self._zoned
        )

    @property
    def _time_unit(self) -> str:
        return self._options.get("time_unit") or "days"

    def _calendar(self, cells: list[object], name: str) -> Floats:
        seconds, zoned = parse_dates(cells, name, self._options)
        Provenance(zoned=self._zoned).check(Provenance(zoned=zoned))
        self._zoned = zoned
        return seconds / SECONDS[self._time_unit]

    def _decimal(self, column: Hashable, texts: set[str]) -> str:
        """Find the decimal mark from the column, or else from the rest of the table."""
        marked = [text for text in texts if "." in text or "," in text]
        if self._options.get("decimal") or not marked:
            return self._options.get("decimal") or "."
        styles = [styles_of(text) for text in marked]
        points, commas = styles.count({"."}), styles.count({","})
        if points or commas or _PLAIN_STYLE not in styles:
            return "," if commas > points else "."
        if len(self._marks) == 1:
            return next(iter(self._marks))
        if not self._marks and self._separator != ";" and not any("," in text for text in marked):
            return "."
        raise DataError(
            f"Column {column!r} has numbers such as {min(marked)!r}, whose mark may be for "
            "decimals or for thousands. Give decimal='.' or decimal=','."
        )

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks that some wholly numeric column needs."""
        marks: set[str] = set()
        for _, cells in self._cells.head(2000).items():
            possible = _PLAIN_STYLE.intersection(*map(styles_of, cells))
            marks |= possible if len(possible) == 1 else set()
        return marks


def _match(names: list[Hashable], wanted: Sequence[Hashable]) -> list[Hashable]:
    """Rename the columns that differ from a wanted name only in case or spaces."""
    matched = list(names)
    for name in wanted:
        places = [i for i, own in enumerate(names) if own == name]
        places = places or [i for i, own in enumerate(names) if folded(own) == folded(name)]
        if not places:
            known = {folded(own): own for own in names if folded(own)}
            near = difflib.get_close_matches(folded(name), known, 1, 0.5)
            hint = f" Did you mean {known[near[0]]!r}?" if near else ""
            raise DataError(
                f"The table has no column {name!r}. Its columns are "
                f"{listing(map(repr, known.values()), 30)}.{hint}"
            )
        if len(places) > 1:
            raise DataError(f"The table has several columns named {name!r}. Rename them.")
        if wanted.count(name) > 1 or matched[places[0]] not in (name, names[places[0]]):
            raise DataError(f"Column {name!r} is given for more than one role.")
        matched[places[0]] = name
    return matched


def unit_id(cell: object) -> str:
    """Write an id as text. A whole float loses the ".0" that pandas gave it."""
    if is_missing(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").strip()


def number_units(ids: NDArray[np.str_]) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct ids in natural order (2 before 10), and each row's place in it."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]{1,18})", name)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    units = tuple(sorted(set(ids.tolist()), key=key))
    return units, pd.Index(units).get_indexer(pd.Index(ids)).astype(np.intp)
