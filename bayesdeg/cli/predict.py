"""``bayesdeg predict``."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from bayesdeg.cli.inputs import check_output, given, question
from bayesdeg.cli.tables import SUFFIXES, write_table
from bayesdeg.intervals import interval_table
from bayesdeg.models.addt import ADDTFit
from bayesdeg.models.covariates import CovariateFit
from bayesdeg.models.questions import Question
from bayesdeg.models.registry import load


def run(arguments: Namespace) -> None:
    """Write remaining lives, or whichever answer the flags ask for."""
    check_output(arguments, SUFFIXES)
    if len(given(arguments, ["times", "quantiles", "horizons", "life"])) > 1:
        raise ValueError("Give only one of --times, --quantiles, --horizons and --life.")
    fit = load(arguments.fit)
    write_table(_answer(fit, Question(fit, question(arguments, fit)), arguments), arguments.output)


def _answer(fit: Any, asked: Question, arguments: Namespace) -> pd.DataFrame:
    level = arguments.level
    if arguments.times:
        return asked.ask("failure_time").reliability(arguments.times, level)
    if arguments.quantiles:
        return asked.ask("failure_time").quantile(arguments.quantiles, level)
    if arguments.horizons:
        return asked.ask("remaining_life").failure_count(arguments.horizons, level)
    if isinstance(fit, CovariateFit):
        draws = fit.simulate(arguments.steps).stack(query=["covariate", "time"])
        return interval_table(draws.values, draws.get_index("query"), level)
    if isinstance(fit, ADDTFit):
        return asked.ask("thermal_index" if arguments.life else "mttf", level=level)
    return asked.ask("remaining_life").summary(level)
