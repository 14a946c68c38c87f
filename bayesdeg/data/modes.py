"""The mode by which each unit failed."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.data.events import name_modes
from bayesdeg.data.tables.ids import number_units
from bayesdeg.data.tables.table import Table
from bayesdeg.numerics.arrays import Ints, Mask


@dataclass(frozen=True, eq=False)
class Modes:
    """Each unit's place among the ``labels``, or -1 if no mode ended its life."""

    name: str
    labels: tuple[str, ...]
    index: Ints

    @property
    def of_units(self) -> NDArray[np.object_]:
        """Each unit's label, which is empty for a survivor."""
        return np.array([*self.labels, ""], object)[self.index]

    def take(self, units: Mask) -> Modes:
        """Keep these units."""
        return replace(self, index=self.index[units])

    def only_of(self, units: Mask) -> Modes:
        """Make survivors of all but these units."""
        return replace(self, index=np.where(units, self.index, -1))

    def added_to(self, data: xr.Dataset) -> xr.Dataset:
        """Lay the modes out for saving, beside the rest of some lives."""
        modes = data.assign(unit_mode=("unit", self.index)).assign_attrs(mode_name=self.name)
        return modes.assign_coords(mode=np.array(self.labels, str))

    @classmethod
    def from_dataset(cls, saved: xr.Dataset) -> Modes | None:
        """Undo ``added_to``, if there is anything to undo."""
        if "unit_mode" not in saved:
            return None
        labels = tuple(map(str, saved["mode"].values))
        return cls(saved.attrs["mode_name"], labels, saved["unit_mode"].values.astype(np.intp))


def read_modes(
    table: Table, column: Hashable, last: Ints, has_failed: Mask, is_event: bool
) -> Modes | None:
    """Read the mode in each unit's ``last`` row. ``is_event`` if the column told who failed."""
    is_last = table.marked(last)
    is_named, is_clear = name_modes(table, column)
    remedy = (
        "Fill it in. If it was never found, write 'unknown', which is fitted as a mode of its own."
    )
    table.refuse(column, is_last & has_failed & ~is_named, "modeless failure", remedy)
    if not is_event:
        remedy = "A unit that did not fail has no mode: clear the cell, or correct its event."
        table.refuse(column, is_last & ~has_failed & is_clear, "misplaced mode", remedy)
    failed = has_failed[last]
    if not failed.any():
        return None
    labels, place = number_units(table.labels(column)[last[failed]])
    index = np.full(len(last), -1, np.intp)
    index[failed] = place
    return Modes(str(column), labels, index)
