"""The law of paths on a wandering clock, and the shape's continuation past the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import exprel, ndtr, ndtri

from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.life.crossing import first_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.state_space.filter import (
    BASE,
    CLOCK,
    TAILS,
    Clock,
    Shape,
    Step,
    draw_state,
)
from bayesdeg.models.state_space.problem import FLAT
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, side_by_side, spaced
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings, UnitPaths

_LATER_KNOTS = np.geomspace(1, 30, 25)[1:]
_SLOWEST_TREND = -0.5  # a shape is not trusted to flatten faster than a square root does
_STEEPER, _FLATTER = 1.0, 0.35  # sd of a change in the slope's power of time, on either side
_LEAST_SLOPE = 0.02  # of the average, at which a shape that ends flat or falling goes on
_CDF_DRAWS, _CDF_UNITS = 500, 96
_ATYPICAL = 4.0  # standard errors, by which most of a unit's readings miss their predictions


def continued(shape: Shape, rng: np.random.Generator) -> Shape:
    """Give each draw's shape a random continuation past clock 1.

    Over its last half, the slope goes as some power of the clock. That trend goes on, and one that
    steepens feeds on itself, as in exponential growth or a crack. The power then changes at
    random, and more readily upwards, since wear-out is commoner than recovery.
    """
    count = len(shape.slopes)
    window = np.linspace(0.5, 1, 9)
    steepness = np.arcsinh(shape(np.tile(window, (count, 1)))[1].clip(0) / FLAT)
    trend = np.polyfit(np.log(window), steepness.T, 1)[0].clip(_SLOWEST_TREND)[:, None]
    bend, change = ndtri(stratified(rng, count, 2)).T[..., None]
    # A bend of 0 continues a power of time, and 1 an exponential. Paris's law needs about 2.
    bend = np.tanh(trend.clip(0) / 0.3) * (1.7 + 0.7 * bend)
    further = np.log(_LATER_KNOTS)
    lead = -np.log(window).mean()
    growth = trend * np.exp(bend * lead) * further * exprel(bend * further)
    growth += change * np.where(change > 0, _STEEPER, _FLATTER) * further
    later = shape.slopes[:, -1:].clip(_LEAST_SLOPE) * np.exp(growth.clip(-5, 6))
    return Shape(np.r_[shape.knots, _LATER_KNOTS], np.c_[shape.slopes, later])


@dataclass(frozen=True)
class ClockLaw(PathLaw):
    """Draws of the wandering clock, with the scales that restate them for the user."""

    clock: Clock
    origin: float  # on the rising scale
    span: float
    time_scale: float  # the age at which a unit of median speed has clock 1

    point = "reading, given its unit's earlier ones alone"

    @classmethod
    def of(cls, record: Record) -> ClockLaw:
        """Build from a fit's draws."""
        constants = record.constants
        sign = int(record.constants["sign"])
        origin, span, time_scale = (float(constants[name]) for name in ("origin", "span", "reach"))
        shape = Shape(
            constants["knot_age"].values / time_scale,
            sign * record.draws("slope") * time_scale / span,
        )
        changes = ("sd_initial", "sigma", "sd_level_steps")
        plain = ["correlation", "mean_log_speed", "sd_log_speed", "sd_clock_steps"]
        plain += ["sd_speed_steps", "noise_growth", "step_growth", "wander_growth"]
        clock = Clock(
            continued(shape, record.streams("continuation")),
            initial_level=sign * (record.column("initial_level", absent=origin) - origin) / span,
            **{name: record.column(name, absent=0.0) / span for name in changes},
            **{name: record.column(name, absent=0.0) for name in plain},
        )
        return cls(clock, sign * origin, span, time_scale)

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.unscaled(self.clock.initial_level[:, 0])

    @property
    def can_recross(self) -> bool:
        """Ask for the correction by simulation, since ``life_cdf`` follows few units."""
        return True

    def take(self, draws: Ints) -> ClockLaw:
        """Keep these draws."""
        return replace(self, clock=self.clock.take(draws))

    def condition(self, readings: Readings, streams: Streams) -> ClockPaths:
        """Filter each unit's readings."""
        return ClockPaths(self, readings, streams)

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the median life of a unit that neither differs nor wanders."""
        draws = spaced(len(self), 40)
        grid = time_grid(self.time_scale, 30 * self.time_scale)
        clock = self.clock.take(draws)
        rise = clock.shape(np.exp(clock.mean_log_speed) * grid / self.time_scale)[0]
        gap = self.unscaled(clock.initial_level + rise) - threshold.take(draws).levels(grid)
        return float(first_crossing(grid, np.median(gap, axis=0)))

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Smooth the lives of simulated units, with common random numbers in all draws."""
        draws = spaced(len(self), _CDF_DRAWS)
        paths = ClockPaths(
            self.take(draws), Readings.unread(_CDF_UNITS), streams, common_random_numbers=True
        )
        lives = paths.failure_ages(paths.limits(threshold.take(draws)), window)
        grid = threshold.refine(np.r_[window.grid[:-1:3], window.horizon])
        logs, log_grid = (np.log(ages.clip(1e-9 * self.time_scale)) for ages in (lives, grid))
        low, high = np.quantile(np.minimum(logs, log_grid[-1]), [0.16, 0.84], axis=1)
        width = np.clip(0.15 * (high - low), 0.002, 0.3)[:, None]
        table = np.transpose([ndtr((one - logs) / width).mean(axis=1) for one in log_grid])
        return TabledCdf(grid, ndtri(table.clip(1e-15, 1 - 1e-15)), probit=True)

    def scaled(self, level: Floats) -> Floats:
        """Restate rising levels as the clock has them."""
        return (level - self.origin) / self.span

    def unscaled(self, level: Floats) -> Floats:
        """Undo ``scaled``."""
        return self.origin + self.span * level


