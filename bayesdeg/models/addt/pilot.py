"""A penalised least-squares fit, which chooses the spline's time axis and guides the sampler."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression, least_squares

from bayesdeg.arrays import Floats
from bayesdeg.models.addt.baseline import Baseline, Spline
from bayesdeg.models.addt.batches import Batches

ROUGHNESS = 0.4

# Time axes to try. Lower powers stretch the start, and so can follow a steep one.
_EXPONENTS = [1.0, 0.7, 0.5, 0.35, 0.25]
_BETAS = np.linspace(-6, 12, 37)


@dataclass(frozen=True)
class Pilot:
    """Point estimates on the scaled batches."""

    baseline: Baseline
    end: float  # the clock's unit
    point: Floats  # initial level, beta, log change, then the spline's bends
    sd_mean: float  # of a batch mean about the path
    jacobian: Floats  # (batch, point)
    evidence: float  # a Laplace approximation of its log


def fit_pilot(batches: Batches, spline: Spline | None, exponent: float | None) -> Pilot:
    """Fit a spline or a plain power of time, on the axis with most evidence if none is given."""
    # Only unaged specimens can show that a start is steeper than a square root.
    shown = [power for power in _EXPONENTS if power >= 0.5 or batches.time[0] == 0]
    exponents = shown if exponent is None else [exponent]
    pilots = [_fit(batches, Baseline("spline", power, spline, None)) for power in exponents]
    return max(pilots, key=lambda pilot: pilot.evidence)


def misses_a_drop(batches: Batches, pilot: Pilot) -> bool:
    """Say whether the batches stray far from the pilot's path, but not from some monotone one.

    A real batch effect would scatter them about any monotone path.
    """
    if pilot.sd_mean**2 < 16 * batches.mean_variance or not batches.within_squares:
        return False
    means = batches.means[np.argsort(batches.clock(pilot.point[1]), kind="stable")]
    steps = isotonic_regression(means)
    spare = len(means) - len(steps.weights)
    return bool(spare >= 4 and np.sum((means - steps.x) ** 2) / spare < 2 * batches.mean_variance)


def _fit(batches: Batches, baseline: Baseline) -> Pilot:
    def misfit(beta: float) -> float:
        u = batches.clock(beta) ** baseline.exponent
        return -float(np.corrcoef(u, batches.means)[0, 1]) + (beta / 50) ** 2

    count = 0 if baseline.spline is None else len(baseline.spline.straight) - 1
    point = np.r_[0.0, min(_BETAS.tolist(), key=misfit), np.zeros(count + 1)]
    pilot = Pilot(baseline, 1.0, point, 0.1, np.empty(0), 0.0)
    for _ in range(4):
        end = float(batches.clock(pilot.point[1]).max())
        pilot = _improve(batches, replace(pilot, end=float(f"{end:.2g}")))
    return pilot


def _improve(batches: Batches, pilot: Pilot) -> Pilot:
    """Refit for the current noise, and then update the noise."""
    baseline, count = pilot.baseline, len(batches.means)
    prior = np.r_[1.0, 5.0, 1.5, np.full(len(pilot.point) - 3, ROUGHNESS)]

    def residuals(point: Floats) -> Floats:
        draws = {"change": np.exp(point[None, 2:3])}
        if baseline.spline is not None:
            steps = baseline.spline.straight * np.exp(np.r_[0, np.cumsum(point[3:])])
            draws["steps"] = steps[None] / steps.sum()
        clock = batches.clock(point[1]) / pilot.end
        path = point[0] + baseline.rise(clock[None], draws)[0]
        return np.r_[(path - batches.means) / pilot.sd_mean, point / prior]

    found = least_squares(residuals, pilot.point, bounds=(-30, 30))
    precision, jacobian = found.jac.T @ found.jac, found.jac[:count]
    spent = np.trace(np.linalg.solve(precision, jacobian.T @ jacobian))
    variance = pilot.sd_mean**2 * np.sum(found.fun[:count] ** 2) / max(count - spent, 1)
    evidence = -found.cost - count * np.log(pilot.sd_mean) - np.linalg.slogdet(precision)[1] / 2
    sd_mean = float(np.sqrt(max(variance, batches.mean_variance)))
    return Pilot(baseline, pilot.end, found.x, sd_mean, jacobian * pilot.sd_mean, float(evidence))
