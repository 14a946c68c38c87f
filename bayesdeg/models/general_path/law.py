"""The law of the general path model, and its failure times (Hong et al. 2015, Section 7)."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr, ndtri

from bayesdeg.conditions.covariates import tabulate
from bayesdeg.conditions.futures import Future
from bayesdeg.core.record import Record
from bayesdeg.data.histories import Histories
from bayesdeg.life.crossing import first_crossing, follow_to_limit, time_grid
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.general_path.effects import Effect, exposures, rotate
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, spaced
from bayesdeg.numerics.brownian import Residual
from bayesdeg.numerics.seeds import Streams
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings
from bayesdeg.paths.smooth import SmoothPaths, noise_of

_TABLE = 1024  # points at which a spline is tabulated
_FINE = 2**15


@dataclass(frozen=True)
class Lines:
    """A normal distribution of a level and a slope. Arrays are (draw, n or 1).

    The two are ``level + root[0] * z`` and ``slope + root[1] * z + root[2] * z'``.
    """

    level: Floats
    slope: Floats
    root: tuple[Floats, Floats, Floats]

    def draw(self, normals: Floats) -> tuple[Floats, Floats]:
        """Turn (2, draw, n) standard normals into levels and slopes."""
        (own, shared, rest), (first, second) = self.root, normals
        return self.level + own * first, self.slope + shared * first + rest * second

    def from_own_limit(self, threshold: Threshold) -> Lines:
        """Take off the level the part that a limit tied to the unit's start follows."""
        (own, shared, rest) = self.root
        left = 1 - threshold.start_weight
        root = (abs(left) * own, np.copysign(1, left) * shared, rest)
        return Lines(left * self.level, self.slope, root)

    def at_age(self, age: Floats) -> Lines:
        """Restate the level as that at a later age."""
        own, shared, rest = self.root
        spread = np.hypot(own + age * shared, age * rest)
        along = np.divide(
            (own + age * shared) * shared + age * rest**2,
            spread,
            out=np.zeros_like(spread),
            where=spread > 0,
        )
        root = (spread, along, np.sqrt(np.maximum(shared**2 + rest**2 - along**2, 0.0)))
        return Lines(self.level + age * self.slope, self.slope, root)


