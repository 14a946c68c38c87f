"""A quick penalised least-squares fit, which places the knots and guides the sampler.

Everything here is on the scaled data: times end at 1 and levels rise over a range of 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints, group_sums
from bayesdeg.numerics.brownian import Noise
from bayesdeg.numerics.splines import MonotoneSpline, slope_basis
from bayesdeg.paths.scaling import MIN_SIGMA

ROUGHNESS = 0.5  # the pilot's fixed step of the log slope

_KNOT_ROUNDS = 4
_MAX_STEPS = 25


@dataclass(frozen=True)
class ScaledReadings:
    """Scaled readings, sorted by unit."""

    unit: Ints
    time: Floats
    level: Floats
    n_units: int  # a unit may have no reading
    free_start: bool  # False: every path starts at exactly 0

    @cached_property
    def counts(self) -> Ints:
        """Readings per unit."""
        return np.bincount(self.unit, minlength=self.n_units)

    def unit_sums(self, values: Floats) -> Floats:
        """Sum the first axis over each unit."""
        return group_sums(values, np.r_[0, np.cumsum(self.counts)])


@dataclass(frozen=True)
class FrailtyPilot:
    """Point estimates of the frailty model. ``baseline`` is [initial level, log slopes]."""

    readings: ScaledReadings
    knots: Floats
    baseline: Floats
    log_frailty: Floats
    sigma: float
    sd_log_frailty: float
    sd_offset: float  # 0 in a model without offsets
    shape: Noise  # of the errors, in units of sigma

    @cached_property
    def clock(self) -> Floats:
        """Each reading's time on the baseline's clock."""
        return np.exp(self.log_frailty)[self.readings.unit] * self.readings.time

    @cached_property
    def rise(self) -> Floats:
        """The baseline at each reading, less the initial level."""
        return MonotoneSpline(self.knots, np.exp(self.baseline[None, 1:]))(self.clock[None, :])[0]

    @cached_property
    def residual(self) -> Floats:
        """Readings less paths, with any offsets still in them."""
        return self.readings.level - self.baseline[0] - self.rise

    @cached_property
    def jacobians(self) -> tuple[Floats, Floats]:
        """Decorrelated derivatives of the paths by the baseline and by their log frailty."""
        slope = np.exp(self.baseline[1:])
        by_start = np.full(len(self.clock), float(self.readings.free_start))
        by_baseline = np.column_stack([by_start, slope_basis(self.clock, self.knots) * slope])
        by_frailty = self.clock * np.interp(self.clock, self.knots, slope)
        both = self.decorrelate(np.column_stack([by_baseline, by_frailty]))
        return both[:, :-1], both[:, -1]

    def whiten(self, columns: Floats) -> Floats:
        """Remove from (reading, column) the correlation of any residual process."""
        return self.shape.whiten(columns, self.readings.time, self.readings.unit)[0]

    @cached_property
    def ones(self) -> Floats:
        """A whitened offset of 1."""
        return self.whiten(np.ones((len(self.readings.time), 1)))[:, 0]

    def decorrelate(self, columns: Floats) -> Floats:
        """Whiten, and also remove the correlation that a unit's offset induces."""
        sums = self.readings.unit_sums
        ones = self.ones[:, None]
        white = self.whiten(columns)
        counts = sums(ones**2)
        share = 1 - self.sigma / np.sqrt(self.sigma**2 + counts * self.sd_offset**2)
        return (
            white
            - ones * (sums(ones * white) * share / np.maximum(counts, 1e-12))[self.readings.unit]
        )

    @property
    def loss(self) -> float:
        """Twice the negative log posterior, with the standard deviations held fixed."""
        misfit = np.sum(self.decorrelate(self.residual[:, None]) ** 2) / self.sigma**2
        spread = np.var(self.log_frailty) * len(self.log_frailty) / self.sd_log_frailty**2
        return float(misfit + spread + self.baseline @ penalty(len(self.knots)) @ self.baseline)


def penalty(n_knots: int) -> Floats:
    """Return the pilot's weak prior precision of [initial level, log slopes]."""
    steps = np.diff(np.eye(n_knots), axis=0)
    precision = np.eye(n_knots + 1)
    precision[1:, 1:] = steps.T @ steps / ROUGHNESS**2 + (1 / n_knots / 2) ** 2
    return precision


def plain_pilot(
    readings: ScaledReadings, n_knots: int, has_offset: bool, has_residual: bool
) -> FrailtyPilot:
    """Guess, without fitting, a straight line with even knots, and equal speeds."""
    return FrailtyPilot(
        readings,
        knots=np.linspace(0, 1, n_knots),
        baseline=np.zeros(n_knots + 1),
        log_frailty=np.zeros(readings.n_units),
        sigma=0.2,
        sd_log_frailty=0.5,
        sd_offset=0.1 if has_offset else 0.0,
        shape=Noise(1.0, float(has_residual)),
    )


def fit_pilot(
    readings: ScaledReadings, n_knots: int, has_offset: bool, has_residual: bool
) -> FrailtyPilot:
    """Alternate between placing the knots and fitting, from a straight line and equal speeds."""
    pilot = plain_pilot(readings, 2, has_offset, has_residual)
    for round_ in range(_KNOT_ROUNDS + 2 if has_residual else _KNOT_ROUNDS):
        pilot = _place_knots(_update_shape(pilot) if round_ else pilot, n_knots)
        for _ in range(_MAX_STEPS):
            better = _gauss_newton_step(pilot)
            gain = pilot.loss - better.loss
            pilot = _update_spreads(better)
            if gain < 0.01:
                break
    return _centre(pilot)


