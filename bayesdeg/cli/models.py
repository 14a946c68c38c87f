"""The models on the command line, with the flags that each takes."""

from __future__ import annotations

from typing import NamedTuple


class ModelFlags(NamedTuple):
    """A model on the command line."""

    name: str  # of its class
    about: str
    reader: str
    columns: list[str]  # the reader's keywords; "!" marks a required one
    settings: list[str]
    example: str
    conditioned: bool = False  # it takes covariates


_PATHS, _MEASURED = ["unit", "time!", "value", "start"], ["transform", "direction"]
_CRACKS = "cracks.csv --unit specimen --time megacycles --value inches --transform log"

MODELS = {
    "frailty": ModelFlags(
        "FrailtyModel",
        "one path of unknown shape, at a speed that differs by unit",
        "read_paths",
        _PATHS,
        [*_MEASURED, "distribution", "offset", "residual", "knots"],
        _CRACKS,
    ),
    "fpca": ModelFlags(
        "FPCAModel",
        "signals of any shape, dense or sparse",
        "read_paths",
        _PATHS,
        [*_MEASURED, "components", "residual"],
        _CRACKS,
    ),
    "parametric": ModelFlags(
        "ParametricPathModel",
        "a formula with random coefficients",
        "read_paths",
        _PATHS,
        [*_MEASURED, "path"],
        _CRACKS + " --path paris",
    ),
    "general-path": ModelFlags(
        "GeneralPathModel",
        "degradation driven by changing conditions",
        "read_paths",
        _PATHS,
        [*_MEASURED, "effects", "order", "knots", "random_intercept", "random_slope"],
        "damage.csv --unit id --time day --value damage --covariates uv.csv --effects "
        "UV=decreasing",
        True,
    ),
    "covariates": ModelFlags(
        "CovariateModel",
        "weather or usage, for other models' forecasts",
        "read_covariates",
        ["unit", "time!", "columns!"],
        ["period", "lags", "seasonal_variance", "trend"],
        "weather.csv --time day --columns UV TEMP --period 365",
    ),
    "exposure": ModelFlags(
        "CumulativeExposureModel",
        "lifetimes, with or without usage histories",
        "read_lifetimes",
        ["unit", "time!", "event!", "entry", "start"],
        ["distribution", "effects"],
        "lives.csv --unit id --time weeks --event failed --covariates usage.csv --effects "
        "load=linear",
        True,
    ),
    "addt": ModelFlags(
        "ADDTModel",
        "destructive tests at raised stress",
        "read_aging_test",
        ["time!", "stress!", "value!", "stress_unit", "start"],
        [*_MEASURED, "path", "acceleration", "batch_effect", "degree", "knots"],
        "bond.csv --time weeks --stress celsius --value strength --transform log",
    ),
}
