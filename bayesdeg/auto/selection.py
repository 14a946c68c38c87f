"""Try the candidates, weigh them, and fit those that earn a weight."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bayesdeg.auto.weights import stack
from bayesdeg.core.mixture import share_out
from bayesdeg.core.record import Record
from bayesdeg.core.sampling import SamplerOptions
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, DataWarning, collecting_warnings
from bayesdeg.numerics.arrays import Floats, spaced
from bayesdeg.parallel import progress_bar, run_tasks, threaded
from bayesdeg.paths.model import PathModel
from bayesdeg.paths.trials import DRAWS, FAILURES, Trial, held_out, plan_trials, run_trial

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_FULL_RUN = 4000  # draws; a shorter run was the user's choice, and may fail its checks for that
_FLEET = 300  # units, from which a fit by NUTS takes minutes if it struggles
_STRUGGLING = 50  # leapfrog steps for a draw, in the trials


@dataclass
class Candidate:
    """A model, and what has become of it so far."""

    label: str
    model: PathModel
    forecasts: list[Floats | str]  # by trial: its ages, or why it has none
    steps: float = 0.0  # of NUTS for a draw, on average over the trials
    reason: str = ""  # why it is out
    record: Record | None = None
    diagnostics: str = ""
    cautions: str = ""


@dataclass(frozen=True)
class Selection:
    """The candidates, their weights, and how their mixture did on the held-out cases."""

    candidates: list[Candidate]
    weights: Floats
    table: pd.DataFrame
    held_out: pd.DataFrame


def select(
    models: dict[str, PathModel],
    paths: Paths,
    sign: int,
    options: SamplerOptions,
    executor: Executor | None,
) -> Selection:
    """Run every trial of every model, and then the full fits."""
    run = partial(_run_all, executor=executor, shown=options["progress"])
    candidates = [Candidate(label, model, []) for label, model in models.items()]
    for one in candidates:
        one.reason = _refusal(one.model, paths)
    trials = plan_trials(paths, sign)
    fit = partial(_fit, paths, options)
    tasks = [(one, trial) for one in candidates if not one.reason for trial in trials]
    results = run(partial(_try, options), [(one.model, trial) for one, trial in tasks], "Trying")
    for (one, _), (result, steps) in zip(tasks, results, strict=True):
        one.forecasts.append(result)
        one.steps += steps / len(trials)
    trials = _keep_shared(trials, [one for one in candidates if not one.reason])

    is_fleet = len(paths.units) >= _FLEET
    if is_fleet:
        slow = "Its sampler struggled in the trials, so it would take too long on this many units."
        _rule_out(candidates, lambda one: one.steps > _STRUGGLING, slow)
    while True:
        weights = _weigh(candidates, trials)
        due = [c for c, weight in zip(candidates, weights, strict=True) if weight and not c.record]
        if not due:
            break
        for one, fitted in zip(due, run(fit, [one.model for one in due], "Fitting"), strict=True):
            one.record, one.diagnostics, one.cautions, one.reason = fitted
        if is_fleet and any(one.reason for one in due):
            late = "On this many units, no other is fitted in place of one that failed."
            _rule_out(candidates, lambda one: one.record is None, late)

    rows = {c.label: _row(c, weight, trials) for c, weight in zip(candidates, weights, strict=True)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    mixed = [_mixed(candidates, weights, i) for i in range(len(trials))]
    return Selection(candidates, weights, table, held_out(trials, mixed))


def _rule_out(candidates: list[Candidate], test: Callable[[Candidate], bool], reason: str) -> None:
    """Put these candidates out, unless that leaves none."""
    running = [one for one in candidates if not one.reason]
    if not all(map(test, running)):
        for one in filter(test, running):
            one.reason = reason


def _run_all(
    work: Callable[[_Task], _Result],
    tasks: list[_Task],
    activity: str,
    executor: Executor | None,
    shown: bool,
) -> Iterator[_Result]:
    results: Iterable[_Result] = (
        threaded(work, tasks) if executor is None else run_tasks(work, tasks, executor)
    )
    with progress_bar(f"{activity} candidates" if shown else None, len(tasks)) as bar:
        for result in results:
            bar.update()
            yield result


def _refusal(model: PathModel, paths: Paths) -> str:
    """Say why a model cannot take these readings, where that shows without a fit."""
    try:
        model.check_readings(paths)
    except DataError as error:
        return f"It does not apply. {error}"
    return ""


def _try(options: SamplerOptions, task: tuple[PathModel, Trial]) -> tuple[Floats | str, float]:
    try:
        return run_trial(*task, options)
    except FAILURES as error:
        return str(error), 0.0


def _fit(paths: Paths, options: SamplerOptions, model: Any) -> tuple[Record | None, str, str, str]:
    """Return a full fit's record, its diagnostics, its cautions, and any reason to leave it out."""
    try:
        with collecting_warnings() as cautions:
            fit = model.fit(paths, **options | {"progress": False})
    except FAILURES as error:
        return None, "", "", f"Its fit failed. {error}"
    doubts = " ".join(text for text, kind in cautions if kind is DataWarning)
    reason = ""
    # Its trials vouch for a capped approximation, and the mixture warns of one that failed.
    if not (fit.diagnostics.ok or fit.diagnostics.capped) and fit.record.count >= _FULL_RUN:
        reason = "Its sampler failed its checks."
    for check in fit.quick_checks():
        if check.name in ("beta", "group speeds") and not check.ok:
            reason = check.finding
    return fit.record, str(fit.diagnostics), doubts, reason


