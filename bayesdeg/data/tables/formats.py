"""Split a text file or an xlsx workbook into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.tables.options import check_limit
from bayesdeg.errors import DataError, listing

SEPARATORS = ["\t", ";", ",", "|", " "]

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What other code pages, or UTF-8 with a stray byte, look like when taken for Windows-1252.
_GARBLED = re.compile("[^\0-\x7f]{4}|[\xc2\xc3][\xa0-\xbf]")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def decode(path: Path, encoding: str | None) -> str:
    """Return the text with plain line ends. Bytes that are not UTF-8 or UTF-16 are Windows-1252."""
    content = path.read_bytes()
    marked = [name for mark, name in _MARKS if content.startswith(mark)]
    even = content[:2000:2].count(0)
    odd = content[1:2000:2].count(0)
    if not marked and max(even, odd) > len(content[:2000]) / 4:
        marked = ["utf-16-be" if even > odd else "utf-16-le"]
    for name in [encoding] if encoding else marked[:1] or ["utf-8", "cp1252"]:
        try:
            text = content.decode(name).removeprefix("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
        except LookupError as error:
            raise ValueError(f"encoding {encoding!r} is not one that Python knows.") from error
        if name == "cp1252" and not encoding and _GARBLED.search(text):
            break
        if "\0" not in text:
            text = re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text
            check_limit(path, "rows", text.count("\n"))
            return text
    raise DataError(
        f"{path} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}, nor xlsx or "
        "Parquet. Give encoding=, or save it as 'CSV UTF-8'."
    )


def split(text: str, separator: str, path: Path, strict: bool = True) -> Iterator[list[str]]:
    """Yield each row's cells, with blank rows kept so that rows can be numbered."""
    if separator == " ":
        yield from ([a or b for a, b in _WORD.findall(line)] for line in text.split("\n"))
        return
    reader = csv.reader(
        io.StringIO(_tidy(text)),
        delimiter=separator,
        strict=strict,
        skipinitialspace=True,
    )
    try:
        yield from reader
    except csv.Error as error:
        if strict:
            raise DataError(
                f"{path} is not valid CSV at line {reader.line_num}: {error}."
            ) from error


def split_quickly(text: str, separator: str, width: int) -> NDArray[Any] | None:
    """Do as ``split`` for a large, regular file, or return None if it is not that."""
    if width > 1000 or not separator.isascii():
        return None
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            table = pd.read_csv(
                io.BytesIO(_tidy(text).encode()),
                sep=separator,
                names=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None
    return table.to_numpy()


def _tidy(text: str) -> str:
    """Take out spaces after a closing quote."""
    return re.sub(r'" +(?=[,;\t\n])', '"', text) if '" ' in text else text


_UNSAVED = "a formula whose result was not saved"
# How zipfile and openpyxl fail on a damaged workbook.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, ArithmeticError, AttributeError, EOFError, LookupError),
    *(OSError, RuntimeError, SyntaxError, TypeError, ValueError),
)


def read_sheets(path: Path, sheet: str | int | None) -> dict[str, list[list[Any]]]:
    """Return the rows of one sheet, by name or by position from 0, or of every visible one."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            check_limit(
                f"{path}, unpacked,", "bytes", sum(part.file_size for part in archive.infolist())
            )
            about = b"".join(map(archive.read, filter(_is_workbook, archive.namelist())))
        if b"purl.oclc.org/ooxml" in about:
            raise DataError(
                f"{path} is a Strict Open XML workbook, which cannot be read. Save it as an "
                "ordinary Excel Workbook (.xlsx), or as CSV."
            )
        # A writer that cannot calculate stores 0 for each formula, and asks Excel to do the rest.
        is_stale = bool(re.search(b'fullCalcOnLoad="(1|true)"', about))
        with path.open("rb") as one, path.open("rb") as other, warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")  # of styles
            values = openpyxl.load_workbook(one, read_only=True, data_only=True)
            with (
                closing(values),
                closing(openpyxl.load_workbook(other, read_only=True)) as formulas,
            ):
                names = _choose(values, sheet, path)
                return {
                    name: _unmerged(
                        list(_rows(values[name], formulas[name], path, is_stale)), values[name]
                    )
                    for name in names
                }
    except DataError:
        raise
    except _DAMAGE as error:
        raise DataError(f"{path} is damaged, or is not an xlsx workbook ({error}).") from error


def _is_workbook(name: str) -> bool:
    return name.endswith("/workbook.xml")


def _unmerged(rows: list[list[Any]], sheet: Any) -> list[list[Any]]:
    """Repeat each merged cell down the rows that it covers."""
    from openpyxl.utils import range_boundaries

    # A sheet that is opened for streaming has no public list of its merged cells.
    with getattr(sheet, "_get_source")() as source:  # noqa: B009
        ranges = re.findall(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"', source.read())
    for column, top, _, bottom in (range_boundaries(one.decode()) for one in ranges):
        if top <= len(rows) and column <= len(rows[top - 1]):
            for row in filter(lambda row: any(cell is not None for cell in row), rows[top:bottom]):
                row += [None] * (column - len(row))
                row[column - 1] = rows[top - 1][column - 1]
    return rows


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


def _rows(values: Any, formulas: Any, path: Path, is_stale: bool) -> Iterator[list[Any]]:
    values.reset_dimensions()  # the stated ones are often wrong
    formulas.reset_dimensions()
    total = 0
    unsaved = (None, 0) if is_stale else (None,)
    for number, (row, typed) in enumerate(
        zip(values.iter_rows(), formulas.iter_rows(), strict=True), 1
    ):
        total += len(row)
        check_limit(path, "rows", number)
        check_limit(path, "cells", total)
        yield [
            _UNSAVED
            if b.data_type == "f" and a.data_type != "str" and a.value in unsaved
            else _shown(a)
            for a, b in zip(row, typed, strict=True)
        ]


def _shown(cell: Any) -> Any:
    """Keep the leading zeros that a format such as 000 gives an id."""
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value
