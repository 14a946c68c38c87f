"""Find the table in a grid of cells: its header, its rows of data, and what lies around them.

Nothing that looks like data is passed over without a warning.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import is_empty, is_number
from bayesdeg.data.tables.durations import is_clock
from bayesdeg.errors import DataError, DataWarning, listing, rows_named, warn
from bayesdeg.numerics.arrays import Ints, Mask

SEARCHED = 200  # rows, for the column names

Rows = Sequence[Sequence[Any]]
Grid = NDArray[Any]  # (row, column) objects, with "" where a cell is empty

_DATE = re.compile(
    r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[a-z]{3,9}\.? \d{1,2},? \d{4}"
    r"|(\d{4}[-/]\d\d|(\d\d?/|[a-z]{3,9}\.?[ -])(19|20)\d\d)\s*$)",
    re.IGNORECASE,
)
# Numbers gone wrong, as in ">2000", "12x" and "#DIV/0!".
_DAMAGED = re.compile(r"\s*([<>~=+\-\u2264\u2265\u2248]|\d(?!/[a-z])|#[A-Z/0]+[!?])")
_NOTE = re.compile(r"\s*(#(\s|$)|//|\*(\s|$)|(notes?|source)\b.*:|.*:\s*$)", re.IGNORECASE)


def folded(name: object) -> str:
    """Reduce a column name to what survives retyping: no case and no stray spaces."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name))
    return " ".join(re.sub("[\u200b\ufeff]", "", text).casefold().split())


def is_datum(cell: Any) -> bool:
    """Say whether a cell is a number, a date or a time."""
    return not isinstance(cell, str) or is_number(cell) or bool(_DATE.match(cell)) or is_clock(cell)


def find_header(rows: Rows, wanted: Sequence[Hashable]) -> tuple[tuple[int, int, bool], int]:
    """Return how well the best row serves as the header, and its position.

    It has the most of the wanted names, and then the most cells. A title may repeat a name, so
    of equal rows the one that data follow is taken.
    """
    names = {folded(name) for name in wanted}
    best = (-1, 0, False)
    place = 0
    filled = [(i, [cell for cell in row if folded(cell)]) for i, row in enumerate(rows[:SEARCHED])]
    filled = [(i, cells) for i, cells in filled if cells]
    for (i, cells), (_, below) in zip(filled, [*filled[1:], (0, [])], strict=False):
        matched = len(names & set(map(folded, cells)))
        is_stray = 0 < matched < len(names) and any(map(is_datum, cells))  # a name among the data
        merit = (
            matched,
            min(len(cells), 2 if is_stray else len(below) or len(cells)),
            any(map(is_datum, below)),
        )
        if merit > best:
            best, place = merit, i
    return best, place


def first_row(grid: Grid) -> int:
    """Find a table's first row by width. Titles are narrower, and its corner may be blank."""
    widths = np.asarray(grid[:SEARCHED] != "").sum(axis=1)
    return int(np.argmax(widths >= max(widths.max() - 1, min(widths.max(), 2))))


@dataclass(frozen=True)
class Found:
    """The cells under their names, indexed by row number as a spreadsheet shows it."""

    cells: pd.DataFrame
    notes: tuple[str, ...] = ()  # on what was passed over
    header_row: int | None = None
    separator: str | None = None
    is_positional: bool = False  # the columns' positions stand for their names


def cut_table(
    grid: Grid, wanted: Sequence[Hashable], source: object, separator: str | None, header: str
) -> Found:
    """Cut the table out. Its ``header`` is "named" by wanted columns, the "first", or "none"."""
    filled = np.asarray(grid != "")
    used = np.flatnonzero(filled.any(axis=1))
    place = (
        find_header(grid[:SEARCHED].tolist(), wanted)[1] if header == "named" else first_row(grid)
    )
    if header == "none":
        has_numbers = [
            any(is_number(str(cell)) for cell in grid[row]) for row in used[used < place]
        ]
        place = used[has_numbers.index(True)] if any(has_numbers) else place  # a short row of data
        rows = used[used >= place]
        cells = pd.DataFrame(grid[rows], rows + 1, dtype=object)
        return Found(cells, _passed_over("a title", used[used < place]), None, separator)

    sheet = _Sheet(grid, filled, place, {folded(name) for name in wanted})
    columns, beside = sheet.without_side_blocks()
    sheet = _Sheet(grid[:, columns], filled[:, columns], place, sheet.wanted) if beside else sheet
    rows = sheet.body
    is_repeat = np.full(len(rows), True)
    for column in np.flatnonzero(sheet.filled[place])[:3]:
        is_repeat[is_repeat] = sheet.grid[rows[is_repeat], column] == sheet.grid[place, column]
    is_repeat[is_repeat] = (sheet.grid[rows[is_repeat]] == sheet.grid[place]).all(axis=1)
    repeats, rows = rows[is_repeat], rows[~is_repeat]
    more = sheet.more_header(rows)
    rows = rows[len(more) :]
    end = sheet.end_of_data(rows, source)
    above = [row for row in used[used < place] if sheet.is_whole_data(row, rows[:end])]
    if above:
        raise DataError(
            f"{source} has data above its header in row {place + 1}, in "
            f"{rows_named(np.add(above, 1))}. Move them below it, or remove them."
        )
    names, upper = sheet.names(more)
    notes = (
        *_passed_over("a title", used[used < place - len(upper)]),
        *_passed_over("more of the header", np.r_[upper, more, repeats].astype(int)),
        *_passed_over("notes or a summary", rows[end:]),
        *beside,
    )
    rows = rows[:end]
    is_unbroken = rows.size and rows[-1] - rows[0] < rows.size  # which saves a copy
    kept = sheet.grid[rows[0] : rows[-1] + 1] if is_unbroken else sheet.grid[rows]
    cells = pd.DataFrame(kept, rows + 1, dtype=object, copy=False).set_axis(names, axis=1)
    return Found(cells, notes, place + 1, separator)


