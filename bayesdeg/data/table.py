"""Interpret a table's columns as numbers or ids, with errors that name the rows."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.data.source import Source, read_cells
from bayesdeg.errors import DataError, counted, listing, rows_named

_EMPTY = {"", "na", "n/a", "#n/a", "nan", "null", "none"}
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.ASCII)


class Table:
    """The cells of a source, from which a reader takes its columns."""

    def __init__(self, source: Source) -> None:
        self._cells = read_cells(source)
        self.names: list[Hashable] = list(self._cells.columns)
        self.rows = np.asarray(self._cells.index.to_flat_index(), dtype=object)
        if not len(self.rows):
            raise DataError("The table has no rows of data.")

    def require(self, columns: Iterable[Hashable]) -> None:
        """Check that each of these columns exists, and that each has one role."""
        columns = list(columns)
        missing = [name for name in columns if name not in self.names]
        if missing:
            raise DataError(
                f"The table has no column {listing(map(repr, missing))}. "
                f"Its columns are {listing(map(repr, self.names), most=30)}."
            )
        for name in columns:
            if self.names.count(name) > 1:
                raise DataError(f"The table has several columns named {name!r}. Rename them.")
            if columns.count(name) > 1:
                raise DataError(f"Column {name!r} is given for more than one role.")

    def refuse(self, column: Hashable, bad: Mask, noun: str, remedy: str) -> None:
        """Raise a DataError that names the rows where ``bad`` holds, if there are any."""
        if bad.any():
            raise DataError(
                f"Column {column!r} has {counted(int(bad.sum()), noun)} "
                f"({rows_named(self.rows[bad])}). {remedy}"
            )

    def cells(self, column: Hashable) -> pd.Series:
        """Return a column as it stands."""
        return self._cells[column]

    def numbers(self, column: Hashable, only: Mask | None = None) -> Floats:
        """Return finite numbers, with NaN for empty cells and outside the rows of ``only``."""
        cells = self._cells[column]
        if only is not None:
            cells = cells.astype(object).where(only, None)
        if cells.dtype.kind in "mM":
            raise DataError(
                f"Column {column!r} holds dates or durations. Convert it to plain numbers, "
                "such as hours since each unit's start."
            )
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            parsed = [_number(cell) for cell in cells]
            text = np.array([number is None for number in parsed])
            examples = listing(map(repr, dict.fromkeys(map(str, cells[text]))), most=3)
            self.refuse(column, text, "non-numeric value", f"Correct or remove {examples}.")
            values = np.array(parsed, dtype=float)
        self.refuse(column, np.isinf(values), "infinite value", "Correct or remove these rows.")
        return values

    def ages(self, column: Hashable, needed: Mask) -> Floats:
        """Return times that are not negative, and present in the ``needed`` rows."""
        times = self.numbers(column)
        self.refuse(column, np.isnan(times) & needed, "missing time", "Fill in or remove these.")
        remedy = "Times are ages since the start of service: correct or remove these rows."
        self.refuse(column, times < 0, "negative time", remedy)
        return times

    def ids(self, column: Hashable, needed: Mask) -> NDArray[np.str_]:
        """Return unit ids as text, present in the ``needed`` rows."""
        ids = np.array([unit_id(cell) for cell in self._cells[column]])
        remedy = (
            "Give every row its unit. If an id is 'NA', pass the file's path: pandas reads "
            "that id as missing."
        )
        self.refuse(column, (ids == "") & needed, "missing id", remedy)
        return ids

    def is_blank(self, position: int) -> bool:
        """Say whether a column has neither a name nor any content."""
        cells = [self.names[position], *self._cells.iloc[:, position]]
        return not any(map(unit_id, cells))


def unit_id(cell: object) -> str:
    """Write an id as text. A whole float loses the ".0" that pandas gave it."""
    if _is_missing(cell):
        return ""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return str(cell).strip()


def number_units(ids: NDArray[np.str_]) -> tuple[tuple[str, ...], Ints]:
    """Return the distinct ids in natural order (2 before 10), and each row's place in it."""

    def key(name: str) -> tuple[list[str | int], str]:
        parts = re.split(r"([0-9]{1,18})", name)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], name

    units = tuple(sorted(set(ids.tolist()), key=key))
    return units, pd.Index(units).get_indexer(pd.Index(ids)).astype(np.intp)


def _is_missing(cell: object) -> bool:
    return cell is None or cell is pd.NA or cell is pd.NaT or cell != cell


def _number(cell: object) -> float | None:
    """Return the cell's number, NaN if it is empty, and None if it is anything else."""
    if isinstance(cell, str):
        text = cell.strip().lower()
        if text in _EMPTY:
            return np.nan
        return float(text) if _NUMBER.fullmatch(text) else None
    if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
        return float(cell)
    return np.nan if _is_missing(cell) else None
