"""The law of the ADDT model: one baseline path, on a clock that stress speeds up."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import ndtr

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.core.record import Record
from bayesdeg.data import AgingTest
from bayesdeg.models.addt.censoring import CensoredBatches
from bayesdeg.numerics.arrays import Floats, Ints, chunks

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


def _crossing_clock(rise: Callable[[Floats], Floats], height: Floats) -> Floats:
    """Find by bisection the clock at which a rising path reaches (draw, 1) heights."""
    low = np.full(height.shape, -_LOG_RANGE)
    high = np.full(height.shape, _LOG_RANGE)
    ever = rise(np.exp(high)) >= height
    for _ in range(44):
        middle = (low + high) / 2
        reached = rise(np.exp(middle)) >= height
        low = np.where(reached, low, middle)
        high = np.where(reached, middle, high)
    return np.where(height <= 0, 0.0, np.where(ever, np.exp(high), np.inf))


@dataclass(frozen=True)
class ADDTLaw:
    """Draws of the mean path, signed so that degradation rises. Arrays are (draw, 1).

    A clock is a time at the highest stress.
    """

    baseline: Baseline
    end: float  # the clock at which the baseline's own is 1
    sign: int
    draws: dict[str, Floats]  # by the names in the posterior

    @classmethod
    def of(cls, record: Record, path: str, log_base: float | None) -> ADDTLaw:
        """Build from a fit's draws."""
        constants, spline = record.constants, None
        draws = {
            name: record.draws(name).reshape(record.count, -1)
            for name in map(str, record.posterior)
        }
        if "share" in draws:
            spline = Spline(constants["knot_place"].values[1:-1], int(constants["degree"]))
            draws["steps"] = draws.pop("share")
        baseline = Baseline(path, float(constants["exponent"]), spline, log_base)
        return cls(baseline, float(constants["end"]), int(constants["sign"]), draws)

    def take(self, draws: Ints) -> ADDTLaw:
        """Keep these draws."""
        return replace(self, draws={name: values[draws] for name, values in self.draws.items()})

    def errors(self, bounds: Ints) -> BatchErrors:
        """Return the errors of specimens in these batches."""
        total = self.draws["sigma"] ** 2
        rho = self.draws.get("rho", 0.0)
        return BatchErrors(total * rho, total * (1 - rho), bounds)

    def share_past(self, level: Floats, speed: Floats, times: Floats) -> Floats:
        """Return the share of specimens, from all batches, that are past a level at these times."""
        return ndtr((self.levels(speed * times) - level) / self.draws["sigma"])

    @property
    def start(self) -> Floats:
        """The level at time 0."""
        return self.sign * self.draws["initial_level"]

    def speed(self, axis: Floats) -> Floats:
        """Return how fast the clock runs at points of the stress axis: (draw, point)."""
        return np.exp(np.clip(self.draws["beta"] * axis, -300, 300))

    def levels(self, clock: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        own = dict(self.draws)
        if "time_scale" in own:
            own["time_scale"] = own["time_scale"] / self.end
        parts = chunks(clock.shape[1], 8 * len(self.start))
        return self.start + np.hstack(
            [self.baseline.rise(clock[:, p] / self.end, own) for p in parts]
        )

    def clock_at(self, level: Floats) -> Floats:
        """Return when the path reaches (draw, 1) levels."""
        return self.end * _crossing_clock(
            lambda clock: self.levels(self.end * clock) - self.start, level - self.start
        )


@dataclass(frozen=True)
class BatchErrors:
    """Draws of the variances, (draw, 1). Paths are (draw, batch)."""

    between: Floats
    within: Floats
    bounds: Ints  # batch i has the specimens from bounds[i] up to bounds[i + 1]

    def log_density(self, level: Floats, path: Floats, side: Ints | None = None) -> Floats:
        """Return the log density of each batch's levels, some of which may be censored."""
        side = np.zeros(len(level), np.intp) if side is None else side
        return CensoredBatches(self.bounds, level, side).log_density(
            path, self.between, self.within
        )

    def simulate(self, path: Floats, rng: np.random.Generator) -> Floats:
        """Return new levels: (draw, specimen)."""
        means = rng.normal(path, np.sqrt(self.between))
        return rng.normal(np.repeat(means, np.diff(self.bounds), axis=1), np.sqrt(self.within))


def acceleration_of(test: AgingTest, form: str) -> Acceleration:
    """Return the law of stress, with the test's highest as its reference."""
    return Acceleration((test.stress_name,), (test.stress_unit,), (form,), (test.stresses[-1],))


def stress_axis(test: AgingTest, form: str, stress: Floats) -> Floats:
    """Return the log rate per unit of beta."""
    return acceleration_of(test, form).axis(np.reshape(stress, (-1, 1)))[:, 0]
