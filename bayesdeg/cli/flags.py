"""Every flag. Most are named after a Python keyword."""

from __future__ import annotations

import argparse
from typing import Any


def threshold(text: str) -> float | str:
    """Take a number, or a percentage as it stands."""
    return text if text.endswith("%") else float(text)


def pair(text: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, equals, value = text.rpartition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


def _flag(about: str, **settings: Any) -> dict[str, Any]:
    return {"help": about, **settings}


def _switch(about: str) -> dict[str, Any]:
    return _flag(about, action=argparse.BooleanOptionalAction)


def _numbers(about: str) -> dict[str, Any]:
    return _flag(about, type=float, nargs="+", metavar="X")


def _pairs(about: str, metavar: str) -> dict[str, Any]:
    return _flag(about, type=pair, nargs="+", action="extend", metavar=metavar)


FLAGS: dict[str, dict[str, Any]] = {
    "unit": _flag("the column of unit ids"),
    "time": _flag("the column of ages or dates"),
    "value": _flag("the column of measurements; with no --unit either, a wide table"),
    "start": _flag("the column, or the one date, at which age is 0"),
    "event": _flag("the column that says whether a unit failed"),
    "entry": _flag("the column of ages at which observation began"),
    "stress": _flag("the column of stresses"),
    "stress_unit": _flag("default: celsius", choices=["celsius", "kelvin", "fahrenheit", "other"]),
    "columns": _flag("the covariates", nargs="+", metavar="NAME"),
    "transform": _flag("the scale on which noise is constant", choices=["log", "log10"]),
    "direction": _flag("default: as the data go", choices=["increasing", "decreasing"]),
    "distribution": _flag(
        "frailty: nonparametric or lognormal; exposure: weibull, lognormal, loglogistic or frechet"
    ),
    "offset": _switch("give each unit a level of its own"),
    "residual": _flag("what the smooth path leaves", choices=["white", "brownian"]),
    "knots": _flag("the spline's number of knots", type=int),
    "order": _flag("the splines' order", type=int),
    "degree": _flag("the spline's degree", type=int),
    "components": _flag("how many; default: chosen from the data", type=int),
    "path": _flag(
        "parametric: linear, exponential, power or paris; addt: spline, linear, sqrt, asymptotic "
        "or sigmoid"
    ),
    "acceleration": _flag("how stress acts", choices=["arrhenius", "power", "exponential"]),
    "batch_effect": _switch("let specimens of a batch be correlated"),
    "random_intercept": _switch("let units differ in level"),
    "random_slope": _switch("let units differ in rate"),
    "effects": _pairs(
        "the covariates, each with the form of its effect, as in UV=decreasing", "NAME=FORM"
    ),
    "period": _flag("the length of the seasonal cycle", type=float),
    "lags": _flag("how many earlier records matter", type=int),
    "seasonal_variance": _flag(
        "covariates whose spread follows the seasons", nargs="+", metavar="NAME"
    ),
    "trend": _switch("add a straight line in time"),
    "covariates": _flag(
        "a file of the units' histories, or of one calendar series", metavar="FILE"
    ),
    "covariate_time": _flag("its column of times (default: as --time; 'none' if fixed for life)"),
    "covariate_unit": _flag("its column of units (default: as --unit; 'none' for a calendar)"),
    "covariate_columns": _flag(
        "its covariates, if --effects does not name them", nargs="+", metavar="NAME"
    ),
    "starts": _flag("a file with the column of units and a column 'start'", metavar="FILE"),
    "sheet": _flag("the sheet of the main xlsx file"),
    "encoding": _flag("of text that is not UTF-8, UTF-16 or Windows-1252"),
    "separator": _flag("the character between cells"),
    "decimal": _flag("the decimal mark", choices=[".", ","], metavar="MARK"),
    "time_unit": _flag("seconds, minutes, hours, days (the default for dates), weeks or years"),
    "dayfirst": _switch("whether 01/02/2024 is in February"),
    "timezone": _flag("of dates that state none, as in Europe/Berlin"),
    "seed": _flag("fixes the draws and every prediction", type=int),
    "chains": _flag("default: 4", type=int),
    "draws": _flag("per chain; default: 1000", type=int),
    "warmup": _flag("per chain; default: 500", type=int),
    "target_accept": _flag("nearer 1 means fewer divergences", type=float),
    "engine": _flag("default: auto", choices=["auto", "cmdstan", "stanli"]),
    "progress": _switch("show progress on standard error, as is the default"),
    "threshold": _flag("the value at which a unit fails, or a share such as 70%%", type=threshold),
    "at": _numbers("fractions of life to predict from; default: 0.2 0.5 0.7 0.9"),
    "folds": _flag("default: 4", type=int),
    "jobs": _flag("folds to run at once; default: 1", type=int, default=1),
    "level": _flag("the probability of intervals; default: 0.95", type=float, default=0.95),
    "units": _flag(
        "readings or lives of new units, with the columns that were fitted", metavar="FILE"
    ),
    "future": _flag("a saved 'covariates' fit, or a table that schedules them", metavar="FILE"),
    "constant": _pairs("covariates that will stay at one value", "NAME=VALUE"),
    "enter": _flag(
        "the calendar time, or the range, at which new units start", nargs="+", metavar="TIME"
    ),
    "horizon": _flag("how far ahead to seek failures", type=float),
    "life": _flag("addt: give the thermal index for this life", type=float),
    "rating": _flag("addt: and the probability that it exceeds this", type=float),
    "times": _numbers("a new unit's reliability at these ages"),
    "quantiles": _numbers("the ages by which these shares of new units fail"),
    "horizons": _numbers("the number of failures within these further times"),
    "steps": _flag("covariates: how many records to forecast; default: 30", type=int, default=30),
    "title": _flag("the page's heading"),
    "bootstrap": _flag("add the frequentist fit, with this many replicates", type=int, metavar="N"),
}

READING = ["sheet", "encoding", "separator", "decimal", "time_unit", "dayfirst", "timezone"]
SAMPLING = ["seed", "chains", "draws", "warmup", "target_accept", "engine", "progress"]
PREDICTING = [
    "threshold",
    "level",
    "units",
    "covariates",
    "starts",
    "future",
    "constant",
    "enter",
    "horizon",
    "life",
    "rating",
]


COVARIATES = ["covariates", "covariate_time", "covariate_unit", "covariate_columns", "starts"]
