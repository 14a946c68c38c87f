"""The law of the cumulative exposure model: the paper's equations 8 and 9."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from bayesdeg.conditions.covariates import tabulate
from bayesdeg.conditions.futures import Future
from bayesdeg.core.fleet import by_pieces, unit_pieces
from bayesdeg.core.record import Record
from bayesdeg.data.histories import Histories
from bayesdeg.life.competing import either
from bayesdeg.life.crossing import follow_to_crossing, time_grid
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.families import Family
from bayesdeg.models.exposure.likelihood import ExposedLives, Spells, spells_of
from bayesdeg.numerics.arrays import Floats, Ints, chunks, spaced
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.numerics.transforms import ZERO_CELSIUS, from_celsius, stress_scale


@dataclass(frozen=True)
class ExposureLaw:
    """Draws of the model, with exposure counted in characteristic lives. Arrays are (draw, 1)."""

    family: Family
    effects: Mapping[str, str]
    temperatures: Mapping[str, str]  # the units of those that are not in Celsius
    centre: Floats  # (covariate,): the average conditions, on the scale of their effects
    beta: Floats  # (draw, covariate)
    scale: Floats
    sigma: Floats
    group_effects: Floats | None = None  # (draw, group)
    groups: Ints | None = None  # of the units in question; without them, the average

    @classmethod
    def of(cls, record: Record, lives: ExposedLives) -> ExposureLaw:
        """Build from a fit's draws."""
        beta = record.draws("beta") if lives.effects else np.empty((record.count, 0))
        scale = record.column("scale")
        sigma = record.column("sigma")
        groups = None if lives.grouping is None else lives.grouping.effects(record)
        return cls(
            lives.likelihood.family,
            lives.effects,
            lives.temperatures,
            lives.scales[1],
            beta,
            scale,
            sigma,
            groups,
        )

    def __len__(self) -> int:
        return len(self.scale)

    def take(self, draws: Ints) -> ExposureLaw:
        """Keep these draws."""
        return replace(
            self,
            beta=self.beta[draws],
            scale=self.scale[draws],
            sigma=self.sigma[draws],
            group_effects=None if self.group_effects is None else self.group_effects[draws],
        )

    def of_units(self, units: Ints | slice) -> ExposureLaw:
        """Keep the groups of some of the units."""
        return self if self.groups is None else replace(self, groups=self.groups[units])

    @property
    def scales(self) -> Floats:
        """The characteristic life in each unit's group: (draw, unit or 1)."""
        if self.group_effects is None or self.groups is None:
            return self.scale
        return (self.scale * np.exp(-self.group_effects))[:, self.groups]

    def speed(
        self,
        values: Mapping[str, Floats],
        without: Mapping[str, Floats],
        least: Mapping[str, float] | None = None,  # of simulated values that have a domain
    ) -> Floats:
        """Multiply the effects of the covariates in ``values``, but for those in ``without``."""
        log_rate = np.zeros_like(self.scale)
        for k, (name, form) in enumerate(self.effects.items()):
            if name in values and name not in without:
                x = values[name]
                unit = self.temperatures.get(name)
                if least and form != "linear":
                    coldest = from_celsius(np.array(1 - ZERO_CELSIUS), unit)
                    x = np.maximum(x, least[name] / 2 if form == "power" else coldest)
                log_rate = log_rate + self.beta[:, [k]] * (
                    stress_scale(form, x, name, unit) - self.centre[k]
                )
        return np.exp(np.minimum(log_rate, 300))

    def exposure(self, histories: Histories, ages: Floats) -> Floats:
        """Return each unit's exposure up to an age: (draw, unit)."""
        return self.exposure_in(self.spells(histories, ages))

    def spells(self, histories: Histories, ages: Floats) -> Spells:
        """Return each unit's spell from age 0 to an age."""
        return spells_of(histories, self.effects, self.temperatures, np.arange(len(ages)), ages)

    def exposure_in(self, spells: Spells) -> Floats:
        """Return the exposure in each spell: (draw, spell)."""
        log_exposure = spells.log_exposure(self.beta) - self.beta @ self.centre[:, None]
        return np.exp(np.minimum(log_exposure, 600)) / self.scales

    def share_failed(self, speed: Floats | float, times: Floats) -> Floats:
        """Return the CDF of units that age at a steady speed."""
        return -np.expm1(self.log_survival(speed * times))

    def replicate(self, histories: Histories, entry: Floats, rng: np.random.Generator) -> Floats:
        """Simulate each unit's life from its entry, with its last conditions held past its end."""
        first = histories.bounds[:-1]
        last = histories.bounds[1:] - 1
        unit = histories.unit_index
        lives = []
        for part in chunks(len(self), len(unit)):
            law = self.take(np.arange(part.start, part.stop))
            speed = law.speed(histories.columns(), {}) / law.of_units(unit).scales + np.zeros(
                len(unit)
            )
            uniforms = rng.uniform(1e-300, 1, (len(law), len(entry)))
            fatal = law.fatal(law.exposure(histories, entry), uniforms)
            reached = histories.integrate(speed, unit, histories.until)
            # The record in which the unit fails, or else its last.
            row = np.minimum(first + np.add.reduceat(reached < fatal[:, unit], first, axis=1), last)
            short = fatal - np.take_along_axis(reached, row, axis=1)
            with np.errstate(over="ignore", divide="ignore"):
                lives.append(histories.until[row] + short / np.take_along_axis(speed, row, axis=1))
        return np.maximum(np.vstack(lives), entry)

    def log_survival(self, exposure: Floats) -> Floats:
        """Return the log probability of outlasting (draw, n) exposures."""
        return self.family.log_survival(np.log(np.maximum(exposure, 1e-300)) / self.sigma)

    def fatal(self, survived: Floats, uniforms: Floats) -> Floats:
        """Draw the exposure at failure of units that have survived so much."""
        z = self.family.inverse(self.log_survival(survived) + np.log(uniforms))
        return np.exp(np.minimum(z * self.sigma, 700))

    def gains(
        self,
        future: Future,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the exposure added by each further time: (draw, n)."""
        thinned = self.take(draws)
        steady = thinned.speed(future.held, {}) / thinned.scales
        varying = future.accumulate(
            lambda x: thinned.speed(x, future.held, future.least), draws, times, rng, stop
        )
        return (steady * gain for gain in varying)


@dataclass(frozen=True)
class Survivors:
    """Units in service, with their histories in ``future.origin``."""

    law: ExposureLaw
    future: Future
    streams: Streams
    mode: tuple[str, ...] = ()  # if several compete: they meet one future, but fail independently

    def part(self, units: slice) -> Survivors:
        """Keep a run of units."""
        return replace(self, law=self.law.of_units(units), future=self.future.part(units))

    def chances(self, times: Floats, stops: Floats) -> Iterator[Iterator[Floats]]:
        """Yield, for some draws at a time, the (draw, unit) chances of failing by each time."""
        for _, law, so_far, gains in self._pieces(times, stops):
            yield map(partial(_chance, law, so_far, law.log_survival(so_far)), gains)

    def lives(self) -> Floats:
        """Draw the age at each failure: (draw, unit)."""
        origin = self.future.origin
        grid = np.ones(1)
        horizon = self.future.horizon
        if not self.future.steady:
            grid = np.r_[time_grid(horizon / 4, horizon)[:-1:3], horizon]
        left = stratified(
            self.streams("lives", origin.units[0], *self.mode), len(self.law), len(origin)
        )
        for part, law, so_far, gains in self._pieces(grid, np.inf):
            needed = np.maximum(law.fatal(so_far, left[part]) - so_far, 1e-12 * so_far + 1e-300)
            if self.future.steady:
                with np.errstate(over="ignore", divide="ignore"):
                    left[part] = needed / next(gains)
            else:
                left[part] = follow_to_crossing(grid, (gain - needed for gain in gains))
        return origin.age + np.maximum(left, 1e-12 * origin.age + 1e-300)

    def _pieces(
        self, times: Floats, stops: Floats | float
    ) -> Iterator[tuple[slice, ExposureLaw, Floats, Iterator[Floats]]]:
        """Yield some draws at a time: their law, the exposure so far, and its gain by each time."""
        origin = self.future.origin
        assert origin.past is not None
        spells = self.law.spells(origin.past, origin.age)
        for part in chunks(len(self.law), 50 * len(origin)):
            draws = np.arange(part.start, part.stop)
            law = self.law.take(draws)
            rng = self.streams("usage", origin.units[0], str(part.start))
            gains = self.law.gains(self.future, draws, times, rng, stops)
            yield part, law, law.exposure_in(spells), gains


def _chance(law: ExposureLaw, so_far: Floats, log_survival: Floats, gain: Floats) -> Floats:
    """Return the chance of failing within a gain of exposure, given survival so far."""
    return -np.expm1(np.minimum(law.log_survival(so_far + gain) - log_survival, 0))


def first_failures(modes: Sequence[Survivors], executor: Executor | None) -> Floats:
    """Draw the ages at which the first of the modes strikes: (draw, unit)."""
    return reduce(np.minimum, (_fleet_lives(one, executor) for one in modes))


def _fleet_lives(survivors: Survivors, executor: Executor | None) -> Floats:
    """Draw the ages at failure, for some units at a time: (draw, unit)."""
    lives = np.empty((len(survivors.law), len(survivors.future.origin)))
    parts = unit_pieces(*lives.shape[::-1])
    for part, own in by_pieces(Survivors.lives, survivors.part, parts, executor):
        lives[:, part] = own
    return lives


def population_cdf(
    laws: Sequence[ExposureLaw], future: Future, duration: float, rng: np.random.Generator
) -> Cdf:
    """Return each draw's CDF for new units, under these modes. Steady conditions need no grid."""

    def gains(draws: Ints, times: Floats, rng: np.random.Generator) -> Iterator[tuple[Floats, ...]]:
        """Yield each mode's exposure by each time. A unit's modes all meet the same future."""
        rngs = [rng, *(deepcopy(rng) for _ in laws[1:])]
        each = [law.gains(future, draws, times, own) for law, own in zip(laws, rngs, strict=True)]
        return zip(*each, strict=True)

    if future.steady:
        speeds = next(gains(np.arange(len(laws[0])), np.ones(1), rng))
        return partial(_steady_cdf, laws, [speed[:, :1] for speed in speeds])
    # The grid is finest over a few characteristic lives in these conditions, and towards age 0.
    horizon = future.horizon
    times = np.geomspace(1e-6, 1, 50) * min(duration, horizon)
    few = spaced(len(laws[0]), 5)
    spent = [max(map(np.median, each)) for each in gains(few, times, rng)]
    grid = time_grid(float(np.interp(4, spent, times)), horizon)
    grid = np.union1d(grid, grid[1] * np.geomspace(1e-3, 8, 40))

    def shares(draws: Ints, rng: np.random.Generator) -> Iterator[Floats]:
        thinned = [law.take(draws) for law in laws]
        for each in gains(draws, grid, rng):
            yield -np.expm1(sum(map(ExposureLaw.log_survival, thinned, each))).mean(axis=1)

    return tabulate(future, grid, shares, rng)


def _steady_cdf(laws: Sequence[ExposureLaw], speeds: Sequence[Floats], times: Floats) -> Floats:
    pairs = zip(laws, speeds, strict=True)
    return reduce(either, (law.share_failed(speed, times) for law, speed in pairs))
