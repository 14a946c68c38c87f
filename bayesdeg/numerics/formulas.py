"""Parametric paths, and least squares for each unit's coefficients.

Times end at 1, and levels rise from about 0 over a range of 1, as in parametric.stan.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from bayesdeg.numerics.arrays import Floats, Ints, group_index, group_products, group_sums

# Each path's coefficients after the initial level.
TERMS = {
    "linear": ["rate"],
    "exponential": ["log_rate"],
    "power": ["log_change", "log_exponent"],
    "paris": ["log_rate", "exponent"],
}

Curve = Callable[[Floats, Floats], Floats]  # a path, from its coefficients and times

_ROUNDED = 1e-6  # of the Paris law's blow-up


@dataclass(frozen=True)
class Formula:
    """A path. Coefficients lie along the first axis, and the rest broadcast against time."""

    path: str
    free_start: bool
    sign: int
    log_span: float  # the levels' unit in natural logs; 0 without a transform
    floor_level: float  # where the measured value is 0, without a transform

    shared = 0  # coefficients that are common to all units

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        terms = TERMS[self.path]
        return ["initial", *terms] if self.free_start else list(terms)

    def __call__(self, coefficients: Floats, time: Floats) -> Floats:
        """Evaluate the path."""
        a, b, c = self._split(coefficients)
        if self.path == "linear":
            return a + b * time
        if self.path == "power":
            return a + _exp(b + _exp(c) * np.log(time + 1e-100))
        growth = self.sign * _exp(b) * time
        if self.path == "paris":
            left = 1 - c * growth
            root = np.sqrt(left**2 + _ROUNDED)
            rounded = np.where(left > 0, left + root, _ROUNDED / (root + np.abs(left)))
            growth = -np.log(rounded / (1 + np.sqrt(1 + _ROUNDED))) / c
        if self.log_span:
            return a + self.sign * growth / self.log_span
        return a + (a - self.floor_level) * np.expm1(np.minimum(growth, 100))

    def needed(self, coefficients: Floats, time: Floats, level: Floats) -> Floats:
        """Return the least second coefficient with which the path is at ``level`` by ``time``."""
        a, _, c = self._split(coefficients)
        time = np.maximum(time, 1e-100)
        gap = level - a
        if self.path == "linear":
            return gap / time
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            gap = np.maximum(gap, 0.0)
            if self.path == "power":
                return np.log(gap) - _exp(c) * np.log(time)
            ratio = (
                np.log1p(np.maximum(gap / (a - self.floor_level), -1))
                if not self.log_span
                else self.sign * gap * self.log_span
            )
            size = np.abs(ratio) * (exprel(-c * ratio) if self.path == "paris" else 1.0)
            return np.log(np.where(np.isnan(size), np.inf, size)) - np.log(time)

    def time_to(self, coefficients: Floats, level: Floats) -> Floats:
        """Return when the path first reaches ``level``, or infinity."""
        _, b, c = self._split(coefficients)
        needed = self.needed(coefficients, np.ones(1), level)
        if self.path == "linear":
            return np.where(
                needed <= 0, 0.0, np.where(b > 0, needed / np.maximum(b, 1e-100), np.inf)
            )
        with np.errstate(over="ignore"):
            return np.exp((needed - b) / (_exp(c) if self.path == "power" else 1.0))

    def _split(self, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        a = coefficients[0] if self.free_start else np.zeros(1)
        return (
            a,
            coefficients[int(self.free_start)],
            np.where(coefficients[-1] == 0, 1e-9, coefficients[-1]),
        )


def _exp(x: Floats) -> Floats:
    return np.exp(np.minimum(x, 100))


@dataclass(frozen=True)
class UnitFits:
    """Each unit's coefficients, and the linearisation of its squared error there."""

    coefficients: Floats  # (unit, K)
    weight: Floats  # (unit, K, K)
    push: Floats  # (unit, K): the Jacobian times the residuals
    squares: Floats  # (unit,)


