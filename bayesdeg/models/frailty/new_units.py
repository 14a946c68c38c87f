"""Update on units that were not in the fit, with no refit.

Given a draw of the shared parameters, a unit has one unknown that matters: its log frailty.
Its posterior is tabulated on a grid and sampled, and the offset is then normal. The prior is
the population averaged over the draws, since one draw's kernels may be narrow spikes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.data import Paths
from bayesdeg.errors import DataWarning, counted, listing, warn
from bayesdeg.models.frailty.curves import FrailtyPaths, Shared
from bayesdeg.splines import slope_basis

_GRID_POINTS = 48
_NEGLIGIBLE = 12.0  # log density below the peak
_SCOUTS = 40  # draws used to find where the posterior lies
_MISFIT = 3.0  # root mean square residual, in noise standard deviations
_OUTLYING = 5.0  # distance of the log frailty from the mean, in standard deviations


@dataclass(frozen=True)
class _Unit:
    """One new unit's readings, on the rising scale."""

    shared: Shared
    time: Floats
    level: Floats

    def misfit(self, log_frailty: Floats, draws: slice) -> Floats:
        """Return chi-square (draw, point) as a quadratic form in the slopes and the start."""
        shared, count = self.shared, len(self.time)
        origin = shared.start[0, 0]  # taken off both sides, to keep the squares small
        clock = np.exp(log_frailty)[:, None] * self.time
        basis = slope_basis(clock.ravel(), shared.rise.knots).reshape(
            *clock.shape, len(shared.rise.knots)
        )
        extra = np.column_stack([np.ones(count), origin - self.level])
        design = np.concatenate([basis, np.broadcast_to(extra, (len(clock), count, 2))], axis=2)
        start = shared.start[draws] - origin
        weights = np.hstack([shared.rise.slope[draws], start, np.ones_like(start)])
        pairs = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        squares = pairs @ (design.transpose(0, 2, 1) @ design).reshape(len(clock), -1).T
        sums = weights @ design.sum(axis=1).T
        noise, spread = shared.sigma[draws] ** 2, shared.sd_offset[draws] ** 2
        return (squares - sums**2 * spread / (noise + count * spread)) / noise

    def log_posterior(self, log_frailty: Floats, draws: slice = slice(None)) -> Floats:
        """Return the log density relative to each draw's peak: (draw, point)."""
        prior = self.shared.population.log_density(log_frailty)
        density = prior - self.misfit(log_frailty, draws) / 2
        return density - density.max(axis=1, keepdims=True)

    def grid(self) -> Floats:
        """Zoom in from a wide range until the grid just spans the posterior."""
        population = self.shared.population
        scouts = slice(None, None, max(1, len(self.shared) // _SCOUTS))
        reach = max(10.0, 8 * float(np.median(population.sd)))
        grid = population.mean.mean() + np.linspace(-reach, reach, _GRID_POINTS)
        for _ in range(12):
            alive = np.flatnonzero((self.log_posterior(grid, scouts) > -_NEGLIGIBLE).any(axis=0))
            step = grid[1] - grid[0]
            grid = np.linspace(grid[alive[0]] - step, grid[alive[-1]] + step, _GRID_POINTS)
            if grid[1] - grid[0] > step / 2:
                break
        return np.linspace(grid[0], grid[-1], 2 * _GRID_POINTS)

    def sample(self, rng: np.random.Generator) -> tuple[Floats, Floats, bool]:
        """Return a frailty and an offset for each draw, and whether the unit fits the model."""
        shared, grid, count = self.shared, self.grid(), len(self.time)
        mass = np.cumsum(np.exp(self.log_posterior(grid)), axis=1)
        cell = (mass < rng.random((len(shared), 1)) * mass[:, -1:]).sum(axis=1)
        log_frailty = (grid[cell] + rng.uniform(-0.5, 0.5, len(cell)) * (grid[1] - grid[0]))[
            :, None
        ]

        residual = self.level - shared.start - shared.rise(np.exp(log_frailty) * self.time)
        variance = shared.sd_offset**2 / (1 + count * (shared.sd_offset / shared.sigma) ** 2)
        offset = residual.sum(axis=1, keepdims=True) * variance / shared.sigma**2
        offset += np.sqrt(variance) * rng.standard_normal(offset.shape)

        squares = np.sum(((residual - offset) / shared.sigma) ** 2, axis=1)
        distance = np.abs(log_frailty - shared.population.mean) / shared.population.sd
        fits = np.median(squares) <= _MISFIT**2 * count + 9 and np.median(distance) <= _OUTLYING
        return np.exp(log_frailty[:, 0]), offset[:, 0], bool(fits)


def update_units(
    shared: Shared, units: Paths, level: Floats, rng_for: Callable[[str], np.random.Generator]
) -> FrailtyPaths:
    """Draw the paths of new units, given their readings as rising levels."""
    frailty, offset = np.empty((2, len(shared), len(units.units)))
    strange = []
    for i, name in enumerate(units.units):
        rows = slice(*units._bounds[i : i + 2])
        # A reading that repeats an exactly known start says nothing about the unit.
        keep = (
            (units.time[rows] > 0) | (level[rows] != shared.start[0]) | (np.ptp(shared.start) > 0)
        )
        unit = _Unit(shared, units.time[rows][keep], level[rows][keep])
        frailty[:, i], offset[:, i], fits = unit.sample(rng_for(name))
        if not fits:
            strange.append(name)
    if strange:
        warn(
            f"The readings of {counted(len(strange), 'new unit')} ({listing(strange)}) are unlike "
            "any that the model expects, so treat their remaining life with caution. Check that "
            "times and values are in the same units as the fitted data.",
            DataWarning,
        )
    return FrailtyPaths(shared, frailty, offset)
