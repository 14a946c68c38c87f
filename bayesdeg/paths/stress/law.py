"""Any law of paths, run on the stress clock."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from bayesdeg.conditions.futures import NO_COVARIATES, Future
from bayesdeg.conditions.stress import StressFuture, StressSchedule, Warp
from bayesdeg.life.crossing import time_grid
from bayesdeg.life.distribution import Cdf, JoinedCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Mask, in_order, spaced
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.first_passage import life_cdf
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings, UnitPaths

_FEWEST = (4, 4, 50, 50)  # draws in a stratum, after each split of them by beta
_FEWEST_IF_MANY = (4, 4, 10, 10, 10, 10)  # for three stresses or more, which need more strata
_STRATA = 12  # for groups without a stress
_FURTHEST = 1000  # times the most aged unit's clock, beyond which no life is sought


@dataclass(frozen=True)
class StressedLaw(PathLaw):
    """A law in equivalent time at the reference stress, with the draws of beta that go with it.

    A law takes one set of times for all its draws. So wherever readings or a moving threshold
    must be put on the clock, draws of similar beta share one value of it.
    """

    inner: PathLaw
    # (draw, column): of the stresses and then of each group. If those are pooled, a new group's
    # effect follows, and then a 1 for whatever is known of that.
    beta: Floats
    stresses: int
    aged: float  # the longest fitted record, on the clock
    power: float  # of the clock, by which the inner law goes
    prior_only: bool

    @property
    def point(self) -> str:
        """What one term of the log likelihood is."""
        return self.inner.point

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.inner.initial_level

    def take(self, draws: Ints) -> StressedLaw:
        """Keep these draws."""
        return replace(self, inner=self.inner.take(draws), beta=self.beta[draws])

    def condition(self, readings: Readings, streams: Streams) -> StressedPaths:
        """Let each stratum of draws take the readings on its own clock."""
        return StressedPaths(self, readings, streams, ignores_readings=False)

    def fitted_paths(self, readings: Readings, streams: Streams) -> StressedPaths:
        """Draw the units afresh, since a sampled one goes with its own draw's exact beta."""
        return StressedPaths(self, readings, streams, self.prior_only)

    def of_fitted(self, units: slice) -> StressedLaw:
        """Keep a run of the fitted units."""
        return replace(self, inner=self.inner.of_fitted(units))

    def duration_at_use(self, longest: float, future: Future) -> float:
        """Return the test's duration at the use stress, at the 90th percentile over beta."""
        return self._upper_age(self.aged, future)

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the typical life, at the 90th percentile over beta."""
        return self._upper_age(self._typical_time(threshold, future), future)

    def is_endless(self, threshold: Threshold) -> bool:
        """Say whether the inner law needs no horizon."""
        return self.inner.is_endless(threshold)

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Read the inner law's CDFs at each draw's own clock."""
        schedule = self.stress_in(window.future).samples[0]
        grid = window.grid[None]
        if threshold.fixed is not None:
            furthest = self.time_under(Warp(schedule, self.beta), grid[:, -1:]).max()
            cdf = life_cdf(
                self.inner, threshold, self.window(threshold, window.future, furthest), streams
            )
            draws = spaced(len(self), len(cdf(np.ones((1, 1)))))
            return partial(
                _read_at, cdf, partial(self.time_under, Warp(schedule, self.beta[draws]))
            )
        cdfs = []
        for number, (rows, law, beta) in enumerate(self.strata):
            time_at = partial(self.time_under, Warp(schedule, beta[None]))
            limit = _on_clock(threshold, time_at)
            inner = self.window(threshold, window.future, time_at(grid).max())
            inner = replace(inner, grid=limit.refine(inner.grid))
            cdf = life_cdf(law, limit, inner, streams.branch(number))
            cdfs.append((rows, partial(_read_at, cdf, partial(_by_rows, time_at))))
        return JoinedCdf.of(cdfs)

    def stress_in(self, future: Future | None) -> StressFuture:
        """Return the stress that lies ahead."""
        return StressFuture.of(future, self.beta.shape[1])

    def on_clock(self, readings: Readings, beta: Floats) -> Readings:
        """Put readings in the inner law's time, by one value of beta."""
        assert readings.stress is not None
        time = self.bent(readings.stress.equivalent_ages(beta, readings.unit_index, readings.time))
        return replace(readings, time=time, ages=time[readings.bounds[1:] - 1], stress=None)

    def bent(self, clock: Floats) -> Floats:
        """Return the inner law's time."""
        return self.aged * (clock / self.aged) ** self.power

    def unbent(self, time: Floats) -> Floats:
        """Undo ``bent``."""
        with np.errstate(over="ignore"):
            return self.aged * (time / self.aged) ** (1 / self.power)

    def time_under(self, warp: Warp, ages: Floats) -> Floats:
        """Return the inner law's time at a new unit's ages."""
        return self.bent(warp.clock(np.minimum(ages, 1e60)))

    def window(self, threshold: Threshold, future: Future, furthest: float) -> ForecastWindow:
        """Look this far along the inner law's time."""
        furthest = min(furthest, _FURTHEST * self.aged)
        typical = self._typical_time(threshold, future)
        grid = time_grid(float(np.clip(5 * typical, self.aged / 20, 2 * self.aged)), furthest)
        return ForecastWindow(NO_COVARIATES.until(furthest, furthest), typical, grid)

    @cached_property
    def strata(self) -> list[tuple[Ints, PathLaw, Floats]]:
        """Each stratum's draws, their law, and its beta. Those betas spread as the draws' do."""
        stresses, groups = np.hsplit(self.beta, [self.stresses])
        strata, betas = _stratify(stresses)
        if len(strata) == 1 and np.ptp(groups, axis=0).any():
            strata = np.array_split(strata[0], min(_STRATA, -(-len(self) // _FEWEST[0])))
            betas = betas.repeat(len(strata), axis=0)
        betas = np.hstack([betas, _spread_over(groups, strata)])
        if len(strata) == 1:
            return [(strata[0], self.inner, betas[0])]
        return [(rows, self.inner.take(rows), b) for rows, b in zip(strata, betas, strict=True)]

    def _typical_time(self, threshold: Threshold, future: Future) -> float:
        few = spaced(len(self), 40)
        if threshold.fixed is None:  # it is held at its level when the test's ageing is done
            limit = threshold.values(np.array([self._upper_age(self.aged, future)]))
            threshold = replace(threshold, fixed=np.tile(limit, (len(self), 1)), trace=None)
        elif threshold.fixed.shape[1] > 1:  # each unit has its own
            threshold = replace(threshold, fixed=np.median(threshold.fixed, axis=1, keepdims=True))
        typical = self.inner.take(few).typical_life(threshold.take(few), NO_COVARIATES)
        return float(np.clip(typical, 1e-6 * self.aged, 100 * self.aged))

    def _upper_age(self, time: float, future: Future) -> float:
        beta = self.beta[spaced(len(self), 100)]
        clocks = self.unbent(np.array([[time]]))
        samples = self.stress_in(future).samples
        return max(float(np.quantile(Warp(one, beta).ages(clocks), 0.9)) for one in samples)


@dataclass(frozen=True)
class StressedPaths(UnitPaths):
    """Some units' paths in each stratum of draws."""

    law: StressedLaw
    readings: Readings
    streams: Streams
    ignores_readings: bool  # as the fitted units of a prior do

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path at its ages."""
        stress = self.law.stress_in(future)
        each = []
        for paths, (_, _, beta) in zip(self._each, self.law.strata, strict=True):
            clocks = [
                self._clock(stress, beta, unit, own[None])[0] for unit, own in enumerate(ages)
            ]
            each.append(paths.levels(np.array(clocks), None))
        return map(self._join, zip(*each, strict=True))

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Find the crossings on each stratum's clock, and turn them into ages."""
        law = self.law
        stress = law.stress_in(window.future)
        units = range(len(self.readings.units))
        lives = []
        warps = (Warp(schedule, law.beta[spaced(len(law), 100)]) for schedule in stress.samples)
        furthest = max(law.time_under(warp, window.grid[None, -1:]).max() for warp in warps)
        inner = law.window(threshold, stress, max(furthest, law.aged))
        for number, (rows, _, beta) in enumerate(law.strata):
            if threshold.fixed is not None:
                clocks = self._each[number].failure_ages(threshold.take(rows), inner).T
            else:  # it moves with age, and so differently on each unit's clock
                limits = (
                    _on_clock(threshold, partial(self._clock, stress, beta, i)) for i in units
                )
                alone = (self._paths(number, slice(i, i + 1)) for i in units)
                pairs = zip(alone, limits, strict=True)
                clocks = np.hstack([one.failure_ages(limit, inner) for one, limit in pairs]).T
            lives.append(np.transpose([self._ages(stress, beta, i, clocks[i]) for i in units]))
        return self._join(lives)

    def residuals(self) -> tuple[Floats, Floats]:
        """Return the medians over the strata."""
        fitted, residual = np.median([paths.residuals() for paths in self._each], axis=0)
        return fitted, residual

    def log_likelihood(self) -> Floats:
        """Return each draw's log densities."""
        return self._join([paths.log_likelihood() for paths in self._each])

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate the readings again."""
        yield self._join([np.hstack(list(paths.replicate(rng))) for paths in self._each])

    def is_atypical(self) -> Mask:
        """Mark the units that are atypical in nearly every stratum, and so whatever beta is."""
        return np.mean([paths.is_atypical() for paths in self._each], axis=0) > 0.9

    @cached_property
    def _each(self) -> list[UnitPaths]:
        every = slice(0, len(self.readings.units))
        return [self._paths(number, every) for number in range(len(self.law.strata))]

    def _paths(self, number: int, units: slice) -> UnitPaths:
        _, law, beta = self.law.strata[number]
        readings = self.law.on_clock(self.readings.part(units), beta)
        if self.ignores_readings:
            return law.of_fitted(units).fitted_paths(readings, self.streams.branch(number))
        return law.condition(readings, self.streams.branch(number))

    def _warps(self, ahead: StressFuture, beta: Floats, unit: int) -> tuple[Warp, Warp, Floats]:
        """Return a unit's past and its future, and its age as (1, 1)."""
        stress, name = self.readings.stress, self.readings.units[unit]
        assert stress is not None
        age = self.readings.ages[[[unit]]]
        spells = slice(*stress.bounds[unit : unit + 2])
        past = StressSchedule(np.minimum(stress.end[spells], age.item()), stress.values[spells])
        future = ahead.of_unit(name, past.axis[-1])
        return Warp(past, beta[None]), Warp(future, beta[None]), age

    def _clock(self, ahead: StressFuture, beta: Floats, unit: int, ages: Floats) -> Floats:
        past, future, age = self._warps(ahead, beta, unit)
        later = future.clock(np.maximum(ages, age)) - future.clock(age)
        return self.law.bent(past.clock(np.minimum(ages, age)) + later)

    def _ages(self, ahead: StressFuture, beta: Floats, unit: int, clock: Floats) -> Floats:
        """Undo ``_clock``. Rounding must not bring a failed unit back to life."""
        past, future, age = self._warps(ahead, beta, unit)
        clock = self.law.unbent(clock[None])
        now = past.clock(age)
        later = future.ages(np.maximum(clock - now, 0) + future.clock(age))
        return np.where(clock <= now * (1 + 1e-9), np.minimum(past.ages(clock), age), later)[0]

    def _join(self, arrays: list[Floats] | tuple[Floats, ...]) -> Floats:
        return in_order([rows for rows, _, _ in self.law.strata], arrays)


def _stratify(beta: Floats) -> tuple[list[Ints], Floats]:
    """Split the draws along the principal axes of beta, and give each stratum one value."""
    mean = beta.mean(axis=0)
    strata = [np.arange(len(beta))]
    if not np.ptp(beta, axis=0).any():
        return strata, beta[:1]
    white, sizes, axes = np.linalg.svd(beta - mean, full_matrices=False)
    for split, fewest in enumerate(_FEWEST if len(sizes) < 3 else _FEWEST_IF_MANY):
        if len(strata[0]) >= 2 * fewest:
            ordered = (rows[white[rows, split % len(sizes)].argsort()] for rows in strata)
            strata = [np.sort(half) for rows in ordered for half in np.array_split(rows, 2)]
    centres = np.array([white[rows].mean(axis=0) for rows in strata])
    if 2 < len(sizes) < len(strata):  # two levels on each axis would give too short tails
        centres = ndtri((centres.argsort(axis=0).argsort(axis=0) + 0.5) / len(strata))
        left, _, right = np.linalg.svd(centres, full_matrices=False)
        centres = left @ right  # uncorrelated
    if len(strata) >= 2 ** len(sizes) or 2 < len(sizes) < len(strata):
        centres *= white.std(axis=0) / centres.std(axis=0)
    return strata, mean + (centres * sizes) @ axes


def _spread_over(effects: Floats, strata: list[Ints]) -> Floats:
    """Give the strata evenly spaced quantiles of each column, ranked as one draw of each is."""
    if len(strata) == 1 or not effects.size:
        return np.tile(effects.mean(axis=0), (len(strata), 1))
    ranks = effects[[rows[0] for rows in strata]].argsort(axis=0).argsort(axis=0)
    values = np.quantile(effects, (np.arange(len(strata)) + 0.5) / len(strata), axis=0)
    values = (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-12) * effects.std(axis=0)
    return effects.mean(axis=0) + np.take_along_axis(values, ranks, axis=0)


def _by_rows(time_at: Callable[[Floats], Floats], ages: Floats) -> Floats:
    """Apply one draw's clock to the ages of many."""
    return time_at(ages.reshape(1, -1)).reshape(ages.shape)


def _read_at(cdf: Cdf, time_at: Callable[[Floats], Floats], ages: Floats) -> Floats:
    return cdf(time_at(ages))


def _on_clock(threshold: Threshold, clock: Callable[[Floats], Floats]) -> Threshold:
    """Restate a moving threshold that has been followed. Past that, it stays where it was."""
    trace = threshold.trace
    assert trace is not None
    ages, corners = (clock(one[None])[0] for one in (trace.ages, trace.corners))
    levels = np.r_[trace.levels, trace.levels[-1]]
    trace = replace(trace, ages=np.r_[ages, 1e300], levels=levels, corners=corners)
    values = threshold.transform.inverse(threshold.sign * levels)
    return replace(threshold, given=partial(np.interp, xp=trace.ages, fp=values), trace=trace)
