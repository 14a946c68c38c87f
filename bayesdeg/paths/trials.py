"""Try models on readings that they have not seen, without a threshold and without failures.

A case cuts one unit's record, and asks at what age it will have risen by a further amount: one that
most units did go on to gain. Neither the cut nor the amount depends on that unit's own future. A
case from birth shows none of the unit's readings, and asks about a level that most units reached.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from bayesdeg.core.sampling import SamplerOptions, check_options
from bayesdeg.data import Covariates, Paths
from bayesdeg.errors import EngineError, collecting_warnings
from bayesdeg.life.crossing import first_crossing
from bayesdeg.numerics.arrays import Floats, Ints, Mask, spaced
from bayesdeg.numerics.intervals import quantiles, tails
from bayesdeg.numerics.scores import censoring_times, crps, share_below
from bayesdeg.parallel import one_blas_thread, threaded
from bayesdeg.paths.outliers import series_of

DRAWS = 200  # of each trial's fit
LEVEL = 0.9  # of the intervals that are tested
FAILURES = (ArithmeticError, EngineError, ValueError)  # by which a model may fail on some data
FROM_BIRTH = "from birth"

_FOLDS = 3
_CUTS = (0.3, 0.5, 0.7)  # shares of the median record, at which held-out units are cut
_STOPS = (0.5, 0.7)  # and at which the whole test is stopped
_EARLIEST = 0.05  # of the median record; scores count an earlier age as this one
_MOST_UNITS, _MOST_READINGS = 45, 40  # in a trial, and of each of its units


@dataclass(frozen=True)
class Cases:
    """Questions, each with a unit of its own in ``seen``, and their answers."""

    seen: Paths
    limits: Floats  # measured values
    actual: Floats  # the age at which the limit was met, or else at which the record ends
    is_censored: Mask
    is_newborn: Mask  # such a case's unit is forecast as if it had not been read
    ends: Floats  # (possibility, case): the censoring times, at which forecasts are cut too
    earliest: float  # the least age that is told apart, since a log of 0 cannot be scored
    stress: Covariates | None = None  # what the units went on to meet

    def errors(self, ages: Floats) -> Floats:
        """Return the logs of forecast ages (draw, case) over actual ones, as far as records tell.

        Their CRPS about 0 is a proper score. That of the plain ratios would favour short forecasts.
        """
        cut = np.minimum(ages, self.ends[:, None]).clip(self.earliest)
        return np.log(cut / self.actual.clip(self.earliest)).mean(axis=0)


@dataclass(frozen=True)
class Trial:
    """Some readings to fit, and the cases that test the fit."""

    training: Paths
    cases: Cases
    kind: str  # "across units", "forward in time" or "across stress"

    @property
    def kinds(self) -> NDArray[np.str_]:
        """Each case's kind."""
        return np.where(self.cases.is_newborn, FROM_BIRTH, self.kind)


def plan_trials(paths: Paths, sign: int) -> list[Trial]:
    """Hold out the later readings of a third of the units in turn, and then of all at once.

    An accelerated test also loses its mildest level, whose units keep only their first reading.
    """
    paths = representatives(paths, _MOST_UNITS, _MOST_READINGS)
    is_sound = ~series_of(paths, sign * paths.value).outliers()
    length = float(np.median(paths.ages))
    unit = np.arange(len(paths.units))
    group = np.zeros_like(unit) if paths.groups is None else paths.groups.index
    trials = []

    sound = paths.keep_in_place(is_sound)
    newborn = [case for share in (0.8, 0.5) for case in _cases_at(sound, sign, None, share)]

    def add(is_held: Mask, cuts: list[float], shares: list[float], kind: str) -> None:
        asked = [
            case
            for cut in cuts
            for share in shares
            for case in _cases_at(sound, sign, cut * length, share)
        ]
        asked += newborn if kind == "across units" else []
        is_early = (paths.time <= cuts[0] * length) & (kind != "across stress")
        is_kept = ~is_held[paths.unit_index] | is_early
        is_taught = np.isin(group, group[paths.unit_index[is_kept]])
        asked = [case for case in asked if is_held[case.unit] and is_taught[case.unit]]
        if asked:
            training = paths.keep(is_kept)
            trials.append(Trial(training, _gather(paths, asked, _EARLIEST * length), kind))

    for fold in range(_FOLDS):
        add(unit % _FOLDS == fold, list(_CUTS), [0.7], "across units")
    for stop in _STOPS:
        add(unit >= 0, [stop], [0.75, 0.5], "forward in time")
    if (is_mildest := _mildest(paths, sign)).any():
        firsts = paths.time[paths.bounds[:-1]][is_mildest]
        add(is_mildest, [firsts.max() / length * (1 + 1e-9)], [0.75, 0.5], "across stress")
    return trials


