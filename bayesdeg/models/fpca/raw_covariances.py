"""Principal components as Zhou et al. (2011) estimate them, from smoothed raw covariances.

A raw covariance is the product of two demeaned readings of one unit. Those of two different
readings are free of white noise, and a local linear smooth of them is the covariance surface.
The squares exceed that surface by the noise's variance.

The kernel is a product of normal ones, so a sum over a unit's pairs is a product of sums over its
readings, less the terms that pair a reading with itself. No pair is ever listed for smoothing.

Times run up to 1, and levels have a range of about 1.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayesdeg.models.fpca.components import (
    LEAST_NOISE,
    Components,
    Decomposition,
    Signals,
    choose_bandwidth,
    local_quadratic,
    most_components,
    trapezoid_roots,
)
from bayesdeg.numerics.arrays import Floats, Mask, group_sums, spaced
from bayesdeg.numerics.brownian import Noise

_POINTS = 51  # along each side of the surface
_FOLDS = 10  # groups of curves that are left out in turn
_CANDIDATES = 10
_MOST_SCORED = 60  # readings of a left-out curve

# Local polynomials in the distances (a, b) from a grid point. A term maps powers to coefficients.
_Term = dict[tuple[int, int], float]
_PLANE: list[_Term] = [{(0, 0): 1}, {(1, 0): 1}, {(0, 1): 1}]
# Straight along the diagonal, and a parabola across it: 1, a + b and (a - b)^2.
_RIDGE: list[_Term] = [{(0, 0): 1}, {(1, 0): 1, (0, 1): 1}, {(2, 0): 1, (1, 1): -2, (0, 2): 1}]


def decompose_smoothed(signals: Signals, components: int | None) -> Decomposition:
    """Smooth the mean and then the raw covariances, and let AIC choose how many components."""
    grid = signals.grid
    bandwidth = choose_bandwidth(signals.unit, signals.time, signals.level)
    mean = local_quadratic(signals.time, signals.level, grid, bandwidth)
    demeaned = replace(signals, level=signals.level - np.interp(signals.time, grid, mean))

    side = np.linspace(grid[0], grid[-1], _POINTS)
    width = _choose_width(demeaned, side)
    across = _interpolation(grid, side)
    weight = trapezoid_roots(len(grid))
    surface = across @ smooth_covariance(demeaned, side, width) @ across.T
    variances, shapes = np.linalg.eigh(weight * surface * weight.T)
    count = components or most_components(signals)
    variances, shapes = variances[::-1][:count], shapes[:, ::-1][:, :count]
    shapes = shapes * np.where(shapes[-1] < 0, -1, 1) / weight

    # A smoothed surface need not be a covariance, so some eigenvalues may be negative.
    sd = np.sqrt(np.maximum(variances, 0.0))
    loadings = Components(grid, shapes * sd)(signals.time)
    noise = _noise(demeaned, loadings, side, width)
    if components is None:
        count = 1 + int(
            np.argmin([aic(demeaned, loadings[:, : k + 1], noise) for k in range(count)])
        )
    return Decomposition(
        Components(grid, np.column_stack([mean, shapes[:, :count]])),
        np.maximum(sd[:count], noise.sigma / np.sqrt(len(signals.time))),
        noise,
        bandwidth,
    )


def smooth_covariance(demeaned: Signals, side: Floats, width: float) -> Floats:
    """Return the local linear smooth of the raw covariances, on a square grid."""
    return _intercepts(_pair_sums(demeaned, side, width, 3), _PLANE)


def noise_variance(demeaned: Signals, side: Floats, width: float) -> float:
    """Return by how much the squares exceed the surface, over the middle half of the times.

    A covariance peaks along its diagonal. A plane would flatten the peak and pass it off as noise.
    """
    middle = side[len(side) // 4 : len(side) - len(side) // 4]
    sums = np.diagonal(_pair_sums(demeaned, middle, width, 5), axis1=-2, axis2=-1)
    # A reading paired with itself lies on the diagonal, where the kernel is narrower by root 2.
    kernel = _kernel(demeaned.time, middle, width / np.sqrt(2), 3)
    squares = np.array([kernel.sum(axis=1), demeaned.level**2 @ kernel])[:, :, None]
    return float(np.mean(_intercepts(squares, _PLANE[:2]) - _intercepts(sums, _RIDGE)))


def aic(demeaned: Signals, loadings: Floats, noise: Noise) -> float:
    """Return the modified AIC, whose likelihood is that of the readings given predicted scores."""
    columns = np.column_stack([loadings, demeaned.level])
    scores = noise.integrate(columns, demeaned.time, demeaned.bounds)[0]
    errors = demeaned.level - np.sum(loadings * scores[demeaned.unit], axis=1)
    return float(np.sum((errors / noise.sigma) ** 2)) + 2 * loadings.shape[1]


def _noise(demeaned: Signals, loadings: Floats, side: Floats, width: float) -> Noise:
    """Take the noise from the diagonal, but no less than all the components leave unexplained.

    The diagonal gives it as a small difference of large numbers, which is often below 0.
    """
    columns = np.column_stack([loadings, demeaned.level])
    left = Noise(float(demeaned.level.std()) + LEAST_NOISE).refit(
        lambda noise: noise.integrate(columns, demeaned.time, demeaned.bounds)[1], LEAST_NOISE
    )
    return Noise(float(np.sqrt(max(noise_variance(demeaned, side, width), left.sigma**2))))


def _choose_width(demeaned: Signals, side: Floats) -> float:
    """Return the bandwidth with which the other curves best predict a curve's raw covariances."""
    fold = demeaned.unit % _FOLDS
    folds = [_some(demeaned, fold == k) for k in np.unique(fold)]
    scored = [_scored_pairs(part) for part in folds]

    def error(width: float) -> float:
        sums = [_pair_sums(part, side, width, 3) for part in folds]
        total = sum(sums)
        misfit = 0.0
        for own, (first, second, raw) in zip(sums, scored, strict=True):
            surface = _intercepts(total - own, _PLANE)
            misfit += np.sum((raw - _bilinear(surface, side, first, second)) ** 2)
        return float(misfit)

    step = max(side[1] - side[0], np.median(np.diff(np.unique(demeaned.time))))
    return min(np.geomspace(0.75 * step, np.ptp(side) / 2, _CANDIDATES).tolist(), key=error)


