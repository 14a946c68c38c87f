"""Find the table in a file or a DataFrame, as a grid of cells with nothing yet interpreted."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Hashable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from bayesdeg.data.tables.cells import is_number
from bayesdeg.data.tables.formats import SEPARATORS, decode, read_sheets, split
from bayesdeg.data.tables.options import ReadOptions, check_limit
from bayesdeg.errors import DataError, listing, rows_named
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


SEARCHED = 200  # rows, for the column names

Rows = Sequence[Sequence[Any]]

_DATE = re.compile(
    r"\s*(\d{1,4}[-/. ]\w{1,9}[-/. ]\d{1,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})", re.IGNORECASE
)


def folded(name: object) -> str:
    """Reduce a column name to what survives retyping: no case and no stray spaces."""
    text = unicodedata.normalize("NFKC", "" if name is None else str(name))
    return " ".join(re.sub("[\u200b\ufeff]", "", text).casefold().split())


def find_header(rows: Rows, wanted: Sequence[Hashable]) -> tuple[tuple[int, int, bool], int]:
    """Return how well the best row serves as the header, and its position.

    It has the most of the wanted names, and then the most cells. A title may repeat a name, so
    of equal rows the one that data follow is taken.
    """
    names, best, place = {folded(name) for name in wanted}, (-1, 0, False), 0
    filled = [(i, [cell for cell in row if folded(cell)]) for i, row in enumerate(rows[:SEARCHED])]
    filled = [(i, cells) for i, cells in filled if cells]
    for (i, cells), (_, below) in zip(filled, [*filled[1:], (0, [])], strict=False):
        merit = (
            len(names & set(map(folded, cells))),
            min(len(cells), len(below) or len(cells)),
            any(map(_is_datum, below)),
        )
        if merit > best:
            best, place = merit, i
    return best, place


def cut_table(
    rows: Rows, wanted: Sequence[Hashable], source: object, separator: str | None
) -> pd.DataFrame:
    """Return the cells under the header, indexed by row number as a spreadsheet shows it."""
    merit, place = find_header(rows, wanted)
    if merit[0] < 0:
        raise DataError(f"{source} is empty.")
    header = [
        "" if cell is None else cell.strip() if isinstance(cell, str) else cell
        for cell in rows[place]
    ]
    body = {
        n: row for n, row in enumerate(rows[place + 1 :], place + 2) if any(map(_has_content, row))
    }
    numbers = [place + 1, *body]
    while len(numbers) > 1 and _is_note(body[numbers[-1]], apart=numbers[-1] - numbers[-2] > 1):
        del body[numbers.pop()]
    body = {number: row for number, row in body.items() if row != rows[place]}  # repeated headers

    width = len(header) if separator else max(map(len, [header, *body.values()]))
    check_limit(source, "columns", width)
    check_limit(source, "cells", width * len(body))
    long = [number for number, row in body.items() if any(map(_has_content, row[width:]))]
    if long and merit[0] == len(set(wanted)):
        raise DataError(
            f"{source} has more cells than its {width} column names in {rows_named(long)}. Name "
            f"every column, and put quotes around cells that hold {separator!r}."
        )
    short = [number for number, row in body.items() if len(row) < width]
    if short and separator == " " and merit[0] == len(set(wanted)):
        raise DataError(
            f"{source} has too few cells in {rows_named(short)}, and spaces do not show which are "
            "missing. Write NA in the empty cells, or give separator= if it is not a space."
        )
    cells = [[*row[:width], *[None] * (width - len(row))] for row in body.values()]
    return pd.DataFrame(cells, list(body), header + [""] * (width - len(header)), dtype=object)


def _has_content(cell: Any) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def _is_datum(cell: Any) -> bool:
    return not isinstance(cell, str) or is_number(cell) or bool(_DATE.match(cell))


def _is_note(row: Sequence[Any], apart: bool) -> bool:
    """Say whether a last row is prose. One that might be a damaged reading is not."""
    first, *rest = filter(_has_content, row)
    if _is_datum(first):
        return False
    if first.lstrip()[:2] in ("# ", "//", "* ", "#", "*") or re.match(
        r"\s*(notes?|source)\b.*:", first, re.IGNORECASE
    ):
        return True
    if first.rstrip().endswith(":"):
        return True
    prose = len(rest) > 2 or " " in first.strip()
    return (apart or prose) and not any(map(_is_datum, rest))