def linearised(
    formula: Curve, bounds: Ints, time: Floats, level: Floats, point: Floats
) -> UnitFits:
    """Linearise each unit's squared error at its row of coefficients."""
    each = point[group_index(bounds)].T
    moves = 1e-6 * np.eye(len(each))[:, :, None]
    slopes = [(formula(each + m, time) - formula(each - m, time)) / 2e-6 for m in moves]
    columns = np.column_stack([*slopes, level - formula(each, time)])
    sums = group_products(columns, columns, bounds)
    return UnitFits(point, sums[:, :-1, :-1], sums[:, :-1, -1], sums[:, -1, -1])


def holding(formula: Curve, common: Floats) -> Curve:
    """Fix a path's last coefficients."""

    def held(own: Floats, time: Floats) -> Floats:
        return formula(
            np.concatenate([own, np.multiply.outer(common, np.ones(own.shape[1:]))]), time
        )

    return held if len(common) else formula


def fit_units(
    formula: Curve,
    bounds: Ints,
    time: Floats,
    level: Floats,
    start: Floats,
    mean: Floats,
    penalty: Floats,
) -> UnitFits:
    """Minimise each unit's squared error plus a quadratic penalty, by damped Gauss-Newton."""
    unit = group_index(bounds)
    size = len(mean)

    def loss(point: Floats) -> Floats:
        squares = group_sums((level - formula(point[unit].T, time)) ** 2, bounds)
        return squares + np.sum((point - mean) @ penalty * (point - mean), axis=1)

    fits = linearised(formula, bounds, time, level, np.broadcast_to(start, (len(bounds) - 1, size)))
    current = loss(fits.coefficients)
    damping = np.full(len(bounds) - 1, 1e-4)
    done = np.full(len(bounds) - 1, False)
    for _ in range(100):
        system = (fits.weight + penalty) * (
            1 + damping[:, None, None] * np.eye(size)
        ) + 1e-14 * np.eye(size)
        slope = fits.push - (fits.coefficients - mean) @ penalty
        step = np.linalg.solve(system, slope[..., None])[..., 0]
        # A unit stops when it is done, so that its fit does not depend on the others.
        done |= np.sum(step * slope, axis=1) <= 1e-10 * current + 1e-18
        if done.all():
            break
        trial = fits.coefficients + step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
        better = ((new := loss(trial)) < current) & ~done
        current = np.where(better, new, current)
        damping = np.clip(damping * np.where(better, 0.1, 10), 1e-10, 1e12)
        point = np.where(better[:, None], trial, fits.coefficients)
        fits = linearised(formula, bounds, time, level, point)
    return fits


def fit_common(
    formula: Curve,
    bounds: Ints,
    time: Floats,
    level: Floats,
    start: Floats,
    mean: Floats,
    penalty: Floats,
    common: Floats,  # where the last coefficients start, which all units share
    held: tuple[Floats, Floats],  # the centre and the weight of a quadratic penalty on each
    steps: int,
) -> tuple[UnitFits, Floats]:
    """Do as ``fit_units``, and take Gauss-Newton steps in the common coefficients."""
    size, (centre, stiffness) = len(mean), held

    def profiled(common: Floats, start: Floats) -> tuple[UnitFits, float]:
        fits = fit_units(holding(formula, common), bounds, time, level, start, mean, penalty)
        apart = fits.coefficients - mean
        loss = np.sum(apart @ penalty * apart) + stiffness @ (common - centre) ** 2
        return fits, loss + fits.squares.sum()

    fits, loss = profiled(common, start)
    for _ in range(steps if len(common) else 0):
        point = np.column_stack([fits.coefficients, np.tile(common, (len(bounds) - 1, 1))])
        joint = linearised(formula, bounds, time, level, point)
        cross = joint.weight[:, :size, size:]
        follow = np.linalg.solve(fits.weight + penalty + 1e-14 * np.eye(size), cross)
        system = np.sum(joint.weight[:, size:, size:] - cross.swapaxes(1, 2) @ follow, axis=0)
        slope = joint.push[:, size:].sum(axis=0) - stiffness * (common - centre)
        step = np.linalg.solve(system + np.diag(stiffness + 1e-14), slope)
        if step @ slope <= 1e-10 * loss:
            break
        for trial in np.outer(0.25 ** np.arange(4), step / max(1, 2 * np.abs(step).max())):
            moved, new = profiled(common + trial, fits.coefficients - follow @ trial)
            if new < loss:
                fits, loss, common = moved, new, common + trial
                break
        else:
            break
    return fits, common
