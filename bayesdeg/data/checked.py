"""What the four kinds of checked data share."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.arrays import Floats, frozen
from bayesdeg.data.dates import Provenance
from bayesdeg.errors import DataError, counted, listing
from bayesdeg.transforms import Transform


@dataclass(frozen=True, eq=False, repr=False)
class Checked:
    """Immutable data, equal if their content and column names are."""

    _how: Provenance = field(default_factory=Provenance, kw_only=True)
    _starts: Floats | None = field(default=None, kw_only=True)  # by unit, if the table has them

    def __post_init__(self) -> None:
        for name in (f.name for f in fields(self)):
            if isinstance(getattr(self, name), np.ndarray):
                object.__setattr__(self, name, frozen(getattr(self, name)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._content().identical(other._content())

    def _content(self) -> xr.Dataset:
        raise NotImplementedError

    def _dataset(self) -> xr.Dataset:
        """Lay the data out for saving."""
        saved = self._content().assign_attrs(provenance=self._how.encode())
        return saved if self._starts is None else saved.assign(start=("unit", self._starts))

    @staticmethod
    def _saved_extras(saved: xr.Dataset) -> dict[str, Any]:
        starts = saved["start"].values if "start" in saved else None
        return {"_how": Provenance.decode(saved.attrs["provenance"]), "_starts": starts}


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
        raise DataError(
            f"Column {listing(map(repr, names))} has "
            f"{counted(int(bad.sum()), 'zero or negative value')} ({noun}{'s' * (len(where) > 1)} "
            f"{listing(where)}), which transform={transform.name!r} cannot take. Correct them, or "
            "use transform=None."
        )
    return levels
