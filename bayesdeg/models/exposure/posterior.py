"""The exposure model's posterior on standardised data, in NumPy."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesdeg.arrays import Floats, group_sums
from bayesdeg.life.families import Family
from bayesdeg.models.exposure.spells import Spells


@dataclass(frozen=True)
class Likelihood:
    """Spells that end in failure, then in censoring, then in a late entry."""

    spells: Spells
    n_failed: int
    n_censored: int
    family: Family

    def terms(
        self, location: Floats, sigma: Floats, beta: Floats, excess: Floats | None = None
    ) -> Floats:
        """Return each spell's part of the log likelihood: (draw, spell). Scalars are (draw, 1)."""
        spells, failed = self.spells, slice(self.n_failed)
        excess = spells.excess(beta) if excess is None else excess
        log_exposure = np.log(spells.time) + beta @ spells.mean.T + excess
        z = (log_exposure - location) / sigma
        terms = self.family.log_survival(z)
        terms[:, self.n_failed + self.n_censored :] *= -1
        terms[:, failed] = self.family.log_density(z[:, failed]) - log_exposure[:, failed]
        terms[:, failed] += beta @ spells.last[failed].T - np.log(sigma)
        return terms

    def standardised(self, time: float, centre: Floats, spread: Floats) -> Likelihood:
        """Restate with times over ``time`` and covariates less ``centre`` over ``spread``."""
        old = self.spells
        mean, last = (old.mean - centre) / spread, (old.last - centre) / spread
        new = replace(
            old, time=old.time / time, mean=mean, last=last, deviation=old.deviation / spread
        )
        return replace(self, spells=new)


def from_free(free: Floats, coupled: float) -> tuple[Floats, Floats, Floats]:
    """Turn exposure.stan's coordinates (draw, K + 2) into the log scale, sigma and beta."""
    rest = free[:, 1:] * np.exp(coupled * free[:, :1])
    return rest[:, :1], np.exp(free[:, :1]), rest[:, 1:]


def laplace(likelihood: Likelihood, prior: Floats, coupled: float) -> tuple[Floats, Floats]:
    """Return the mode and covariance in Stan's coordinates.

    ``prior`` has a row (mean, sd) for log sigma, the log scale and each coefficient.
    """
    from scipy.optimize import minimize

    spells, size = likelihood.spells, len(prior)

    def loss_and_slope(point: Floats) -> tuple[float, Floats]:
        # One pass over the records gives the exposures and their slopes; the rest is cheap.
        beta = from_free(point[None], coupled)[2][0]
        weight = spells.share * np.exp(np.minimum(spells.deviation @ beta, 600))
        total = group_sums(weight, spells.bounds)
        slope = group_sums(spells.deviation * weight[:, None], spells.bounds) / total[:, None]
        points = point + 1e-5 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        location, sigma, moved = from_free(points, coupled)
        terms = likelihood.terms(location, sigma, moved, np.log(total) + (moved - beta) @ slope.T)
        z = (np.hstack([points[:, :1], location, moved]) - prior[:, 0]) / prior[:, 1]
        loss = (z**2).sum(axis=1) / 2 - terms.sum(axis=1) - coupled * (size - 1) * points[:, 0]
        return float(loss[0]), (loss[1 : size + 1] - loss[size + 1 :]) / 2e-5

    bounds = [(-9, 4)] + [(None, None)] * (size - 1)
    with np.errstate(all="ignore"):
        mode = minimize(
            loss_and_slope,
            np.zeros(size),
            jac=True,
            method="SLSQP",
            bounds=bounds,
            options={"maxiter": 300},
        ).x
        hessian = (
            np.array(
                [
                    loss_and_slope(mode + s)[1] - loss_and_slope(mode - s)[1]
                    for s in 1e-4 * np.eye(size)
                ]
            )
            / 2e-4
        )
    if not np.isfinite(hessian).all():
        return np.zeros(size), np.eye(size) / 100
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return mode, vectors / np.maximum(values, 1e-2) @ vectors.T
