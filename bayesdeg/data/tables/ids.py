"""Unit ids, of one column or of several, and their order."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.errors import DataError, DataWarning, listing, warn
from bayesdeg.numerics.arrays import Ints, Mask

_DIGITS = re.compile("[0-9]{1,18}")
_POINT = re.compile(r"\.0*(?=/|$)")  # as in "old." and "25.0"
_SHORTENED = re.compile(r"\d[.,]\d{1,5}E\+(1[1-9]|2\d)")  # as a spreadsheet shows a long number


def id_columns(given: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    """Return the one or several columns that make an id."""
    if isinstance(given, list) and not given:
        raise DataError("An id needs at least one column.")
    return [] if given is None else list(given) if isinstance(given, list) else [given]


def id_name(given: Hashable | Sequence[Hashable]) -> str:
    """Name the ids that these columns make."""
    return "/".join(map(str, id_columns(given)))


def joined_ids(parts: list[NDArray[Any]], columns: Hashable | Sequence[Hashable]) -> NDArray[Any]:
    """Join the ids of these columns with slashes."""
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


def listed_columns(given: Any) -> list[Hashable]:
    """Return a user's one or several columns of readings or covariates as a list."""
    return [] if given is None else [given] if isinstance(given, str | int) else list(given)


def beside_ids(unit: Any, columns: Sequence[Hashable | None]) -> list[Hashable | None]:
    """Return the columns of the ids, and then these, which may be among them."""
    parts = id_columns(unit)
    return [*parts, *(one for one in columns if one not in parts)]


def is_rounded(cell: object, is_single: bool) -> bool:
    """Say whether an id is a number with more digits than its type or its spelling holds."""
    if isinstance(cell, float | np.floating):
        return bool(abs(float(cell)) >= 2 ** (24 if is_single else 53))
    return isinstance(cell, str) and bool(_SHORTENED.fullmatch(cell))


def merged_heads(parts: list[NDArray[Any]]) -> dict[int, Mask]:
    """Find the columns of ids that were merged cells, by position, and the rows that they fill.

    In such a column each id stands once, or once within each id of the columns that enclose it.
    """
    is_filled = [np.asarray(part != "") for part in parts]
    sparse = [i for i, own in enumerate(is_filled) if own[0] and 2 * own.sum() <= len(own)]
    if not sparse:
        return {}
    rows = np.arange(len(parts[0]))
    filled = [
        part[np.maximum.accumulate(rows * own)] for part, own in zip(parts, is_filled, strict=True)
    ]
    found = {}
    for place in sparse:
        heads = is_filled[place]
        enclosing = [one[heads] for one in filled if (heads | (one == np.roll(one, 1))).all()]
        if pd.MultiIndex.from_arrays(enclosing).is_unique:
            found[place] = heads
    return found


def number_units(ids: NDArray[Any]) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct ids in natural order (2 before 10), and each row's place in it."""
    index, names = pd.factorize(np.asarray(ids, object))
    keys = [f"{_DIGITS.sub(_padded, name)}\0\0{name}" for name in names]
    order = sorted(range(len(names)), key=keys.__getitem__)
    units = tuple(names[order].tolist())
    doubt_spellings(units)
    return units, np.argsort(order)[index]


def doubt_spellings(labels: Sequence[str]) -> None:
    """Warn of ids or labels that may be one, typed in two ways."""
    plain = [_POINT.sub("", unicodedata.normalize("NFKC", one).casefold()) for one in labels]
    spellings = Counter(plain)
    alike = [repr(one) for one, key in zip(labels, plain, strict=True) if spellings[key] > 1]
    if alike:
        warn(
            f"{listing(alike)} differ only in case or by a closing point, and are kept apart. If "
            "they are one, write them alike.",
            DataWarning,
        )


def _padded(digits: re.Match[str]) -> str:
    return "\0" + digits[0].zfill(18)
