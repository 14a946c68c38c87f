"""Weigh candidates by how well their mixture forecast the held-out cases."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from bayesdeg.numerics.arrays import Floats, Mask
from bayesdeg.paths.trials import Trial

_CAUTION = 0.04  # what a unit of divergence from the first guess costs, as a share of the score
_SMALLEST = 0.08  # weight; a lesser one would only set the ends of intervals, on little evidence
_ANCHORED = 1 / 3  # of the weight, for candidates that allow for a change of shape
_QUANTILES = (np.arange(25) + 0.5) / 25


def stack(
    trials: Sequence[Trial], forecasts: Sequence[Sequence[Floats]], is_anchor: Mask
) -> Floats:
    """Return the weights that minimise the mixture's CRPS, from forecasts by candidate and trial.

    The CRPS of a mixture is ``w @ miss - w @ apart @ w / 2``. Each kind of trial counts
    equally. The cases of one test are few and alike, so the weights are drawn towards a
    first guess, and part goes to the anchors whatever the cases say: they cannot show a surprise
    that is still to come.
    """
    count = len(is_anchor)
    miss = np.zeros(count)
    apart = np.zeros((count, count))
    kinds = sorted({trial.kind for trial in trials})
    for kind in kinds:
        chosen = [i for i, trial in enumerate(trials) if trial.kind == kind]
        errors = np.array(
            [np.hstack([_errors(trials[i], own[i]) for i in chosen]) for own in forecasts]
        )
        own_miss = np.abs(errors).mean(axis=(1, 2))
        own_apart = np.array([[np.abs(a[:, None] - b).mean() for a in errors] for b in errors])
        scale = len(kinds) * max((own_miss - np.diag(own_apart) / 2).min(), 1e-9)
        miss = miss + own_miss / scale
        apart = apart + own_apart / scale

    guess = log_weights = np.log(np.where(is_anchor, 3.0, 1.0))
    for _ in range(500):  # mirror descent
        slope = miss - apart @ softmax(log_weights)
        log_weights = (log_weights + 0.3 * (_CAUTION * guess - slope)) / (1 + 0.3 * _CAUTION)
    weights = softmax(log_weights)
    weights[weights < min(_SMALLEST, weights.max())] = 0
    weights /= weights.sum()
    if not is_anchor.any():
        return weights
    anchored = is_anchor * weights
    if not anchored.any():
        anchored[np.where(is_anchor, log_weights, -np.inf).argmax()] = 1
    return (1 - _ANCHORED) * weights + _ANCHORED * anchored / anchored.sum()


def share_out(weights: Floats, count: int) -> np.ndarray:
    """Give each of this many draws to a candidate, in runs."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)


def _errors(trial: Trial, ages: Floats) -> Floats:
    return np.quantile(trial.cases.errors(ages), _QUANTILES, axis=0)
