"""The law of paths with random coefficients, and its exact forms for the four built-in paths."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.life.crossing import first_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.parametric.metropolis import drawn_by_metropolis
from bayesdeg.models.parametric.scales import AnyFormula, FormulaScales
from bayesdeg.numerics.arrays import Floats, Ints, Mask, spaced
from bayesdeg.numerics.brownian import Residual
from bayesdeg.numerics.formulas import (
    Formula,
    fit_units,
)
from bayesdeg.numerics.normals import covariance_root, far_out
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings
from bayesdeg.paths.smooth import RisingPaths, SmoothPaths, noise_of

_NODES = 64  # for the coefficients that are not integrated exactly
_MOST_NODES = 2**14
_SHARP = 0.15  # sd of the exact part, over that of the rest
_PARTICLES = 800  # for up to 1,000 draws, and in proportion beyond
_MOVES = 5
_TAILS = 6.0  # degrees of freedom of the particles' distribution


@dataclass(frozen=True)
class FormulaLaw(PathLaw, Generic[AnyFormula]):
    """A path is a formula. K of its terms are jointly normal, and any others are common."""

    scales: FormulaScales[AnyFormula]
    mean: Floats  # (draw, K)
    common: Floats  # (draw, common term)
    root: Floats  # (draw, K, K)
    noise: Residual  # in the data's units
    sampled: Floats | None  # the fitted units' coefficients: (unit, K, draw)

    @classmethod
    def of(cls, record: Record, scales: FormulaScales[AnyFormula]) -> Self:
        """Build from a fit's draws."""
        size = scales.size
        shift, factor = scales.shift[:size], scales.factor[:size]
        sampled = ((record.draws("coefficient") - shift) / factor).transpose(1, 2, 0)
        mean = record.draws("mean")
        common = record.draws("common") if scales.formula.shared else mean[:, :0]
        return cls(
            scales,
            (mean - shift) / factor,
            (common - scales.shift[size:]) / scales.factor[size:],
            covariance_root(record.draws("sd"), record.draws) / factor[:, None],
            noise_of(record),
            None if record.classical else sampled,  # estimates have no spread
        )

    @property
    def initial_level(self) -> Floats:
        """The level at age 0 of a unit with the mean coefficients."""
        return FormulaCurves(self, self.mean.T[None]).of_unit(0, np.zeros(1))[:, 0]

    @property
    def sigma(self) -> Floats:
        """The noise on the scaled data: (draw,)."""
        return self.noise.sigma[:, 0] / self.scales.span

    @property
    def spread(self) -> Floats:
        """The covariance of a new unit's coefficients, over all draws."""
        within = np.mean(self.root @ self.root.swapaxes(1, 2), axis=0)
        return within + np.atleast_2d(np.cov(self.mean.T, bias=True))

    def __len__(self) -> int:
        return len(self.mean)  # without computing initial_level

    def take(self, draws: Ints) -> Self:
        """Keep these draws."""
        sampled = None if self.sampled is None else self.sampled[..., draws]
        kept: dict[str, Any] = {k: getattr(self, k)[draws] for k in ("mean", "common", "root")}
        return replace(self, noise=self.noise.take(draws), sampled=sampled, **kept)

    def with_common(self, own: Floats, draws: slice = slice(None)) -> Floats:
        """Add each draw's common terms to (K, draw, any) coefficients."""
        if not self.common.size:
            return own
        common = self.common.T[:, draws, None]
        return np.concatenate([own, np.broadcast_to(common, (len(common), *own.shape[1:]))])

    def condition(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Draw each unit's coefficients."""
        return self._paths(self._update(readings.measured, streams), readings, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> SmoothPaths:
        """Use the coefficients that the sampler drew."""
        if self.sampled is None:
            return self.condition(readings, streams)
        return self._paths(self.sampled, readings, streams)

    def of_fitted(self, units: slice) -> Self:
        """Keep the sampled coefficients of these units."""
        return self if self.sampled is None else replace(self, sampled=self.sampled[units])

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the life of a unit with the mean coefficients."""
        grid = time_grid(self.scales.duration, 10 * self.scales.duration)
        median = np.median(np.hstack([self.mean, self.common]), axis=0)
        typical = self.unscaled(median[:, None], grid)
        limit = threshold.take(spaced(len(self), 20)).levels(grid)
        return float(first_crossing(grid, typical - np.median(limit, axis=0)))

    def scaled(self, level: Floats) -> Floats:
        """Restate rising levels."""
        return (level - self.scales.formula.sign * self.scales.origin) / self.scales.span

    def unscaled(self, terms: Floats, time: Floats) -> Floats:
        """Return the rising level of paths with these terms."""
        scales = self.scales
        level = scales.formula(terms, time / scales.duration)
        return scales.formula.sign * scales.origin + scales.span * level

    @abstractmethod
    def _paths(self, coefficients: Floats, readings: Readings, streams: Streams) -> SmoothPaths:
        """Return the paths of units with these (unit, K, draw) coefficients."""

    def _update(self, readings: Readings, streams: Streams) -> Floats:
        """Draw units' coefficients given their readings: (unit, K, draw)."""
        return drawn_by_metropolis(self, readings, streams)


@dataclass(frozen=True)
class BuiltInLaw(FormulaLaw[Formula]):
    """The built-in paths only rise, and can be solved for their second coefficient."""

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Tabulate the share of coefficients whose path has crossed.

        A point estimate is one draw many times over, so it can have many more nodes. Others need
        more where the exact part of the integral smooths little, as two-stage estimates with a
        nearly singular covariance do. Those make do with fewer times.
        """
        draws = spaced(len(self), MOST_DRAWS)
        grid = window.grid
        nodes = max(_NODES * (self.mean.shape[1] - 1), 1)
        if nodes > 1 and (self.mean == self.mean[0]).all():
            draws, nodes = draws[:1], _MOST_NODES
        law = self.take(draws)
        threshold = threshold.take(draws)
        if not 1 < nodes < _MOST_NODES or not law.is_sharp(threshold, window.typical_life):
            return TabledCdf(grid, law.failing(grid, threshold, nodes))
        grid = threshold.refine(np.r_[grid[:-1:4], grid[-1]])
        table = np.clip(law.failing(grid, threshold, 8 * nodes), 1e-9, 1 - 1e-15)
        return TabledCdf(grid, np.where(table > 1e-9, ndtri(table), -8.0), probit=True)

    def failing(self, grid: Floats, threshold: Threshold, count: int) -> Floats:
        """Return the share failed (draw, time), from this many nodes.

        Every path rises with its second coefficient, which is integrated exactly.
        """
        formula = self.scales.formula
        (nodes, sd) = self._nodes(count)
        limit = self.scaled(threshold.levels(grid)) + np.zeros(len(grid))
        own = formula.free_start * threshold.start_weight * (nodes[0] - self.mean[:, :1])
        least = np.full(nodes.shape[1:], np.inf)
        table = np.empty((len(self.mean), len(grid)))
        for i, time in enumerate(grid / self.scales.duration):
            np.minimum(least, formula.needed(nodes, time, limit[:, [i]] + own), out=least)
            table[:, i] = ndtr((nodes[int(formula.free_start)] - least) / sd).mean(axis=1)
        return table

    def is_sharp(self, threshold: Threshold, age: float) -> bool:
        """Say whether, in many draws, the other coefficients all but decide a unit's fate."""
        formula = self.scales.formula
        (nodes, sd) = self._nodes(_NODES)
        time = np.full(1, min(age, 10 * self.scales.duration))
        limit = self.scaled(threshold.levels(time))
        needed = formula.needed(nodes, time / self.scales.duration, limit)
        margin = np.clip(nodes[int(formula.free_start)] - needed, -1e100, 1e100)
        low, high = np.quantile(margin, [0.16, 0.84], axis=1)
        return bool(np.mean(sd[:, 0] < _SHARP * (high - low) / 2) > 0.2)

    def _nodes(self, count: int) -> tuple[Floats, Floats]:
        """Spread (K, draw, node) coefficients evenly, with the second at its mean given the rest.

        Also return its sd about that: (draw, 1).
        """
        second = int(self.scales.formula.free_start)
        size = self.mean.shape[1]
        order = [k for k in range(size) if k != second] + [second]
        root = np.linalg.cholesky((self.root @ self.root.swapaxes(1, 2))[:, order][:, :, order])
        normals = np.zeros((size, count))
        if size > 1:
            normals[:-1] = ndtri(qmc.Sobol(size - 1, scramble=False).random(count).T + 0.5 / count)
            normals[:-1] /= normals[:-1].std(axis=1, keepdims=True)
        nodes = self.mean[:, :, None] + (root @ normals)[:, np.argsort(order)]
        return nodes.swapaxes(0, 1), root[:, -1:, -1]

    def _paths(self, coefficients: Floats, readings: Readings, streams: Streams) -> SmoothPaths:
        return RisingPaths(FormulaCurves(self, coefficients), self.noise, readings, streams, False)

    def _update(self, readings: Readings, streams: Streams) -> Floats:
        drawn = self._by_particles(readings.exact, streams)
        if readings.side is not None:
            for unit in np.unique(readings.unit_index[readings.side != 0]):
                drawn[unit] = super()._update(readings.part(slice(unit, unit + 1)), streams)[0]
        return drawn

    def _by_particles(self, readings: Readings, streams: Streams) -> Floats:
        """Draw units' coefficients given exact readings: (unit, K, draw).

        Particles around each unit's mode are weighted to its posterior under the average
        population. Metropolis moves among them then bring in each draw's own parameters.
        """
        formula, bounds, sigma = self.scales.formula, readings.bounds, self.sigma
        time = readings.time / self.scales.duration
        level = self.scaled(readings.level)
        middle = self.mean.mean(axis=0)
        variance = float(np.mean(sigma**2))
        precision = np.linalg.inv(self.spread)
        fits = fit_units(formula, bounds, time, level, middle, middle, variance * precision)
        roots = np.linalg.cholesky(np.linalg.inv(fits.weight / variance + precision))
        whiten = np.linalg.inv(self.root).transpose(1, 2, 0).copy()
        size = len(middle)
        count = max(_PARTICLES, _PARTICLES * len(self.mean) // MOST_DRAWS)
        centres = self.mean.T[:, None].copy()
        shares = np.linspace(0, 1, _MOVES * len(self.mean) + 2)[1:-1]
        drawn = np.empty((len(roots), size, len(self.mean)))
        for i, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
            rng = streams("unit", readings.units[i])
            shocks = rng.standard_normal((size, count)) / np.sqrt(
                rng.chisquare(_TAILS, count) / _TAILS
            )
            particles = fits.coefficients[i][:, None] + roots[i] @ shocks
            squares = np.sum(
                (level[rows, None] - formula(particles, time[rows, None])) ** 2, axis=0
            )
            distance = np.sum(
                (particles - middle[:, None]) * (precision @ (particles - middle[:, None])), axis=0
            )
            # Heavier tails than any one draw's, as a proposal should have.
            average = -(squares - squares.min()) / (2.4 * variance) - 15 * np.log1p(distance / 30)
            weight = average + (_TAILS + size) / 2 * np.log1p(np.sum(shocks**2, axis=0) / _TAILS)
            mass = np.cumsum(np.exp(weight - weight.max()))
            tries = rng.permutation(np.searchsorted(mass, mass[-1] * shares)).reshape(_MOVES, -1)
            apart = particles.take(tries, axis=1) - centres
            white = sum(whiten[:, k, None] * apart[k] for k in range(size))
            log_weight = (
                -(np.sum(white**2, axis=0) + squares[tries] / sigma**2) / 2 - average[tries]
            )
            chosen, best = tries[0], log_weight[0]
            for other, new, slack in zip(
                tries[1:],
                log_weight[1:],
                rng.standard_exponential(log_weight[1:].shape),
                strict=True,
            ):
                chosen = np.where(new + slack > best, other, chosen)
                best = np.where(new + slack > best, new, best)
            drawn[i] = particles[:, chosen]
        return drawn


@dataclass(frozen=True)
class FormulaCurves:
    """The curves of some units."""

    law: FormulaLaw[Any]
    coefficients: Floats  # (unit, K, draw)

    @cached_property
    def outlying(self) -> Mask:
        """Which units have a coefficient over 6 standard deviations from its mean."""
        return far_out(self.coefficients, self.law.mean, self.law.root)

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        own = self.coefficients[unit, :, draws, None]
        return self.law.unscaled(self.law.with_common(own, draws), time)

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        own = self.coefficients[unit].transpose(1, 2, 0)
        return self.law.unscaled(self.law.with_common(own), time)

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""
        scales = self.law.scales
        coefficients = self.coefficients[units].transpose(1, 2, 0)
        return scales.duration * scales.formula.time_to(coefficients, self.law.scaled(level))
