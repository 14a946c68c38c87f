"""Bring a belief about life into a posterior, and set a user's priors against the data."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr, softmax

from bayesdeg.core.parameters import LIFE, log_density
from bayesdeg.core.record import Record
from bayesdeg.core.sampling import SamplerOptions
from bayesdeg.errors import DataError
from bayesdeg.numerics.arrays import Floats
from bayesdeg.priors import Life, LogNormal, Prior
from bayesdeg.words import number

_MOST_RUNS = 6  # times the draws asked for, that a belief's weights may call for
_CONFLICT = 0.002  # chance that a draw of the prior lies beyond one of what the data say


def weighted_by(
    belief: Life,
    sample: Callable[[SamplerOptions], Record],
    lives_of: Callable[[Record], Floats],  # the quantile of life in each draw
    options: SamplerOptions,
) -> Record:
    """Sample, and thin each chain by the belief's density of each draw's life.

    A draw that is kept twice stands twice in a row, so the usual diagnostics show what was lost.
    """
    count = options["draws"]
    record = sample(options)
    weights = _weights(belief, lives_of(record))
    runs = int(min(np.ceil(0.6 * len(weights) * np.sum(weights**2)), _MOST_RUNS))
    if runs > 1:
        record = sample(options | {"draws": runs * count})
        weights = _weights(belief, lives_of(record))
    if not record.approximate:
        weights = weights.reshape(options["chains"], -1)
    below = np.cumsum(np.atleast_2d(weights) + 1e-300, axis=1)
    each = count * options["chains"] // len(below)
    shares = (np.arange(each) + 0.5) / each
    picked = [
        i * below.shape[1] + np.searchsorted(own, shares * own[-1]) for i, own in enumerate(below)
    ]
    kept = record.take(np.reshape(picked, (options["chains"], count)))
    if record.approximate:
        return replace(kept, run=kept.run | {"ess": min(kept.run["ess"], _distinct(kept))})
    # A divergence says that part of the posterior was missed, whether or not its draw is kept.
    diverging = record.sample_stats["diverging"].values.reshape(-1, count, runs).any(axis=2)
    statistics = kept.sample_stats.assign(diverging=xr.Variable(("chain", "draw"), diverging))
    return replace(kept, sample_stats=statistics)


def _weights(belief: Life, lives: Floats) -> Floats:
    if not np.any(np.isfinite(lives) & (lives > 0)):
        raise DataError(
            "In no draw do units reach the threshold of the prior of life. Check that threshold."
        )
    return softmax(belief_density(belief, lives))


def belief_density(belief: Life, lives: Floats) -> Floats:
    """Return the belief's log density of the log of these lives."""
    lives = lives.clip(1e-300, 1e300)
    return log_density(belief.lognormal, True, lives) + np.log(lives)


def _distinct(record: Record) -> float:
    copies = np.unique(record.sample_stats["lp"], return_counts=True)[1]
    return float(record.count**2 / np.sum(copies**2))


def widened(
    given: Mapping[str, Any], used: Mapping[str, Prior], defaults: Mapping[str, Prior]
) -> dict[str, Any]:
    """Return the user's priors with their centres, and about as vague as the defaults."""
    priors: dict[str, Any] = {}
    for name, prior in used.items():
        default = defaults.get(name, prior)
        if isinstance(prior, LogNormal):
            priors[name] = LogNormal(
                prior.median, max(prior.sd_log, getattr(default, "sd_log", 1.5))
            )
        else:
            priors[name] = replace(prior, sd=max(prior.sd, getattr(default, "sd", 0.0)), basis=None)
    if LIFE in given:
        middle = given[LIFE].lognormal.median
        factor = max(given[LIFE].high / middle, 50.0)
        priors[LIFE] = replace(given[LIFE], low=middle / factor, high=middle * factor)
    return priors


def conflict(name: str, prior: Prior, draws: Floats) -> str | None:
    """Describe a prior that is far from the draws that the data give without it."""
    if isinstance(prior, LogNormal):
        scores = np.log(draws.clip(1e-300, 1e300) / prior.median) / prior.sd_log
    else:
        scores = (draws - prior.mean) / prior.sd
    if _CONFLICT < ndtr(scores).mean() < 1 - _CONFLICT:
        return None
    low, high = np.quantile(draws, [0.025, 0.975], method="nearest")
    return f"{name} has the prior {prior}, but the data put it at {number(low)} to {number(high)}"
