"""Records of the conditions that units work in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Ints
from bayesdeg.data.checked import Checked
from bayesdeg.errors import DataError, counted, listing


@dataclass(frozen=True, eq=False, repr=False)
class Covariates(Checked):
    """Checked records, sorted by unit and time. ``read_covariates`` makes them.

    A record at time t holds since the record before it.

    Attributes
    ----------
    names : tuple of str
        The covariates.
    units : tuple of str
        The ids, in natural order. It is empty for one calendar series that units share.
    unit_index, time : read-only arrays
        For each record: its unit's place in ``units``, and its age or calendar time.
        Covariates that are fixed for life have an infinite time.
    values : read-only array
        A row for each record and a column for each covariate.
    """

    names: tuple[str, ...]
    units: tuple[str, ...]
    unit_index: Ints
    time: Floats
    values: Floats
    unit_name: str
    time_name: str

    def __len__(self) -> int:
        return len(self.time)

    def __repr__(self) -> str:
        owner = f"on {counted(len(self.units), 'unit')}" if self.units else "in one series"
        when = f"at {self.time.min():.6g} to {self.time.max():.6g} {self.time_name}"
        return f"Covariates: {counted(len(self), 'record')} of {listing(self.names)} {owner}, " + (
            "fixed for life" if self._fixed else when
        )

    def to_frame(self) -> pd.DataFrame:
        """Return a long table of the records."""
        frame = pd.DataFrame(self.values.copy(), columns=list(self.names))
        if not self._fixed:
            frame.insert(0, self.time_name, self.time)
        if self.units:
            frame.insert(0, self.unit_name, np.array(self.units, dtype=object)[self.unit_index])
        return frame

    @property
    def _fixed(self) -> bool:
        return bool(np.isinf(self.time[0]))

    @property
    def _on_calendar(self) -> bool:
        """Whether times are those of the calendar, and not units' ages."""
        return not self.units or self._how.zoned is not None

    @cached_property
    def _bounds(self) -> Ints:
        """Series i has the records from _bounds[i] up to _bounds[i + 1]."""
        return np.searchsorted(self.unit_index, np.arange(max(len(self.units), 1) + 1))

    @cached_property
    def _step(self) -> float:
        """The median time between records; 0 if no series has two."""
        if self._fixed:
            return 0.0
        steps = np.diff(self.time)[np.diff(self.unit_index) == 0]
        return float(np.median(steps)) if len(steps) else 0.0

    @cached_property
    def _since(self) -> Floats:
        """When each record began to hold: a unit's first at age 0, a calendar's one step ago."""
        since = np.r_[0.0, self.time[:-1]]
        since[self._bounds[:-1]] = (
            self.time[self._bounds[:-1]] - self._step if self._on_calendar else 0.0
        )
        if self._on_calendar and not self._step:
            since[:] = -np.inf
        return since

    def _only(self, names: Sequence[str]) -> Covariates:
        """Keep these covariates, in this order."""
        missing = [repr(name) for name in names if name not in self.names]
        if missing:
            raise DataError(
                f"The covariates have no column {listing(missing)}. "
                f"They hold {listing(map(repr, self.names))}."
            )
        columns = [self.names.index(name) for name in names]
        return replace(self, names=tuple(names), values=self.values[:, columns])

    def _series_of(self, units: Sequence[str]) -> Ints:
        """Find the series of each unit."""
        if not self.units:
            return np.zeros(len(units), dtype=np.intp)
        series = pd.Index(self.units).get_indexer(pd.Index(units)).astype(np.intp)
        if (series < 0).any():
            missing = np.array(units)[series < 0]
            raise DataError(
                f"The covariates have no history for {counted(len(missing), 'unit')} "
                f"({listing(missing)}). They cover {listing(self.units)}. Add the records, or "
                "leave these units out."
            )
        return series

    def _content(self) -> xr.Dataset:
        arrays = {"unit_index": ("record", self.unit_index), "time": ("record", self.time)}
        return xr.Dataset(
            {**arrays, "values": (("record", "covariate"), self.values)},
            coords={"covariate": list(self.names)}
            | ({"unit": list(self.units)} if self.units else {}),
            attrs={"unit_name": self.unit_name, "time_name": self.time_name},
        )

    @classmethod
    def _from_dataset(cls, saved: xr.Dataset) -> Covariates:
        return cls(
            tuple(map(str, saved["covariate"].values)),
            tuple(map(str, saved["unit"].values)) if "unit" in saved.coords else (),
            saved["unit_index"].values.astype(np.intp),
            saved["time"].values,
            saved["values"].values,
            saved.attrs["unit_name"],
            saved.attrs["time_name"],
            **cls._saved_extras(saved),
        )
