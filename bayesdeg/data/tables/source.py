"""Open a file or take a DataFrame, and return its table with nothing yet interpreted."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayesdeg.data.tables.formats import SEPARATORS, decode, read_sheets, split, split_quickly
from bayesdeg.data.tables.headers import (
    are_positions,
    check_frame_names,
    has_header,
    one_kind_of_row,
)
from bayesdeg.data.tables.layout import (
    SEARCHED,
    Found,
    Grid,
    Rows,
    cut_table,
    find_header,
    folded,
    is_datum,
)
from bayesdeg.data.tables.options import ReadOptions, check_limit
from bayesdeg.errors import DataError, listing, rows_named
from bayesdeg.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame

_LARGE = 1_000_000  # characters, from which pandas' parser is tried first


def read_cells(
    source: Source, wanted: Sequence[Hashable], options: ReadOptions, header: str
) -> Found:
    """Tell a file's kind by its content, and find its table. ``cut_table`` explains ``header``."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}.")
    if header == "named" and are_positions(wanted):
        header = "unknown"
    sought = [] if header == "unknown" else wanted
    start = b""
    if not isinstance(source, pd.DataFrame):
        path = Path(source).expanduser()
        check_limit(path, "bytes", path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
    if start == b"PK\3\4":
        rows = _choose_sheet(path, sought, options.get("sheet"))
        return _cut(_grid(rows, path), wanted, path, None, header, options)
    if options.get("sheet") is not None:
        raise DataError("sheet= is for xlsx workbooks, and this source is not one.")
    if isinstance(source, pd.DataFrame):
        if header == "unknown" and not options.get("header"):
            check_frame_names(list(source.columns), wanted)
        return _with_index(source, wanted)
    if start == b"PAR1":
        frame = _from_parquet(path)
        found = _with_index(frame, frame.index.names)
        return replace(found, cells=found.cells.set_axis(range(1, len(frame) + 1)))
    if start == b"\xd0\xcf\x11\xe0":
        raise DataError(
            f"{path} is an old or encrypted Excel file. Save it as plain xlsx or as CSV."
        )
    return _from_text(path, wanted, options, header)


def _cut(
    grid: Grid,
    wanted: Sequence[Hashable],
    path: Path,
    separator: str | None,
    header: str,  # as for ``cut_table``, or "unknown" if the wanted columns may be positions
    options: ReadOptions,
) -> Found:
    if not np.any(grid != ""):
        raise DataError(f"{path} is empty.")
    stated = options.get("header")
    if header == "unknown":
        if has_header(grid, path) if stated is None else stated:
            return cut_table(grid, wanted, path, separator, "first")
        found = cut_table(grid, wanted, path, separator, "none")
        is_kept = (found.cells != "").any() | found.cells.columns.isin(
            [int(str(n)) for n in wanted]
        )
        note = "There is no header, so columns count from 0"
        return replace(
            found, cells=found.cells.loc[:, is_kept], notes=(*found.notes, note), is_positional=True
        )
    if stated is False and header != "none":
        raise DataError(
            "With header=False, give each column by its position from 0. If rows are units, list "
            "the times in time=."
        )
    if header == "named":
        grid = one_kind_of_row(grid, wanted, path)
    return cut_table(grid, wanted, path, separator, header)


def _with_index(frame: pd.DataFrame, wanted: Sequence[Hashable]) -> Found:
    """Make columns of the wanted levels of the index, unless there are such columns already."""
    columns = {folded(name): place for place, name in enumerate(frame.columns)}
    asked = set(map(folded, wanted)) - {""}
    notes = []
    added = frame.copy(deep=False)
    for level, name in reversed(list(enumerate(frame.index.names))):
        if folded(name) not in asked:
            continue
        cells = frame.index.get_level_values(level)
        if folded(name) not in columns:
            added.insert(0, name, cells.array, allow_duplicates=True)
        elif not cells.equals(pd.Index(frame.iloc[:, columns[folded(name)]])):
            notes.append(f"The index {name!r} is not used, and differs from that column")
    return Found(added, tuple(notes))


def _from_text(path: Path, wanted: Sequence[Hashable], options: ReadOptions, header: str) -> Found:
    text = decode(path, options.get("encoding"))
    stated = re.match(r'"?sep=(.)"?\n', text)
    given = options.get("separator")
    candidates = [given] if given else [stated[1]] if stated else SEPARATORS
    tops = {
        one: list(islice(split(text[:2_000_000], one, path, False), SEARCHED)) for one in candidates
    }

    sought = [] if header == "unknown" else wanted

    def merit(separator: str) -> tuple[int, bool, bool]:
        (names, cells, followed), place = find_header(tops[separator], sought)
        below = tops[separator][place + 1 : place + 5]  # past any more rows of the header
        followed |= any(len(row) > 1 and all(map(is_datum, row)) for row in below)
        return names, cells > 1, followed

    separator = max(candidates, key=merit)
    top, grid, lengths = tops[separator], None, None
    if len(text) > _LARGE and separator != " ":
        check_limit(path, "cells", text.count("\n") * max(map(len, top), default=0))
        grid = split_quickly(text, separator, max(map(len, top), default=1))
    if grid is None:
        rows = list(split(text, separator, path))
        grid = _grid(rows, path)
        lengths = np.array([len(row) for row in rows])
    found = _cut(grid, wanted, path, separator, header, options)
    (names, _, _), place = find_header(top, wanted)
    if header == "named" and names == len(set(wanted)):
        _check_widths(found, len(top[place]), lengths, path)
    elif header == "unknown" and found.header_row:
        _check_widths(found, len(top[found.header_row - 1]), lengths, path)
    elif header == "unknown" and lengths is not None:
        _check_lengths(found, lengths, path)
    return found


def _check_lengths(found: Found, lengths: np.ndarray, path: Path) -> None:
    """Refuse rows of unlike lengths, which with no header may have been shifted."""
    numbers = found.cells.index.to_numpy()
    own = lengths[numbers - 1]
    usual = np.bincount(own).argmax()
    if (own != usual).any():
        raise DataError(
            f"{path} has no header and {usual} cells in most rows, but not in "
            f"{rows_named(numbers[own != usual])}. Write NA in empty cells, put quotes around "
            f"those that hold {found.separator!r}, and remove any notes."
        )


def _check_widths(found: Found, width: int, lengths: np.ndarray | None, path: Path) -> None:
    """Refuse rows that a stray or a missing separator may have shifted."""
    numbers = found.cells.index.to_numpy()
    cells = found.cells.to_numpy()
    is_unnamed = np.array([name == "" for name in found.cells.columns[width:]], bool)
    long = numbers[(cells[:, width:][:, is_unnamed] != "").any(axis=1)]
    if long.size:
        raise DataError(
            f"{path} has more cells than its {width} column names in {rows_named(long)}. Name "
            f"every column, and put quotes around cells that hold {found.separator!r}."
        )
    if found.separator == " " and lengths is not None and (lengths[numbers - 1] < width).any():
        raise DataError(
            f"{path} has too few cells in {rows_named(numbers[lengths[numbers - 1] < width])}, and "
            "spaces do not show which are missing. Write NA in the empty cells, or give "
            "separator= if it is not a space."
        )


def _grid(rows: Rows, path: Path) -> Grid:
    width = max(map(len, rows), default=0)
    check_limit(path, "columns", width)
    check_limit(path, "cells", width * sum(map(bool, rows)))
    grid = np.full((len(rows), width), "", object)
    for cells, row in zip(grid, rows, strict=True):
        cells[: len(row)] = [
            "" if cell is None or (isinstance(cell, str) and cell.isspace()) else cell
            for cell in row
        ]
    return grid


def _choose_sheet(path: Path, wanted: Sequence[Hashable], sheet: str | int | None) -> Rows:
    sheets = read_sheets(path, sheet)
    merits = {name: find_header(rows, wanted)[0][0] for name, rows in sheets.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]] >= 0:
        which = "Several" if merits[best[0]] == len(wanted) else "No"
        raise DataError(
            f"{which} sheets of {path} have these columns. Give sheet=, one of "
            f"{listing(map(repr, sheets), 30)}."
        )
    return sheets[best[0]] if best else []


def _from_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, int64, parquet, uint64

    try:
        with parquet.ParquetFile(path) as file:
            rows, columns = file.metadata.num_rows, file.metadata.num_columns
            unpacked = sum(
                file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)
            )
            for what, count in {
                "rows": rows,
                "columns": columns,
                "cells": rows * columns,
                "bytes": unpacked,
            }.items():
                check_limit(path, what, count)
            # As floats, which a null would make them, large ids are rounded.
            exact = {int64(): pd.Int64Dtype(), uint64(): pd.UInt64Dtype()}
            table = file.read().to_pandas(integer_object_nulls=True, types_mapper=exact.get)
    except (ArrowException, OSError) as error:
        raise DataError(f"{path} is a damaged Parquet file ({error}).") from error
    return table
