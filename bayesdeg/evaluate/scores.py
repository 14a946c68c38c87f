"""How well predicted lives matched the actual ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats
from bayesdeg.errors import check_choice, counted
from bayesdeg.life import RemainingLife

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        .assign(crps=crps(np.minimum(remaining._left, remaining.horizon), left))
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
        """Return a row for each fraction of life.

        ``median_error`` is of ``|predicted - actual| / actual`` life, so 0.02 is 2%. ``coverage``
        is the share of intervals that held the actual life, ``width`` their median width and
        ``crps`` the mean score, both in the data's time unit. ``alpha_lambda`` is the share of
        medians within ``alpha`` of the remaining life, and ``units`` how many were scored.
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
        """Draw the ``"error"``, the ``"coverage"``, or ``"alpha_lambda"`` accuracy's cone."""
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
