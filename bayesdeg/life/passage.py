"""When one unit's path, with any Brownian residual, first reaches the threshold."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.brownian import Residual
from bayesdeg.life.crossing import first_crossing

Gap = Callable[[Floats, slice], Floats]  # smooth path less threshold: (some draws, time)

_SCOUTS = 16  # draws that find where crossings can happen
_MARGIN = 4.5  # standard deviations
_FEWEST, _MOST = 28, 56  # points there; each costs random numbers under a residual process
_COARSE = np.linspace(0, 1, 5)[1:]  # and before it and after it
_PAST = np.linspace(0, 1, 41)[1:]


def past_ages(gap: Gap, draws: int, age: float, highest: float) -> Floats:
    """Return the few ages at which a path may have crossed unseen, and lastly ``age``.

    They are the peak of the smooth path and the time of the ``highest`` reading.
    """
    peak = age * _PAST[gap(age * _PAST, _scouts(draws)).mean(axis=0).argmax()]
    return np.unique([peak, highest, age])


def passage_ages(
    gap: Gap,
    past: Floats,  # increasing ages, of which the last is the present
    residual: Floats,  # (draw, past)
    further: Floats,  # increasing times from 0 to the horizon
    noise: Residual,
    rng: np.random.Generator,
) -> Floats:
    """Return each draw's age at the first crossing. One in the past is at most the present."""
    age, now = past[-1], residual[:, -1:]
    future = _future_ages(gap, age + np.r_[further[:-1:3], further[-1]], now, noise)
    before, gaps = np.split(gap(np.r_[past, future], slice(None)), [len(past)], axis=1)
    if noise.sd.any():
        gaps = gaps + now + noise.walk(future, age, rng)
        later = _brownian_crossing(future, gaps, noise, rng)
    else:
        later = first_crossing(future, gaps)
    return np.minimum(np.where(before + residual >= 0, past, np.inf).min(axis=1), later)


def _scouts(draws: int) -> slice:
    return slice(None, None, max(1, draws // _SCOUTS))


def _future_ages(gap: Gap, times: Floats, now: Floats, noise: Residual) -> Floats:
    """Spend few points between the first and last of ``times``, and most where paths cross."""
    scouts = _scouts(len(now))
    seen = gap(times, scouts) + now[scouts]
    middle, ticks = seen.mean(axis=0), noise.ticks(times)
    wander = np.mean(noise.sd[scouts] ** 2) * np.maximum(ticks - ticks[0], 0)
    margin = _MARGIN * np.sqrt(np.mean((seen - middle) ** 2, axis=0) + wander)
    possible, certain = np.flatnonzero(middle + margin >= 0), np.flatnonzero(middle - margin >= 0)
    last = max(certain[0], 1) if len(certain) else len(times) - 1
    first = max(possible[0] - 1, 0) if len(possible) else 0
    count = min(max(last - first, _FEWEST), _MOST) if noise.sd.any() else _MOST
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
    """Find the first crossing of a path that is a Brownian bridge from each time to the next.

    A bridge between gaps a and b touches 0 with probability exp(-2 a b / variance), and the odds
    of the share of the step at which it does are inverse Gaussian.
    """
    gaps = np.clip(gaps, -1e100, 1e100)
    variance = noise.sd**2 * np.diff(noise.ticks(times)) + 1e-300
    luck = rng.standard_exponential(variance.shape, np.float32)
    touched = gaps[:, :-1] * gaps[:, 1:] <= variance * luck / 2
    draw, step = np.arange(len(gaps)), touched.argmax(axis=1)
    a, b = np.abs(gaps[draw, step]) + 1e-100, np.abs(gaps[draw, step + 1]) + 1e-100
    ratio, sharpness = a / b, np.clip(np.log(a * b) - np.log(variance[draw, step]), -12, 20)
    odds = ratio * np.maximum(rng.wald(1.0, np.exp(sharpness)), 1e-12)
    crossing = times[step] + np.diff(times)[step] * odds / (1 + odds)
    return np.where(gaps[:, 0] >= 0, times[0], np.where(touched[draw, step], crossing, np.inf))
