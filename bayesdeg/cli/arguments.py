"""The command line's arguments. This module imports nothing heavy, so that --help is quick."""

from __future__ import annotations

import argparse
from typing import Any, NoReturn

from bayesdeg._version import __version__
from bayesdeg.cli.flags import COVARIATES, FLAGS, PREDICTING, READING, SAMPLING
from bayesdeg.cli.models import MODELS, ModelFlags

_EXAMPLES = {
    "fit": "fit frailty cracks.csv --unit specimen --time megacycles --value inches -o fit.nc",
    "predict": "predict fit.nc --threshold 1.6 --units field.csv -o rul.csv",
    "report": "report fit.nc --threshold 1.6 -o report.html",
    "backtest": "backtest fpca cracks.csv --unit id --time cycles --value mm --threshold 27",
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


def _add(parser: Any, names: list[str], title: str | None = None) -> None:
    """Add flags. A name that ends in "!" is required."""
    group = parser.add_argument_group(title) if title else parser
    for name in names:
        settings = FLAGS[name.rstrip("!")] | ({"required": True} if name.endswith("!") else {})
        group.add_argument("--" + name.rstrip("!").replace("_", "-"), **settings)


def _add_model(models: Any, verb: str, name: str, model: ModelFlags) -> None:
    ending = "-o fit.nc" if verb == "fit" else "--threshold 1.6"
    one = _command(models, name, model.about, f"{verb} {name} {model.example} {ending}")
    one.add_argument("data", help="a text, xlsx or Parquet file")
    if verb == "fit":
        one.add_argument("-o", "--output", required=True, help="the saved fit (netCDF)")
    else:
        one.add_argument("-o", "--output", help="the scores as .csv or .json (default: print)")
        future = ["future", "constant"] if model.conditioned else []
        _add(one, ["threshold!", "at", "folds", "level", "jobs", *future])
    _add(one, model.columns, "columns")
    _add(one, model.settings + (COVARIATES if model.conditioned else []), "model")
    _add(one, READING, "reading files")
    _add(one, SAMPLING, "sampling")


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

    about = {"fit": "fit a model and save it", "backtest": "test a model on held-out units"}
    for verb in about:
        command = _command(commands, verb, about[verb], _EXAMPLES[verb])
        models = command.add_subparsers(dest="model", required=True, metavar="MODEL")
        for name, model in MODELS.items():
            if verb == "fit" or model.reader == "read_paths":
                _add_model(models, verb, name, model)

    predict = _command(
        commands, "predict", "answer a question from a saved fit", _EXAMPLES["predict"]
    )
    predict.add_argument("-o", "--output", help="a .csv or .json file (default: print CSV)")
    _add(predict, ["times", "quantiles", "horizons", "steps"], "other answers than the default")
    report = _command(
        commands, "report", "write one HTML page about a saved fit", _EXAMPLES["report"]
    )
    report.add_argument("-o", "--output", required=True, help="the HTML file")
    _add(report, ["title", "bootstrap"])
    for one in (predict, report):
        one.add_argument("fit", help="a file that 'bayesdeg fit' wrote")
        one.add_argument("--stress", type=float, help="addt: the stress in use")
        _add(one, PREDICTING, "the question")
        _add(one, READING, "reading files")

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
