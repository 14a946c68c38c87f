"""The pieces of a page. They hold plain text, which the template escapes."""

from __future__ import annotations

import base64
import io
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

_MOST_ROWS = 60


@dataclass
class Section:
    """A heading, then paragraphs, figures and tables."""

    title: str
    paragraphs: list[str] = field(default_factory=list)
    figures: list[dict[str, str]] = field(default_factory=list)
    tables: list[dict[str, Any]] = field(default_factory=list)

    def draw(
        self,
        caption: str,
        plot: Callable[..., Any],
        *args: Any,
        height: float = 3.7,
        **keywords: Any,
    ) -> None:
        """Add what a ``plot`` method draws."""
        figure, image = Figure(figsize=(5.8, height), layout="constrained"), io.BytesIO()
        plot(*args, ax=figure.subplots(), **keywords)
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        self.figures.append(
            {"caption": caption, "png": base64.b64encode(image.getvalue()).decode()}
        )

    def tabulate(
        self, caption: str, table: pd.DataFrame, index: bool = True, most: int = _MOST_ROWS
    ) -> None:
        """Add a table, and say so if it is cut short."""
        flat = table.head(most).reset_index(drop=not index, allow_duplicates=True)
        if len(table) > most:
            caption += f" (the first {most} of {len(table):,} rows)"
        rows = [
            [cell if isinstance(cell, str) else number(cell, 4) for cell in row]
            for row in flat.to_numpy(object)
        ]
        words = [dtype.kind not in "iufb" for dtype in flat.dtypes]
        self.tables.append(
            {"caption": caption, "header": list(map(str, flat)), "rows": rows, "words": words}
        )


def number(value: Any, digits: int = 3) -> str:
    """Write a number for people."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if math.isnan(value):
        return "\N{EN DASH}"
    if math.isinf(value):
        return "beyond the horizon"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def ranged(row: pd.Series, unit: str, level: float, middle: str = "estimate") -> str:
    """Write an estimate with its interval."""
    estimate = number(row[middle]) + f" {unit}" * bool(unit and math.isfinite(row[middle]))
    return (
        f"{estimate} ({100 * level:g}% interval: {number(row['lower'])} to {number(row['upper'])})"
    )
