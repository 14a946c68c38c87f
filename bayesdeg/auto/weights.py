"""Weigh candidates by how well their mixture forecast the held-out cases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bayesdeg.numerics.arrays import Floats, Mask
from bayesdeg.paths.trials import FROM_BIRTH, Trial, held_out

_CAUTION = 0.04  # what a unit of divergence from the first guess costs, as a share of the score
_SMALLEST = 0.08  # weight; a lesser one would only set the ends of intervals, on little evidence
_ANCHORED = 1 / 3  # of the weight, for candidates that allow for a change of shape
_BIRTH_SHARE = 0.5  # what the cases from birth count for, beside each other kind
_POOR, _MOST_IF_POOR = 0.5, 0.2  # a coverage, and the most weight of a candidate below it
_QUANTILES = (np.arange(25) + 0.5) / 25


def stack(
    trials: Sequence[Trial], forecasts: Sequence[Sequence[Floats]], allows_shape_change: Mask
) -> Floats:
    """Return the weights that minimise the mixture's CRPS, from forecasts by candidate and trial.

    The CRPS of a mixture is ``w @ miss - w @ apart @ w / 2``. Each kind of case is scaled by
    its best score. The cases of one test are few and alike, so the weights are drawn towards a
    first guess, and part goes to the candidates that allow a change of shape whatever the cases
    say, since no case can show a change that is still to come.
    """
    count = len(allows_shape_change)
    miss = np.zeros(count)
    apart = np.zeros((count, count))
    kinds = np.hstack([trial.kinds for trial in trials])
    every = np.array([np.hstack(list(map(_errors, trials, own))) for own in forecasts])
    shares = {kind: _BIRTH_SHARE if kind == FROM_BIRTH else 1.0 for kind in np.unique(kinds)}
    for kind, share in shares.items():
        errors = every[..., kinds == kind]
        own_miss = np.abs(errors).mean(axis=(1, 2))
        own_apart = np.array([[np.abs(a[:, None] - b).mean() for a in errors] for b in errors])
        scale = sum(shares.values()) / share * max((own_miss - np.diag(own_apart) / 2).min(), 1e-9)
        miss = miss + own_miss / scale
        apart = apart + own_apart / scale

    guess = log_weights = np.log(np.where(allows_shape_change, 3.0, 1.0))
    for _ in range(500):  # mirror descent
        slope = miss - apart @ softmax(log_weights)
        log_weights = (log_weights + 0.3 * (_CAUTION * guess - slope)) / (1 + 0.3 * _CAUTION)
    weights = softmax(log_weights)
    weights[weights < min(_SMALLEST, weights.max())] = 0
    weights /= weights.sum()
    if allows_shape_change.any():
        anchored = allows_shape_change * weights
        if not anchored.any():
            anchored[np.where(allows_shape_change, log_weights, -np.inf).argmax()] = 1
        weights = (1 - _ANCHORED) * weights + _ANCHORED * anchored / anchored.sum()
    coverage = np.array([held_out(trials, own)["coverage"].mean() for own in forecasts])
    return _limit_the_poor(weights, coverage < _POOR, log_weights)


def _limit_the_poor(weights: Floats, is_poor: Mask, merit: Floats) -> Floats:
    """Pass what the candidates with poor coverage hold beyond their limit to the others."""
    limited = np.where(is_poor, np.minimum(weights, _MOST_IF_POOR), weights)
    if is_poor.all():
        return weights
    heirs = ~is_poor * weights
    if not heirs.any():
        heirs[np.where(is_poor, -np.inf, merit).argmax()] = 1
    return limited + (weights - limited).sum() * heirs / heirs.sum()


def _errors(trial: Trial, ages: Floats) -> Floats:
    return np.quantile(trial.cases.errors(ages), _QUANTILES, axis=0)
