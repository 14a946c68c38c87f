"""Prepare readings for frailty.stan, and restate its draws in the user's units."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, rounded
from bayesdeg.data import Paths
from bayesdeg.errors import DataWarning, warn
from bayesdeg.models.frailty.coordinates import sampler_coordinates
from bayesdeg.models.frailty.pilot import ROUGHNESS, Pilot, Readings, fit_pilot
from bayesdeg.models.path_scaling import MIN_SIGMA, Scaling, noisy_readings, scale_paths
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.sampling import Labelled, Problem

if TYPE_CHECKING:
    from bayesdeg.models.frailty.model import FrailtyModel


def frailty_problem(model: FrailtyModel, paths: Paths, use_likelihood: bool) -> Problem:
    """Check and scale the readings, run the pilot fit, and assemble Stan's data."""
    scaling = scale_paths(paths, model.transform, model.direction)
    exact = scaling.exact_start
    used = noisy_readings(paths, exact)
    readings = Readings(
        paths.unit_index[used],
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.rising[used]),
        n_units=len(paths.units),
        free_start=not exact,
    )
    n_knots = int(model.knots or np.clip(round(np.sqrt(used.sum()) / 2.5) + 2, 4, 10))
    pilot = fit_pilot(readings, n_knots, model.offset)

    scales = {
        "initial_level": Scale(scaling.sign * scaling.span, scaling.origin),
        "rate": Scale(scaling.span / scaling.duration),
        "sigma": Scale(scaling.span),
        "sd_offset": Scale(scaling.span),
    }
    priors, stan_priors = choose_priors(model.priors, model._slots(), scales)
    if exact:
        del priors["initial_level"]
        if "initial_level" in model.priors:
            warn(
                f"Every reading at time 0 is {paths.value[~used][0]:g}, so the initial level is "
                "known and its prior is not used.",
                DataWarning,
            )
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
        "prior_sd_offset": [0.0, 1.0],  # read only if there are offsets, which replace it
        **stan_priors,
        **sampler_coordinates(pilot, stan_priors["prior_rate"][1], use_likelihood),
    }
    constants = {"knot_time": ("knot", pilot.knots * scaling.duration)}
    return Problem(
        "frailty",
        stan_data,
        start=partial(_start, pilot, model.offset),
        label=partial(_label, scaling),
        coords={"knot": np.arange(n_knots), "unit": list(paths.units)},
        constants=xr.Dataset({**constants, "sign": scaling.sign, "exact_start": int(exact)}),
        data={"paths": paths._dataset()},
        priors=priors,
    )


def _start(pilot: Pilot, has_offset: bool, rng: np.random.Generator) -> dict[str, Any]:
    """Scatter a chain's start about the pilot fit."""
    jitter = np.exp(rng.uniform(-0.5, 0.5, 4))
    return {
        "slope_raw": rng.uniform(-1, 1, len(pilot.knots)),
        "frailty_raw": rng.uniform(-2, 2, pilot.readings.n_units),
        "roughness": ROUGHNESS * jitter[0],
        "sd_log_frailty": pilot.sd_log_frailty * jitter[1],
        "sigma": pilot.sigma * jitter[2],
        "sd_offset": [pilot.sd_offset * jitter[3]] if has_offset else [],
    }


def _label(scaling: Scaling, draws: dict[str, Floats]) -> Labelled:
    level, per_time = scaling.sign * scaling.span, scaling.span / scaling.duration
    labelled: Labelled = {
        "initial_level": ((), scaling.origin + level * draws["initial_level"]),
        "rate": ((), per_time * np.exp(draws["log_slope"].mean(axis=-1))),
        "roughness": ((), draws["roughness"]),
        "mean_log_frailty": ((), draws["mean_log_frailty"]),
        "sd_log_frailty": ((), draws["sd_log_frailty"]),
        "sigma": ((), scaling.span * draws["sigma"]),
    }
    if "sd_offset" in draws:
        labelled["sd_offset"] = ((), scaling.span * draws["sd_offset"][..., 0])
        labelled["offset"] = (("unit",), level * draws["unit_offset"])
    return labelled | {
        "slope": (("knot",), per_time * np.exp(draws["log_slope"])),
        "frailty": (("unit",), np.exp(draws["log_frailty"])),
    }
