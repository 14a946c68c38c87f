"""Every path model's forecasts of real lives beside surpyval's, for new units and stopped tests."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from bayesdeg.life.turnbull import kaplan_meier
from bayesdeg.numerics.scores import interval_score
from validation import data
from validation.runner import Rows, Study

LEVEL = 0.9
_AT, _FOLDS = [0.3, 0.5, 0.7, 0.9], 4
_STOP = 0.6  # of the median life
_SHORT = 0.8  # of the way to the threshold, at which records are cut so that none fails
_LONGEST = 3.0  # actual lives, at which a forecast is cut

# Each threshold is one that most units cross.
SETS: dict[str, tuple[Callable[[], bd.Paths], float]] = {
    "Cracks": (data.cracks, 1.25),
    "Virkler": (partial(data.virkler, step=10_000, end=320_000), 40),
    "Lasers": (data.lasers, 6),
    "Coatings": (lambda: data.coating()[0], -0.3),
    "Cells": (data.cells, 0.85),
}
MODELS = {
    "AutoModel": bd.AutoModel(),
    "StateSpaceModel": bd.StateSpaceModel(),
    "FPCAModel": bd.FPCAModel(),
    "FrailtyModel": bd.FrailtyModel(),
    "ProcessModel": bd.ProcessModel(),
    "ParametricPathModel": bd.ParametricPathModel(),
}
_PEERS = ["wiener", "linear", "quadratic", "offset-exponential", "best"]


def observed_lives(paths: bd.Paths, threshold: float) -> pd.Series:
    """Return when the readings first cross, for the units whose readings do."""
    lives = paths.lifetimes(threshold)
    return pd.Series(lives.time, lives.units)[lives.failed]


def _scores(protocol: str, ages: Any) -> dict[str, Any]:
    """Score rows of the lower, median and upper forecast, and the actual life."""
    ages = np.asarray(ages, float)
    lower, median, upper = np.minimum(ages[:, :3] / ages[:, 3:], _LONGEST).T
    scores = [interval_score(low, high, 1, LEVEL) for low, high in zip(lower, upper, strict=True)]
    return {
        "protocol": protocol,
        "coverage": np.mean((lower <= 1) & (upper >= 1)),
        "score": 100 * np.mean(scores),
        "error": 100 * np.mean(np.abs(median - 1)),
    }


def _ours(model: Any, name: str, _: int) -> Rows:
    read, threshold = SETS[name]
    paths, rows = read(), []
    lives = observed_lives(paths, threshold)
    protocols: dict[str, Any] = {
        "new units": {"at": _AT, "folds": _FOLDS},
        "early stop": {"stop": _STOP * lives.median()},
    }
    for protocol, cuts in protocols.items():
        test = bd.backtest(
            model, paths, threshold, lives=lives, level=LEVEL, seed=1, progress=False, **cuts
        )
        table = test.predictions.dropna(subset="median").query("actual < inf")
        rows.append(_scores(protocol, table[["lower", "median", "upper", "actual"]]))
    return rows


def _peer_ages(
    kind: str, training: bd.Paths, threshold: float, asked: list[bd.Paths], lives: pd.Series
) -> list[list[float]]:
    """Fit one of surpyval's models, and forecast each unit that is asked about."""
    from surpyval.degradation import DegradationAnalysis, WienerProcess

    sign, tails = np.sign(threshold - training.value[0]), [(1 - LEVEL) / 2, 0.5, (1 + LEVEL) / 2]
    columns = training.time, sign * training.value, training.unit_index
    if kind == "wiener":
        fit = WienerProcess.fit(*columns, threshold=sign * threshold)
    else:
        fit = DegradationAnalysis.fit(*columns, threshold=sign * threshold, path=kind)
    rows = []
    for seen in asked:
        for unit, own in zip(seen.units, seen.slices, strict=True):
            time, level = seen.time[own], sign * seen.value[own]
            if kind == "wiener":
                left = fit.predict_rul(level[-1], alpha_ci=1 - LEVEL)
                ages = time[-1] + np.sort([left.rul, *left.rul_interval])
            else:
                drawn = fit.predict_rul(time, level, random_state=1, n_samples=1000).samples
                ages = np.quantile(drawn.clip(time[-1]), tails, method="lower")
            rows.append([*ages, lives[unit]])
    return rows


def _peer(name: str, _: int) -> Rows:
    """Return, for each protocol, the scores of surpyval's model that did best there."""
    read, threshold = SETS[name]
    paths = read()
    lives, fold = observed_lives(paths, threshold), paths.unit_index % _FOLDS
    life, stop = lives.reindex(paths.ids).to_numpy(), _STOP * lives.median()
    splits = {
        "new units": [
            (fold != k, [(fold == k) & (paths.time <= share * life) for share in _AT])
            for k in range(_FOLDS)
        ],
        "early stop": [(paths.time <= stop, [(paths.time <= stop) & (life > stop)])],
    }
    best = []
    for protocol, parts in splits.items():
        tried = []
        for kind in _PEERS:
            with suppress(ValueError):  # with which it refuses some data
                ages = [
                    _peer_ages(kind, paths.keep(fit), threshold, [*map(paths.keep, asked)], lives)
                    for fit, asked in parts
                ]
                tried.append(_scores(protocol, np.vstack(ages)))
        best.append(min(tried, key=lambda row: row["score"]))
    return best


def _population(name: str, _: int) -> Rows:
    """Return the median life over the observed one, and the largest gap between the curves."""
    read, threshold = SETS[name]
    paths = read()
    lives = paths.lifetimes(threshold)
    ages, shares = kaplan_meier(lives.time, lives.failed)
    start = np.median(paths.value[paths.bounds[:-1]])
    progress = pd.Series((paths.value - start) / (threshold - start))
    is_short = progress.groupby(paths.unit_index).cummax().to_numpy() < _SHORT
    row = {}
    for label in ("AutoModel", "StateSpaceModel"):
        for words, seen in {"": paths, ", none failed": paths.keep(is_short)}.items():
            life = MODELS[label].fit(seen, seed=1, progress=False).failure_time(threshold)
            median = life.quantile(0.5)["estimate"].item() / np.interp(0.5, shares, ages)
            gap = np.abs(life.cdf(ages)["estimate"].to_numpy() - shares).max()
            row[f"`{label}`{words}"] = f"{median:.2f}, {gap:.2f}"
    return [row]


POPULATIONS: dict[str, Study] = {name: partial(_population, name) for name in SETS}
FORECASTS: dict[tuple[str, str], Study] = {
    (f"`{label}`", name): partial(_ours, model, name)
    for label, model in MODELS.items()
    for name in SETS
} | {("surpyval's best", name): partial(_peer, name) for name in SETS}


def summarise(results: dict[tuple[str, str], pd.DataFrame], protocol: str) -> pd.DataFrame:
    """Return one protocol's cells by model and data set, with the best score of each set bold."""
    rows = pd.DataFrame(
        {key: table.set_index("protocol").loc[protocol] for key, table in results.items()}
    ).T
    best = rows["score"] == rows["score"].groupby(level=1).transform("min")
    cells = [
        f"{row.coverage:.2f}, {'**' * is_best}{row.score:.1f}{'**' * is_best}, {row.error:.1f}"
        for row, is_best in zip(rows.itertuples(), best, strict=True)
    ]
    table = pd.Series(cells, rows.index).unstack()
    return table.loc[rows.index.unique(0), list(SETS)].rename_axis("Model")
