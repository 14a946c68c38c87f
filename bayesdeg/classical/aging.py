"""Profile likelihood for destructive tests (Xie et al. 2015, Section 3)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize_scalar

from bayesdeg.classical import NoEstimate, constrained, estimated, least, reflate
from bayesdeg.numerics.arrays import Floats, Ints, group_sums


@dataclass(frozen=True)
class AgingEstimate:
    """One fit."""

    point: Floats  # beta, then the path's other nonlinear parameters
    coefficients: Floats  # the first is free, and the rest are at least 0
    sigma: float
    rho: float
    log_likelihood: float
    correlated: bool  # rho was estimated, and not held at 0
    n_coefficients: int  # that were estimated

    @property
    def aic(self) -> float:
        """The paper's equation 10. Coefficients on their bound cost nothing."""
        count = self.n_coefficients + len(self.point) + 1 + self.correlated
        return float(2 * (count - self.log_likelihood))


@dataclass(frozen=True)
class AgingLikelihood:
    """Given the nonlinear parameters, batch means are ``offset + design @ coefficients``."""

    level: Floats  # (specimen,)
    bounds: Ints
    design: Callable[[Floats], tuple[Floats, Floats | float]]  # point -> design, offset
    n_shape: int
    batch_effect: bool
    restricted: bool  # estimate sigma and rho by REML

    def estimate(self, start: Floats | None = None) -> AgingEstimate:
        """Search beta on a grid, then refine everything together."""
        counts = np.diff(self.bounds)
        means = group_sums(self.level, self.bounds) / counts
        within = np.sum((self.level - np.repeat(means, counts)) ** 2)
        total = len(self.level)
        correlated = self.batch_effect and counts.max() > 1

        def solve(point: Floats, rho: float, restricted: bool = False) -> AgingEstimate:
            (design, offset) = self.design(point)
            variance = rho + (1 - rho) / counts
            white = design / np.sqrt(variance)[:, None]
            response = (means - offset) / np.sqrt(variance)
            free = np.arange(design.shape[1]) == 0
            coefficients = constrained(white, response, free)
            is_estimated = estimated(white, coefficients, free)
            used = white[:, is_estimated] if restricted else white[:, :0]
            freedom = total - used.shape[1]
            scale = max(
                (np.sum((response - white @ coefficients) ** 2) + within / (1 - rho))
                / max(freedom, 1),
                1e-20,
            )
            log_det = (
                np.log(counts * variance).sum()
                + (total - len(counts)) * np.log1p(-rho)
                + np.linalg.slogdet(used.T @ used)[1]
            )
            return AgingEstimate(
                point,
                coefficients,
                float(scale**0.5),
                rho,
                float(-(log_det + freedom * (np.log(2 * np.pi * scale) + 1)) / 2),
                bool(correlated),
                int(is_estimated.sum()),
            )

        def joint(x: Floats) -> AgingEstimate:
            return solve(x[:-1], float(x[-1]) if correlated else 0.0)

        if start is None:
            grid = [np.r_[beta, np.zeros(self.n_shape), 0.2] for beta in np.linspace(-4, 12, 33)]
            start = max(grid, key=lambda x: joint(x).log_likelihood)
        bounds = [(-30, 30)] + [(-12, 8)] * self.n_shape + [(0, 0.999)]
        fit = joint(least(lambda x: -joint(x).log_likelihood, start, bounds, tol=1e-12))
        if abs(fit.point[0]) >= 30 or (
            len(fit.coefficients) > 1 and not fit.coefficients[1:].any()
        ):
            raise NoEstimate("The likelihood has no maximum at which the path degrades.")
        if not self.restricted:
            return fit
        rho = 0.0
        if correlated:
            rho = minimize_scalar(
                lambda r: -solve(fit.point, r, True).log_likelihood, bounds=(0, 0.999)
            ).x
        return replace(solve(fit.point, float(rho), True), log_likelihood=fit.log_likelihood)

    def replicate(self, fit: AgingEstimate, rng: np.random.Generator) -> AgingEstimate:
        """Refit to adjusted batch effects and errors, drawn with replacement."""
        counts = np.diff(self.bounds)
        (design, offset) = self.design(fit.point)
        mean = offset + design @ fit.coefficients
        rest = self.level - np.repeat(mean, counts)
        effects = group_sums(rest, self.bounds) * fit.rho / (1 - fit.rho + counts * fit.rho)
        errors = rest - np.repeat(effects, counts)
        effects, errors = (
            rng.choice(
                reflate(values[:, None], np.full((1, 1), share * fit.sigma**2))[:, 0], len(values)
            )
            for values, share in [(effects, fit.rho), (errors, 1 - fit.rho)]
        )
        return replace(self, level=np.repeat(mean + effects, counts) + errors).estimate(
            np.r_[fit.point, fit.rho]
        )


def interpolated_life(time: Floats, share: Floats, threshold: float) -> float:
    """Return when a cubic through one stress's batch means, from 1 at time 0, first crosses.

    Three points get a quadratic. A curve that does not cross within the test gives NaN.
    """
    curve = np.polynomial.Polynomial.fit(np.r_[0, time], np.r_[1, share], min(3, len(time)))
    roots = (curve - threshold).roots()
    crossings = roots.real[
        (np.abs(roots.imag) < 1e-9 * time.max()) & (roots.real > 0) & (roots.real <= time.max())
    ]
    return float(crossings.min()) if len(crossings) else np.nan
