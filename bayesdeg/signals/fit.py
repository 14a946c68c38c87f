"""A fitted signal model: its forecasts, and how it explains them."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core.calendar import calendar_of, from_last_records
from bayesdeg.core.checks import Check, start_checks, warn_of
from bayesdeg.core.contents import ReportContents
from bayesdeg.core.fleet import affordable, by_pieces, unit_pieces
from bayesdeg.core.inference_data import LIFE_ALONE, Observations
from bayesdeg.core.mixture import MixtureFit
from bayesdeg.core.questions import Question
from bayesdeg.data import Lifetimes, Signals
from bayesdeg.errors import (
    DataError,
    check_count,
    check_data,
    collecting_warnings,
    extrapolating,
    listing,
    units_named,
)
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.residuals import deviance_residuals, nelson_aalen
from bayesdeg.life.turnbull import kaplan_meier
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.parallel import one_blas_thread
from bayesdeg.paths.trials import LEVEL
from bayesdeg.signals import checks
from bayesdeg.signals.explanation import histories, importance
from bayesdeg.signals.matching import Monitored
from bayesdeg.signals.mixture import Mixture, Piece, draw_remaining
from bayesdeg.signals.preparation import Preparation, Prepared
from bayesdeg.signals.tracks import Tracks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AGE = "age alone"  # the part that takes no notice of the signals

_DRAWS = 2000


class SignalFit(MixtureFit):
    """The result of ``SignalModel.fit``.

    In ``candidates``, ``score`` is the mean negative log density of held-out lives.
    """

    questions = ("failure_time", "remaining_life")

    @cached_property
    def data(self) -> Signals:
        """The readings that were fitted."""
        return Signals.from_dataset(self.record.data["signals"])

    @cached_property
    def lifetimes(self) -> Lifetimes:
        """The lives that were fitted."""
        return Lifetimes.from_dataset(self.record.data["lifetimes"])

    @property
    def held_out(self) -> pd.DataFrame:
        """Forecasts of the fitted units, each by fits that had not seen it.

        By unit, a row for each ``age`` that it was forecast from: the ``median``, ``lower`` and
        ``upper`` age at failure, with 90% intervals; the ``actual`` one, or its last if it has not
        ``failed``; and ``p_earlier``, the forecast's probability of less. The same cases calibrated
        and weighted the parts, so they are a little optimistic.
        """
        table = self.record.data["held_out"].to_dataframe()
        unit = table.pop("unit_index").to_numpy()
        lives = self._monitored.lives
        table = table.assign(actual=lives.time[unit], failed=lives.failed[unit])
        return table.set_axis(pd.Index(np.array(lives.units)[unit], name="unit"))

    def failure_time(
        self, *, horizon: float | None = None, draws: int | None = None
    ) -> LifeDistribution:
        """Return the life distribution of a new unit.

        It has no signals yet, so this is a lognormal or Weibull fit to the lifetimes alone.

        Parameters
        ----------
        horizon : float, optional
            Lives beyond this count as infinite.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        LifeDistribution
        """
        with collecting_warnings():  # its checks follow, in this fit's words
            life = self.members[AGE].failure_time(horizon=horizon, draws=draws)
        lives = self.lifetimes
        ages, shares = kaplan_meier(lives.time, lives.failed)
        observed = None if lives.entry.any() else pd.Series(shares, ages)
        return life.beside(observed, warn_of(self.life_checks(None)))

    def remaining_life(
        self,
        units: Signals | None = None,
        *,
        as_of: object = None,
        horizon: float | None = None,
        draws: int | None = None,
        executor: Executor | None = None,
    ) -> RemainingLife:
        """Return the time left to each unit, given that it works now.

        Parameters
        ----------
        units : Signals, optional
            Readings of any units, whose time counts from their last. One reading is enough, and
            nothing is refitted. By default the answer is for the fitted units that still run, from
            their ages in the lifetimes.
        as_of : date or float, optional
            Count from this date, and not from each unit's last record. The time between carries
            its risk. For data without dates it is a number, on the clock of their times.
        horizon : float, optional
            Remaining lives beyond this count as infinite.
        draws : int, optional
            The number of lives to draw for each unit; by default 2,000.
        executor : concurrent.futures.Executor, optional
            Takes the units in pieces. The results do not depend on it.

        Returns
        -------
        RemainingLife

        Warns
        -----
        DataWarning
            If a unit's signals are unlike the fitted ones, stick, or end in a spike; or if one of
            the fit's own checks failed.
        ExtrapolationWarning
            If units outlive the fitted failures, or meet other conditions.
        """
        asked, ages = self._running() if units is None else (units, None)
        tracks, notes = self._checked_tracks(asked)
        ages = asked.ages if ages is None else ages
        calendar = calendar_of(asked, as_of, ages)
        horizon = from_last_records(calendar, horizon)
        draws, cut = affordable(draws, _DRAWS, draws or _DRAWS, len(ages))
        mixture = self._mixture(draws)

        def piece(part: slice) -> Piece:
            own = tracks.take(np.arange(part.start, part.stop))
            known = np.maximum(ages[part] / self._typical_life, own.age[own.lasts])
            return Piece(mixture, own, asked.units[part], known, self.record.streams, draws)

        lives = np.empty((draws, len(ages)))
        for part, left in by_pieces(draw_remaining, piece, unit_pieces(len(ages), draws), executor):
            lives[:, part] = ages[part] + self._typical_life * left
        return RemainingLife(
            lives,
            units=asked.units,
            ages=ages,
            horizon=np.inf if horizon is None else horizon,
            time_name=self.data.time_name,
            failure="failure",
            rng=self.record.streams("survival"),
            notes=notes + cut + self._note_ages(asked, np.median(lives, axis=0)),
            renewal=self.failure_time,
            calendar=calendar,
        )

    def health(self, units: Signals | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Return each unit's health index over time: the share of its life that is left.

        It is 1 when new and 0 at failure. Each value rests on the readings up to then.

        Parameters
        ----------
        units : Signals, optional
            By default, all the fitted units.
        level : float
            The probability of the band.

        Returns
        -------
        DataFrame
            By unit and age, for at most 40 of its ages: ``estimate`` (the median), ``lower`` and
            ``upper``.
        """
        table = self._histories(self.data if units is None else units, level)
        return table / table.add(table.index.get_level_values(1), axis=0)

    def life_history(self, unit: object, *, level: float = 0.95) -> pd.DataFrame:
        """Return one unit's predicted age at failure as its readings arrived (at most 40 times).

        Parameters
        ----------
        unit : str or Signals
            A fitted unit's id, or the readings of one unit. For an honest history it should not
            have been fitted.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By the age of the last reading used: the ``median``, ``lower`` and ``upper`` age at
            failure.
        """
        one = unit if isinstance(unit, Signals) else self.data.select([unit])
        if len(one.units) != 1:
            raise ValueError(f"Give one unit, not {len(one.units)}: see signals.select.")
        table = self._histories(one, level).droplevel(0).rename(columns={"estimate": "median"})
        return table.add(table.index, axis=0)

    def importance(self) -> pd.Series:
        """Return how much of the forecast each signal carries.

        Each in turn is held at the level at which the fitted units begin. Signals that tell the
        same share the credit.

        Returns
        -------
        Series
            By signal, the largest first: the mean shift of the fitted units' median remaining life.
        """
        return self._importance.copy()

    def plot(self, *, most: int = 20, ax: Axes | None = None) -> Axes:
        """Draw ``importance``: which signals carry the forecast.

        Parameters
        ----------
        most : int
            How many signals to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.signals import plot_importance

        check_count("most", most, 1)
        return plot_importance(self._importance, self.data.time_name, most, ax)

    def plot_health(
        self,
        units: Signals | None = None,
        *,
        level: float = 0.95,
        most: int = 5,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``health`` for the units that have least time left.

        Parameters
        ----------
        units : Signals, optional
            By default the fitted units that still run, or all of them if none does.
        level : float
            The probability of the bands.
        most : int
            How many units to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.signals import plot_health

        check_count("most", most, 1)
        if units is None:
            units = self.data if self.lifetimes.failed.all() else self._running()[0]
        with collecting_warnings():  # those of the units that are shown follow
            soonest = self.remaining_life(units, draws=200).quantile(0.5)[0.5].nsmallest(most).index
        return plot_health(self.health(units.select(soonest), level=level).loc[soonest], level, ax)

    def plot_life_history(
        self, unit: object, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw ``life_history``: the interval narrowing as readings arrive.

        Parameters
        ----------
        unit, level
            As for ``life_history``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_life_history

        table = self.life_history(unit, level=level)
        actual = np.inf
        if not isinstance(unit, Signals):
            lives = self._monitored.lives
            actual = np.where(lives.failed, lives.time, np.inf)[self.data.positions([unit])[0]]
        return plot_life_history(table, actual, level, ax)

    def plot_predictive(self, *, level: float = LEVEL, ax: Axes | None = None) -> Axes:
        """Draw the ``held_out`` forecasts of the units that failed, against what happened.

        Parameters
        ----------
        level : float
            It has no effect: the intervals that were kept are of 90%, as the plot says.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.signals import plot_held_out

        return plot_held_out(self.held_out.query("failed"), self.data.time_name, LEVEL, ax)

    def residuals(self) -> pd.DataFrame:
        """Return how far each life was from its ``held_out`` forecasts.

        Returns
        -------
        DataFrame
            A row for each forecast: ``unit``, ``time``, ``failed``; ``hazard``, the cumulative
            hazard from then on (the Cox-Snell residual); and ``residual``, the deviance residual,
            which is large for an early failure and negative for a long life.
        """
        table = self.held_out.reset_index().rename(columns={"age": "time"})
        hazard = -np.log1p(-table["p_earlier"].to_numpy())
        residual = deviance_residuals(hazard, table["failed"].to_numpy())
        return table[["unit", "time", "failed"]].assign(hazard=hazard, residual=residual)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw the Cox-Snell residuals against their own Nelson-Aalen cumulative hazard.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_hazard_residuals

        hazard, failed = (self.residuals()[name].to_numpy() for name in ("hazard", "failed"))
        return plot_hazard_residuals(nelson_aalen(hazard, failed, np.ones(len(hazard), int)), ax)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return self.data, self.lifetimes

    @property
    def observations(self) -> Observations:
        """The lives, as the part that knows no signals sees them."""
        return replace(self.members[AGE].observations, point=LIFE_ALONE)

    @property
    def draw_order(self) -> Ints | None:
        """That of the parts."""
        return self.members[AGE].draw_order

    def arviz_draws(self) -> dict[str, xr.Dataset]:
        """Return all the parts' parameters side by side, and whether any part diverged."""
        each = [fit.arviz_draws() for fit in self.members.values()]
        groups = {
            name: xr.merge([one[name] for one in each], combine_attrs="drop_conflicts")
            for name in ("posterior", "log_prior")
        }
        statistics = [
            one["sample_stats"].drop_vars(set(one["sample_stats"]) - {"diverging"}) for one in each
        ]
        return groups | {"sample_stats": xr.concat(statistics, "part").any("part")}

    def describe(self) -> list[str]:
        """Say what was fitted, and what was set aside."""
        used = checks.signals_check(self._preparation, self._prepared).finding
        return [self.data.describe(), self.lifetimes.describe(), used.removesuffix(".")]

    def quick_checks(self) -> list[Check]:
        """Check the signals, the failures and the held-out forecasts."""
        notes = self.record.run["notes"]
        return [
            checks.signals_check(self._preparation, self._prepared),
            Check("matching", " ".join(notes) or "The signals and the lifetimes match."),
            checks.stuck_check(self.data, self._preparation.names, self._prepared),
            *self._forecast_checks,
        ]

    def life_checks(self, threshold: Any) -> list[Check]:
        """Compare a new unit's life with the fitted lives."""
        remedy = (
            "Look at life.plot(). Remaining lives, which use the signals, may hold all the same."
        )
        return super().life_checks(threshold) + [
            check if check.ok else replace(check, remedy=remedy)
            for check in self.members[AGE].quick_checks()
            if check.name == "life"
        ]

    def report_contents(self, question: Question) -> ReportContents:
        """Report a new unit's life, the remaining lives, and what they rest on."""
        units = question.keywords.get("units")
        health = partial(self.plot_health, units, level=question.level)
        figures = [("Which signals carry the forecast.", self.plot)]
        contents = ReportContents(
            figures,
            question.ask("failure_time"),
            sentences=[f"The forecasts rest most on {listing(self._importance.index[:3])}."],
            evidence=[check.finding for check in self._forecast_checks if check.ok],
        )
        if units is None and self.lifetimes.failed.all():
            return replace(
                contents, sentences=["Every unit has failed already.", *contents.sentences]
            )
        return replace(
            contents,
            figures=[*figures, ("The health of the units that have least time left.", health)],
            remaining=question.ask("remaining_life"),
        )

    @cached_property
    def _monitored(self) -> Monitored:
        return Monitored(self.data, self.lifetimes)

    @cached_property
    def _preparation(self) -> Preparation:
        return Preparation.saved(self.record.constants, self.data)

    @property
    def _typical_life(self) -> float:
        return self._preparation.limits.typical_life

    @cached_property
    def _prepared(self) -> Prepared:
        return self._preparation.apply(self.data)

    @cached_property
    def _usual(self) -> checks.Usual:
        return checks.Usual.of(self._prepared)

    @cached_property
    def _forecast_checks(self) -> list[Check]:
        scores = self.candidates["score"]
        return [
            checks.failures_check(self._monitored.lives.failed),
            *checks.sample_checks(self._monitored, "regression" not in scores),
            checks.held_out_check(self.held_out, scores[AGE] - scores.min()),
        ]

    def _mixture(self, most: int) -> Mixture:
        return Mixture.of(
            list(self.law.values()), self.candidates["weight"][list(self.law)].to_numpy(), most
        )

    def _running(self) -> tuple[Signals, Floats]:
        """Return the signals of the fitted units that still run, and their ages."""
        lives = self.lifetimes
        if lives.failed.all():
            raise DataError(
                "Every fitted unit has failed, so none has a remaining life. Give the signals of "
                "those in service as units=, or see failure_time."
            )
        return self._monitored.running(), lives.time[~lives.failed]

    @one_blas_thread()
    def _checked_tracks(self, units: Signals) -> tuple[Tracks, list[str]]:
        """Prepare units for a forecast, and warn of what speaks against one."""
        self.data.provenance.check(check_data("units", units, Signals).provenance)
        prepared = self._preparation.apply(units)
        names = self._preparation.names
        tracks = prepared.tracks
        if prepared.is_silent.any():
            tracks = self._preparation.with_blind_steps(
                prepared, self._importance[list(names)].to_numpy()
            )
        found = checks.latest_checks(units, names, prepared, tracks)
        found += [self._usual.check(units, names, prepared), *start_checks(self.data, units)]
        return tracks, warn_of([*self._forecast_checks, *found])

    def _note_ages(self, units: Signals, median_lives: Floats) -> list[str]:
        """Warn if a good share of the units will probably outlive every fitted record."""
        longest = self.lifetimes.time.max()
        is_beyond = median_lives > longest
        if not (is_beyond.mean() > 0.1 or (units.ages > longest).any()):
            return []
        return extrapolating(
            f"{units_named(np.array(units.units)[is_beyond])} will "
            f"probably last beyond {longest:.4g} {self.data.time_name}, which no fitted unit was "
            "seen to do. Their intervals could not be tested."
        )

    def _histories(self, units: Signals, level: float) -> pd.DataFrame:
        """Summarise the remaining life at some of each unit's ages."""
        tracks = self._checked_tracks(units)[0]
        return self._typical_life * histories(self._mixture(25), tracks, units, level)

    @cached_property
    def _importance(self) -> pd.Series:
        shifts = self._typical_life * importance(self._mixture(10), self._prepared.tracks)
        index = pd.Index(self._preparation.names, name="signal")
        return pd.Series(shifts, index, name=self.data.time_name).sort_values(ascending=False)
