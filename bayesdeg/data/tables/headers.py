"""Tell names from data where a table has no header, or a header for each of two kinds of row."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from bayesdeg.data.tables.cells import is_empty, is_number, parse_number, unit_id
from bayesdeg.data.tables.layout import SEARCHED, Grid, find_header, first_row, folded, is_datum
from bayesdeg.errors import DataError, DataWarning, listing, rows_named, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask

_SETTLE = "Give header=True if it holds the names, or header=False if it holds data."


def are_positions(wanted: Sequence[Hashable]) -> bool:
    """Say whether every wanted column is a whole number, which may be a name or a position."""
    return bool(wanted) and all(re.fullmatch("[0-9]+", str(name)) for name in wanted)


def has_header(grid: Grid, source: object) -> bool:
    """Say whether a table's first row holds names: words that stand above numbers."""
    place = first_row(grid)
    top = grid[place]
    if _counts_columns(top):
        warn(
            f"Row {place + 1} of {source} counts the columns, and is taken as their names. "
            + _SETTLE,
            DataWarning,
        )
        return True
    data, words = _contents(grid[place : place + SEARCHED])
    is_numeric = data[1:].sum(axis=0) > words[1:].sum(axis=0)
    named = words[0, is_numeric].sum()
    if 0 < named < data[0, is_numeric].sum():
        raise DataError(f"Row {place + 1} of {source} has both numbers and words. {_SETTLE}")
    return bool(named)


def check_frame_names(names: Sequence[Hashable], wanted: Sequence[Hashable]) -> None:
    """Refuse positions in a DataFrame whose first row of data became its names."""
    is_text = all(isinstance(name, str) for name in names)
    are_numbers = is_text and 2 * sum(map(is_datum, names)) > len(names)
    by_position = are_positions(wanted) and not any(isinstance(name, str) for name in wanted)
    if are_numbers and by_position and not _counts_columns(names):
        raise DataError(
            f"The column names {listing(map(repr, names))} look like a row of data. Pass the "
            "file's path, or read it with pandas' header=None. If they are names, give header=True."
        )


def is_row_of_times(cells: Grid, ids: Sequence[Any], times: Sequence[Any], row: object) -> bool:
    """Say whether the first of these rows of readings repeats the times. Refuse one in doubt."""
    pairs = zip(cells[0], times, strict=True)
    if not all(_spellings(cell) & _spellings(time) for cell, time in pairs):
        words = [str(cell) for cell in cells[0] if not is_empty(cell)]
        if words and not any(map(is_number, words)):
            raise DataError(
                f"Row {row} has {listing(map(repr, words), 3)} in place of readings. If it is a "
                "header, give header=True."
            )
        return False
    numbers = np.vectorize(_number, [float])(cells)
    signs = [bool(ids) and _is_like_ids(ids[0], ids[1:]), _is_among(numbers[0], numbers[1:])]
    if any(signs) and not all(signs):
        raise DataError(f"Row {row} equals the times, but may be a unit's readings. {_SETTLE}")
    return not any(signs)


def check_rescaled_times(readings: Floats, times: Floats, row: object) -> None:
    """Refuse a first unit that is the times in another unit, and unlike the other units."""
    first = readings[0]
    if len(first) < 3 or len(readings) < 2 or not (np.diff(first) > 0).all():
        return
    steps = np.diff(times) / np.diff(first)
    if np.allclose(steps, steps[0], rtol=0.02) and not _is_among(first, readings[1:]):
        raise DataError(f"Row {row} looks like the times in another unit, not readings. {_SETTLE}")


def doubt_header_times(corner: Any, ids: Sequence[Any], times: Floats, readings: Floats) -> None:
    """Refuse a header of times that looks like a unit's id and readings. Warn if it half does."""
    if is_empty(corner):
        return
    signs = [_is_like_ids(corner, ids), _is_among(times, readings)]
    message = (
        f"The first row, which begins with {corner!r}, is taken for the times but looks like a "
        "unit's readings. If there is no header, list the times in time=. Or give header=True."
    )
    if all(signs):
        raise DataError(message)
    if any(signs):
        warn(message, DataWarning)


