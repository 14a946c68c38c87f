"""Prepare readings for state_space.stan: find how far the clock runs, and place the knots."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.core.parameters import PriorTable, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context
from bayesdeg.models.state_space.filter import FIRST_SURPRISE, PATIENCE, TAILS, Shape, passes
from bayesdeg.numerics.arrays import (
    Floats,
    Ints,
    Labelled,
    Mask,
    group_index,
    padded,
    rounded,
)
from bayesdeg.paths.law import PLAIN_POPULATION
from bayesdeg.paths.outliers import RisingSeries
from bayesdeg.paths.scaling import MIN_SIGMA, drop_known_start, noisy_readings
from bayesdeg.paths.stress.clock import PilotClock

FLAT = 0.25  # slopes well above this share of the average are smoothed on a log scale
MOST_STEPS = 50  # readings of one unit; more are averaged with their neighbours for the fit

_SHORTER = 0.6  # a block's longest unit over that of the block before
_STEP_COST = 40  # of one more step of the filter, in units
_KNOTS = 10
_WITHIN_KNOTS = 0.95  # share of the units whose records end before the last knot
_CHANGE, _BEND = 0.6, 0.4  # prior sd of the first and second differences of the steepness
_LOG_SPEEDS = np.linspace(-3, 3, 121)
_STIFFNESSES = 0.3 * 10.0 ** np.arange(5)
_MOST_TURNS = 1
_OWN_START = 0.95  # share of a unit's mean error that the pilot puts down to its start


@dataclass(frozen=True)
class ShapePilot:
    """A rough fit with constant speeds, on the scaled data."""

    log_speeds: Floats
    time_scale: float  # the age at which a unit of median speed passes the last knot
    shape: Shape
    start: float
    noise: float

    @property
    def rise(self) -> float:
        """The range of the shape, unless that is lost in the noise."""
        heights = self.shape(np.linspace(0, 1, 50))[0]
        return max(float(np.ptp(heights)), 2 * self.noise, 1e-3)


def fit_pilot(unit: Ints, time: Floats, level: Floats, units: int) -> ShapePilot:
    """Return the least stiff pilot whose shape does not zigzag.

    If records are short and starts differ widely, speeds can place the units on any bends that suit
    their levels. The filter is chaotic on such a shape, so no search would leave it.
    """
    for stiffness in _STIFFNESSES:
        pilot = _alternate(unit, time, level, units, stiffness)
        slopes = pilot.shape.slopes[0]
        signs = np.sign(slopes[np.abs(slopes) > FLAT * pilot.rise])
        if np.count_nonzero(np.diff(signs)) <= _MOST_TURNS:
            break
    return pilot


def _alternate(unit: Ints, time: Floats, level: Floats, units: int, stiffness: float) -> ShapePilot:
    """Alternate between a smooth shape and each unit's best speed."""
    counts = np.bincount(unit, minlength=units).clip(1)
    ends = np.zeros(units)
    np.maximum.at(ends, unit, time)

    def within(columns: Floats) -> Floats:
        means = np.transpose([np.bincount(unit, one, units) for one in columns.T]) / counts[:, None]
        return columns - _OWN_START * means[unit]

    log_speeds = np.zeros(units)
    variance = 0.3
    roughness = np.diff(np.eye(_KNOTS + 1)[1:], axis=0)
    for _ in range(10):
        time_scale = float(np.quantile((ends * np.exp(log_speeds))[ends > 0], _WITHIN_KNOTS))
        clock = time * np.exp(log_speeds[unit]) / time_scale
        knots = _place_knots(clock)
        basis = Shape(knots, np.eye(_KNOTS))(clock[:, None].repeat(_KNOTS, axis=1))[0]
        table = within(np.c_[np.ones(len(time)), basis, level])
        design, target = table[:, :-1], table[:, -1]
        penalty = (stiffness * variance * len(time) / units + 1e-6) * roughness.T @ roughness
        start, *slopes = solved = np.linalg.solve(design.T @ design + penalty, design.T @ target)
        variance = float(np.mean((target - design @ solved) ** 2)) + MIN_SIGMA**2
        pilot = ShapePilot(
            log_speeds, time_scale, Shape(knots, np.array([slopes])), start, variance**0.5
        )

        tried = np.outer(time / time_scale, np.exp(_LOG_SPEEDS))
        errors = within(level[:, None] - start - pilot.shape(tried)[0])
        squares = np.transpose([np.bincount(unit, one**2, units) for one in errors.T])
        # Neighbouring errors are alike, so a unit's readings count as three.
        loss = 3 * squares / (variance * counts[:, None]) + _LOG_SPEEDS**2
        log_speeds = _LOG_SPEEDS[loss.argmin(axis=1)]
        log_speeds = log_speeds - log_speeds.mean()
    check_finite(pilot.shape.slopes, pilot.noise)
    return pilot