def _some(signals: Signals, kept: Mask) -> Signals:
    unit = np.unique(signals.unit[kept], return_inverse=True)[1]
    return Signals(unit, signals.time[kept], signals.level[kept])


def _scored_pairs(demeaned: Signals) -> tuple[Floats, Floats, Floats]:
    """Return the two times and the raw covariance of pairs of readings, thinning long signals."""
    pairs = []
    for start, count in zip(demeaned.bounds, np.diff(demeaned.bounds), strict=False):
        rows = start + spaced(count, _MOST_SCORED)
        pairs.append(rows[np.array(np.triu_indices(len(rows), 1))])
    first, second = np.hstack(pairs)
    return (
        demeaned.time[first],
        demeaned.time[second],
        demeaned.level[first] * demeaned.level[second],
    )


def _bilinear(surface: Floats, side: Floats, first: Floats, second: Floats) -> Floats:
    from scipy.ndimage import map_coordinates

    places = (np.array([first, second]) - side[0]) / (side[1] - side[0])
    return map_coordinates(surface, places, order=1, mode="nearest")


def _interpolation(time: Floats, side: Floats) -> Floats:
    """Return the matrix that takes values at ``side`` to a cubic spline's at these times."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(side, np.eye(len(side)))(time)


def _kernel(time: Floats, side: Floats, width: float, powers: int) -> Floats:
    """Return the kernel times each power of the distance: (power, reading, grid point)."""
    distance = (time[:, None] - side) / width
    terms = np.empty((powers, *distance.shape))
    terms[0] = np.exp(-np.minimum(distance**2, 200) / 2)
    for power in range(1, powers):
        terms[power] = terms[power - 1] * distance
    return terms


def _pair_sums(demeaned: Signals, side: Floats, width: float, powers: int) -> Floats:
    """Sum kernel * a^p * b^q over pairs, alone and times the raw covariance: (2, p, q, a, b)."""
    kernel = _kernel(demeaned.time, side, width, powers).swapaxes(0, 1)
    sums = []
    for terms in (kernel, kernel * demeaned.level[:, None, None]):
        each = terms.reshape(len(terms), -1)
        units = group_sums(each, demeaned.bounds)
        sums.append(units.T @ units - each.T @ each)
    return np.reshape(sums, (2, powers, len(side), powers, len(side))).swapaxes(2, 3)


def _intercepts(sums: Floats, terms: list[_Term]) -> Floats:
    """Solve each grid point's weighted least squares. Where no pair is near, the answer is 0."""
    weights, values = sums

    def total(table: Floats, left: _Term, right: _Term) -> Floats:
        return np.sum(
            [
                x * y * table[p + r, q + s]
                for (p, q), x in left.items()
                for (r, s), y in right.items()
            ],
            axis=0,
        )

    normal = np.array([[total(weights, left, right) for right in terms] for left in terms])
    pull = np.array([total(values, term, terms[0]) for term in terms])
    normal = np.moveaxis(normal, (0, 1), (-2, -1))
    pull = np.moveaxis(pull, 0, -1)
    ridge = (1e-10 * weights[0, 0].max() + 1e-12) * np.eye(len(terms))
    return np.linalg.solve(normal + ridge, pull[..., None])[..., 0, 0]
