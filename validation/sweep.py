"""How often a default fit warns of its sampler, over seeds and simulated designs down to tiny."""

from __future__ import annotations

from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from validation.runner import Rows, Study

_SETS = bd.datasets
Design = tuple[str, Any, tuple[Any, ...]]  # in words, the model, and its data


def _pick(number: int, *choices: list[Any]) -> list[Any]:
    rng = np.random.default_rng([number, 1])
    return [each[rng.integers(len(each))] for each in choices]


def _curves(model: Any, number: int) -> Design:
    shape, units, readings = _pick(number, ["convex", "concave"], [4, 6, 10, 20], [5, 10, 20])
    paths = _SETS.simulate_frailty(shape, units=units, readings=readings, seed=number).paths
    return f"{shape}, {units} units, {readings} readings", model, (paths,)


def _processes(number: int) -> Design:
    process, units, readings = _pick(
        number, ["wiener", "gamma", "inverse_gaussian"], [3, 4, 6, 10, 20], [5, 10, 20]
    )
    rng, time = np.random.default_rng(number), np.linspace(0, 1, readings + 1)
    mean = rng.lognormal(0, 0.2, (units, 1)) * np.diff(time)
    changes = {
        "wiener": rng.normal(mean, 0.15 / np.sqrt(readings)),
        "gamma": rng.gamma(44 / readings, mean * readings / 44),
        "inverse_gaussian": rng.wald(mean, 44 / readings**2),
    }[process]
    level = pd.DataFrame(np.pad(changes, ((0, 0), (1, 0))).cumsum(axis=1).T).assign(time=time)
    paths = bd.read_paths(level, time="time")
    return f"{process}, {units} units, {readings} readings", bd.ProcessModel(process), (paths,)


def _signals(number: int) -> Design:
    model, (units, sampling) = _pick(
        number, [1, 2], [(6, "complete"), (20, "complete"), (30, "sparse"), (30, "fragmented")]
    )
    paths = _SETS.simulate_fpca(model, units=units, sampling=sampling, seed=number).paths
    return f"Model {model}, {units} units, {sampling}", bd.FPCAModel(), (paths,)


def _coatings(number: int) -> Design:
    shape, units, readings = _pick(number, ["decreasing", "unrestricted"], [4, 8, 20], [8, 25])
    test = _SETS.simulate_general_path(units=units, readings=readings, seed=number)
    words = f"{shape}, {units} units, {readings} readings"
    return words, bd.GeneralPathModel({"UV": shape}), (test.paths, test.covariates)


def _records(number: int) -> Design:
    (units,) = _pick(number, [0, 5, 10, 40])
    if not units:
        return "weather", bd.CovariateModel(period=365), (_SETS.simulate_weather(400, seed=number),)
    usage = _SETS.simulate_exposure(units=units, mu=20, seed=number).covariates
    return f"usage of {units} units", bd.CovariateModel(), (usage,)


def _fleets(number: int) -> Design:
    units, mu = _pick(number, [15, 40, 150], [4.0, 5.3])
    fleet = _SETS.simulate_exposure(units=units, mu=mu, seed=number)
    words = f"{units} units, {fleet.lifetimes.failed.sum()} failures"
    return words, bd.CumulativeExposureModel(), (fleet.lifetimes, fleet.covariates)


def _aging_tests(number: int) -> Design:
    path, times = _pick(number, [("spline", 5), ("spline", 10), ("linear", 5)])[0]
    test = _SETS.simulate_addt(path, times=times, seed=number).test
    return f"{path}, {times} times", bd.ADDTModel(), (test,)


def _fit(design: Any, number: int) -> Rows:
    (words, model, data), began = design(number), perf_counter()
    checks = model.fit(*data, seed=number, progress=False).diagnostics
    seconds = perf_counter() - began
    return [{"design": words, "warned": not checks.ok, "checks": str(checks), "seconds": seconds}]


SWEEPS: dict[str, Study] = {
    name: partial(_fit, design)
    for name, design in {
        "Frailty": partial(_curves, bd.FrailtyModel()),
        "Frailty, Brownian": partial(_curves, bd.FrailtyModel(residual="brownian")),
        "Parametric": partial(_curves, bd.ParametricPathModel()),
        "Process": _processes,
        "FPCA": _signals,
        "General path": _coatings,
        "Covariates": _records,
        "Exposure": _fleets,
        "ADDT": _aging_tests,
    }.items()
}


def summarise(rows: pd.DataFrame) -> dict[str, Any]:
    """Count the fits that warned, and name their designs."""
    warned = rows["design"][rows["warned"]]
    return {"Fits": len(rows), "Warned": len(warned), "On": "; ".join(warned.unique())}
