"""Posterior draws of the baseline and of units' paths, signed so that degradation rises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, Ints
from bayesdeg.models.frailty.population import Population
from bayesdeg.splines import MonotoneSpline

MOST_DRAWS = 1000  # for predictions that cost a grid for every draw


@dataclass(frozen=True)
class Shared:
    """What all units have in common. Arrays are (draw, 1)."""

    start: Floats
    rise: MonotoneSpline
    sigma: Floats
    sd_offset: Floats  # 0 in a model without offsets
    population: Population

    def __len__(self) -> int:
        return len(self.start)

    def take(self, draws: Ints) -> Shared:
        """Keep these draws."""
        return Shared(
            self.start[draws],
            MonotoneSpline(self.rise.knots, self.rise.slope[draws]),
            self.sigma[draws],
            self.sd_offset[draws],
            self.population.take(draws),
        )


@dataclass(frozen=True)
class FrailtyPaths:
    """The paths of some units. Arrays are (draw, unit)."""

    shared: Shared
    frailty: Floats
    offset: Floats

    def take(self, draws: Ints) -> FrailtyPaths:
        """Keep these draws."""
        return FrailtyPaths(self.shared.take(draws), self.frailty[draws], self.offset[draws])

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        clock = self.frailty[:, unit] * time
        return self.shared.start + self.offset[:, unit] + self.shared.rise(clock)

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""
        clock = self.shared.rise.inverse(level - self.shared.start - self.offset[:, units])
        return clock / np.maximum(self.frailty[:, units], 1e-100)
