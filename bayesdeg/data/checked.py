"""What all kinds of checked data share."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import Provenance
from bayesdeg.display import Printout
from bayesdeg.errors import DataError, counted, listing
from bayesdeg.numerics.arrays import Floats, Ints, frozen
from bayesdeg.numerics.transforms import Transform


@dataclass(frozen=True, eq=False, repr=False)
class Checked:
    """Immutable data, equal if their content and column names are."""

    provenance: Provenance = field(default_factory=Provenance, kw_only=True)
    starts: Floats | None = field(default=None, kw_only=True)  # by unit, if the table has them

    def __post_init__(self) -> None:
        if not np.any(getattr(self, "censoring", True)):
            object.__setattr__(self, "censoring", None)
        for name in (f.name for f in fields(self)):
            if isinstance(getattr(self, name), np.ndarray):
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.content().identical(other.content())

    def __repr__(self) -> str:
        return "\n".join([f"{type(self).__name__}: {self.describe()}", *self.provenance.notes])

    def _repr_html_(self) -> str:
        heading = repr(self).splitlines()
        return Printout(heading, self.to_frame(), layout={"max_rows": 8, "max_cols": 12}).html()

    def to_frame(self) -> pd.DataFrame:
        """Return the data as a table."""
        raise NotImplementedError

    def describe(self) -> str:
        """Say in a line what there is."""
        raise NotImplementedError

    def content(self) -> xr.Dataset:
        """Lay out what makes these data equal to others."""
        raise NotImplementedError

    def to_dataset(self) -> xr.Dataset:
        """Lay the data out for saving."""
        saved = self.content().assign_attrs(provenance=self.provenance.encode())
        return saved if self.starts is None else saved.assign(start=("unit", self.starts))

    @staticmethod
    def saved_extras(saved: xr.Dataset) -> dict[str, Any]:
        """Return the fields that ``to_dataset`` added to the content."""
        starts = saved["start"].values if "start" in saved else None
        return {"provenance": Provenance.decode(saved.attrs["provenance"]), "starts": starts}


def censoring_column(censoring: Ints) -> NDArray[Any]:
    """Say, for a table, whether each value is exact or a limit that the truth is below or above."""
    return np.array(["no", "above", "below"], object)[censoring]


def describe_censoring(censoring: Ints | None) -> str:
    """End a description with the number of values that are only limits, if any are."""
    return (
        "" if censoring is None else f", {np.count_nonzero(censoring)} beyond a limit of detection"
    )


def refuse_censored(data: Any, what: str, remedy: str) -> None:
    """Refuse values that are only limits, for a method that would take them as exact."""
    if data.censoring is not None:
        row = np.flatnonzero(data.censoring)[0]
        example = f"{'<' if data.censoring[row] < 0 else '>'}{data.value[row]:g}"
        raise DataError(
            f"{what} cannot take censored values, and {data.value_name!r} has "
            f"{np.count_nonzero(data.censoring)} beyond a limit of detection, such as {example}. "
            f"{remedy} A number put in their place would bias the answers."
        )


def transformed(
    values: Floats,
    transform: Transform,
    columns: NDArray[Any] | str,
    noun: str,
    places: NDArray[Any],
) -> Floats:
    """Transform the values, or name the columns and the places of those that cannot be."""
    levels = transform.forward(values)
    bad = ~np.isfinite(levels)
    if bad.any():
        names = [columns] if isinstance(columns, str) else dict.fromkeys(columns[bad])
        where = list(dict.fromkeys(places[bad]))
        nouns = noun if len(where) == 1 else f"{noun}s"
        raise DataError(
            f"Column {listing(map(repr, names))} has "
            f"{counted(int(bad.sum()), 'zero or negative value')} ({nouns} "
            f"{listing(where)}), which transform={transform.name!r} cannot take. Correct them, or "
            "use transform=None."
        )
    return levels
