"""When a path first reaches a threshold."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayesdeg.arrays import Floats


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


def default_horizon(typical: float, duration: float) -> float:
    """Return ten typical lives, but no less than 10 and no more than 100 test durations."""
    return float(f"{10 * np.clip(typical, duration, 10 * duration):.10g}")
