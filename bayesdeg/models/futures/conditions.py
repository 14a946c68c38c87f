"""What the fits of models with covariates share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates
from bayesdeg.data.histories import Starts, line_up, no_histories, read_starts
from bayesdeg.errors import check_data
from bayesdeg.models.fit import Fit
from bayesdeg.models.futures.choose import FutureLike, read_future
from bayesdeg.models.futures.interface import Future, Origin


def saved_conditions(covariates: Covariates | None, starts: Floats | None) -> dict[str, xr.Dataset]:
    """Lay out what a Conditioned fit keeps."""
    data = {} if covariates is None else {"covariates": covariates._dataset()}
    return data if starts is None else data | {"starts": xr.Dataset({"start": ("unit", starts)})}


class Conditioned(Fit):
    """A fit that keeps its units' covariates and calendar starts."""

    @cached_property
    def covariates(self) -> Covariates:
        """The records that were fitted."""
        if "covariates" not in self._record.data:
            raise AttributeError("This model was fitted without covariates.")
        return Covariates._from_dataset(self._record.data["covariates"])

    @property
    @abstractmethod
    def _ranges(self) -> dict[str, tuple[float, float]]:
        """Each covariate's least and greatest fitted value."""

    @property
    @abstractmethod
    def _fitted_units(self) -> tuple[str, ...]:
        """The units' ids."""

    @property
    def _starts(self) -> Floats | None:
        saved = self._record.data.get("starts")
        return None if saved is None else saved["start"].values

    def _origin(
        self,
        units: Sequence[str],
        ages: Floats,
        covariates: Covariates | None,
        starts: Starts | None,
    ) -> Origin:
        """Line these units up with their records and starts, by default those of the fit."""
        if starts is None and self._starts is not None:
            saved = dict(zip(self._fitted_units, self._starts, strict=True))
            starts = saved if saved.keys() >= set(units) else None
        times = read_starts(starts, units)
        if not self._ranges:
            return Origin(units, ages, times, no_histories(ages))
        records = (
            self.covariates
            if covariates is None
            else check_data("covariates", covariates, Covariates)
        )
        records._only(list(self._ranges))  # the others may still inform a forecast
        return Origin(units, ages, times, line_up(records, units, ages, times))

    def _future(
        self,
        given: FutureLike,
        origin: Origin,
        count: int,
        shared: bool | None,
        population: bool = False,
        keep_recorded: bool = False,
    ) -> Future:
        fixed = {
            n: np.full(len(origin), low) for n, (low, high) in self._ranges.items() if low == high
        }
        if origin.past is not None and self._ranges:
            # Only what never changed in the fitted records either, as one record never does.
            data = self.covariates
            same = (data.values == data.values[data._bounds[data.unit_index]]).all(axis=0)
            steady = np.array(data.names)[same].tolist()
            fixed |= {
                name: values for name, values in origin.past.fixed().items() if name in steady
            }
        return read_future(
            given,
            list(self._ranges),
            origin,
            fixed,
            count=count,
            shared=shared,
            rng=self._stream("future"),
            population=population,
            keep_recorded=keep_recorded,
        )
