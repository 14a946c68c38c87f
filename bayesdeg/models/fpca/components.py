"""The mean and the principal components of signals, from a covariance surface of low rank.

The surface is fitted by penalised maximum likelihood. Smoothing the products of pairs of readings
is biased when signals stop because they failed: late pairs come only from slow units. The
likelihood is not, since whether a signal stops depends only on its readings so far. It also makes
better use of sparse signals.

Times run up to 1, and levels have a range of about 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import block_diag

from bayesdeg.numerics.arrays import Floats, Ints, chunks, group_products, group_sums, spaced
from bayesdeg.numerics.brownian import Noise

MOST_COMPONENTS = 10
LEAST_NOISE = 1e-5

_PIECES = 8  # of the cubic splines of the components
_FINER = 3  # times as many for the mean
_SEARCHED = 6  # components, unless more are asked for
_POINTS = 301
_HANKEL = np.add.outer(np.arange(3), np.arange(3))
_MOST_CURVES = 150  # for choosing the bandwidth
_CANDIDATES = 12
_LEAST = 0.6  # bandwidth, in steps between times


@dataclass(frozen=True)
class Signals:
    """Readings sorted by unit. Every unit has one."""

    unit: Ints
    time: Floats
    level: Floats

    @cached_property
    def bounds(self) -> Ints:
        """Unit i has the readings from bounds[i] up to bounds[i + 1]."""
        return np.searchsorted(self.unit, np.arange(self.unit[-1] + 2))

    @property
    def grid(self) -> Floats:
        """The even times at which curves are tabulated."""
        return np.linspace(self.time.min(), self.time.max(), _POINTS)

    def basis(self, time: Floats, pieces: int) -> Floats:
        """Evaluate cubic B-splines with even knots over the readings' times."""
        place = (time - self.time.min()) / np.ptp(self.time) * pieces
        return BSpline(np.arange(-3.0, pieces + 4), np.eye(pieces + 3), 3)(place)

    @cached_property
    def design(self) -> Floats:
        """The mean's basis, the components' basis, and the level."""
        bases = [self.basis(self.time, pieces) for pieces in (_FINER * _PIECES, _PIECES)]
        return np.column_stack([*bases, self.level])


@dataclass(frozen=True)
class Surface:
    """Signals are ``mean + loadings @ standard normals + noise``, in spline coefficients."""

    signals: Signals
    mean: Floats
    loadings: Floats  # (basis function, component)
    noise: Noise
    stiffness: tuple[float, float] = (1.0, 1.0)  # of the penalties on the mean and the loadings
    freedom: float = 0.0  # the loadings' effective number of parameters

    def components(self, time: Floats) -> Floats:
        """Evaluate the loadings: (time, component)."""
        return self.signals.basis(time, _PIECES) @ self.loadings

    @cached_property
    def _columns(self) -> Floats:
        """The components at the readings, and the demeaned level."""
        design = self.signals.design
        split = len(self.mean)
        return np.column_stack(
            [design[:, split:-1] @ self.loadings, design[:, -1] - design[:, :split] @ self.mean]
        )

    def _posterior(self, noise: Noise) -> tuple[Floats, float]:
        """Return the units' expected scores, and the negative log likelihood."""
        return noise.integrate(self._columns, self.signals.time, self.signals.bounds)

    def loss(self, noise: Noise) -> float:
        """Return the negative log likelihood under this noise."""
        return self._posterior(noise)[1]

    def centred_levels(self) -> Floats:
        """Return the readings less each unit's predicted departure from the mean."""
        signals, noise = self.signals, self.noise
        own = np.sum(self._columns[:, :-1] * self._posterior(noise)[0][signals.unit], axis=1)
        rest = self._columns[:, -1] - own
        return signals.level - own - noise.motion(rest, signals.time, signals.unit)