def _plain_pilot(units: int) -> ShapePilot:
    shape = Shape(np.linspace(0, 1, _KNOTS) ** 1.5, np.ones((1, _KNOTS)))
    return ShapePilot(np.zeros(units), 1.0, shape, 0.0, 0.1)


def _place_knots(clock: Floats) -> Floats:
    """Follow the readings, and lean towards the start, where shapes often turn sharply."""
    shares = np.linspace(0, 1, _KNOTS)
    return shares * np.sqrt(np.quantile(np.r_[clock[(clock > 0) & (clock < 1)], 1], shares))


def slope_precision() -> Floats:
    """Return the precision of the prior on the steepness. It is looser at the first knots."""
    changes, bends = (np.diff(np.eye(_KNOTS), order, axis=0) for order in (1, 2))
    changes[0] /= 2
    bends[:2] /= [[4], [2]]
    mean = np.full((1, _KNOTS), 1 / _KNOTS)
    rows = np.vstack([changes / _CHANGE, bends / _BEND, mean / 2])
    return rows.T @ rows


def _blocks(counts: Ints) -> dict[str, Any]:
    """Cut units, the longest first, into blocks wherever that saves more than another one costs."""
    starts = [0]
    for place in np.flatnonzero(np.diff(counts)) + 1:
        is_shorter = counts[place] <= _SHORTER * counts[starts[-1]]
        saved = (counts[starts[-1]] - counts[place]) * (len(counts) - place)
        if is_shorter and counts[place] and saved > _STEP_COST * counts[place]:
            starts.append(int(place))
    bounds = np.r_[starts, len(counts)] + 1
    return {"n_blocks": len(starts), "block_start": bounds, "block_steps": counts[starts]}


def _gap_stress(clock: PilotClock, times: Floats) -> Floats:
    """Return the derivative by beta of the log of each gap before (step, unit) times.

    It is exact where a unit's stress is fixed, and else good to first order in beta's shift.
    """
    unit = np.tile(np.arange(times.shape[1]), len(times))
    slopes = times[..., None] * clock.sensitivity(unit, times.ravel()).reshape(*times.shape, -1)
    gains, gaps = (np.diff(one, axis=0, prepend=0) for one in (slopes, times[..., None]))
    stress = np.divide(gains, gaps, out=np.zeros_like(gains), where=gaps > 0)
    return rounded(stress)