def as_tried(model: Any, paths: Paths) -> Any:
    """Leave out the carried priors that a fit of all these readings would. That fit warns of it."""
    with collecting_warnings():
        return model.applicable_to(paths)


def run_trial(model: Any, trial: Trial, options: SamplerOptions) -> tuple[Floats, float]:
    """Fit briefly. Return draws of each case's age (draw, case), and NUTS's mean steps a draw."""
    brief: SamplerOptions = {"chains": 2, "draws": DRAWS // 2, "warmup": 80, "progress": False}
    brief |= {"seed": options["seed"], "engine": options["engine"]}
    cases = trial.cases
    with collecting_warnings(), one_blas_thread():  # the whole data's fit gives the warnings
        fit = model.restore(model.run(model.check(trial.training), check_options(brief)))
        future = fit.forecaster.future(cases.stress, units=cases.seen)
        horizon = 3 * float(cases.ends.max())
        ages = fit.forecaster.ages_at(cases.limits, cases.seen, horizon, future, cases.is_newborn)
    if np.isnan(ages).any():
        raise FloatingPointError("Its forecasts are not numbers.")
    steps = float(np.mean(fit.record.sample_stats.get("n_steps", 0)))
    return np.maximum(ages, np.where(cases.is_newborn, 0, cases.seen.ages)), steps


def held_out(trials: Sequence[Trial], forecasts: Sequence[Floats]) -> pd.DataFrame:
    """Score one model's forecasts, by kind of case."""
    tables = []
    for trial, ages in zip(trials, forecasts, strict=True):
        cases = trial.cases
        earlier = np.mean(ages <= cases.actual, axis=0)
        low, high = (share_below(earlier, cases.is_censored, one) for one in tails(LEVEL))
        error = np.abs(quantiles(ages, [0.5])[0] / cases.actual - 1)
        columns = {
            "trial": trial.kinds,
            "coverage": high - low,
            "median_error": np.where(cases.is_censored, np.nan, error),
            "score": crps(cases.errors(ages), np.zeros(len(error))),
        }
        tables.append(pd.DataFrame(columns))
    if not tables:
        return pd.DataFrame(columns=["cases", "coverage", "median_error", "score"], dtype=float)
    return (
        pd.concat(tables)
        .groupby("trial")
        .agg(
            cases=("score", "size"),
            coverage=("coverage", "mean"),
            median_error=("median_error", "median"),
            score=("score", "mean"),
        )
    )


def try_model(model: Any, paths: Paths, sign: int, options: SamplerOptions) -> pd.DataFrame:
    """Return ``held_out`` for those of the trials that one model can run."""
    model = as_tried(model, paths)

    def attempt(trial: Trial) -> tuple[Trial, Floats] | None:
        with suppress(*FAILURES):
            return trial, run_trial(model, trial, options)[0]
        return None

    done = list(filter(None, threaded(attempt, plan_trials(paths, sign))))
    return held_out([trial for trial, _ in done], [ages for _, ages in done])


def representatives(paths: Paths, most_units: int, most_readings: int) -> Paths:
    """Keep a bounded number of readings, of units from the slowest to the fastest.

    The result does not depend on the units' names or their order.
    """
    units = _evenly(_by_speed(paths), most_units)
    chosen = paths.beginnings(units, np.diff(paths.bounds)[units])
    keep = np.full(len(chosen), False)
    for first, size in zip(chosen.bounds, np.diff(chosen.bounds), strict=False):
        keep[first + spaced(size, most_readings)] = True
    return replace(chosen, units=tuple(map(str, range(len(units))))).keep(keep)


def sample_of(paths: Paths, size: int) -> Paths:
    """Keep about this many such units, whole, and at least a few of each group and stress level."""
    if len(paths.units) <= size:
        return paths
    order = _by_speed(paths)
    units = _evenly(order, size)
    for kinds in [stress_levels(paths), *([] if paths.groups is None else [paths.groups.index])]:
        counts = np.bincount(kinds[units], minlength=kinds.max() + 1)
        for kind in np.flatnonzero(counts < _FOLDS)[: size // 2]:
            units = np.r_[units, _evenly(order[kinds[order] == kind], _FOLDS)]
    if (starts := np.flatnonzero(paths.time == 0)).size:  # or the start might pass for exact
        units = np.r_[units, paths.unit_index[starts[np.argsort(paths.value[starts])[[0, -1]]]]]
    units = np.unique(units)
    return paths.beginnings(units, np.diff(paths.bounds)[units])


def _by_speed(paths: Paths) -> Ints:
    """Order the units from the slowest to the fastest, among their peers."""
    firsts = paths.value[paths.bounds[:-1]]
    rates = (paths.value[paths.bounds[1:] - 1] - firsts) / paths.ages.clip(1e-300)
    return np.lexsort([firsts, paths.ages, rates, _peers(paths)])


def _evenly(units: Ints, most: int) -> Ints:
    count = min(len(units), most)
    return units[((np.arange(count) + 0.5) * len(units) / count).astype(np.intp)]


class _Case(NamedTuple):
    unit: int
    cut: float | None  # None from birth
    limit: float
    actual: float
    is_censored: bool
    ends: Floats


def _cases_at(paths: Paths, sign: int, cut: float | None, share: float) -> list[_Case]:
    """Ask of each unit when it gains what this share of the units gained after the cut.

    With no cut, ask when it reaches the level that this share reached.
    """
    peers = _peers(paths)
    courses = {}
    for unit, rows in enumerate(paths.slices):
        time = paths.time[rows]
        level = sign * paths.value[rows]
        seen = 1 if cut is None else np.searchsorted(time, cut, side="right")
        if 0 < seen < len(time):
            # The first noisy reading past a limit comes early, so the later ones are smoothed.
            later = isotonic_regression(level[seen:]).x
            courses[unit] = time[seen - 1 :], np.r_[level[seen - 1], later]
    firsts, lasts = (
        pd.Series({unit: level[end] for unit, (_, level) in courses.items()}, dtype=float)
        for end in (0, -1)
    )
    groups = peers[firsts.index.astype(int)]
    bases = firsts.groupby(groups).transform("median") if cut is None else firsts
    gains = 0.98 * (lasts - bases).groupby(groups).transform("quantile", 1 - share)
    units = gains.index[(gains > 0) & (bases + gains > firsts)].to_numpy(np.intp)
    limits = (bases + gains)[units].to_numpy()
    ages = np.array(
        [
            first_crossing(courses[unit][0], courses[unit][1] - limit)
            for unit, limit in zip(units, limits, strict=True)
        ]
    )
    is_censored = np.isinf(ages)
    actual = np.where(is_censored, paths.ages[units], ages)
    ends = censoring_times(actual, is_censored, peers[units], paths.time.max())
    each = zip(units, sign * limits, actual, is_censored, ends.T, strict=True)
    return [_Case(unit, cut, *rest) for unit, *rest in each]


def _peers(paths: Paths) -> Ints:
    """Class the units by stress, and by group too if that leaves a few in every class."""
    level = stress_levels(paths)
    if paths.groups is None:
        return level
    both = np.unique(np.c_[level, paths.groups.index], axis=0, return_inverse=True)[1]
    return both if np.bincount(both).min() >= _FOLDS else level


def stress_levels(paths: Paths) -> Ints:
    """Group the units that end at one stress, if that leaves at least two in every group."""
    if paths.stress is not None:
        level = np.unique(paths.stress.last, axis=0, return_inverse=True)[1]
        if np.bincount(level).min() > 1:
            return level
    return np.zeros(len(paths.units), np.intp)


def _mildest(paths: Paths, sign: int) -> Mask:
    """Mark the units at the level that moved slowest, if the others can show the law alone."""
    level = stress_levels(paths)
    stress = paths.stress
    if stress is None or stress.is_stepped or level.max() <= len(stress.names):
        return np.full(len(level), False)
    gains = sign * (paths.value[paths.bounds[1:] - 1] - paths.value[paths.bounds[:-1]])
    return level == pd.Series(gains / paths.ages.clip(1e-300)).groupby(level).median().idxmin()


def _gather(paths: Paths, asked: list[_Case], earliest: float) -> Cases:
    unit, cuts, limits, actual, is_censored, ends = map(np.array, zip(*asked, strict=True))
    is_newborn = np.array([cut is None for cut in cuts])
    counts = [
        1 if cut is None else np.sum(paths.time[paths.slices[i]] <= cut)
        for i, cut in zip(unit, cuts, strict=True)
    ]
    names = tuple(map(str, range(len(unit))))
    seen = replace(paths.beginnings(unit, np.array(counts)), units=names)
    whole = paths.beginnings(unit, np.diff(paths.bounds)[unit])
    stress = replace(whole, units=names).stress_schedule()
    return Cases(seen, limits, actual, is_censored, is_newborn, ends.T, earliest, stress)
