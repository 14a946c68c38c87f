"""Turn a file or a DataFrame into a grid of cells, with nothing yet interpreted."""

from __future__ import annotations

import csv
import io
import os
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayesdeg.errors import DataError, listing
from bayesdeg.files import PathLike

Source: TypeAlias = PathLike | pd.DataFrame


def read_cells(source: Source) -> pd.DataFrame:
    """Return the cells, indexed as messages should name the rows.

    A file's rows are numbered as a spreadsheet shows them, with the header as row 1.
    A DataFrame's keep their own labels.
    """
    if isinstance(source, pd.DataFrame):
        return source
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"source must be a path or a DataFrame, not {type(source).__name__}.")
    path = Path(source).expanduser()
    rows = _split(_decode(path), path)
    if not rows:
        raise DataError(f"{path} is empty.")
    header = [name.strip() for name in rows.pop(min(rows))]
    if len(header) == 1 and any(mark in header[0] for mark in ";\t"):
        raise DataError(f"{path} is not separated by commas. Save it as a comma-separated file.")
    width = len(header)
    long = [number for number, cells in rows.items() if "".join(cells[width:]).strip()]
    if long:
        raise DataError(
            f"{path} has more cells than its {width} column names in rows {listing(long)}. "
            "Put the names in the first row, and write numbers with a decimal point and no commas."
        )
    cells = [row[:width] + [""] * (width - len(row)) for row in rows.values()]
    return pd.DataFrame(cells, index=list(rows), columns=header, dtype=object)


def _decode(path: Path) -> str:
    content = path.read_bytes()
    try:
        if b"\0" not in content:
            return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        pass
    raise DataError(
        f"{path} is not UTF-8 text. Save it as 'CSV UTF-8', or read it with pandas and pass "
        "the DataFrame."
    )


def _split(text: str, path: Path) -> dict[int, list[str]]:
    """Return the rows that hold anything, by number."""
    reader = csv.reader(io.StringIO(text, newline=""), strict=True, skipinitialspace=True)
    try:
        return {number: row for number, row in enumerate(reader, 1) if "".join(row).strip()}
    except csv.Error as error:
        raise DataError(f"{path} is not valid CSV at line {reader.line_num}: {error}.") from error
