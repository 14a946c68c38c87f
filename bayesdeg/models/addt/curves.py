"""Posterior draws of the mean path at any stress, signed so that degradation rises."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, chunks
from bayesdeg.models.addt.baseline import Baseline, reach


@dataclass(frozen=True)
class Curves:
    """Arrays are (draw, 1). A clock is a time at the highest stress."""

    baseline: Baseline
    end: float  # the clock at which the baseline's own is 1
    sign: int
    draws: dict[str, Floats]  # by the names in the posterior

    @property
    def start(self) -> Floats:
        """The level at time 0."""
        return self.sign * self.draws["initial_level"]

    def speed(self, axis: Floats) -> Floats:
        """Return how fast the clock runs at points of the stress axis: (draw, point)."""
        return np.exp(np.clip(self.draws["beta"] * axis, -300, 300))

    def levels(self, clock: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        own = dict(self.draws)
        if "time_scale" in own:
            own["time_scale"] = own["time_scale"] / self.end
        parts = chunks(clock.shape[1], 8 * len(self.start))
        return self.start + np.hstack(
            [self.baseline.rise(clock[:, p] / self.end, own) for p in parts]
        )

    def clock_at(self, level: Floats) -> Floats:
        """Return when the path reaches (draw, 1) levels."""
        return self.end * reach(
            lambda clock: self.levels(self.end * clock) - self.start, level - self.start
        )