def most_components(signals: Signals) -> int:
    """Return how many components a criterion may choose: at most one for every four units."""
    return min(_SEARCHED, max(1, (len(signals.bounds) - 1) // 4))


def trapezoid_roots(points: int) -> Floats:
    """Return, as a column, the square roots of the weights of an average over an even grid."""
    return np.sqrt(np.r_[0.5, np.ones(points - 2), 0.5] / (points - 1))[:, None]


def fit_surface(signals: Signals, components: int | None, residual: bool) -> Surface:
    """Add components one at a time, while BIC falls or up to the number asked for."""
    split = _FINER * _PIECES + 3
    size = _PIECES + 3
    design = signals.design[:, :split]
    mean = np.linalg.solve(
        design.T @ design + _penalty(split) + 1e-8 * np.eye(split), design.T @ signals.level
    )
    spread = float(np.std(signals.level - design @ mean)) + LEAST_NOISE
    surface = Surface(signals, mean, np.empty((size, 0)), Noise(spread / 3, residual * spread / 3))
    units = len(signals.bounds) - 1
    best = np.inf
    for count in range(components or most_components(signals)):
        wave = np.cos(count * np.linspace(0, np.pi, size)) if count else np.linspace(0.3, 1.5, size)
        step = 2 * (surface.noise.sigma + surface.noise.sd_residual)
        trial = _converge(
            replace(surface, loadings=np.column_stack([surface.loadings, step * wave]))
        )
        criterion = 2 * trial.loss(trial.noise) + np.log(units) * (
            trial.freedom - count * (count + 1) / 2
        )
        if components is None and criterion >= best:
            break
        surface, best = trial, criterion
    return surface


def _converge(surface: Surface) -> Surface:
    loss = np.inf
    for _ in range(8):
        surface = _improve_curves(surface)
        surface = replace(surface, noise=surface.noise.refit(surface.loss, LEAST_NOISE))
        before = loss
        loss = surface.loss(surface.noise)
        if abs(before - loss) < 0.5:
            break
    return surface


def _penalty(size: int) -> Floats:
    """Penalise third differences, which leaves quadratics free."""
    differences = np.diff(np.eye(size), 3, axis=0)
    return differences.T @ differences


def _improve_curves(surface: Surface, rounds: int = 25) -> Surface:
    """Run parameter-expanded EM, with Fellner and Schall's update of the penalties."""
    signals, mean, loadings = surface.signals, surface.mean, surface.loadings
    (size, count) = loadings.shape
    split = len(mean)
    stiffness = np.array(surface.stiffness)
    white = surface.noise.whiten(signals.design, signals.time, signals.unit)[0]
    sums = group_products(white[:, split:-1], white, signals.bounds)
    cross, own, pull = sums[..., :split], sums[..., split:-1], sums[..., -1]
    shared = white[:, :split].T @ white
    penalties = [_penalty(split), np.kron(np.eye(count), _penalty(size))]
    ranks = np.array([split - 3, count * (size - 3)])
    blocks = [slice(split), slice(split, None)]
    grid = np.linspace(signals.time.min(), signals.time.max(), 4 * split)
    refine = np.linalg.lstsq(signals.basis(grid, split - 3), signals.basis(grid, _PIECES))[0]
    for _ in range(rounds):
        covariance = np.linalg.inv(loadings.T @ own @ loadings + np.eye(count))
        scores = np.einsum("ukl,ul->uk", covariance, (pull - cross @ mean) @ loadings)
        second = covariance + scores[:, :, None] * scores[:, None, :]

        mixed = np.tensordot(scores, cross, (0, 0)).reshape(count * size, split)
        inner = np.tensordot(second, own, (0, 0)).transpose(0, 2, 1, 3).reshape(count * size, -1)
        system = np.block([[shared[:, :split], mixed.T], [mixed, inner]])
        system += block_diag(*map(np.multiply, stiffness, penalties)) + 1e-2 * np.eye(len(system))
        inverse = np.linalg.inv(system)
        solution = np.linalg.solve(system, np.r_[shared[:, -1], (scores.T @ pull).ravel()])
        lost = stiffness * [
            np.sum(inverse[b, b] * p) for b, p in zip(blocks, penalties, strict=True)
        ]
        rough = np.array(
            [solution[b] @ p @ solution[b] for b, p in zip(blocks, penalties, strict=True)]
        )
        stiffness = np.clip(np.maximum(ranks - lost, 1e-3) / (np.abs(rough) + 1e-14), 1.0, 1e10)

        # Moving the scores' own mean and covariance into the curves speeds EM up greatly.
        loadings = solution[split:].reshape(count, size).T
        middle = scores.mean(axis=0)
        mean = solution[:split] + refine @ loadings @ middle
        loadings = loadings @ np.linalg.cholesky(second.mean(axis=0) - np.outer(middle, middle))
    freedom = float(count * size - lost[1])
    return Surface(signals, mean, loadings, surface.noise, (stiffness[0], stiffness[1]), freedom)


@dataclass(frozen=True)
class Components:
    """Curves on an even grid. They are linear between its points and beyond its ends."""

    grid: Floats
    table: Floats  # (grid, 1 + component): the mean, then eigenfunctions whose mean square is 1

    def __call__(self, time: Floats) -> Floats:
        """Evaluate: (time, 1 + component)."""
        place = (time - self.grid[0]) * ((len(self.grid) - 1) / (self.grid[-1] - self.grid[0]))
        piece = np.searchsorted(self.grid, time, side="right")
        left = np.maximum(piece - 1, 0)
        rise = (place - left)[:, None] * self._slopes.take(piece, axis=0)
        return self.table.take(left, axis=0) + rise

    @cached_property
    def _slopes(self) -> Floats:
        """Per step: before the grid, between its points, and after it."""
        # The slope of the last twentieth is steadier than that at the very end.
        edge = (len(self.grid) - 1) // 20
        table = self.table
        early = table[edge] - table[0]
        late = table[-1] - table[-1 - edge]
        return np.vstack([early / edge, np.diff(table, axis=0), late / edge])


@dataclass(frozen=True)
class Decomposition:
    """Point estimates on the scaled data."""

    curves: Components
    sd_score: Floats
    noise: Noise
    bandwidth: float


def decompose(signals: Signals, components: int | None, residual: bool) -> Decomposition:
    """Estimate the covariance, and smooth the mean from readings freed of their units' parts.

    Taking those parts off first keeps units that stop early from biasing the late mean.
    """
    surface = fit_surface(signals, components, residual)
    grid = signals.grid
    centred = surface.centred_levels()
    bandwidth = choose_bandwidth(signals.unit, signals.time, centred)
    mean = local_quadratic(signals.time, centred, grid, bandwidth)
    weight = trapezoid_roots(len(grid))
    shapes, sd, _ = np.linalg.svd(weight * surface.components(grid), full_matrices=False)
    shapes *= np.where(shapes[-1] < 0, -1, 1) / weight
    # A component that the data lack still needs a scale, and the noise's is the natural one.
    least = (surface.noise.sigma + surface.noise.sd_residual) / np.sqrt(len(signals.time))
    return Decomposition(
        Components(grid, np.column_stack([mean, shapes])),
        np.maximum(sd, least),
        surface.noise,
        bandwidth,
    )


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
    unit = np.searchsorted(sample, unit[kept])
    time = time[kept]
    level = level[kept]
    bounds = np.searchsorted(unit, np.arange(len(sample) + 1))
    distinct = np.unique(time)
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
