"""Elapsed times as testers write them: 36:00:00, 1d 12:00:00, 12h 30min and PT36H."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence

import numpy as np

from bayesdeg.data.tables.cells import is_empty, parse_number
from bayesdeg.data.tables.options import DURATIONS, SECONDS
from bayesdeg.errors import DataError
from bayesdeg.numerics.arrays import Floats

_NUMBER = r"\d{1,12}(?:[.,](?!\d{3}(?!\d|\s*s))\d+)?"  # but not 1,500 h, which may be thousands
_CLOCK = re.compile(
    r"(?P<sign>-?)(?:(?P<days>\d{1,6})(?: ?d(?:ays?)?,? ?|[ .-]))?"
    r"(?P<parts>\d{1,9}(?::\d{1,3}){1,3}(?:[.,]\d+)?)"
)
_SPELLED = re.compile(
    rf"p?(?:(?P<weeks>{_NUMBER}) ?w(?:ee)?k?s?,? ?)?(?:(?P<days>{_NUMBER}) ?d(?:ays?)?,? ?)?t?"
    rf"(?:(?P<hours>{_NUMBER}) ?h(?:ou)?r?s?,? ?)?"
    rf"(?:(?P<minutes>{_NUMBER}) ?m(?:in(?:ute)?s?)?,? ?)?"
    rf"(?:(?P<seconds>{_NUMBER}) ?s(?:ec(?:ond)?s?)?)?"
)
_MONTHS_OR_MINUTES = re.compile(rf"p?{_NUMBER} ?m")
_PART_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_PART_LIMITS = {"h": 24, "m": 60, "s": 60, "ms": 1000}  # unless the part comes first
_EXCEL_EPOCH = dt.datetime(1899, 12, 31)


def is_clock(cell: object) -> bool:
    """Say whether a cell is a time with colons."""
    return isinstance(cell, dt.time) or bool(_CLOCK.fullmatch(_text(cell)))


def looks_elapsed(cells: Sequence[object]) -> bool:
    """Say whether most of these cells, but for blanks and zeros, are durations."""
    sample = [cell for cell in cells if not is_empty(cell) and parse_number(cell, ".") != 0]
    if any(isinstance(cell, dt.time) for cell in sample):
        return True
    elapsed = [isinstance(c, dt.timedelta) or is_clock(c) or bool(_spelled(c)) for c in sample]
    return 2 * sum(elapsed) > len(sample)


def natural_unit(cells: Sequence[object]) -> str:
    """Return the one unit in which durations are spelled, or else hours."""
    if any(isinstance(cell, dt.timedelta) for cell in cells):
        return "days"  # as for dates
    units = {unit for cell in cells for unit in _spelled(cell)}
    return units.pop() if len(units) == 1 and not any(map(is_clock, cells)) else "hours"


def parse_durations(cells: Sequence[object], name: str, parts: str | None) -> Floats:
    """Return seconds, with NaN where a cell is no duration. ``parts`` is as in "h:m"."""
    return np.array([_seconds(cell, name, parts) for cell in cells], float)


def _text(cell: object) -> str:
    return " ".join(cell.lower().split()) if isinstance(cell, str) else ""


def _spelled(cell: object) -> dict[str, float]:
    match = _SPELLED.fullmatch(_text(cell))
    if not match or _MONTHS_OR_MINUTES.fullmatch(match[0]):
        return {}
    return {unit: float(n.replace(",", ".")) for unit, n in match.groupdict().items() if n}


def _seconds(cell: object, name: str, parts: str | None) -> float:
    if is_empty(cell):
        return np.nan
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(_EXCEL_EPOCH, cell, None)
    if isinstance(cell, dt.datetime) and cell.replace(tzinfo=None) < dt.datetime(1900, 3, 1):
        cell = cell.replace(tzinfo=None) - _EXCEL_EPOCH  # how a workbook holds a day or more
    if isinstance(cell, dt.timedelta):
        return cell.total_seconds()
    if match := _CLOCK.fullmatch(_text(cell)):
        return _clock_seconds(match, name, parts)
    if spelled := _spelled(cell):
        return sum(SECONDS[unit] * number for unit, number in spelled.items())
    return 0.0 if parse_number(cell, ".") == 0 else np.nan


def _clock_seconds(match: re.Match[str], name: str, given: str | None) -> float:
    numbers = [float(part) for part in match["parts"].replace(",", ".").split(":")]
    possible = [one for one in DURATIONS if one.count(":") == len(numbers) - 1]
    if given not in possible and len(numbers) != 3 and not match["days"]:
        raise DataError(
            f"{name} has times such as {match[0]!r}, whose parts are not clear. Give "
            f"durations={possible[0]!r} or {possible[1]!r}."
        )
    parts = (given if given in possible else possible[0]).split(":")
    if any(n >= _PART_LIMITS[part] for part, n in zip(parts[1:], numbers[1:], strict=True)):
        return np.nan
    seconds = sum(_PART_SECONDS[part] * n for part, n in zip(parts, numbers, strict=True))
    seconds += SECONDS["days"] * int(match["days"] or 0)
    return -seconds if match["sign"] else seconds
