"""Test a model's life predictions on units that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd

from bayesdeg.conditions.covariates import FutureLike
from bayesdeg.core.sampling import SamplerOptions, check_options
from bayesdeg.data import Covariates, Lifetimes, Paths, Signals
from bayesdeg.data.histories import Starts
from bayesdeg.data.tables.cells import unit_id
from bayesdeg.errors import (
    Caution,
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_choice,
    check_count,
    check_data,
    check_level,
    check_positive,
    collecting_warnings,
    listing,
    units_named,
    warn,
)
from bayesdeg.evaluate.scores import Backtest, forecast_rows
from bayesdeg.life import RemainingLife
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries
from bayesdeg.numerics.scores import censoring_times
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.parallel import run_tasks
from bayesdeg.paths.model import PathModel
from bayesdeg.paths.trials import stress_levels
from bayesdeg.signals import SignalModel

_AT = (0.2, 0.5, 0.7, 0.9)
_FURTHEST = 10  # times the longest record or life; every model's scores stop there at the latest


@dataclass(frozen=True)
class _Fold:
    """Everything that one worker needs."""

    model: Any
    training: Any  # Paths or Signals, as the next two are
    paths: Any
    held_out: Any
    threshold: ThresholdLike | Lifetimes
    lives: Floats | None  # of all the paths
    cuts: Floats
    by_age: bool  # the cuts are ages, and not fractions of life
    level: float
    conditions: dict[str, Any]  # covariates and starts
    future: dict[str, Any]
    from_birth: bool  # the cut at 0 uses no readings
    options: SamplerOptions
    stop: float | None

    def fit(self) -> Any:
        """Fit the training units."""
        if not isinstance(self.threshold, Lifetimes):
            return self.model.fit(self.training, **self.conditions, **self.options)
        lifetimes = self.threshold.keep(np.isin(self.threshold.units, self.training.units))
        lifetimes = lifetimes.censored_at(self.stop or np.inf)
        return self.model.fit(self.training.select(lifetimes.units), lifetimes, **self.options)

    def forecast(self, fit: Any, units: Any) -> RemainingLife:
        """Predict for some held-out units."""
        if isinstance(self.threshold, Lifetimes):
            return fit.remaining_life(units)
        return fit.remaining_life(self.threshold, units, **self.future)

    @property
    def watched_until(self) -> Floats:
        """The age at which each unit's record ends."""
        return self.threshold.time if isinstance(self.threshold, Lifetimes) else self.paths.ages


