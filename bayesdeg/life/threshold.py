"""Failure thresholds, from the way users give them to levels on a model's scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.transforms import Transform

ThresholdLike = float | str | Callable[[float], float]


@dataclass(frozen=True)
class Threshold:
    """A limit that paths cross from below: its levels are signed so that degradation rises."""

    given: ThresholdLike
    transform: Transform
    sign: int
    fixed: Floats | None  # (draw, 1) in measured units, or None for a function of time

    def values(self, times: Floats) -> Floats:
        """Return the limit in measured units: (draw, 1) if it is fixed, else (1, time)."""
        if self.fixed is not None:
            return self.fixed
        assert callable(self.given)
        # One call per time, so that a function written for single numbers works.
        return np.array([[_number(self.given(time), time) for time in times.tolist()]])

    def levels(self, times: Floats) -> Floats:
        """Return the limit on the model's rising scale, with the dimensions of ``values``."""
        return self.sign * self.transform.forward(self.values(times))

    def follow(self, end: float) -> Callable[[Floats, Ints | slice], Floats]:
        """Return a quick function from ages up to ``end``, and some draws, to ``levels``."""
        grid = np.union1d(np.linspace(0, end, 2001), end * np.geomspace(1e-3, 1, 700))
        table = self.levels(grid)
        if self.fixed is not None:
            return lambda ages, draws: table[draws]
        finite = np.clip(table[0], -1e150, 1e150)
        return lambda ages, draws: np.interp(ages, grid, finite)[None]

    @property
    def at_start(self) -> Floats:
        """The levels at age 0, and so at any age if the limit is fixed."""
        return self.levels(np.zeros(1))

    def take(self, draws: Ints) -> Threshold:
        """Keep these draws."""
        return self if self.fixed is None else replace(self, fixed=self.fixed[draws])

    def __str__(self) -> str:
        if callable(self.given):
            return "a threshold that moves with time"
        if isinstance(self.given, str):
            return f"{self.given} of the initial level"
        return f"{self.given:g}"


def read_threshold(
    given: ThresholdLike, transform: Transform, sign: int, initial_level: Floats
) -> Threshold:
    """Check a user's threshold against draws of the initial level, on the transformed scale."""
    start = transform.inverse(initial_level)[:, None]
    typical = float(np.median(start))
    if callable(given):
        fixed = None
    elif isinstance(given, str):
        fixed = start * _fraction(given)
        if not (start > 0).mean() > 0.99:
            raise ValueError(
                f"A threshold of {given} needs an initial level that is clearly above 0, and "
                f"the fitted one is about {typical:.3g}. Give a number in the measured units."
            )
    elif isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        fixed = np.full_like(start, given)
    else:
        raise ValueError(_FORMS.format(given))
    threshold = Threshold(given, transform, sign, fixed)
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


_FORMS = (
    "threshold must be a finite number in the measured units, a percentage of the initial "
    "level such as '70%', or a function of time; not {!r}."
)


def _number(value: Any, time: float) -> float:
    with suppress(TypeError, ValueError):
        if not math.isnan(value):
            return float(value)
    raise ValueError(
        f"The threshold function gives {value!r} at time {time:.6g}. It must give a number for "
        "every age from 0 to the horizon."
    )


def _fraction(text: str) -> float:
    number, percent, rest = text.strip().partition("%")
    try:
        if percent and not rest and math.isfinite(float(number)):
            return float(number) / 100
    except ValueError:
        pass
    raise ValueError(_FORMS.format(text))
