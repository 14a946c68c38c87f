"""Futures that are known in advance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesdeg.arrays import Floats, Ints, search_within
from bayesdeg.data import Covariates
from bayesdeg.data.histories import covering
from bayesdeg.errors import DataError, listing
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
        self._series = origin.series_in(plan)
        self._now = origin.age
        if plan._how.zoned is not None or (plan._on_calendar and origin.start is not None):
            self._now = origin.age + origin.calendar_start()
        elif not plan.units:  # read by age, so that its first record holds from 0
            plan = replace(plan, units=("all",))
        self._plan = plan
        self._left = plan.time[plan._bounds[self._series + 1] - 1] - self._now

    def horizon(self, given: float | None, default: float) -> float:
        """Stop where the schedule does, unless the user asked for more."""
        reach = super().horizon(given, min(default, self._left.min()))
        self._check(np.full(len(self.origin), max(reach, 1e-300)), "give a shorter horizon=")
        return float(reach)

    def cover(self, further: Floats) -> float:
        """Check that the schedule goes as far as each unit needs."""
        self._check(further, "ask about earlier ages")
        return float(further.max())

    def _check(self, further: Floats, remedy: str) -> None:
        needed, units = further > 0, np.array(self.origin.units)
        short = needed & (self._left < further * (1 - 1e-9))
        if short.any():
            i = int((self._left - further).argmin())
            raise DataError(
                "The schedule is shorter than the horizon for "
                f"{listing(dict.fromkeys(units[short]))}: "
                f"it must reach beyond {self._now[i] + further[i]:g} {self._plan.time_name} but "
                f"ends at {self._now[i] + self._left[i]:g}. Extend it, or {remedy}."
            )
        begin, end = self._now[needed], (self._now + further)[needed]
        if self.origin.past is None:  # inner simulations stand for one unit
            needed = np.arange(len(needed)) == 0
            begin, end = begin.min(keepdims=True), end.max(keepdims=True)
        covering(self._plan, units[needed].tolist(), self._series[needed], begin, end, False)

    def _ending(self, horizon: float) -> tuple[str, str] | None:
        if horizon < self._left.min():
            return None
        return (
            f"The schedule ends after {horizon:g} {self._plan.time_name}",
            "extend the schedule, or give horizon=",
        )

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
