"""A population's CDF for each posterior draw, averaged over inner simulations of its units.

Were each draw given simulations of its own, their noise would widen the band. Were all given
the same, that noise would shift the estimate. So the draws form groups that share their
simulations, and each group's clock is then adjusted to make its mean CDF the overall one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any

import numpy as np

from bayesdeg.arrays import Floats, Ints
from bayesdeg.errors import check_count
from bayesdeg.life.crossing import interpolate
from bayesdeg.models.futures.interface import Future, Origin

Start = Any  # a calendar time or a date, a (first, last) range of them, or None

_GROUPS = 10
_LEAST_GROUP = 30  # draws; the mean of fewer is too noisy to adjust by
_DONE = 1e-3  # once so few survive a simulated future, the tail is continued as a power of time


def new_units(start: Start, simulations: int) -> Origin:
    """Return the origin of units that enter at one time, or evenly over a range."""
    check_count("simulations", simulations, 1)
    ends = np.atleast_1d(np.array(0.0 if start is None else start, dtype=object))
    numbers = all(isinstance(end, Real) and np.isfinite(float(end)) for end in ends)
    if not (numbers and len(ends) in (1, 2) and ends[0] <= ends[-1]):
        raise ValueError(f"start must be a calendar time or a (first, last) range, not {start!r}.")
    # Golden-ratio order spreads the entries evenly against any other ordering of the units.
    ranks = np.argsort(np.argsort(np.arange(simulations) * (5**0.5 - 1) / 2 % 1))
    times = float(ends[0]) + float(ends[-1] - ends[0]) * (ranks + 0.5) / simulations
    return Origin(
        ["(new)"] * simulations, np.zeros(simulations), None if start is None else times, None
    )


def tabulate(
    future: Future, grid: Floats, shares: Callable[[Ints], Iterator[Floats]]
) -> Callable[[Floats], Floats]:
    """Return the draws' CDFs as a function, from ``shares`` failed by each time of the grid."""
    count = max(
        min(_GROUPS, future.count // _LEAST_GROUP), future.count * len(future.origin) // 50_000, 1
    )
    groups = [np.arange(first, future.count, count) for first in range(min(count, future.count))]
    table = np.empty((future.count, len(grid)))
    for draws in groups:
        for column, failed in enumerate(shares(draws)):
            table[draws, column] = failed
            if failed.mean() > 1 - (_DONE if future.simulated else 1e-9):
                table[draws, column:] = _tail(grid, table[draws, : column + 1])
                break
    if future.random and len(groups[-1]) >= _LEAST_GROUP:
        overall = table.mean(axis=0)
        for draws in groups:
            own = table[draws].mean(axis=0)
            rising = np.r_[True, np.diff(own) > 0] | np.r_[np.diff(own) > 0, False]
            clock = np.interp(overall, own[rising], grid[rising])
            table[draws] = interpolate(grid, table[draws], clock[None])
    return lambda times: interpolate(grid, table, times)


def _tail(grid: Floats, known: Floats) -> Floats:
    """Continue each draw's survival as it fell over the last quarter, from its last time on."""
    now = known.shape[1] - 1
    before = int(np.searchsorted(grid, 0.75 * grid[now], side="right")) - 1
    if before < 1:
        return known[:, -1:]
    left, earlier = (np.maximum(1 - known[:, [i]], 1e-300) for i in (now, before))
    power = np.log(earlier / left) / np.log(grid[now] / grid[before])
    return 1 - left * (grid[now:] / grid[now]) ** -np.maximum(power, 0)
