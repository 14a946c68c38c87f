"""The lot, supplier, site or design to which each unit belongs."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.tables.cells import unit_id
from bayesdeg.data.tables.ids import id_columns, id_name, number_units
from bayesdeg.data.tables.table import Table
from bayesdeg.errors import DataError, counted, listing
from bayesdeg.numerics.arrays import Ints

GroupLike = Hashable | Sequence[Hashable] | Mapping[Hashable, Hashable] | None


@dataclass(frozen=True, eq=False)
class Groups:
    """Each unit's place among the ``labels``, every one of which has a unit."""

    name: str
    labels: tuple[str, ...]
    index: Ints

    @property
    def of_units(self) -> NDArray[np.object_]:
        """Each unit's label."""
        return np.array(self.labels, object)[self.index]

    def take(self, units: Ints) -> Groups:
        """Keep these units."""
        present, index = np.unique(self.index[units], return_inverse=True)
        return Groups(self.name, tuple(self.labels[i] for i in present), index)

    def describe(self) -> str:
        """Say how many groups there are, and name them."""
        return f"{counted(len(self.labels), 'group')} by {self.name!r} ({listing(self.labels)})"

    def added_to(self, data: xr.Dataset) -> xr.Dataset:
        """Lay the groups out for saving, beside the rest of some data."""
        groups = data.assign(unit_group=("unit", self.index)).assign_attrs(group_name=self.name)
        return groups.assign_coords(group=list(self.labels))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Groups | None:
        """Undo ``added_to``, if there is anything to undo."""
        if "unit_group" not in saved:
            return None
        labels = tuple(map(str, saved["group"].values))
        return cls(saved.attrs["group_name"], labels, saved["unit_group"].values.astype(np.intp))


def group_columns(given: GroupLike, unit: Hashable | Sequence[Hashable] | None) -> list[Hashable]:
    """Return the columns that the groups need, beside those of the ids."""
    if isinstance(given, Mapping | pd.Series):
        return []
    return [column for column in id_columns(given) if column not in id_columns(unit)]


def read_groups(
    table: Table, given: GroupLike, row: Ints, unit: Ints, ids: NDArray[np.object_]
) -> Groups | None:
    """Gather each unit's group from its rows of the table, or from a dict by these rows' ids."""
    if given is None:
        return None
    if isinstance(given, Mapping | pd.Series):
        name = "group"
        by_id = {unit_id(key): unit_id(label) for key, label in given.items()}
        found = np.array([by_id.get(one, "") for one in ids.tolist()], object)
    else:
        name = id_name(given)
        found = table.labels(given)[row]
    is_named = found != ""
    lacking = np.bincount(unit, is_named)[unit] == 0
    if lacking.any():
        raise DataError(
            f"{name!r} gives no group for unit {listing(dict.fromkeys(ids[lacking]))}. Give every "
            "unit one, or leave those units out."
        )
    labels, place = number_units(found[is_named])
    index = np.zeros(unit.max() + 1, np.intp)
    index[unit[is_named]] = place
    changed = ids[is_named][index[unit[is_named]] != place]
    if changed.size:
        raise DataError(
            f"Column {name!r} puts unit {listing(dict.fromkeys(changed))} in several groups "
            f"({listing(dict.fromkeys(found[is_named & (ids == changed[0])]))}). If each "
            f"group numbers its own units, give unit= as a list that includes {name!r}."
        )
    return Groups(name, labels, index)
