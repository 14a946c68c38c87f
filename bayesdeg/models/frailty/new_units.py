"""Update on units that were not in the fit, with no refit.

Given a draw of the shared parameters, a unit has one unknown that matters: its log frailty.
Its posterior is tabulated on a grid and sampled, and the offset is then normal.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Mask
from bayesdeg.data import Paths
from bayesdeg.models.frailty.curves import FrailtyPaths, Shared
from bayesdeg.splines import slope_basis

_GRID_POINTS, _FINAL_POINTS = 32, 48
_NEGLIGIBLE = 12.0  # log density below the peak
_SCOUTS = 40  # draws used to find where the posterior lies


@dataclass(frozen=True)
class _Unit:
    """One new unit's readings, on the rising scale."""

    shared: Shared
    time: Floats
    level: Floats

    @cached_property
    def _whitening(self) -> tuple[Floats, Floats]:
        """A matrix that makes the errors independent, and each draw's variance of them.

        Under a residual process, the draws share its typical size relative to the noise.
        """
        noise, count = self.shared.noise, len(self.time)
        if not (noise.sd.any() and count):
            return np.eye(count), noise.sigma**2
        axes, weight = noise.precision(self.time)
        typical = 1 / np.mean(1 / weight, axis=0)
        return (axes * np.sqrt(typical)).T, np.mean(typical / weight, axis=1, keepdims=True)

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
        whiten, noise = self._whitening[0], self._whitening[1][draws]
        design, ones = whiten @ design, whiten.sum(axis=1)
        weights, pairs = (table[draws] for table in shared.weights)
        squares = pairs @ (design.transpose(0, 2, 1) @ design).reshape(len(clock), -1).T
        if not shared.sd_offset.any():
            return squares / noise
        sums = weights @ (ones @ design).T
        spread = shared.sd_offset[draws] ** 2
        return (squares - sums**2 * spread / (noise + ones @ ones * spread)) / noise

    def log_posterior(self, log_frailty: Floats, draws: slice = slice(None)) -> Floats:
        """Return the log density relative to each draw's peak: (draw, point)."""
        prior = self.shared.population.log_density(log_frailty, draws)
        density = prior - self.misfit(log_frailty, draws) / 2
        return density - density.max(axis=1, keepdims=True)

    def grid(self) -> Floats:
        """Zoom in from a wide range until the grid just spans the posterior."""
        population = self.shared.population
        scouts = slice(None, None, max(1, len(self.shared) // _SCOUTS))
        reach = max(10.0, 8 * float(np.median(population.sd)))
        grid = population.mean.mean() + np.linspace(-reach, reach, _GRID_POINTS)
        for _ in range(16):
            alive = np.flatnonzero((self.log_posterior(grid, scouts) > -_NEGLIGIBLE).any(axis=0))
            step = grid[1] - grid[0]
            grid = np.linspace(grid[alive[0]] - step, grid[alive[-1]] + step, _GRID_POINTS)
            if grid[1] - grid[0] > step / 3:
                break
        return np.linspace(grid[0], grid[-1], _FINAL_POINTS)

    def sample(self, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return a frailty and an offset for each draw."""
        shared, grid = self.shared, self.grid()
        mass = np.cumsum(np.exp(self.log_posterior(grid)), axis=1)
        cell = (mass < rng.random((len(shared), 1)) * mass[:, -1:]).sum(axis=1)
        frailty = np.exp(grid[cell] + rng.uniform(-0.5, 0.5, len(cell)) * (grid[1] - grid[0]))
        if not shared.sd_offset.any():
            return frailty, 0 * frailty
        residual = self.level - shared.start - shared.rise(frailty[:, None] * self.time)
        whiten, noise = self._whitening
        pull = whiten.sum(axis=1) @ whiten
        variance = shared.sd_offset**2 / (1 + pull.sum() * shared.sd_offset**2 / noise)
        offset = rng.normal(residual @ pull[:, None] * variance / noise, np.sqrt(variance))
        return frailty, offset[:, 0]


def update_units(
    shared: Shared,
    units: Paths,
    level: Floats,
    used: Mask,
    rng_for: Callable[[str], np.random.Generator],
) -> FrailtyPaths:
    """Draw the paths of new units, given the ``used`` ones of their readings as rising levels."""
    frailty, offset = np.empty((2, len(shared), len(units.units)))
    for i, (name, rows) in enumerate(zip(units.units, units._slices, strict=True)):
        unit = _Unit(shared, units.time[rows][used[rows]], level[rows][used[rows]])
        frailty[:, i], offset[:, i] = unit.sample(rng_for(name))
    return FrailtyPaths(shared, frailty, offset)
