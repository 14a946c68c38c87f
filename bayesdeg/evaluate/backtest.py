"""Test a path model's life predictions on units that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Starts
from bayesdeg.data.table import unit_id
from bayesdeg.errors import (
    Caution,
    ConvergenceWarning,
    DataError,
    DataWarning,
    check_count,
    check_data,
    check_level,
    check_positive,
    collecting_warnings,
    counted,
    listing,
    warn,
)
from bayesdeg.evaluate.scores import Backtest, score
from bayesdeg.intervals import queries
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.models.futures import FutureLike
from bayesdeg.models.model import Model
from bayesdeg.models.path_fit import PathFit
from bayesdeg.models.registry import MODELS
from bayesdeg.models.sampling import SamplerOptions, check_options
from bayesdeg.parallel import run_tasks
from bayesdeg.seeds import resolve_seed, stream


@dataclass(frozen=True)
class _Fold:
    """Everything that one worker needs."""

    model: Any
    training: Paths
    held_out: Paths
    threshold: ThresholdLike
    lives: Floats | None
    at: Floats
    level: float
    conditions: dict[str, Any]  # covariates and starts
    future: dict[str, Any]
    options: SamplerOptions


def backtest(
    model: Model,
    paths: Paths,
    threshold: ThresholdLike,
    *,
    at: Sequence[float] | float = (0.2, 0.5, 0.7, 0.9),
    folds: int | Mapping[Any, Any] = 4,
    level: float = 0.95,
    lives: Mapping[Any, float] | None = None,
    training: Paths | None = None,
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
        Any model that fits ``Paths``.
    paths : Paths
    threshold : float, str or callable
    at : list of float
        Predict from the readings up to these fractions of each unit's actual life.
    folds : int or dict
        How many groups the units are dealt into, in their order; or each unit's group.
    level : float
        The probability of the intervals that are tested.
    lives : dict, optional
        The actual ages at failure. By default, where the readings first cross the threshold.
        Units without one are trained on, counted and reported, but cannot be scored.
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

    Examples
    --------
    >>> import bayesdeg as bd
    >>> signals = bd.datasets.simulate_fpca(1, units=20, seed=1)
    >>> test = bd.backtest(bd.FPCAModel(), signals.paths, 10, folds=2, level=0.9, seed=1)
    >>> scores = test.summary()
    """
    if not issubclass(MODELS.get(type(model), object), PathFit):
        raise TypeError(
            f"backtest takes a model that fits Paths, such as FPCAModel(), not {model!r}."
        )
    check_data("paths", paths, Paths)
    training = paths if training is None else check_data("training", training, Paths)
    check_level(level)
    check_positive("alpha", alpha)
    fractions, options = np.unique(queries("at", at)), check_options(options)
    if not 0 < fractions[0] <= fractions[-1] < 1:
        raise ValueError(
            f"at must be fractions of life between 0 and 1, such as 0.5; it is {at!r}."
        )
    conditions: dict[str, Any] = {"covariates": covariates, "starts": starts}
    if not hasattr(model, "effects"):
        if any(given is not None for given in (covariates, starts, future)):
            raise ValueError(f"{type(model).__name__} takes no covariates, starts or future.")
        conditions = {}
    seed = resolve_seed(options["seed"])
    actual = None if lives is None else _given_lives(lives, paths)
    template = _Fold(
        model,
        training,
        paths,
        threshold,
        None,
        fractions,
        level,
        conditions,
        conditions | {"future": future} if conditions else {},
        options | {"progress": False},
    )
    tasks = []
    for number, members in enumerate(_groups(folds, paths)):
        names = [paths.units[i] for i in members]
        own = template.options | {"seed": int(stream(seed, "fold", str(number)).integers(2**32))}
        rest = sorted(set(training.units) - set(names))
        known = None if actual is None else actual[members]
        tasks.append(
            replace(
                template,
                training=training.select(rest),
                held_out=paths.select(names),
                lives=known,
                options=own,
            )
        )
    results = list(run_tasks(_run_fold, tasks, executor, "Folds" if options["progress"] else None))

    table = pd.concat([rows.assign(fold=k) for k, (rows, _) in enumerate(results)])
    order = pd.MultiIndex.from_product([fractions, paths.units], names=["at", "unit"])
    notes = [
        (f"Fold {k}: {text}", kind)
        for k, (_, cautions) in enumerate(results)
        for text, kind in dict.fromkeys(cautions)
    ]
    for text, kind in notes:
        if kind is ConvergenceWarning:
            warn(text, kind)
    result = Backtest(
        table.reindex(order),
        model._describe(),
        paths.time_name,
        level,
        alpha,
        seed,
        tuple(text for text, _ in notes),
    )
    _report_unscored(result)
    return result