def one_kind_of_row(grid: Grid, wanted: Sequence[Hashable], source: object) -> Grid:
    """Empty the rows that belong under another header, as a cycler's steps do among its cycles."""
    place = find_header(grid[:SEARCHED].tolist(), wanted)[1]
    data, words = _contents(grid[: place + SEARCHED])
    is_header = (words.sum(axis=1) > 1) & ~data.any(axis=1)
    headers = [row for row in np.flatnonzero(is_header).tolist() if row >= place - 2][:5]
    for pair in combinations(headers, 2):
        if place not in pair or not _head_two_kinds(data, words, *pair):
            continue
        message = (
            f"{source} has two kinds of row, whose names are in {rows_named(np.add(pair, 1))}."
        )
        indents = np.asarray(grid != "").argmax(axis=1)
        has_names = set(map(folded, wanted)) <= set(map(folded, grid[place]))
        if indents[pair[0]] == indents[pair[1]] or not has_names:
            raise DataError(f"{message} Save the kind that you need as a table of its own.")
        is_other = (indents != indents[place]) & (grid != "").any(axis=1)
        is_other[: pair[0]] = False
        warn(
            f"{message} Those under the names of row {place + 1} are read, and "
            f"{rows_named(np.flatnonzero(is_other) + 1)} passed over.",
            DataWarning,
        )
        return np.where(is_other[:, None], "", grid)
    return grid


def _head_two_kinds(data: Mask, words: Mask, outer: int, inner: int) -> bool:
    """Say whether rows take turns to have the extents of these two, and differ in content.

    Merged ids under a row of units also have two extents, but their columns hold the same things.
    """
    filled = data | words
    begins = filled.argmax(axis=1)
    ends = filled.shape[1] - filled[:, ::-1].argmax(axis=1)
    is_indented = begins[inner] > begins[outer]
    extents = begins if is_indented else ends
    rows = outer + np.flatnonzero(data[outer:].any(axis=1))
    outers = rows[extents[rows] == extents[outer]]
    inners = rows[extents[rows] == extents[inner]]
    if extents[inner] == extents[outer] or not (outers.size and inners.size):
        return False
    if _turn_to_words(data, words, outers, inners):
        return is_indented or inners[0] < outers[-1]
    if not is_indented:
        return inners[0] < outers[-1] and _turn_to_words(data, words, inners, outers)
    are_own = (ends[outers] == ends[outer]).all() and (ends[inners] == ends[inner]).all()
    return bool(are_own and ends[inner] > ends[outer])


def _turn_to_words(data: Mask, words: Mask, rows: Ints, others: Ints) -> bool:
    return bool((data[rows].all(axis=0) & words[others].all(axis=0)).any())


def _contents(grid: Grid) -> tuple[Mask, Mask]:
    """Return which cells are numbers or dates, and which are words."""
    sample = grid[:, :100]
    filled = ~np.vectorize(is_empty, [bool])(sample)
    data = filled & np.vectorize(is_datum, [bool])(sample)
    return data, filled & ~data


def _counts_columns(cells: Sequence[Any]) -> bool:
    """Say whether a row is 0, 1, 2 or 1, 2, 3, as pandas and R name unnamed columns."""
    names = [name for name in map(unit_id, cells) if name]
    counts = [str(number) for number in range(len(names) + 1)]
    return len(names) > 1 and names in (counts[:-1], counts[1:])


def _spellings(cell: Any) -> set[object]:
    numbers = {parse_number(cell, mark) for mark in ".,"} - {None}
    return {folded(cell), *numbers}


def _number(cell: Any) -> float:
    numbers = (parse_number(cell, mark) for mark in ".,")
    return next((number for number in numbers if number is not None), np.nan)


def _is_like_ids(cell: Any, ids: Sequence[Any]) -> bool:
    """Say whether a cell has the pattern of these ids, unless that is just a word's."""
    return _shape(cell) in map(_shape, ids) and not re.fullmatch("(a{2,})?", _shape(cell))


def _shape(cell: Any) -> str:
    """Reduce an id to its pattern of letters and numbers."""
    text = unit_id(cell)
    return "0" if is_number(text) else re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "0", text))


def _is_among(row: Floats, readings: Floats) -> bool:
    """Say whether a row of numbers lies about where each column's readings do."""
    is_read = ~np.isnan(readings).all(axis=0)
    if not is_read.any():
        return False
    low = np.nanmin(readings[:, is_read], axis=0)
    high = np.nanmax(readings[:, is_read], axis=0)
    margin = np.maximum(high - low, max((high.max() - low.min()) / 4, np.abs(high).max() / 20))
    return bool(((row[is_read] >= low - margin) & (row[is_read] <= high + margin)).all())