@dataclass(frozen=True)
class GeneralPathLaw(PathLaw):
    """A path integrates the rate, and adds its own line. Arrays are (draw, 1) unless marked."""

    effects: Sequence[Effect]
    start: Floats
    rate: Floats
    terms: dict[str, Floats]  # (draw, term) for each effect
    energy: dict[str, Floats]  # of the Arrhenius effects
    noise: Residual
    root: Floats  # (draw, 3): of the units' own lines, as in Lines
    prior_only: bool
    # The level and own slope of one unit in service, in place of new ones.
    present: Lines | None = None

    @classmethod
    def of(cls, record: Record) -> GeneralPathLaw:
        """Build from a fit's draws. A part that the model lacks is 0."""
        posterior = record.posterior
        sign = int(record.constants["sign"])
        saved = json.loads(record.constants.attrs["effects"])
        effects = [Effect(**e | {k: tuple(e[k]) for k in ("knots", "centre")}) for e in saved]
        terms = {}
        energy = {}
        unused = np.empty((record.count, 0))
        if "coefficient" in posterior:
            unused = sign * record.draws("coefficient")
        for effect in effects:
            name = effect.name
            if effect.shape == "arrhenius":
                energy[name] = (
                    posterior["activation_energy"].sel(temperature=name).values.reshape(-1, 1)
                )
                size = posterior["size"].sel(effect=name).values.reshape(-1, 1)
                terms[name] = sign * effect.warming(size, energy[name], effect.nodes)
            else:
                terms[name], unused = np.hsplit(unused, [effect.n_free + effect.n_positive])
        intercept, slope, correlation = (
            record.column(name, absent=0.0) for name in ("sd_intercept", "sd_slope", "correlation")
        )
        root = np.hstack([intercept, slope * correlation, slope * np.sqrt(1 - correlation**2)])
        start = sign * record.column("initial_level")
        rate = sign * record.column("rate")
        return cls(effects, start, rate, terms, energy, noise_of(record), root, record.prior_only)

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.start[:, 0]

    @property
    def lines(self) -> Lines:
        """The line that a unit not yet seen adds to the mean path."""
        own, shared, rest = self.root.T[:, :, None]
        return Lines(np.zeros_like(own), np.zeros_like(own), (own, shared, rest))

    def take(self, draws: Ints) -> GeneralPathLaw:
        """Keep these draws of the law of new units."""
        return GeneralPathLaw(
            self.effects,
            self.start[draws],
            self.rate[draws],
            {name: values[draws] for name, values in self.terms.items()},
            {name: values[draws] for name, values in self.energy.items()},
            self.noise.take(draws),
            self.root[draws],
            self.prior_only,
        )

    def condition(self, readings: Readings, streams: Streams) -> GeneralPaths:
        """Draw each unit's own line."""
        lines = self.lines if self.prior_only else self.update(readings.measured)
        normals = [streams("unit", name).standard_normal((2, len(self))) for name in readings.units]
        return self.paths(*lines.draw(np.stack(normals, axis=2)), readings, streams)

    def paths(
        self, intercept: Floats, slope: Floats, readings: Readings, streams: Streams
    ) -> GeneralPaths:
        """Return the paths of units with these (draw, unit) lines."""
        curves = GeneralCurves(self, _histories(readings), intercept, slope)
        return GeneralPaths(curves, self.noise, readings, streams, self.prior_only)

    def from_now(self, unit: Readings, threshold: Threshold) -> GeneralPathLaw:
        """Return the law whose ``life_cdf`` is that of one unit's remaining life."""
        lines = self.update(unit.measured).from_own_limit(threshold).at_age(unit.ages)
        mean = self.mean(_histories(unit), np.zeros(1, np.intp), unit.ages)
        return replace(self, present=replace(lines, level=lines.level + mean))

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Guess a new unit's life from the mean rate as far as the future reaches."""
        draws = spaced(len(self), 1 + 400 // len(future.origin))
        span = np.array([future.horizon])
        gain = float(next(self.gains(future, draws, span, np.random.default_rng(0))).mean())
        distance = float(np.median(threshold.at_start - self.start))
        return distance * future.horizon / gain if gain > 0 else np.inf

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Follow Algorithm 2, with its largest source of noise integrated exactly.

        Given a simulated weather and level, a unit has failed if its slope exceeds the least that
        would have done. A unit in service is conditioned on being short of the threshold now.
        """
        future = window.future
        lines = self.present or replace(self.lines.from_own_limit(threshold), level=self.start)
        count = len(future.origin)
        age = future.origin.age[:1]
        limit = threshold.follow(age[0] + window.horizon)
        grid = _grid(window)
        if future.simulated:  # the shares are smooth, and each costs as much as a step of weather
            grid = np.append(grid[:-1:2], grid[-1])
        grid = limit.refine(age + grid) - age
        nodes = ndtri((np.arange(count) + 0.5) / count)
        nodes /= nodes.std() or 1.0

        def shares(draws: Ints, rng: np.random.Generator) -> Iterator[Floats]:
            level, slope = lines.level[draws], lines.slope[draws]
            own, along, rest = (part[draws] for part in lines.root)
            if rest.any():
                normals = rng.permutation(nodes) if future.random else nodes
                level = level + own * normals
                slope = slope + along * normals
                own = np.zeros_like(own)
                along = rest
            worst = np.full((len(draws), count), -np.inf)
            already = np.zeros(len(draws))
            for time, gain in zip(grid, self.gains(future, draws, grid, rng), strict=True):
                gap = level + slope * time + gain - limit.at(age + time, draws)
                np.maximum(worst, gap / np.maximum(own + along * time, 1e-100), out=worst)
                failed = ndtr(worst).mean(axis=1)
                if time == 0 and age[0] > 0:
                    already = failed
                yield 1 - (1 - failed) / np.maximum(1 - already, 1e-12)

        return tabulate(future, grid, shares, streams("population"))

    def gains(
        self, future: Future, draws: Ints, times: Floats, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Yield how far the mean path has risen by each further time: (draw, n)."""
        law = self.take(draws)
        steady = law.rate + law.effects_of(future.held)
        varying = future.accumulate(partial(law.effects_of, without=future.held), draws, times, rng)
        return (steady * time + rest for time, rest in zip(times, varying, strict=True))

    def mean(self, histories: Histories, unit: Ints, age: Floats) -> Floats:
        """Return the mean path at pairs of a unit's position and an age: (draw, pair)."""
        return self._weights @ self._design(histories, unit, age).T

    def update(self, readings: Readings) -> Lines:
        """Return the distribution of the units' own lines, given their readings."""
        design = self._design(_histories(readings), readings.unit_index, readings.time)
        rotated = rotate(np.column_stack([design, readings.level]), readings.time, readings.bounds)
        weights = np.hstack([-self._weights, np.ones_like(self.start)]) / self.noise.sigma
        own, shared, rest = (self.root / self.noise.sigma).T[:, :, None]
        out = np.empty((5, len(self), len(readings.units)))
        for part in chunks(len(readings.units), 8 * len(self)):
            first, second = (weights @ rotated[name][part].T for name in ("first", "second"))
            a, b, c = rotated["line"][part].T
            # The two rows load on the line's standard normals (z, z') as [[p, q], [r, s]].
            p = a * own + b * shared
            q = b * rest
            r = c * shared
            s = c * rest
            zz = 1 + p**2 + r**2
            zw = p * q + r * s
            ww = 1 + q**2 + s**2
            determinant = zz + ww - 1 + (p * s - q * r) ** 2
            pull_z = p * first + r * second
            pull_w = q * first + s * second
            z = (ww * pull_z - zw * pull_w) / determinant
            w = (zz * pull_w - zw * pull_z) / determinant
            sd_z = np.sqrt(ww / determinant)
            rows = (
                own * z,
                shared * z + rest * w,
                own * sd_z,
                (shared - rest * zw / ww) * sd_z,
                rest / np.sqrt(ww),
            )
            out[:, :, part] = np.array(rows) * self.noise.sigma
        return Lines(out[0], out[1], (out[2], out[3], out[4]))

    def effect(self, effect: Effect, x: Floats) -> Floats:
        """Return an effect on the rate at values (draw or 1, n)."""
        terms = self.terms[effect.name]
        if effect.shape == "constant":
            return np.zeros((len(self), x.shape[1]))
        if effect.shape == "linear":
            return terms * effect.basis(x)[..., 0]
        if effect.shape == "arrhenius":  # the formula, which holds past the records too
            size, energy = -terms[:, :1], self.energy[effect.name]  # the first node is the coldest
            return (
                effect.sign * effect.warming(size, energy, effect.heat(x))
                - terms @ np.array(effect.centre)[:, None]
            )
        if len(x) == 1:
            return terms @ effect.basis(x[0]).T
        # Simulated values are many and noisy, so the nearest entry of a table will do.
        (low, high), (places, table) = effect.range, self._tables[effect.name]
        if np.diff(effect.knots).min() > _TABLE / 4 * (high - low) / _FINE:
            fine = np.clip((x - low) * (_FINE / (high - low)), 0, _FINE - 1)
            place = places.take(fine.astype(np.intp))
        else:  # knots too close for the fine steps need a search, which is slower
            ends = np.linspace(0.5, _TABLE - 0.5, len(effect.knots))
            place = np.interp(x, effect.knots, ends).astype(np.intp)
        return table.take(place + _TABLE * np.arange(len(self))[:, None])

    def effects_of(
        self, values: Mapping[str, Floats], without: Mapping[str, Floats] | None = None
    ) -> Floats:
        """Sum the effects of the covariates in ``values``, but for those in ``without``."""
        named = [e for e in self.effects if e.name in values and e.name not in (without or {})]
        each = (self.effect(e, np.atleast_2d(values[e.name])) for e in named)
        return sum(each, np.zeros_like(self.rate))

    @cached_property
    def _tables(self) -> dict[str, tuple[np.ndarray, Floats]]:
        """Tabulate the splines evenly between each pair of knots, which skew packs together.

        Each table comes with the entry for every fine step across the covariate's range.
        """
        tables: dict[str, tuple[np.ndarray, Floats]] = {}
        for effect in self.effects:
            shares = np.linspace(0, 1, len(effect.knots))
            knots = effect.knots
            grid = np.interp(np.linspace(0, 1, _TABLE), shares, knots)
            steps = np.linspace(*effect.range, 2 * _FINE + 1)[1::2]
            places = np.rint(np.interp(steps, knots, shares) * (_TABLE - 1)).astype(np.int16)
            tables[effect.name] = places, self.terms[effect.name] @ effect.basis(grid).T
        return tables

    @cached_property
    def _weights(self) -> Floats:
        return np.hstack([self.start, self.rate, *(self.terms[e.name] for e in self.effects)])

    def _design(self, histories: Histories, unit: Ints, age: Floats) -> Floats:
        return np.column_stack(
            [np.ones(len(age)), age, exposures(self.effects, histories, unit, age)]
        )


@dataclass(frozen=True)
class GeneralCurves:
    """The curves of some units, as far as their histories go. Arrays are (draw, unit)."""

    law: GeneralPathLaw
    histories: Histories
    intercept: Floats
    slope: Floats

    @property
    def outlying(self) -> Mask:
        """Which units lie far outside the fitted population: the model marks none."""
        return np.full(len(self.histories), False)

    def of_unit(self, unit: int, time: Floats, draws: slice = slice(None)) -> Floats:
        """Evaluate one unit: (draw, time)."""
        return self.at(np.full(len(time), unit), time)[draws]

    def at(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""
        own = self.intercept[:, unit] + self.slope[:, unit] * time
        return self.law.mean(self.histories, unit, time) + own


@dataclass(frozen=True)
class GeneralPaths(SmoothPaths):
    """Paths that follow the units' histories, and then a future."""

    curves: GeneralCurves

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path at its row of (unit, age), past or to come."""
        curves = self.curves
        count = len(self.curves.law)
        known = np.minimum(ages, curves.histories.ends[:, None])
        further = ages - known
        if future is None or not further.any():
            return super().levels(known, None)
        levels = curves.at(np.repeat(np.arange(len(ages)), ages.shape[1]), known.ravel())
        levels = levels.reshape(count, *ages.shape)
        grid = np.unique(np.r_[0.0, further.ravel()])
        grid = grid if len(grid) <= 500 else np.linspace(0, grid[-1], 500)
        before = np.zeros(curves.slope.shape)
        rng = self.streams("weather", self.readings.units[0])
        gains = curves.law.gains(future, np.arange(count), grid[1:], rng)
        for start, end, gain in zip(grid[:-1], grid[1:], gains, strict=True):
            unit, column = np.nonzero((further > start) & (further <= end))
            share = (further[unit, column] - start) / (end - start)
            levels[:, unit, column] += before[:, unit] * (1 - share) + gain[:, unit] * share
            before = gain
        levels += curves.slope[:, :, None] * further
        return iter(levels.swapaxes(0, 1))

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Return the age at the first crossing, within the history or after it: (draw, unit)."""
        rng = self.streams("weather", self.readings.units[0])  # each piece has its own stream
        later = self.later_failures(threshold, window.future, _grid(window), rng)
        return np.minimum(self.past_failures(threshold, 20), later)

    def past_failures(self, threshold: Threshold, points: int) -> Floats:
        """Return the age at failure within each unit's history, or infinity: (draw, unit)."""
        ends = self.curves.histories.ends
        shares = np.linspace(0, 1, points)
        limit = threshold.follow(ends.max() or 1.0)
        lives = np.empty(self.curves.slope.shape)
        if limit.fixed is None:  # each unit meets its turns at other shares of its history
            for unit, end in enumerate(ends):
                age = limit.refine(max(end, 1e-300) * shares)
                gap = self.curves.of_unit(unit, age) - limit.at(age, slice(None))
                lives[:, unit] = first_crossing(age, gap)
            return lives
        for part in chunks(len(ends), points * len(lives)):
            unit = np.repeat(np.arange(part.start, part.stop), points)
            path = self.curves.at(unit, np.outer(ends[part], shares).ravel())
            gap = path.reshape(len(lives), -1, points) - limit.of_units(part).at_start[..., None]
            lives[:, part] = first_crossing(shares, gap) * np.maximum(ends[part], 1e-300)
        return lives

    def later_failures(
        self, threshold: Threshold, future: Future, grid: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the age at the first crossing from now on: (draw, unit)."""
        if future.steady and threshold.fixed is not None:
            grid = grid[[0, -1]]
        curves, ages = self.curves, future.origin.age
        limit = threshold.follow(ages.max() + grid[-1])
        lives = np.empty(curves.slope.shape)
        now = np.hstack(
            [curves.at(np.arange(p.start, p.stop), ages[p]) for p in chunks(len(ages), len(lives))]
        )
        for part in chunks(len(lives), 50 * len(ages)):
            draws = np.arange(part.start, part.stop)
            paths = (
                now[part] + curves.slope[part] * time + gain
                for time, gain in zip(grid, curves.law.gains(future, draws, grid, rng), strict=True)
            )
            lives[draws] = ages + follow_to_limit(ages, grid, paths, limit.take(draws))
        return lives


def _histories(readings: Readings) -> Histories:
    assert readings.histories is not None
    return readings.histories


def _grid(window: ForecastWindow) -> Floats:
    """Return times that are finest over a few lives, which the future may make long or short."""
    return time_grid(4 * window.typical_life, window.horizon)
