"""What each command does."""

from __future__ import annotations

import json
import math
import platform
import sys
from argparse import Namespace
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from multiprocessing import active_children, get_context
from pathlib import Path
from typing import Any

import pandas as pd

import bayesdeg
from bayesdeg.cli.arguments import PRESENTING, SAMPLING
from bayesdeg.cli.inputs import (
    check_output,
    future,
    given,
    model_and_data,
    question,
    read_plan_file,
)
from bayesdeg.core.model import load
from bayesdeg.core.questions import Question
from bayesdeg.core.record import is_netcdf
from bayesdeg.data import read_paths
from bayesdeg.engine import ENGINES, choose_engine
from bayesdeg.engine.cmdstan_engine import failed_build
from bayesdeg.errors import check_count
from bayesdeg.files import cache_folder, replacing
from bayesdeg.life.comparison import compare_lives, gains_without
from bayesdeg.version import __version__

_SUFFIXES = (".csv", ".json", ".parquet")
_FAILURE_INCHES = 1.6  # of the demo's cracks
_LIBRARIES = ["arviz", "numpy", "pandas", "scipy", "xarray", "matplotlib", "pooch", "rdata"]


def fit(arguments: Namespace) -> None:
    """Fit, save, and print the summary."""
    check_output(arguments)
    model, data, conditions = model_and_data(arguments)
    print(data, flush=True)
    fit = model.fit(data, **conditions, **given(arguments, [*SAMPLING, "program"]))
    fit.save(arguments.output)
    print(fit)
    print(f"Wrote {arguments.output}", file=sys.stderr)


def export(arguments: Namespace) -> None:
    """Write the Stan program, and beside it its data."""
    check_output(arguments, (".stan",))
    program = Path(arguments.output)
    beside = program.with_suffix(".json")
    check_output(Namespace(**vars(arguments) | {"output": beside}))
    model, data, conditions = model_and_data(arguments)
    texts = {program: model.stan_code(), beside: json.dumps(model.stan_data(data, **conditions))}
    for file, text in texts.items():
        with replacing(file) as unfinished:
            unfinished.write_text(text, encoding="utf-8")
    print(f"Wrote {program} and {beside}", file=sys.stderr)


def predict(arguments: Namespace) -> None:
    """Write remaining lives, or whichever answer the flags ask for."""
    check_output(arguments, _SUFFIXES)
    answers = ["times", "quantiles", "horizons", "life", "assurance", "planned_cost", "due"]
    if arguments.compare is not None:
        answers[answers.index("quantiles")] = "compare"
    if len(given(arguments, answers)) > 1:
        raise ValueError(
            "Give only one of --times, --quantiles, --horizons, --life, --assurance, --due, "
            "--compare and the costs."
        )
    if arguments.replace and not arguments.horizons:
        raise ValueError("--replace is for counts of failures, so give --horizons.")
    others = set(given(arguments, [*answers, "replace"])) - {"horizons", "quantiles"}
    if arguments.by_mode and others:
        raise ValueError("--by-mode goes alone, or with --quantiles or --horizons.")
    fit = load(arguments.fit)
    keywords = question(arguments, fit)
    spread = given(arguments, ["workers", "scheduler"])
    if len(spread) > 1:
        raise ValueError("Give only one of --workers and --scheduler.")
    if spread and (arguments.times or arguments.quantiles or "remaining_life" not in fit.questions):
        raise ValueError(f"--{next(iter(spread))} splits units in service, and this asks of none.")
    with _executor("--workers", arguments.workers, arguments.scheduler) as executor:
        asked = Question(fit, keywords | {"executor": executor}, arguments.level, arguments.steps)
        _write_table(_answer(asked, arguments), arguments.output)


@contextmanager
def _executor(flag: str, processes: int | None, scheduler: str | None = None) -> Iterator[Any]:
    """Yield a Dask cluster's executor, a pool of processes, or None to work in this one."""
    if scheduler is not None:
        try:
            from distributed import Client
        except ImportError as error:
            raise ValueError("--scheduler needs Dask: pip install 'bayesdeg[dask]'.") from error
        with Client(scheduler) as client:
            yield client.get_executor()
        return
    if processes is not None:
        check_count(flag, processes, 1)
    if processes in (None, 1):
        yield None
        return
    others = set(active_children())
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        try:
            yield pool
        except BaseException:  # or else leaving the pool would wait for the running tasks
            for worker in set(active_children()) - others:
                worker.terminate()
            raise


