"""Reduce an aging test to scaled batches, and prepare those for addt.stan with a pilot fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import isotonic_regression, least_squares

from bayesdeg.core.parameters import PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context
from bayesdeg.data import AgingTest
from bayesdeg.errors import DataError, DataWarning, warn
from bayesdeg.models.addt.censoring import CensoredBatches
from bayesdeg.models.addt.direction import find_direction
from bayesdeg.models.addt.law import EXPONENTS, Baseline, Spline, stress_axis
from bayesdeg.numerics.arrays import Floats, Labelled, group_sums, rounded
from bayesdeg.numerics.transforms import TRANSFORMS, Transform
from bayesdeg.paths.scaling import MIN_SIGMA

ROUGHNESS = 0.4

# Time axes to try. Lower powers stretch the start, and so can follow a steep one.
_EXPONENTS = [1.0, 0.7, 0.5, 0.35, 0.25]
_BETAS = np.linspace(-6, 12, 37)
_MIN_BATCHES = 4
_OPTIONAL_PRIORS = ["change", "time_scale", "shape", "roughness", "rho"]


@dataclass(frozen=True)
class Batches:
    """Levels rise from about 0 over a range of 1, and stress runs from -1 to 0.

    Here a censored specimen stands at its limit, which will do for a pilot.
    """

    test: AgingTest
    transform: Transform
    counts: Floats
    means: Floats
    within_squares: float
    time: Floats  # as a share of the longest
    stress: Floats  # 0 at time 0
    sign: int
    origin: float
    span: float
    duration: float
    stress_range: float

    @property
    def mean_variance(self) -> float:
        """The variance of a batch's mean, were there no batch effect."""
        within = self.within_squares / max(self.counts.sum() - len(self.counts), 1)
        return max(float(within / self.counts.mean()), 1e-8)

    def clock(self, beta: float) -> Floats:
        """Return each batch's equivalent time at the highest stress."""
        return self.time * np.exp(beta * self.stress)


def scale_batches(
    test: AgingTest, transform: str | None, direction: str | None, acceleration: str
) -> Batches:
    """Reduce the specimens to their sufficient statistics, or say why no path can be fitted."""
    level = test.levels(TRANSFORMS[transform])
    bounds = test.bounds
    counts = np.diff(bounds)
    time = test.time[bounds[:-1]]
    if len(counts) < _MIN_BATCHES or not np.ptp(time):
        raise DataError(
            f"The test has {len(counts)} batches at {len(set(time.tolist()))} times. A path and "
            f"its acceleration need at least {_MIN_BATCHES} batches and two times."
        )
    if not np.ptp(level):
        raise DataError(
            f"Column {test.value_name!r} is {test.value[0]:g} in every row, so it shows no "
            "degradation."
        )
    stress = stress_axis(
        test, acceleration, np.where(time > 0, test.stress[bounds[:-1]], test.stresses[-1])
    )
    sign = find_direction(
        test.time / time.max(), (stress / -stress.min())[test.batch], level, direction
    )
    means = group_sums(level, bounds) / counts
    origin = float(means[np.lexsort((stress, time))[0]])
    span = float(np.ptp(level))
    return Batches(
        test,
        TRANSFORMS[transform],
        counts.astype(float),
        rounded(sign * (means - origin) / span),
        float(rounded(np.sum(((level - means[test.batch]) / span) ** 2))),
        rounded(time / time.max()),
        rounded(stress / -stress.min()),
        sign,
        origin,
        span,
        float(time.max()),
        float(-stress.min()),
    )


@dataclass(frozen=True)
class ADDTPilot:
    """A penalised least-squares fit, which picks the spline's time axis and guides the sampler."""

    baseline: Baseline
    end: float  # the clock's unit
    point: Floats  # initial level, beta, log change, then the spline's bends
    sd_mean: float  # of a batch mean about the path
    jacobian: Floats  # (batch, point)
    evidence: float  # a Laplace approximation of its log


