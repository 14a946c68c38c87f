"""What the fits of models with covariates share."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bayesdeg.data import Covariates, Lifetimes, Paths
from bayesdeg.data.dates import Provenance
from bayesdeg.data.histories import Starts, line_up, no_histories, starts_of
from bayesdeg.errors import check_data
from bayesdeg.models.fit import Fit
from bayesdeg.models.futures.choose import FutureLike, read_future, records_in
from bayesdeg.models.futures.interface import Future, Origin
from bayesdeg.models.futures.population import Start, new_units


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

    def _inputs(self) -> tuple[Any, ...]:
        starts = self._record.starts_of(self.data.units)
        return self.data, getattr(self, "covariates", None), starts

    def _on_calendar(self, future: FutureLike) -> bool:
        """Say whether new units' lives under this future depend on when they start."""
        return any(source._on_calendar for source in records_in(future))

    def _origin(
        self, units: Paths | Lifetimes, covariates: Covariates | None, starts: Starts | None
    ) -> Origin:
        """Line these units up with their records and starts, by default those of the fit."""
        names, ages = units.units, units._ages
        records = self.covariates if self._ranges else None
        if covariates is not None:
            records = check_data("covariates", covariates, Covariates)
        self._calendar.check(units._how)
        saved = self._record.starts_of(self.data.units)
        if starts is None and saved is not None and units._starts is None:
            starts = saved if saved.keys() >= set(names) else None
        times = starts_of(units, records, starts)
        if records is None:
            return Origin(names, ages, times, no_histories(ages))
        records._only(list(self._ranges))  # the others may still inform a forecast
        return Origin(names, ages, times, line_up(records, names, ages, times))

    def _new_units(self, start: Start, simulations: int, future: FutureLike) -> Origin:
        """Return the origin of inner simulations. Dates go on the calendar of the future."""
        dated = [source._how for source in records_in(future) if source._how.zoned is not None]
        if start is not None:
            moments = list(start) if isinstance(start, list | tuple) else [start]
            start = tuple((dated[0] if dated else self._calendar).calendar(moments, "start"))
        return new_units(start, simulations)

    @property
    def _calendar(self) -> Provenance:
        dated = self._ranges and self.covariates._how.zoned is not None
        return self.covariates._how if dated else self.data._how

    def _future(
        self,
        given: FutureLike,
        origin: Origin,
        count: int,
        shared: bool | None,
        population: bool = False,
        keep_recorded: bool = False,
    ) -> Future:
        for source in records_in(given):
            self._calendar.check(source._how)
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
