"""Destructive measurements of specimens aged under stress."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesdeg.arrays import Floats, Ints, group_index
from bayesdeg.data.checked import Checked, transformed
from bayesdeg.errors import counted
from bayesdeg.transforms import ZERO_CELSIUS, Transform

# Celsius = (temperature - shift) * factor.
TEMPERATURES = {"celsius": (0.0, 1.0), "kelvin": (ZERO_CELSIUS, 1.0), "fahrenheit": (32.0, 5 / 9)}
_NAMES = ("time_name", "stress_name", "value_name")


@dataclass(frozen=True, eq=False, repr=False)
class AgingTest(Checked):
    """Checked measurements, sorted by batch. ``read_aging_test`` makes them.

    A batch is the specimens with one stress and time. Those at time 0 are one batch.

    Attributes
    ----------
    time, stress, value : read-only arrays
        For each specimen. The stress is NaN at time 0.
    stress_unit : {"celsius", "kelvin", "fahrenheit", None}
    """

    time: Floats
    stress: Floats
    value: Floats
    stress_unit: str | None
    time_name: str
    stress_name: str
    value_name: str
    _rows: NDArray[Any] | None = None  # in the source, for messages

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        return (
            f"AgingTest: {counted(len(self), 'specimen')} in {len(self._bounds) - 1} batches, at "
            f"{len(self._stresses)} levels of {self.stress_name} for up to {self.time.max():.6g} "
            f"{self.time_name}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each specimen."""
        frame = pd.DataFrame(dict(enumerate([self.time, self.stress, self.value])))
        return frame.set_axis([getattr(self, name) for name in _NAMES], axis=1)

    @property
    def _stresses(self) -> Floats:
        return np.unique(self.stress[self.time > 0])

    @cached_property
    def _bounds(self) -> Ints:
        """Batch i has the specimens from _bounds[i] up to _bounds[i + 1]."""
        changes = (np.diff(self.time) != 0) | (np.diff(np.nan_to_num(self.stress)) != 0)
        return np.flatnonzero(np.r_[True, changes, True])

    @property
    def _batch(self) -> Ints:
        return group_index(self._bounds)

    def _celsius(self, stress: Floats) -> Floats:
        shift, factor = TEMPERATURES[self.stress_unit or "celsius"]
        return (stress - shift) * factor

    def _from_celsius(self, celsius: Floats) -> Floats:
        shift, factor = TEMPERATURES[self.stress_unit or "celsius"]
        return celsius / factor + shift

    def _levels(self, transform: Transform) -> Floats:
        """Transform the values, or name those that cannot be."""
        rows = np.arange(1, len(self) + 1) if self._rows is None else self._rows
        return transformed(self.value, transform, self.value_name, "row", rows)

    def _content(self) -> xr.Dataset:
        arrays = {name: ("specimen", getattr(self, name)) for name in ("time", "stress", "value")}
        names = {name: getattr(self, name) for name in _NAMES}
        return xr.Dataset(arrays, attrs=names | {"stress_unit": self.stress_unit or "other"})

    @classmethod
    def _from_dataset(cls, saved: xr.Dataset) -> AgingTest:
        unit = saved.attrs["stress_unit"]
        return cls(
            saved["time"].values,
            saved["stress"].values,
            saved["value"].values,
            None if unit == "other" else unit,
            **{name: saved.attrs[name] for name in _NAMES},
            **cls._saved_extras(saved),
        )