def backtest(
    model: PathModel | SignalModel,
    paths: Paths | Signals,
    threshold: ThresholdLike | Lifetimes,
    *,
    at: Sequence[float] | float = _AT,
    ages: Sequence[float] | float | None = None,
    stop: float | None = None,
    folds: int | str | Mapping[Any, Any] = 4,
    level: float = 0.95,
    lives: Mapping[Any, float] | None = None,
    training: Paths | Signals | None = None,
    alpha: float = 0.2,
    covariates: Covariates | None = None,
    starts: Starts | None = None,
    future: FutureLike = None,
    executor: Executor | None = None,
    **options: Unpack[SamplerOptions],
) -> Backtest:
    """Hold out whole units, and predict their lives from their early readings.

    Parameters
    ----------
    model
        Any model that fits ``Paths``, or a ``SignalModel``.
    paths : Paths or Signals
    threshold : float, str, callable or Lifetimes
        Signals have no threshold, so give their lifetimes in its place.
    at : list of float
        Predict from the readings up to these fractions of each unit's actual life.
    ages : list of float, optional
        Predict at these ages instead, for every unit that still works then. That also scores the
        units that outlive their records.
    stop : float, optional
        Fit only the readings up to this age, as if the test had ended there. Without ``at`` or
        ``ages`` there are no folds: one fit of all units predicts the survivors' lives.
    folds : int, dict or "stress"
        How many groups the units are dealt into, in their order; or each unit's group. "stress"
        holds out each stress level in turn, and adds a forecast at 0, from no readings at all.
    level : float
        The probability of the intervals that are tested.
    lives : dict, optional
        The actual ages at failure. By default, where the readings first cross the threshold.
        Units without one are trained on, but ``at`` cannot score them.
    training : Paths, optional
        Other readings of the same units to train on, such as a sparse sample.
    alpha : float
        A prediction is accurate if its median is within this share of the remaining life.
    covariates, starts, future : optional
        For the general path model. A fitted ``future`` should not have seen what it forecasts.
    executor : concurrent.futures.Executor, optional
        Runs the folds. The results do not depend on it.
    **options
        ``seed`` and the others of ``FrailtyModel.fit``.

    Returns
    -------
    Backtest

    Examples
    --------
    >>> import bayesdeg as bd
    >>> signals = bd.datasets.simulate_fpca(1, units=20, seed=1)
    >>> test = bd.backtest(bd.FPCAModel(), signals.paths, 10, folds=2, level=0.9, seed=1)
    >>> scores = test.summary()
    """
    if isinstance(model, SignalModel):
        if lives is not None:
            raise ValueError("The lifetimes give the lives of signals, so give no lives=.")
        matched = model.check(cast(Signals, paths), cast(Lifetimes, threshold))
        paths, threshold = matched.signals, matched.lives
        lives = dict(
            zip(paths.units, np.where(threshold.failed, threshold.time, np.inf), strict=True)
        )
    elif not isinstance(model, PathModel):
        raise TypeError(
            f"backtest takes a model of Paths or Signals, such as FPCAModel(), not {model!r}."
        )
    elif isinstance(threshold, Lifetimes):
        raise TypeError("A model of Paths needs a threshold. Give any actual lives as lives=.")
    else:
        paths = replace(check_data("paths", paths, Paths), in_service=None)  # past spells count too
    training = paths if training is None else check_data("training", training, type(paths))
    check_level(level)
    check_positive("alpha", alpha)
    options = check_options(options)
    is_whole_test = stop is not None and ages is None and at is _AT
    if stop is not None:
        check_positive("stop", stop)
        if not (training.time <= stop).any():
            raise DataError(f"There is no reading up to stop={stop:g} {paths.time_name}.")
        training = training.keep(training.time <= stop)
    ages = stop if is_whole_test else ages
    cuts = _check_cuts(at, ages)
    is_by_level = isinstance(folds, str)
    cuts = np.union1d(0.0, cuts) if is_by_level and not is_whole_test else cuts
    conditions: dict[str, Any] = {"covariates": covariates, "starts": starts}
    if not getattr(model, "conditioned", False):
        if any(given is not None for given in (covariates, starts, future)):
            raise ValueError(f"{type(model).__name__} takes no covariates, starts or future.")
        conditions = {}
    seed = resolve_seed(options["seed"])
    actual = None if lives is None else _given_lives(lives, paths)
    template = _Fold(
        model,
        training,
        paths,
        paths,
        threshold,
        actual,
        cuts,
        ages is not None,
        level,
        conditions,
        conditions | {"future": future} if conditions else _stress_met(paths),
        is_by_level,
        options | {"progress": False},
        stop,
    )
    tasks = []
    groups = [np.arange(len(paths.units))] if is_whole_test else _groups(folds, paths)
    for number, members in enumerate(groups):
        names = [paths.units[i] for i in members]
        own = template.options | {"seed": int(stream(seed, "fold", str(number)).integers(2**32))}
        rest = sorted(set(training.units) - set(names))
        tasks.append(
            replace(
                template,
                training=training if is_whole_test else training.select(rest),
                held_out=paths.select(names),
                options=own,
            )
        )
    results = list(run_tasks(_run_fold, tasks, executor, "Folds" if options["progress"] else None))

    order = pd.MultiIndex.from_product([cuts, paths.units], names=["at", "unit"])
    table = pd.concat([rows.assign(fold=k) for k, (rows, _) in enumerate(results)]).reindex(order)
    notes = [
        (f"Fold {k}: {text}", kind)
        for k, (_, cautions) in enumerate(results)
        for text, kind in dict.fromkeys(cautions)
    ]
    for text, kind in notes:
        if kind is ConvergenceWarning:
            warn(text, kind)
    result = Backtest(
        table.drop(columns="is_due"),
        model.describe(),
        paths.time_name,
        level,
        alpha,
        seed,
        tuple(text for text, _ in notes),
        by_age=ages is not None,
    )
    _report_unscored(result, table["is_due"])
    return result