@dataclass(frozen=True)
class ClockPaths(UnitPaths):
    """Some units' paths: smoothed up to their last readings, and simulated from there.

    In each draw a unit's past levels share one standard error with its present one.
    """

    law: ClockLaw
    readings: Readings
    streams: Streams
    common_random_numbers: bool = False

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path at its ages."""
        for unit, own in enumerate(ages):
            levels = np.empty((len(self.law), len(own)))
            later = own > self.readings.ages[unit]
            if later.any():
                levels[:, later] = self._future(unit, own[later])
            if not later.all():
                levels[:, ~later] = self._past(unit, own[~later])
            yield levels

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Return the age at the first crossing."""
        lives = np.empty((len(self.law), len(self.readings.units)))
        for unit, age in enumerate(self.readings.ages):
            limit = threshold.of_units(slice(unit, unit + 1))
            lives[:, unit] = self._past_crossing(unit, limit)
            waiting = np.isinf(lives[:, unit])
            if not waiting.any():
                continue
            if limit.fixed is None:
                ages = limit.refine(age + window.grid)
                later = first_crossing(ages, self._future(unit, ages) - limit.at(ages, slice(None)))
            else:
                later = age + self._time_to(unit, limit.at_start, window.horizon)
            lives[waiting, unit] = later[waiting]
        return lives

    def residuals(self) -> tuple[Floats, Floats]:
        """Return each reading's prediction from those before it, and the standard error."""
        error, variance = self._predictions[:2]
        fitted = self.readings.measured.level - self.law.span * np.median(error, axis=0)
        return fitted, np.median(error / np.sqrt(variance), axis=0)

    def log_likelihood(self) -> Floats:
        """Return the log density of each reading, given those before it."""
        from scipy.stats import t

        error, variance = self._predictions
        return t.logpdf(error, TAILS, scale=_t_scale(variance)) - np.log(self.law.span)

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate each reading, given those before it."""
        error, variance = self._predictions
        shift = _t_scale(variance) * rng.standard_t(TAILS, error.shape) - error
        yield self.readings.measured.level + self.law.span * shift

    def is_atypical(self) -> Mask:
        """Mark the units of whose readings most were a surprise."""
        return self._present[2]

    def _filter(self, units: slice) -> Iterator[tuple[Mask, Step]]:
        readings = self.readings.measured.part(units)
        law = self.law
        is_read, times, levels = side_by_side(
            readings.bounds, readings.time / law.time_scale, law.scaled(readings.level)
        )
        gaps = np.diff(times, axis=0, prepend=0) * is_read
        return zip(is_read, law.clock.filter(gaps, levels, is_read), strict=True)

    @property
    def _pieces(self) -> Iterator[slice]:
        return chunks(len(self.readings.units), 200 * len(self.law))

    @cached_property
    def _present(self) -> tuple[Floats, Floats, Mask]:
        """Each unit's state (3, draw, unit), its level's standard error, and if it is atypical."""
        clock, names = self.law.clock, self.readings.units
        normals = np.stack([self._normals(self.streams("unit", name), 3) for name in names], axis=2)
        states = np.empty(normals.shape)
        surprises = np.zeros(len(names))
        for units in self._pieces:
            mean, covariance = clock.at_birth(units.stop - units.start)
            for is_read, step in self._filter(units):
                mean, covariance = step.mean, step.covariance
                missed = np.mean(step.error**2 > _ATYPICAL**2 * step.variance, axis=0)
                surprises[units] += is_read * (missed - 0.5)
            slope = clock.shape(mean[CLOCK])[1]
            states[..., units] = draw_state(mean, covariance, slope, normals[..., units])
        return states, normals[0], surprises > 0

    @cached_property
    def _predictions(self) -> Floats:
        """Each reading's error and its variance: (2, draw, reading)."""
        bounds = self.readings.measured.bounds
        table = np.empty((2, len(self.law), bounds[-1]))
        for units in self._pieces:
            for position, (is_read, step) in enumerate(self._filter(units)):
                rows = bounds[units][is_read] + position
                table[..., rows] = step.error[:, is_read], step.variance[:, is_read]
        return table

    def _normals(self, rng: np.random.Generator, count: int) -> Floats:
        normals = rng.standard_normal((count, 1 if self.common_random_numbers else len(self.law)))
        return np.broadcast_to(normals, (count, len(self.law)))

    def _past(self, unit: int, ages: Floats) -> Floats:
        """Return the levels at ages up to the last reading: (draw, age)."""
        clock = self.law.clock
        time = np.r_[0, self.readings.measured.of(unit)[0]]
        steps = [step for _, step in self._filter(slice(unit, unit + 1))][: len(time) - 1]
        states, sd = clock.smooth(steps)
        place = np.interp(ages, time, np.arange(len(time)))
        left = np.floor(place).astype(int)
        right = np.ceil(place).astype(int)
        share = place - left
        elapsed = np.abs(states[CLOCK][:, right] - states[CLOCK][:, left])
        base, reading, sd = (
            one[:, left] * (1 - share) + one[:, right] * share
            for one in (states[BASE], states[CLOCK], sd)
        )
        rise = clock.shape(reading)[0]
        bridge = clock.steps_variance(reading) * elapsed * share * (1 - share)  # a Brownian one
        sd = np.sqrt(sd**2 + bridge)
        return self.law.unscaled(base + rise + sd * self._present[1][:, [unit]])

    def _past_crossing(self, unit: int, limit: Threshold) -> Floats:
        """Return the age at which each draw has crossed already, or else infinity."""
        time, level = self.readings.of(unit)
        ages = limit.refine(np.union1d(0, time))
        limits = limit.at(ages, slice(None))
        clock = self.law.clock
        noise = self.law.span * np.mean(clock.sigma * np.exp(np.abs(clock.noise_growth) / 2))
        if level.max() + 6 * noise < limits.min():
            return np.full(len(self.law), np.inf)
        return first_crossing(ages, self._past(unit, ages) - limits)

    def _onwards(self, unit: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield blocks of the times after the last reading, and of the levels then."""
        rng = self.streams("future", self.readings.units[unit])
        state = self._present[0][..., [unit]]
        for time, level in self.law.clock.onwards(state, lambda count: self._normals(rng, count)):
            yield self.law.time_scale * time, self.law.unscaled(level)

    def _future(self, unit: int, ages: Floats) -> Floats:
        """Return the levels at ages from the last reading on: (draw, age)."""
        further = ages - self.readings.ages[unit]
        blocks = []
        for block in self._onwards(unit):
            blocks.append(block)
            if block[0][:, -1].min() >= further.max():
                break
        times, levels = np.concatenate(blocks, axis=2)
        return np.array([np.interp(further, *one) for one in zip(times, levels, strict=True)])

    def _time_to(self, unit: int, limit: Floats, horizon: float) -> Floats:
        """Return the further time to a fixed limit."""
        found = np.full(len(self.law), np.inf)
        draws = np.arange(len(self.law))
        for time, level in self._onwards(unit):
            place = first_crossing(np.arange(time.shape[1], dtype=float), level - limit)
            fresh = draws[np.isinf(found) & np.isfinite(place)]
            step = np.minimum(place[fresh].astype(int), time.shape[1] - 2)
            before = time[fresh, step]
            after = time[fresh, step + 1]
            found[fresh] = before + (place[fresh] - step) * (after - before)
            if (np.isfinite(found) | (time[:, -1] > horizon)).all():
                break
        return np.where(found > horizon, np.inf, found)


def _t_scale(variance: Floats) -> Floats:
    return np.sqrt(variance * (1 - 2 / TAILS))
