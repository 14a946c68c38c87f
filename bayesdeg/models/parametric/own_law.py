"""Predictions from a written formula, of which nothing is known but its values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.parametric.law import FormulaCurves, FormulaLaw
from bayesdeg.models.parametric.written import OwnFormula
from bayesdeg.numerics.arrays import Floats, chunks, spaced
from bayesdeg.numerics.formulas import holding
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.law import ForecastWindow, Readings
from bayesdeg.paths.smooth import SmoothPaths

_MOST_DRAWS = 500
_NODES = 1024  # new units for each draw
_POINT_NODES = 2**15  # and for a point estimate
_WIDER = 1.6  # their spread along the direction of life, so that some reach its tails
_LOOKS = 40  # times at which a path is first set against the threshold
_HALVINGS = 5


@dataclass(frozen=True)
class OwnLaw(FormulaLaw[OwnFormula]):
    """Paths may turn, level off or blow up, so lives are found by following them."""

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Follow evenly spread new units in each draw, and tabulate their weighted lives."""
        is_point = (self.mean == self.mean[0]).all()
        draws = spaced(len(self), _MOST_DRAWS)[: 1 if is_point else None]
        law, grid = self.take(draws), window.grid
        threshold = threshold.take(draws).follow(grid[-1])
        normals, weights = self._new_units(_POINT_NODES if is_point else _NODES, window)
        looks = threshold.refine(grid[spaced(len(grid), _LOOKS)])
        table = np.empty((len(draws), len(grid)))
        for part in chunks(len(draws), 32 * len(weights)):
            some = np.arange(len(draws))[part]
            lives = law.take(some).lives(normals, threshold.take(some), looks)
            for draw, own in zip(some, lives, strict=True):
                order = np.argsort(own)
                own, below = own[order], np.cumsum(weights[order])
                count = np.isfinite(own).sum()
                middles = (below - weights[order] / 2)[:count]
                last = below[count - 1] if count else 0.0
                table[draw] = np.interp(grid, np.r_[0, own[:count]], np.r_[0, middles], right=last)
        return TabledCdf(grid, table.clip(0, 1))

    def _new_units(self, count: int, window: ForecastWindow) -> tuple[Floats, Floats]:
        """Return weighted standard normals (K, node), which are most even where life changes."""
        size = self.mean.shape[1]
        points = ndtri(qmc.Sobol(size, scramble=False).random(count).T + 0.5 / count)
        points /= points.std(axis=1, keepdims=True)
        points[0] *= _WIDER
        weights = np.exp(-(points[0] ** 2) * (1 - _WIDER**-2) / 2)
        middle, root = np.median(self.mean, axis=0)[:, None], np.median(self.root, axis=0)
        formula = holding(self.scales.formula, np.median(self.common, axis=0))
        time = np.full(1, min(window.typical_life / self.scales.duration, 10))
        slope = formula(middle + root, time) - formula(middle - root, time)
        axes = np.linalg.qr(np.column_stack([slope, np.eye(size)]))[0]
        return axes @ points, weights / weights.sum()

    def lives(self, normals: Floats, threshold: Threshold, looks: Floats) -> Floats:
        """Return the age at which each new unit first crosses: (draw, node)."""
        formula, duration = self.scales.formula, self.scales.duration
        own = (self.mean[:, :, None] + self.root @ normals).swapaxes(0, 1)
        values = formula.values(self.with_common(own))
        apart = formula.level(values, 0.0) - self.scaled(self.initial_level)[:, None]
        apart = threshold.start_weight * apart + np.zeros(own.shape[1:])

        def gap(age: Any) -> Floats:
            limit = threshold.at(age, slice(None))
            limit = limit if threshold.trace is None else limit[0]
            return formula.level(values, age / duration) - (self.scaled(limit) + apart)

        before = np.zeros(apart.shape, int)  # how many looks find that it has not crossed yet
        is_waiting = np.full(apart.shape, True)
        for age in looks:
            is_waiting &= gap(age) < 0
            before += is_waiting
            if not is_waiting.any():
                break
        early, late = looks[(before - 1).clip(0)], looks[before.clip(0, len(looks) - 1)]
        for _ in range(_HALVINGS):
            middle = (early + late) / 2
            has_crossed = gap(middle) >= 0
            early, late = np.where(has_crossed, early, middle), np.where(has_crossed, middle, late)
        below, above = gap(early), gap(late)
        share = np.clip(-below / np.maximum(above - below, 1e-300), 0, 1)
        return np.where(is_waiting, np.inf, early + share * (late - early))

    def _paths(self, coefficients: Floats, readings: Readings, streams: Streams) -> SmoothPaths:
        return SmoothPaths(FormulaCurves(self, coefficients), self.noise, readings, streams, False)
