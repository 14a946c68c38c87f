"""Count failures where each failed unit is replaced at once by a new one, which may fail too."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdeg.life.distribution import LifeDistribution, check_horizon
from bayesdeg.numerics.arrays import Floats, Ints, check_size

_PROBITS = np.linspace(-4.5, 4.5, 37)  # at which a new unit's quantiles are tabulated
_MOST_RENEWALS = 10_000  # of one position


def renewal_counts(
    draw: Ints,  # of each first failure
    time: Floats,  # at which it happens
    draws: int,
    life: LifeDistribution,
    horizons: Floats,  # increasing
    rng: np.random.Generator,
) -> Ints:
    """Simulate the replacements' failures, and count all by each horizon: (draw, horizon)."""
    check_horizon(horizons, life.horizon)
    counts = np.zeros((draws, len(horizons) + 1), np.intp)
    new_life = _sampler(life.with_uncertainty(), draws, rng)
    for _ in range(_MOST_RENEWALS):
        is_due = time <= horizons[-1]
        draw, time = draw[is_due], time[is_due]
        if not draw.size:
            return np.cumsum(counts[:, :-1], axis=1)
        np.add.at(counts, (draw, np.searchsorted(horizons, time)), 1)
        time = time + new_life(draw)
    raise ValueError(
        f"Some units would be replaced over {_MOST_RENEWALS:,} times by then. Ask about a shorter "
        "horizon, and check the threshold."
    )


def first_failures_of_groups(
    chances: Iterable[Floats], grid: Floats, counts: Ints, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Draw each failure's draw and time, from (draw, group) chances by each time of a grid."""
    draws = []
    times = []
    failed = np.zeros((1, 1), np.intp)
    before = np.zeros((1, 1))
    for start, end, now in zip(np.r_[0.0, grid[:-1]], grid, chances, strict=True):
        hazard = np.clip((now - before) / np.maximum(1 - before, 1e-300), 0, 1)
        more = rng.binomial(counts - failed, hazard)
        failed = failed + more
        before = now
        check_size("simulation", 4 * int(failed.sum()), "Ask for fewer draws=.")
        draws.append(np.repeat(np.arange(len(now)), more.sum(axis=1)))
        times.append(rng.uniform(start, end, len(draws[-1])))
    return np.concatenate(draws), np.concatenate(times)


def _sampler(
    life: LifeDistribution, draws: int, rng: np.random.Generator
) -> Callable[[Ints], Floats]:
    """Return what draws a new life for each of some draws. Both sets of draws are evenly spaced."""
    with np.errstate(divide="ignore"):
        table = np.log(life.invert(ndtr(_PROBITS))).clip(-600, 600)
    row = np.linspace(0, len(table) - 1, draws).round().astype(np.intp)

    def new_life(draw: Ints) -> Floats:
        place = np.interp(ndtri(rng.random(len(draw))), _PROBITS, np.arange(len(_PROBITS)))
        left = np.minimum(place.astype(np.intp), len(_PROBITS) - 2)
        low = table[row[draw], left]
        high = table[row[draw], left + 1]
        return np.exp(low + (place - left) * (high - low))

    return new_life