def _check_cuts(at: Any, ages: Any) -> Floats:
    if ages is not None and at is not _AT:
        raise ValueError("Give at, for fractions of life, or ages, but not both.")
    cuts = np.unique(queries("at", at) if ages is None else queries("ages", ages))
    if ages is None and not 0 < cuts[0] <= cuts[-1] < 1:
        raise ValueError(
            f"at must be fractions of life between 0 and 1, such as 0.5; it is {at!r}."
        )
    if np.isinf(cuts).any():
        raise ValueError("ages must be finite.")
    return cuts


def _stress_met(paths: Paths | Signals) -> dict[str, Any]:
    """Return the held-out units' actual schedule of stress, as the keyword of their future."""
    if isinstance(paths, Signals) or paths.stress is None or not paths.stress.is_stepped:
        return {}
    return {"stress": paths.stress_schedule()}


def _groups(folds: int | str | Mapping[Any, Any], paths: Paths | Signals) -> list[np.ndarray]:
    if isinstance(folds, str):
        check_choice("folds, if it is text,", folds, ["stress"])
        if isinstance(paths, Signals) or paths.stress is None or paths.stress.is_stepped:
            raise DataError(
                "folds='stress' needs readings with one stress for each unit. For a step-stress "
                "test, give each unit's group as a dict."
            )
        group = np.unique(paths.stress.last, axis=0, return_inverse=True)[1]
    elif isinstance(folds, Mapping | pd.Series):
        given = {unit_id(unit): group for unit, group in folds.items()}
        missing = [unit for unit in paths.units if unit not in given]
        if missing:
            raise DataError(f"folds gives no group for unit {listing(missing)}.")
        group = np.unique([str(given[unit]) for unit in paths.units], return_inverse=True)[1]
    else:
        check_count("folds", folds, 2)
        group = np.arange(len(paths.units)) % folds
        if isinstance(paths, Paths) and paths.groups is not None:  # each is spread over the folds
            group[np.argsort(paths.groups.index, kind="stable")] = group.copy()
    if not group.any():
        raise DataError("A backtest needs at least two groups of units.")
    return [np.flatnonzero(group == k) for k in range(group.max() + 1)]


def _given_lives(lives: Mapping[Any, float], paths: Paths | Signals) -> Floats:
    if not isinstance(lives, Mapping | pd.Series):
        raise TypeError(
            f"lives must be a dict or Series from unit to age at failure, not "
            f"{type(lives).__name__}."
        )
    given = {unit_id(unit): life for unit, life in lives.items()}
    actual = np.full(len(paths.units), np.inf)
    actual[paths.positions(given)] = np.array(list(given.values()), dtype=float)
    if (actual <= 0).any():
        raise DataError(
            f"lives must be above 0; see unit {listing(np.array(paths.units)[actual <= 0])}."
        )
    return np.where(np.isnan(actual), np.inf, actual)


