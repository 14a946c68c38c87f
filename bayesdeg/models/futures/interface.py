"""What every kind of future takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, Ints, spaced
from bayesdeg.data import Covariates
from bayesdeg.data.histories import Histories
from bayesdeg.errors import (
    DataError,
    ExtrapolationWarning,
    check_positive,
    extrapolating,
    listing,
    warn,
)

# From each covariate's values (draw or 1, n) to a rate (draw, n).
Rate = Callable[[Mapping[str, Floats]], Floats]

_MARGIN = 0.1  # of a covariate's fitted range; values further out are well outside it


@dataclass(frozen=True)
class Origin:
    """The present of n units, from which their futures run."""

    units: Sequence[str]  # for messages and schedules
    age: Floats
    start: Floats | None  # the calendar time at age 0
    past: Histories | None  # None for new units

    def __len__(self) -> int:
        return len(self.age)

    def calendar_start(self) -> Floats:
        """Return the starts, which a future on the calendar needs."""
        if self.start is not None:
            return self.start
        wanted = "starts=, a dict of each unit's calendar time at age 0"
        if self.past is None:
            wanted = "start=, the calendar time at which a unit enters service"
        raise DataError(f"The future follows the calendar, so give {wanted}.")

    def series_in(self, plan: Covariates) -> Ints:
        """Find each unit's records in a plan."""
        if self.past is not None:
            return plan._series_of(self.units)
        if len(plan.units) > 1:
            raise DataError(
                "A new unit needs one schedule, but future= has one for each of several units."
            )
        return np.zeros(len(self), np.intp)

    def repeated(self, count: int) -> Origin:
        """Copy the first unit, for inner simulations."""
        first = np.zeros(count, dtype=np.intp)
        start = None if self.start is None else self.start[first]
        return Origin(
            [self.units[0]] * count, self.age[first], start, self.past and self.past.take(first)
        )


class Future(ABC):
    """Values of some covariates after an origin. Times count from there.

    Attributes
    ----------
    held : dict
        Each unit's value of the other covariates, which are fixed for its life.
    least : dict
        The least record of each simulated covariate. Normal errors can stray below it.
    """

    steady = False  # the values never change
    simulated = False
    random = False  # units differ in what they meet, other than by their start
    tolerated = 0.0  # share of time well outside the fitted range that goes unremarked

    def __init__(self, origin: Origin, held: dict[str, Floats], count: int) -> None:
        self.origin, self.held, self.count = origin, held, count
        self.least: dict[str, float] = {}

    @abstractmethod
    def accumulate(
        self,
        rate: Rate,
        draws: Ints,  # among ``count``
        times: Floats,  # increasing
        rng: np.random.Generator,
        stop: Floats | float = np.inf,  # (n,): nothing accumulates after it
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time: (draw, n)."""

    def horizon(self, given: float | None, default: float) -> float:
        """Return how far to look, and get ready to go that far."""
        if given is None:
            return default
        check_positive("horizon", given)
        return float(given)

    def cover(self, further: Floats) -> float:
        """Get ready to go as far as each unit needs, and return the furthest."""
        return self.horizon(float(further.max()), 0)

    def note_end(self, horizon: float, beyond: float) -> list[str]:
        """Warn if the future ran out while this share of lives went on."""
        ending = self._ending(horizon)
        if ending is None or beyond < 0.01:
            return []
        note = (
            f"{ending[0]}, before {beyond:.0%} of the failures. Those lives count as infinite: "
            f"{ending[1]}."
        )
        warn(note, ExtrapolationWarning)
        return [note]

    def _ending(self, horizon: float) -> tuple[str, str] | None:
        """Say what cut the default horizon short, if anything did, and the remedy."""
        return None

    def note_range(
        self, ranges: Mapping[str, tuple[float, float]], until: float, consequence: str
    ) -> list[str]:
        """Warn of conditions well outside the fitted ones, and return the note."""

        def outside(name: str, values: Floats) -> Floats:
            low, high = ranges[name]
            margin = _MARGIN * (high - low) + 1e-9 * abs(high)
            return 1.0 * ((values < low - margin) | (values > high + margin))

        def share(name: str) -> float:
            if name in self.held:
                return float(outside(name, self.held[name]).mean())
            draws, rng = spaced(self.count, 1 + 200 // len(self.origin)), np.random.default_rng(0)
            time = self.accumulate(lambda x: outside(name, x[name]), draws, np.array([until]), rng)
            return float(next(time).mean() / until)

        shares = {name: share(name) for name in ranges}
        cases = [
            f"{name} is well outside the fitted range, {ranges[name][0]:.4g} to "
            f"{ranges[name][1]:.4g}, for {part:.0%} of the time"
            for name, part in shares.items()
            if part > self.tolerated
        ]
        if not cases:
            return []
        return extrapolating(f"{listing(cases)}. {consequence}")