def fit_pilot(batches: Batches, spline: Spline | None, exponent: float | None) -> ADDTPilot:
    """Fit a spline or a plain power of time, on the axis with most evidence if none is given."""
    # Only unaged specimens can show that a start is steeper than a square root.
    shown = [power for power in _EXPONENTS if power >= 0.5 or batches.time[0] == 0]
    exponents = shown if exponent is None else [exponent]
    pilots = [_fit(batches, Baseline("spline", power, spline, None)) for power in exponents]
    best = max(pilots, key=lambda pilot: pilot.evidence)
    check_finite(best.point, best.jacobian, best.sd_mean, best.evidence)
    return best


def plain_pilot(batches: Batches, spline: Spline | None, exponent: float | None) -> ADDTPilot:
    """Guess, without fitting, a path that covers the span and that stress speeds up mildly."""
    bends = 0 if spline is None else len(spline.straight) - 1
    point = np.r_[0.0, 1.0, np.zeros(bends + 1)]
    return ADDTPilot(
        Baseline("spline", exponent or 0.5, spline, None),
        end=float(batches.clock(point[1]).max()),
        point=point,
        sd_mean=0.1,
        jacobian=np.zeros((len(batches.means), len(point))),
        evidence=-np.inf,
    )


def misses_a_drop(batches: Batches, pilot: ADDTPilot) -> bool:
    """Say whether the batches stray far from the pilot's path, but not from some monotone one.

    A real batch effect would scatter them about any monotone path.
    """
    if not np.isfinite(pilot.evidence):  # a plain guess shows nothing
        return False
    if pilot.sd_mean**2 < 16 * batches.mean_variance or not batches.within_squares:
        return False
    means = batches.means[np.argsort(batches.clock(pilot.point[1]), kind="stable")]
    steps = isotonic_regression(means)
    spare = len(means) - len(steps.weights)
    return bool(spare >= 4 and np.sum((means - steps.x) ** 2) / spare < 2 * batches.mean_variance)


def _fit(batches: Batches, baseline: Baseline) -> ADDTPilot:
    def misfit(beta: float) -> float:
        u = batches.clock(beta) ** baseline.exponent
        return -float(np.corrcoef(u, batches.means)[0, 1]) + (beta / 50) ** 2

    count = 0 if baseline.spline is None else len(baseline.spline.straight) - 1
    point = np.r_[0.0, min(_BETAS.tolist(), key=misfit), np.zeros(count + 1)]
    pilot = ADDTPilot(baseline, 1.0, point, 0.1, np.empty(0), 0.0)
    for _ in range(4):
        end = float(batches.clock(pilot.point[1]).max())
        pilot = _improve(batches, replace(pilot, end=float(f"{end:.2g}")))
    return pilot


def _improve(batches: Batches, pilot: ADDTPilot) -> ADDTPilot:
    """Refit for the current noise, and then update the noise."""
    baseline = pilot.baseline
    count = len(batches.means)
    prior = np.r_[1.0, 5.0, 1.5, np.full(len(pilot.point) - 3, ROUGHNESS)]

    def residuals(point: Floats) -> Floats:
        draws = {"change": np.exp(point[None, 2:3])}
        if baseline.spline is not None:
            steps = baseline.spline.straight * np.exp(np.r_[0, np.cumsum(point[3:])])
            draws["steps"] = steps[None] / steps.sum()
        clock = batches.clock(point[1]) / pilot.end
        path = point[0] + baseline.rise(clock[None], draws)[0]
        return np.r_[(path - batches.means) / pilot.sd_mean, point / prior]

    found = least_squares(residuals, pilot.point, bounds=(-30, 30))
    precision = found.jac.T @ found.jac
    jacobian = found.jac[:count]
    spent = np.trace(np.linalg.solve(precision, jacobian.T @ jacobian))
    variance = pilot.sd_mean**2 * np.sum(found.fun[:count] ** 2) / max(count - spent, 1)
    evidence = -found.cost - count * np.log(pilot.sd_mean) - np.linalg.slogdet(precision)[1] / 2
    sd_mean = float(np.sqrt(max(variance, batches.mean_variance)))
    return ADDTPilot(
        baseline, pilot.end, found.x, sd_mean, jacobian * pilot.sd_mean, float(evidence)
    )


