"""The mean and the principal components of a set of signals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.brownian import Noise
from bayesdeg.smoothers.covariance import Signals, fit_surface
from bayesdeg.smoothers.local_quadratic import choose_bandwidth, local_quadratic

_POINTS = 301


@dataclass(frozen=True)
class Components:
    """Curves on an even grid. They are linear between its points and beyond its ends."""

    grid: Floats
    table: Floats  # (grid, 1 + component): the mean, then eigenfunctions whose mean square is 1

    def __call__(self, time: Floats) -> Floats:
        """Evaluate: (time, 1 + component)."""
        last = len(self.grid) - 1
        place = (time - self.grid[0]) / (self.grid[-1] - self.grid[0]) * last
        inside = np.clip(place, 0, last)
        left = np.minimum(inside.astype(np.intp), last - 1)
        values = self.table[left] + (inside - left)[:, None] * (
            self.table[left + 1] - self.table[left]
        )
        if (place == inside).all():
            return values
        # The slope of the last twentieth is steadier than that at the very end.
        reach = last // 20
        early, late = self.table[reach] - self.table[0], self.table[last] - self.table[last - reach]
        beyond = (place - inside)[:, None] / reach
        return values + beyond * np.where(beyond > 0, late, early)


@dataclass(frozen=True)
class Decomposition:
    """Point estimates on the scaled data."""

    curves: Components
    sd_score: Floats
    noise: Noise
    bandwidth: float


def decompose(signals: Signals, components: int | None, residual: bool) -> Decomposition:
    """Estimate the covariance, and smooth the mean from readings freed of their units' parts.

    Taking those parts off first keeps units that stop early from biasing the late mean.
    """
    surface = fit_surface(signals, components, residual)
    grid = np.linspace(signals.time.min(), signals.time.max(), _POINTS)
    centred = surface.centred_levels()
    bandwidth = choose_bandwidth(signals.unit, signals.time, centred)
    mean = local_quadratic(signals.time, centred, grid, bandwidth)
    weight = np.sqrt(np.r_[0.5, np.ones(_POINTS - 2), 0.5] / (_POINTS - 1))[:, None]
    shapes, sd, _ = np.linalg.svd(weight * surface.components(grid), full_matrices=False)
    shapes *= np.where(shapes[-1] < 0, -1, 1) / weight
    # A component that the data lack still needs a scale, and the noise's is the natural one.
    least = (surface.noise.sigma + surface.noise.sd_residual) / np.sqrt(len(signals.time))
    return Decomposition(
        Components(grid, np.column_stack([mean, shapes])),
        np.maximum(sd, least),
        surface.noise,
        bandwidth,
    )
