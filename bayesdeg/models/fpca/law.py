"""The distribution of paths under FPCA, and of the scores of units that have readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.life.crossing import first_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.fpca.components import Components
from bayesdeg.numerics.arrays import Floats, Ints, Mask, spaced
from bayesdeg.numerics.brownian import Residual
from bayesdeg.numerics.normals import covariance_root, draw_from_precision, far_out
from bayesdeg.numerics.seeds import Streams
from bayesdeg.numerics.transforms import Transform
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings
from bayesdeg.paths.smooth import SmoothPaths, noise_of


@dataclass(frozen=True)
class FPCALaw(PathLaw):
    """A path is the mean plus the components times jointly normal scores.

    Each draw has a mean curve of its own: the smoothed one, plus an error that all units share.
    """

    curves: Components
    shapes: Components  # the smoothed mean, the modes of its error, and the components
    weights: Floats  # (draw, 1 + mode): 1 for the smoothed mean, and standard normals
    mean: Floats  # (draw, component)
    root: Floats  # (draw, component, component)
    noise: Residual
    exact_start: float | None  # the level at age 0, if it is known
    prior_only: bool

    @classmethod
    def of(cls, record: Record, transform: Transform) -> FPCALaw:
        """Build from a fit's draws."""
        constants = record.constants
        sign = int(record.constants["sign"])
        start = None
        grid = constants["grid_time"].values
        mean = sign * constants["mean"].values
        eigenfunctions = constants["eigenfunction"].values
        modes = np.empty((len(grid), 0))
        # A point estimate takes its mean as exact, and so does a file that has no such table.
        if record.estimation is None and "mean_error" in constants:
            modes = constants["mean_error"].values
        normals = record.streams("mean error").standard_normal((modes.shape[1], record.count))
        if constants["exact_start"]:
            paths = record.data["paths"]
            start = sign * float(
                transform.forward(paths["value"].values[paths["time"].values.argmin()])
            )
        return cls(
            Components(grid, np.column_stack([mean, eigenfunctions])),
            Components(grid, np.column_stack([mean, modes, eigenfunctions])),
            np.vstack([np.ones(record.count), normals]).T,
            sign * record.draws("score_mean"),
            covariance_root(record.draws("sd_score"), record.draws),
            noise_of(record),
            start,
            record.prior_only,
        )

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        if self.exact_start is not None:
            return np.full(len(self.mean), self.exact_start)
        return self.population(np.zeros(1))[0][:, 0]

    @property
    def domain(self) -> tuple[float, float]:
        """The times over which the curves were smoothed."""
        return self.curves.grid[0], self.curves.grid[-1]

    @property
    def can_recross(self) -> bool:
        """Any path may, since the components need not be monotone."""
        return True

    def __len__(self) -> int:
        return len(self.mean)  # without computing initial_level

    def take(self, draws: Ints) -> FPCALaw:
        """Keep these draws."""
        return replace(
            self,
            weights=np.asfortranarray(self.weights[draws]),
            mean=self.mean[draws],
            root=self.root[draws],
            noise=self.noise.take(draws),
        )

    def condition(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Draw each unit's scores."""
        scores = np.empty((len(readings.units), self.mean.shape[1], len(self)))
        for i, name in enumerate(readings.units):
            time, level = (np.empty(0), np.empty(0)) if self.prior_only else readings.measured.of(i)
            scores[i] = self.update(
                time, level, streams("unit", name).standard_normal(scores.shape[1:])
            )
        return SmoothPaths(
            ScoredCurves(self, scores), self.noise, readings, streams, self.prior_only
        )

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return when the mean path crosses."""
        grid = time_grid(self.noise.duration, 10 * self.noise.duration)
        mean = self.take(spaced(len(self), 20)).population(grid)[0].mean(axis=0)
        return float(first_crossing(grid, mean - np.median(threshold.levels(grid), axis=0)))

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Follow Proposition 2, which takes it that a path past the threshold stays there."""
        draws = spaced(len(self), 2 * MOST_DRAWS)
        grid = window.grid
        mean, sd = self.take(draws).population(grid, threshold.start_weight)
        past = np.clip((mean - threshold.take(draws).levels(grid)) / sd, -40, 40)
        return TabledCdf(grid, np.maximum.accumulate(past, axis=1), probit=True)

    def population(self, time: Floats, start_weight: float = 0.0) -> tuple[Floats, Floats]:
        """Return the mean of a new unit's true path, and its sd: (draw, time).

        The sd is that of the path less ``start_weight`` times its own start.
        """
        components = (self.curves(time) - start_weight * self.curves(np.zeros(1))).T[1:]
        variance = np.sum((self.root.swapaxes(1, 2) @ components) ** 2, axis=1)
        variance += self.noise.sd**2 * self.noise.ticks(time)
        return self.path(self.mean, time), np.sqrt(variance + 1e-300)

    def path(self, scores: Floats, time: Floats, draws: slice = slice(None)) -> Floats:
        """Return the smooth curve that has these draws' (draw, component) scores: (draw, time)."""
        return (self.shapes(time) @ np.vstack([self.weights[draws].T, scores.T])).T

    def update(self, time: Floats, level: Floats, normals: Floats) -> Floats:
        """Turn standard normals (component, draw) into one unit's scores, by Proposition 1."""
        columns = self.shapes(time)
        (precision, pull) = self._prior
        columns[:, 0] -= level
        weight = np.broadcast_to(self.noise.sigma**-2, (len(self.mean), len(time)))
        if self.noise.wanders:
            axes, weight = self.noise.precision(time)
            columns = axes.T @ columns
        shared, own = np.split(columns.T, [self.weights.shape[1]])
        rest = -self.weights @ shared  # the readings less each draw's mean curve
        precision = precision + (own[:, None] * own) @ weight.T
        return draw_from_precision(precision, pull + own @ (weight * rest).T, normals)

    @cached_property
    def _prior(self) -> tuple[Floats, Floats]:
        whiten = np.linalg.inv(self.root)
        precision = whiten.swapaxes(1, 2) @ whiten
        return precision.transpose(1, 2, 0).copy(), np.einsum("dkl,dl->kd", precision, self.mean)


@dataclass(frozen=True)
class ScoredCurves:
    """The smooth curves of some units."""

    law: FPCALaw
    scores: Floats  # (unit, component, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a score over 6 standard deviations from its mean."""
        return far_out(self.scores, self.law.mean, self.law.root)

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        return self.law.path(self.scores[unit, :, draws].T, time, draws)

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        shared, own = np.split(self.law.shapes(time).T, [self.law.weights.shape[1]])
        return self.law.weights @ shared + np.einsum("pkd,kp->dp", self.scores[unit], own)