def _groups(folds: int | Mapping[Any, Any], paths: Paths) -> list[np.ndarray]:
    if isinstance(folds, Mapping | pd.Series):
        given = {unit_id(unit): group for unit, group in folds.items()}
        missing = [unit for unit in paths.units if unit not in given]
        if missing:
            raise DataError(f"folds gives no group for unit {listing(missing)}.")
        group = np.unique([str(given[unit]) for unit in paths.units], return_inverse=True)[1]
    else:
        check_count("folds", folds, 2)
        group = np.arange(len(paths.units)) % folds
    if not group.any():
        raise DataError("A backtest needs at least two groups of units.")
    return [np.flatnonzero(group == k) for k in range(group.max() + 1)]


def _given_lives(lives: Mapping[Any, float], paths: Paths) -> Floats:
    if not isinstance(lives, Mapping | pd.Series):
        raise TypeError(
            f"lives must be a dict or Series from unit to age at failure, not "
            f"{type(lives).__name__}."
        )
    given = {unit_id(unit): life for unit, life in lives.items()}
    actual = np.full(len(paths.units), np.inf)
    actual[paths._positions(given)] = np.array(list(given.values()), dtype=float)
    if (actual <= 0).any():
        raise DataError(
            f"lives must be above 0; see unit {listing(np.array(paths.units)[actual <= 0])}."
        )
    return np.where(np.isnan(actual), np.inf, actual)


def _run_fold(fold: _Fold) -> tuple[pd.DataFrame, list[Caution]]:
    held_out, tables = fold.held_out, {}
    with collecting_warnings() as cautions:
        try:
            fit = fold.model.fit(fold.training, **fold.conditions, **fold.options)
        except DataError as error:
            raise DataError(
                f"With unit {listing(held_out.units)} held out, the rest cannot be fitted, so "
                f"more folds may be needed. {error}"
            ) from error
        lives = (
            fit._observed_lives(fit._threshold(fold.threshold), held_out)
            if fold.lives is None
            else fold.lives
        )
        actual = pd.Series(lives, list(held_out.units))
        for fraction in fold.at:
            cutoff = fraction * lives[held_out.unit_index]
            early = np.isfinite(cutoff) & (cutoff > 0) & (held_out.time <= cutoff)
            table = actual.to_frame("actual")
            if early.any():
                remaining = fit.remaining_life(fold.threshold, held_out._keep(early), **fold.future)
                table = table.join(score(remaining, actual, fold.level))
            tables[fraction] = table
    return pd.concat(tables, names=["at", "unit"]), cautions


def _report_unscored(result: Backtest) -> None:
    table = result.predictions
    if "median" not in table:
        raise DataError(
            f"No unit can be scored: {len(result.never_failed)} never fail, and the others have no "
            "reading by the cut-offs. Check the threshold, or give lives=."
        )
    early = table.index[table["median"].isna() & np.isfinite(table["actual"])].unique("unit")
    for names, why in [
        (result.never_failed, "never failed"),
        (early, "had no reading by a cut-off"),
    ]:
        if len(names):
            warn(
                f"{counted(len(names), 'unit')} ({listing(names)}) {why} and went unscored.",
                DataWarning,
            )
