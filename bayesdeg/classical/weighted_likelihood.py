"""Maximum likelihood with the random-weight bootstrap (Hong and Meeker 2010, Section 5.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from bayesdeg.classical import NoEstimate
from bayesdeg.numerics.arrays import Floats, Ints

_STEP = 1e-5


@dataclass(frozen=True)
class LikelihoodEstimate:
    """One fit."""

    point: Floats
    log_likelihood: float
    covariance: Floats  # the optimiser's, which speeds refits up


@dataclass(frozen=True)
class WeightedLikelihood:
    """A log likelihood with terms that belong to units, and parameters of about unit size."""

    terms: Callable[[Floats], Floats]  # (point, parameter) -> (point, term)
    unit: Ints  # of each term
    start: Floats
    cause: str  # the likely one, if there is no maximum
    counts: Ints | None = None  # how many units each stands for; its terms count that often

    def estimate(
        self, weight: Floats | float = 1.0, near: LikelihoodEstimate | None = None
    ) -> LikelihoodEstimate:
        """Maximise the weighted sum."""
        size = len(self.start)
        origin = self.start if near is None else near.point
        axes = np.eye(size) / 10 if near is None else np.linalg.cholesky(near.covariance)

        def loss(x: Floats) -> tuple[float, Floats]:
            points = x + _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
            values = -np.sum(weight * self.terms(origin + points @ axes.T), axis=1)
            return float(values[0]), (values[1 : size + 1] - values[size + 1 :]) / (2 * _STEP)

        with np.errstate(all="ignore"):
            found = minimize(loss, np.zeros(size), jac=True, method="BFGS", options={"gtol": 1e-5})
        point = origin + axes @ found.x
        covariance = axes @ found.hess_inv @ axes.T
        if not (np.abs(found.jac).max() < 1e-2 and np.diag(covariance).max() < 2500):
            raise NoEstimate(f"The likelihood has no clear maximum: {self.cause}.")
        return LikelihoodEstimate(point, -float(found.fun), (covariance + covariance.T) / 2)

    def replicate(self, fit: LikelihoodEstimate, rng: np.random.Generator) -> LikelihoodEstimate:
        """Refit with a standard exponential weight on each unit."""
        if self.counts is not None:  # the mean of a group's weights
            return self.estimate((rng.standard_gamma(self.counts) / self.counts)[self.unit], fit)
        return self.estimate(rng.standard_exponential(self.unit.max() + 1)[self.unit], fit)
