"""Find the table among a file's rows: below any title, and above any notes."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from bayesdeg.data.numbers import is_number
from bayesdeg.data.options import check_limit
from bayesdeg.errors import DataError, rows_named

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
