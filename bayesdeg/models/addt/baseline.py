"""The baseline paths: how far the level has risen by a time on the highest stress's clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline

from bayesdeg.arrays import Floats

PATHS = ["spline", "linear", "sqrt", "asymptotic", "sigmoid"]
EXPONENTS = {"linear": 1.0, "sqrt": 0.5, "asymptotic": 0.5, "sigmoid": 1.0}

_LOG_RANGE = 80.0  # a path that needs a clock beyond exp(80) never arrives


@dataclass(frozen=True)
class Spline:
    """Monotone B-splines on [0, 1], through the steps between their coefficients."""

    knots: Floats  # the inner ones
    degree: int

    @cached_property
    def basis(self) -> BSpline:
        """What a unit step adds: (..., step)."""
        count = len(self.knots) + self.degree
        padded = np.pad(np.r_[0.0, self.knots, 1.0], self.degree, mode="edge")
        return BSpline(padded, np.tril(np.ones((count + 1, count)), -1), self.degree)

    @property
    def straight(self) -> Floats:
        """The steps of the line from (0, 0) to (1, 1)."""
        padded = self.basis.t
        return (padded[self.degree + 1 : -1] - padded[1 : -self.degree - 1]) / self.degree

    @property
    def to_powers(self) -> Floats:
        """The matrix from steps to the weights of ``power_spline`` in Stan."""
        rows = [self.basis(0.0, d) / math.factorial(d) for d in range(1, self.degree + 1)]
        edges = np.r_[0.0, self.knots, 1.0]
        top = self.basis((edges[:-1] + edges[1:]) / 2, self.degree) / math.factorial(self.degree)
        return np.vstack([*rows, np.diff(top, axis=0), self.basis(1.0, 1)])

    def __call__(self, u: Floats, steps: Floats) -> Floats:
        """Evaluate at (draw or 1, point), for steps (draw, step)."""
        inside = np.minimum(u, 1.0)
        terms = self.basis(inside) + (u - inside)[..., None] * self.basis(1.0, 1)
        return (terms @ steps[:, :, None])[..., 0]


@dataclass(frozen=True)
class Baseline:
    """A family of paths, on a clock that is about 1 at the end of the test."""

    path: str
    exponent: float
    spline: Spline | None
    log_base: float | None  # of the transform, which only the sigmoid needs

    def rise(self, clock: Floats, draws: Mapping[str, Floats]) -> Floats:
        """Evaluate at (draw or 1, point). ``draws`` holds (draw, 1) or, for steps, (draw, step)."""
        if self.path == "sigmoid":
            with np.errstate(divide="ignore"):
                log_ratio = np.logaddexp(0, draws["shape"] * np.log(clock / draws["time_scale"]))
            if self.log_base is None:
                return -draws["initial_level"] * np.expm1(-log_ratio)
            return log_ratio / self.log_base
        u = np.minimum(clock, 1e60) ** self.exponent
        if self.path == "asymptotic":
            pace = draws["time_scale"] ** -self.exponent
            return draws["change"] * np.expm1(-pace * u) / np.expm1(-pace)
        return draws["change"] * (u if self.spline is None else self.spline(u, draws["steps"]))


def reach(rise: Callable[[Floats], Floats], height: Floats) -> Floats:
    """Find by bisection the clock at which a rising path reaches (draw, 1) heights."""
    low, high = np.full(height.shape, -_LOG_RANGE), np.full(height.shape, _LOG_RANGE)
    ever = rise(np.exp(high)) >= height
    for _ in range(44):
        middle = (low + high) / 2
        reached = rise(np.exp(middle)) >= height
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return np.where(height <= 0, 0.0, np.where(ever, np.exp(high), np.inf))
