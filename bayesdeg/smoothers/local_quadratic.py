"""Local quadratic smoothing of pooled curves, with a bandwidth chosen by leaving curves out."""

from __future__ import annotations

import numpy as np

from bayesdeg.arrays import Floats, Ints, chunks, group_sums, spaced

_HANKEL = np.add.outer(np.arange(3), np.arange(3))
_MOST_CURVES = 150  # for choosing the bandwidth
_CANDIDATES = 12
_LEAST = 0.6  # bandwidth, in steps between times


def local_quadratic(time: Floats, level: Floats, grid: Floats, bandwidth: float) -> Floats:
    """Smooth with a normal kernel whose sd is ``bandwidth``, or more where times are sparse."""
    widths = np.maximum(bandwidth, _least_widths(time, grid))
    parts = chunks(len(time), 8 * len(grid))
    moments = sum(_moments(time[p], level[p], grid, widths).sum(axis=0) for p in parts)
    return _solve(np.asarray(moments))[:, 0]


def choose_bandwidth(unit: Ints, time: Floats, level: Floats) -> float:
    """Return the bandwidth with which the other curves best predict each curve."""
    units = np.unique(unit)
    sample = units[spaced(len(units), min(_MOST_CURVES, max(10, 8000 * len(units) // len(time))))]
    kept = np.isin(unit, sample)
    unit, time, level = np.searchsorted(sample, unit[kept]), time[kept], level[kept]
    bounds, distinct = np.searchsorted(unit, np.arange(len(sample) + 1)), np.unique(time)
    grid = distinct[spaced(len(distinct), 61)]
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, time)
    floor = _least_widths(time, grid)

    def error(bandwidth: float) -> float:
        widths = np.maximum(bandwidth, floor)
        own = group_sums(_moments(time, level, grid, widths), bounds)
        local = _solve((own.sum(axis=0) - own)[unit, nearest])
        place = (time - grid[nearest]) / widths[nearest]
        predicted = np.polynomial.polynomial.polyval(place, local.T, tensor=False)
        return float(np.sum((level - predicted) ** 2))

    least = max(_LEAST * np.diff(distinct).min(), np.quantile(np.diff(grid), 0.2) / 2)
    return min(np.geomspace(least, np.ptp(time), _CANDIDATES).tolist(), key=error)


def _least_widths(time: Floats, grid: Floats) -> Floats:
    """Return the narrowest kernels that reach the three times that a quadratic needs."""
    distinct = np.unique(time)
    around = np.searchsorted(distinct, grid)[:, None] + np.arange(6)
    distances = np.abs(np.pad(distinct, 3, constant_values=np.inf)[around] - grid[:, None])
    return _LEAST / 2 * np.sort(distances, axis=1)[:, min(2, len(distinct) - 1)]


def _moments(time: Floats, level: Floats, grid: Floats, widths: Floats) -> Floats:
    """Return each reading's terms of the normal equations: (reading, grid, 5 + 3)."""
    distance = (time[:, None] - grid) / widths
    terms = np.empty((8, *distance.shape))
    terms[0] = np.exp(-np.minimum(distance**2, 1000) / 2)
    for power in range(1, 5):
        terms[power] = terms[power - 1] * distance
    terms[5:] = terms[:3] * level[:, None]
    return terms.transpose(1, 2, 0)


def _solve(moments: Floats) -> Floats:
    """Return the local polynomials. A trace of ridge covers windows with under three times."""
    ridge = np.diag([0, 1e-11, 1e-9]) * moments[:, :1, None] + 1e-300 * np.eye(3)
    return np.linalg.solve(moments[:, _HANKEL] + ridge, moments[:, 5:, None])[..., 0]
