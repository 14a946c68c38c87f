"""The commands and their flags. This module imports nothing heavy, so that --help is quick."""

from __future__ import annotations

import argparse
from typing import Any, NamedTuple, NoReturn

from bayesdeg.version import __version__


def threshold(text: str) -> float | str:
    """Take a number, or a share such as "70%" or "70% of own start" as it stands."""
    return text if "%" in text else float(text)


def period(text: str) -> float | str:
    """Take a number, or else a date as it stands."""
    try:
        return float(text)
    except ValueError:
        return text


def pair(text: str) -> tuple[str, str]:
    """Split NAME=VALUE."""
    name, equals, value = text.rpartition("=")
    if not (name and equals):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name, value


class _OneOrSeveral(argparse.Action):
    """Keeps one value as it is, and gathers those of a repeated flag in a list."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option: Any = None) -> None:
        before = getattr(namespace, self.dest)
        earlier = [before] if isinstance(before, str) else before or []
        values = list(dict.fromkeys([*earlier, value]))
        setattr(namespace, self.dest, values if len(values) > 1 else value)


def _flag(about: str, **settings: Any) -> dict[str, Any]:
    return {"help": about, **settings}


def _switch(about: str) -> dict[str, Any]:
    return _flag(about, action=argparse.BooleanOptionalAction)


def _numbers(about: str) -> dict[str, Any]:
    return _flag(about, type=float, nargs="+", metavar="X")


def _pairs(about: str, metavar: str) -> dict[str, Any]:
    return _flag(about, type=pair, nargs="+", action="extend", metavar=metavar)


FLAGS: dict[str, dict[str, Any]] = {
    "unit": _flag(
        "the column of unit ids, repeated if there are several; alone, rows are units and the "
        "header has the times",
        action=_OneOrSeveral,
    ),
    "group": _flag("the column of each unit's lot, supplier, site or design", action=_OneOrSeveral),
    "mode": _flag("the column of each failure's mode"),
    "only_mode": _flag("the life if only these modes of failure acted", nargs="+", metavar="NAME"),
    "by_mode": _switch("what removing each mode would gain; with --horizons, each mode's count"),
    "reset": _flag("the column that changes at each repair, or a file of the repairs"),
    "time": _flag("the column of ages or dates"),
    "value": _flag("the column of measurements; with no --unit either, a wide table"),
    "start": _flag("the column, or the one date, at which age is 0"),
    "event": _flag("the column that says whether a unit failed"),
    "entry": _flag("the column of ages at which observation began"),
    "count": _flag("the column of how many units each row stands for"),
    "after": _flag("the column of the last age seen working; --time is then the first seen failed"),
    "failed": _flag(
        "the values of --event that mean failure; or, with no --event, all",
        nargs="+",
        metavar="VALUE",
    ),
    "codes": _pairs(
        "what values of --event mean: failed, censored, left or interval; write a negative one as "
        "--codes=-1=left",
        "VALUE=WORD",
    ),
    "end": _flag("when observation ended, for survivors with a blank --time"),
    "table_covariates": _flag("covariates in the table of lives itself", nargs="+", metavar="NAME"),
    "stress": _flag("the column of stresses"),
    "stress_unit": _flag(
        "of a temperature; default: by its name, or celsius (addt: celsius)",
        choices=["celsius", "kelvin", "fahrenheit", "other"],
    ),
    "columns": _flag(
        "the covariates or signals; or which columns of a wide table to read",
        nargs="+",
        metavar="NAME",
    ),
    "conditions": _flag("operating settings that move the signals", nargs="+", metavar="NAME"),
    "lifetimes": _flag("a file of each unit's age at failure, or at present", metavar="FILE"),
    "life_time": _flag("its column of ages or dates (default: as --time)"),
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
    "covariance": _flag(
        "how the components are found; smoothed is the paper's way, with white noise",
        choices=["likelihood", "smoothed"],
    ),
    "path": _flag(
        "parametric: linear, exponential, power, paris, knee, levelling, logarithm, or a formula "
        "such as 'a + b * sqrt(t)'; addt: spline, linear, sqrt, asymptotic or sigmoid"
    ),
    "positive": _flag("the formula's coefficients that are above 0", nargs="+", metavar="NAME"),
    "common": _flag("those that are the same in all units", nargs="+", metavar="NAME"),
    "guess": _pairs("rough values of any of them", "NAME=VALUE"),
    "prior": _flag(
        "as in 'sigma=LogNormal(0.02, 0.5)' or 'life=Life(2000, 8000, p=0.1)'",
        nargs="+",
        action="extend",
        metavar="NAME=PRIOR",
    ),
    "priors_from": _flag("a saved fit of other units, to carry forward", metavar="FILE"),
    "widen": _flag("multiply the sds of those priors by this", type=float),
    "program": _flag("an edited copy of the Stan program, from 'bayesdeg export'", metavar="FILE"),
    "process": _flag("default: wiener", choices=["wiener", "gamma", "inverse_gaussian"]),
    "time_scale": _flag("time itself, or a fitted power of it", choices=["linear", "power"]),
    "random_rate": _switch("let units differ in rate, as is the default"),
    "acceleration": _flag("how stress acts", choices=["arrhenius", "power", "exponential"]),
    "repeat": _switch("repeat the schedule of stress, as a duty cycle"),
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
    "time_unit": _flag(
        "seconds, minutes, hours, days (the default for dates), weeks, months or years"
    ),
    "header": _switch("whether the main file has a row of names; without, columns count from 0"),
    "durations": _flag("the parts of a time with colons, as in h:m or m:s", metavar="FORM"),
    "dayfirst": _switch("whether 01/02/2024 is in February"),
    "timezone": _flag("of dates that state none, as in Europe/Berlin"),
    "method": _flag(
        "laplace is a quick approximation; default: nuts, but laplace for state-space",
        choices=["nuts", "laplace"],
    ),
    "seed": _flag("fixes the draws and every prediction", type=int),
    "chains": _flag("default: 4", type=int),
    "draws": _flag("per chain; default: 1000", type=int),
    "warmup": _flag("per chain; default: 200", type=int),
    "target_accept": _flag("nearer 1 means fewer divergences", type=float),
    "engine": _flag("default: auto", choices=["auto", "cmdstan", "stanli"]),
    "progress": _switch("show progress in a terminal, as is the default"),
    "threshold": _flag("the value at which a unit fails, or a share such as 70%%", type=threshold),
    "at": _numbers("fractions of life to predict from; default: 0.2 0.5 0.7 0.9"),
    "ages": _numbers("ages to predict at instead, which scores the survivors too"),
    "stop": _flag("fit only the readings up to this age", type=float),
    "folds": _flag("default: 4", type=int),
    "by_stress": _switch("hold out each stress level in turn, in place of --folds"),
    "jobs": _flag("folds to run at once; default: 1", type=int, default=1),
    "workers": _flag("split the units over this many processes", type=int, metavar="N"),
    "scheduler": _flag("split them over the Dask cluster at this address", metavar="ADDRESS"),
    "level": _flag("the probability of intervals; default: 0.95", type=float, default=0.95),
    "units": _flag(
        "readings, signals or lives of new units, with the columns that were fitted", metavar="FILE"
    ),
    "future": _flag(
        "a saved 'covariates' fit, or a schedule of covariates or stresses", metavar="FILE"
    ),
    "constant": _pairs("covariates or stresses that will stay at one value", "NAME=VALUE"),
    "enter": _flag(
        "the calendar time, or the range, at which new units start", nargs="+", metavar="TIME"
    ),
    "horizon": _flag("how far ahead to seek failures", type=float),
    "lower": _flag("give the shelf life, for this lower limit", type=float),
    "upper": _flag("or this upper one, or both", type=float),
    "as_of": _flag("count from this date, and not from each unit's last record", metavar="DATE"),
    "due": _flag("the work list for this long, or up to this date", type=period, metavar="WITHIN"),
    "compare": _flag(
        "these groups, by default all; or this fit and other saved ones. The ratios are of the "
        "median, or of --quantiles",
        nargs="*",
        metavar="GROUP_OR_FIT",
    ),
    "life": _flag("give the thermal index for this life", type=float),
    "rating": _flag("and the probability that it exceeds this", type=float),
    "times": _numbers("a new unit's reliability at these ages"),
    "quantiles": _numbers("the ages by which these shares of new units fail"),
    "horizons": _numbers("the number of failures within these further times"),
    "steps": _flag("covariates: how many records to forecast; default: 30", type=int, default=30),
    "planned_cost": _flag("of a planned replacement; gives the best age for it", type=float),
    "failure_cost": _flag("the whole cost of a failure", type=float),
    "risk": _flag("of failing before the next inspection; plans for each unit", type=float),
    "assurance": _flag(
        "how surely this share survives this age", type=float, nargs=2, metavar=("AGE", "SHARE")
    ),
    "replace": _switch("count the failures of replacements too"),
    "purpose": _flag(
        "default: qualification for an accelerated test", choices=["qualification", "fleet"]
    ),
    "sections": _flag("the headings to keep, in order", nargs="+", metavar="HEADING"),
    "labels": _pairs("what to call some columns", "COLUMN=WORDS"),
    "appendix": _switch("add the analyst's appendix, as is the default"),
    "title": _flag("the page's heading"),
    "bootstrap": _flag("add the frequentist fit, with this many replicates", type=int, metavar="N"),
}

READING = ["sheet", "encoding", "separator", "decimal", "time_unit", "dayfirst", "timezone"]
READING += ["header", "durations"]
SAMPLING = ["method", "seed", "chains", "draws", "warmup", "target_accept", "engine", "progress"]
PREDICTING = [
    "threshold",
    "level",
    "units",
    "reset",
    "end",
    "covariates",
    "starts",
    "future",
    "constant",
    "repeat",
    "enter",
    "lower",
    "upper",
    "only_mode",
    "as_of",
    "due",
    "horizon",
    "life",
    "rating",
]
PRESENTING = ["purpose", "sections", "times", "horizons", "appendix"]
DECIDING = ["planned_cost", "failure_cost", "risk", "assurance", "replace"]

# A path model takes several stresses, where ADDT takes one.
STRESSES: dict[str, dict[str, Any]] = {
    "stress": _flag("the columns of an accelerated test's stresses", nargs="+", metavar="NAME"),
    "stress_unit": FLAGS["stress_unit"] | {"help": "of the temperature; default: by its name"},
    "acceleration": _flag(
        "arrhenius, power or exponential, or NAME=FORM for some stresses", nargs="+", metavar="FORM"
    ),
}
PLANNING: dict[str, dict[str, Any]] = {
    "threshold": FLAGS["threshold"],
    "stress": _flag("the stress in use", type=float),
    "p": _flag("the share failed, whose age is to be estimated; default: 0.5", type=float),
    "level": FLAGS["level"],
    "combine": _switch("analyse the test together with what the fit knows"),
    "target": _flag("an age that it is to be shown to exceed", type=float),
    "simulations": _flag("also simulate and refit so many tests of each plan", type=int),
    "seed": _flag("of those", type=int),
    "workers": _flag("run them in this many processes", type=int, metavar="N"),
    "units": _flag("search for the best plan with so many units", type=int),
    "duration": _flag("and so much time", type=float),
    "highest": _flag("and no higher stress", type=float),
    "middle": _flag("the share of units at a middle level; default: 0.2", type=float),
    "readings": _flag("of each unit, if they are repeated; default: 5", type=int),
    "best": _flag("write that plan to this file", metavar="FILE"),
    "report": _flag("write a page with the comparison", metavar="FILE"),
}
LIFETIMES = ["lifetimes!", "life_time", "event", "failed", "codes", "entry", "end"]
COVARIATES = ["covariates", "covariate_time", "covariate_unit", "covariate_columns", "starts"]


class ModelFlags(NamedTuple):
    """A model on the command line."""

    name: str  # of its class
    about: str
    reader: str
    columns: list[str]  # the reader's keywords; "!" marks a required one
    settings: list[str]
    example: str
    conditioned: bool = False  # it takes covariates
    stressed: bool = False  # it takes STRESSES
    monitored: bool = False  # it takes LIFETIMES

    @property
    def is_single(self) -> bool:
        """Whether it is one Stan program, and not a mixture."""
        return not self.monitored and self.name != "AutoModel"


_PATHS = ["unit", "time", "value", "columns", "start", "group", "reset"]
_MEASURED = ["transform", "direction"]
_LIVES = ["unit", "time!", "event", "entry", "count", "after", "failed", "codes"]
_CRACKS = "cracks.csv --unit specimen --time megacycles --value inches --transform log"

MODELS = {
    "auto": ModelFlags(
        "AutoModel",
        "repeated readings, with no model to choose",
        "read_paths",
        _PATHS,
        _MEASURED,
        _CRACKS.removesuffix(" --transform log"),
        stressed=True,
    ),
    "state-space": ModelFlags(
        "StateSpaceModel",
        "one shape of any form, on a clock whose speed wanders",
        "read_paths",
        _PATHS,
        _MEASURED,
        _CRACKS,
        stressed=True,
    ),
    "frailty": ModelFlags(
        "FrailtyModel",
        "one path of unknown shape, at a speed that differs by unit",
        "read_paths",
        _PATHS,
        [*_MEASURED, "distribution", "offset", "residual", "knots"],
        _CRACKS,
        stressed=True,
    ),
    "fpca": ModelFlags(
        "FPCAModel",
        "signals of any shape, dense or sparse",
        "read_paths",
        _PATHS,
        [*_MEASURED, "components", "residual", "covariance"],
        _CRACKS,
    ),
    "parametric": ModelFlags(
        "ParametricPathModel",
        "a formula with random coefficients",
        "read_paths",
        _PATHS,
        [*_MEASURED, "path", "positive", "common", "guess"],
        _CRACKS + " --path paris",
        stressed=True,
    ),
    "process": ModelFlags(
        "ProcessModel",
        "a Wiener, gamma or inverse Gaussian process",
        "read_paths",
        _PATHS,
        [*_MEASURED, "process", "time_scale", "random_rate"],
        "lasers.csv --unit unit --time hours --value increase --process gamma",
        stressed=True,
    ),
    "general-path": ModelFlags(
        "GeneralPathModel",
        "degradation driven by changing conditions",
        "read_paths",
        [*_PATHS, "stress_unit"],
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
        [*_LIVES, "start", "end", "group", "mode", "table_covariates", "stress_unit"],
        ["distribution", "effects"],
        "lives.csv --unit id --time weeks --event failed --covariates usage.csv --effects "
        "load=linear",
        True,
    ),
    "signals": ModelFlags(
        "SignalModel",
        "many signals and the units' lives, with no threshold",
        "read_signals",
        ["unit!", "time!", "columns", "conditions", "start"],
        [],
        "sensors.csv --unit id --time hours --conditions load --lifetimes lives.csv --event failed",
        monitored=True,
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


_EXAMPLES = {
    "fit": "fit auto cracks.csv --unit specimen --time megacycles --value inches -o fit.nc",
    "predict": "predict fit.nc --threshold 1.6 --units field.csv -o rul.csv",
    "plan": "plan fit.nc short.csv long.csv --threshold 40 --stress 25 --p 0.01 --target 300",
    "report": "report fit.nc --threshold 1.6 -o report.html",
    "backtest": "backtest fpca cracks.csv --unit id --time cycles --value mm --threshold 27",
    "export": "export frailty cracks.csv --unit specimen --time megacycles --value mm -o mine.stan",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"bayesdeg: error: {message} (see {self.prog} --help)\n")


def _command(
    commands: Any, name: str, about: str, example: str | None = None
) -> argparse.ArgumentParser:
    return commands.add_parser(
        name,
        help=about,
        description=about,
        epilog=example and f"example:\n  bayesdeg {example}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def _add(
    parser: Any, names: list[str], title: str | None = None, flags: dict[str, Any] = FLAGS
) -> None:
    """Add flags. A name that ends in "!" is required."""
    group = parser.add_argument_group(title) if title else parser
    for name in names:
        settings = flags[name.rstrip("!")] | ({"required": True} if name.endswith("!") else {})
        group.add_argument("--" + name.rstrip("!").replace("_", "-"), **settings)


def _add_model(models: Any, verb: str, name: str, model: ModelFlags) -> None:
    endings = {"fit": "-o fit.nc", "export": "-o mine.stan"}
    ending = endings.get(verb, "--folds 5" if model.monitored else "--threshold 1.6")
    one = _command(models, name, model.about, f"{verb} {name} {model.example} {ending}")
    one.add_argument("data", help="a text, xlsx or Parquet file")
    if verb == "fit":
        one.add_argument("-o", "--output", required=True, help="the saved fit (netCDF)")
    elif verb == "export":
        about = "the .stan file; its data go beside it, as .json"
        one.add_argument("-o", "--output", required=True, help=about)
    else:
        one.add_argument(
            "-o", "--output", help="the scores as .csv, .json or .parquet (default: print)"
        )
        future = ["future", "constant"] if model.conditioned else []
        folds = ["folds", "by_stress"] if model.stressed else ["folds"]
        limit = [] if model.monitored else ["threshold!"]
        _add(one, [*limit, "at", "ages", "stop", *folds, "level", "jobs", *future])
    _add(one, model.columns, "columns")
    _add(one, model.settings + (COVARIATES if model.conditioned else []), "model")
    if model.monitored:
        _add(one, LIFETIMES, "lifetimes")
    if model.stressed:
        _add(one, list(STRESSES), "accelerated tests", STRESSES)
    if model.is_single:
        _add(one, ["prior", "priors_from", "widen"], "priors")
    _add(one, READING, "reading files")
    if verb != "export":
        _add(one, SAMPLING + ["program"] * (verb == "fit" and model.is_single), "sampling")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of every command."""
    parser = _Parser(
        prog="bayesdeg",
        description="Bayesian degradation and remaining-life analysis.",
        epilog="examples:\n" + "\n".join(f"  bayesdeg {line}" for line in _EXAMPLES.values()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bayesdeg {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    about = {
        "fit": "fit a model and save it",
        "backtest": "test a model on held-out units",
        "export": "write a model's Stan program and its data",
    }
    for verb in about:
        command = _command(commands, verb, about[verb], _EXAMPLES[verb])
        models = command.add_subparsers(dest="model", required=True, metavar="MODEL")
        for name, model in MODELS.items():
            can = {
                "backtest": model.reader == "read_paths" or model.monitored,
                "export": model.is_single,
            }
            if can.get(verb, True):
                _add_model(models, verb, name, model)

    predict = _command(
        commands, "predict", "answer a question from a saved fit", _EXAMPLES["predict"]
    )
    predict.add_argument(
        "-o", "--output", help="a .csv, .json or .parquet file (default: print CSV)"
    )
    _add(predict, ["workers", "scheduler"], "large fleets")
    _add(
        predict,
        ["times", "quantiles", "horizons", "compare", "by_mode", "steps"],
        "other answers than the default",
    )
    report = _command(
        commands, "report", "write one HTML page about a saved fit", _EXAMPLES["report"]
    )
    report.add_argument("-o", "--output", required=True, help="the HTML file")
    _add(report, ["title", "bootstrap", "labels", *PRESENTING])
    for one in (predict, report):
        one.add_argument("fit", help="a file that 'bayesdeg fit' wrote")
        one.add_argument(
            "--stress", type=float, help="the stress in use; for several, see --constant"
        )
        one.add_argument("--group", help="the group that a new unit belongs to")
        _add(one, PREDICTING, "the question")
        _add(one, DECIDING, "decisions")
        _add(one, READING, "reading files")

    plan = _command(commands, "plan", "compare plans for the next test", _EXAMPLES["plan"])
    plan.add_argument("fit", help="a saved fit, which gives the planning values")
    plan.add_argument("plans", nargs="*", help="tables like its data, with a column 'count'")
    plan.add_argument("-o", "--output", help="a .csv, .json or .parquet file (default: print CSV)")
    _add(plan, list(PLANNING), None, PLANNING)

    demo = _command(
        commands, "demo", "fit the bundled fatigue cracks; print, plot and report the answers"
    )
    demo.add_argument(
        "-o",
        "--output",
        default="bayesdeg-demo.png",
        help="the figure; the report goes beside it (default: %(default)s)",
    )
    _add(demo, ["seed", "engine"])
    demo.set_defaults(seed=1, engine="auto")
    _command(commands, "doctor", "show the Stan engines and the library versions")
    return parser
