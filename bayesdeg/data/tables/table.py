"""Interpret a table's columns as numbers, times or ids, with errors that name the rows."""

from __future__ import annotations

import datetime as dt
import difflib
import re
from collections import Counter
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
from bayesdeg.data.tables.layout import folded
from bayesdeg.data.tables.options import SECONDS, ReadOptions, check_read_options
from bayesdeg.data.tables.source import Source, read_cells
from bayesdeg.errors import DataError, DataWarning, counted, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_TOTALS = {"total", "totals", "subtotal", "grand total", "sum", "mean", "average"}
_ERRORS = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!|CALC!)|a formula whose .*")
_DIGITS = re.compile("[0-9]{1,18}")
_PLAIN_STYLE = {".", ","}
_PLAIN_NUMBERS = re.compile(r"(?:-?\d++(?:\.\d++)?+(?:[eE][+-]?\d++)?+\n)*+", re.ASCII)
_CLEARLY_A_POINT = re.compile(r"\.(?:\d{1,2}|\d{4,})\n")
_SWITCHES = dict.fromkeys(["true", "yes", "on"], 1.0) | dict.fromkeys(["false", "no", "off"], 0.0)
_BLANK_TIME = "Fill in or remove these. For survivors in a table of lives, see end= and after=."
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
        self._zoned: bool | None = None
        self._times: dict[Hashable, Floats] = {}
        self._heads: Mask | None = None  # the rows that have an id, if the ids were merged cells
        self.starts_assumed = False  # each unit's is the date of its first reading
        self._used: set[Hashable] = set(named)
        self.notes = list(found.notes)  # for the printout of the data
        self.names: list[Hashable] = _match(list(found.cells.columns), named, found.header_row)
        self._cells = found.cells.set_axis(self.names, axis=1)
        self.rows = np.asarray(found.cells.index.to_flat_index(), dtype=object)
        if not len(self.rows):
            raise DataError("The table has no rows of data.")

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
                distinct = [_SWITCHES.get(str(cell).strip().lower(), cell) for cell in distinct]
            values = self._parse(column, index, distinct, needed)
        if endless:
            values = np.where(values == np.inf, np.nan, values)
        self.refuse(column, np.isinf(values), "infinite value", "Correct or remove these rows.")
        return values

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
                " A bound such as <0.05, at a limit of detection, cannot be fitted. For a life, "
                "give the age alone, and let the event say that it is censored."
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
        position = self.names.index(column)
        cells = [cell for cell in self._cells.iloc[:, position] if not is_empty(cell)]
        return bool(cells) and not any(styles_of(c) or re.match(r"\W*\d", str(c)) for c in cells)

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
        return self._cells[column].dtype.kind == "M" or looks_dated(
            list(islice(filter(lambda cell: not is_empty(cell), self._cells[column]), 20))
        )

    def times(self, column: Hashable, needed: Mask, endless: bool = False) -> Floats:
        """Return numbers, durations or dates in the time unit, present in the ``needed`` rows."""
        if column not in self._times:
            self._times[column] = self._read_times(column, needed, endless)
        times = self._times[column]
        self.refuse(column, np.isnan(times) & needed, "missing time", _BLANK_TIME)
        return times

    def _read_times(self, column: Hashable, needed: Mask, endless: bool) -> Floats:
        cells = self._cells[column]
        first = next((cell for cell in cells.iloc[:2000] if not is_empty(cell)), None)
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
        elif isinstance(first, dt.timedelta):
            self._options = self._options | {"time_unit": self._time_unit}
            times = (
                pd.to_timedelta(cells, errors="coerce").dt.total_seconds().to_numpy()
                / SECONDS[self._time_unit]
            )
        else:
            times = self.numbers(column, needed=needed, endless=endless)
            if (
                re.search("date|stamp", folded(column))
                and ((times > 30_000) & (times < 60_000)).all()
            ):
                raise DataError(
                    f"Column {column!r} seems to hold a spreadsheet's day numbers. Format them as "
                    "dates, or rename the column if they are ages."
                )
        return times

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
        """Read numbers or dates that are not in a column. Anything else is NaN."""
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
        parts = []
        for column in id_columns(columns):
            index, cells = self.distinct(column)
            parts.append(np.array([unit_id(cell) for cell in cells], object)[index])
        return np.where(np.any([part == "" for part in parts], axis=0), "", _joined(parts, columns))

    def ids(
        self, columns: Hashable | Sequence[Hashable], needed: Mask, may_merge: bool = False
    ) -> NDArray[Any]:
        """Return unit ids as text, present in the ``needed`` rows. Several columns are joined.

        With ``may_merge``, ids that each stand once, at the head of their rows, are filled down.
        """
        return _joined([self._ids(one, needed, may_merge) for one in id_columns(columns)], columns)

    def _ids(self, column: Hashable, needed: Mask, may_merge: bool) -> NDArray[Any]:
        index, cells = self.distinct(column)
        names = np.array([unit_id(cell) for cell in cells], object)
        is_blank = (names == "")[index]
        heads = index[~is_blank]
        if (
            may_merge
            and not is_blank[0]
            and 2 * len(heads) <= len(index)
            and len(set(heads)) == len(heads)
        ):
            index = heads[np.cumsum(~is_blank) - 1]
            self._heads = ~is_blank
            self.notes.append(f"Each id in {column!r} stands for the empty cells below it")
        remedy = (
            "Give every row its unit. If an id is 'NA', pass the file's path: pandas reads that "
            "id as missing."
        )
        self.refuse(column, (names == "")[index] & needed, "missing id", remedy)
        is_error = np.array([bool(_ERRORS.fullmatch(name)) for name in names])
        self.refuse(column, is_error[index], "spreadsheet error", "Mend it, or type the id in.")
        is_total = np.array([name.rstrip(":").lower() in _TOTALS for name in names])
        remedy = "Remove it, or rename the unit if it is one."
        self.refuse(column, is_total[index], "summary row", remedy)
        return names[index]

    def fill_down(self, column: Hashable) -> None:
        """Treat a column as merged cells if the ids were, and it is filled just where they are."""
        if self._heads is not None and (self._cells[column].map(is_empty) != self._heads).all():
            rows = np.flatnonzero(self._heads)[np.cumsum(self._heads) - 1]
            self._cells[column] = self._cells[column].to_numpy()[rows]

    def is_blank(self, position: int) -> bool:
        """Say whether a column has neither a name nor any content."""
        return not (
            unit_id(self.names[position]) or any(map(unit_id, self._cells.iloc[:, position]))
        )

    def time_name(self, column: Hashable) -> str:
        """Name the unit of the times that were read: the stated one, or else their column."""
        stated = self._time_unit if self._zoned is not None else self._options.get("time_unit")
        return stated or str(column)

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
        unit = self._time_unit if self._zoned is not None else self._options.get("time_unit")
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