def check_path(batches: Batches, path: str) -> None:
    """Refuse a path that cannot follow the batches."""
    starts_above_0 = batches.transform.name is not None or batches.origin > 0
    if path == "sigmoid" and not (batches.sign < 0 and starts_above_0):
        raise DataError(
            "The sigmoid falls from a positive value towards 0, and "
            f"{batches.test.value_name!r} does not. Use another path."
        )


def context_of(batches: Batches, baseline: Baseline, end: float) -> Context:
    """Return what a fit keeps. At the clock ``end`` the baseline's own is 1."""
    constants = xr.Dataset({"sign": batches.sign, "end": end, "exponent": baseline.exponent})
    spline, coords = baseline.spline, {}
    if spline is not None:
        constants["knot_place"] = ("knot", np.r_[0.0, spline.knots, 1.0])
        constants["degree"] = spline.degree
        coords["step"] = np.arange(1, len(spline.straight) + 1)
    return Context(coords, constants, {"test": batches.test.to_dataset()})


def addt_problem(
    batches: Batches, table: PriorTable, use_likelihood: bool, *, path: str, degree: int, knots: int
) -> Problem:
    """Run the pilot fit and assemble Stan's data."""
    spline = Spline(np.linspace(0, 1, knots + 2)[1:-1], degree) if path == "spline" else None
    pilot = pilot_or_plain(
        partial(fit_pilot, batches, spline, EXPONENTS.get(path)),
        partial(plain_pilot, batches, spline, EXPONENTS.get(path)),
    )
    if spline is not None and batches.test.censoring is None and misses_a_drop(batches, pilot):
        warn(
            "The level seems to change too abruptly for the spline. Its misfit will pass for "
            "spread between batches, so sigma, rho and early failures will be overstated. Look at "
            "fit.plot(), and try more knots or path='sigmoid'.",
            DataWarning,
        )
    end = pilot.end * batches.duration
    scales = {
        "initial_level": Scale(batches.sign * batches.span, batches.origin),
        "beta": Scale(1 / batches.stress_range),
        "change": Scale(batches.span),
        "time_scale": Scale(end),
        "sigma": Scale(batches.span),
    }
    priors, stan_priors = table.choose(scales)
    aged = batches.time > 0
    step_roles = _step_roles(batches, pilot, use_likelihood)
    has_floor = path == "sigmoid" and batches.transform.name is None
    stan_data = {
        "n_batches": len(aged),
        "n_unaged": int(np.sum(~aged)),
        "counts": batches.counts,
        "means": batches.means,
        "within_squares": batches.within_squares,
        "log_time": np.log(batches.time[aged] / pilot.end),
        "stress": batches.stress[aged],
        "is_asymptotic": int(path == "asymptotic"),
        "is_sigmoid": int(path == "sigmoid"),
        "exponent": pilot.baseline.exponent,
        "n_steps": len(spline.straight) if spline else 0,
        "degree": degree,
        "knots": spline.knots if spline else [],
        "straight": spline.straight if spline else [],
        "to_powers": spline.to_powers if spline else np.empty((1, 0)),
        "log_span": float(rounded(batches.span * (batches.transform.log_base or 0))),
        "floor_level": float(rounded(batches.origin / batches.span)) if has_floor else 0.0,
        "has_batch": int("rho" in table.parameters),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        **{f"prior_{name}": [1.0, 1.0] for name in _OPTIONAL_PRIORS},  # read only if replaced
        **stan_priors,
        **_bend_coordinates(pilot, use_likelihood),
        **step_roles,
        "within_share": use_likelihood * (1 - len(aged) / len(batches.test)),
    }
    test = batches.test
    level = batches.sign * (test.levels(batches.transform) - batches.origin) / batches.span
    side = np.zeros(len(test), np.intp) if test.censoring is None else batches.sign * test.censoring
    if side.all():
        raise DataError(f"All of {test.value_name!r} is censored, so it shows no path.")
    stan_data |= CensoredBatches(test.bounds, level, side).stan_data("rho" in table.parameters)
    return Problem(
        "addt",
        stan_data,
        start=partial(
            _start, table, pilot, float(batches.means.mean() if spline else pilot.point[0])
        ),
        label=partial(_label, table, scales),
        context=context_of(batches, pilot.baseline, end),
        priors=priors,
        # Where the roughness is high, a few steps carry the path and the density bends sharply.
        target_accept=0.98 if spline else 0.95,
    )


