"""Interpret a table's columns as numbers, times or ids, with errors that name the rows."""

from __future__ import annotations

import datetime as dt
import difflib
import re
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import (
    Provenance,
    in_time_unit,
    is_empty,
    looks_dated,
    parse_dates,
    parse_number,
    styles_of,
    unit_id,
)
from bayesdeg.data.tables.durations import is_clock, looks_elapsed, natural_unit, parse_durations
from bayesdeg.data.tables.ids import id_columns, is_rounded, joined_ids, merged_heads
from bayesdeg.data.tables.layout import folded, is_datum
from bayesdeg.data.tables.options import SECONDS, ReadOptions, check_read_options
from bayesdeg.data.tables.source import Source, read_cells
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_TOTALS = {"total", "totals", "subtotal", "grand total", "sum", "mean", "average"}
_ERRORS = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|CALC!)|a formula whose .*")
_PLAIN_STYLE = {".", ","}
_PLAIN_NUMBERS = re.compile(r"(?:-?\d++(?:\.\d++)?+(?:[eE][+-]?\d++)?+\n)*+", re.ASCII)
_CLEARLY_A_POINT = re.compile(r"\.(?:\d{1,2}|\d{4,})\n")
SWITCHES = dict.fromkeys(["true", "yes", "on"], 1.0) | dict.fromkeys(["false", "no", "off"], 0.0)
_BLANK_TIME = "Fill in or remove these. For survivors in a table of lives, see end= and after=."
_LIMIT = re.compile(r"\s*(?:([<\u2264])|[>\u2265])=?\s*(?=[-+\u2212]?[.,]?\d)")
COUNTS = "counts?|qty|quantity|multiplicity"  # in the names of columns


