"""Posterior draws of the scores' distribution and of units' paths, signed so that they rise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.brownian import Residual
from bayesdeg.normals import draw_from_precision, far_out
from bayesdeg.smoothers.components import Components


@dataclass(frozen=True)
class Scores:
    """What all units have in common."""

    curves: Components
    mean: Floats  # (draw, component)
    root: Floats  # (draw, component, component)
    noise: Residual

    def take(self, draws: Ints) -> Scores:
        """Keep these draws."""
        return Scores(self.curves, self.mean[draws], self.root[draws], self.noise.take(draws))

    def population(self, time: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the sd of a new unit's true path: (draw, time)."""
        values = self.curves(time).T
        variance = np.sum((self.root.swapaxes(1, 2) @ values[1:]) ** 2, axis=1)
        return values[0] + self.mean @ values[1:], np.sqrt(
            variance + self.noise.sd**2 * self.noise.ticks(time)
        )

    def update(self, time: Floats, level: Floats, normals: Floats) -> Floats:
        """Turn standard normals (component, draw) into one unit's scores, by Proposition 1."""
        columns, (precision, pull) = self.curves(time), self._prior
        columns[:, 0] = level - columns[:, 0]
        weight = np.broadcast_to(self.noise.sigma**-2, (len(self.mean), len(time)))
        if self.noise.sd.any():
            axes, weight = self.noise.precision(time)
            columns = axes.T @ columns
        sums = (columns.T[1:, None] * columns.T) @ weight.T
        return draw_from_precision(precision + sums[:, 1:], pull + sums[:, 0], normals)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        whiten = np.linalg.inv(self.root)
        precision = whiten.swapaxes(1, 2) @ whiten
        return precision.transpose(1, 2, 0).copy(), np.einsum("dkl,dl->kd", precision, self.mean)


@dataclass(frozen=True)
class ScoredPaths:
    """The smooth paths of some units."""

    shared: Scores
    scores: Floats  # (unit, component, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a score over 6 standard deviations from its mean."""
        return far_out(self.scores, self.shared.mean, self.shared.root)

    def path(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        values = self.shared.curves(time).T
        return values[0] + self.scores[unit, :, draws].T @ values[1:]

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        values = self.shared.curves(time)
        return values[:, 0] + np.einsum("pkd,pk->dp", self.scores[unit], values[:, 1:])
