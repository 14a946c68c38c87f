"""Local quadratic smoothing of pooled curves, with a bandwidth chosen by leaving curves out."""

from __future__ import annotations

import numpy as np

from bayesdeg.arrays import Floats, Ints, chunks, group_sums, spaced

_HANKEL = np.add.outer(np.arange(3), np.arange(3))
_MOST_CURVES = 150  # for choosing the bandwidth
_CANDIDATES = 10


def local_quadratic(time: Floats, level: Floats, grid: Floats, bandwidth: float) -> Floats:
    """Smooth with a normal kernel whose sd is ``bandwidth``."""
    parts = chunks(len(time), 8 * len(grid))
    moments = sum(_moments(time[p], level[p], grid, bandwidth).sum(axis=0) for p in parts)
    return _solve(np.asarray(moments))[:, 0]


def choose_bandwidth(unit: Ints, time: Floats, level: Floats) -> float:
    """Return the bandwidth with which the other curves best predict each curve."""
    distinct, units = np.unique(time), np.unique(unit)
    width = distinct[-1] - distinct[0]
    grid = np.linspace(distinct[0], distinct[-1], 61)
    least = max(0.6 * np.diff(distinct).max(), width / 60)
    sample = units[spaced(len(units), min(_MOST_CURVES, max(10, 8000 * len(units) // len(time))))]
    kept = np.isin(unit, sample)
    unit, time, level = np.searchsorted(sample, unit[kept]), time[kept], level[kept]
    bounds = np.searchsorted(unit, np.arange(len(sample) + 1))
    nearest = np.rint((time - grid[0]) / (grid[1] - grid[0])).astype(np.intp)

    def error(bandwidth: float) -> float:
        own = group_sums(_moments(time, level, grid, bandwidth), bounds)
        local = _solve((own.sum(axis=0) - own)[unit, nearest])
        predicted = np.polynomial.polynomial.polyval(
            (time - grid[nearest]) / bandwidth, local.T, tensor=False
        )
        return float(np.sum((level - predicted) ** 2))

    return min(np.geomspace(least, max(width, least), _CANDIDATES).tolist(), key=error)


def _moments(time: Floats, level: Floats, grid: Floats, bandwidth: float) -> Floats:
    """Return each reading's terms of the normal equations: (reading, grid, 5 + 3)."""
    distance = (time[:, None] - grid) / bandwidth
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
