"""Units' chances of failing when several modes compete, from their chances under each alone."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from bayesdeg.life.calendar import Chances
from bayesdeg.numerics.arrays import Floats

_STEPS = np.union1d(np.geomspace(1e-4, 1, 41), np.linspace(0, 1, 21)[1:])  # of the longest time


def either(one: Floats, other: Floats) -> Floats:
    """Return the chance of at least one of two independent events."""
    return one + other - one * other


def any_mode(modes: Sequence[Chances], times: Floats, stops: Floats) -> Iterator[Iterator[Floats]]:
    """Give the ``Chances`` of failing by any mode."""
    for pieces in zip(*(chances(times, stops) for chances in modes), strict=True):
        yield (reduce(either, each) for each in zip(*pieces, strict=True))


def cumulative_incidence(
    modes: Sequence[Chances], place: int, times: Floats, stops: Floats
) -> Iterator[Iterator[Floats]]:
    """Give the ``Chances`` of failing by one mode before any other.

    Each short step's failures are shared out as the modes' hazards in it are.
    """
    grid = np.union1d(times, times[-1] * _STEPS)
    is_asked = np.isin(grid, times)

    def accumulate(pieces: tuple[Iterator[Floats], ...]) -> Iterator[Floats]:
        before = np.zeros((1, 1, 1))
        incidence = np.zeros((1, 1))
        for each, wanted in zip(zip(*pieces, strict=True), is_asked, strict=True):
            hazards = -np.log1p(-np.minimum(each, 1 - 1e-15))
            steps = np.maximum(hazards - before, 0)
            total = steps.sum(axis=0)
            failing = np.exp(-before.sum(axis=0)) * -np.expm1(-total)
            incidence = incidence + failing * steps[place] / np.maximum(total, 1e-300)
            before = hazards
            if wanted:
                yield np.minimum(incidence, 1)

    return map(accumulate, zip(*(chances(grid, stops) for chances in modes), strict=True))