def _bend_coordinates(pilot: ADDTPilot, use_likelihood: bool) -> dict[str, Floats]:
    """Find the axes along which the data inform the bends independently; see pooling.stan."""
    information = use_likelihood * pilot.jacobian.T @ pilot.jacobian
    cross = information[:3, 3:]
    others = information[:3, :3] + pilot.sd_mean**2 * np.eye(3) / 25
    weight, axes = np.linalg.eigh(information[3:, 3:] - cross.T @ np.linalg.solve(others, cross))
    weight = np.maximum(weight, 0.0)
    pull = use_likelihood * (weight + (pilot.sd_mean / ROUGHNESS) ** 2) * (axes.T @ pilot.point[3:])
    return {"bend_axes": axes, "bend_weight": weight, "bend_pull": pull}


def _step_roles(batches: Batches, pilot: ADDTPilot, use_likelihood: bool) -> dict[str, Floats]:
    """Say what each of the spline's steps adds to the batches' mean and to their trend."""
    spline = pilot.baseline.spline
    if spline is None or not use_likelihood:
        count = len(spline.straight) if spline else 0
        return {"step_mean": np.zeros(count), "step_trend": np.ones(count)}
    clock = batches.clock(pilot.point[1]) / pilot.end
    basis = spline.basis(np.minimum(clock**pilot.baseline.exponent, 1))
    path = basis @ (spline.straight * np.exp(np.r_[0, np.cumsum(pilot.point[3:])]))
    trend = np.maximum((path - path.mean()) @ basis, 0)
    return {"step_mean": basis.mean(axis=0), "step_trend": trend / trend.max() + 1e-3}


def _start(
    table: PriorTable, pilot: ADDTPilot, middle: float, rng: np.random.Generator
) -> dict[str, Any]:
    def near(value: float, present: bool) -> Floats:
        return value * np.exp(rng.uniform(-0.3, 0.3, int(present)))

    return {
        "middle": middle + rng.uniform(-1, 1) * pilot.sd_mean,
        "beta": near(pilot.point[1], True)[0],
        "trend": near(np.exp(pilot.point[2]), "change" in table.parameters),
        "log_pace": rng.uniform(-0.5, 0.5, int("time_scale" in table.parameters)),
        "shape": near(0.8, "shape" in table.parameters),
        "bend_raw": rng.uniform(-1, 1, len(pilot.point) - 3),
        "roughness": near(ROUGHNESS, "roughness" in table.parameters),
        "noise": near(2 * pilot.sd_mean, True)[0],
        "rho": near(0.3, "rho" in table.parameters),
    }


def _label(table: PriorTable, scales: dict[str, Scale], draws: dict[str, Floats]) -> Labelled:
    labelled = table.label(scales, draws | {"time_scale": np.exp(draws["log_time_scale"])})
    if "roughness" in labelled:  # only a spline has one
        labelled["share"] = (("step",), draws["steps"])
    return labelled
