"""Failure thresholds, from the way users give them to levels on a model's scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.transforms import Transform
from bayesdeg.words import FIRST_READING, THRESHOLD_FORMS, read_share

ThresholdLike = float | str | Callable[[float], float]

_PROBES = np.geomspace(1e-4, 1, 18_500)  # shares of the last age, 0.05% apart
_TOLERANCE = 0.002  # of the usual distance from the initial level to the limit
_MOST_CORNERS = 3000
_HUGE = 1e150  # stands in for infinity, which would give NaN


@dataclass(frozen=True)
class Threshold:
    """A limit that paths cross from below: its levels are signed so that degradation rises."""

    given: ThresholdLike
    transform: Transform
    sign: int
    fixed: Floats | None  # (draw, 1 or unit) in measured units, or None for a function of time
    start: float  # the usual initial level, on the rising scale
    own_share: float | None = None  # of each unit's own start; ``fixed`` is for the mean start
    trace: Trace | None = None  # of a function of time, once it has been followed
    latest_start: float = 0.0  # a unit's first reading up to this age stands for its start
    lead: Floats | None = None  # (draw, 1): the usual first reading over the value at age 0

    def values(self, times: Floats) -> Floats:
        """Return the limit in measured units: as ``fixed`` is, or else (1, time)."""
        if self.fixed is not None:
            return self.fixed
        assert callable(self.given)
        # One call per time, so that a function written for single numbers works.
        return np.array([[_number(self.given(time), time) for time in times.tolist()]])

    def levels(self, times: Floats) -> Floats:
        """Return the limit on the model's rising scale, with the dimensions of ``values``."""
        return self.sign * self.transform.forward(self.values(times))

    def follow(self, end: float) -> Threshold:
        """Return this threshold, ready for ``at`` and ``refine`` with ages up to ``end``."""
        if self.fixed is not None or (self.trace is not None and self.trace.ages[-1] >= end):
            return self
        return replace(self, trace=Trace.of(lambda ages: self.levels(ages)[0], self.start, end))

    def at(self, ages: Floats, draws: Ints | slice) -> Floats:
        """Do as ``levels``, quickly, for some draws."""
        if self.trace is None:
            return self._fixed_levels[draws]
        return np.interp(ages, self.trace.ages, self.trace.levels)[None]

    def refine(self, ages: Floats) -> Floats:
        """Add to increasing ages those between them at which the limit dips, jumps or turns."""
        return ages if self.trace is None else self.trace.refine(ages)

    @property
    def at_start(self) -> Floats:
        """The levels at age 0, and so at any age if the limit is fixed."""
        return self.levels(np.zeros(1))

    @property
    def is_of_first_reading(self) -> bool:
        """Whether it is a share of each unit's first measured value."""
        return isinstance(self.given, str) and read_share(self.given)[1] == FIRST_READING

    @property
    def start_weight(self) -> float:
        """How far a unit's limit moves, on the model's scale, when its start moves by 1."""
        if self.own_share is None:
            return 0.0
        return self.own_share if self.transform.log_base is None else 1.0

    def from_starts(self, starts: Floats) -> Threshold:
        """Return the limits of units that start at these rising levels: (draw, unit)."""
        assert self.own_share is not None
        fixed = self.own_share * self.transform.inverse(self.sign * starts)
        return replace(self, fixed=fixed, own_share=None)

    def of_units(self, units: Ints | slice) -> Threshold:
        """Keep these units, if each has a limit of its own."""
        if self.fixed is None or self.fixed.shape[1] == 1:
            return self
        return replace(self, fixed=self.fixed[:, units])

    def take(self, draws: Ints) -> Threshold:
        """Keep these draws."""
        if self.fixed is None:
            return self
        lead = None if self.lead is None else self.lead[draws]
        return replace(self, fixed=self.fixed[draws], lead=lead)

    def __str__(self) -> str:
        if callable(self.given):
            return "a threshold that moves with time"
        if not isinstance(self.given, str):
            return f"{self.given:g}"
        share, _, own = self.given.partition("%")
        whose = "each unit's own start" if own.strip() else "the population's initial level"
        if self.is_of_first_reading:
            whose = "each unit's first reading"
        return f"{share.strip()}% of {whose}"

    @cached_property
    def _fixed_levels(self) -> Floats:
        assert self.fixed is not None, "a moving threshold must be followed first"
        return self.at_start


