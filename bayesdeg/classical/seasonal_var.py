"""The covariate process in two steps (Hong et al. 2015, Section 6.3)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import minimize

from bayesdeg.classical import NoEstimate
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_sums


@dataclass(frozen=True)
class VarEstimate:
    """One fit. The errors' scale is 1 + (sine, cosine) @ swing."""

    coefficient: Floats  # (term, covariate)
    swing: Floats  # (2, covariate)
    phi: Floats  # (lag, covariate, earlier covariate)
    root: Floats  # of the innovations
    sd: Floats  # of the errors
    levels: Floats  # (unit, covariate)
    errors: Floats  # (record, covariate)
    innovations: Floats


@dataclass(frozen=True)
class SeasonalVar:
    """Records sorted by unit and time."""

    basis: Floats  # (record, term): 1, then any sine and cosine, then any time
    values: Floats
    bounds: Ints
    run_length: Ints  # records before each one without a gap
    varying: Mask  # covariates with seasonal variance
    lags: int

    def estimate(self) -> VarEstimate:
        """Fit the seasons by ML as if errors were independent, then the VAR by least squares."""
        fits = [
            self._seasons(x, varying)
            for x, varying in zip(self.values.T, self.varying, strict=True)
        ]
        coefficient, swing, levels, errors = (
            np.column_stack(part) for part in zip(*fits, strict=True)
        )
        rows = np.flatnonzero(self.run_length >= self.lags)
        width = errors.shape[1]
        earlier = np.hstack(
            [errors[rows, :0], *(errors[rows - j] for j in range(1, self.lags + 1))]
        )
        phi = np.linalg.lstsq(earlier, errors[rows])[0].T
        innovations = errors[rows] - earlier @ phi.T
        covariance = stationary = innovations.T @ innovations / (len(rows) - earlier.shape[1])
        if self.lags:
            step = np.vstack([phi, np.eye(width * (self.lags - 1), width * self.lags)])
            if np.abs(np.linalg.eigvals(step)).max() >= 1:
                raise NoEstimate("Least squares gives a process that is not stationary.")
            stationary = solve_discrete_lyapunov(step, np.pad(covariance, (0, len(step) - width)))
        phi = phi.reshape(width, self.lags, width).swapaxes(0, 1)
        sd = np.sqrt(np.diag(stationary)[:width])
        return VarEstimate(
            coefficient, swing, phi, np.linalg.cholesky(covariance), sd, levels, errors, innovations
        )

    def replicate(self, fit: VarEstimate, rng: np.random.Generator) -> VarEstimate:
        """Refit to a series rebuilt from resampled innovations. Runs keep their first errors."""
        errors = fit.errors.copy()
        shocks = rng.choice(fit.innovations - fit.innovations.mean(axis=0), len(fit.errors))
        order = np.argsort(self.run_length, kind="stable")
        for rows in np.split(order, np.cumsum(np.bincount(self.run_length))[:-1])[self.lags :]:
            errors[rows] = shocks[rows] + sum(
                errors[rows - j] @ phi.T for j, phi in enumerate(fit.phi, 1)
            )
        levels = np.repeat(rng.choice(fit.levels, len(fit.levels)), np.diff(self.bounds), axis=0)
        scale = 1 + self.basis[:, 1:3] @ fit.swing if self.varying.any() else 1.0
        return replace(
            self, values=self.basis @ fit.coefficient + levels + scale * errors
        ).estimate()

    def _seasons(self, x: Floats, varying: bool) -> tuple[Floats, Floats, Floats, Floats]:
        counts = np.diff(self.bounds)

        def solve(free: Floats) -> tuple[float, tuple[Floats, Floats, Floats, Floats]]:
            swing = free / np.sqrt(1 + free @ free)
            scale = 1 + self.basis[:, 1:3] @ swing if varying else np.ones(len(x))
            both = np.column_stack([self.basis[:, 1:], x])
            weight = scale[:, None] ** -2
            means = group_sums(both * weight, self.bounds) / group_sums(weight, self.bounds)
            within = (both - np.repeat(means, counts, axis=0)) / scale[:, None]
            slopes = np.linalg.lstsq(within[:, :-1], within[:, -1])[0]
            errors = within @ np.r_[-slopes, 1]
            levels = means @ np.r_[-slopes, 1]
            loss = np.log(scale).mean() + np.log(errors @ errors) / 2
            coefficient = np.r_[levels.mean(), slopes]
            return float(loss), (coefficient, swing, levels - levels.mean(), errors)

        best = minimize(lambda free: solve(free)[0], np.zeros(2)).x if varying else np.zeros(2)
        return solve(best)[1]
