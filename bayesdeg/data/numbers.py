"""Numbers as people write them, with a decimal point or a decimal comma."""

from __future__ import annotations

import re
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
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
        text, (pattern, tidy) = cell.translate(_PLAIN).strip().lower(), _STYLES[decimal]
        if text in _EMPTY:
            return np.nan
        return float(text.translate(tidy)) if pattern.fullmatch(text) else None
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    return np.nan if is_missing(cell) else None


def styles_of(cell: object) -> set[str]:
    """Return the decimal marks under which the cell is a number or empty."""
    return {decimal for decimal in _STYLES if parse_number(cell, decimal) is not None}


def is_number(cell: str) -> bool:
    """Say whether text is a number in either style."""
    return bool(styles_of(cell)) and cell.strip().lower() not in _EMPTY