def _keep_shared(trials: list[Trial], candidates: list[Candidate]) -> list[Trial]:
    """Keep the trials that at least half could run, and rule out the candidates that could not.

    If there is no such trial, those that the most could run will do.
    """
    ran = np.array([[not isinstance(one, str) for one in c.forecasts] for c in candidates], float)
    shares = ran.mean(axis=0) if ran.size else np.zeros(0)
    kept = np.flatnonzero((shares > 0) & (shares >= min(0.5, shares.max(initial=0))))
    for one in candidates:
        one.forecasts = [one.forecasts[i] for i in kept]
        failures = [result for result in one.forecasts if isinstance(result, str)]
        if failures:
            one.reason = f"It could not be tried on part of the data. {failures[0]}"
    return [trials[i] for i in kept]


def _weigh(candidates: list[Candidate], trials: list[Trial]) -> Floats:
    is_in = np.array([not one.reason for one in candidates])
    if not is_in.any():  # an unsound posterior, with its warning, is better than none
        is_in = np.array([one.record is not None for one in candidates])
    if not is_in.any():
        reasons = " ".join(f"{one.label}: {one.reason}" for one in candidates)
        raise DataError(f"No candidate can fit these readings. {reasons}")
    running: list[Any] = [one for one, counts in zip(candidates, is_in, strict=True) if counts]
    is_anchor = np.array([one.model.allows_shape_change for one in running])
    weights = np.zeros(len(candidates))
    if trials:
        weights[is_in] = stack(trials, [one.forecasts for one in running], is_anchor)
    else:
        weights[is_in] = is_anchor if is_anchor.any() else 1.0
    return weights / weights.sum()


def _mixed(candidates: Sequence[Any], weights: Floats, trial: int) -> Floats:
    """Return the mixture's draws of one trial's cases."""
    counts = np.bincount(share_out(weights, DRAWS), minlength=len(weights))
    return np.vstack(
        [
            one.forecasts[trial][spaced(DRAWS, count)]
            for one, count in zip(candidates, counts, strict=True)
            if count
        ]
    )


def _row(candidate: Any, weight: float, trials: list[Trial]) -> dict[str, Any]:
    scores = pd.Series(np.nan, ["score", "coverage"])
    if candidate.forecasts and not any(isinstance(one, str) for one in candidate.forecasts):
        scores = held_out(trials, candidate.forecasts)[scores.index].mean()
    unfitted = "" if candidate.reason else "not fitted in full"
    return {
        "weight": weight,
        **scores,
        "diagnostics": candidate.diagnostics or unfitted,
        "note": candidate.reason or candidate.cautions,
    }
