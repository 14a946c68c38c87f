"""Failure times under the general path model (Hong et al. 2015, Section 7)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdeg.arrays import Floats, Ints, check_size, chunks, spaced
from bayesdeg.life.crossing import first_crossing, follow_to_crossing
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.futures import Future
from bayesdeg.models.futures.population import tabulate
from bayesdeg.models.general_path.curves import GeneralPaths, Lines, Shared


def gains(
    shared: Shared, future: Future, draws: Ints, times: Floats, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield how far the mean path has risen by each further time: (draw, n)."""
    some = shared.take(draws)
    steady = some.rate + some.effects_of(future.held)
    varying = future.accumulate(partial(some.effects_of, without=future.held), draws, times, rng)
    return (steady * time + rest for time, rest in zip(times, varying, strict=True))


def typical_life(shared: Shared, threshold: Threshold, future: Future, duration: float) -> float:
    """Guess a new unit's life from the mean rate over a test's duration."""
    span = future.horizon(None, duration)
    draws, times = spaced(len(shared), 1 + 400 // len(future.origin)), np.array([span])
    gain = float(next(gains(shared, future, draws, times, np.random.default_rng(0))).mean())
    distance = float(np.median(threshold.levels(np.zeros(1)) - shared.start))
    return distance * span / gain if gain > 0 else np.inf


def population_cdf(
    shared: Shared,
    lines: Lines,
    threshold: Threshold,
    future: Future,
    grid: Floats,
    rng: np.random.Generator,
) -> Callable[[Floats], Floats]:
    """Return each draw's CDF, for units whose level and own slope now follow ``lines``.

    This is Algorithm 2 with its largest source of noise integrated exactly: given a simulated
    weather and level, a unit has failed if its slope exceeds the least that would have done.
    Units of a later age are conditioned on being short of the threshold now.
    """
    count, age = len(future.origin), future.origin.age[:1]
    limit = threshold.follow(age[0] + grid[-1])
    nodes = ndtri((np.arange(count) + 0.5) / count)
    nodes /= nodes.std() or 1.0

    def shares(draws: Ints) -> Iterator[Floats]:
        level, slope = lines.level[draws], lines.slope[draws]
        own, along, rest = (part[draws] for part in lines.root)
        if rest.any():
            normals = rng.permutation(nodes) if future.random else nodes
            level, slope, own, along = level + own * normals, slope + along * normals, 0 * own, rest
        worst, already = np.full((len(draws), count), -np.inf), None
        for time, gain in zip(grid, gains(shared, future, draws, grid, rng), strict=True):
            gap = level + slope * time + gain - limit(age + time, draws)
            np.maximum(worst, gap / np.maximum(own + along * time, 1e-100), out=worst)
            failed = ndtr(worst).mean(axis=1)
            already = (age[0] > 0) * failed if already is None else already
            yield 1 - (1 - failed) / np.maximum(1 - already, 1e-12)

    return tabulate(future, grid, shares)


def past_lives(paths: GeneralPaths, threshold: Threshold, points: int) -> Floats:
    """Return the age at failure within each unit's history, or infinity: (draw, unit)."""
    ends, shares = paths.histories.ends, np.linspace(0, 1, points)
    limit, lives = threshold.follow(ends.max() or 1.0), np.empty(paths.slope.shape)
    for part in chunks(len(ends), points * len(lives)):
        unit = np.repeat(np.arange(part.start, part.stop), points)
        age = np.outer(ends[part], shares).ravel()
        gap = (paths.levels(unit, age) - limit(age, slice(None))).reshape(len(lives), -1, points)
        lives[:, part] = first_crossing(shares, gap) * np.maximum(ends[part], 1e-300)
    return lives


def future_lives(
    paths: GeneralPaths,
    threshold: Threshold,
    future: Future,
    grid: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return the age at the first crossing from now on: (draw, unit)."""
    if future.steady and threshold.fixed is not None:
        grid = grid[[0, -1]]
    ages = future.origin.age
    limit, lives = threshold.follow(ages.max() + grid[-1]), np.empty(paths.slope.shape)
    now = np.hstack(
        [paths.levels(np.arange(p.start, p.stop), ages[p]) for p in chunks(len(ages), len(lives))]
    )
    for part in chunks(len(lives), 50 * len(ages)):
        draws = np.arange(part.start, part.stop)
        rises = zip(grid, gains(paths.shared, future, draws, grid, rng), strict=True)
        gaps = (
            now[part] + paths.slope[part] * time + gain - limit(ages + time, draws)
            for time, gain in rises
        )
        lives[draws] = ages + follow_to_crossing(grid, gaps)
    return lives


def levels_at(
    paths: GeneralPaths, future: Future | None, ages: Floats, rng: np.random.Generator
) -> Floats:
    """Return every unit's path at these ages, past or to come: (draw, unit, age)."""
    ends, draws = paths.histories.ends, len(paths.shared)
    check_size("prediction", draws * len(ends) * len(ages), "Ask for fewer units, times or draws.")
    known = np.minimum(ages, ends[:, None])
    levels = paths.levels(np.repeat(np.arange(len(ends)), len(ages)), known.ravel()).reshape(
        draws, *known.shape
    )
    if future is not None:
        further = ages - known
        grid = np.unique(np.r_[0.0, further.ravel()])
        grid = grid if len(grid) <= 500 else np.linspace(0, grid[-1], 500)
        before = np.zeros(paths.slope.shape)
        rises = gains(paths.shared, future, np.arange(draws), grid[1:], rng)
        for start, end, gain in zip(grid[:-1], grid[1:], rises, strict=True):
            unit, column = np.nonzero((further > start) & (further <= end))
            share = (further[unit, column] - start) / (end - start)
            levels[:, unit, column] += before[:, unit] * (1 - share) + gain[:, unit] * share
            before = gain
        levels += paths.slope[:, :, None] * further
    return levels