def _answer(asked: Question, arguments: Namespace) -> pd.DataFrame:
    level, wanted = arguments.level, asked.decisions
    if arguments.compare is not None:
        return compare_lives(_compared(asked, arguments), arguments.quantiles or 0.5, level)
    if arguments.by_mode:
        return _by_mode(asked, arguments)
    if wanted.within is not None:
        return asked.ask("remaining_life").due(wanted.within, level)
    if arguments.times:
        return asked.ask("failure_time").reliability(arguments.times, level)
    if arguments.quantiles:
        return asked.ask("failure_time").quantile(arguments.quantiles, level)
    if arguments.horizons:
        remaining = asked.ask("remaining_life")
        return remaining.failure_count(arguments.horizons, level, replace=wanted.replace)
    if wanted.risk is not None:
        return asked.ask("remaining_life").maintenance(**wanted.costs, risk=wanted.risk)
    if wanted.costs:
        return asked.ask("failure_time").replacement(**wanted.costs, level=level).set_index("age")
    if wanted.assurance:
        age, share = wanted.assurance
        row = {"reliability": share, "assurance": asked.ask("failure_time").assurance(age, share)}
        return pd.DataFrame(row, pd.Index([age], name="age"))
    return asked.fit.main_table(asked)


def _by_mode(asked: Question, arguments: Namespace) -> pd.DataFrame:
    modes = list(getattr(asked.fit.data, "failures_by_mode", {}))
    if len(modes) < 2 or arguments.only_mode:
        raise ValueError("--by-mode needs a fit with several modes of failure, and no --only-mode.")
    if arguments.horizons:
        return asked.ask("remaining_life").failure_count_by_mode(arguments.horizons, asked.level)
    life_of = partial(asked.ask, "failure_time")
    return gains_without(life_of, modes, arguments.quantiles or [0.1, 0.5], asked.level)


def _compared(asked: Question, arguments: Namespace) -> dict[str, Any]:
    """Return the lives of some of the fit's groups, or those of it and of other saved fits."""
    words = arguments.compare
    if words and all(Path(word).is_file() and is_netcdf(word) for word in words):
        fits = {word: load(word) for word in [arguments.fit, *words]}
        questions = {word: Question(fit, question(arguments, fit)) for word, fit in fits.items()}
        return {word: one.ask("failure_time") for word, one in questions.items()}
    groups = getattr(asked.fit.data, "groups", None)
    if groups is None or len(words or groups.labels) < 2:
        raise ValueError("--compare takes other saved fits, or two or more of this fit's groups.")
    return {word: asked.ask("failure_time", group=word) for word in words or groups.labels}


def report(arguments: Namespace) -> None:
    """Write the page."""
    check_output(arguments)
    fit = load(arguments.fit)
    fit.report(
        arguments.output,
        **given(arguments, ["level", "title", "bootstrap", *PRESENTING]),
        labels=dict(arguments.labels or []),
        **question(arguments, fit),
    )
    print(f"Wrote {arguments.output}", file=sys.stderr)


def plan(arguments: Namespace) -> None:
    """Write the comparison of the given plans, and of the best one if it is asked for."""
    for output, suffixes in {"output": _SUFFIXES, "best": _SUFFIXES, "report": ()}.items():
        check_output(
            Namespace(fit=arguments.fit, plans=arguments.plans, output=getattr(arguments, output)),
            suffixes,
        )
    fit = load(arguments.fit)
    goal = given(arguments, ["threshold", "stress", "p", "level", "combine"])
    plans = {file: read_plan_file(file) for file in arguments.plans}
    if search := given(arguments, ["units", "duration", "highest", "middle", "readings"]):
        if not {"units", "duration", "highest"} <= set(search) or "stress" not in goal:
            raise ValueError("The best plan needs --stress, --units, --duration and --highest.")
        plans["best"] = bayesdeg.best_plan(fit, **goal, **search)
        print(plans["best"].to_string(index=False), file=sys.stderr)
        if arguments.best:
            _write_table(plans["best"].set_index(plans["best"].columns[0]), arguments.best)
    elif arguments.best or not plans:
        raise ValueError("Give files of plans, or --units, --duration and --highest for the best.")
    with _executor("--workers", arguments.workers) as executor:
        checks = given(arguments, ["target", "simulations", "seed"])
        compared = bayesdeg.compare_plans(fit, plans, **goal, **checks, executor=executor)
    print(*compared.attrs["notes"], sep="\n", file=sys.stderr)
    _write_table(compared, arguments.output)
    if arguments.report:
        asked = given(arguments, ["threshold", "level", "stress"])
        if "stress" in asked and fit.record.covariates is not None:
            asked["future"] = dict.fromkeys(fit.covariates.names, asked.pop("stress"))
        fit.report(arguments.report, **asked, plans=compared)
        print(f"Wrote {arguments.report}", file=sys.stderr)


