"""Units that read a smooth curve plus normal noise, part of which may wander as Brownian motion."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.life.crossing import passage_ages, past_ages, time_grid, wandered_ages
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks
from bayesdeg.numerics.brownian import Residual
from bayesdeg.numerics.censoring import log_terms, quantile_residuals
from bayesdeg.numerics.seeds import Streams, stream
from bayesdeg.paths.law import ForecastWindow, Readings, UnitPaths

_MISFIT = 3.0  # root mean square of a unit's standardised errors, above which it is atypical


class Curves(Protocol):
    """Draws of some units' smooth curves."""

    @property
    def outlying(self) -> Mask:
        """Which units lie far outside the fitted population."""

    def of_unit(self, unit: int, time: Floats, draws: slice = ...) -> Floats:
        """Evaluate one unit: (draw, time)."""

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""


def noise_of(record: Record) -> Residual:
    """Return a fit's noise, with a residual process whose sd is 0 in a model that has none."""
    return Residual(
        record.column("sigma"),
        record.column("sd_residual", absent=0.0),
        float(record.constants.get("bend", 0.0)),
        float(record.data["paths"]["time"].max()),
    )


@dataclass(frozen=True)
class SmoothPaths(UnitPaths):
    """All that ``UnitPaths`` asks for, from the units' curves and the noise."""

    curves: Curves
    noise: Residual
    readings: Readings
    streams: Streams
    prior_only: bool  # the curves ignore the readings, which then say nothing of the residual

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's curve, with any residual drawn given its readings."""
        for unit, own in enumerate(ages):
            curve = self.curves.of_unit(unit, own)
            if not self.noise.wanders:
                yield curve
                continue
            time, rest = self._rest(unit)
            if self.prior_only:
                time, rest = time[:0], rest[:, :0]
            mean, sd = self.noise.given(time, rest, own)
            rng = self.streams("motion", self.readings.units[unit])
            yield curve + mean + sd * rng.standard_normal((len(sd), 1))

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Follow each path to its first crossing: (draw, unit)."""
        readings = self.readings
        noise = self.noise
        count = len(self.noise.sigma)
        threshold = threshold.follow(readings.ages.max() + window.horizon)
        further = time_grid(1.5 * noise.duration, window.horizon)

        def gap_of(unit: int, limit: Threshold, times: Floats, draws: slice) -> Floats:
            return self.curves.of_unit(unit, times, draws) - limit.at(times, draws)

        lives = np.empty((count, len(readings.units)))
        for unit, name in enumerate(readings.units):
            limit = threshold.of_units(slice(unit, unit + 1))
            (time, level) = readings.of(unit)
            gap = partial(gap_of, unit, limit)
            rng = self.streams("passage", name)
            if noise.wanders:
                time, rest = self._rest(unit)
                past = wandered_ages(gap, noise, time, rest, readings.ages[unit], limit.refine)
                residual = noise.drawn(time, rest, past, rng)
            else:
                highest = time[(level - limit.at(time, slice(1))[0]).argmax()]
                past = past_ages(gap, count, readings.ages[unit], highest, limit.refine)
                residual = np.zeros((count, 1))
            lives[:, unit] = passage_ages(gap, past, residual, further, noise, rng, limit.refine)
        return lives

    def residuals(self) -> tuple[Floats, Floats]:
        """Return the medians of the true path and of the standardised error at each reading."""
        medians = [np.median([path, errors], axis=1) for path, errors, _ in self._errors()]
        fitted, residual = np.hstack(medians)
        side = self.readings.measured.side
        return fitted, quantile_residuals(residual, side, stream(0, "censored"))

    def log_likelihood(self) -> Floats:
        """Return the log density of each reading given its unit's others: (draw, reading)."""
        side = self.readings.measured.side
        if side is None:
            return np.hstack([log_terms(errors, sd, None) for _, errors, sd in self._errors()])
        return log_terms(np.hstack([one for _, one, _ in self._errors()]), self.noise.sigma, side)

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Read the same curves again, with new noise and a new residual process."""
        noise, measured = self.noise, self.readings.measured
        for rows, curve in self._stretches():
            errors = noise.walk(measured.time[rows], 0.0, rng) if noise.wanders else 0.0
            errors = errors + noise.sigma * rng.standard_normal(curve.shape)
            yield curve + measured.sign * errors  # they are errors of the measured value

    def is_atypical(self) -> Mask:
        """Mark the units that their own curves do not fit, or that are far from all others."""
        few = slice(None, None, max(1, len(self.noise.sigma) // 8))
        noise = self.noise.take(few)
        misfits = []
        for unit in range(len(self.readings.units)):
            time, rest = self._rest(unit, few)
            errors = noise.left_out(time, rest)[0] if noise.wanders else rest / noise.sigma
            if (
                measured := self.readings.measured
            ).side is not None:  # a limit may be far from its path
                errors = np.where(measured.side[measured.rows(unit)] * errors < 0, 0.0, errors)
            misfits.append(np.sum(errors**2, axis=1).min() > _MISFIT**2 * len(time) + 9)
        return np.array(misfits) | self.curves.outlying

    def _rest(self, unit: int, draws: slice = slice(None)) -> tuple[Floats, Floats]:
        """Return a unit's measured times, and its readings less its curve: (draw, reading)."""
        time, level = self.readings.measured.of(unit)
        return time, level - self.curves.of_unit(unit, time, draws)

    def _stretches(self) -> Iterator[tuple[slice, Floats]]:
        """Yield some measured readings at a time, with the curves there: (draw, reading).

        A residual process ties a unit's readings together, so each stretch is then one unit.
        """
        measured = self.readings.measured
        stretches = chunks(len(measured.time), len(self.noise.sigma))
        if self.noise.wanders:
            stretches = map(measured.rows, range(len(measured.units)))
        for rows in stretches:
            if rows.stop > rows.start:
                yield rows, self.curves.at(measured.unit_index[rows], measured.time[rows])

    def _errors(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield, for each stretch, the true paths, the standardised errors and their sd."""
        noise, measured = self.noise, self.readings.measured
        for rows, curve in self._stretches():
            time = measured.time[rows]
            rest = measured.level[rows] - curve
            if noise.wanders:
                yield curve + noise.given(time, rest, time)[0], *noise.left_out(time, rest)
            else:
                yield curve, rest / noise.sigma, noise.sigma


class RisingCurves(Curves, Protocol):
    """Curves that cross any level at most once."""

    def time_to(self, level: Floats, units: slice) -> Floats:
        """Return the age at which each of these units reaches a fixed level: (draw, unit)."""


@dataclass(frozen=True)
class RisingPaths(SmoothPaths):
    """Smooth paths whose crossings can have a closed form."""

    curves: RisingCurves

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Invert the curves where that will do, and else follow each path."""
        if threshold.fixed is None or self.noise.wanders:
            return super().failure_ages(threshold, window)
        parts = chunks(len(self.readings.units), 4 * len(self.noise.sigma))
        return np.hstack([self.curves.time_to(threshold.of_units(p).at_start, p) for p in parts])