class Table:
    """The cells of a source, from which a reader takes the ``wanted`` columns."""

    def __init__(
        self,
        source: Source,
        wanted: Sequence[Hashable | None],
        options: ReadOptions,
        header: str = "named",  # see ``cut_table``
    ) -> None:
        check_read_options(options)
        named = [name for name in wanted if name is not None]
        found = read_cells(source, named, options, header)
        self._options, self._separator = options, found.separator
        self._is_positional = found.is_positional
        self._header_row = found.header_row
        self._zoned: bool | None = None
        self._times: dict[Hashable, Floats] = {}
        self._heads: list[Mask] = []  # the rows that have an id, in each column of merged ids
        self._plain_times: Hashable | None = None  # a column of ages whose unit was not stated
        self._elapsed_times: Hashable | None = None  # one of durations, whose unit was not either
        self.starts_assumed = False  # each unit's is the date of its first reading
        self._used: set[Hashable] = set(named)
        self.notes = list(found.notes)  # for the printout of the data
        self.names: list[Hashable] = _match(list(found.cells.columns), named, found.header_row)
        self._cells = found.cells.set_axis(self.names, axis=1)
        self.rows = np.asarray(found.cells.index.to_flat_index(), dtype=object)
        if not len(self.rows):
            raise DataError("The table has no rows of data.")

    def marked(self, positions: Ints) -> Mask:
        """Mark the rows at these positions."""
        return np.bincount(positions, minlength=len(self.rows)) > 0

    def refuse(self, column: Hashable, bad: Mask, noun: str, remedy: str) -> None:
        """Raise a DataError that names the rows where ``bad`` holds, if there are any."""
        if bad.any():
            raise DataError(
                f"Column {column!r} has {counted(int(bad.sum()), noun)} "
                f"({rows_named(self.rows[bad])}). {remedy}"
            )

    def distinct(self, column: Hashable, only: Mask | None = None) -> tuple[Ints, list[Any]]:
        """Return each row's place among a column's distinct cells. Outside ``only`` it is empty."""
        self._used.add(column)
        cells = self._cells[column]
        cells = cells if only is None else cells.astype(object).where(only, None)
        try:
            index, distinct = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # some cells are lists or the like
            return np.arange(len(cells)), cells.tolist()
        return index, distinct.tolist()

    def numbers(
        self,
        column: Hashable,
        only: Mask | None = None,
        *,
        needed: Mask | None = None,  # the empty ones among these are named beside any text
        switches: bool = False,  # take true and false for 1 and 0
        endless: bool = False,  # take infinity for an empty cell
    ) -> Floats:
        """Return finite numbers, with NaN for empty cells and outside the rows of ``only``."""
        cells = self._cells[column]
        self._used.add(column)
        if cells.dtype.kind in ("iufb" if switches else "iuf"):
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            values = values if only is None else np.where(only, values, np.nan)
        else:
            index, distinct = self.distinct(column, only)
            if switches:
                distinct = [SWITCHES.get(str(cell).strip().lower(), cell) for cell in distinct]
            values = self._parse(column, index, distinct, needed)
        if endless:
            values = np.where(values == np.inf, np.nan, values)
        self.refuse(column, np.isinf(values), "infinite value", "Correct or remove these rows.")
        return values

    def readings(self, column: Hashable) -> tuple[Floats, Ints]:
        """Return measured values, and their censoring: -1 for a limit as in <0.05, 1 for >."""
        cells = self._cells[column]
        sides = np.zeros(len(cells), np.intp)
        if cells.dtype.kind not in "iufb":
            index, distinct = self.distinct(column)
            found = [_LIMIT.match(cell) if isinstance(cell, str) else None for cell in distinct]
            if any(found):
                sides = np.array([0 if one is None else -1 if one[1] else 1 for one in found])[
                    index
                ]
                bare = [
                    cell[one.end() :] if one else cell
                    for cell, one in zip(distinct, found, strict=True)
                ]
                self._cells[column] = np.array(bare, object)[index]
        return self.numbers(column), sides

    def _parse(
        self, column: Hashable, index: Ints, cells: list[Any], needed: Mask | None
    ) -> Floats:
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "\n".join(filter(None, texts)) + "\n"
        if len(texts) == len(cells) and _PLAIN_NUMBERS.fullmatch(joined):  # the usual case, quickly
            is_clear = "." not in joined or bool(_CLEARLY_A_POINT.search(joined))
            if (
                is_clear
                and self._options.get("decimal") != ","
                and joined.count("\n") <= len(texts)
            ):
                return np.array([text or "nan" for text in texts], float)[index]
        decimal = self._decimal(column, set(texts))
        parsed = [parse_number(cell, decimal) for cell in cells]
        values = np.array(parsed, float)
        is_text = np.array([one is None for one in parsed])
        wrong = [str(cell) for cell, bad in zip(cells, is_text, strict=True) if bad]
        remedy = f"Correct or remove {listing(map(repr, wrong), most=3)}."
        if any(re.match(r"\s*[<>\u2264\u2265]", one) for one in wrong):
            remedy += (
                " Only read_paths and read_aging_test take a limit of detection, and it needs its "
                "number, as in <0.05. For a life, give the age alone, and let the "
                "event say that it is censored."
            )
        if wrong and needed is not None and (np.isnan(values) & ~is_text)[index][needed].any():
            bad = is_text[index] | (np.isnan(values)[index] & needed)
            self.refuse(column, bad, "non-numeric or missing value", remedy)
        self.refuse(column, is_text[index], "non-numeric value", remedy)
        is_share = np.array([isinstance(cell, str) and "%" in cell for cell in cells])
        if is_share.any():
            is_bare = (np.nan_to_num(values) != 0) & ~is_share
            remedy = "Its other numbers have one, so the scale is not clear. Write all alike."
            self.refuse(column, is_bare[index], "number without a percent sign", remedy)
            self.notes.append(f"The percentages in {column!r} are read as shares: 50% is 0.5")
        return values[index]

    def is_text(self, column: Hashable) -> bool:
        """Say whether a column has words and nothing like a number, as one of remarks has."""
        cells = self._cells.iloc[:, self.names.index(column)]
        has_words = False
        for cell in filter(lambda cell: not is_empty(cell), cells):
            if styles_of(cell) or re.match(r"\W*\d", str(cell)):
                return False
            has_words = True
        return has_words

    def sample(self, position: int) -> list[Any]:
        """Return a column's first cells that are not empty, without counting it as used."""
        return list(islice(filter(lambda c: not is_empty(c), self._cells.iloc[:, position]), 200))

    def unused(self) -> list[int]:
        """Return the positions of the columns that were not read so far."""
        return [i for i, name in enumerate(self.names) if name not in self._used]

    def missing_rows(self) -> Ints:
        """Return the numbers of a file's rows that were left out from among its data."""
        if self._header_row is None:
            return np.empty(0, np.intp)
        numbers = self.rows.astype(np.intp)
        return np.setdiff1d(np.arange(numbers[0], numbers[-1]), numbers)

    def head(self, columns: Sequence[Hashable]) -> NDArray[Any]:
        """Return the first rows' cells in these columns: (row, column)."""
        return self._cells.iloc[:200, [*map(self.names.index, columns)]].to_numpy(object)

    def drop_first_row(self, why: str) -> None:
        """Pass over the first row, before any column is read."""
        self.notes.append(f"Passed over as {why}: {rows_named(self.rows[:1])}")
        self._cells = self._cells.iloc[1:]
        self.rows = self.rows[1:]
        if not len(self.rows):
            raise DataError("The table has no rows of data.")

    @property
    def has_dates(self) -> bool:
        """Whether any of the times that were read so far were dates."""
        return self._zoned is not None

    def name_at(self, position: Any) -> Hashable:
        """Return the name of a column by its position. One that has none is given one."""
        if not (isinstance(position, int) and 0 <= position < len(self.names)):
            raise DataError(f"The table has no column {position!r}.")
        if self.names.count(self.names[position]) > 1 or is_empty(self.names[position]):
            self.names[position] = f"column {position + 1}"
            self._cells = self._cells.set_axis(self.names, axis=1)
        return self.names[position]

    def is_dated(self, column: Hashable) -> bool:
        """Say whether a column holds dates."""
        first = self._first_filled(column)
        is_dated = self._cells[column].dtype.kind == "M" or looks_dated(first)
        return is_dated and not looks_elapsed(first)

    def _first_filled(self, column: Hashable) -> list[Any]:
        return list(islice(filter(lambda cell: not is_empty(cell), self._cells[column]), 20))

    def times(self, column: Hashable, needed: Mask, endless: bool = False) -> Floats:
        """Return numbers, durations or dates in the time unit, present in the ``needed`` rows."""
        if column not in self._times:
            self._times[column] = self._read_times(column, needed, endless)
        times = self._times[column]
        self.refuse(column, np.isnan(times) & needed, "missing time", _BLANK_TIME)
        return times

    def _read_times(self, column: Hashable, needed: Mask, endless: bool) -> Floats:
        cells = self._cells[column]
        if self.is_dated(column):
            index, distinct = self.distinct(column)
            times = self._calendar(distinct, f"Column {column!r}")
            bad = (np.isnan(times) & ~np.array([*map(is_empty, distinct)]))[index]
            remedy = (
                f"Correct {listing(map(repr, map(str, cells[bad])), 3)}. Write a zone as +01:00, "
                "or give timezone=."
            )
            self.refuse(column, bad, "unreadable date", remedy)
            times = times[index]
        elif cells.dtype.kind == "m":
            self._options = self._options | {"time_unit": self._time_unit}
            times = cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
            times = times / SECONDS[self._time_unit]
        elif looks_elapsed(self._first_filled(column)):
            times = self._read_durations(column)
        else:
            times = self.numbers(column, needed=needed, endless=endless)
            if np.nan_to_num(times).any():
                self._plain_times = column
            if (
                re.search("date|stamp", folded(column))
                and ((times > 30_000) & (times < 60_000)).all()
            ):
                raise DataError(
                    f"Column {column!r} seems to hold a spreadsheet's day numbers. Format them as "
                    "dates, or rename the column if they are ages."
                )
        if self._plain_times is not None and self._elapsed_times is not None:
            raise DataError(
                f"Column {self._elapsed_times!r} has durations, and {self._plain_times!r} plain "
                "numbers. Give time_unit=, the unit of those."
            )
        return times

    def _read_durations(self, column: Hashable) -> Floats:
        index, cells = self.distinct(column)
        is_typed = any(isinstance(cell, dt.timedelta) for cell in cells)
        if not (self._options.get("time_unit") or is_typed):
            self._elapsed_times = column
        times = self._elapsed(cells, f"Column {column!r}")
        is_bad = np.isnan(times) & ~np.array([*map(is_empty, cells)])
        wrong = [repr(str(cells[i])) for i in np.flatnonzero(is_bad)]
        remedy = f"Correct {listing(wrong, 3)}. Write durations as 36:00:00 or 1d 12:00:00."
        self.refuse(column, is_bad[index], "unreadable duration", remedy)
        hours = times[~np.isnan(times)] * SECONDS[self._time_unit] / SECONDS["hours"]
        is_in_a_day = hours.max() < 24 and any(map(is_clock, cells))
        if is_in_a_day and not self._options.get("durations"):
            others = [self.sample(i) for i in self.unused()]
            if hours.min() >= 1 or any(map(looks_dated, others)):
                warn(
                    f"Column {column!r} is read as elapsed time, but may be the time of day. If "
                    "it is, join the date to it. If not, give durations='h:m:s'.",
                    DataWarning,
                )
        return times[index]

    def _elapsed(self, cells: list[Any], name: str) -> Floats:
        seconds = parse_durations(cells, name, self._options.get("durations"))
        if not self._options.get("time_unit"):
            self._options = self._options | {"time_unit": natural_unit(cells)}
        return seconds / SECONDS[self._time_unit]

    def ages(
        self, column: Hashable, needed: Mask, starts: Floats | None = None, endless: bool = False
    ) -> Floats:
        """Return times since each row's start, which may not be negative."""
        if starts is None and self.is_dated(column):
            raise DataError(
                f"Column {column!r} holds dates, so give start=: a column, or the one date, at "
                "which age is 0."
            )
        times = self.times(column, needed, endless)
        if self.has_dates and not self.is_dated(column) and not np.isnan(times).all():
            raise DataError(f"Column {column!r} must hold dates, as the other times do.")
        times = self.since(times, starts)
        self.refuse(
            column,
            times < 0,
            "negative time",
            "Times are ages since the start of service: correct or remove these rows.",
        )
        return times

    def since(self, times: Floats, starts: Floats | None) -> Floats:
        """Subtract the starts. Dates go to the millisecond, which their large numbers blur."""
        if starts is None or self._zoned is None:
            return times if starts is None else times - starts
        return np.round((times - starts) * SECONDS[self._time_unit], 3) / SECONDS[self._time_unit]

    def moments(self, cells: list[Any], name: str) -> Floats:
        """Read numbers, durations or dates that are not in a column. Anything else is NaN."""
        if looks_elapsed(cells):
            return self._elapsed(cells, name)
        if looks_dated(cells):
            return self._calendar(cells, name)
        decimal = self._decimal(name, {cell for cell in cells if isinstance(cell, str)})
        return np.array([parse_number(cell, decimal) for cell in cells], float)

    def starts(self, start: Any, time: Hashable, ids: NDArray[Any], needed: Mask) -> Floats | None:
        """Return each row's time at age 0, from a column, a dict by unit, or one date."""
        if start is None:
            return None
        had_dates = self.has_dates
        found = (
            []
            if isinstance(start, Mapping | pd.Series)
            else [n for n in self.names if folded(n) == folded(start)]
        )
        if found:
            starts = self.times(found[0], needed)
            dated = self.is_dated(found[0])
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
            if (np.isnan(starts) & needed).any() or np.isnan(starts).all():
                needed = needed if needed.any() else np.isnan(starts)
                raise DataError(
                    "start must be a column, a date or a dict of dates by unit, and it has none "
                    f"for {rows_named(self.rows[np.isnan(starts) & needed])}. The columns are "
                    f"{listing(map(repr, self.names), 30)}."
                )
        if dated != (had_dates if time is None else self.is_dated(time)):
            times = "the times" if time is None else f"column {time!r}"
            raise DataError(f"start and {times} must both be dates, or both be numbers.")
        return starts

    def labels(self, columns: Hashable | Sequence[Hashable]) -> NDArray[Any]:
        """Return the cells of one or several columns as text, which is empty if any cell is."""
        parts = [self._id_cells(column) for column in id_columns(columns)]
        is_blank = np.any([part == "" for part in parts], axis=0)
        return np.where(is_blank, "", joined_ids(parts, columns))

    def ids(
        self, columns: Hashable | Sequence[Hashable], needed: Mask, may_merge: bool = False
    ) -> NDArray[Any]:
        """Return unit ids as text, present in the ``needed`` rows. Several columns are joined.

        With ``may_merge`` or several columns, ids that each stand once, at the head of their rows,
        are filled down.
        """
        names = id_columns(columns)
        parts = [self._id_cells(column) for column in names]
        if may_merge or len(names) > 1:
            for place, heads in merged_heads(parts).items():
                self._heads.append(heads)
                self.fill_down(names[place])
                self.notes.append(
                    f"Each id in {names[place]!r} stands for the empty cells below it"
                )
                parts[place] = self._id_cells(names[place])
        for column, part in zip(names, parts, strict=True):
            self._check_ids(column, part, needed)
        return joined_ids(parts, columns)

    def _id_cells(self, column: Hashable) -> NDArray[Any]:
        index, cells = self.distinct(column)
        is_single = str(self._cells[column].dtype).lower().startswith(("float32", "float["))
        remedy = (
            "Its last digits are lost, so units may have merged. Read the ids as text or as "
            "integers, or pass the path of the original file."
        )
        is_lost = np.array([is_rounded(cell, is_single) for cell in cells])
        self.refuse(column, is_lost[index], "rounded id", remedy)
        return np.array([unit_id(cell) for cell in cells], object)[index]

    def _check_ids(self, column: Hashable, ids: NDArray[Any], needed: Mask) -> None:
        remedy = (
            "Give every row its unit. If an id is 'NA', pass the file's path: pandas reads that "
            "id as missing."
        )
        self.refuse(column, (ids == "") & needed, "missing id", remedy)
        index, names = pd.factorize(ids)
        is_error = np.array([bool(_ERRORS.fullmatch(name)) for name in names])
        self.refuse(column, is_error[index], "spreadsheet error", "Mend it, or type the id in.")
        is_total = np.array([name.rstrip(":").lower() in _TOTALS for name in names])
        remedy = "Remove it, or rename the unit if it is one."
        self.refuse(column, is_total[index], "summary row", remedy)

    def fill_down(self, column: Hashable) -> None:
        """Treat a column as merged cells if some ids were, and it is filled just where they are."""
        if not self._heads:
            return
        index, cells = self.distinct(column)
        has_id = np.array([unit_id(cell) != "" for cell in cells])[index]  # NA is an id
        has_value = ~np.array([*map(is_empty, cells)])[index]
        for heads in self._heads:
            if (heads == has_id).all() or (heads == has_value).all():
                rows = np.flatnonzero(heads)[np.cumsum(heads) - 1]
                self._cells[column] = self._cells[column].array.take(rows)
                return

    def is_blank(self, position: int) -> bool:
        """Say whether a column has neither a name nor any content."""
        return not (
            unit_id(self.names[position]) or any(map(unit_id, self._cells.iloc[:, position]))
        )

    def time_name(self, column: Hashable) -> str:
        """Name the unit of the times that were read: the stated one, or else their column."""
        return self._known_time_unit or ("time" if self._is_positional else str(column))

    @property
    def _known_time_unit(self) -> str | None:
        return self._time_unit if self._zoned is not None else self._options.get("time_unit")

    def provenance(self, **columns: Any) -> Provenance:
        """Record how the table was read, and what of it was not."""
        if self.names[0] not in self._used:
            self._refuse_totals()
        unused = [name for name in dict.fromkeys(self.names) if name not in self._used]
        unused = [
            repr(name) if folded(name) else "(unnamed)"
            for name in unused
            if not self.is_blank(self.names.index(name))
        ]
        notes = [*self.notes, *([f"Columns not used: {listing(unused, 12)}"] if unused else [])]
        unit = self._known_time_unit
        return Provenance(
            columns, unit, self._zoned, notes=tuple(notes), starts_assumed=self.starts_assumed
        )

    def doubt_counts(self, names: str, remedy: str) -> None:
        """Warn of an unused column with one of these names, whose whole numbers are not all 1."""
        for position, name in enumerate(self.names):
            if name in self._used or not re.fullmatch(
                names, re.sub("[_.]+", " ", folded(name)).strip()
            ):
                continue
            counts = pd.to_numeric(self._cells.iloc[:, position], errors="coerce").dropna()
            if (counts % 1 == 0).all() and (counts != 1).any():
                warn(f"Column {name!r} looks like a count, and is not used. {remedy}", DataWarning)

    def _refuse_totals(self) -> None:
        """Refuse summary rows that are labelled only in a first column which was not read."""
        labels = self._cells.iloc[:, 0]
        if labels.dtype.kind != "O":
            return
        words = labels.astype(str).str.strip(": ").str.lower()
        is_summary = words.isin(_TOTALS).to_numpy()
        # Among the data, "average" may be a grade. So it counts only if it is nowhere but last.
        if np.diff(is_summary.astype(int)).min(initial=0) < 0 or is_summary.all():
            is_summary = is_summary & words.str.contains("total", na=False).to_numpy()
        self.refuse(self.names[0], is_summary, "summary row", "Remove it.")

    @property
    def _time_unit(self) -> str:
        return self._options.get("time_unit") or "days"

    def _calendar(self, cells: list[object], name: str) -> Floats:
        seconds, zoned = parse_dates(cells, name, self._options)
        Provenance(zoned=self._zoned).check(Provenance(zoned=zoned))
        self._zoned = zoned
        return in_time_unit(seconds, self._time_unit)

    def _decimal(self, column: Hashable, texts: set[str]) -> str:
        """Find the decimal mark from the column, or else from the rest of the table."""
        marked = [text for text in texts if "." in text or "," in text]
        if self._options.get("decimal") or not marked:
            return self._options.get("decimal") or "."
        styles = [styles_of(text) for text in marked]
        points = styles.count({"."})
        commas = styles.count({","})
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


def _match(names: list[Hashable], wanted: Sequence[Hashable], row: int | None) -> list[Hashable]:
    """Rename the columns that differ from a wanted name only in case or spaces."""
    matched = list(names)
    for name in wanted:
        places = [i for i, own in enumerate(names) if own == name]
        places = places or [i for i, own in enumerate(names) if folded(own) == folded(name)]
        if not places:
            known = {folded(own): own for own in names if folded(own)}
            near = difflib.get_close_matches(folded(name), known, 1, 0.5)
            hint = f" Did you mean {known[near[0]]!r}?" if near else ""
            hint += f" Row {row} was taken as its header." if row else ""
            if row and 2 * sum(map(is_datum, known.values())) >= len(known):
                hint += " If there is none, give every column by its position from 0."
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
