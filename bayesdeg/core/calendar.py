"""Count a forecast from one date, in place of each unit's own last record."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.data.tables.cells import Provenance, parse_number
from bayesdeg.data.tables.options import SECONDS
from bayesdeg.errors import DataError, check_positive, counted, listing
from bayesdeg.life.calendar import Calendar
from bayesdeg.numerics.arrays import Floats

_LATEST = 2.5e11  # seconds since 1970; about the year 9900


def calendar_of(
    units: Any, as_of: object, ages: Floats | None = None, starts: Floats | None = None
) -> Calendar:
    """Place some units' last records, and check a user's ``as_of`` against them."""
    starts = units.starts if starts is None else starts
    last = (units.ages if ages is None else ages) + (0.0 if starts is None else starts)
    how = units.provenance if starts is not None else Provenance()
    today = None if as_of is None else _moment(how, as_of, "as_of")
    calendar = Calendar(last, today, partial(_dates, how), partial(_moment, how))
    if today is None:
        return calendar
    day = 0.0 if how.zoned is None else SECONDS["days"] / SECONDS[how.time_unit or "days"]
    if (is_later := last > today + 0.999 * day + 1e-9 * abs(today)).any():
        raise DataError(
            f"as_of is {calendar.words(today)}, but {counted(int(is_later.sum()), 'unit')} "
            f"({listing(np.array(units.units)[is_later])}) had records after that, up to "
            f"{calendar.words(last.max())}. To replay the past, read only the rows up to then."
        )
    return calendar


def from_last_records(calendar: Calendar, horizon: float | None) -> float | None:
    """Restate a user's horizon, which counts from ``as_of``."""
    if horizon is None:
        return None
    check_positive("horizon", horizon)
    return horizon + float(calendar.elapsed.max())


def _moment(how: Provenance, given: object, name: str) -> float:
    """Read a date, or for data without dates a number. A date with no zone is in UTC."""
    is_number = parse_number(given, ".") is not None
    if how.zoned is not None and is_number:
        raise ValueError(f"The data have dates, so give {name} as one, such as '2024-01-31'.")
    try:
        moment = how.calendar([given], name)[0]
    except DataError:
        if not how.zoned:
            raise
        moment = Provenance(time_unit=how.time_unit, zoned=False).calendar([given], name)[0]
    if not np.isfinite(moment):
        kind = "a number" if how.zoned is None else "a date, such as '2024-01-31'"
        raise ValueError(f"{name} must be {kind}, not {given!r}.")
    return float(moment)


def _dates(how: Provenance, moments: Floats) -> Any:
    """Undo ``_moment``. In days or longer units they are whole days, and NaT if out of reach."""
    if how.zoned is None:
        return moments
    unit = how.time_unit or "days"
    is_known = np.abs(moments) < _LATEST / SECONDS[unit]
    moments = np.where(is_known, moments, 0.0)
    seconds = moments * SECONDS[unit]
    if unit == "months":
        ends = np.floor([moments, moments + 1]).astype("datetime64[M]").astype("datetime64[s]")
        first, after = ends.astype(float)
        seconds = first + moments % 1 * (after - first)
    dates = pd.DatetimeIndex(np.round(seconds).astype("datetime64[s]")).where(is_known)
    dates = dates.floor("D") if SECONDS[unit] >= SECONDS["days"] else dates
    return dates.tz_localize("UTC") if how.zoned else dates
