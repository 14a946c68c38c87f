"""Read the cells of an xlsx workbook."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from bayesdeg.data.options import check_limit
from bayesdeg.errors import DataError, listing

_UNSAVED = "a formula whose result was not saved"


def read_sheets(path: Path, sheet: str | int | None) -> dict[str, list[list[Any]]]:
    """Return the rows of one sheet, by name or by position from 0, or of every visible one."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(
                f"{path}, unpacked,", "bytes", sum(part.file_size for part in archive.infolist())
            )
        with path.open("rb") as one, path.open("rb") as other, warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # of styles
            values = openpyxl.load_workbook(one, read_only=True, data_only=True)
            with (
                closing(values),
                closing(openpyxl.load_workbook(other, read_only=True)) as formulas,
            ):
                names = _choose(values, sheet, path)
                return {name: list(_rows(values[name], formulas[name], path)) for name in names}
    except DataError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, ValueError) as error:
        raise DataError(f"{path} is damaged, or is not an xlsx workbook ({error}).") from error


def _choose(book: Any, sheet: str | int | None, path: Path) -> list[str]:
    names = [page.title for page in book.worksheets]
    if sheet is None:
        return [page.title for page in book.worksheets if page.sheet_state == "visible"]
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return [names[sheet]]
    found = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
    if not found:
        raise DataError(
            f"{path} has no sheet {sheet!r}. Its sheets are {listing(map(repr, names), 30)}."
        )
    return found


def _rows(values: Any, formulas: Any, path: Path) -> Iterator[list[Any]]:
    values.reset_dimensions()  # the stated ones are often wrong
    formulas.reset_dimensions()
    total = 0
    for number, (row, typed) in enumerate(
        zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1
    ):
        total += len(row)
        check_limit(path, "rows", number)
        check_limit(path, "cells", total)
        yield [
            _UNSAVED
            if a.value is None and b.data_type == "f" and a.data_type != "str"
            else _shown(a)
            for a, b in zip(row, typed, strict=True)
        ]


def _shown(cell: Any) -> Any:
    """Keep the leading zeros that a format such as 000 gives an id."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
