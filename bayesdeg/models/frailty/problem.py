"""Prepare readings for frailty.stan and for SEMOR, and restate their results."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.classical.semor import Semor
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import ABSENT_SPREAD, PriorTable
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, listing
from bayesdeg.models.frailty.law import kernel_estimate
from bayesdeg.models.frailty.pilot import (
    ROUGHNESS,
    FrailtyPilot,
    ScaledReadings,
    fit_pilot,
    plain_pilot,
)
from bayesdeg.numerics.arrays import Floats, Labelled, rounded
from bayesdeg.numerics.brownian import clock
from bayesdeg.numerics.transforms import soft_free
from bayesdeg.paths.law import PLAIN_POPULATION
from bayesdeg.paths.scaling import MIN_SIGMA, Scaling, drop_known_start, noisy_readings
from bayesdeg.paths.stress.clock import PilotClock

_Guide = tuple[FrailtyPilot, dict[str, Any]]  # with the sampler's coordinates that it gives


def frailty_problem(
    pilot_clock: PilotClock,
    table: PriorTable,
    use_likelihood: bool,
    *,
    knots: int | None,
    offset: bool,
    wanders: bool,
    follows_priors: bool,
) -> Problem:
    """Run the pilot fit, and assemble Stan's data."""
    paths, scaling = pilot_clock.paths, pilot_clock.scaling
    used = noisy_readings(paths, scaling.exact_start)
    readings = ScaledReadings(
        paths.unit_index[used],
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        n_units=len(paths.units),
        free_start=not scaling.exact_start,
    )
    n_knots = _count_knots(knots, int(used.sum()))
    priors, stan_priors = table.choose(scaling.scales)
    drop_known_start(priors, table.given, paths, scaling)

    def guide(find: Callable[[ScaledReadings, int, bool, bool], FrailtyPilot]) -> _Guide:
        pilot = find(readings, n_knots, offset, wanders)
        spread = pilot.sd_log_frailty if use_likelihood else 1.0
        width = float(
            rounded(np.hypot(stan_priors["prior_rate"][1], spread / readings.n_units**0.5))
        )
        coordinates = sampler_coordinates(pilot, width, use_likelihood)
        check_finite(pilot.knots, pilot.sigma, pilot.sd_log_frailty, *coordinates.values())
        return pilot, coordinates

    pilot, coordinates = pilot_or_plain(partial(guide, fit_pilot), partial(guide, plain_pilot))
    scales, knees = _noise_scales(pilot, offset, use_likelihood)
    stan_data = {
        "N": len(readings.time),
        "n_units": readings.n_units,
        "unit": readings.unit + 1,
        "first": np.r_[0, np.cumsum(readings.counts)] + 1,
        "time": readings.time,
        "level": readings.level,
        "n_knots": n_knots,
        "knots": pilot.knots,
        "free_start": int(readings.free_start),
        "has_offset": int(offset),
        "use_likelihood": int(use_likelihood),
        "shear": int(not use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_sd_offset": ABSENT_SPREAD,  # read only where the model's own replace them
        "prior_sd_residual": ABSENT_SPREAD,
        **_filter_data(pilot, wanders),
        **stan_priors,
        **coordinates,
        "knee": knees,
    }
    context = _context(paths, scaling, pilot.knots, pilot.shape.bend if wanders else None)
    if follows_priors:
        context.constants.attrs[PLAIN_POPULATION] = 1
    problem = Problem(
        "frailty",
        stan_data,
        start=partial(_start, pilot, scales, knees),
        label=partial(label_draws, scaling),
        context=context,
        priors=priors,
    )
    legs = pilot_clock.stan_data(time_leg=(readings.unit, readings.time))
    return pilot_clock.posed(problem, **legs, time_power=pilot_clock.power)


def _count_knots(given: int | None, readings: int) -> int:
    """Return the user's number of knots, or one that suits this many readings."""
    return int(given or np.clip(round(np.sqrt(readings) / 2.5) + 2, 4, 10))


def _context(paths: Paths, scaling: Scaling, knots: Floats, bend: float | None) -> Context:
    constants = {"knot_time": ("knot", knots * scaling.duration)} | scaling.constants
    return Context(
        {"knot": np.arange(len(knots)), "unit": list(paths.units)},
        xr.Dataset(constants | ({} if bend is None else {"bend": bend})),
        {"paths": paths.to_dataset()},
    )


def _filter_data(pilot: FrailtyPilot, wanders: bool) -> dict[str, Any]:
    """Lay the readings out as (unit, step) for brownian_filter.stan."""
    readings = pilot.readings
    steps = np.arange(readings.counts.max() if wanders else 0)
    seen = steps < readings.counts[:, None]
    row = np.where(seen, (np.cumsum(readings.counts) - readings.counts)[:, None] + steps, 0)
    ticks = np.diff(clock(readings.time, pilot.shape.bend)[row], axis=1, prepend=0)
    return {
        "n_steps": len(steps),
        "reading": row.T.ravel() + 1,
        "bend": pilot.shape.bend,
        "ticks": seen * np.maximum(ticks, 0),
    }


def _noise_scales(
    pilot: FrailtyPilot, has_offset: bool, use_likelihood: bool
) -> tuple[Floats, Floats]:
    """Return the pilot's sigma, sd_offset and sd_residual, those that exist, and their knees."""
    sigma = pilot.sigma * pilot.shape.sigma
    sd_residual = pilot.sigma * pilot.shape.sd_residual
    # Each can pass for the others, up to about what one reading shows.
    per_reading = np.hypot(sigma, sd_residual / np.sqrt(pilot.readings.counts.mean()))
    scales = np.array([sigma, pilot.sd_offset, sd_residual]) + MIN_SIGMA
    knees = 0.3 * np.array([per_reading, *np.hypot(scales[1:], per_reading)]) + MIN_SIGMA
    # Plain noise is never near 0, so a high knee leaves it on the log scale.
    knees[0] *= 1 if sd_residual else 30
    present = [True, has_offset, bool(sd_residual)]
    return scales[present], rounded(knees if use_likelihood else np.full(3, 0.1))[present]


def _start(
    pilot: FrailtyPilot, scales: Floats, knees: Floats, rng: np.random.Generator
) -> dict[str, Any]:
    """Scatter a chain's start about the pilot fit."""
    jitter = np.exp(rng.uniform(-0.5, 0.5, 2 + len(scales)))
    return {
        "slope_raw": rng.uniform(-1, 1, len(pilot.knots)),
        "frailty_raw": rng.uniform(-2, 2, pilot.readings.n_units),
        "roughness": ROUGHNESS * jitter[0],
        "sd_log_frailty": pilot.sd_log_frailty * jitter[1],
        "free_scale": soft_free(scales * jitter[2:], knees),
    }


def label_draws(scaling: Scaling, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    level = scaling.sign * scaling.span
    per_time = scaling.span / scaling.duration
    labelled: Labelled = {
        "initial_level": ((), scaling.origin + level * draws["initial_level"]),
        "rate": ((), per_time * draws["rate"]),
        "roughness": ((), draws["roughness"]),
        "mean_log_frailty": ((), draws["mean_log_frailty"]),
        "sd_log_frailty": ((), draws["sd_log_frailty"]),
        "sigma": ((), scaling.span * draws["sigma"]),
    }
    if "sd_residual" in draws:
        labelled["sd_residual"] = ((), scaling.span * draws["sd_residual"][..., 0])
    if "sd_offset" in draws:
        labelled["sd_offset"] = ((), scaling.span * draws["sd_offset"][..., 0])
        labelled["offset"] = (("unit",), level * draws["unit_offset"])
    return labelled | {
        "slope": (("knot",), per_time * np.exp(draws["log_slope"])),
        "frailty": (("unit",), np.exp(draws["log_frailty"])),
    }


def sampler_coordinates(
    pilot: FrailtyPilot, sd_log_rate: float, use_likelihood: bool
) -> dict[str, Any]:
    """Return the data that set coordinates in which the posterior is nearly standard normal.

    The pilot's linearisation gives a normal approximation, factored as p(log slopes) times
    p(log frailties | log slopes). ``functions/pooling.stan`` explains the weights and pulls.
    """
    from scipy.linalg import eigh

    # Without the likelihood every weight is 0, which leaves the non-centred prior.
    by_baseline, by_frailty = (use_likelihood * jacobian for jacobian in pilot.jacobians)
    sums = pilot.readings.unit_sums
    noise = pilot.sigma**2
    weight = sums(by_frailty**2)
    precision = weight + noise / pilot.sd_log_frailty**2
    cross = sums(by_baseline * by_frailty[:, None])

    # Integrate out the frailties under the anchor's constraint, and then the initial level.
    response = cross / precision[:, None] - cross.sum(axis=0) / precision.sum()
    information = by_baseline.T @ by_baseline - cross.T @ response
    through_start = information[0, 1:] / (information[0, 0] + noise)
    information = information[1:, 1:] - np.outer(information[1:, 0], through_start)
    coupling = cross[:, 1:] - np.outer(cross[:, 0], through_start)

    # Axes along which both the likelihood and the random-walk prior are independent. Where
    # the likelihood is silent, the small tie-break keeps the mean slope apart from the steps.
    count = len(pilot.knots)
    steps = np.diff(np.eye(count), axis=0)
    walk = steps.T @ steps
    tie_break = 1e-6 * noise * walk
    _, axes = eigh(information + tie_break, walk + (ROUGHNESS / count / sd_log_rate) ** 2)
    slope_weight = np.maximum(np.diag(axes.T @ information @ axes), 0.0)
    log_slope = use_likelihood * pilot.baseline[1:]
    log_frailty = use_likelihood * pilot.log_frailty
    share = precision / precision.sum()
    return {
        "slope_axes": axes,
        "rate_width": sd_log_rate,
        "slope_weight": slope_weight,
        "slope_pull": (slope_weight + noise / ROUGHNESS**2) * np.linalg.solve(axes, log_slope),
        "frailty_weight": weight,
        "frailty_pull": precision * log_frailty + coupling @ log_slope,
        "coupling": coupling,
        "anchor_share": share,
        "anchor": float(share @ log_frailty),
    }


def semor_estimate(
    paths: Paths, scaling: Scaling, knots: int | None, distribution: str
) -> Estimated:
    """Run SEMOR."""
    if not paths.ages.all():
        raise DataError(
            "SEMOR needs a reading after time 0 of unit "
            f"{listing(np.array(paths.units)[paths.ages == 0])}."
        )
    used = noisy_readings(paths, scaling.exact_start)
    semor = Semor(
        paths.unit_index[used],
        paths.time[used] / scaling.duration,
        scaling.rising[used],
        _count_knots(knots, int(used.sum())),
        not scaling.exact_start,
        _draw_lognormal if distribution == "lognormal" else _draw_from_kernels,
    )
    fit = semor.estimate()

    def restate(stacked: Stacked) -> Labelled:
        log_frailty = np.log(stacked("frailty"))
        log_slope = np.log(stacked("slope"))
        draws = {
            "initial_level": stacked("start"),
            "log_slope": log_slope,
            "rate": np.exp(log_slope.mean(axis=-1)),
            "roughness": np.sqrt(np.mean(np.diff(log_slope) ** 2, axis=-1)),
            "log_frailty": log_frailty,
            "mean_log_frailty": log_frailty.mean(axis=-1),
            "sd_log_frailty": log_frailty.std(axis=-1, ddof=1),
            "sigma": stacked("sigma"),
        }
        return label_draws(scaling, draws)

    return Estimated(
        "SEMOR with a " + ("lognormal" if distribution == "lognormal" else "kernel estimate"),
        semor,
        fit,
        restate,
        _context(paths, scaling, fit.knots, None),
    )


def _draw_from_kernels(frailty: Floats, rng: np.random.Generator) -> Floats:
    """Draw as many frailties again from the kernel estimate that predictions use."""
    log_frailty = np.log(frailty)[None]
    kernels = kernel_estimate(
        log_frailty, log_frailty.mean(keepdims=True), log_frailty.std(keepdims=True)
    )
    picked = rng.integers(len(frailty), size=len(frailty))
    return rng.lognormal(kernels.centres[0, picked], kernels.widths[0, picked])


def _draw_lognormal(frailty: Floats, rng: np.random.Generator) -> Floats:
    """Draw as many frailties again from the fitted lognormal."""
    return rng.lognormal(np.log(frailty).mean(), np.log(frailty).std(ddof=1), len(frailty))
