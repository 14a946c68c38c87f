"""The law of paths on a wandering clock, and the shape's continuation past the data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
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
from bayesdeg.models.state_space.simulation import Simulation
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, kept_bounds, padded, spaced
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings, UnitPaths
from bayesdeg.paths.outliers import RisingSeries

MOST_FILTERED = 200  # readings of one unit, for its state; a longer record's past is averaged

_INTACT = 50  # of its last readings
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
    steepness = np.arcsinh(shape(window[:, None].repeat(count, axis=1))[1].clip(0) / FLAT)
    trend = np.polyfit(np.log(window), steepness, 1)[0].clip(_SLOWEST_TREND)[:, None]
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

        def drawn(name: str, absent: float = 0.0) -> Floats:
            return record.column(name, absent=absent)[:, 0]

        clock = Clock(
            continued(shape, record.streams("continuation")),
            initial_level=sign * (drawn("initial_level", origin) - origin) / span,
            **{name: drawn(name) / span for name in changes},
            **{name: drawn(name) for name in plain},
        )
        return cls(clock, sign * origin, span, time_scale)

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.unscaled(self.clock.initial_level)

    @cached_property
    def greatest_noise(self) -> float:
        """The mean of sigma, at that end of the clock where it is larger."""
        clock = self.clock
        return self.span * float(np.mean(clock.sigma * np.exp(np.abs(clock.noise_growth) / 2)))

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
        rise = clock.shape(np.exp(clock.mean_log_speed) * grid[:, None] / self.time_scale)[0]
        gap = self.unscaled(clock.initial_level + rise).T - threshold.take(draws).levels(grid)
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

    In each draw a unit's past levels share one standard normal draw with its present one.
    """

    law: ClockLaw
    readings: Readings
    streams: Streams
    common_random_numbers: bool = False
    _last_smoothed: dict[int, tuple[Floats, Floats]] = field(default_factory=dict, init=False)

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
        law, now = self.law, self.readings.ages
        limits = [threshold.of_units(slice(unit, unit + 1)) for unit in range(len(now))]
        lives = np.array([self._past_crossing(*each) for each in enumerate(limits)])
        waiting = np.flatnonzero(np.isinf(lives).any(axis=1))
        later = np.full(lives.shape, np.inf)
        if threshold.fixed is None:
            for unit in waiting.tolist():
                ages = limits[unit].refine(now[unit] + window.grid)
                gap = self._future(unit, ages) - limits[unit].at(ages, slice(None))
                later[unit] = first_crossing(ages, gap)
        else:
            for part in self._pieces(len(waiting)):
                units = waiting[part]
                levels = np.ones((len(law), len(units))) * threshold.of_units(units).at_start
                times = self._simulation(units).time_to(
                    law.scaled(levels.T.ravel()), window.horizon / law.time_scale
                )
                later[units] = now[units, None] + law.time_scale * times.reshape(len(units), -1)
        return np.where(np.isinf(lives), later, lives).T

    def residuals(self) -> tuple[Floats, Floats]:
        """Return each reading's prediction from those before it, and its standardised residual."""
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
        return self._present[1]

    def _pieces(self, units: int) -> Iterator[slice]:
        """Split this many units, so that work arrays stay in the cache."""
        return chunks(units, 400 * len(self.law))

    @cached_property
    def _records(self) -> tuple[RisingSeries, Floats]:
        """The readings from which states are found, and how many each is the mean of.

        A state depends little on the detail of long ago, so a long record's past is averaged.
        """
        readings = self.readings.measured
        is_kept = np.full(len(readings.time), True)
        for unit in np.flatnonzero(np.diff(readings.bounds) > MOST_FILTERED).tolist():
            time, level = readings.of(unit)
            is_outlier = RisingSeries(np.array([0, len(time)]), time, level).outliers()
            is_kept[readings.rows(unit)][:-_INTACT] = ~is_outlier[:-_INTACT]
        bounds = kept_bounds(readings.bounds, is_kept)
        series = RisingSeries(bounds, readings.time[is_kept], readings.level[is_kept])
        return series.averaged(MOST_FILTERED, _INTACT)

    def _filter(
        self, series: RisingSeries, sizes: Floats, units: slice
    ) -> Iterator[tuple[Mask, Step]]:
        law = self.law
        bounds = series.bounds[units.start : units.stop + 1]
        rows = slice(bounds[0], bounds[-1])
        is_read, times, levels, sizes = padded(
            bounds, series.time[rows] / law.time_scale, law.scaled(series.level[rows]), sizes[rows]
        )
        gaps = np.diff(times, axis=0, prepend=0) * is_read
        return zip(is_read, law.clock.filter(gaps, levels, sizes), strict=True)

    @cached_property
    def _present(self) -> tuple[Floats, Mask]:
        """Each unit's state (3, unit, draw), and whether it is atypical."""
        clock = self.law.clock
        states = np.empty(self._normals.shape)
        surprises = np.zeros(len(self.readings.units))
        for units in self._pieces(len(surprises)):
            mean, covariance = clock.at_birth(units.stop - units.start)
            for is_read, step in self._filter(*self._records, units):
                mean, covariance = step.mean, step.covariance
                missed = np.mean(step.error**2 > _ATYPICAL**2 * step.variance, axis=1)
                surprises[units] += is_read * (missed - 0.5)
            slope = clock.shape(mean[CLOCK])[1]
            states[:, units] = draw_state(mean, covariance, slope, self._normals[:, units])
        return states, surprises > 0

    @cached_property
    def _predictions(self) -> Floats:
        """Each reading's error and its variance: (2, draw, reading)."""
        readings = self.readings.measured
        series = RisingSeries(readings.bounds, readings.time, readings.level)
        sizes = np.ones(len(readings.time))
        table = np.empty((2, len(sizes), len(self.law)))
        for units in self._pieces(len(readings.units)):
            for position, (is_read, step) in enumerate(self._filter(series, sizes, units)):
                rows = readings.bounds[units][is_read] + position
                table[:, rows] = step.error[is_read], step.variance[is_read]
        return table.swapaxes(1, 2)

    @cached_property
    def _normals(self) -> Floats:
        """The standard normal draws of the present states, the level's first: (3, unit, draw)."""
        shape = 3, 1 if self.common_random_numbers else len(self.law)
        each = [self.streams("unit", name).standard_normal(shape) for name in self.readings.units]
        return np.broadcast_to(np.stack(each, axis=1), (3, len(each), len(self.law)))

    def _record_times(self, unit: int) -> Floats:
        series = self._records[0]
        return np.r_[0, series.time[series.bounds[unit] : series.bounds[unit + 1]]]

    def _smoothed(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's part of ``Clock.smooth``, whose work on the next units is kept."""
        if unit not in self._last_smoothed:
            count = next(self._pieces(len(self.readings.units) - unit)).stop
            steps = self._filter(*self._records, slice(unit, unit + count))
            states, sd = self.law.clock.smooth([step for _, step in steps])
            self._last_smoothed.clear()
            self._last_smoothed.update({unit + i: (states[:, i], sd[i]) for i in range(count)})
        return self._last_smoothed[unit]

    def _past(self, unit: int, ages: Floats) -> Floats:
        """Return the levels at ages up to the last reading: (draw, age)."""
        clock = self.law.clock
        time = self._record_times(unit)
        states, sd = self._smoothed(unit)
        place = np.interp(ages, time, np.arange(len(time)))
        left = np.floor(place).astype(int)
        right = np.ceil(place).astype(int)
        share = (place - left)[:, None]
        elapsed = np.abs(states[CLOCK, right] - states[CLOCK, left])
        base, reading, sd = (
            one[left] * (1 - share) + one[right] * share
            for one in (states[BASE], states[CLOCK], sd)
        )
        rise, slope = clock.shape(reading)
        bridge = clock.steps_variance(reading, slope) * elapsed * share * (1 - share)  # Brownian
        sd = np.sqrt(sd**2 + bridge)
        return self.law.unscaled(base + rise + sd * self._normals[0, unit]).T

    def _past_crossing(self, unit: int, limit: Threshold) -> Floats:
        """Return the age at which each draw has crossed already, or else infinity."""
        time, level = self.readings.of(unit)
        ages = limit.refine(np.union1d(time[-1:], self._record_times(unit)))
        limits = limit.at(ages, slice(None))
        if level.max() + 6 * self.law.greatest_noise < limits.min():
            return np.full(len(self.law), np.inf)
        return first_crossing(ages, self._past(unit, ages) - limits)

    def _simulation(self, units: Ints) -> Simulation:
        generators = [self.streams("future", self.readings.units[unit]) for unit in units]
        states = self._present[0][:, units]
        return Simulation(self.law.clock, states, generators, self.common_random_numbers)

    def _future(self, unit: int, ages: Floats) -> Floats:
        """Return the levels at ages from the last reading on: (draw, age)."""
        further = (ages - self.readings.ages[unit]) / self.law.time_scale
        blocks = []
        for block in self._simulation(np.array([unit])):
            blocks.append(block)
            if block[0][-1].min() >= further.max():
                break
        times, levels = np.ascontiguousarray(np.concatenate(blocks, axis=1).swapaxes(1, 2))
        each = zip(times, levels, strict=True)
        return self.law.unscaled(np.array([np.interp(further, *one) for one in each]))


def _t_scale(variance: Floats) -> Floats:
    return np.sqrt(variance * (1 - 2 / TAILS))
