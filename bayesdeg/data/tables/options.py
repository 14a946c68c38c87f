"""The options and the limits that all readers share."""

from __future__ import annotations

from typing import TypedDict

from bayesdeg.errors import DataError, check_choice, check_keywords

SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3600,
    "days": 86400,
    "weeks": 604800,
    "months": 2629800,  # on average; dates go by the calendar's own
    "years": 31557600,
}

# What the parts of a time with colons may be. The first of each length is the usual one.
DURATIONS = ["h:m", "m:s", "h:m:s", "d:h:m", "h:m:s:ms", "d:h:m:s"]

LIMITS = {"bytes": 500_000_000, "rows": 5_000_000, "columns": 50_000, "cells": 50_000_000}


class ReadOptions(TypedDict, total=False):
    """What settles a file that could be read in two ways. ``read_paths`` describes them."""

    sheet: str | int | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    time_unit: str | None
    dayfirst: bool | None
    timezone: str | None
    header: bool | None
    durations: str | None


def check_read_options(options: ReadOptions) -> None:
    """Refuse unknown names and impossible values."""
    check_keywords(options, ReadOptions.__annotations__)
    check_choice("decimal", options.get("decimal"), [None, ".", ","])
    check_choice("time_unit", options.get("time_unit"), [None, *SECONDS])
    check_choice("dayfirst", options.get("dayfirst"), [None, False, True])
    if not isinstance(options.get("header"), bool | None):  # pandas' header=0 is the opposite
        raise TypeError("header must be True or False. The row of names is found by itself.")
    check_choice("durations", options.get("durations"), [None, *DURATIONS])
    if len(options.get("separator") or ",") != 1:
        raise ValueError("separator must be one character; a space stands for any whitespace.")


def check_limit(source: object, what: str, count: int) -> None:
    """Refuse a source that is larger than any real table of this kind."""
    if count > LIMITS[what]:
        raise DataError(
            f"{source} has {count:,} {what} or more, past the limit of {LIMITS[what]:,}. Split or "
            "thin it."
        )
