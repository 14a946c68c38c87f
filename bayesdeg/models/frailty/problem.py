"""Prepare readings for frailty.stan, and restate its draws in the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, rounded
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.models.direction import find_sign
from bayesdeg.models.frailty.coordinates import sampler_coordinates
from bayesdeg.models.frailty.pilot import MIN_SIGMA, ROUGHNESS, Pilot, Readings, fit_pilot
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.sampling import Labelled, Problem
from bayesdeg.transforms import TRANSFORMS

if TYPE_CHECKING:
    from bayesdeg.models.frailty.model import FrailtyModel

MIN_UNITS = 3


@dataclass(frozen=True)
class _Scaling:
    """Stan sees ``time / duration`` and ``sign * (level - origin) / span``."""

    sign: int
    origin: float
    span: float
    duration: float

    @property
    def of_parameters(self) -> dict[str, Scale]:
        return {
            "initial_level": Scale(self.sign * self.span, self.origin),
            "rate": Scale(self.span / self.duration),
            "sigma": Scale(self.span),
            "sd_offset": Scale(self.span),
        }


def frailty_problem(model: FrailtyModel, paths: Paths, use_likelihood: bool) -> Problem:
    """Check and scale the readings, run the pilot fit, and assemble Stan's data."""
    level = paths._levels(TRANSFORMS[model.transform])
    _check(paths, level)
    exact = _has_exact_start(paths)
    scaling = _Scaling(
        sign=find_sign(paths.unit_index, paths.time, level, model.direction),
        origin=float(np.median(level[paths.time <= np.quantile(paths.time, 0 if exact else 0.1)])),
        span=float(np.ptp(level)),
        duration=float(paths.time.max()),
    )
    used = paths.time > 0 if exact else np.full(len(paths), True)
    readings = Readings(
        paths.unit_index[used],
        rounded(paths.time[used] / scaling.duration),
        rounded(scaling.sign * (level[used] - scaling.origin) / scaling.span),
        n_units=len(paths.units),
        free_start=not exact,
    )
    n_knots = int(model.knots or np.clip(round(np.sqrt(used.sum()) / 2.5) + 2, 4, 10))
    pilot = fit_pilot(readings, n_knots, model.offset)

    priors, stan_priors = choose_priors(model.priors, model._slots(), scaling.of_parameters)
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


def _check(paths: Paths, level: Floats) -> None:
    aged = [unit for unit, age in zip(paths.units, paths._ages, strict=True) if age > 0]
    if len(aged) < MIN_UNITS:
        raise DataError(
            f"Column {paths.unit_name!r} has {counted(len(aged), 'unit')} with readings after "
            f"time 0{f' ({listing(aged)})' if aged else ''}. The frailty model learns how units "
            f"differ, so it needs at least {MIN_UNITS} units."
        )
    if not np.ptp(paths.time):
        raise DataError(f"Column {paths.time_name!r} has only one time, so no path can be seen.")
    if not np.ptp(level):
        raise DataError(
            f"Column {paths.value_name!r} is {paths.value[0]:g} in every row, so it shows no "
            "degradation to fit."
        )


def _has_exact_start(paths: Paths) -> bool:
    """Say whether the time-0 readings are one set value, such as a notch, and not noisy."""
    first = paths.time == 0
    enough = len(np.unique(paths.unit_index[first])) >= max(2, len(paths.units) / 2)
    return bool(enough and not np.ptp(paths.value[first]))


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


def _label(scaling: _Scaling, draws: dict[str, Floats]) -> Labelled:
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
