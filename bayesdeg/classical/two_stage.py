"""Lu and Meeker's (1993) two-stage estimate of random coefficients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesdeg.classical import NoEstimate
from bayesdeg.numerics.arrays import Floats, Ints, group_index
from bayesdeg.numerics.formulas import Curve, fit_common, holding


@dataclass(frozen=True)
class TwoStageEstimate:
    """One fit."""

    mean: Floats  # and then any common coefficients
    root: Floats
    sigma: float
    coefficients: Floats  # (unit, K)


@dataclass(frozen=True)
class TwoStage:
    """Scaled readings. Every unit has at least as many as there are coefficients."""

    formula: Curve
    bounds: Ints
    time: Floats
    level: Floats

    def estimate(self, start: Floats, common: Floats) -> TwoStageEstimate:
        """Fit each unit alone, then take the estimates' covariance less their sampling error.

        Coefficients that all units share get the least squares of all units together.
        """
        size = start.shape[1]
        readings = self.bounds, self.time, self.level
        free = np.zeros(size), np.zeros((size, size))
        fits, common = fit_common(
            self.formula, *readings, start, *free, common, (common, 0 * common), steps=50
        )
        freedom = len(self.time) - fits.coefficients.size - len(common)
        if freedom < 1 or np.linalg.cond(fits.weight).max() > 1e13:
            raise NoEstimate("Some unit's readings do not determine its own coefficients.")
        variance = max(fits.squares.sum() / freedom, 1e-20)
        # Where the difference is not positive definite, its negative part is dropped.
        error = np.linalg.cholesky(variance * np.linalg.inv(fits.weight).mean(axis=0))
        white = np.linalg.solve(error, fits.coefficients.T)
        sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(white)))
        half = error @ axes * np.sqrt(np.maximum(sizes - 1, 1e-8))
        return TwoStageEstimate(
            np.r_[fits.coefficients.mean(axis=0), common],
            np.linalg.cholesky(half @ half.T),
            float(variance**0.5),
            fits.coefficients,
        )

    def retimed(
        self, retime: Callable[[Ints, Floats], Floats], fit: TwoStageEstimate
    ) -> tuple[TwoStage, TwoStageEstimate]:
        """Move the readings to another clock, and estimate again."""
        moved = replace(self, time=retime(group_index(self.bounds), self.time))
        return moved, moved.estimate(fit.coefficients, fit.mean[len(fit.root) :])

    def replicate(self, fit: TwoStageEstimate, rng: np.random.Generator) -> TwoStageEstimate:
        """Refit to units simulated from the fit, each read at the times of its nearest real one."""
        mean, common = np.split(fit.mean, [len(fit.root)])
        formula = holding(self.formula, common)
        drawn = mean + rng.standard_normal(fit.coefficients.shape) @ fit.root.T
        # Fast units stop early, so times are matched by the rank of the level midway.
        ranks = [
            np.argsort(formula(own.T, np.full(1, np.median(self.time))))
            for own in (fit.coefficients, drawn)
        ]
        drawn[ranks[0]] = drawn[ranks[1]]
        level = rng.normal(
            formula(np.repeat(drawn, np.diff(self.bounds), axis=0).T, self.time), fit.sigma
        )
        return replace(self, level=level).estimate(drawn, common)