def state_space_problem(clock: PilotClock, table: PriorTable, use_likelihood: bool) -> Problem:
    """Run the pilot fit and assemble Stan's data."""
    paths, scaling = clock.paths, clock.scaling
    units = len(paths.units)
    time = rounded(paths.time / scaling.duration)
    # A gross outlier should set no scale. It is fitted, and the filter doubts it.
    is_sound = ~RisingSeries(paths.bounds, time, scaling.rising).outliers()
    scaling = replace(scaling, span=float(np.ptp(scaling.level[is_sound])) or scaling.span)

    def series(keep: Mask, time: Floats, level: Floats) -> RisingSeries:
        bounds = np.searchsorted(paths.unit_index[keep], np.arange(units + 1))
        return RisingSeries(bounds, time[keep], rounded(level[keep]))

    sound = series(is_sound, time, scaling.rising).averaged(MOST_STEPS)[0]
    pilot = pilot_or_plain(
        partial(fit_pilot, group_index(sound.bounds), sound.time, sound.level, units),
        partial(_plain_pilot, units),
    )
    scaling = replace(
        scaling, span=scaling.span * pilot.rise, duration=scaling.duration * pilot.time_scale
    )
    is_noisy = noisy_readings(paths, scaling.exact_start)
    measured = series(is_noisy, rounded(time / pilot.time_scale), scaling.rising)
    fitted, sizes = measured.averaged(MOST_STEPS)
    is_read, times, levels, shares = padded(fitted.bounds, fitted.time, fitted.level, 1 / sizes)
    counts = is_read.sum(axis=0)
    longest = np.argsort(-counts, kind="stable")
    priors, stan_priors = table.choose(scaling.scales)
    drop_known_start(priors, table.given, paths, scaling, ["initial_level", "sd_initial"])
    stan_data = {
        "n_units": units,
        "steps": len(times),
        "gap": (np.diff(times, axis=0, prepend=0).clip(0) * is_read)[:, longest],
        "level": levels[:, longest],
        "is_read": is_read[:, longest].astype(float),
        **_blocks(counts[longest]),
        "noise_share": shares[:, longest],
        "passes": [passes(step) for step in range(len(times))],
        # The noise may change along the clock, so its typical size counts for a few readings only.
        "scatter": measured.noise(),
        "scatter_weight": min(len(measured.time) - len(fitted.time), 20),
        "K": _KNOTS,
        "knots": rounded(pilot.shape.knots),
        "slope_precision": slope_precision(),
        "stretch": rounded(2 * (pilot.log_speeds.std() + 0.1) / np.sqrt(units)),
        "flat": FLAT,
        "tails": TAILS,
        "patience": PATIENCE,
        "first_surprise": FIRST_SURPRISE,
        "min_sigma": MIN_SIGMA,
        "free_start": int(not scaling.exact_start),
        "use_likelihood": int(use_likelihood),
        **stan_priors,
    }
    firsts = levels[0, is_read[0]]

    def start(rng: np.random.Generator) -> dict[str, Any]:
        noise = max(pilot.noise / pilot.rise, 1e-3)
        free = stan_data["free_start"]
        spreads = {
            "sd_initial": np.full(free, firsts.std() + noise / 2),
            "sd_log_speed": pilot.log_speeds.std() + 0.05,
            "sigma": noise / 2,
            "sd_level_steps": noise,
            "sd_clock_steps": 0.05,
            "sd_speed_steps": 0.1,
        }
        steepness = np.arcsinh(pilot.shape.slopes[0] / pilot.rise / FLAT)
        return {
            **{name: rounded(sd * np.exp(rng.uniform(-1, 1))) for name, sd in spreads.items()},
            "initial_level": rounded(np.full(free, pilot.start / pilot.rise)),
            "correlation": np.zeros(free),
            "mean_log_speed": 0.0,
            "noise_growth": rng.uniform(-0.5, 0.5),
            "step_growth": 0.0,
            "wander_growth": rng.uniform(-0.5, 0.5),
            "steepness": rounded(steepness + rng.uniform(-0.05, 0.05, _KNOTS)),
        }

    def label(draws: dict[str, Floats]) -> Labelled:
        labelled = table.label(scaling.scales, draws)
        labelled["mean_log_speed"] = ((), draws["mean_log_speed"])
        if "correlation" in draws:
            labelled["correlation"] = ((), draws["correlation"][..., 0])
        rate = Scale(scaling.sign * scaling.span / scaling.duration)
        return labelled | {"slope": (("knot",), rate(draws["slope"]))}

    constants = scaling.constants | {
        "origin": scaling.origin,
        "span": scaling.span,
        "reach": scaling.duration,
        "knot_age": ("knot", scaling.duration * stan_data["knots"]),
    }
    context = Context(
        {"knot": np.arange(_KNOTS)}, xr.Dataset(constants), {"paths": paths.to_dataset()}
    )
    if {"sd_log_speed", "initial_level", "sd_initial"} & set(table.given):
        context.constants.attrs[PLAIN_POPULATION] = 1
    problem = Problem("state_space", stan_data, start, label, context, priors, is_nonsmooth=True)
    stress = np.empty((0, 0))
    if clock.beta.size:
        stress = _gap_stress(clock, times * pilot.time_scale)[:, longest].reshape(times.size, -1)
    return clock.posed(problem, gap_stress=stress)