def id_columns(given: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    """Return the one or several columns that make an id."""
    if isinstance(given, list) and not given:
        raise DataError("An id needs at least one column.")
    return [] if given is None else list(given) if isinstance(given, list) else [given]


def id_name(given: Hashable | Sequence[Hashable]) -> str:
    """Name the ids that these columns make."""
    return "/".join(map(str, id_columns(given)))


def _joined(parts: list[NDArray[Any]], columns: Hashable | Sequence[Hashable]) -> NDArray[Any]:
    if len(parts) == 1:
        return parts[0]
    index, distinct = pd.MultiIndex.from_arrays(parts).factorize()
    ids = ["/".join(one) for one in distinct]
    if alike := [repr(one) for one, count in Counter(ids).items() if count > 1]:
        raise DataError(
            f"Joined by '/', different cells of {id_name(columns)!r} give the one id "
            f"{listing(alike)}. Take the '/' out of them."
        )
    return np.array(ids, object)[index]


def number_units(ids: NDArray[Any]) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct ids in natural order (2 before 10), and each row's place in it."""
    index, names = pd.factorize(np.asarray(ids, object))
    keys = [f"{_DIGITS.sub(_padded, name)}\0\0{name}" for name in names]
    order = sorted(range(len(names)), key=keys.__getitem__)
    units = tuple(names[order].tolist())
    spellings = Counter(name.casefold() for name in units)
    alike = [repr(name) for name in units if spellings[name.casefold()] > 1]
    if alike:
        warn(
            f"The ids {listing(alike)} differ only in case, and are kept as separate units. If "
            "they are one, write them alike.",
            DataWarning,
        )
    return units, np.argsort(order)[index]


def _padded(digits: re.Match[str]) -> str:
    return "\0" + digits[0].zfill(18)
