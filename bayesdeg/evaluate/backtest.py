"""Test a path model's life predictions on units that it has not seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import pandas as pd

from bayesdeg.core.conditions import FutureLike
from bayesdeg.core.model import PathModel
from bayesdeg.core.sampling import SamplerOptions, check_options
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Starts
from bayesdeg.data.tables.table import unit_id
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
    counted,
    listing,
    warn,
)
from bayesdeg.life import RemainingLife
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.parallel import run_tasks

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    model: PathModel,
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
    if not isinstance(model, PathModel):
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
    if not model.conditioned:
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
        model.describe(),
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
            fit = fold.model.fit(fold.training, **fold.conditions, **fold.options)
        except DataError as error:
            raise DataError(
                f"With unit {listing(held_out.units)} held out, the rest cannot be fitted, so "
                f"more folds may be needed. {error}"
            ) from error
        lives = fold.lives
        if lives is None:
            lives = fit.forecaster.observed_lives(fold.threshold, held_out)
        actual = pd.Series(lives, list(held_out.units))
        for fraction in fold.at:
            cutoff = fraction * lives[held_out.unit_index]
            early = np.isfinite(cutoff) & (cutoff > 0) & (held_out.time <= cutoff)
            table = actual.to_frame("actual")
            if early.any():
                remaining = fit.remaining_life(fold.threshold, held_out.keep(early), **fold.future)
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


def crps(draws: Floats, actual: Floats) -> Floats:
    """Return the continuous ranked probability score of each column of (draw, unit)."""
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return np.abs(draws - actual).mean(axis=0) - weights @ np.sort(draws, axis=0)


def score(remaining: RemainingLife, actual: pd.Series, level: float) -> pd.DataFrame:
    """Return each unit's predicted age at failure and its CRPS, which stops at the horizon."""
    table = remaining.summary(level)
    left = np.minimum(actual[table.index] - table["age"], remaining.horizon).to_numpy()
    ages = table[["median", "lower", "upper"]].add(table["age"], axis=0)
    return (
        table[["age"]]
        .join(ages)
        .assign(crps=crps(np.minimum(remaining.samples, remaining.horizon), left))
    )


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of ``bayesdeg.backtest``.

    Attributes
    ----------
    predictions : DataFrame
        By ``at`` and unit: the ``actual`` life, the ``age`` at the last reading used, the
        ``median``, ``lower`` and ``upper`` predicted life, its ``crps``, and the ``fold``.
    notes : tuple of str
        The cautions that the folds' fits and predictions gave.
    """

    predictions: pd.DataFrame
    model: str
    time_name: str
    level: float
    alpha: float
    seed: int
    notes: tuple[str, ...]

    @property
    def never_failed(self) -> tuple[str, ...]:
        """The units with no actual life."""
        return tuple(self.predictions.index[np.isinf(self.predictions["actual"])].unique("unit"))

    def summary(self) -> pd.DataFrame:
        """Return the scores.

        Returns
        -------
        DataFrame
            By fraction of life. ``median_error`` is of ``|predicted - actual| / actual`` life, so
            0.02 is 2%. ``coverage`` is the share of intervals that held the actual life, ``width``
            their median width and ``crps`` the mean score, both in the data's time unit.
            ``alpha_lambda`` is the share of medians within ``alpha`` of the remaining life, and
            ``units`` how many were scored.
        """
        rows = self._scored
        miss = (rows["median"] - rows["actual"]).abs()
        left = rows["actual"] * (1 - rows.index.get_level_values("at"))
        columns = {
            "median_error": (miss / rows["actual"]).groupby("at").median(),
            "coverage": rows["actual"].between(rows["lower"], rows["upper"]).groupby("at").mean(),
            "width": (rows["upper"] - rows["lower"]).fillna(np.inf).groupby("at").median(),
            "crps": rows["crps"].groupby("at").mean(),
            "alpha_lambda": (miss <= self.alpha * left).groupby("at").mean(),
            "units": miss.groupby("at").size(),
        }
        table = pd.DataFrame(columns).reindex(self.predictions.index.unique("at"))
        return table.assign(units=table["units"].fillna(0).astype(int))

    def plot(self, kind: str = "error", *, ax: Axes | None = None) -> Axes:
        """Draw the scores against the fraction of life.

        Parameters
        ----------
        kind : {"error", "coverage", "alpha_lambda"}
            The last is each unit's prediction in the cone of accuracy.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots import evaluation

        check_choice("kind", kind, ["error", "coverage", "alpha_lambda"])
        if kind == "coverage":
            return evaluation.plot_coverage(self.summary(), self.level, self.model, ax)
        if kind == "error":
            return evaluation.plot_errors(self._scored, ax)
        return evaluation.plot_cone(self._scored, self.alpha, ax)

    @property
    def _scored(self) -> pd.DataFrame:
        return self.predictions.dropna(subset="median")

    def __repr__(self) -> str:
        lines = [
            f"Backtest of {self.model}, with {100 * self.level:g}% intervals in {self.time_name}"
        ]
        lines.append(self.summary().to_string(float_format="{:.4g}".format))
        if self.never_failed:
            lines.append(
                f"{counted(len(self.never_failed), 'unit')} never failed and went unscored"
            )
        if self.notes:
            lines.append(f"{counted(len(self.notes), 'caution')} in .notes")
        return "\n".join(lines)
