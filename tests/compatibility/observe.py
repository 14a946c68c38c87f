"""What a release promises, read from whichever bayesdeg is imported."""

import argparse
import contextlib
import inspect
import json
import shutil
import tempfile
import warnings
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.axes import Axes

import bayesdeg as bd
from bayesdeg.cli import build_parser
from tests.compatibility.questions import CASES

FIXTURES = Path(__file__).parents[1] / "fixtures"


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(action="ignore"):
        yield


def load(stem, seed=None):
    """Open a fixture. Another ``seed`` keeps its draws, and changes its simulations."""
    if seed is None:
        return bd.load(FIXTURES / f"{stem}.nc")
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(FIXTURES / f"{stem}.nc", folder)
        with h5py.File(copy, "r+") as file:
            for group in [file, *file.get("members", {}).values()]:
                group.attrs["run"] = json.dumps(json.loads(group.attrs["run"]) | {"seed": seed})
        return bd.load(copy)


def inputs(fit):
    """Return the arguments that fit the same data again."""
    if not hasattr(fit, "covariates"):
        return (fit.data,)
    starts = {unit: 7 * int(unit) for unit in fit.data.units}
    return fit.data, fit.covariates, starts if hasattr(fit, "effect") else None


def namespace(stem, kind, seed=None):
    """Return the names that a case's questions use."""
    case = CASES[stem]
    fit = load(stem, seed)
    fits = {"fit": fit, "weather": load("CovariateModel-1"), "usage": load("covariates-usage-1")}
    if kind == "classical":
        models = {"fit": eval(case["classical"], {"bd": bd, "fit": fit})}
        with quietly():
            fits = {
                name: models.get(name, one.model).fit_classical(
                    *inputs(one), bootstrap=6, seed=seed or 1, progress=False
                )
                for name, one in fits.items()
            }
    steps = np.arange(1, 151)
    table = pd.DataFrame({"time": 20 * steps, "UV": 20 + steps % 5, "usage": steps % 3 / 4})
    table = table.assign(TEMP=18 + steps % 7, RH=40 - steps % 3)
    plan = bd.read_covariates(table, time="time", columns=["UV", "TEMP", "RH", "usage"])
    shifts = pd.DataFrame({"hours": [600, 1000], "celsius": [85, 115]})
    cycle = bd.read_covariates(shifts, time="hours", columns="celsius")
    names = case["names"] | fits | {"np": np, "plan": plan, "cycle": cycle}
    names["times"] = np.array(names["times"])
    if isinstance(fit.data, bd.Paths):
        names["new"] = fit.data.select(fit.data.units[:3]).until(0.6 * fit.data.time.max())
    return names


def flatten(answer):
    """Return an answer's labels, and its numbers in one row."""
    if isinstance(answer, Axes):
        drawn = [line.get_xydata() for line in answer.lines]
        pyplot.close(answer.figure)
        return [], np.concatenate([np.ravel(part) for part in [[], *drawn]]).astype(float)
    if isinstance(answer, xr.DataArray):
        return list(answer.dims), answer.values.ravel()
    if isinstance(answer, pd.Series | pd.DataFrame):
        table = pd.DataFrame(answer)
        labels = [str(name) for name in (*table.index.names, *table.columns)]
        return labels, table.select_dtypes(["number", "bool"]).to_numpy(float).T.ravel()
    return [], np.array([] if answer is None else answer, float).ravel()


def answers(stem, kind, questions, seed=None):
    """Return the labels and the numbers of each answer."""
    names = namespace(stem, kind, seed)
    with quietly():
        return {question: flatten(eval(question, names)) for question in questions}


def signature(function):
    """List the parameters as a call sees them: name, kind and any default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def public_objects():
    """Return the exported names, and an example of everything that they return."""
    objects = {f"bd.{name}": getattr(bd, name) for name in bd.__all__}
    for module in (bd.datasets, bd.priors):
        objects |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for stem in [stem for stem in CASES if "Model" in stem]:
        fit = load(stem)
        model = type(fit.model).__name__
        verb = "fit_classical" if "estimate" in CASES[stem]["questions"] else "fit"
        objects[f"{model}()"] = fit.model
        objects[f"{model}.{verb}()"] = fit
        objects[f"{type(fit.data).__name__}()"] = fit.data
    fit = objects["FrailtyModel.fit()"]
    with quietly():
        objects |= {
            "failure_time()": fit.failure_time(4),
            "remaining_life()": fit.remaining_life(4),
            "diagnostics": fit.diagnostics,
            "bootstrap failure_time()": objects["FrailtyModel.fit_classical()"].failure_time(4),
        }
    for name in bd.datasets.__all__:
        if name.startswith("simulate"):
            objects[f"{name}()"] = getattr(bd.datasets, name)(seed=1)
    return objects


def member(thing, name):
    """Return an attribute. For a property that is None, since some take seconds."""
    declared = inspect.getattr_static(type(thing), name, None)
    return None if isinstance(declared, property | cached_property) else getattr(thing, name)


def parameters_of(thing):
    """Return a callable's parameters, or None for anything else."""
    try:
        return signature(thing) if inspect.isroutine(thing) or inspect.isclass(thing) else None
    except ValueError:  # a built-in, such as an exception
        return None


def flags(parser=None, command="bayesdeg"):
    """Return each command's arguments, with what they take."""
    found = {}
    for action in (parser or build_parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                found |= flags(inner, f"{command} {name}")
            continue
        for name in action.option_strings or [action.dest]:
            found[f"{command} {name}"] = {
                "takes": [str(action.nargs), getattr(action.type, "__name__", "text")],
                "default": str(action.default),
                "required": action.required,
                "choices": list(action.choices or []),
            }
    return found
