"""Try the candidates, weigh them, and fit those that earn a weight."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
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
from bayesdeg.parallel import run_tasks
from bayesdeg.paths.model import PathModel
from bayesdeg.paths.trials import (
    DRAWS,
    FAILURES,
    FROM_BIRTH,
    Trial,
    as_tried,
    held_out,
    plan_trials,
    run_trial,
)

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_FULL_RUN = 4000  # draws; a shorter run was the user's choice, and may fail its checks for that
_FLEET = 300  # units, from which a fit by NUTS takes minutes if it struggles
_STRUGGLING = 50  # leapfrog steps for a draw, in the trials
_FEW = 3  # candidates, all of which get every trial
_BEHIND = 1.5  # times the best score


@dataclass
class Candidate:
    """A model, and what has become of it so far."""

    label: str
    model: PathModel
    forecasts: dict[int, Any] = field(default_factory=dict)  # by trial: its ages, or why not
    steps: list[float] = field(default_factory=list)  # of NUTS for a draw, in each trial
    reason: str = ""  # why it is out
    record: Record | None = None
    diagnostics: str = ""
    cautions: str = ""

    def forecasts_in(self, trials: Iterable[int]) -> list[Floats]:
        """Return its forecasts in these trials, or none unless it has made them all."""
        own: list[Any] = [self.forecasts.get(i) for i in trials]
        return own if all(isinstance(one, np.ndarray) for one in own) else []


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
    sample: Paths,  # of those, to learn from
    sign: int,
    options: SamplerOptions,
    executor: Executor | None,
) -> Selection:
    """Run the trials, and then the full fits."""
    candidates = [Candidate(label, model) for label, model in models.items()]
    for one in candidates:
        one.reason = _refusal(one.model, paths)
    trials = dict(enumerate(plan_trials(sample, sign)))
    is_fleet = len(paths.units) >= _FLEET
    contest = _Contest(candidates, trials, sample, is_fleet, options, executor)
    laggards = contest.run_trials()
    weights = contest.fit_weighted(laggards)

    trials = contest.trials
    rows = {c.label: _row(c, weight, trials) for c, weight in zip(candidates, weights, strict=True)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    mixed = [_mixed(candidates, weights, i) for i in trials]
    return Selection(candidates, weights, table, held_out([*trials.values()], mixed))


@dataclass
class _Contest:
    """The candidates, and the trials by which they are still judged."""

    candidates: list[Candidate]
    trials: dict[int, Trial]
    sample: Paths
    is_fleet: bool
    options: SamplerOptions
    executor: Executor | None

    def run_trials(self) -> list[Candidate]:
        """Try the candidates, and return those that fell behind in the first trials."""
        self._try_out(_first_of_each_kind(self.trials))
        laggards = _drop_laggards(self.candidates, self.trials)
        self._finish_trials()
        if self.is_fleet:
            _rule_out(
                self.candidates,
                lambda one: sum(one.steps) > _STRUGGLING * len(one.steps),
                "Its sampler struggled in the trials, so it would take too long on this many "
                "units.",
            )
        return laggards

    def fit_weighted(self, laggards: list[Candidate]) -> Floats:
        """Fit those that earn a weight, weigh again if one fails, and return the weights."""
        has_failed = False
        while True:
            are_all_out = all(one.reason for one in self.candidates)
            if laggards and (are_all_out or (has_failed and not self.is_fleet)):
                while laggards:  # the best may be gone
                    laggards.pop().reason = ""
                self._finish_trials()
            weights = _weigh(self.candidates, self.trials)
            due = [one for one in compress(self.candidates, weights) if not one.record]
            if not due:
                return weights
            fit = partial(_fit, self.sample, self.options)
            results = self._run(fit, [one.model for one in due], "Fitting")
            for one, fitted in zip(due, results, strict=True):
                one.record, one.diagnostics, one.cautions, one.reason = fitted
            has_failed = any(one.reason for one in due)
            if self.is_fleet and has_failed:
                late = "On this many units, no other is fitted in place of one that failed."
                _rule_out(self.candidates, lambda one: one.record is None, late)

    def _finish_trials(self) -> None:
        self._try_out(self.trials)
        self.trials = _keep_shared(self.trials, self.candidates)

    def _try_out(self, numbers: Iterable[int]) -> None:
        running = [one for one in self.candidates if not one.reason]
        due = [(one, i) for i in numbers for one in running if i not in one.forecasts]
        tasks = [(as_tried(one.model, self.sample), self.trials[i]) for one, i in due]
        results = self._run(partial(_try, self.options), tasks, "Trying")
        for (one, i), (result, steps) in zip(due, results, strict=True):
            one.forecasts[i] = result
            one.steps.append(steps)

    def _run(
        self, work: Callable[[_Task], _Result], tasks: list[_Task], doing: str
    ) -> Iterator[_Result]:
        activity = f"{doing} candidates" if self.options["progress"] else None
        return run_tasks(work, tasks, self.executor, activity, in_threads=True)


def _first_of_each_kind(trials: dict[int, Trial]) -> list[int]:
    return sorted({trial.kind: i for i, trial in reversed(trials.items())}.values())


def _drop_laggards(candidates: list[Candidate], trials: dict[int, Trial]) -> list[Candidate]:
    """Rule out those that scored far worse than the best so far, and add nothing to a mixture."""
    first = {i: trials[i] for i in _first_of_each_kind(trials)}
    running = [one for one in candidates if one.forecasts_in(first)]
    if len(running) <= _FEW or len(first) == len(trials):
        return []
    scores = pd.DataFrame(
        held_out([*first.values()], one.forecasts_in(first))["score"] for one in running
    ).drop(columns=FROM_BIRTH, errors="ignore")
    ratios = (scores / scores.min().clip(1e-9)).mean(axis=1)
    laggards = []
    for one, ratio, weight in zip(running, ratios, _stacked(running, first), strict=True):
        if ratio > _BEHIND and not weight and not one.model.allows_shape_change:
            one.reason = (
                f"In the first trials it scored {ratio:.1f} times the best, so had no more."
            )
            laggards.append(one)
    return laggards


def _rule_out(candidates: list[Candidate], test: Callable[[Candidate], bool], reason: str) -> None:
    """Put these candidates out, unless that leaves none."""
    running = [one for one in candidates if not one.reason]
    if not all(map(test, running)):
        for one in filter(test, running):
            one.reason = reason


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


def _keep_shared(trials: dict[int, Trial], candidates: list[Candidate]) -> dict[int, Trial]:
    """Keep the trials that at least half could run, and rule out the candidates that could not.

    If there is no such trial, those that the most could run will do.
    """
    running = [one for one in candidates if not one.reason]
    ran = np.array([[bool(one.forecasts_in([i])) for i in trials] for one in running], float)
    shares = ran.mean(axis=0) if ran.size else np.zeros(0)
    is_kept = (shares > 0) & (shares >= min(0.5, shares.max(initial=0)))
    kept = dict(compress(trials.items(), is_kept))
    for one in running:
        failures = [one.forecasts[i] for i in kept if isinstance(one.forecasts[i], str)]
        if failures:
            one.reason = f"It could not be tried on part of the data. {failures[0]}"
    return kept


def _weigh(candidates: list[Candidate], trials: dict[int, Trial]) -> Floats:
    is_in = np.array([not one.reason for one in candidates])
    if not is_in.any():  # an unsound posterior, with its warning, is better than none
        is_in = np.array([one.record is not None for one in candidates])
    if not is_in.any():
        reasons = " ".join(f"{one.label}: {one.reason}" for one in candidates)
        raise DataError(f"No candidate can fit these readings. {reasons}")
    weights = np.zeros(len(candidates))
    weights[is_in] = _stacked(list(compress(candidates, is_in)), trials)
    return weights / weights.sum()


def _stacked(running: list[Candidate], trials: dict[int, Trial]) -> Floats:
    allows_shape_change = np.array([one.model.allows_shape_change for one in running])
    if not trials:
        return np.where(allows_shape_change.any(), allows_shape_change, 1.0)
    return stack(
        [*trials.values()], [one.forecasts_in(trials) for one in running], allows_shape_change
    )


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


def _row(candidate: Any, weight: float, trials: dict[int, Trial]) -> dict[str, Any]:
    scores = pd.Series(np.nan, ["score", "coverage"])
    if forecasts := candidate.forecasts_in(trials):
        scores = held_out([*trials.values()], forecasts)[scores.index].mean()
    unfitted = "" if candidate.reason else "not fitted in full"
    return {
        "weight": weight,
        **scores,
        "diagnostics": candidate.diagnostics or unfitted,
        "note": candidate.reason or candidate.cautions,
    }
