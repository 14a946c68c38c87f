"""What all data with several readings of each unit share."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesdeg.data.checked import Checked
from bayesdeg.data.tables.cells import unit_id
from bayesdeg.errors import DataError, counted, listing
from bayesdeg.numerics.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False, repr=False)
class Repeated(Checked):
    """Readings, sorted by unit and time."""

    units: tuple[str, ...]
    unit_index: Ints
    time: Floats

    def __len__(self) -> int:
        return len(self.time)

    def select(self, units: Iterable[object] | str) -> Self:
        """Keep the readings of some units.

        Parameters
        ----------
        units : list of str, or str
            Their ids. An id of several columns is ``"48/1"`` or ``(48, 1)``.

        Returns
        -------
        Paths or Signals
        """
        return self.keep(np.isin(self.unit_index, self.positions(units)))

    def until(self, time: float | Mapping[Any, float]) -> Self:
        """Keep the readings up to an age.

        Parameters
        ----------
        time : float or dict
            One age for all units, or one for each of some.

        Returns
        -------
        Paths or Signals

        Raises
        ------
        DataError
            If a unit would be left with no reading.
        """
        if isinstance(time, Mapping | pd.Series):
            given = {unit_id(unit): age for unit, age in time.items()}
            self.positions(given)
            limit = np.array([given.get(unit, np.inf) for unit in self.units], dtype=float)
        else:
            limit = np.full(len(self.units), float(time))
        keep = self.time <= limit[self.unit_index]
        lost = sorted(set(self.units) - set(self.ids[keep]))
        if lost:
            raise DataError(
                f"{counted(len(lost), 'unit')} would be left with no reading ({listing(lost)}). "
                "Choose a later age, or select the other units first."
            )
        return self.keep(keep)

    @cached_property
    def ids(self) -> NDArray[Any]:
        """Each reading's unit id."""
        return np.array(self.units, dtype=object)[self.unit_index]

    @cached_property
    def bounds(self) -> Ints:
        """Unit i has the readings from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.unit_index, np.arange(len(self.units) + 1))

    @cached_property
    def slices(self) -> list[slice]:
        """Each unit's readings."""
        return list(map(slice, self.bounds[:-1], self.bounds[1:]))

    @property
    def ages(self) -> Floats:
        """The time of each unit's last reading."""
        return self.time[self.bounds[1:] - 1]

    def positions(self, units: Iterable[object] | str) -> Ints:
        """Find ids in ``self.units``."""
        several = isinstance(units, Iterable) and not isinstance(units, str)
        if isinstance(units, tuple) and unit_id(units) in self.units:
            several = set(map(unit_id, units)) <= set(self.units)  # or else it is one id's parts
        names = [unit_id(unit) for unit in (units if several else [units])]
        positions = pd.Index(self.units).get_indexer(pd.Index(names))
        unknown = [name for name, place in zip(names, positions, strict=True) if place < 0]
        if unknown or not names:
            problem = f"There is no unit {listing(unknown)}" if unknown else "No unit was named"
            raise DataError(f"{problem}. The units are {listing(self.units)}.")
        return positions.astype(np.intp)

    def keep(self, keep: Mask) -> Self:
        """Keep these readings, and the units that still have one."""
        raise NotImplementedError
