"""When a path, with any Brownian residual, first reaches a threshold."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.brownian import Residual

Gap = Callable[[Floats, slice], Floats]  # smooth path less threshold: (some draws, time)
Refine = Callable[[Floats], Floats]  # adds the ages at which a threshold turns
_PILOT_DRAWS = 16  # draws that find where crossings can happen
_MARGIN = 4.5  # standard deviations
# Points of the stretch in which paths cross. Each costs random numbers under a residual process.
_FEWEST, _MOST = 20, 56
_COARSE = np.linspace(0, 1, 5)[1:]  # where the few points lie before that stretch, and after it
_PAST = np.linspace(0, 1, 41)  # shares of a unit's age at which its past is searched


def time_grid(detailed: float, horizon: float) -> Floats:
    """Return times from 0 to ``horizon``: 400 even steps up to ``detailed``, then 1% steps."""
    detailed = min(detailed, horizon)
    steps = int(np.ceil(100 * np.log(horizon / detailed)))
    later = np.geomspace(detailed, horizon, min(steps, 600) + 1)[1:]
    return np.concatenate([np.linspace(0, detailed, 401), later])


def first_crossing(times: Floats, gap: Floats) -> Floats:
    """Find the first time at which ``gap``, path less threshold, reaches 0.

    The last axis of ``gap`` follows ``times``, and it is taken as linear between them.
    A path that never crosses gets infinity.
    """
    crossed = gap >= 0
    after = crossed.argmax(axis=-1)
    before = np.maximum(after - 1, 0)
    low, high = (np.take_along_axis(gap, i[..., None], axis=-1)[..., 0] for i in (before, after))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = np.nan_to_num(low / (low - high), nan=1.0, posinf=1.0, neginf=1.0)
    crossing = times[before] + share * (times[after] - times[before])
    return np.where(crossed.any(axis=-1), crossing, np.inf)


def interpolate(grid: Floats, table: Floats, points: Floats) -> Floats:
    """Interpolate each row of ``table`` (row, grid) linearly at ``points`` (row or 1, point)."""
    left = np.clip(np.searchsorted(grid, points, side="right") - 1, 0, len(grid) - 2)
    share = np.clip((points - grid[left]) / (grid[left + 1] - grid[left]), 0, 1)
    low, high = (np.take_along_axis(table, i, axis=1) for i in (left, left + 1))
    return low + share * (high - low)


def follow_to_crossing(grid: Floats, gaps: Iterable[Floats]) -> Floats:
    """Do as ``first_crossing`` for gaps that arrive one time after another, and stop early."""
    steps = iter(gaps)
    before = next(steps)
    crossing = np.where(before >= 0, grid[0], np.inf)
    waiting = before < 0
    for start, end, gap in zip(grid[:-1], grid[1:], steps, strict=False):
        crossed = waiting & (gap >= 0)
        if crossed.any():
            low = before[crossed]
            crossing[crossed] = start + (end - start) * low / (low - gap[crossed])
            waiting ^= crossed
        if not waiting.any():
            break
        before = gap
    return crossing


def follow_to_limit(
    ages: Floats,  # (unit,)
    grid: Floats,  # of further times
    paths: Iterable[Floats],  # (draw, unit) at each of those, and straight between them
    limit: Threshold,
) -> Floats:
    """Return the further time at which units of different ages meet a limit: (draw, unit)."""
    # The limit may turn between two times of the grid, and at other ones for each unit.
    turns: dict[int, list[tuple[Ints, Floats]]] = defaultdict(list)
    for age in np.unique(ages) if limit.fixed is None else ():
        units = np.flatnonzero(ages == age)
        times = limit.refine(age + grid)
        places = np.searchsorted(times, age + grid)
        for step in np.flatnonzero(np.diff(places) > 1).tolist():
            turns[step].append((units, times[places[step] : places[step + 1] + 1] - age))
    at_turns: list[tuple[Ints, Floats]] = []

    def gaps() -> Iterator[Floats]:
        before = np.empty(0)
        for step, (time, path) in enumerate(zip(grid, paths, strict=True), -1):
            for units, times in turns.get(step, ()):
                share = (times - times[0]) / (time - times[0])
                between = before[:, units, None] + (path - before)[:, units, None] * share
                gap = between - limit.at(ages[units[0]] + times, slice(None))
                at_turns.append((units, first_crossing(times, gap)))
            yield path - limit.at(ages + time, slice(None))
            before = path

    crossing = follow_to_crossing(grid, gaps())
    for units, exact in at_turns:
        rough = crossing[:, units]
        no_later = np.searchsorted(grid, exact) <= np.searchsorted(grid, rough)
        crossing[:, units] = np.where(no_later & np.isfinite(exact), exact, rough)
    return crossing


def default_horizon(typical: float, duration: float) -> float:
    """Return ten typical lives, but no less than 10 and no more than 100 test durations."""
    return float(f"{10 * np.clip(typical, duration, 10 * duration):.10g}")


def past_ages(gap: Gap, draws: int, age: float, highest: float, refine: Refine) -> Floats:
    """Return the few ages at which a smooth path may have crossed unseen, and lastly ``age``.

    They are where the smooth path came nearest the threshold, and the time of the ``highest``
    reading.
    """
    times = refine(age * _PAST)[1:]
    peak = times[gap(times, _pilot_draws(draws)).mean(axis=0).argmax()]
    return np.unique([peak, highest, age])


def wandered_ages(
    gap: Gap, noise: Residual, time: Floats, rest: Floats, age: float, refine: Refine
) -> Floats:
    """Return ages close enough to follow a wandering path, from when it first came near the limit.

    ``rest`` is the readings at ``time`` less the smooth path. The last age is the present.
    """
    ages = refine(np.union1d(age * _PAST, time))
    pilot_draws = _pilot_draws(len(rest))
    few = noise.take(pilot_draws)
    steps = np.diff(noise.ticks(ages), append=0).clip(0)
    mean, sd = few.given(time, rest[pilot_draws], ages)
    margin = _MARGIN * np.sqrt(sd**2 + few.sd**2 * steps / 2)
    near = np.flatnonzero((gap(ages, pilot_draws) + mean + margin >= 0).any(axis=0))
    return ages[max(near[0] - 1, 0) :] if len(near) else ages[-1:]


def passage_ages(
    gap: Gap,
    past: Floats,  # increasing ages, of which the last is the present
    residual: Floats,  # (draw, past), drawn jointly
    further: Floats,  # increasing times from 0 to the horizon
    noise: Residual,
    rng: np.random.Generator,
    refine: Refine,
) -> Floats:
    """Return each draw's age at the first crossing. One in the past is at most the present."""
    age, now = past[-1], residual[:, -1:]
    pilot_table = refine(age + np.append(further[:-1:3], further[-1]))
    future = refine(_future_ages(gap, pilot_table, now, noise))
    before, gaps = np.split(gap(np.concatenate([past, future]), slice(None)), [len(past)], axis=1)
    before = before + residual
    crossed = before >= 0
    if noise.wanders:  # it may also have touched the limit between two ages of the past
        variance = noise.sd**2 * np.diff(noise.ticks(past))
        exponentials = rng.standard_exponential(variance.shape)
        near = np.clip(before, -1e100, 1e100)
        crossed[:, 1:] |= near[:, :-1] * near[:, 1:] < variance * exponentials / 2
        later = _brownian_crossing(future, np.add(gaps, now, out=gaps), noise, rng)
    else:
        later = first_crossing(future, gaps)
    return np.minimum(np.where(crossed, past, np.inf).min(axis=1), later)


