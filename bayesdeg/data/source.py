"""Turn a file or a DataFrame into a grid of cells, with nothing yet interpreted."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Sequence
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayesdeg.data.layout import SEARCHED, cut_table, find_header
from bayesdeg.data.options import ReadOptions, check_limit
from bayesdeg.data.text_file import SEPARATORS, decode, split
from bayesdeg.data.workbook import read_sheets
from bayesdeg.errors import DataError, listing
from bayesdeg.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame


def read_cells(
    source: Source, wanted: Sequence[Hashable], options: ReadOptions
) -> tuple[pd.DataFrame, str | None]:
    """Return the cells, indexed as messages should name the rows, and any separator.

    A file's kind is told by its content, and its header by the ``wanted`` column names.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}.")
    start = b""
    if not isinstance(source, pd.DataFrame):
        path = Path(source).expanduser()
        check_limit(path, "bytes", path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(4)
    if start == b"PK\3\4":
        return _from_workbook(path, wanted, options.get("sheet")), None
    if options.get("sheet") is not None:
        raise DataError("sheet= is for xlsx workbooks, and this source is not one.")
    if isinstance(source, pd.DataFrame):
        return source, None
    if start == b"PAR1":
        return _from_parquet(path), None
    if start == b"\xd0\xcf\x11\xe0":
        raise DataError(
            f"{path} is an old or encrypted Excel file. Save it as plain xlsx or as CSV."
        )

    text = decode(path, options.get("encoding"))
    stated, given = re.match(r'"?sep=(.)"?\n', text), options.get("separator")
    candidates = [given] if given else [stated[1]] if stated else SEPARATORS
    top = text[:2_000_000]

    def merit(separator: str) -> tuple[int, bool, bool]:
        names, cells, followed = find_header(
            list(islice(split(top, separator, path, False), SEARCHED)), wanted
        )[0]
        return names, cells > 1, followed

    separator = max(candidates, key=merit)
    return cut_table(list(split(text, separator, path)), wanted, path, separator), separator


def _from_workbook(path: Path, wanted: Sequence[Hashable], sheet: str | int | None) -> pd.DataFrame:
    sheets = read_sheets(path, sheet)
    merits = {name: find_header(rows, wanted)[0][0] for name, rows in sheets.items()}
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and merits[best[0]] >= 0:
        which = "Several" if merits[best[0]] == len(wanted) else "No"
        raise DataError(
            f"{which} sheets of {path} have these columns. Give sheet=, one of "
            f"{listing(map(repr, sheets), 30)}."
        )
    return cut_table(sheets[best[0]] if best else [], wanted, path, None)


def _from_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import ArrowException, parquet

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
            table = file.read().to_pandas()
    except (ArrowException, OSError) as error:
        raise DataError(f"{path} is a damaged Parquet file ({error}).") from error
    table = table.reset_index() if any(table.index.names) else table
    return table.set_axis(range(1, len(table) + 1))
