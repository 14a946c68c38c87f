"""A mixture of laws. Each draw belongs to one of them, so a fleet's units share that too."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bayesdeg.conditions.futures import Future
from bayesdeg.core.inference_data import UNLIKE_TERMS
from bayesdeg.life.distribution import Cdf, JoinedCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, Mask, in_order, spaced
from bayesdeg.numerics.seeds import Streams
from bayesdeg.numerics.transforms import Transform
from bayesdeg.paths.first_passage import life_cdf
from bayesdeg.paths.law import MOST_DRAWS, ForecastWindow, PathLaw, Readings, UnitPaths
from bayesdeg.paths.stress.law import StressedLaw

_HUGE = 1e150  # stands in for an infinite limit


@dataclass(frozen=True)
class Rescaling:
    """Between the mixture's rising levels and a member's, which may be on another scale."""

    shared: Transform
    own: Transform
    sign: int

    def inward(self, levels: Floats) -> Floats:
        """Restate the mixture's levels for the member."""
        return self._restate(levels, self.shared, self.own)

    def outward(self, levels: Floats) -> Floats:
        """Undo ``inward``."""
        return self._restate(levels, self.own, self.shared)

    def readings(self, readings: Readings) -> Readings:
        """Restate readings for the member."""
        return replace(readings, level=self.inward(readings.level))

    def threshold(self, threshold: Threshold) -> Threshold:
        """Restate a threshold for the member."""
        start = float(self.inward(np.array(threshold.start)))
        trace = threshold.trace
        if trace is not None:
            levels = self.inward(trace.levels).clip(-_HUGE, _HUGE)
            distance = float(np.median(np.abs(levels - start)))
            trace = replace(trace, levels=levels, start=start, distance=distance)
        return replace(threshold, transform=self.own, start=start, trace=trace)

    def log_slope(self, levels: Floats) -> Floats:
        """Return what turns the member's log density into one of the mixture's levels."""
        values = self.shared.inverse(self.sign * levels)
        return self.own.log_jacobian(values) - self.shared.log_jacobian(values)

    def _restate(self, levels: Floats, source: Transform, target: Transform) -> Floats:
        if source == target:
            return levels
        return (self.sign * target.forward(source.inverse(self.sign * levels))).clip(-_HUGE, _HUGE)


@dataclass(frozen=True)
class Part:
    """One member's share of the draws."""

    member: int
    law: PathLaw
    scale: Rescaling
    rows: Ints  # where its draws stand among the mixture's, in increasing order

    def threshold(self, threshold: Threshold) -> Threshold:
        """Keep its own draws of a threshold, on its own scale."""
        return self.scale.threshold(threshold.take(self.rows))


@dataclass(frozen=True)
class MixtureLaw(PathLaw):
    """Laws that each have some of the draws."""

    parts: tuple[Part, ...]
    is_from_sample: bool = False

    @property
    def point(self) -> str:
        """The members' kind of term, if they share one."""
        kinds = {part.law.point for part in self.parts}
        return kinds.pop() if len(kinds) == 1 else UNLIKE_TERMS

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.join(part.scale.outward(part.law.initial_level) for part in self.parts)

    def join(self, arrays: Iterable[Floats]) -> Floats:
        """Put the parts' arrays (draw, ...) in the mixture's order."""
        return in_order([part.rows for part in self.parts], arrays)

    @property
    def beta(self) -> Floats:
        """The effects on the clock, if the members have any: (draw, column)."""
        return self.join(cast(StressedLaw, part.law).beta for part in self.parts)

    def duration_at_use(self, longest: float, future: Future) -> float:
        """Return the members' longest."""
        return max(part.law.duration_at_use(longest, future) for part in self.parts)

    def take(self, draws: Ints) -> MixtureLaw:
        """Keep these draws, and the parts that still have one."""
        parts = []
        for part in self.parts:
            rows = np.flatnonzero(np.isin(draws, part.rows))
            if rows.size:
                law = part.law.take(np.searchsorted(part.rows, draws[rows]))
                parts.append(replace(part, law=law, rows=rows))
        return replace(self, parts=tuple(parts))

    def only(self, members: Iterable[int]) -> MixtureLaw:
        """Keep these members, and repeat their draws to make up the number."""
        rows = np.sort(np.concatenate([p.rows for p in self.parts if p.member in set(members)]))
        return self.take(rows[np.arange(len(self)) * len(rows) // len(self)])

    def condition(self, readings: Readings, streams: Streams) -> MixturePaths:
        """Let each member draw the units' paths."""
        return self._paths(readings, lambda law, own: law.condition(own, streams))

    def fitted_paths(self, readings: Readings, streams: Streams) -> MixturePaths:
        """Gather each member's paths of the fitted units."""
        if self.is_from_sample:
            return self.condition(readings, streams)
        return self._paths(readings, lambda law, own: law.fitted_paths(own, streams))

    def of_fitted(self, units: slice) -> MixtureLaw:
        """Keep a run of the fitted units in each member."""
        return MixtureLaw(tuple(replace(p, law=p.law.of_fitted(units)) for p in self.parts))

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return the weighted median of the members' guesses."""
        lives = [part.law.typical_life(part.threshold(threshold), future) for part in self.parts]
        return float(np.median(np.repeat(lives, [len(part.rows) for part in self.parts])))

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Gather each member's CDFs, as many as its weight earns."""
        draws = spaced(len(self), MOST_DRAWS)
        threshold = threshold.take(draws)
        return JoinedCdf.of(
            [
                (part.rows, life_cdf(part.law, part.threshold(threshold), window, streams))
                for part in self.take(draws).parts
            ]
        )

    def _paths(
        self, readings: Readings, draw: Callable[[PathLaw, Readings], UnitPaths]
    ) -> MixturePaths:
        each = tuple(draw(part.law, part.scale.readings(readings)) for part in self.parts)
        return MixturePaths(self, each, readings)


@dataclass(frozen=True)
class MixturePaths(UnitPaths):
    """Some units' paths under each part of a mixture."""

    law: MixtureLaw
    each: tuple[UnitPaths, ...]
    readings: Readings

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path at its ages."""
        each = (map(part.scale.outward, paths.levels(ages, future)) for part, paths in self._pairs)
        return map(self.law.join, zip(*each, strict=True))

    def failure_ages(self, threshold: Threshold, window: ForecastWindow) -> Floats:
        """Return the age at the first crossing."""
        return self.law.join(
            paths.failure_ages(part.threshold(threshold), window) for part, paths in self._pairs
        )

    def residuals(self) -> tuple[Floats, Floats]:
        """Return those of the heaviest member, since members define them differently."""
        part, paths = max(self._pairs, key=lambda pair: len(pair[0].rows))
        fitted, residual = paths.residuals()
        return part.scale.outward(fitted), residual

    def log_likelihood(self) -> Floats:
        """Return each draw's log densities, by its own member."""
        levels = self.readings.measured.level
        return self.law.join(
            paths.log_likelihood() + part.scale.log_slope(levels) for part, paths in self._pairs
        )

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate the readings again, each draw by its own member."""
        yield self.law.join(
            part.scale.outward(np.hstack(list(paths.replicate(rng)))) for part, paths in self._pairs
        )

    def is_atypical(self) -> Mask:
        """Mark the units that are atypical to most of the weight."""
        votes = sum(len(part.rows) * paths.is_atypical() for part, paths in self._pairs)
        return np.asarray(votes) > len(self.law) / 2

    @property
    def _pairs(self) -> list[tuple[Part, UnitPaths]]:
        return list(zip(self.law.parts, self.each, strict=True))
