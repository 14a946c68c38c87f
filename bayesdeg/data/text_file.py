"""Decode a text file and split it into cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from bayesdeg.data.options import check_limit
from bayesdeg.errors import DataError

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
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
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
        io.StringIO(re.sub(r'" +(?=[,;\t\n])', '"', text)),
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
