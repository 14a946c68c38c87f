"""The general path model's constrained maximum likelihood (Hong et al. 2015, Algorithm 1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesdeg.classical import constrained, least, reflate
from bayesdeg.numerics.arrays import Floats, Ints, Mask, compress, group_index, group_products


@dataclass(frozen=True)
class MixedEstimate:
    """One fit. ``point`` is the optimiser's, from which a refit starts."""

    coefficients: Floats
    shape: Floats
    root: Floats  # (2, 2) Cholesky factor of the units' intercepts and slopes
    sigma: float
    log_likelihood: float
    point: Floats

    @property
    def aic(self) -> float:
        """Akaike's criterion. Coefficients on their bound cost nothing."""
        return 2 * (np.count_nonzero(self.coefficients) + len(self.point) + 1 - self.log_likelihood)


@dataclass(frozen=True)
class MixedLines:
    """Readings are ``design @ combine(shape) @ coefficients``, a line per unit, and noise."""

    design: Floats
    time: Floats
    level: Floats
    bounds: Ints
    free: Mask  # of the coefficients
    random: Mask  # (2,): the intercept, the slope
    combine: Callable[[Floats], Floats]
    n_shape: int

    def estimate(self, start: Floats | None = None) -> MixedEstimate:
        """Maximise over the variances, with constrained generalised least squares inside."""
        lines = self._lines
        both = np.column_stack([self.design, self.level])
        own = group_products(lines, lines, self.bounds)
        cross = group_products(lines, both, self.bounds)
        per_unit = np.linalg.pinv(own, hermitian=True) @ cross
        within = compress(both - np.einsum("rk,rkc->rc", lines, per_unit[self._unit]))
        sizes, axes = np.linalg.eigh(own)
        half = np.sqrt(np.maximum(sizes, 0))[:, :, None] * axes.swapaxes(1, 2)
        places = np.tril(np.outer(self.random, self.random))

        def solve(point: Floats) -> MixedEstimate:
            ratio = np.zeros((2, 2))
            shape = point[places.sum() :]
            ratio[places] = np.sinh(point[: places.sum()])
            spread = half @ ratio
            factor = np.linalg.cholesky(np.eye(2) + spread @ spread.swapaxes(1, 2))
            rows = np.vstack([within, *np.linalg.solve(factor, half @ per_unit)])
            design = rows[:, :-1] @ self.combine(shape)
            coefficients = constrained(design, rows[:, -1], self.free)
            variance = max(
                np.sum((rows[:, -1] - design @ coefficients) ** 2) / len(self.time), 1e-20
            )
            half_log_det = np.log(np.diagonal(factor, axis1=1, axis2=2)).sum()
            value = -half_log_det - len(self.time) * (np.log(2 * np.pi * variance) + 1) / 2
            return MixedEstimate(
                coefficients, shape, ratio * variance**0.5, variance**0.5, float(value), point
            )

        start = np.r_[np.eye(2)[places], np.full(self.n_shape, -1.0)] if start is None else start
        if not len(start):
            return solve(start)
        bounds = [(-14, 14)] * int(places.sum()) + [(-7, 1.5)] * self.n_shape
        return solve(least(lambda x: -solve(x).log_likelihood, start, bounds))

    def is_determined(self, fit: MixedEstimate) -> bool:
        """Say whether the readings tell all the coefficients apart."""
        design = self.design @ self.combine(fit.shape)
        design = design[:, design.any(axis=0)]
        return np.linalg.matrix_rank(design / np.linalg.norm(design, axis=0)) == design.shape[1]

    def replicate(self, fit: MixedEstimate, rng: np.random.Generator) -> MixedEstimate:
        """Refit to adjusted residuals and random effects, drawn with replacement."""
        lines = self._lines
        covariance = fit.root @ fit.root.T
        mean = self.design @ self.combine(fit.shape) @ fit.coefficients
        sums = group_products(lines, np.column_stack([lines, self.level - mean]), self.bounds)
        system = covariance @ sums[..., :2] + fit.sigma**2 * np.eye(2)
        effects = np.linalg.solve(system, covariance @ sums[..., 2:])[..., 0]
        noise = (self.level - mean - np.sum(lines * effects[self._unit], axis=1))[:, None]
        noise = reflate(noise, np.full((1, 1), fit.sigma**2))[:, 0]
        effects = reflate(effects, covariance)
        drawn = rng.choice(effects, len(effects))[self._unit]
        return replace(
            self, level=mean + np.sum(lines * drawn, axis=1) + rng.choice(noise, len(noise))
        ).estimate(fit.point)

    @property
    def _lines(self) -> Floats:
        return np.column_stack([np.ones(len(self.time)), self.time])

    @property
    def _unit(self) -> Ints:
        return group_index(self.bounds)