def backtest(arguments: Namespace) -> None:
    """Print the scores, and write them if asked."""
    check_output(arguments, _SUFFIXES)
    model, paths, conditions = model_and_data(arguments)
    ending = conditions.pop("lifetimes") if "lifetimes" in conditions else arguments.threshold
    if conditions:
        conditions |= future(arguments, conditions["covariates"])
    keywords = given(arguments, ["at", "ages", "stop", "folds", "level", *SAMPLING]) | conditions
    if getattr(arguments, "by_stress", False):
        if "folds" in keywords:
            raise ValueError("Give only one of --folds and --by-stress.")
        keywords["folds"] = "stress"
    with _executor("--jobs", arguments.jobs) as executor:
        result = bayesdeg.backtest(model, paths, ending, executor=executor, **keywords)
    print(result, *result.notes, sep="\n")
    if arguments.output:
        _write_table(result.summary(), arguments.output)


def demo(arguments: Namespace) -> None:
    """Fit, print the tables, and write the figure and the report."""
    from matplotlib.figure import Figure

    check_output(arguments, (".png", ".pdf", ".svg"))
    output = arguments.output
    page = Path(arguments.output).with_suffix(".html")
    cracks = bayesdeg.datasets.load("lu_meeker_fatigue")
    paths = read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    print(f"Fatigue cracks, which fail at {_FAILURE_INCHES} inches")
    print(f"Data: {cracks.attrs['credit']}\n", flush=True)

    fit = bayesdeg.AutoModel().fit(paths, seed=arguments.seed, engine=arguments.engine)
    life = fit.failure_time(_FAILURE_INCHES)
    remaining = fit.remaining_life(_FAILURE_INCHES)
    tables = {
        "Reliability of a new specimen": life.reliability([0.08, 0.10, 0.12, 0.14, 0.16, 0.18]),
        "Remaining life of each specimen, in megacycles": remaining.summary(),
        "Further failures among the survivors": remaining.failure_count([0.01, 0.02, 0.04]),
    }
    print(fit)
    for title, table in tables.items():
        print(f"\n{title}, with 95% intervals\n{table.round(4).to_string()}")
    for note in remaining.notes:
        print(f"\nNote: {note}")

    figure = Figure(figsize=(13, 4), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    fit.plot(_FAILURE_INCHES, ax=left).set_title("Crack growth", loc="left")
    life.plot("reliability", ax=middle).set_title("A new specimen", loc="left")
    remaining.plot(ax=right).set_title("Specimens under test", loc="left")
    with replacing(output) as unfinished:
        figure.savefig(unfinished, format=unfinished.suffix[1:], dpi=110)
    fit.report(page, _FAILURE_INCHES, title="Fatigue cracks of Lu and Meeker (1993)")
    print(f"\nWrote {output} and {page}")


def doctor(arguments: Namespace) -> None:
    """Print the report. It ends in an error if a default fit would find no engine."""
    print(f"bayesdeg {__version__}, Python {platform.python_version()}, {platform.platform()}")
    print(f"Cache: {cache_folder()}\n\nLibraries")
    for name in _LIBRARIES:
        try:
            print(f"  {name:<11}{version(name)}")
        except PackageNotFoundError:
            print(f"  {name:<11}not installed")
    print("\nEngines")
    for name, engine in ENGINES.items():
        problem = engine.problem()
        parts = ", ".join(f"{part} {number}" for part, number in engine.versions().items())
        print(f"  {name:<11}{'not usable' if problem else 'ready'} ({parts or 'not installed'})")
        if problem:
            print(f"  {'':<11}{problem}")
    if failure := failed_build():
        print(f"\nCmdStan's last build failed, as {failure} shows. engine='cmdstan' tries again.")
    print(f"\nFits use {choose_engine().name} unless told otherwise.")


def _write_table(table: pd.DataFrame, output: str | None) -> None:
    """Write to a file, whole or not at all, or as CSV to standard output."""
    flat = table.reset_index(allow_duplicates=True)
    if output and output.lower().endswith(".parquet"):
        with replacing(output) as unfinished:
            flat.rename(columns=str).to_parquet(unfinished, index=False)
        print(f"Wrote {output}", file=sys.stderr)
        return
    if output and output.lower().endswith(".json"):
        rows = [
            {name: _finite(value) for name, value in row.items()} for row in flat.to_dict("records")
        ]
        text = json.dumps(rows, indent=1, ensure_ascii=False, default=str) + "\n"
    else:
        text = flat.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
    if output is None:
        sys.stdout.write(text)
        return
    with replacing(output) as unfinished:
        unfinished.write_text(text, encoding="utf-8")
    print(f"Wrote {output}", file=sys.stderr)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running text such as =1+1 as a formula."""
    is_formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if is_formula else cell


def _finite(value: Any) -> Any:
    """JSON has no infinity, so a life beyond the horizon is null."""
    is_endless = value is pd.NaT or (isinstance(value, float) and not math.isfinite(value))
    return None if is_endless else value
