"""Posterior draws of the baseline and of units' paths, signed so that degradation rises."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.brownian import Residual
from bayesdeg.models.frailty.population import Population
from bayesdeg.splines import MonotoneSpline


@dataclass(frozen=True)
class Shared:
    """What all units have in common. Arrays are (draw, 1)."""

    start: Floats
    rise: MonotoneSpline
    noise: Residual
    sd_offset: Floats  # 0 in a model without offsets
    population: Population

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def weights(self) -> tuple[Floats, Floats]:
        """The slopes, the start less the first draw's, and 1; then their products in pairs."""
        weights = np.hstack([self.rise.slope, self.start - self.start[0], np.ones_like(self.start)])
        return weights, (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)

    def take(self, draws: Ints) -> Shared:
        """Keep these draws."""
        return Shared(
            self.start[draws],
            MonotoneSpline(self.rise.knots, self.rise.slope[draws]),
            self.noise.take(draws),
            self.sd_offset[draws],
            self.population.take(draws),
        )


@dataclass(frozen=True)
class FrailtyPaths:
    """The paths of some units. Arrays are (draw, unit)."""

    shared: Shared
    frailty: Floats
    offset: Floats

    @cached_property
    def outlying(self) -> Mask:
        """Which units' log frailty is over 5 standard deviations from the mean."""
        population = self.shared.population
        distance = np.abs(np.log(self.frailty[::10]) - population.mean[::10]) / population.sd[::10]
        return np.median(distance, axis=0) > 5

    def path(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        rise = self.shared.rise
        rise = rise if draws == slice(None) else MonotoneSpline(rise.knots, rise.slope[draws])
        return (
            self.shared.start[draws]
            + self.offset[draws, unit, None]
            + rise(self.frailty[draws, unit, None] * time)
        )

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        clock = self.frailty[:, unit] * time
        return self.shared.start + self.offset[:, unit] + self.shared.rise(clock)

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""
        clock = self.shared.rise.inverse(level - self.shared.start - self.offset[:, units])
        return clock / np.maximum(self.frailty[:, units], 1e-100)
