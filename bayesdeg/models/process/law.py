"""The law of a stochastic process with a random rate, and the paths of its units."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdeg.conditions.futures import Future
from bayesdeg.life.crossing import first_crossing, follow_to_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.process.increments import PROCESSES, Increments
from bayesdeg.models.process.steps import Steps
from bayesdeg.numerics.arrays import (
    Floats,
    Ints,
    Mask,
    chunks,
    spaced,
)
from bayesdeg.numerics.grids import draw_on_grid, zoom
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings, UnitPaths

NODES = 48  # of a grid over one unit's log rate
_PILOT_DRAWS = 24  # draws that find where a grid should lie
_SD_RANGE = 5.5  # standard deviations over which a normal is integrated
# Siegmund's correction: a Wiener path seen in steps overshoots a limit by so many sds of one step.
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class ProcessLaw(PathLaw):
    """The twin of process.stan. Arrays are (draw, 1), and ``rates`` are units' own."""

    process: Increments
    duration: float  # the time at which the clock agrees with the calendar
    resolution: float
    exact_start: bool
    rate: Floats
    sigma: Floats
    power: Floats
    sd_log_rate: Floats
    start: Floats
    sd_start: Floats
    sampled: Floats | None = None  # the fitted units' rates: (draw, unit)
    prior_only: bool = False

    point = "reading, given those before it"

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.start[:, 0]

    def take(self, draws: Ints) -> ProcessLaw:
        """Keep these draws."""
        arrays = {k: v[draws] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def condition(self, readings: Readings, streams: Streams) -> ProcessPaths:
        """Draw each unit's rate from a grid over its posterior."""
        steps = self._steps(readings)
        rates = np.repeat(self.rate, len(readings.units), axis=1)
        if self.sd_log_rate.any():
            parts = readings.pieces(NODES * _PILOT_DRAWS)
            grids = np.vstack([self.rate_grid(self._steps(readings.part(part))) for part in parts])
            grids = np.linspace(grids[:, 0], grids[:, -1], 2 * NODES // 3, axis=1)
            for unit, (name, grid) in enumerate(zip(readings.units, grids, strict=True)):
                density = self.log_joint(steps.of_unit(unit), grid[None])[0].T
                uniforms = stratified(streams("unit", name), len(self), 1)[:, 0]
                rates[:, unit] = np.exp(draw_on_grid(grid, density, uniforms))
        return ProcessPaths(self, rates, readings, steps, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> ProcessPaths:
        """Use the rates that the sampler drew, if it drew any."""
        if self.sampled is None:
            return self.condition(readings, streams)
        return ProcessPaths(self, self.sampled, readings, self._steps(readings), streams)

    def of_fitted(self, units: slice) -> ProcessLaw:
        """Keep the sampled rates of these units."""
        return self if self.sampled is None else replace(self, sampled=self.sampled[:, units])

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return when the median unit's mean path crosses."""
        grid = time_grid(self.duration, 10 * self.duration)
        few = spaced(len(self), _PILOT_DRAWS)
        law = self.take(few)
        gap = law.start + law.rate * law.clock(grid) - threshold.take(few).levels(grid)
        return float(first_crossing(grid, np.median(gap, axis=0)))

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Average the closed-form first passage over the units' rates and starts."""
        if threshold.fixed is None:
            return self._simulated_cdf(threshold, window, streams("population"))
        distance = threshold.at_start - self.start
        sd_start = abs(1 - threshold.start_weight) * self.sd_start
        # The starts need more nodes the more they outweigh the other causes of spread.
        other = np.hypot(
            self.sigma * np.sqrt(distance.clip(0) / self.rate), self.sd_log_rate * distance
        )
        weight = np.median(sd_start / np.maximum(other, 1e-100))
        count = 1 if self.exact_start else int(min(4 + 10 * weight**2, 14 + 8 * weight, 100))
        starts, shares = np.polynomial.hermite_e.hermegauss(count)
        if count > 16:  # even steps resolve a sharp passage better
            starts = np.linspace(-4.5, 4.5, count)
            shares = np.exp(-(starts**2) / 2)

        def table(most: int, times: Floats) -> Floats:
            draws = spaced(len(self), most)
            law = self.take(draws)
            each = [
                law.share_passed(distance[draws] - z * sd_start[draws], law.clock(times))
                for z in starts
            ]
            return np.maximum.accumulate(np.average(each, axis=0, weights=shares), axis=1)

        # Normal quantiles of the CDF are nearly straight, so a few times will do where it rises.
        coarse = window.horizon * np.geomspace(1e-9, 1, 200)
        pilot_table = table(_PILOT_DRAWS, coarse)
        first = max(int(np.sum((pilot_table - pilot_table[:, :1]).max(axis=0) < 1e-7)) - 2, 0)
        last = min(int(np.sum(pilot_table.min(axis=0) < 1 - 1e-7)) + 1, len(coarse) - 1)
        grid = np.r_[0.0, np.geomspace(coarse[min(first, last - 1)], coarse[last], 100)]
        probits = ndtri(np.clip(table(min(MOST_DRAWS, 10_000 // count), grid), 1e-15, 1 - 1e-15))
        return TabledCdf(grid, probits, probit=True)

    def clock(self, ages: Floats) -> Floats:
        """Return the time by which the process goes: (draw, age)."""
        if (self.power == 1).all():
            return ages * self.power
        return self.duration * (ages / self.duration) ** self.power

    def age_at(self, clock: Floats) -> Floats:
        """Undo ``clock``."""
        with np.errstate(over="ignore"):
            return self.duration * (clock / self.duration) ** (1 / self.power)

    def moments(self, rates: Floats, clock: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of a change over a stretch of the clock."""
        clock = np.maximum(clock, 1e-30 * self.duration)
        variance = self.sigma**2 / self.rate**self.process.power * clock
        return rates * clock, variance * rates**self.process.power

    def stretches(self, steps: Steps) -> Floats:
        """Return the length of each step on the clock: (draw, step)."""
        return self.clock(steps.until) - self.clock(steps.since)

    def log_terms(self, steps: Steps, rates: Floats) -> Floats:
        """Return each step's log likelihood, given the (draw, unit) rates: (draw, step)."""
        mean, variance = self.moments(rates[:, steps.unit], self.stretches(steps))
        terms = np.empty(mean.shape)
        for rows, log_likelihood in [
            (steps.is_moved, self.process.log_density),
            (steps.is_still, self._log_still),
            (steps.is_first, self._log_first),
        ]:
            terms[:, rows] = log_likelihood(steps.change[rows], mean[:, rows], variance[:, rows])
        return terms - steps.goes_on * np.roll(terms, 1, axis=1)  # given the still one before

    def log_joint(self, steps: Steps, grid: Floats) -> Floats:
        """Return the log density of (unit, node) log rates and of the steps: (unit, draw, node).

        It leaves out terms without the rate. The changes then count only through their sum.
        """
        z = (grid[:, None] - np.log(self.rate)) / self.sd_log_rate
        total = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.sd_log_rate)
        rates = np.exp(grid)[:, None]
        clock = self.stretches(steps).T[..., None]
        moved = steps.sums(steps.is_moved.astype(float)) > 0
        change = steps.sums(steps.change * steps.is_moved)[moved, None, None]
        watched = steps.sums(clock * steps.is_moved[:, None, None])[moved]
        total[moved] += self.process.log_density(change, *self.moments(rates[moved], watched))
        for rows, log_likelihood in [
            (steps.is_open, self._log_still),
            (steps.is_first & (steps.until > 0), self._log_first),
        ]:
            moments = self.moments(rates[steps.unit[rows]], clock[rows])
            np.add.at(
                total, steps.unit[rows], log_likelihood(steps.change[rows, None, None], *moments)
            )
        return total

    def rate_grid(self, steps: Steps) -> Floats:
        """Zoom in until each unit's log rates (unit, node) just span its posterior."""
        pilot_draws = self.take(spaced(len(self), _PILOT_DRAWS))
        units = np.arange(len(steps.bounds) - 1)
        half_width = 10 + 8 * float(np.median(self.sd_log_rate))
        grid = np.tile(
            np.log(self.rate).mean() + np.linspace(-half_width, half_width, NODES), (len(units), 1)
        )
        return zoom(partial(pilot_draws.log_joint, steps), grid, 20)

    def share_passed(self, distance: Floats, clock: Floats) -> Floats:
        """Return the share of units that have gone a (draw, 1) distance by (draw, n) clocks."""
        begun = distance <= 0
        distance = np.maximum(distance, 1e-12 * self.rate * self.duration)
        if not self.sd_log_rate.any():
            return np.maximum(self.process.passed(distance, *self.moments(self.rate, clock)), begun)
        # Given the rate, passage goes from unlikely to likely in a window about the rate that
        # would just get there. It may be narrow, so each of its halves is integrated alone.
        critical = distance / np.maximum(clock, 1e-30 * self.duration)
        blur = np.sqrt(self.moments(critical, clock)[1]) / distance
        width = -np.log(np.maximum(1 - 6 * blur, 1e-100))
        low, middle, high = (
            np.clip(
                (np.log(critical / self.rate) + shift) / self.sd_log_rate, -_SD_RANGE, _SD_RANGE
            )
            for shift in (-width, 0, width)
        )
        total = ndtr(-high) * (high < _SD_RANGE)
        nodes, weights = np.polynomial.legendre.leggauss(14)
        for begin, end in [(low, middle), (middle, high)]:
            z = begin + (end - begin) * (nodes[:, None, None] + 1) / 2
            passed = self.process.passed(
                distance, *self.moments(self.rate * np.exp(self.sd_log_rate * z), clock)
            )
            density = weights[:, None, None] * np.exp(-(z**2) / 2)
            total += (ndtr(end) - ndtr(begin)) * np.average(passed, axis=0, weights=density)
        return np.maximum(total, begun)

    def follow(
        self,
        level: Floats,
        rates: Floats,
        ages: Floats,
        threshold: Threshold,
        rng: np.random.Generator,
    ) -> Floats:
        """Simulate (draw, n) paths over these ages, and return when they meet a moving limit."""
        limits = np.clip(threshold.levels(ages)[0], -1e150, 1e150)

        def gaps() -> Iterator[Floats]:
            path = level
            yield path - limits[0]
            for stretch, limit in zip(np.diff(self.clock(ages)).T, limits[1:], strict=True):
                mean, variance = self.moments(rates, stretch[:, None])
                path = path + self.process.draw(mean, variance, rng)
                unseen = 0.0 if self.process.monotone else _OVERSHOOT * np.sqrt(variance)
                yield path + unseen - limit

        return follow_to_crossing(ages, gaps())

    def _simulated_cdf(
        self, threshold: Threshold, window: ForecastWindow, rng: np.random.Generator
    ) -> Cdf:
        law = self.take(spaced(len(self), 200))
        grid = threshold.refine(time_grid(3 * window.typical_life, window.horizon))
        for_rate, for_start = ndtri(stratified(rng, 500, 2 * len(law))).T.reshape(2, len(law), -1)
        rates = law.rate * np.exp(law.sd_log_rate * for_rate)
        starts = law.start + law.sd_start * for_start
        lives = np.sort(law.follow(starts, rates, grid, threshold, rng), axis=1)
        table = np.array([np.searchsorted(own, grid, "right") / len(own) for own in lives])
        # One draw's paths are too few for the earliest failures, so those take the pooled shape.
        pooled = table.mean(axis=0)
        rare = int(np.argmax(pooled > 0.05))
        if rare:
            table[:, :rare] = table[:, [rare]] * pooled[:rare] / pooled[rare]
        return TabledCdf(grid, table)

    def _steps(self, readings: Readings) -> Steps:
        return Steps.of(readings, self.start[0, 0] if self.exact_start else None, self.resolution)

    def _log_still(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return np.log(
            np.maximum(self.process.cdf(change + self.resolution, mean, variance), 1e-300)
        )

    def _log_first(self, level: Floats, mean: Floats, variance: Floats) -> Floats:
        return PROCESSES["wiener"].log_density(
            level, self.start + mean, self.sd_start**2 + variance
        )


@dataclass(frozen=True)
class ProcessPaths(UnitPaths):
    """Units whose readings are their paths, so that only their rates are unknown."""

    law: ProcessLaw
    rates: Floats  # (draw, unit)
    readings: Readings
    steps: Steps
    streams: Streams

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path: between two readings, after the last, or before the first."""
        law, process = self.law, self.law.process
        for unit, asked in enumerate(ages):
            (time, level) = self._known(unit)
            rates = self.rates[:, [unit]]
            rng = self.streams("path", self.readings.units[unit])
            row = np.maximum(np.searchsorted(time, asked, side="right") - 1, 0)
            path = np.tile(level[row], (len(law), 1))
            gone = law.clock(asked) - law.clock(time[row])
            late = asked > time[-1]
            early = asked < time[0]
            between = (asked > time[row]) & ~late
            ahead = np.flatnonzero(late)[np.argsort(asked[late])]
            changes = process.draw(*law.moments(rates, np.diff(gone[:, ahead], prepend=0)), rng)
            path[:, ahead] += np.cumsum(changes, axis=1)
            whole = np.diff(law.clock(time))[:, row[between]]
            change = np.diff(level)[row[between]]
            share = np.clip(gone[:, between] / whole, 1e-9, 1 - 1e-9)
            path[:, between] += process.bridge(change, share, *law.moments(rates, whole), rng)
            if early.any():  # jointly normal with the first reading
                mean, variance = law.moments(rates, law.clock(np.r_[asked[early], time[0]]))
                mean = law.start + mean
                variance = law.sd_start**2 + variance
                pull = variance[:, :-1] / variance[:, -1:]
                centre = mean[:, :-1] + pull * (level[0] - mean[:, -1:])
                path[:, early] = rng.normal(centre, np.sqrt(variance[:, :-1] * (1 - pull)))
                if process.monotone:
                    path[:, early] = np.minimum(path[:, early], level[0])
            yield path

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Draw each first passage. One in the past is put at the last reading."""
        law = self.law
        lives = np.empty(self.rates.shape)
        for unit, name in enumerate(self.readings.units):
            (time, level) = self._known(unit)
            rates = self.rates[:, [unit]]
            limit = threshold.of_units(slice(unit, unit + 1))
            rng = self.streams("passage", name)
            if len(turns := limit.refine(time)) > len(time):  # it may have met a dip unseen
                time = turns
                level = self._filled_in(unit, turns, rng)
            distance = np.clip(limit.levels(time) - level, 0, 1e150)
            if limit.fixed is None:
                ages = limit.refine(time[-1] + time_grid(2 * window.typical_life, window.horizon))
                later = law.follow(np.full_like(rates, level.flat[-1]), rates, ages, limit, rng)
            else:
                needed = self._passage(distance[:, -1:], rates, stratified(rng, len(law), 1))
                later = np.maximum(
                    law.age_at(law.clock(time[-1:]) + needed), np.nextafter(time[-1], np.inf)
                )
            failed = (distance == 0).any(axis=1)
            if not law.process.monotone:  # it may have touched the limit between two readings
                variance = law.moments(rates, np.diff(law.clock(time)))[1]
                missed = -np.expm1(-2 * distance[:, :-1] * distance[:, 1:] / variance)
                failed = failed | (missed.prod(axis=1) < stratified(rng, len(law), 1)[:, 0])
            lives[:, unit] = np.where(failed, time[-1], later[:, 0])
        return lives

    def residuals(self) -> tuple[Floats, Floats]:
        """Return what the reading before leads one to expect, and the error's normal quantile."""
        return self._residuals(spaced(len(self.law), 200))

    def _residuals(self, draws: Ints) -> tuple[Floats, Floats]:
        steps = self.steps
        law = self.law.take(draws)
        first = steps.is_first
        rest = ~steps.is_first
        mean, variance = law.moments(self.rates[draws][:, steps.unit], law.stretches(steps))
        mean[:, first] += law.start
        errors = (steps.change - mean) / np.sqrt(variance + first * law.sd_start**2)
        change = np.where(steps.is_still, steps.resolution, steps.change)[rest]
        below = law.process.cdf(change, mean[:, rest], variance[:, rest])
        below[:, steps.is_still[rest]] /= 2  # the middle of all that reads as 0
        errors[:, rest] = ndtri(np.clip(below, 1e-15, 1 - 1e-15))
        return steps.before + np.median(mean, axis=0), np.median(errors, axis=0)

    def log_likelihood(self) -> Floats:
        """Return the log density of each reading, given those before it and the unit's rate."""
        parts = chunks(len(self.law), len(self.steps.unit))
        draws = [np.arange(part.start, part.stop) for part in parts]
        return np.vstack([self.law.take(d).log_terms(self.steps, self.rates[d]) for d in draws])

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate each reading from the one before it; under the prior, whole paths."""
        law = self.law
        for unit in np.unique(self.steps.unit):
            steps = self.steps.of_unit(unit)
            mean, variance = law.moments(
                self.rates[:, [unit]], np.diff(law.clock(steps.until), prepend=0)
            )
            changes = law.process.draw(mean, variance, rng)
            if steps.is_first[0]:
                changes[:, :1] = rng.normal(
                    law.start + mean[:, :1], np.sqrt(law.sd_start**2 + variance[:, :1])
                )
            yield (
                steps.before[0] + np.cumsum(changes, axis=1)
                if law.prior_only
                else steps.before + changes
            )

    def is_atypical(self) -> Mask:
        """Mark the units with far too large errors, or a rate over 5 sd from the median."""
        squares = self.steps.sums(self._residuals(spaced(len(self.law), 9))[1] ** 2)
        distance = np.abs(np.log(self.rates / self.law.rate)) - 5 * self.law.sd_log_rate
        return (squares > 9 * (np.diff(self.steps.bounds) + 1)) | (np.median(distance, axis=0) > 0)

    def _known(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's times and levels, with an exact start even if it was not written down."""
        time, level = self.readings.of(unit)
        if self.law.exact_start and time[0] > 0:
            return np.r_[0.0, time], np.r_[self.law.start[0], level]
        return time, level

    def _filled_in(self, unit: int, ages: Floats, rng: np.random.Generator) -> Floats:
        """Draw a whole path (draw, age) at ages that include all of a unit's known ones."""
        law = self.law
        (time, level) = self._known(unit)
        rates = self.rates[:, [unit]]
        path = np.tile(np.interp(ages, time, level), (len(law), 1))
        clock = law.clock(ages)
        for i in np.flatnonzero(~np.isin(ages, time)):
            end = np.searchsorted(ages, time[np.searchsorted(time, ages[i])])
            gone, whole = (clock[:, [j]] - clock[:, [i - 1]] for j in (i, end))
            share = np.clip(gone / whole, 1e-9, 1 - 1e-9)
            before = path[:, [i - 1]]
            change = path[:, [end]] - before
            path[:, [i]] = before + law.process.bridge(
                change, share, *law.moments(rates, whole), rng
            )
        return path

    def _passage(self, distance: Floats, rates: Floats, uniforms: Floats) -> Floats:
        """Invert the first passage's CDF, for the clock's time that it takes."""
        law = self.law
        sought = ndtri(uniforms)
        distance = np.maximum(distance, 1e-12 * rates * law.duration)
        # Birnbaum and Saunders' approximation is so close that a few corrections mostly do.
        spread = np.sqrt(law.moments(rates, distance / rates)[1]) / distance
        z = sought
        for _ in range(6):
            clock = distance / rates * np.exp(2 * np.arcsinh(spread * z / 2))
            passed = law.process.passed(distance, *law.moments(rates, clock))
            miss = sought - ndtri(np.clip(passed, 1e-15, 1 - 1e-15))
            if np.abs(miss).max() < 1e-3:
                return clock
            z = z + miss
        log_clock = np.log(distance / rates)
        step = 16.0
        while step > 1e-6:
            passed = law.process.passed(distance, *law.moments(rates, np.exp(log_clock)))
            log_clock = log_clock + np.where(passed < uniforms, step, -step)
            step = step / 2
        return np.exp(log_clock)
