"""The distribution of log frailty among units not yet seen."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Ints

_TABLE_POINTS = 512


@dataclass(frozen=True)
class Population:
    """For each draw, a normal mixed with a kernel at each fitted unit's log frailty.

    The lognormal model is the case with no kernels.
    """

    mean: Floats  # (draw, 1)
    sd: Floats  # (draw, 1)
    centres: Floats  # (draw, kernel)
    shares: Floats  # (draw, kernel); what they leave of 1 is the normal's

    def take(self, draws: Ints) -> Population:
        """Keep these draws."""
        return Population(self.mean[draws], self.sd[draws], self.centres[draws], self.shares[draws])

    @cached_property
    def bandwidth(self) -> Floats:
        """The kernels' standard deviation, by Silverman's rule: (draw, 1)."""
        if not self.centres.size:
            return self.sd
        lower, upper = np.quantile(self.centres, [0.25, 0.75], axis=1)
        spread = np.minimum(self.centres.std(axis=1, ddof=1), (upper - lower) / 1.34)
        return 0.9 * spread[:, None] * self.centres.shape[1] ** -0.2

    @cached_property
    def _normal_share(self) -> Floats:
        return np.maximum(1 - self.shares.sum(axis=1, keepdims=True), 1e-12)

    def above(self, log_frailty: Floats) -> Floats:
        """Return the share of units faster than each value of (draw, point)."""
        from scipy.special import ndtr

        total = self._normal_share * ndtr((self.mean - log_frailty) / self.sd)
        for centre, share in zip(self.centres.T, self.shares.T, strict=True):
            total += share[:, None] * ndtr((centre[:, None] - log_frailty) / self.bandwidth)
        return total

    def log_density(self, log_frailty: Floats, draws: slice = slice(None)) -> Floats:
        """Return the log density, less a constant, at shared points: (draw, point)."""
        mean, sd, share = self.mean[draws], self.sd[draws], self._normal_share[draws]
        normal = np.log(share / sd) - ((log_frailty - mean) / sd) ** 2 / 2
        if not self.centres.size:
            return normal
        grid, table = self._kernel_table
        place = np.interp(log_frailty, grid, np.arange(len(grid)))
        left = np.minimum(place.astype(int), len(grid) - 2)
        low, high = table[draws, left], table[draws, left + 1]
        with np.errstate(divide="ignore"):
            return np.logaddexp(normal, np.log(low + (place - left) * (high - low)))

    @cached_property
    def _kernel_table(self) -> tuple[Floats, Floats]:
        """Tabulate the kernels' density once, so that a new unit's cost is free of their number."""
        reach = 5 * self.bandwidth
        even = np.linspace(
            (self.centres - reach).min(), (self.centres + reach).max(), _TABLE_POINTS
        )
        # An outlying unit stretches the even grid, so add points where most units are.
        grid = np.unique(np.r_[even, np.quantile(self.centres, np.linspace(0, 1, 128))])
        table = np.zeros((len(self.centres), len(grid)))
        for centre, share in zip(self.centres.T, self.shares.T, strict=True):
            table += share[:, None] * np.exp(
                -(((grid - centre[:, None]) / self.bandwidth) ** 2) / 2
            )
        table[:, [0, -1]] = 0.0
        return grid, table / self.bandwidth
