"""Write a table as CSV or JSON."""

from __future__ import annotations

import json
import math
import sys
from typing import Any

import pandas as pd

from bayesdeg.files import replacing

SUFFIXES = (".csv", ".json")


def write_table(table: pd.DataFrame, output: str | None) -> None:
    """Write to a file, whole or not at all, or as CSV to standard output."""
    flat = table.reset_index(allow_duplicates=True)
    if output and output.lower().endswith(".json"):
        rows = [
            {name: _finite(value) for name, value in row.items()} for row in flat.to_dict("records")
        ]
        text = json.dumps(rows, indent=1, ensure_ascii=False) + "\n"
    else:
        text = flat.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    if output is None:
        sys.stdout.write(text)
        return
    with replacing(output) as partial:
        partial.write_text(text, encoding="utf-8")
    print(f"Wrote {output}", file=sys.stderr)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text such as =1+1 as a formula."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
        else cell
    )


def _finite(value: Any) -> Any:
    """JSON has no infinity, so a life beyond the horizon is null."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
