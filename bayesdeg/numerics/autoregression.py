"""A seasonal vector autoregression: its records, likelihood terms, units' levels and simulation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, chunks, group_index, group_sums

_GAP = 1.5  # steps; a longer wait starts a new run of records


@dataclass(frozen=True)
class Series:
    """Records sorted by unit and time, on the clock of the seasons."""

    bounds: Ints  # unit i has the records from bounds[i] up to bounds[i + 1]
    time: Floats
    values: Floats  # (record, covariate)
    step: float

    @cached_property
    def unit_index(self) -> Ints:
        """Each record's unit."""
        return group_index(self.bounds)

    def part(self, units: slice) -> Series:
        """Keep a run of units."""
        bounds = self.bounds[units.start : units.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        return Series(bounds - bounds[0], self.time[rows], self.values[rows], self.step)

    @cached_property
    def run_length(self) -> Ints:
        """How many records come before each one without a gap."""
        follows = (np.diff(self.time) <= _GAP * self.step) & (np.diff(self.unit_index) == 0)
        position = np.arange(len(self.time))
        begins = np.where(np.r_[False, follows][: len(position)], 0, position)
        return position - np.maximum.accumulate(begins)


def seasonal_basis(time: Floats, period: float | None, trend: bool, centre: float) -> Floats:
    """Return (..., term): 1, then any sine and cosine, then any time since ``centre``."""
    terms = [np.ones_like(time)]
    if period is not None:
        terms += [np.sin(2 * np.pi * time / period), np.cos(2 * np.pi * time / period)]
    if trend:
        terms.append(time - centre)
    return np.stack(terms, axis=-1)


@dataclass(frozen=True)
class VarParameters:
    """Draws in the user's units. The leading dimensions are those of the draws."""

    coefficient: Floats  # (..., term, covariate) of the seasonal basis
    swing: Floats  # (..., 2, covariate): the errors' scale is 1 + (sine, cosine) @ swing
    phi: Floats  # (..., lag, covariate, earlier covariate)
    root: Floats  # (..., covariate, covariate): Cholesky factor of the innovations
    sd_level: Floats | None  # (..., covariate)

    def take(self, draws: Ints | slice) -> VarParameters:
        """Keep these draws."""
        sd_level = None if self.sd_level is None else self.sd_level[draws]
        return VarParameters(
            self.coefficient[draws], self.swing[draws], self.phi[draws], self.root[draws], sd_level
        )


@dataclass(frozen=True)
class State:
    """Where n series stand. Arrays may have size 1 along n."""

    level: Floats  # (draw, covariate, n)
    errors: Floats  # (draw, lag * covariate, n), the latest first
    depth: Ints  # (n,): how many of those lags are known


@dataclass(frozen=True)
class Autoregression:
    """The fitted process. Arrays of values are (draw, covariate, point)."""

    parameters: VarParameters
    step: float
    period: float | None
    trend: bool
    centre: float

    def __len__(self) -> int:
        return len(self.parameters.root)

    def take(self, draws: Ints | slice) -> Autoregression:
        """Keep these draws."""
        return replace(self, parameters=self.parameters.take(draws))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of draws, lags and covariates."""
        draws, lags, covariates, _ = self.parameters.phi.shape
        return draws, lags, covariates

    def seasons(self, time: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the errors' scale."""
        basis = seasonal_basis(time, self.period, self.trend, self.centre).T
        mean = self.parameters.coefficient.swapaxes(1, 2) @ basis
        swing = self.parameters.swing
        if not swing.any():
            return mean, np.ones((1, 1, 1))
        return mean, 1 + swing.swapaxes(1, 2) @ basis[1:3]

    @cached_property
    def predictors(self) -> list[tuple[Floats, Floats]]:
        """For 0 to p earlier errors: their coefficients, and the Cholesky factor of the rest."""
        draws, lags, width = self.shape
        root = self.parameters.root
        full = self.parameters.phi.swapaxes(1, 2).reshape(draws, width, lags * width)
        if not lags:
            return [(full, root)]
        power = np.tile(np.eye(lags * width, k=-width), (draws, 1, 1))
        covariance = np.zeros_like(power)
        power[:, :width] = full
        covariance[:, :width, :width] = root @ root.swapaxes(1, 2)
        for _ in range(40):  # each round doubles the stretch of the past that is summed
            covariance += power @ covariance @ power.swapaxes(1, 2)
            power = power @ power
            if np.abs(power).max() < 1e-9:
                break
        shorter = []
        for end in range(width, (lags + 1) * width, width):
            cross = covariance[:, width:end, :width]
            phi = np.linalg.solve(covariance[:, width:end, width:end], cross).swapaxes(1, 2)
            shorter.append((phi, np.linalg.cholesky(covariance[:, :width, :width] - phi @ cross)))
        return [*shorter, (full, root)]

    def whiten(self, errors: Floats, series: Series) -> Floats:
        """Turn the records' errors into independent standard normals."""
        depth = np.minimum(series.run_length, self.shape[1])
        white = np.empty(errors.shape)
        for known, (phi, root) in enumerate(self.predictors):
            rows = np.flatnonzero(depth == known)
            lagged = np.concatenate([errors[..., rows - j] for j in range(known + 1)], axis=1)
            inverse = np.linalg.inv(root)
            white[..., rows] = np.concatenate([inverse, -inverse @ phi], axis=2) @ lagged
        return white

    def draw_levels(self, series: Series, rng: np.random.Generator) -> Floats:
        """Draw each unit's level given its records: (draw, covariate, unit)."""
        draws, _, width = self.shape
        if self.parameters.sd_level is None:
            return np.zeros((draws, width, len(series.bounds) - 1))
        sd = self.parameters.sd_level[:, :, None]
        varying = self.parameters.swing.any()
        levels = []
        for part in chunks(draws, len(series.time if varying else series.bounds) * width**2):
            some = self.take(part)
            information, score = some.evidence(series) if varying else some.steady_evidence(series)
            precision = information * sd[part] * sd[part].swapaxes(1, 2) + np.eye(width)
            noise = np.linalg.cholesky(precision) @ rng.standard_normal((*score.shape, 1))
            levels.append(np.linalg.solve(precision, score[..., None] * sd[part] + noise)[..., 0])
        return sd * np.concatenate(levels, axis=1).transpose(1, 2, 0)

    def evidence(self, series: Series) -> tuple[Floats, Floats]:
        """Return the information and the score of units' levels: (unit, draw, K, K or none)."""
        mean, scale = self.seasons(series.time)
        white = self.whiten((series.values.T - mean) / scale, series)
        moves = (
            np.broadcast_to(axis[:, None] / scale, mean.shape) for axis in np.eye(len(mean[0]))
        )
        design = np.stack([self.whiten(move, series) for move in moves])
        return (
            group_sums(np.einsum("jdkr,ldkr->rdjl", design, design), series.bounds),
            group_sums(np.einsum("jdkr,dkr->rdj", design, white), series.bounds),
        )

    def steady_evidence(self, series: Series) -> tuple[Floats, Floats]:
        """Do as ``evidence`` from each unit's sums, which suffice without seasonal variance."""
        (draws, lags, width) = self.shape
        units = len(series.bounds) - 1
        basis = seasonal_basis(series.time, self.period, self.trend, self.centre)
        both = np.hstack([series.values, basis])
        depth = np.minimum(series.run_length, lags)
        information = np.zeros((units, draws, width, width))
        score = np.zeros((draws, units, width))
        for known, (phi, root) in enumerate(self.predictors):
            rows = np.flatnonzero(depth == known)
            inverse = np.linalg.inv(root)
            bounds = np.searchsorted(rows, series.bounds)
            weights = np.split(np.concatenate([inverse, -inverse @ phi], axis=2), known + 1, axis=2)
            move = np.sum(weights, axis=0)
            information += np.diff(bounds)[:, None, None, None] * (move.swapaxes(1, 2) @ move)
            for lag, weight in enumerate(weights):
                sums = group_sums(both[rows - lag], bounds)
                errors = sums[:, :width] - sums[:, width:] @ self.parameters.coefficient
                score += errors @ (weight.swapaxes(1, 2) @ move)
        return information, score.swapaxes(0, 1)

    def fresh(self, normals: Floats) -> State:
        """Return the state of new series, with levels from standard normals (draw or 1, K, n)."""
        (draws, lags, width), sd = self.shape, self.parameters.sd_level
        level = np.zeros((draws, width, 1)) if sd is None else sd[:, :, None] * normals
        return State(level, np.zeros((draws, lags * width, 1)), np.zeros(1, dtype=np.intp))

    def resume(self, series: Series, level: Floats) -> State:
        """Return the state after each unit's latest records."""
        last = series.bounds[1:] - 1
        empty = np.diff(series.bounds) == 0
        if empty.all() or not self.shape[1]:
            return replace(self.fresh(level), level=level)
        errors = []
        for lag in range(self.shape[1]):
            rows = np.maximum(last - lag, 0)
            mean, scale = self.seasons(series.time[rows])
            errors.append((series.values[rows].T - mean - level) / scale)
        depth = np.where(empty, 0, series.run_length[last] + 1)
        return State(level, np.concatenate(errors, axis=1), depth)

    def errors(self, state: State, noise: Callable[[int], Floats]) -> Iterator[Floats]:
        """Yield the errors of one step after another. What the caller writes into one is kept.

        ``noise`` gives a step's standard normals: (draw or 1, covariate, n).
        """
        (_, lags, width), errors = self.shape, state.errors
        for step in count():
            shock = noise(step)
            errors = np.broadcast_to(errors, (*errors.shape[:2], shock.shape[2]))
            phi, root = self.predictors[lags]
            error = _times(phi, errors) + _times(root, shock)
            for known in range(step + state.depth.min(), lags):
                phi, root = self.predictors[known]
                shorter = phi @ errors[:, : known * width] + root @ shock
                error = np.where(state.depth + step == known, shorter, error)
            yield error
            if lags:
                errors = np.concatenate([error, errors[:, :-width]], axis=1) if lags > 1 else error

    def run(
        self,
        now: Floats,  # (n or 1,): the time of the latest record
        state: State,
        noise: Callable[[int], Floats],
        recorded: Callable[[Floats], Floats] | None = None,  # times -> (covariate, n), or NaN
    ) -> Iterator[Floats]:
        """Yield the values of one step after another, keeping any that were recorded."""
        for step, error in enumerate(self.errors(state, noise), 1):
            if step == 1 or self.period or self.trend:
                mean, scale = self.seasons(now + step * self.step)
                mean = mean if self.parameters.sd_level is None else mean + state.level
            if recorded is not None:
                seen = recorded(now + step * self.step)
                np.copyto(error, (seen - mean) / scale, where=~np.isnan(seen))
            yield mean + (error if scale.size == 1 and scale == 1 else scale * error)


def _times(matrices: Floats, columns: Floats) -> Floats:
    """Multiply stacks of matrices. NumPy is slow at this when they are 1 by 1."""
    return matrices * columns if matrices.shape[-1] == 1 else matrices @ columns
