"""What every kind of future takes and gives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, Ints, spaced
from bayesdeg.data.histories import Histories
from bayesdeg.errors import ExtrapolationWarning, check_positive, listing, warn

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
    """

    steady = False  # the values never change
    simulated = False
    random = False  # units differ in what they meet, other than by their start
    tolerated = 0.0  # share of time well outside the fitted range that goes unremarked

    def __init__(self, origin: Origin, held: dict[str, Floats], count: int) -> None:
        self.origin, self.held, self.count = origin, held, count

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

    def note_end(self, horizon: float, beyond: float) -> list[str]:
        """Warn if the future ran out while this share of lives went on."""
        return []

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
            f"{name} is well outside {ranges[name][0]:.4g} to {ranges[name][1]:.4g} for {part:.0%} "
            "of the time"
            for name, part in shares.items()
            if part > self.tolerated
        ]
        if not cases:
            return []
        note = (
            f"This result leans on extrapolation beyond the fitted range: {listing(cases)}. "
            f"{consequence}"
        )
        warn(note, ExtrapolationWarning)
        return [note]
