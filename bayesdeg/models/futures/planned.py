"""Futures that are known in advance."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from bayesdeg.arrays import Floats, Ints, search_within
from bayesdeg.data import Covariates
from bayesdeg.data.histories import covering
from bayesdeg.errors import DataError, ExtrapolationWarning, listing, warn
from bayesdeg.models.futures.interface import Future, Origin, Rate


class Steady(Future):
    """Every covariate is held."""

    steady = True

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        constant = np.broadcast_to(rate({}), (len(draws), len(self.origin)))
        return (constant * np.minimum(time, stop) for time in times)


class Schedule(Future):
    """Records on the calendar if units' starts are known and it is shared, and else by age."""

    def __init__(
        self, origin: Origin, held: dict[str, Floats], count: int, plan: Covariates
    ) -> None:
        super().__init__(origin, held, count)
        self._plan = plan
        if origin.past is None and len(plan.units) > 1:
            raise DataError(
                "A new unit needs one schedule, but future= has one for each of several units."
            )
        self._series = (
            np.zeros(len(origin), np.intp) if origin.past is None else plan._series_of(origin.units)
        )
        self._now = origin.age + (
            0 if not plan._on_calendar or origin.start is None else origin.start
        )
        self._left = plan.time[plan._bounds[self._series + 1] - 1] - self._now

    def horizon(self, given: float | None, default: float) -> float:
        """Stop where the schedule does, unless the user asked for more."""
        reach = super().horizon(given, min(default, self._left.min()))
        short = (self._left <= 0) | (self._left < reach * (1 - 1e-9))
        if short.any():
            i = int(self._left.argmin())
            raise DataError(
                "The schedule is shorter than the horizon for "
                f"{listing(dict.fromkeys(np.array(self.origin.units)[short]))}: "
                f"it must reach beyond {self._now[i] + max(reach, 0):g} {self._plan.time_name} but "
                "ends at "
                f"{self._now[i] + self._left[i]:g}. Extend it, or give a shorter horizon=."
            )
        covering(self._plan, self.origin.units, self._series, self._now, self._now + reach, False)
        return float(reach)

    def note_end(self, horizon: float, beyond: float) -> list[str]:
        """Warn if the schedule ran out while this share of lives went on."""
        if beyond < 0.01 or horizon < self._left.min():
            return []
        note = (
            f"The schedule ends after {horizon:g} {self._plan.time_name}, before {beyond:.0%} of "
            "the "
            "failures. Those lives count as infinite: extend the schedule, or give horizon=."
        )
        warn(note, ExtrapolationWarning)
        return [note]

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        plan = self._plan
        moments = self._now + np.minimum(np.r_[0.0, times][:, None], stop)
        rows = np.minimum(
            search_within(plan.time, plan._bounds, self._series, moments),
            plan._bounds[self._series + 1] - 1,
        )
        needed = slice(rows.min(), rows.max() + 1)
        rates = rate(dict(zip(plan.names, plan.values[needed].T[:, None], strict=True)))
        ends, rows = plan.time[needed], rows - needed.start
        totals = np.cumsum(rates * np.diff(ends, prepend=ends[0]), axis=1)
        integrals = (
            totals[:, row] - rates[:, row] * (ends[row] - at)
            for row, at in zip(rows, moments, strict=True)
        )
        at_origin = next(integrals)
        return (integral - at_origin for integral in integrals)
