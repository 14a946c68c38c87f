"""``bayesdeg backtest``."""

from __future__ import annotations

from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context

from bayesdeg.cli.flags import SAMPLING
from bayesdeg.cli.inputs import check_output, future, given, model_and_data
from bayesdeg.cli.tables import SUFFIXES, write_table
from bayesdeg.errors import check_count
from bayesdeg.evaluate.backtest import backtest


def run(arguments: Namespace) -> None:
    """Print the scores, and write them if asked."""
    check_output(arguments, SUFFIXES)
    check_count("--jobs", arguments.jobs, 1)
    model, paths, conditions = model_and_data(arguments)
    if conditions:
        conditions |= future(arguments, conditions["covariates"])
    keywords = given(arguments, ["at", "folds", "level", *SAMPLING]) | conditions
    with (
        ProcessPoolExecutor(arguments.jobs, get_context("spawn"))
        if arguments.jobs > 1
        else nullcontext() as executor
    ):
        result = backtest(model, paths, arguments.threshold, executor=executor, **keywords)
    print(result, *result.notes, sep="\n")
    if arguments.output:
        write_table(result.summary(), arguments.output)
