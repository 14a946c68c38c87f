"""Score predicted lives against actual ones, some of which may outlast their records."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.errors import check_choice, counted
from bayesdeg.life import RemainingLife
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import quantiles, tails
from bayesdeg.numerics.scores import crps, interval_score, share_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def forecast_rows(
    remaining: RemainingLife,
    known: pd.DataFrame,
    ends: pd.DataFrame,
    working: float | None,
    level: float,
) -> pd.DataFrame:
    """Return each unit's predicted age at failure, and its scores.

    ``known`` has its ``actual`` life and the age that it was ``read_until``, and ``ends`` a column
    of its ``censoring_times``. All are known to work at the age ``working``. That is None if they
    were chosen for having failed, and the scores are then of the forecast given as much.
    """
    age = remaining.summary()["age"]
    rows = {}
    for unit, left in zip(age.index, remaining.samples.T, strict=True):
        lives = age[unit] + left
        (actual, read_until) = known.loc[unit]
        if lives.max() > (working or 0):
            lives = lives[lives > (working or 0)]
        median, lower, upper = quantiles(lives, [0.5, *tails(level)])
        own_ends, counts = np.unique(ends[unit], return_counts=True)
        scores = [_scores(lives, actual, end, level, working is None) for end in own_ends]
        mean_crps, mean_interval_score = np.average(scores, axis=0, weights=counts)
        seen = actual if np.isfinite(actual) else read_until
        rows[unit] = {
            "age": age[unit],
            "median": median,
            "lower": lower,
            "upper": upper,
            "crps": mean_crps,
            "interval_score": mean_interval_score,
            "p_earlier": np.mean(lives <= seen),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _scores(
    lives: Floats, actual: float, end: float, level: float, is_truncated: bool
) -> tuple[float, float]:
    """Return the CRPS and the interval score of a forecast, for a record that stops at ``end``."""
    if is_truncated and lives.min() <= end:
        lives = lives[lives <= end]
    lower, upper = np.minimum(quantiles(lives, tails(level)), end)
    outcome = min(actual, end)
    return (
        crps(np.minimum(lives, end)[:, None], np.array([outcome]))[0],
        interval_score(lower, upper, outcome, level),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of ``bayesdeg.backtest``.

    Attributes
    ----------
    predictions : DataFrame
        By cut-off (``at``) and unit. It has the ``actual`` life, infinite for a unit that outlives
        the age that it was ``read_until``; the ``age`` at the last reading used; the ``median``,
        ``lower`` and ``upper`` predicted life; its ``crps`` and ``interval_score``; ``p_earlier``,
        the predicted probability of failing before the unit did, or before its record ended; and
        the ``fold``.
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
    by_age: bool = False  # the cut-offs are ages, and not fractions of life

    @property
    def never_failed(self) -> tuple[str, ...]:
        """The units with no actual life."""
        return tuple(self.predictions.index[np.isinf(self.predictions["actual"])].unique("unit"))

    def summary(self) -> pd.DataFrame:
        """Return the scores.

        Returns
        -------
        DataFrame
            By cut-off. ``median_error`` is of ``|predicted - actual| / actual`` life, as a share,
            and ``alpha_lambda`` is the share of medians within ``alpha`` of the remaining life.
            Both are of the units that failed, so they favour short forecasts if others did not.
            ``coverage`` is the share of intervals that held the actual life, and ``width`` their
            median width. ``crps`` and ``interval_score`` are mean scores in the data's time unit.
            Lower is better, and they allow for censoring, so rank models by them. ``units`` is how
            many were scored, and with ``ages`` or ``stop``, ``censored`` is how many of them
            outlived their records.
        """
        rows, failed = self._scored, self._failed
        miss = (failed["median"] - failed["actual"]).abs()
        left = failed["actual"] * (1 - self._shares_seen)
        is_censored = np.isinf(rows["actual"])
        (low, high) = tails(self.level)
        chance = self._below(high) - self._below(low)
        held = chance.where(is_censored, 1.0 * rows["actual"].between(rows["lower"], rows["upper"]))
        columns = {
            "median_error": (miss / failed["actual"]).groupby("at").median(),
            "coverage": held.groupby("at").mean(),
            "width": (rows["upper"] - rows["lower"]).fillna(np.inf).groupby("at").median(),
            "crps": rows["crps"].groupby("at").mean(),
            "alpha_lambda": (miss <= self.alpha * left).groupby("at").mean(),
            "units": rows.groupby("at").size(),
            "interval_score": rows["interval_score"].groupby("at").mean(),
        }
        if self.by_age:
            columns["censored"] = is_censored.groupby("at").sum()
        table = pd.DataFrame(columns).reindex(self.predictions.index.unique("at"))
        counts = table.columns.intersection(["units", "censored"])
        return table.assign(**{name: table[name].fillna(0).astype(int) for name in counts})

    def calibration(self) -> pd.DataFrame:
        """Return how many lives ended before each predicted quantile.

        Returns
        -------
        DataFrame
            By probability, a column for each cut-off: the share of lives. It should equal the
            probability. A larger share means that units failed sooner than predicted.
        """
        shares = {p: self._below(p).groupby("at").mean() for p in np.arange(1, 20) / 20}
        return pd.DataFrame(shares).T.rename_axis("probability")

    def plot(self, kind: str = "error", *, ax: Axes | None = None) -> Axes:
        """Draw the scores against the cut-off, or the calibration.

        Parameters
        ----------
        kind : {"error", "coverage", "alpha_lambda", "calibration"}
            "alpha_lambda" is each unit's prediction in the cone of accuracy.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots import evaluation

        check_choice("kind", kind, ["error", "coverage", "alpha_lambda", "calibration"])
        time_name = self.time_name if self.by_age else None
        if kind == "calibration":
            return evaluation.plot_calibration(self.calibration(), time_name, ax)
        if kind == "coverage":
            return evaluation.plot_coverage(self.summary(), self.level, self.model, time_name, ax)
        if self._failed.empty:
            raise ValueError(f"No scored unit failed, so there is no {kind} to draw.")
        if kind == "error":
            return evaluation.plot_errors(self._failed, time_name, ax)
        return evaluation.plot_cone(self._failed.assign(seen=self._shares_seen), self.alpha, ax)

    @property
    def _scored(self) -> pd.DataFrame:
        return self.predictions.dropna(subset="median")

    @property
    def _failed(self) -> pd.DataFrame:
        return self._scored[np.isfinite(self._scored["actual"])]

    @property
    def _shares_seen(self) -> pd.Series:
        """The share of its life at which each unit that failed was cut."""
        cuts = pd.Series(self._failed.index.get_level_values("at"), self._failed.index)
        return cuts / self._failed["actual"] if self.by_age else cuts

    def _below(self, probability: float) -> pd.Series:
        rows = self._scored
        is_censored = np.isinf(rows["actual"].to_numpy())
        return pd.Series(
            share_below(rows["p_earlier"].to_numpy(), is_censored, probability), rows.index
        )

    def __repr__(self) -> str:
        lines = [
            f"Backtest of {self.model}, with {100 * self.level:g}% intervals in {self.time_name}"
        ]
        lines.append(self.summary().to_string(float_format="{:.4g}".format))
        if self.never_failed and not self.by_age:
            lines.append(
                f"{counted(len(self.never_failed), 'unit')} never failed and went unscored"
            )
        if self.notes:
            lines.append(f"{counted(len(self.notes), 'caution')} in .notes")
        return "\n".join(lines)
