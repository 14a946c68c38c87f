"""Failure times under the frailty model.

A unit has failed by age t if its frailty exceeds the least of ``clock(s) / s`` over s <= t,
where ``clock(s)`` is the time that the baseline needs to reach the threshold of age s. The
CDF is the population's share above that frailty, so it needs no simulation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats, spaced
from bayesdeg.life.crossing import interpolate
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.frailty.curves import Shared
from bayesdeg.models.signal_fit import MOST_DRAWS

_HUGE, _TINY = 1e150, 1e-150  # stand in for infinity and 0 where those would give NaN


def population_cdf(
    shared: Shared, threshold: Threshold, grid: Floats, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """Return each draw's CDF as a function. A moving threshold is followed on ``grid``."""
    levels, moving = threshold.levels(grid), threshold.fixed is None or shared.noise.sd.any()
    if moving or shared.sd_offset.any():
        draws = spaced(len(shared), MOST_DRAWS)
        shared, levels = shared.take(draws), threshold.take(draws).levels(grid)
    spread = shared.sd_offset
    if shared.noise.sd.any():  # a residual counts as an offset that grows with age
        spread = np.sqrt(spread**2 + shared.noise.sd**2 * shared.noise.ticks(grid))
    offsets, weights = _offset_quadrature(shared, levels, rng)
    clocks = []
    for offset in offsets.T:
        clock = np.clip(
            shared.rise.inverse(levels - shared.start - offset[:, None] * spread), 0, _HUGE
        )
        if moving:  # restated as the fixed threshold that would have failed the same units
            ages = np.maximum(grid, _TINY)
            clock = np.minimum.accumulate(clock / ages, axis=1) * ages
        clocks.append(clock)

    def cdf(times: Floats) -> Floats:
        total = np.zeros((len(shared), times.shape[1]))
        for clock, weight in zip(clocks, weights.T, strict=True):
            needed = interpolate(grid, clock, times) if moving else clock
            with np.errstate(divide="ignore", invalid="ignore"):
                critical = np.where(needed > 0, np.log(needed) - np.log(times), -np.inf)
            total += weight[:, None] * shared.population.above(critical)
        return total

    return cdf


def _offset_quadrature(
    shared: Shared, levels: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return (draw, node) standard normals and weights, fine enough for the frailty kernels."""
    spread = np.hypot(shared.sd_offset, shared.noise.sd)
    if not spread.any():
        return np.zeros((len(shared), 1)), np.ones((len(shared), 1))
    height = np.median(levels, axis=1, keepdims=True) - shared.start
    clocks = np.clip(shared.rise.inverse(height + spread * [-1, 1]), _TINY, _HUGE)
    sharpness = np.median(np.diff(np.log(clocks))) / 2 / shared.population.detail
    count = int(np.clip(9 * sharpness, 11, 41))
    # Shifting each draw's nodes at random leaves the posterior mean free of grid error.
    nodes = (np.arange(count) + rng.random((len(shared), 1))) * 9 / count - 4.5
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum(axis=1, keepdims=True)
