"""How precisely each of several plans would fix a quantile of life."""

from __future__ import annotations

from collections.abc import Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdeg.errors import DataError, DataWarning, check_count, check_positive, warn
from bayesdeg.numerics.intervals import quantiles, tails
from bayesdeg.numerics.seeds import resolve_seed
from bayesdeg.planning.experiment import Experiment, Goal, expected
from bayesdeg.planning.plan import Plan
from bayesdeg.planning.simulation import Simulation
from bayesdeg.planning.table import PlanComparison
from bayesdeg.planning.values import planning_values

_UNIDENTIFIED = "It cannot estimate this life. Add a level of stress, a time or unaged units."


def compare_plans(
    fit: Any,
    plans: Mapping[Any, pd.DataFrame],
    threshold: float | str | None = None,
    *,
    stress: float | Mapping[str, float] | None = None,
    p: float = 0.5,
    target: float | None = None,
    level: float = 0.95,
    combine: bool = False,
    simulations: int = 0,
    seed: int | None = None,
    executor: Executor | None = None,
) -> PlanComparison:
    """Say how precisely each plan would fix a quantile of life, by large-sample theory.

    Parameters
    ----------
    fit : Fit or ClassicalFit
        The planning values: a fit or a prior of ``ADDTModel``, ``ParametricPathModel`` or
        ``CumulativeExposureModel``.
    plans : dict of DataFrame
        By name: the data's columns of time and stress, and a ``count`` of units. In a life test
        the time is when the test ends. Repeated readings have a row for each reading; rows with
        one stress, or with one label in a column ``unit``, are of the same units. A row's stress
        holds since the reading before.
    threshold : float or str, optional
        The level of failure. A life test has none.
    stress : float or dict, optional
        The stress in use.
    p : float
        The share failed. 0.1 plans for the B10 life.
    target : float, optional
        A life that the quantile is to be shown to exceed.
    level : float
        The probability of the test's interval.
    combine : bool
        Analyse the test together with what a Bayesian fit knows. A prior always counts.
    simulations : int
        Also simulate so many tests of each plan, and fit each as ``fit`` was fitted.
    seed : int, optional
        Of those tests.
    executor : concurrent.futures.Executor, optional
        Runs them. The results do not depend on it.

    Returns
    -------
    DataFrame
        By plan: ``units``, and ``precision``, the root of the interval's upper end over its lower.
        Over a Bayesian fit's draws that is the geometric mean, and ``lower`` and ``upper`` give its
        range. ``p_demonstrate`` is the probability that the whole interval lies above the target.
        Simulations add ``simulated_precision``, ``simulated_p_demonstrate``, the intervals'
        ``coverage``, and how many fits ``failed``. Its ``plot()`` draws it, and its
        ``attrs["notes"]`` say what is assumed.

    Examples
    --------
    >>> import pandas as pd
    >>> import bayesdeg as bd
    >>> fit = bd.ADDTModel("linear").fit_classical(bd.datasets.simulate_addt("linear", seed=1).test)
    >>> plan = pd.DataFrame({"celsius": [None, 55, 80], "hours": [0, 2000, 1000], "count": 20})
    >>> list(bd.compare_plans(fit, {"two ovens": plan}, "70%", stress=30, p=0.1))
    ['units', 'precision']
    """
    if not isinstance(plans, Mapping) or not plans:
        raise TypeError("compare_plans takes a dict of tables by name, such as {'short': table}.")
    z = ndtri(tails(level)[1])
    check_count("simulations", simulations, 0)
    if target is not None:
        check_positive("target", target)
    if combine and simulations:
        raise ValueError("Simulated tests are refitted alone, so they cannot check combine=True.")
    seed = resolve_seed(seed)
    experiment, preposterior, notes = planning_values(fit, Goal(threshold, stress, p), combine)
    checked = {name: _read(experiment, name, table) for name, table in plans.items()}
    if getattr(fit.data, "censoring", None) is not None:
        notes.append("The plans are judged as if they had no limit of detection.")
    is_classical = fit.record.classical
    rows = []
    for name, plan in checked.items():
        information = experiment.information(plan)(plan.counts)
        halves = preposterior.log_precisions(information, z)
        with np.errstate(over="ignore"):
            row = {"units": int(plan.counts.sum()), "precision": np.exp(expected(halves))}
            if not is_classical:
                row["lower"], row["upper"] = np.exp(quantiles(halves, tails(level)))
        if target is not None:
            row["p_demonstrate"] = preposterior.p_demonstrate(information, z, target)
        if np.isinf(row["precision"]):
            notes.append(f"Plan {name!r}: {_UNIDENTIFIED}")
            warn(notes[-1], DataWarning)
        notes += [f"Plan {name!r}: {doubt}" for doubt in experiment.doubts(plan)]
        if simulations:
            draws = np.flatnonzero(preposterior.usable)
            tests = Simulation(experiment, plan, draws, is_classical, level, seed)
            row |= tests.summary(name, simulations, target, executor)
        rows.append(row)
    table = PlanComparison(rows, pd.Index(list(plans), name="plan", tupleize_cols=False))
    table.plans = dict(plans)
    table.attrs = {
        "p": p,
        "life": float(np.exp(np.median(preposterior.lives))),
        "time_name": experiment.time_name,
        "target": target,
        "level": level,
        "notes": tuple(notes),
    } | ({"seed": seed} if simulations else {})
    return table


def _read(experiment: Experiment, name: object, table: object) -> Plan:
    try:
        return experiment.read(table)
    except DataError as error:
        raise DataError(f"Plan {name!r}: {error}") from None