def _pilot_draws(draws: int) -> slice:
    return slice(None, None, max(1, draws // _PILOT_DRAWS))


def _future_ages(gap: Gap, times: Floats, now: Floats, noise: Residual) -> Floats:
    """Spend few points between the first and last of ``times``, and most where paths cross."""
    pilot_draws = _pilot_draws(len(now))
    seen = gap(times, pilot_draws) + now[pilot_draws]
    middle = seen.mean(axis=0)
    ticks = noise.ticks(times)
    wander = np.mean(noise.sd[pilot_draws] ** 2) * np.maximum(ticks - ticks[0], 0)
    margin = _MARGIN * np.sqrt(np.mean((seen - middle) ** 2, axis=0) + wander)
    possible = np.flatnonzero(middle + margin >= 0)
    certain = np.flatnonzero(middle - margin >= 0)
    last = max(certain[0], 1) if len(certain) else len(times) - 1
    first = max(possible[0] - 1, 0) if len(possible) else 0
    count = min(max(last - first, _FEWEST), _MOST) if noise.wanders else _MOST
    stretches = [
        [0],
        first * _COARSE[:-1],
        np.linspace(first, last, count),
        last + (len(times) - 1 - last) * _COARSE**3,
    ]
    return np.interp(np.unique(np.concatenate(stretches)), np.arange(len(times)), times)


def _brownian_crossing(
    times: Floats, gaps: Floats, noise: Residual, rng: np.random.Generator
) -> Floats:
    """Add Brownian motion from the first time on to (draw, time) gaps, and find the crossing.

    From each time to the next the path is a Brownian bridge. One between gaps a and b touches 0
    with probability exp(-2 a b / variance), and the odds of the share of the step at which it does
    are inverse Gaussian. The search is in single precision, and in units of each draw's sd.
    """
    count = len(gaps)
    sd = noise.sd[:, 0] + 1e-100
    variance = np.maximum(np.diff(noise.ticks(times)), 1e-12)
    adding_up = np.tri(len(times), len(variance), -1, np.float32)  # quicker than cumsum
    half = rng.standard_normal((len(variance), (count + 1) // 2), np.float32)
    half = adding_up * np.sqrt(variance, dtype=np.float32) @ half
    walk = np.hstack([half, -half])[:, :count]  # antithetic: as good, and half the work
    path = np.empty(walk.shape, np.float32)
    with np.errstate(over="ignore"):
        np.divide(gaps.T, sd, out=path, casting="same_kind")
    path = np.clip(path + walk, -1e10, 1e10, out=path)
    spared = path[:-1] * path[1:]  # becomes the log probability of passing each step untouched
    spared *= (-2 / variance[:, None]).astype(np.float32)
    np.exp(np.clip(spared, -20, 0, out=spared), out=spared)
    np.log(np.clip(1 - spared, 1e-30, 1, out=spared), out=spared)
    alive = adding_up[1:] @ spared > -rng.standard_exponential(count, np.float32)
    draw = np.arange(count)
    step = alive[:-1].sum(axis=0, dtype=np.int32)

    a, b = (
        np.clip(np.abs(gaps[draw, i] / sd + walk[i, draw]), 1e-100, 1e100) for i in (step, step + 1)
    )
    sharpness = np.clip(a * b / variance[step], 1e-5, 1e9)
    odds = a / b * np.maximum(rng.wald(1.0, sharpness), 1e-12)
    crossing = times[step] + np.diff(times)[step] * odds / (1 + odds)
    return np.where(gaps[:, 0] >= 0, times[0], np.where(alive[-1], np.inf, crossing))
