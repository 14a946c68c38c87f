"""Where some units' last records stand in time, and the date from which forecasts count."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.errors import warn
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries

# From increasing further times, and each unit's last time that counts, to the probabilities of
# failing by then. For some draws at a time, it yields an iterator of (draw, unit) over the times.
Chances = Callable[[Floats, Floats], Iterator[Iterator[Floats]]]


@dataclass(frozen=True)
class Calendar:
    """Moments are in the data's time unit. Without dates they are on the data's own clock."""

    last: Floats  # (unit,)
    as_of: float | None = None
    to_dates: Callable[[Floats], Any] = np.asarray
    to_moment: Callable[[object, str], float] | None = None  # of a date, and its argument's name

    @property
    def now(self) -> Floats:
        """The moment from which each unit's forecast counts."""
        return self.last if self.as_of is None else np.maximum(self.last, self.as_of)

    @property
    def elapsed(self) -> Floats:
        """The time since each unit's last record."""
        return self.now - self.last

    def words(self, moment: float) -> str:
        """Write a moment for people."""
        date = self.to_dates(np.array([moment]))[0]
        if not isinstance(date, pd.Timestamp):
            return f"{date:g}"
        return f"{date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def period(self, within: object) -> float:
        """Return the length of a period that a user gives as such, or by its last date."""
        if isinstance(within, Real) and not isinstance(within, bool):
            return float(queries("within", float(within))[0])
        if self.as_of is None or self.to_moment is None:
            raise ValueError(
                f"within must be a number, in the data's time unit, not {within!r}. A date needs "
                "remaining_life(..., as_of=)."
            )
        period = self.to_moment(within, "within") - self.as_of
        if period < 0:
            raise ValueError(f"within is {within}, which is before as_of.")
        return period

    def dated(self, left: Floats, period: float) -> dict[str, Any]:
        """Turn the median, lower and upper times left (3, unit) into a work list's columns."""
        last = self.to_dates(self.last)
        if self.as_of is None and last.dtype.kind == "M" and np.ptp(self.last) > period / 10:
            warn(
                f"The last records run from {self.words(self.last.min())} to "
                f"{self.words(self.last.max())}, and each unit's period counts from its own. To "
                "count from one date, give remaining_life(..., as_of=).",
                UserWarning,
            )
        dates = map(self.to_dates, self.now + left)
        return dict(zip(["due", "earliest", "latest"], dates, strict=True)) | {"last_record": last}

    def horizon_left(self, horizon: float) -> float:
        """Restate a horizon that counts from the last records."""
        if (elapsed := float(self.elapsed.max())) >= horizon:
            raise ValueError(
                f"as_of is up to {elapsed:.6g} after a unit's last record, but failures were "
                f"sought for only {horizon:.6g}. Check the date, or give horizon=."
            )
        return horizon - elapsed

    def later_chances(
        self, chances: Chances, times: Floats, stops: Floats
    ) -> Iterator[Iterator[Floats]]:
        """Restate ``Chances`` that count from the last records."""
        elapsed = self.elapsed
        if not np.ptp(elapsed):
            return chances(times + elapsed[0], stops + elapsed)
        ends = [(np.minimum(time, stops) + elapsed).clip(0) for time in times]
        each = [chances(end.max(keepdims=True), end) for end in ends]
        return (map(next, by_time) for by_time in zip(*each, strict=True))
