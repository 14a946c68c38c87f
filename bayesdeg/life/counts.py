"""The number of failures among independent units with different probabilities."""

from __future__ import annotations

import numpy as np

from bayesdeg.arrays import Floats

_NEGLIGIBLE = 1e-13
_DIRECT = 24  # longer distributions are convolved by FFT


def count_distribution(chances: Floats) -> Floats:
    """Sum the Poisson-binomial distributions of the rows of (draw, unit): (count,)."""
    total = np.zeros(chances.shape[1] + 1)
    if chances.dtype == bool or not chances.size:
        return total + np.bincount(chances.sum(axis=1).astype(int), minlength=len(total))
    # (count, group of units, draw): groups are joined in pairs until one is left.
    table = np.stack([1 - chances.T, chances.T])
    while table.shape[1] > 1:
        if table.shape[1] % 2:
            table = np.pad(table, ((0, 0), (0, 1), (0, 0)))
            table[0, -1] = 1.0
        table = _convolve(*np.split(table, 2, axis=1))
        table = table[: np.flatnonzero(table.max(axis=(1, 2)) > _NEGLIGIBLE)[-1] + 1]
    summed = np.maximum(table[: len(total), 0], 0).sum(axis=1)
    total[: len(summed)] = summed
    return total


def _convolve(one: Floats, other: Floats) -> Floats:
    if len(one) > _DIRECT:
        from scipy.signal import fftconvolve

        return fftconvolve(one, other, axes=0)
    joined = np.zeros((2 * len(one) - 1, *one.shape[1:]))
    for count, chance in enumerate(one):
        joined[count : count + len(other)] += chance * other
    return joined


def count_quantile(distributions: Floats, probability: float) -> np.ndarray:
    """Return the least count of each row (query, count) that is this likely to be enough."""
    return (np.cumsum(distributions, axis=1) < probability - 1e-12).sum(axis=1)