@dataclass(frozen=True)
class Trace:
    """A moving limit as straight pieces, so that no search for a crossing steps over a dip."""

    ages: Floats
    levels: Floats
    corners: Floats  # the few ages that give its shape
    start: float
    distance: float  # the usual one from the start to the limit
    blurred_from: float = np.inf  # the age past which there were too many corners to keep

    @classmethod
    def of(cls, limit: Callable[[Floats], Floats], start: float, end: float) -> Trace:
        """Probe a limit up to ``end``, and close in on its jumps."""

        def finite(ages: Floats) -> Floats:
            return np.clip(limit(ages), -_HUGE, _HUGE)

        even = np.union1d(np.linspace(0, end, 2001), end * np.geomspace(1e-3, 1, 700))
        ages = np.union1d(even, end * _PROBES)
        levels = finite(ages)
        seen = np.abs(levels[np.abs(levels) < _HUGE] - start)
        distance = float(np.median(seen)) if seen.size else 1.0
        probed = cls(ages, levels, ages, start, distance)

        jumps = np.flatnonzero(probed.differ(levels[:-1], levels[1:]) > 10)[:_MOST_CORNERS]
        low = ages[jumps]
        high = ages[jumps + 1]
        before = levels[jumps]
        after = levels[jumps + 1]
        for _ in range(10 if jumps.size else 0):
            middle = finite((low + high) / 2)
            early = probed.differ(before, middle) > probed.differ(middle, after)
            low, high = np.where(early, [low, (low + high) / 2], [(low + high) / 2, high])
            before, after = np.where(early, [before, middle], [middle, after])
        ages, first = np.unique(np.r_[ages, low, high], return_index=True)
        probed = replace(probed, ages=ages, levels=np.r_[levels, before, after][first])

        corners = probed.simplified()
        if len(corners) > _MOST_CORNERS:
            probed = replace(probed, blurred_from=float(corners[_MOST_CORNERS]))
        probed = replace(probed, corners=corners[:_MOST_CORNERS])
        kept = probed.refine(even)
        return replace(probed, ages=kept, levels=np.interp(kept, probed.ages, probed.levels))

    def refine(self, ages: Floats) -> Floats:
        """Add the corners in every step over which a straight line would misstate the limit."""
        corners = self.corners[(self.corners > ages[0]) & (self.corners < ages[-1])]
        straight = np.interp(corners, ages, np.interp(ages, self.ages, self.levels))
        off = self.differ(straight, np.interp(corners, self.ages, self.levels)) > 1
        step = np.searchsorted(ages, corners)
        return np.union1d(ages, corners[np.isin(step, step[off])]) if off.any() else ages

    def simplified(self) -> Floats:
        """Keep adding the age that each straight piece misses by most, as Douglas and Peucker."""
        kept = np.zeros(len(self.ages), bool)
        kept[::128] = kept[-1] = True
        while True:
            straight = np.interp(self.ages, self.ages[kept], self.levels[kept])
            off = np.where(kept, 0.0, self.differ(straight, self.levels))
            worst = np.maximum.reduceat(off, np.flatnonzero(kept))[np.cumsum(kept) - 1]
            missed = np.flatnonzero((off > 1) & (off == worst))
            if not missed.size:
                return self.ages[kept]
            kept[missed[np.unique(np.cumsum(kept)[missed], return_index=True)[1]]] = True

    def differ(self, one: Floats, other: Floats) -> Floats:
        """Measure differences in tolerances. Those far from any path do not count."""
        near = self.start - 2 * self.distance, self.start + 10 * self.distance
        return np.abs(np.clip(one, *near) - np.clip(other, *near)) / (
            _TOLERANCE * self.distance + 1e-300
        )


def read_threshold(
    given: ThresholdLike,
    transform: Transform,
    sign: int,
    initial_level: Floats,
    has_starts: bool = False,  # units are read repeatedly, so each has a start of its own
) -> Threshold:
    """Check a user's threshold against draws of the initial level, on the transformed scale."""
    start = transform.inverse(initial_level)[:, None]
    typical = float(np.median(start))
    own_share = None
    if callable(given):
        fixed = None
    elif isinstance(given, str):
        share, own = read_share(given)
        if own and not has_starts:
            raise ValueError(
                "A specimen is measured only once, so its own start is not known. Give a share of "
                f"the population's initial level, as in '{100 * share:g}%'."
            )
        fixed = start * share
        own_share = share if own else None
        if not (start > 0).mean() > 0.99:
            raise ValueError(
                f"A threshold of {given} needs an initial level that is clearly above 0, and "
                f"the fitted one is about {typical:.3g}. Give a number in the measured units."
            )
    elif isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        fixed = np.full_like(start, given)
    else:
        raise ValueError(THRESHOLD_FORMS.format(given))
    threshold = Threshold(
        given, transform, sign, fixed, sign * float(np.median(initial_level)), own_share
    )
    if fixed is not None and not np.isfinite(transform.forward(fixed)).all():
        raise ValueError(
            f"With transform={transform.name!r} the threshold must be positive, not {given!r}. "
            "Give it in the measured units, not as a logarithm."
        )
    first = threshold.values(np.zeros(1))
    if np.mean(sign * (first - start) <= 0) > 0.5:
        raise ValueError(
            f"The paths {'rise' if sign > 0 else 'fall'} from about {typical:.4g}, so at time 0 "
            f"they are already past the threshold of {np.median(first):.4g}. Give it in the "
            "measured units, and check the direction."
        )
    return threshold


def _number(value: Any, time: float) -> float:
    with suppress(TypeError, ValueError):
        if not math.isnan(value):
            return float(value)
    raise ValueError(
        f"The threshold function gives {value!r} at time {time:.6g}. It must give a number for "
        "every age from 0 to the horizon."
    )
