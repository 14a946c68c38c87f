"""Draw units' coefficients given their readings, for any formula and any censoring."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.censoring import log_terms
from bayesdeg.numerics.formulas import fit_units, holding, linearised
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.law import Readings

_MOVES = 24
_TAILS = 5.0  # degrees of freedom of the proposals


def drawn_by_metropolis(law: Any, readings: Readings, streams: Streams) -> Floats:
    """Draw a ``FormulaLaw``'s coefficients: (unit, K, draw).

    Each draw runs a short Metropolis chain. Its proposals come from the unit's linearised
    likelihood with that draw's population, and are by turns independent and small steps.
    They know nothing of censored readings, so a unit that has some takes more moves.
    """
    formula = law.scales.formula
    exact = readings.exact
    bounds = exact.bounds
    time = exact.time / law.scales.duration
    level = law.scaled(exact.level)
    size, variance = law.mean.shape[1], law.sigma**2
    middle, common = law.mean.mean(axis=0), law.common.mean(axis=0)
    penalty = variance.mean() * np.linalg.inv(law.spread)
    modes = fit_units(holding(formula, common), bounds, time, level, middle, middle, penalty)
    point = np.column_stack([modes.coefficients, np.tile(common, (len(bounds) - 1, 1))])
    fits = linearised(formula, bounds, time, level, point)
    whiten = np.linalg.inv(law.root)
    precision = whiten.swapaxes(1, 2) @ whiten
    drawn = np.empty((len(point), size, len(law)))
    for i in range(len(point)):
        weight, mode = fits.weight[i, :size], point[i, :size]
        covariance = np.linalg.inv(precision + weight[:, :size] / variance[:, None, None])
        push = fits.push[i, :size] - (law.common - common) @ weight[:, size:].T
        push = push / variance[:, None] + np.einsum("dkl,dl->dk", precision, law.mean - mode)
        centre = mode + np.einsum("dkl,dl->dk", covariance, push)
        root = np.linalg.cholesky((covariance + covariance.swapaxes(1, 2)) / 2)
        rng = streams("unit", readings.units[i])
        drawn[i] = _walk(law, centre, root, whiten, readings.part(slice(i, i + 1)), rng).T
    return drawn


def _walk(
    law: Any,
    centre: Floats,
    root: Floats,
    whiten: Floats,
    unit: Readings,
    rng: np.random.Generator,
) -> Floats:
    count, size = centre.shape
    time = unit.time / law.scales.duration
    level = law.scaled(unit.level)
    sigma = law.sigma[:, None]
    is_censored = unit.side is not None and unit.side.any()

    def placed(shocks: Floats) -> Floats:
        return centre + np.einsum("dkl,dl->dk", root, shocks)

    def density(shocks: Floats) -> Floats:
        own = placed(shocks)
        curve = law.scales.formula(law.with_common(own.T[:, :, None]), time)
        white = np.einsum("dkl,dl->dk", whiten, own - law.mean)
        terms = log_terms((level - curve) / sigma, sigma, unit.side if is_censored else None)
        return terms.sum(axis=1) - np.sum(white**2, axis=1) / 2

    def minus_log_proposal(shocks: Floats) -> Floats:
        return (_TAILS + size) / 2 * np.log1p(np.sum(shocks**2, axis=1) / _TAILS)

    shocks = rng.standard_normal((count, size))
    current = density(shocks)
    for move in range(_MOVES * (4 if is_censored else 1)):
        trial = rng.standard_normal((count, size))
        if move % 3 == 2:
            trial, log_proposal_ratio = shocks + trial / np.sqrt(size), np.zeros(count)
        else:
            trial /= np.sqrt(rng.chisquare(_TAILS, (count, 1)) / _TAILS)
            log_proposal_ratio = minus_log_proposal(trial) - minus_log_proposal(shocks)
        new = density(trial)
        taken = new + log_proposal_ratio + rng.standard_exponential(count) > current
        shocks, current = np.where(taken[:, None], trial, shocks), np.where(taken, new, current)
    return placed(shocks)
