"""Numbers and dates as people write them, and the calendar that dates are put on."""

from __future__ import annotations

import datetime as dt
import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser

from bayesdeg.data.tables.options import SECONDS, ReadOptions
from bayesdeg.errors import DataError, listing
from bayesdeg.numerics.arrays import Floats

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none", "*", "-", "--", "---", "\u2014", ".", "?"}
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2013\uff0d", "-") | dict.fromkeys("\u00a0\u2009\u202f'\u2019", " ")
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{3}})+|\d+"
    return re.compile(
        rf"[+-]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)",
        re.ASCII,
    )


_STYLES = {
    ".": (_pattern(".", ","), str.maketrans("", "", ", ")),
    ",": (_pattern(",", "."), str.maketrans(",", ".", ". ")),
}


def is_missing(cell: object) -> bool:
    """Say whether a cell is one of pandas' empty values."""
    return (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or (isinstance(cell, float | np.floating) and np.isnan(cell))
    )


def parse_number(cell: object, decimal: str) -> float | None:
    """Return the cell's number, NaN if it is empty, and None if it is anything else."""
    if isinstance(cell, str):
        text = cell.translate(_PLAIN).strip().lower()
        (pattern, tidy) = _STYLES[decimal]
        if text in _EMPTY:
            return np.nan
        digits = text.removesuffix("%").rstrip()
        if not pattern.fullmatch(digits):
            return None
        number = float(digits.translate(tidy))
        # A percentage is a share, as a spreadsheet stores it.
        return number if digits == text else float(Decimal(repr(number)) / 100)
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    return np.nan if is_missing(cell) else None


def styles_of(cell: object) -> set[str]:
    """Return the decimal marks under which the cell is a number or empty."""
    return {decimal for decimal in _STYLES if parse_number(cell, decimal) is not None}


def is_number(cell: str) -> bool:
    """Say whether text is a number in either style."""
    return bool(styles_of(cell)) and not is_empty(cell)


def is_empty(cell: object) -> bool:
    """Say whether a cell is blank, or has a mark for a missing value."""
    number = parse_number(cell, ".")
    return number is not None and bool(np.isnan(number))


def unit_id(cell: object) -> str:
    """Write an id as text, with plain spaces. A whole float loses the ".0" that pandas gave it.

    A tuple is the id of several columns.
    """
    if isinstance(cell, tuple):
        return "/".join(map(unit_id, cell))
    if is_missing(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())


