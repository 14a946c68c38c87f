"""Prepare readings for frailty.stan, and restate its draws in the user's units."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, rounded
from bayesdeg.brownian import clock
from bayesdeg.data import Paths
from bayesdeg.models.frailty.coordinates import sampler_coordinates
from bayesdeg.models.frailty.pilot import ROUGHNESS, Pilot, Readings, fit_pilot
from bayesdeg.models.path_scaling import (
    MIN_SIGMA,
    Scaling,
    check_length,
    drop_known_start,
    noisy_readings,
    scale_paths,
)
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.sampling import Labelled, Problem

if TYPE_CHECKING:
    from bayesdeg.models.frailty.model import FrailtyModel


def frailty_problem(model: FrailtyModel, paths: Paths, use_likelihood: bool) -> Problem:
    """Check and scale the readings, run the pilot fit, and assemble Stan's data."""
    scaling = scale_paths(paths, model.transform, model.direction)
    exact, wanders = scaling.exact_start, model.residual != "white"
    check_length(model.residual, paths)
    used = noisy_readings(paths, exact)
    readings = Readings(
        paths.unit_index[used],
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        n_units=len(paths.units),
        free_start=not exact,
    )
    n_knots = count_knots(model, int(used.sum()))
    pilot = fit_pilot(readings, n_knots, model.offset, wanders)

    scales = {
        "initial_level": Scale(scaling.sign * scaling.span, scaling.origin),
        "rate": Scale(scaling.span / scaling.duration),
        "sigma": Scale(scaling.span),
        "sd_offset": Scale(scaling.span),
        "sd_residual": Scale(scaling.span),
    }
    priors, stan_priors = choose_priors(model.priors, model._slots(), scales)
    drop_known_start(priors, model.priors, paths, scaling)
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
        "has_offset": int(model.offset),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        "prior_sd_offset": [0.0, 1.0],  # read only where the model's own replace them
        "prior_sd_residual": [0.0, 1.0],
        **_filter_data(pilot, wanders),
        **stan_priors,
        **sampler_coordinates(pilot, stan_priors["prior_rate"][1], use_likelihood),
    }
    return Problem(
        "frailty",
        stan_data,
        start=partial(_start, pilot, model.offset),
        label=partial(label_draws, scaling),
        **saved_parts(paths, scaling, pilot.knots, pilot.shape.bend if wanders else None),
        priors=priors,
    )


def count_knots(model: FrailtyModel, readings: int) -> int:
    """Return the user's number of knots, or one that suits this many readings."""
    return int(model.knots or np.clip(round(np.sqrt(readings) / 2.5) + 2, 4, 10))


def saved_parts(
    paths: Paths, scaling: Scaling, knots: Floats, bend: float | None
) -> dict[str, Any]:
    """Return the coordinates, constants and data of a fit."""
    constants = {"knot_time": ("knot", knots * scaling.duration)} | scaling.constants
    return {
        "coords": {"knot": np.arange(len(knots)), "unit": list(paths.units)},
        "constants": xr.Dataset(constants | ({} if bend is None else {"bend": bend})),
        "data": {"paths": paths._dataset()},
    }


def _filter_data(pilot: Pilot, wanders: bool) -> dict[str, Any]:
    """Lay the readings out as (unit, step) for brownian_filter.stan."""
    readings = pilot.readings
    steps = np.arange(wanders * readings.counts.max())
    seen = steps < readings.counts[:, None]
    row = np.where(seen, (np.cumsum(readings.counts) - readings.counts)[:, None] + steps, 0)
    ticks = np.diff(clock(readings.time, pilot.shape.bend)[row], axis=1, prepend=0)
    return {
        "n_steps": len(steps),
        "reading": row.T.ravel() + 1,
        "seen": 1.0 * seen,
        "ticks": seen * np.maximum(ticks, 0),
    }


def _start(pilot: Pilot, has_offset: bool, rng: np.random.Generator) -> dict[str, Any]:
    """Scatter a chain's start about the pilot fit."""
    jitter = np.exp(rng.uniform(-0.5, 0.5, 4))
    return {
        "slope_raw": rng.uniform(-1, 1, len(pilot.knots)),
        "frailty_raw": rng.uniform(-2, 2, pilot.readings.n_units),
        "roughness": ROUGHNESS * jitter[0],
        "sd_log_frailty": pilot.sd_log_frailty * jitter[1],
        "sigma": max(pilot.sigma * pilot.shape.sigma, 2 * MIN_SIGMA) * jitter[2],
        "sd_residual": [pilot.sigma * pilot.shape.sd_residual * jitter[2]]
        * bool(pilot.shape.sd_residual),
        "sd_offset": [pilot.sd_offset * jitter[3]] if has_offset else [],
    }


def label_draws(scaling: Scaling, draws: dict[str, Floats]) -> Labelled:
    """Restate scaled draws in the user's units."""
    level, per_time = scaling.sign * scaling.span, scaling.span / scaling.duration
    labelled: Labelled = {
        "initial_level": ((), scaling.origin + level * draws["initial_level"]),
        "rate": ((), per_time * np.exp(draws["log_slope"].mean(axis=-1))),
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
