"""Ages at failure or at the end of observation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Mask
from bayesdeg.data.checked import Checked
from bayesdeg.errors import counted


@dataclass(frozen=True, eq=False, repr=False)
class Lifetimes(Checked):
    """Checked lives, sorted by unit. ``read_lifetimes`` makes them.

    Attributes
    ----------
    units : tuple of str
        The ids, in natural order.
    time, failed, entry : read-only arrays
        Each unit's last age, whether it failed then, and the age from which it was watched.
    """

    units: tuple[str, ...]
    time: Floats
    failed: Mask
    entry: Floats
    unit_name: str
    time_name: str

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        late = f", {np.count_nonzero(self.entry)} left-truncated" if self.entry.any() else ""
        return (
            f"Lifetimes: {counted(len(self), 'unit')}, {self.failed.sum()} failed{late}, "
            f"at {self.time.min():.6g} to {self.time.max():.6g} {self.time_name}"
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each unit, with its time, ``failed`` and ``entry``."""
        frame = pd.DataFrame(dict(enumerate([self.units, self.time, self.failed, self.entry])))
        return frame.set_axis([self.unit_name, self.time_name, "failed", "entry"], axis=1)

    @property
    def _ages(self) -> Floats:
        return self.time

    def _keep(self, keep: Mask) -> Lifetimes:
        arrays = {name: getattr(self, name)[keep] for name in ("time", "failed", "entry")}
        starts = None if self._starts is None else self._starts[keep]
        return replace(self, units=tuple(compress(self.units, keep)), **arrays, _starts=starts)

    def _content(self) -> xr.Dataset:
        arrays = {"time": self.time, "failed": self.failed.astype(np.int8), "entry": self.entry}
        return xr.Dataset(
            {name: ("unit", values) for name, values in arrays.items()},
            coords={"unit": list(self.units)},
            attrs={"unit_name": self.unit_name, "time_name": self.time_name},
        )

    @classmethod
    def _from_dataset(cls, saved: xr.Dataset) -> Lifetimes:
        return cls(
            tuple(map(str, saved["unit"].values)),
            saved["time"].values,
            saved["failed"].values.astype(bool),
            saved["entry"].values,
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            **cls._saved_extras(saved),
        )