def _run_fold(fold: _Fold) -> tuple[pd.DataFrame, list[Caution]]:
    held_out, tables = fold.held_out, {}
    with collecting_warnings() as cautions:
        try:
            fit = fold.fit()
        except DataError as error:
            if set(held_out.units) & set(fold.training.units):  # nothing is held out
                raise DataError(f"The readings up to stop cannot be fitted. {error}") from error
            raise DataError(
                f"With unit {listing(held_out.units)} held out, the rest cannot be fitted, so "
                f"more folds may be needed. {error}"
            ) from error
        lives = fold.lives
        if lives is None:
            lives = fit.forecaster.observed_lives(fold.threshold, fold.paths)
        ends = _record_ends(fold.paths, lives, fold.watched_until)
        own = fold.paths.positions(held_out.units)
        lives = lives[own]
        until = fold.watched_until[own]
        known = pd.DataFrame({"actual": lives, "read_until": until}, list(held_out.units))
        last = np.where(np.isfinite(lives), lives, until)  # at which it is known to work
        for cut in fold.cuts:
            cutoff = np.full(len(lives), cut) if fold.by_age or not cut else cut * lives
            is_due = cutoff < last if fold.by_age else np.isfinite(cutoff) & (cutoff > 0)
            early = is_due[held_out.unit_index] & (held_out.time <= cutoff[held_out.unit_index])
            tables[cut] = known.assign(is_due=is_due)
            if fold.from_birth and not cut:
                is_due = np.full(len(lives), fold.by_age) | np.isfinite(lives)
                rows = _newborn_rows(fit, fold, known, ends)[is_due]
                tables[cut] = known.assign(is_due=is_due).join(rows)
            elif early.any():
                remaining = fold.forecast(fit, held_out.keep(early))
                own_ends = ends
                if fold.conditions:  # nothing is forecast past the end of the covariates' future
                    last_age = remaining.summary()["age"] + remaining.horizon
                    own_ends = ends[last_age.index].clip(upper=last_age, axis=1)
                working = cut if fold.by_age else None
                rows = forecast_rows(remaining, known, own_ends, working, fold.level)
                tables[cut] = tables[cut].join(rows)
    return pd.concat(tables, names=["at", "unit"]), cautions


def _record_ends(paths: Paths | Signals, lives: Floats, until: Floats) -> pd.DataFrame:
    """Return a column of censoring times for each unit. They do not depend on any forecast."""
    is_censored = np.isinf(lives)
    ages = np.where(is_censored, until, lives)
    last = _FURTHEST * max(ages.max(), until.max())
    groups = stress_levels(paths) if isinstance(paths, Paths) else np.zeros(len(ages), np.intp)
    ends = censoring_times(ages, is_censored, groups, last)
    return pd.DataFrame(ends, columns=list(paths.units))


def _newborn_rows(fit: Any, fold: _Fold, known: pd.DataFrame, ends: pd.DataFrame) -> pd.DataFrame:
    """Score the life distribution of a new unit, at the stress that the held-out units share."""
    stress = fold.held_out.stress
    assert stress is not None
    level = dict(zip(stress.names, stress.last[0], strict=True))
    groups = fold.held_out.groups
    each = [
        fit.failure_time(fold.threshold, stress=level, group=label, draws=200)
        for label in ([None] if groups is None else groups.labels)
    ]
    lives = np.transpose([life.invert((np.arange(50) + 0.5) / 50).ravel() for life in each])
    life = each[0]
    remaining = RemainingLife(
        lives[:, np.zeros(len(known), np.intp) if groups is None else groups.index],
        units=list(known.index),
        ages=np.zeros(len(known)),
        horizon=min(life.horizon, 100 * float(fold.held_out.time.max())),
        time_name=life.time_name,
        failure=life.failure,
        rng=fit.record.streams("survival"),
    )
    return forecast_rows(remaining, known, ends, 0.0 if fold.by_age else None, fold.level)


def _report_unscored(result: Backtest, is_due: pd.Series) -> None:
    table = result.predictions
    if "median" not in table and result.by_age:
        raise DataError(
            "No unit can be scored: none is read both before and after a cut-off and still works "
            "then. Check the ages and the threshold."
        )
    if "median" not in table:
        raise DataError(
            f"No unit can be scored: {len(result.never_failed)} never fail, and the others have no "
            "reading by the cut-offs. Check the threshold, or give lives=."
        )
    is_scored = table["median"].notna()
    scored = set(table.index[is_scored].unique("unit"))
    never = "never failed, had no reading after a cut-off" if result.by_age else "never failed"
    for names, why in [
        ([unit for unit in result.never_failed if unit not in scored], never),
        (table.index[is_due & ~is_scored].unique("unit"), "had no reading by a cut-off"),
    ]:
        if len(names):
            warn(
                f"{units_named(names)} {why} and went unscored.",
                DataWarning,
            )
