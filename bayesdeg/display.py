"""A table with a heading and notes, as text and as HTML for Jupyter."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

_FORMAT: dict[str, Any] = {
    "float_format": "{:.4g}".format,
    "formatters": {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format},
}
PARAMETERS: dict[str, Any] = {"na_rep": "-", "index_names": False}  # the layout of their tables


class Printout(NamedTuple):
    """What an object shows of itself."""

    heading: Sequence[str]  # the first line is the title
    table: pd.DataFrame
    notes: Sequence[str] = ()
    layout: dict[str, Any] | None = None  # keywords of pandas' writers

    def text(self) -> str:
        """Write it for a terminal."""
        table = self.table.to_string(**_FORMAT | (self.layout or {}))
        return "\n".join([*self.heading, table, *self.notes])

    def html(self) -> str:
        """Write it for a notebook."""
        title, *rest = map(html.escape, self.heading)
        heading = "<br>".join([f"<strong>{title}</strong>", *rest])
        table = self.table.to_html(border=0, **_FORMAT | (self.layout or {}))
        notes = "".join(f"<p><em>{html.escape(note)}</em></p>" for note in self.notes)
        return f"<div><p>{heading}</p>{table}{notes}</div>"


class Shown:
    """An object that prints its ``printout``."""

    def printout(self) -> Printout:
        """Return what to show."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return self.printout().text()

    def _repr_html_(self) -> str:
        return self.printout().html()