_YEAR_LAST = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d)(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[./-](\d{1,2})[./-](\d{1,2})(?!\d)(.*)")
_MONTH = re.compile(r"(?P<y>(19|20)\d\d)[/-](?P<m>\d\d)|(?P<month>\d\d?)/(?P<year>(19|20)\d\d)")
_NAMED_MONTH = re.compile(r"[a-z]{3,9}\.?[ -](19|20)\d\d", re.IGNORECASE)
_PIVOT = 69  # two-digit years from this one on are in the 1900s, and earlier ones in the 2000s
_COMPACT = re.compile(r"(19[5-9]\d|20\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_EPOCH = dt.datetime(1970, 1, 1)


@dataclass(frozen=True)
class Provenance:
    """How data were read: the reader's column arguments, and the calendar if they had dates.

    The calendar counts ``time_unit`` from 1970, in UTC if the dates had a time zone.
    """

    columns: dict[str, Any] = field(default_factory=dict)
    time_unit: str | None = None
    zoned: bool | None = None  # None without dates
    has_gaps: bool = False  # records are missing while a unit was not watched, and that is known
    notes: tuple[str, ...] = field(default=(), compare=False)  # for the printout; not saved
    starts_assumed: bool = field(default=False, compare=False)  # to be the first dates; not saved

    def encode(self) -> str:
        """Write as JSON."""
        saved = asdict(self)
        del saved["notes"], saved["starts_assumed"]
        if not self.has_gaps:
            del saved["has_gaps"]
        return json.dumps(saved, default=str)

    @classmethod
    def decode(cls, text: str) -> Provenance:
        """Undo ``encode``."""
        return cls(**json.loads(text))

    def check_time_unit(self, other: Provenance) -> None:
        """Refuse ages that are known to be in another unit."""
        if self.time_unit and other.time_unit and self.time_unit != other.time_unit:
            raise DataError(
                f"Some times are in {self.time_unit} and others in {other.time_unit}. Read all "
                "with one time_unit=."
            )

    def check(self, other: Provenance) -> None:
        """Refuse to line up data whose clocks differ."""
        self.check_time_unit(other)
        if {self.zoned, other.zoned} == {True, False}:
            raise DataError(
                "Some dates have a time zone and others have none. Read the latter with timezone=."
            )

    def calendar(self, moments: Sequence[object], name: str) -> Floats:
        """Put a user's dates on the calendar. Numbers are on it already; anything else is NaN."""
        numbers = [parse_number(moment, ".") for moment in moments]
        if None not in numbers:
            return np.array(numbers, dtype=float)
        seconds, zoned = parse_dates(moments, name, {})
        if self.zoned is None and not np.isnan(seconds).all():
            raise DataError(
                f"{name} has dates, but the data have plain numbers for times. Give numbers."
            )
        if self.zoned is not None and zoned != self.zoned:
            raise DataError(
                f"{name} must be dates {'with' if self.zoned else 'without'} a time zone, as the "
                "data's are."
            )
        return in_time_unit(seconds, self.time_unit or "days")


def in_time_unit(seconds: Floats, unit: str) -> Floats:
    """Restate seconds since 1970. Months are the calendar's, so that whole ones stay whole."""
    if unit != "months":
        return seconds / SECONDS[unit]
    moments = np.nan_to_num(seconds).astype("datetime64[s]")
    month = moments.astype("datetime64[M]")
    ends = month, month + np.timedelta64(1, "M")
    first, after = (one.astype("datetime64[s]").astype(float) for one in ends)
    return month.astype(float) + (seconds - first) / (after - first)


def looks_dated(cells: Sequence[object]) -> bool:
    """Say whether most of a column's first cells are dates."""
    sample = [cell for cell in cells[:200] if not is_empty(cell)][:20]

    def dated(cell: object) -> bool:
        if parse_number(cell, ".") is not None or parse_number(cell, ",") is not None:
            return bool(_COMPACT.fullmatch(str(cell).strip()))
        return bool(_YEAR_LAST.match(str(cell).strip())) or _parse(cell, True) is not None

    compact = [bool(_COMPACT.fullmatch(str(cell).strip())) for cell in sample]
    return all(compact) if any(compact) else 2 * sum(map(dated, sample)) > len(sample)


def parse_dates(cells: Sequence[object], name: str, options: ReadOptions) -> tuple[Floats, bool]:
    """Return seconds since 1970, NaN where a cell is no date, and whether there was a time zone."""
    distinct = list(dict.fromkeys(cells))
    dayfirst = _day_first(distinct, name, options.get("dayfirst"))
    moments = {cell: _parse(cell, dayfirst) for cell in distinct}
    years = {moment.year for moment in moments.values() if moment is not None}
    if years & {*range(1969, 1990)} and years & {*range(2050, 2069)}:
        raise DataError(
            f"{name} has dates from {min(years)} to {max(years)}. Two-digit years from {_PIVOT} on "
            "are taken as 19xx and earlier ones as 20xx, so write them in full."
        )
    naive = [
        cell for cell, moment in moments.items() if moment is not None and moment.tzinfo is None
    ]
    zone = options.get("timezone")
    zoned = any(m is not None and m.tzinfo for m in moments.values())
    if naive and zone:
        try:
            local = pd.DatetimeIndex([moments[cell] for cell in naive]).tz_localize(
                zone, ambiguous="NaT", nonexistent="NaT"
            )
        except (KeyError, ValueError) as error:
            raise ValueError(
                f"timezone must be a name such as 'Europe/Berlin', not {zone!r}."
            ) from error
        if local.hasnans:
            raise DataError(
                f"{name} has times that a clock change in {zone} repeats or skips: "
                f"{listing(np.array(naive, dtype=object)[local.isna()], 3)}. Write their UTC "
                "offsets."
            )
        moments |= dict(zip(naive, local.to_pydatetime(), strict=True))
    elif naive and zoned:
        raise DataError(
            f"{name} has dates with a time zone and without, such as {naive[0]}. Give timezone=."
        )
    seconds = {
        cell: np.nan if m is None else m.timestamp() if m.tzinfo else (m - _EPOCH).total_seconds()
        for cell, m in moments.items()
    }
    return np.array([seconds[cell] for cell in cells]), zoned or bool(zone)


def _day_first(cells: Sequence[object], name: str, given: bool | None) -> bool:
    found = [
        match
        for cell in cells
        if isinstance(cell, str) and (match := _YEAR_LAST.match(cell.strip()))
    ]
    if given is not None or all(int(m[1]) == int(m[3]) for m in found):
        return bool(given)
    days, months = (any(int(m[place]) > 12 for m in found) for place in (1, 3))
    short_year = any(len(m[4]) == 2 and m[2] != "." for m in found)  # the year might come first
    if days == months or (days and short_year):
        example = next(m[0] for m in found if int(m[1]) != int(m[3]))
        raise DataError(
            f"{name} has dates such as {example!r}, whose order of day and month is not clear. "
            "Give dayfirst=True or dayfirst=False, or write them as 2024-01-31."
        )
    return days


def _parse(cell: object, dayfirst: bool) -> dt.datetime | None:
    if is_empty(cell):
        return None
    if isinstance(cell, dt.date | np.datetime64):
        return None if pd.isna(cell) else pd.Timestamp(cell).to_pydatetime(warn=False)
    text = " ".join(str(cell).split())
    if match := _MONTH.fullmatch(text):
        text = f"{match['y'] or match['year']}-{match['m'] or match['month']}-01"
    elif _NAMED_MONTH.fullmatch(text):
        text = f"1 {text.replace('-', ' ')}"
    elif match := _YEAR_LAST.fullmatch(text):
        year = _CALENDAR.convertyear(int(match[4]), len(match[4]) > 2)
        text = f"{year}-{match[3 if dayfirst else 1]}-{match[1 if dayfirst else 3]}{match[5]}"
    try:
        if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
            text = dt.date(*map(int, match.groups()[:3])).isoformat() + "".join(match.groups()[3:])
            try:
                return dt.datetime.fromisoformat(text)
            except ValueError:
                pass
        elif not re.search("[a-z]{3}", text, re.IGNORECASE):
            return None
        # dateutil reads GMT+1 as an hour behind, and fills in what is missing from a default.
        text = re.sub(r"(UTC|GMT)(?=[+-]\d)", "", text)
        one, other = (
            parser.parse(text, _CALENDAR, default=dt.datetime(y, m, 1), tzinfos=_zone)
            for y, m in [(2000, 1), (2001, 3)]
        )
        return one if one == other else None
    except (ValueError, OverflowError):
        return None


class _Calendar(parser.parserinfo):
    """One century rule for every spelling. dateutil's own moves with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if century_specified or year > 99 else year + (2000 if year < _PIVOT else 1900)


_CALENDAR = _Calendar()


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError("An abbreviation such as CST names several zones.")
    return offset
