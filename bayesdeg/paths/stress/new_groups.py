"""What a unit's readings say of the speed of its group, if that group was not fitted.

A law draws a unit's path given its group's speed, and cannot weigh that speed itself. So each
possible speed is weighed here, by how likely it makes the unit's first and last readings. Their
joint distribution is taken as normal, with the moments of simulated units.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import softmax

from bayesdeg.numerics.arrays import Floats

_SPEEDS = 199
_TIMES = 300


def group_speeds(
    prior: Floats,  # draws of a new group's effect
    clock: Floats,  # (2, unit): the equivalent ages at the first and the last reading
    level: Floats,  # (2, unit)
    simulate: Callable[[Floats], Floats],  # from such ages to new units' levels: (draw, age)
    noise: float,
) -> tuple[Floats, Floats]:
    """Return the mean and the sd of each unit's group's effect."""
    effects = np.quantile(prior, (np.arange(_SPEEDS) + 0.5) / _SPEEDS)
    ages = clock[..., None] * np.exp(effects)
    if not ages.any():
        return np.full(clock.shape[1], effects.mean()), np.full(clock.shape[1], effects.std())
    grid = np.r_[0, np.geomspace(ages[ages > 0].min(), ages.max(), _TIMES)]
    levels = simulate(grid).clip(-1e30, 1e30)
    levels = levels.clip(*np.quantile(levels, [0.01, 0.99], axis=0))  # some paths run away
    covariance = np.cov(levels.T)
    variance = np.diag(covariance) + noise**2 + 1e-12 * np.ptp(np.median(levels, axis=0)) ** 2
    place = np.searchsorted(grid, ages).clip(max=_TIMES)
    early, late = place
    first, last = level[..., None] - np.array(
        [np.interp(a, grid, levels.mean(axis=0)) for a in ages]
    )
    slope = covariance[early, late] / variance[early]
    left = np.maximum(variance[late] - slope * covariance[early, late], 1e-9 * variance[late])
    misfit = first**2 / variance[early] + np.log(variance[early])
    misfit += (clock[0] < clock[1])[:, None] * ((last - slope * first) ** 2 / left + np.log(left))
    weights = softmax(-misfit / 2, axis=1)
    mean = weights @ effects
    return mean, np.sqrt(np.maximum(weights @ effects**2 - mean**2, 0))