def _passed_over(what: str, rows: Ints) -> tuple[str, ...]:
    return (f"Passed over as {what}: {rows_named(rows + 1)}",) if rows.size else ()


def _spread(parts: pd.DataFrame) -> pd.DataFrame:
    """Repeat each heading over the columns that it spans, within the span of those above it."""
    is_filled = (parts != "").to_numpy()
    spread = parts.to_numpy(object, copy=True)
    for level in range(len(parts) - 1):
        span = np.cumsum(is_filled[: level + 1].any(axis=0))
        heading = parts.iloc[level].groupby(span).transform("first")
        spread[level] = heading.where(is_filled[level:].any(axis=0), "")
    return pd.DataFrame(spread)


@dataclass(frozen=True)
class _Sheet:
    """A grid whose header is known. Rows count from 0."""

    grid: Grid
    filled: Mask
    place: int  # of the header
    wanted: set[str]

    @cached_property
    def body(self) -> Ints:
        """The rows below the header that have anything in them."""
        return self.place + 1 + np.flatnonzero(self.filled[self.place + 1 :].any(axis=1))

    @cached_property
    def is_wanted(self) -> Mask:
        """Which columns the reader asked for."""
        return np.array([folded(name) in self.wanted for name in self.grid[self.place]])

    @cached_property
    def is_numeric(self) -> Mask:
        """Which columns begin mostly with numbers or dates."""
        rows = [row for row in self.grid[self.body[:30]] if any(map(is_datum, row))]
        columns = (
            [is_datum(row[i]) for row in rows if not is_empty(row[i])]
            for i in range(self.grid.shape[1])
        )
        return np.array([2 * sum(data) >= max(len(data), 1) for data in columns])

    def without_side_blocks(self) -> tuple[Ints, tuple[str, ...]]:
        """Leave out what stands apart beyond an empty column, unless it is more of the table."""
        used = np.flatnonzero(self.filled[self.place :].any(axis=0))
        kept = []
        notes = []
        for block in np.split(used, np.flatnonzero(np.diff(used) > 1) + 1):
            cells = self.grid[self.body[:SEARCHED]][:, block].ravel()
            is_table = self.filled[self.place, block].all() and all(
                is_datum(cell) or is_empty(cell) for cell in cells
            )
            if is_table or self.is_wanted[block].any() or not self.is_wanted.any():
                kept += block.tolist()
            else:
                notes.append(
                    f"Passed over as a block beside the table: column {listing(block + 1)}"
                )
        return np.array(kept, np.intp), tuple(notes)

    def more_header(self, rows: Ints) -> Ints:
        """Return the first rows that hold units of measurement, or further parts of the names."""
        count = 0
        for row in rows[: min(3, len(rows) - 1)]:
            cells = self.grid[row]
            numeric = self.filled[row] & self.is_numeric
            if any(map(is_datum, cells)) or self._recurs(row, rows[count + 1 :]):
                break
            words = [cell for cell in cells[numeric] if not is_empty(cell)]
            if not words or any(map(_DAMAGED.match, words)):
                break
            count += 1
        return rows[:count]

    def names(self, more: Ints) -> tuple[list[Hashable], Ints]:
        """Name the columns. Return too the rows above the header that tell like names apart."""
        names = self._joined_names(np.r_[self.place, more])
        is_alike = pd.Index(names, dtype=object).duplicated(keep=False) & self.filled[self.place]
        top = self.place
        while top > max(self.place - 3, 0) and self.filled[top - 1, is_alike].any():
            top -= 1
        upper = np.arange(top, self.place)
        if upper.size:
            full = self._joined_names(np.r_[upper, self.place, more], are_whole=True)
            longer = [full[i] if is_alike[i] else name for i, name in enumerate(names)]
            if all(longer.count(full[i]) == 1 for i in np.flatnonzero(is_alike)):
                return longer, upper
        return names, upper[:0]

    def _joined_names(self, rows: Ints, are_whole: bool = False) -> list[Hashable]:
        """Name each column by a wanted part of its header, or else by the parts that differ."""
        if len(rows) == 1:
            return [cell.strip() if isinstance(cell, str) else cell for cell in self.grid[rows[0]]]
        parts = _spread(pd.DataFrame(self.grid[rows]).map(lambda cell: str(cell).strip()))
        is_clear = ~parts.iloc[0].duplicated(keep=False) & (parts.iloc[0] != "") & (not are_whole)
        telling = [row[~is_clear].nunique() > 1 or not i for i, row in parts.iterrows()]
        names = []
        for column, own in parts.items():
            alone = [one for one in own if parts.eq(one).any().sum() == 1]
            joined = [" ".join(dict.fromkeys(filter(None, one))) for one in (own[telling], own)]
            asked = [name for name in [*alone, *joined] if folded(name) in self.wanted]
            names.append(asked[0] if asked else own[0] if is_clear[column] else joined[0])
        return list(names)

    def end_of_data(self, rows: Ints, source: object) -> int:
        """Return how many of the rows come before any closing notes or summary."""
        end = len(rows)
        is_apart = np.diff(rows, prepend=self.place) > 1
        sample, first = rows[:SEARCHED], end
        while first and not self._resembles_data(rows[first - 1], sample[: first - 1]):
            first -= 1
        for start in np.flatnonzero(is_apart[:first])[1 if is_apart[:1].all() else 0 :][:SEARCHED]:
            words = [c for c in self.grid[rows[start], self.is_numeric] if not is_empty(c)]
            if len(words) > 1 and not any(is_datum(c) or _DAMAGED.match(c) for c in words):
                raise DataError(
                    f"A second table begins at row {rows[start] + 1} of {source}. Remove it, or "
                    "join its rows to the first."
                )
        for start in range(max(first, 1), end):
            words = [cell for cell in self.grid[rows[start]] if not is_empty(cell)]
            if is_apart[start] and any(not is_datum(c) and re.search(r"[^\W\d]", c) for c in words):
                end = start
                break
        if any(map(is_datum, self.grid[rows[end:]].ravel())):
            warn(
                f"A second table begins at row {rows[end] + 1} of {source}. It does not go on "
                "from the first, and is passed over.",
                DataWarning,
            )
        while end > first and self._is_prose(rows[end - 1], is_apart[end - 1]):
            end -= 1
        return end

    def is_whole_data(self, row: int, data: Ints) -> bool:
        """Say whether a row has a number in every numeric column, and nothing else is new."""
        cells = self.grid[row]
        if (
            not data.size
            or self.is_numeric.sum() < 2
            or not all(map(is_datum, cells[self.is_numeric]))
        ):
            return False
        return bool(self.is_numeric[self.is_wanted].all()) or self._recurs(row, data)

    def _resembles_data(self, row: int, others: Ints) -> bool:
        needed = self.grid[row, self.is_wanted & self.is_numeric]
        misses = sum(not (is_datum(cell) or _DAMAGED.match(cell)) for cell in needed)
        if needed.size and misses <= (needed.size > 2):  # ids may be numbers but for a few
            return True
        return self._recurs(row, others) or (not needed.size and any(map(is_datum, self.grid[row])))

    def _recurs(self, row: int, others: Ints) -> bool:
        """Say whether a wanted text, such as an id or an event, is like those of other rows."""

        def pattern(cell: Any) -> str:
            return re.sub(r"\d+", "0", folded(cell))

        return any(
            pattern(self.grid[row, column]) in map(pattern, self.grid[others[:SEARCHED], column])
            for column in np.flatnonzero(self.is_wanted & ~self.is_numeric & self.filled[row])
        )

    def _is_prose(self, row: int, is_apart: bool) -> bool:
        first, *rest = self.grid[row, self.filled[row]]
        if is_datum(first):
            return False
        if _NOTE.match(first):
            return True
        is_sentence = is_apart or len(rest) > 2 or " " in first.strip()
        return is_sentence and not any(is_datum(cell) or _DAMAGED.match(cell) for cell in rest)
