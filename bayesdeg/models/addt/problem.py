"""Prepare an aging test for addt.stan, and restate its draws in the user's units."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayesdeg.arrays import Floats, rounded
from bayesdeg.data import AgingTest
from bayesdeg.errors import DataError, DataWarning, warn
from bayesdeg.models.addt.baseline import EXPONENTS, Spline
from bayesdeg.models.addt.batches import Batches, scale_batches
from bayesdeg.models.addt.pilot import ROUGHNESS, Pilot, fit_pilot, misses_a_drop
from bayesdeg.models.path_scaling import MIN_SIGMA
from bayesdeg.models.prior_table import Scale, choose_priors
from bayesdeg.models.sampling import Labelled, Problem
from bayesdeg.transforms import TRANSFORMS

if TYPE_CHECKING:
    from bayesdeg.models.addt.model import ADDTModel

_OPTIONAL_PRIORS = ["change", "time_scale", "shape", "roughness", "rho"]


def check_test(model: ADDTModel, test: AgingTest) -> Batches:
    """Return the scaled batches, if the path can follow them."""
    batches = scale_batches(test, model.transform, model.direction, model.acceleration)
    if model.path == "sigmoid" and (
        batches.sign > 0 or (model.transform is None and batches.origin <= 0)
    ):
        raise DataError(
            f"The sigmoid falls from a positive value towards 0, and {test.value_name!r} does not. "
            "Use another path."
        )
    return batches


def saved_parts(
    test: AgingTest, sign: int, end: float, exponent: float, spline: Spline | None
) -> dict[str, Any]:
    """Return the coordinates, constants and data of a fit."""
    constants = xr.Dataset({"sign": sign, "end": end, "exponent": exponent})
    coords = {}
    if spline is not None:
        constants["knot_place"] = ("knot", np.r_[0.0, spline.knots, 1.0])
        constants["degree"], coords["step"] = spline.degree, np.arange(1, len(spline.straight) + 1)
    return {"coords": coords, "constants": constants, "data": {"test": test._dataset()}}


def addt_problem(model: ADDTModel, test: AgingTest, use_likelihood: bool) -> Problem:
    """Run the pilot fit and assemble Stan's data."""
    batches, sigmoid = check_test(model, test), model.path == "sigmoid"
    spline = (
        Spline(np.linspace(0, 1, model.knots + 2)[1:-1], model.degree)
        if model.path == "spline"
        else None
    )
    pilot = fit_pilot(batches, spline, EXPONENTS.get(model.path))
    if spline is not None and misses_a_drop(batches, pilot):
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
    priors, stan_priors = choose_priors(model.priors, model._slots(), scales)
    aged, step_roles = batches.time > 0, _step_roles(batches, pilot, use_likelihood)
    stan_data = {
        "n_batches": len(aged),
        "n_unaged": int(np.sum(~aged)),
        "counts": batches.counts,
        "means": batches.means,
        "within_squares": batches.within_squares,
        "log_time": np.log(batches.time[aged] / pilot.end),
        "stress": batches.stress[aged],
        "is_asymptotic": int(model.path == "asymptotic"),
        "is_sigmoid": int(sigmoid),
        "exponent": pilot.baseline.exponent,
        "n_steps": len(spline.straight) if spline else 0,
        "degree": model.degree,
        "knots": spline.knots if spline else [],
        "straight": spline.straight if spline else [],
        "to_powers": spline.to_powers if spline else np.empty((1, 0)),
        "log_span": float(rounded(batches.span * (TRANSFORMS[model.transform].log_base or 0))),
        "floor_level": float(rounded(batches.origin / batches.span))
        * (sigmoid and not model.transform),
        "has_batch": int(model.batch_effect),
        "use_likelihood": int(use_likelihood),
        "min_sigma": MIN_SIGMA,
        **{f"prior_{name}": [1.0, 1.0] for name in _OPTIONAL_PRIORS},  # read only if replaced
        **stan_priors,
        **_bend_coordinates(pilot, use_likelihood),
        **step_roles,
        "within_share": use_likelihood * (1 - len(aged) / len(test)),
    }
    return Problem(
        "addt",
        stan_data,
        start=partial(
            _start, model, pilot, float(batches.means.mean() if spline else pilot.point[0])
        ),
        label=partial(_label, model, scales),
        **saved_parts(test, batches.sign, end, pilot.baseline.exponent, spline),
        priors=priors,
        metric="dense_e",
    )


def _bend_coordinates(pilot: Pilot, use_likelihood: bool) -> dict[str, Floats]:
    """Find the axes along which the data inform the bends independently; see pooling.stan."""
    information = use_likelihood * pilot.jacobian.T @ pilot.jacobian
    cross = information[:3, 3:]
    others = information[:3, :3] + pilot.sd_mean**2 * np.eye(3) / 25
    weight, axes = np.linalg.eigh(information[3:, 3:] - cross.T @ np.linalg.solve(others, cross))
    weight = np.maximum(weight, 0.0)
    pull = use_likelihood * (weight + (pilot.sd_mean / ROUGHNESS) ** 2) * (axes.T @ pilot.point[3:])
    return {"bend_axes": axes, "bend_weight": weight, "bend_pull": pull}


def _step_roles(batches: Batches, pilot: Pilot, use_likelihood: bool) -> dict[str, Floats]:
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
    model: ADDTModel, pilot: Pilot, middle: float, rng: np.random.Generator
) -> dict[str, Any]:
    def near(value: float, present: bool) -> Floats:
        return value * np.exp(rng.uniform(-0.3, 0.3, int(present)))

    slots = model._slots()
    return {
        "middle": middle + rng.uniform(-1, 1) * pilot.sd_mean,
        "beta": near(pilot.point[1], True)[0],
        "trend": near(np.exp(pilot.point[2]), "change" in slots),
        "log_pace": rng.uniform(-0.5, 0.5, int("time_scale" in slots)),
        "shape": near(0.8, "shape" in slots),
        "bend_raw": rng.uniform(-1, 1, len(pilot.point) - 3),
        "roughness": near(ROUGHNESS, "roughness" in slots),
        "noise": near(2 * pilot.sd_mean, True)[0],
        "rho": near(0.3, "rho" in slots),
    }


def _label(model: ADDTModel, scales: dict[str, Scale], draws: dict[str, Floats]) -> Labelled:
    values = {name: v.reshape(v.shape[:2]) for name, v in draws.items() if name in model._slots()}
    values["time_scale"] = np.exp(draws["log_time_scale"])
    labelled: Labelled = {}
    for name in model._slots():
        scale = scales.get(name, Scale())
        labelled[name] = ((), scale.shift + scale.factor * values[name])
    if model.path == "spline":
        labelled["share"] = (("step",), draws["steps"])
    return labelled