def _centre(pilot: FrailtyPilot) -> FrailtyPilot:
    """Restate the same paths with frailties whose geometric mean is 1."""
    shift = pilot.log_frailty.mean()
    return replace(
        pilot,
        knots=pilot.knots * np.exp(-shift),
        baseline=np.r_[pilot.baseline[0], pilot.baseline[1:] + shift],
        log_frailty=pilot.log_frailty - shift,
    )


def _place_knots(pilot: FrailtyPilot, n_knots: int) -> FrailtyPilot:
    """Space the knots evenly in the average of three measures: time, rise and readings.

    Knots then gather where the path is steep or closely watched, and no stretch goes without.
    """
    clock = np.sort(np.r_[0.0, pilot.clock])
    rise = np.sort(np.r_[0.0, pilot.rise])
    clock, first = np.unique(clock, return_index=True)
    progress = clock / clock[-1] + rise[first] / rise[-1] + np.linspace(0, 1, len(clock))
    knots = np.interp(np.linspace(0, progress[-1], n_knots), progress, clock)
    log_slope = np.log(np.interp(knots, pilot.knots, np.exp(pilot.baseline[1:])))
    return replace(pilot, knots=knots, baseline=np.r_[pilot.baseline[0], log_slope])


def _gauss_newton_step(pilot: FrailtyPilot) -> FrailtyPilot:
    """Take one damped step. Units couple only through the baseline, so it costs O(readings)."""
    sums = pilot.readings.unit_sums
    noise = pilot.sigma**2
    by_baseline, by_frailty = pilot.jacobians
    residual = pilot.decorrelate(pilot.residual[:, None])[:, 0]
    prior = noise * penalty(len(pilot.knots))
    pooling = noise / pilot.sd_log_frailty**2

    inverse = 1 / (sums(by_frailty**2) + pooling)
    inverse[inverse.argmin()] = 0.0  # holding the best-measured unit still fixes the clock
    cross = sums(by_baseline * by_frailty[:, None])
    push = sums(by_frailty * residual) - pooling * (pilot.log_frailty - pilot.log_frailty.mean())
    baseline_step = np.linalg.solve(
        by_baseline.T @ by_baseline + prior - cross.T @ (cross * inverse[:, None]),
        by_baseline.T @ residual - prior @ pilot.baseline - cross.T @ (push * inverse),
    )
    frailty_step = inverse * (push - cross @ baseline_step)

    size = 1 / max(1.0, np.abs(baseline_step).max(), np.abs(frailty_step).max())
    loss = pilot.loss
    for halvings in range(20):
        trial = replace(
            pilot,
            baseline=pilot.baseline + baseline_step * size / 2**halvings,
            log_frailty=pilot.log_frailty + frailty_step * size / 2**halvings,
        )
        if trial.loss < loss:
            return trial
    return pilot


def _update_spreads(pilot: FrailtyPilot) -> FrailtyPilot:
    """Re-estimate the standard deviations by an approximate EM step."""
    readings = pilot.readings
    noise = pilot.sigma**2
    weight = readings.unit_sums(pilot.jacobians[1] ** 2)
    frailty_variance = 1 / (weight / noise + pilot.sd_log_frailty**-2)
    counts = readings.unit_sums(pilot.ones**2)
    residual = pilot.whiten(pilot.residual[:, None])[:, 0]
    offset_variance = pilot.sd_offset**2 / (1 + counts * pilot.sd_offset**2 / noise)
    offset = readings.unit_sums(pilot.ones * residual) * offset_variance / noise
    squares = (
        np.sum((residual - pilot.ones * offset[readings.unit]) ** 2)
        + weight @ frailty_variance
        + counts @ offset_variance
        + noise * min(len(pilot.knots), len(readings.time) / 4)  # what the baseline absorbs
    )
    return replace(
        pilot,
        sigma=max(float(np.sqrt(squares / len(readings.time))), 2 * MIN_SIGMA),
        sd_log_frailty=float(np.sqrt(np.var(pilot.log_frailty) + frailty_variance.mean())),
        sd_offset=float(np.sqrt(np.mean(offset**2 + offset_variance))),
    )


def _update_shape(pilot: FrailtyPilot) -> FrailtyPilot:
    """Re-estimate any residual process, with each unit's offset and speed integrated out."""
    if not pilot.shape.sd_residual:
        return pilot
    readings = pilot.readings
    slope = np.interp(pilot.clock, pilot.knots, np.exp(pilot.baseline[1:]))
    by_frailty = pilot.clock * slope
    spread = pilot.log_frailty - pilot.log_frailty.mean()
    columns = np.column_stack(
        [
            np.full_like(slope, pilot.sd_offset),
            pilot.sd_log_frailty * by_frailty,
            pilot.residual + spread[readings.unit] * by_frailty,
        ]
    )
    bounds = np.r_[0, np.cumsum(readings.counts)]
    noise = Noise(
        pilot.sigma * pilot.shape.sigma, pilot.sigma * pilot.shape.sd_residual, pilot.shape.bend
    )
    noise = noise.refit(lambda trial: trial.integrate(columns, readings.time, bounds)[1], MIN_SIGMA)
    sigma = float(np.sqrt(noise.sigma**2 + noise.sd_residual**2 / readings.counts.max()))
    return replace(
        pilot, sigma=sigma, shape=Noise(noise.sigma / sigma, noise.sd_residual / sigma, noise.bend)
    )
