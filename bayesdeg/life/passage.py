"""When one unit's path, with any Brownian residual, first reaches the threshold."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.brownian import Residual
from bayesdeg.life.crossing import first_crossing

_SCOUTS = 16  # draws that find where crossings can happen
_MARGIN = 4.5  # standard deviations
_FINE = np.linspace(0, 1, 56)  # points there
_COARSE = np.linspace(0, 1, 5)[1:]  # and in the past, before it and after it


def passage_ages(
    gap: Callable[[Floats, slice], Floats],  # smooth path less threshold: (some draws, time)
    age: float,
    further: Floats,  # increasing times from 0 to the horizon
    noise: Residual,
    now: Floats,  # (draw, 1): the residual at ``age``
    rng: np.random.Generator,
) -> Floats:
    """Return each draw's age at the first crossing. One in the past is at most ``age``."""
    scouts, times = slice(None, None, max(1, len(now) // _SCOUTS)), age + further[::-3][::-1]
    seen = gap(times, scouts) + now[scouts]
    middle = seen.mean(axis=0)
    wander = np.mean(noise.sd[scouts] ** 2) * np.maximum(
        noise.ticks(times) - noise.ticks(np.array([age])), 0
    )
    margin = _MARGIN * np.sqrt(np.mean((seen - middle) ** 2, axis=0) + wander)
    possible, certain = np.flatnonzero(middle + margin >= 0), np.flatnonzero(middle - margin >= 0)
    last = certain[0] if len(certain) else len(times) - 1
    first = max(possible[0] - 1, 0) if len(possible) else 0
    places = np.concatenate(
        [
            first * _COARSE,
            first + (last - first) * _FINE,
            last + (len(times) - 1 - last) * _COARSE**3,
        ]
    )
    future = np.interp(places, np.arange(len(times)), times)
    future[places == 0] = age

    past = age * _COARSE
    grid = np.concatenate([past, future])
    gaps = gap(grid, slice(None))
    if noise.sd.any():
        gaps[:, : len(past)] += now * (noise.ticks(past) / max(noise.ticks(past)[-1], 1e-300))
        gaps[:, len(past) :] += now + noise.walk(future, age, rng)
    return first_crossing(grid, gaps)
