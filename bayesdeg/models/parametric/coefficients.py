"""Posterior draws of the coefficients' distribution, on the scaled data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.formulas import fit_units
from bayesdeg.models.parametric.problem import Scales
from bayesdeg.normals import far_out

_NODES = 64  # for the coefficients that are not integrated exactly
_PARTICLES = 800
_MOVES = 5
_TAILS = 6.0  # degrees of freedom of the particles' distribution


@dataclass(frozen=True)
class Shared:
    """What all units have in common."""

    scales: Scales
    mean: Floats  # (draw, K)
    root: Floats  # (draw, K, K)
    sigma: Floats  # (draw,)

    def take(self, draws: Ints) -> Shared:
        """Keep these draws."""
        return Shared(self.scales, self.mean[draws], self.root[draws], self.sigma[draws])

    def scaled(self, level: Floats) -> Floats:
        """Restate rising levels."""
        return (level - self.scales.formula.sign * self.scales.origin) / self.scales.span

    def failing(self, grid: Floats, limit: Floats) -> Floats:
        """Return the share failed (draw, time), for a threshold's rising levels on the grid.

        Every path rises with its second coefficient, which is integrated exactly.
        """
        formula, size = self.scales.formula, self.mean.shape[1]
        last = [k for k in range(size) if k != formula.free_start] + [int(formula.free_start)]
        root = np.linalg.cholesky((self.root @ self.root.swapaxes(1, 2))[:, last][:, :, last])
        count = _NODES ** min(size - 1, 1) * max(size - 1, 1)
        normals = np.zeros((size, count))
        if size > 1:
            normals[:-1] = ndtri(qmc.Sobol(size - 1, scramble=False).random(count).T + 0.5 / count)
            normals[:-1] /= normals[:-1].std(axis=1, keepdims=True)
        nodes = (self.mean[:, :, None] + (root @ normals)[:, np.argsort(last)]).swapaxes(0, 1)
        limit = np.broadcast_to(self.scaled(limit), (len(limit), len(grid)))
        least, table = np.full(nodes.shape[1:], np.inf), np.empty((len(self.mean), len(grid)))
        for i, time in enumerate(grid / self.scales.duration):
            np.minimum(least, formula.needed(nodes, time, limit[:, [i]]), out=least)
            table[:, i] = ndtr((nodes[last[-1]] - least) / root[:, -1:, -1]).mean(axis=1)
        return table

    def update(
        self,
        bounds: Ints,
        time: Floats,
        level: Floats,
        rng_for: Callable[[int], np.random.Generator],
    ) -> Floats:
        """Draw units' coefficients given their readings: (unit, K, draw).

        Particles around each unit's mode are weighted to its posterior under the average
        population. Metropolis moves among them then bring in each draw's own parameters.
        """
        formula, time, level = self.scales.formula, time / self.scales.duration, self.scaled(level)
        middle, variance = self.mean.mean(axis=0), float(np.mean(self.sigma**2))
        spread = np.mean(self.root @ self.root.swapaxes(1, 2), axis=0) + np.atleast_2d(
            np.cov(self.mean.T, bias=True)
        )
        precision = np.linalg.inv(spread)
        fits = fit_units(formula, bounds, time, level, middle, middle, variance * precision)
        roots = np.linalg.cholesky(np.linalg.inv(fits.weight / variance + precision))
        whiten, size = np.linalg.inv(self.root).transpose(1, 2, 0), len(middle)
        drawn = np.empty((len(roots), size, len(self.mean)))
        for i, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
            rng = rng_for(i)
            shocks = rng.standard_normal((size, _PARTICLES)) / np.sqrt(
                rng.chisquare(_TAILS, _PARTICLES) / _TAILS
            )
            particles = fits.coefficients[i][:, None] + roots[i] @ shocks
            squares = np.sum(
                (level[rows, None] - formula(particles, time[rows, None])) ** 2, axis=0
            )
            distance = np.sum(
                (particles - middle[:, None]) * (precision @ (particles - middle[:, None])), axis=0
            )
            # Heavier tails than any one draw's, as a proposal should have.
            average = -(squares - squares.min()) / (2.4 * variance) - 15 * np.log1p(distance / 30)
            weight = average + (_TAILS + size) / 2 * np.log1p(np.sum(shocks**2, axis=0) / _TAILS)
            mass = np.cumsum(np.exp(weight - weight.max()))
            tries = rng.permutation(
                np.searchsorted(mass, np.linspace(0, mass[-1], _MOVES * len(self.mean) + 2)[1:-1])
            ).reshape(_MOVES, -1)
            white = np.einsum("jkd,kmd->jmd", whiten, particles[:, tries] - self.mean.T[:, None])
            merit = (
                -(np.sum(white**2, axis=0) + squares[tries] / self.sigma**2) / 2 - average[tries]
            )
            chosen, best = tries[0], merit[0]
            for other, new, luck in zip(
                tries[1:], merit[1:], rng.standard_exponential(merit[1:].shape), strict=True
            ):
                chosen = np.where(new + luck > best, other, chosen)
                best = np.where(new + luck > best, new, best)
            drawn[i] = particles[:, chosen]
        return drawn


@dataclass(frozen=True)
class FormulaPaths:
    """The paths of some units, signed so that they rise."""

    shared: Shared
    coefficients: Floats  # (unit, K, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a coefficient over 6 standard deviations from its mean."""
        return far_out(self.coefficients, self.shared.mean, self.shared.root)

    def path(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        return self._evaluate(self.coefficients[unit, :, draws, None], time)

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        return self._evaluate(self.coefficients[unit].transpose(1, 2, 0), time)

    def _evaluate(self, coefficients: Floats, time: Floats) -> Floats:
        scales = self.shared.scales
        return scales.formula.sign * scales.origin + scales.span * scales.formula(
            coefficients, time / scales.duration
        )
