"""The distribution of the number of failures, from each unit's chance of failing."""

from __future__ import annotations

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, chunks

_TINY = 1e-13
_DIRECT = 24  # longer distributions are convolved by FFT
_MANY = 200  # units, from which the series pays
_TERMS = 7
_SERIES_ERROR = 1e-7  # of any probability


def count_distribution(chances: Floats) -> Floats:
    """Sum the Poisson-binomial distributions of the rows of (draw, unit): (count,)."""
    total = np.zeros(chances.shape[1] + 1)
    if chances.dtype == bool or not chances.size:
        return total + np.bincount(chances.sum(axis=1).astype(int), minlength=len(total))
    found = _by_series(chances) if chances.shape[1] >= _MANY else None
    first, summed = found or (0, _by_convolution(chances))
    summed = summed[: len(total) - first]
    total[first : first + len(summed)] = np.maximum(summed, 0)
    return total


def grouped_distribution(counts: Ints, chances: Floats) -> Floats:
    """Do as ``count_distribution`` where each column stands for so many units.

    The generating function is a product of powers, which is inverted over the likely counts.
    """
    total = np.zeros(counts.sum() + 1)
    mean = chances @ counts
    variance = (chances * (1 - chances)) @ counts
    half_width = 8 * np.sqrt(variance) + 20
    # Draws with like means go together, so that their range of counts is short.
    for rows in np.array_split(np.argsort(mean), len(mean) // 25 + 1):
        first = int(max((mean - half_width)[rows].min(), 0))
        size = 2 * int((min((mean + half_width)[rows].max(), len(total)) - first) // 2 + 1)
        angle = -2 * np.pi * np.arange(size // 2 + 1) / size
        angle = angle[: np.sum(variance[rows].min() * (1 - np.cos(angle)) < 35)]
        logs = np.tile(-1j * first * angle, (len(rows), 1))
        step = np.exp(1j * angle) - 1
        for part in chunks(len(counts), 4 * logs.size):
            terms = np.log(1 + 1e-300j + chances[rows, part, None] * step)
            logs += counts[part] @ terms
        summed = np.fft.irfft(np.exp(logs).sum(axis=0), size)[: len(total) - first]
        total[first : first + len(summed)] += np.maximum(summed, 0)
    return total


def count_quantile(distributions: Floats, probability: float) -> np.ndarray:
    """Return the least count of each row (query, count) that is this likely to be enough."""
    return (np.cumsum(distributions, axis=1) < probability - 1e-12).sum(axis=1)


def _by_series(chances: Floats) -> tuple[int, Floats] | None:
    """Return the least likely count and the distribution from there, if a short series will do.

    The log of the generating function is the sum of log(1 + p (z - 1)). Its power series needs
    only the sums of the chances' powers. Units that will probably fail are counted down instead.
    """
    likely = chances > 0.5
    certain = np.count_nonzero(likely, axis=1)[:, None]
    rising = _power_sums(chances)
    falling = np.zeros((len(chances), _TERMS + 1))
    if certain.any():
        rising = _power_sums(chances * ~likely)
        falling = _power_sums((1 - chances) * likely)
    both = rising + falling
    mean = certain[:, 0] + rising[:, 0] - falling[:, 0]
    variance = both[:, 0] - both[:, 1]
    # The first term left out matters most where |z - 1| is this, as the function fades beyond.
    worst = np.minimum(np.sqrt((_TERMS + 1) / np.maximum(variance, 1e-300)), 2)
    error = both[:, -1] * worst ** (_TERMS + 1) * np.exp(-variance * worst**2 / 2) / (_TERMS + 1)
    if error.mean() > _SERIES_ERROR:
        return None

    half_width = 8 * np.sqrt(variance) + 20
    first = int(max((mean - half_width).min(), 0))
    size = 2 * int(((mean + half_width).max() - first) // 2 + 1)
    angle = -2 * np.pi * np.arange(size // 2 + 1) / size
    angle = angle[: np.sum(variance.min() * (1 - np.cos(angle)) < 35)]
    order = np.arange(1, _TERMS + 1)[:, None]
    terms = -((1 - np.exp(1j * angle)) ** order) / order
    logs = rising[:, :-1] @ terms + falling[:, :-1] @ terms.conj() + 1j * (certain - first) * angle
    return first, np.fft.irfft(np.exp(logs).sum(axis=0), size)


def _power_sums(chances: Floats) -> Floats:
    """Return the sums over units of the first few powers: (draw, power)."""
    squares = chances * chances
    powers = [np.ones((1, chances.shape[1])), chances, squares, squares * chances, squares**2]
    pairs = [(powers[k // 2], powers[k - k // 2]) for k in range(1, _TERMS + 2)]
    return np.column_stack([np.vecdot(*pair) for pair in pairs])


def _by_convolution(chances: Floats) -> Floats:
    # (count, group of units, draw): groups are joined in pairs until one is left.
    table = np.stack([1 - chances.T, chances.T])
    while table.shape[1] > 1:
        if table.shape[1] % 2:
            table = np.pad(table, ((0, 0), (0, 1), (0, 0)))
            table[0, -1] = 1.0
        table = _convolve(*np.split(table, 2, axis=1))
        table = table[: np.flatnonzero(table.max(axis=(1, 2)) > _TINY)[-1] + 1]
    return np.maximum(table[:, 0], 0).sum(axis=1)


def _convolve(one: Floats, other: Floats) -> Floats:
    if len(one) > _DIRECT:
        from scipy.signal import fftconvolve

        return fftconvolve(one, other, axes=0)
    joined = np.zeros((2 * len(one) - 1, *one.shape[1:]))
    for count, chance in enumerate(one):
        joined[count : count + len(other)] += chance * other
    return joined
