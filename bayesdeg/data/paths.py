"""Repeated readings of degrading units."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.data.checked import Checked, transformed
from bayesdeg.data.table import unit_id
from bayesdeg.errors import DataError, counted, listing
from bayesdeg.transforms import Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Checked):
    """Checked readings, sorted by unit and time. ``read_paths`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    unit_index, time, value : read-only arrays
        For each reading: its unit's place in ``units``, the unit's age, and what was measured.
    unit_name, time_name, value_name : str
        The names of the columns that they came from.
    """

    units: tuple[str, ...]
    unit_index: Ints
    time: Floats
    value: Floats
    unit_name: str
    time_name: str
    value_name: str
    _rows: NDArray[Any] | None = None  # in the source, for messages
    _wide: bool = False

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return (
            f"Paths: {counted(len(self), 'reading')} of {self.value_name!r} on "
            f"{counted(len(self.units), 'unit')}, at {self.time.min():.6g} to "
            f"{self.time.max():.6g} {self.time_name}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a long table with the columns of unit, time and value."""
        frame = pd.DataFrame({0: self._ids, 1: self.time, 2: self.value})
        return frame.set_axis([self.unit_name, self.time_name, self.value_name], axis=1)

    def select(self, units: Iterable[object] | str) -> Paths:
        """Keep the readings of these units."""
        return self._keep(np.isin(self.unit_index, self._positions(units)))

    def until(self, time: float | Mapping[Any, float]) -> Paths:
        """Keep the readings up to an age: one for all units, or a dict of one for each.

        Raises a DataError if that would leave a unit with no reading.
        """
        if isinstance(time, Mapping | pd.Series):
            given = {unit_id(unit): age for unit, age in time.items()}
            self._positions(given)
            limit = np.array([given.get(unit, np.inf) for unit in self.units], dtype=float)
        else:
            limit = np.full(len(self.units), float(time))
        keep = self.time <= limit[self.unit_index]
        lost = sorted(set(self.units) - set(self._ids[keep]))
        if lost:
            raise DataError(
                f"{counted(len(lost), 'unit')} would be left with no reading ({listing(lost)}). "
                "Choose a later age, or select the other units first."
            )
        return self._keep(keep)

    def plot(self, threshold: float | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw each unit's readings, and a failure threshold if one is given."""
        from bayesdeg.plots.paths import plot_readings

        return plot_readings(self, threshold, ax)

    @cached_property
    def _ids(self) -> NDArray[Any]:
        """Each reading's unit id."""
        return np.array(self.units, dtype=object)[self.unit_index]

    @cached_property
    def _bounds(self) -> Ints:
        """Unit i has the readings from _bounds[i] up to _bounds[i + 1]."""
        return np.searchsorted(self.unit_index, np.arange(len(self.units) + 1))

    @cached_property
    def _slices(self) -> list[slice]:
        """Each unit's readings."""
        return list(map(slice, self._bounds[:-1], self._bounds[1:]))

    @property
    def _ages(self) -> Floats:
        """The time of each unit's last reading."""
        return self.time[self._bounds[1:] - 1]

    def _positions(self, units: Iterable[object] | str) -> Ints:
        """Find ids in ``self.units``."""
        several = isinstance(units, Iterable) and not isinstance(units, str)
        names = [unit_id(unit) for unit in (units if several else [units])]
        positions = pd.Index(self.units).get_indexer(pd.Index(names))
        unknown = [name for name, place in zip(names, positions, strict=True) if place < 0]
        if unknown or not names:
            problem = f"There is no unit {listing(unknown)}" if unknown else "No unit was named"
            raise DataError(f"{problem}. The units are {listing(self.units)}.")
        return positions.astype(np.intp)

    def _keep(self, keep: Mask) -> Paths:
        present, unit_index = np.unique(self.unit_index[keep], return_inverse=True)
        return replace(
            self,
            units=tuple(self.units[i] for i in present),
            unit_index=unit_index,
            time=self.time[keep],
            value=self.value[keep],
            _rows=None if self._rows is None else self._rows[keep],
            _starts=None if self._starts is None else self._starts[present],
        )

    def _readings(self, keep: Mask) -> Paths:
        """Keep these readings, and every unit in its place even if it is left with none."""
        arrays = {name: getattr(self, name)[keep] for name in ("unit_index", "time", "value")}
        return replace(self, **arrays, _rows=None if self._rows is None else self._rows[keep])

    def _levels(self, transform: Transform) -> Floats:
        """Transform the values, or name those that cannot be."""
        where = ("unit", self._ids) if self._rows is None else ("row", self._rows)
        return transformed(
            self.value, transform, self._ids if self._wide else self.value_name, *where
        )

    def _content(self) -> xr.Dataset:
        arrays = {"unit_index": self.unit_index, "time": self.time, "value": self.value}
        return xr.Dataset(
            {name: ("reading", values) for name, values in arrays.items()},
            coords={"unit": list(self.units)},
            attrs={name: getattr(self, name) for name in _NAMES},
        )

    @classmethod
    def _from_dataset(cls, saved: xr.Dataset) -> Paths:
        return cls(
            tuple(map(str, saved["unit"].values)),
            saved["unit_index"].values.astype(np.intp),
            saved["time"].values,
            saved["value"].values,
            **{name: saved.attrs[name] for name in _NAMES},
            **cls._saved_extras(saved),
        )


_NAMES = ("unit_name", "time_name", "value_name")
