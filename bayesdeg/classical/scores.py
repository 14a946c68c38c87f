"""Plug-in estimates for FPCA (Zhou et al. 2011), with the curves held as smoothed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from bayesdeg.numerics.arrays import Floats, Ints, group_index, group_products
from bayesdeg.numerics.brownian import Noise, clock


@dataclass(frozen=True)
class ScoreEstimate:
    """The scores' distribution and the noise."""

    mean: Floats
    root: Floats
    noise: Noise


@dataclass(frozen=True)
class ScoreLikelihood:
    """Demeaned readings, on times that end at 1."""

    shapes: Floats  # (reading, component)
    time: Floats
    rest: Floats
    bounds: Ints

    def estimate(self, fit: ScoreEstimate) -> ScoreEstimate:
        """Maximise from a nearby fit, by EM for the scores and a search for the noise."""
        for _ in range(3):
            white = fit.noise.whiten(
                np.column_stack([self.shapes, self.rest]), self.time, self._unit
            )[0]
            sums = group_products(white[:, :-1], white, self.bounds)
            mean = fit.mean
            covariance = fit.root @ fit.root.T
            for _ in range(30):
                precision = np.linalg.inv(covariance)
                each = np.linalg.inv(sums[..., :-1] + precision)
                scores = np.einsum("ukl,ul->uk", each, sums[..., -1] + precision @ mean)
                mean = scores.mean(axis=0)
                covariance = (scores - mean).T @ (scores - mean) / len(scores) + each.mean(axis=0)
            fit = ScoreEstimate(mean, np.linalg.cholesky(covariance), fit.noise)
            fit = replace(fit, noise=self._noise(fit))
        return fit

    def replicate(self, fit: ScoreEstimate, rng: np.random.Generator) -> ScoreEstimate:
        """Refit to signals simulated from the fit, at the same times."""
        unit, noise, first = self._unit, fit.noise, self.bounds[:-1]
        scores = fit.mean + rng.standard_normal((len(first), len(fit.mean))) @ fit.root.T
        ticks = clock(self.time, noise.bend)
        steps = np.diff(ticks, prepend=0.0)
        steps[first] = ticks[first]
        moves = noise.sd_residual * rng.normal(0, np.sqrt(np.maximum(steps, 0)))
        walk = np.cumsum(moves) - (np.cumsum(moves) - moves)[first][unit]
        rest = rng.normal(np.sum(self.shapes * scores[unit], axis=1) + walk, noise.sigma)
        return replace(self, rest=rest).estimate(fit)

    def _noise(self, fit: ScoreEstimate) -> Noise:
        columns = np.column_stack([self.shapes @ fit.root, self.rest - self.shapes @ fit.mean])
        sizes = np.array([fit.noise.sigma, fit.noise.sd_residual])

        def noise(factors: Floats) -> Noise:
            sigma, sd_residual = sizes * (np.abs(factors) + 1e-3)
            return Noise(float(sigma), float(sd_residual), fit.noise.bend)

        options = {"initial_simplex": [[1, 1], [1.2, 1], [1, 2]], "xatol": 0.02, "fatol": 0.01}
        found = minimize(
            lambda x: noise(x).integrate(columns, self.time, self.bounds)[1],
            [1, 1],
            method="Nelder-Mead",
            options=options,
        )
        return noise(found.x)

    @property
    def _unit(self) -> Ints:
        return group_index(self.bounds)
