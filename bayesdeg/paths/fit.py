"""The fit of any model of repeated readings."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.conditions.groups import describe_groups, group_contents
from bayesdeg.conditions.stress import StressLike, is_one_stress
from bayesdeg.core.checks import Check, faults
from bayesdeg.core.classical import ClassicalFit, same_as
from bayesdeg.core.contents import Figure, ReportContents
from bayesdeg.core.fit import Fit, with_bootstrap
from bayesdeg.core.inference_data import Observations
from bayesdeg.core.parameters import LIFE
from bayesdeg.core.questions import Question
from bayesdeg.core.sampling import SamplerOptions
from bayesdeg.data import Paths
from bayesdeg.errors import collecting_warnings, counted
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.numerics.arrays import Floats, spaced
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.paths.evidence import describe_extrapolation, describe_held_out
from bayesdeg.paths.fitted import SHOWN_AGES, PathSettings
from bayesdeg.paths.forecast import Forecaster, finite_ages
from bayesdeg.paths.law import PathLaw, UnitPaths
from bayesdeg.paths.model_checks import held_out_check
from bayesdeg.paths.outliers import series_of
from bayesdeg.paths.stress.answers import StressAnswers
from bayesdeg.paths.trials import held_out, try_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SAMPLE_PATHS = 30
_BATCH = 400  # draws, of which every law gives each its own CDF


class PathFit(Fit[PathSettings, PathLaw], StressAnswers):
    """A fit to repeated readings, whose units fail when their paths reach a threshold."""

    questions: ClassVar[tuple[str, ...]] = ("failure_time", "remaining_life", "thermal_index")

    @cached_property
    def data(self) -> Paths:
        """The readings that were fitted."""
        return Paths.from_dataset(self.record.data["paths"])

    @property
    def direction(self) -> str:
        """Whether the paths are ``"increasing"`` or ``"decreasing"``."""
        return "increasing" if self.record.constants["sign"] > 0 else "decreasing"

    @cached_property
    def held_out(self) -> pd.DataFrame:
        """How the model forecasts readings of these units that it has not seen.

        It is found on first use, from up to six brief fits. ``across units`` holds out some units'
        later readings, ``from birth`` forecasts those units unread, and ``forward in time`` holds
        out the later readings of all; ``across stress`` hides the mildest level of an accelerated
        test.

        Each row has the number of ``cases``, the ``coverage`` of 90% intervals for the age at which
        a unit reaches a further level, the ``median_error`` as a share of that age, and the mean
        CRPS (``score``) in the log of that age. The table is empty for a prior, a classical fit, a
        model with covariates, a belief about life or an edited program, and if the readings are
        too few.
        """
        if self.record.prior_only or self.record.classical or self.model.conditioned:
            return held_out([], [])
        if LIFE in self.model.priors or self.program is not None:  # the trials would leave it out
            return held_out([], [])
        model = replace(cast(Any, self.model), direction=self.direction)
        options: SamplerOptions = {"seed": self.seed, "engine": "stanli"}
        return try_model(model, self.data, self.forecaster.sign, options)

    @with_bootstrap
    def failure_time(
        self,
        threshold: ThresholdLike,
        *,
        stress: StressLike = None,
        repeat: bool = False,
        group: object = None,
        horizon: float | None = None,
        draws: int | None = None,
    ) -> LifeDistribution:
        """Return the life distribution of a new unit.

        Parameters
        ----------
        threshold : float, str or callable
            A unit fails when its true path first reaches this. Give a number in the measured
            units; a share of the population's initial level, such as ``"70%"``; a share of each
            unit's true level at age 0, as ``"70% of own start"``; or a function of age.
        stress : float, dict or Covariates, optional
            For a fit with stress: the stress in use. Give a number, a dict by column, or a
            schedule by age from ``read_covariates``.
        repeat : bool
            Repeat that schedule, as a duty cycle.
        group : str, optional
            For a fit with groups: the unit's. With five or more, the default is a new group.
        horizon : float, optional
            Lives beyond this age count as infinite. Where one is needed, the default is ten
            typical lives, within 10 to 100 times the longest record.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        LifeDistribution

        Warns
        -----
        ExtrapolationWarning
            If units fail beyond every fitted reading.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> life = bd.FrailtyModel().fit(paths, seed=1).failure_time(threshold=4)
        >>> b10 = life.quantile(0.1)
        """
        future = self.forecaster.future_in(group, stress, repeat)
        return self.forecaster.failure_time(threshold, horizon, draws, future)

    def remaining_life(
        self,
        threshold: ThresholdLike,
        units: Paths | None = None,
        *,
        stress: StressLike = None,
        repeat: bool = False,
        as_of: object = None,
        horizon: float | None = None,
        draws: int | None = None,
        executor: Executor | None = None,
    ) -> RemainingLife:
        """Return the time left to each unit after its last reading.

        A repaired unit's answer is for its current spell.

        Parameters
        ----------
        threshold : float, str or callable
            As for ``failure_time``.
        units : Paths, optional
            Readings of units that were not in the fit. One reading is enough, and nothing is
            refitted. By default the answer is for the fitted units.
        stress : float, dict or Covariates, optional
            For a fit with stress: what the units meet from now on, as for ``failure_time``. A
            schedule may be one for each unit. By default each goes on at its last stress.
        repeat : bool
            Repeat that schedule, as a duty cycle.
        as_of : date or float, optional
            Count from this date, and not from each unit's last record. The time between carries
            its risk. For data without dates it is a number, on the clock of their times.
        horizon : float, optional
            Remaining lives beyond this count as infinite. The default is ten typical lives,
            within 10 to 100 times the longest fitted record.
        draws : int, optional
            The most posterior draws to use: by default all, or 1,000 for new units. A fleet too
            large for that many gets fewer, with a note.
        executor : concurrent.futures.Executor, optional
            Takes the units in pieces. The results do not depend on it.

        Returns
        -------
        RemainingLife

        Warns
        -----
        ExtrapolationWarning
            If units fail beyond every fitted reading.
        DataWarning
            If a new unit's readings do not look like the fitted ones, or if the fit's residuals
            are autocorrelated, which makes the intervals too narrow.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> field = bd.datasets.simulate_frailty(units=2, seed=2).paths.until(0.7)
        >>> remaining = bd.FrailtyModel().fit(paths, seed=1).remaining_life(4, field)
        >>> remaining.quantile([0.1, 0.5]).shape
        (2, 2)
        """
        forecaster = self.forecaster
        asked = forecaster.asked(units)
        future = forecaster.future(stress, repeat, asked)
        is_shared = self.data.stress is None or is_one_stress(stress, self.data.stress.names)
        renewal = None
        groups = asked.groups.labels if asked.groups and forecaster.grouping else [None]
        if is_shared and not callable(threshold) and len(groups) == 1:
            keywords = {"stress": stress, "group": groups[0], "horizon": horizon}
            renewal = partial(self.failure_time, threshold, **keywords)  # type: ignore[arg-type]
        return forecaster.remaining_life(
            threshold, units, horizon, draws, future, executor, renewal, as_of
        )

    def predict_level(
        self,
        times: ArrayLike,
        units: Paths | None = None,
        *,
        stress: StressLike = None,
        repeat: bool = False,
        level: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Return each unit's true path, given its readings, in the measured units.

        Parameters
        ----------
        times : float or list of float
            Ages, past or to come.
        units, stress, repeat, draws
            As for ``remaining_life``.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By unit and age: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        ages = finite_ages(times)
        future = self.forecaster.future(stress, repeat, self.forecaster.asked(units))
        table = self.forecaster.levels(ages, units, level, draws, future)
        future.note_overrun(lambda end: float(np.mean(ages > end)))
        self.forecaster.warn_of_levels(table, ages, units)
        return table

    def life_history(
        self, threshold: ThresholdLike, unit: object, *, level: float = 0.95, **keywords: Any
    ) -> pd.DataFrame:
        """Return one unit's predicted age at failure after each of its readings (at most 40).

        Parameters
        ----------
        threshold : float, str or callable
        unit : str or Paths
            A fitted unit's id, or the readings of one unit. For an honest history it should not
            have been fitted.
        level : float
            The probability of the interval.
        **keywords
            Those of ``remaining_life``.

        Returns
        -------
        DataFrame
            By the age of the last reading used: the ``median``, ``lower`` and ``upper`` age at
            failure. It ends when the unit has failed.
        """
        stages = _stages(self._one_unit(unit))
        if not self.model.conditioned and "stress" not in keywords:  # there the id finds records
            names = [f"{name} at {i}" for i, name in enumerate(stages.units)]
            stages = replace(stages, units=tuple(names))
        remaining = self.remaining_life(threshold, stages, **keywords)
        table = remaining.summary(level)[~remaining.failed]
        table = table.set_index("age").rename_axis(stages.time_name)
        return table[["median", "lower", "upper"]].add(table.index, axis=0)

    def residuals(self) -> pd.DataFrame:
        """Return each reading's error, except for an exactly known start.

        Returns
        -------
        DataFrame
            A row for each reading: ``unit``, ``time``, ``observed`` and ``fitted`` (the median
            of the path) in measured units, and ``residual``: their difference on the transformed
            scale, in standard deviations. Under a residual process that is the error of
            predicting the reading from the unit's others. In a ``ProcessModel`` both come from
            the reading before.
        """
        forecaster, measured = self.forecaster, self._measured
        fitted, residual = forecaster.shown_paths.residuals()
        columns = {"unit": measured.ids, "time": measured.time, "observed": measured.value}
        columns |= {"fitted": forecaster.values(fitted), "residual": forecaster.sign * residual}
        return pd.DataFrame(columns)

    def plot(
        self, threshold: ThresholdLike | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the readings, and each unit's fitted path with its band.

        Parameters
        ----------
        threshold : float, str or callable, optional
            A threshold to mark.
        level : float
            The probability of the bands.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_fitted

        forecaster = self.forecaster
        bands = forecaster.bands(level)
        line = self._threshold_line(threshold, forecaster.duration)
        return plot_fitted(self.data.to_frame(), bands, line, level, ax)

    def plot_unit(
        self,
        unit: object,
        threshold: ThresholdLike | None = None,
        *,
        until: float | None = None,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Axes:
        """Draw the fan of one unit's path.

        Parameters
        ----------
        unit : str or Paths
            A fitted unit's id, or the readings of one unit.
        threshold : float, str or callable, optional
            A threshold to mark.
        until : float, optional
            The last age to show; by default the longest fitted record.
        ax : Axes, optional
        **keywords
            Those of ``predict_level``.

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_fan

        one = self._one_unit(unit)
        times = np.linspace(0, until or max(self.forecaster.duration, one.ages[0]), 120)
        bands = {
            level: self.predict_level(times, one, level=level, **keywords).droplevel(0)
            for level in (0.95, 0.8, 0.5)
        }
        line = self._threshold_line(threshold, times[-1], bands[0.5]["estimate"].iloc[0])
        return plot_fan(one.to_frame(), bands, line, ax)

    def plot_life_history(
        self,
        threshold: ThresholdLike,
        unit: object,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Axes:
        """Draw ``life_history``: the interval narrowing as readings arrive.

        Parameters
        ----------
        threshold, unit, level, **keywords
            As for ``life_history``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_life_history

        actual = self.forecaster.observed_lives(threshold, self._one_unit(unit))[0]
        table = self.life_history(threshold, unit, level=level, **keywords)
        return plot_life_history(table, actual, level, ax)

    def plot_predictive(
        self,
        threshold: ThresholdLike | None = None,
        *,
        level: float = 0.95,
        ax: Axes | None = None,
        **keywords: Any,
    ) -> Axes:
        """Draw each reading beside the interval in which the model expects it.

        For a prior, some of its paths are drawn too, and the lives that it implies.

        Parameters
        ----------
        threshold : float, str or function, optional
            For those lives. By default it is that of any prior of life.
        level : float
            The probability of the intervals.
        ax : Axes, optional
        **keywords
            Others of ``failure_time``, such as ``stress``.

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.checks import plot_predictive

        if not self.record.prior_only and (threshold is not None or keywords):
            raise ValueError("Only a prior's plot shows lives. Use failure_time(threshold).plot().")
        measured = self._measured
        tables = [
            interval_table(values, pd.RangeIndex(values.shape[1]), level)
            for values in self._replicate(
                self.forecaster.shown_paths, self.record.streams("replicate")
            )
        ]
        table = pd.concat(tables, ignore_index=True)
        table = table.assign(observed=measured.value, time=measured.time)
        ax = plot_predictive(table, measured.time_name, measured.value_name, level, self.source, ax)
        if self.record.prior_only:
            self._draw_prior(threshold, keywords, level, ax)
        return ax

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``residuals()`` against time. Autocorrelation means too narrow intervals.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.checks import plot_residuals

        return plot_residuals(self.residuals(), self.data.time_name, ax)

    @cached_property
    def forecaster(self) -> Forecaster:
        """What turns the law into answers."""
        return Forecaster(self.model, self.record, self.law, self.data)

    @property
    def observations(self) -> Observations:
        """The measured readings."""
        measured = self._measured
        coords = {"reading": np.flatnonzero(self.forecaster.is_measured(self.data))}
        columns = {"reading_unit": measured.ids.astype(str), "time": measured.time.copy()}
        return Observations(
            self.law.point,
            xr.DataArray(measured.value.copy(), coords),
            xr.Dataset({name: ("reading", values) for name, values in columns.items()}, coords),
            replicate=lambda rng: np.hstack(
                list(self._replicate(self.forecaster.fitted_paths, rng))
            ),
            log_likelihood=self._log_likelihood,
        )

    def describe(self) -> list[str]:
        """Say how many readings were fitted, and whether the start was exact."""
        data = self.data
        starts = len(self.data) - len(self._measured)
        name = self.forecaster.transform.label(data.value_name)
        lines = [
            f"{counted(len(data), 'reading')} of {name} "
            f"on {data.describe_units()}, {self.direction} with {data.time_name}"
        ]
        if starts:
            start = data.value[data.time.argmin()]
            lines.append(f"All {starts} readings at time 0 are {start:g}: taken as exact")
        if data.censoring is not None:
            lines.append(f"{np.sum(~data.is_exact)} are censored at a limit of detection")
        return lines + self.describe_stress() + describe_groups(data) + self.model.remarks(data)

    def quick_checks(self) -> list[Check]:
        """Check the readings, the residuals and any law of stress."""
        return self.forecaster.checks

    def life_checks(self, threshold: ThresholdLike | None) -> list[Check]:
        """Compare the life distribution with the observed crossings."""
        return [*self.forecaster.life_checks(threshold), *self._held_out_checks()]

    def believed_lives(self) -> Floats:
        """Return each draw's value of the quantile that the model's prior of life is about."""
        belief = self.model.priors[LIFE]
        lives = []
        for draws in np.array_split(np.arange(self.record.count), -(-self.record.count // _BATCH)):
            some = type(self)(self.model, self.record.take(draws[None])).forecaster
            with collecting_warnings():  # they are of the answers, and come with those
                life = some.failure_time(
                    belief.threshold, None, None, some.future(belief.stress), some.law
                )
            lives.append(life.invert(np.array([belief.p]))[:, 0])
            assert len(lives[-1]) == len(draws)
        return np.concatenate(lives)

    def _held_out_checks(self) -> list[Check]:
        """Check ``held_out`` if it is known already, and is not a mixture's, which is checked."""
        if "held_out" not in vars(self) or self.held_out.empty or self.record.members:
            return []
        return [held_out_check(self.held_out)]

    def report_contents(self, question: Question) -> ReportContents:
        """Report a new unit's life, the remaining lives, and any gross outliers."""
        series = series_of(self.data, self.forecaster.rising(self.data))
        plot = partial(self.plot, question.threshold(), level=question.level)
        assumed = self.assume_stress(question)
        grouped = group_contents(question, self.forecaster.grouping)
        stressed = self.stress_contents(question)
        life = question.ask("failure_time")
        as_before = {} if self.data.stress is None else {"stress": None, "repeat": False}
        is_fleet = question.is_of_fleet(self.data.stress is not None)
        if is_fleet and self.data.stress is not None:
            stressed.sentences.append("Remaining lives are at each unit's own last stress.")
        figures = stressed.figures or self.figures(question.level)
        evidence = describe_held_out(self.held_out)
        if not self.record.prior_only:
            evidence.append(describe_extrapolation(self.forecaster, question.threshold(), life))
        return ReportContents(
            [("The measurements and the fitted paths.", plot), *figures],
            life=life,
            life_figures=stressed.life_figures,
            remaining=question.ask("remaining_life", **as_before) if is_fleet else None,
            groups=grouped.groups,
            sentences=grouped.sentences + stressed.sentences,
            doubts=assumed + faults(self._held_out_checks()),
            evidence=evidence,
            outliers=self.data.to_frame()[series.outliers()],
        )

    def main_table(self, question: Question) -> pd.DataFrame:
        """Return the thermal index if a life was given, and else the remaining lives."""
        if "life" in question.keywords:
            return question.ask("thermal_index", level=question.level)
        return super().main_table(question)

    def figures(self, level: float) -> list[Figure]:
        """Return the model's own figures for a report."""
        return []

    @cached_property
    def _measured(self) -> Paths:
        return self.data.keep_in_place(self.forecaster.is_measured(self.data))

    def _replicate(self, paths: UnitPaths, rng: np.random.Generator) -> Iterator[Floats]:
        return map(self.forecaster.values, paths.replicate(rng))

    def _log_likelihood(self) -> Floats:
        terms = self.forecaster.fitted_paths.log_likelihood()
        terms += (
            self.forecaster.transform.log_jacobian(self._measured.value) * self._measured.is_exact
        )
        return terms

    def _draw_prior(
        self, threshold: ThresholdLike | None, keywords: dict[str, Any], level: float, ax: Axes
    ) -> None:
        """Add draws of the units' true paths, each as far as it was read, and a new unit's life."""
        from bayesdeg.plots.checks import draw_implied_life, draw_sample_paths

        ages = np.outer(self.data.ages, np.linspace(0, 1, SHOWN_AGES))
        each = -(-_SAMPLE_PATHS // len(ages))
        curves = []
        for unit, levels in enumerate(self.forecaster.shown_paths.levels(ages, None)):
            draws = (unit * each + np.arange(each)) * 17 % len(levels)
            curves += [
                np.column_stack([ages[unit], self.forecaster.values(y)]) for y in levels[draws]
            ]
            if len(curves) >= _SAMPLE_PATHS:
                break
        draw_sample_paths(curves, ax)
        if threshold is None and (belief := self.model.priors.get(LIFE)):
            threshold, keywords = belief.threshold, {"stress": belief.stress} | keywords
        if threshold is not None:
            with collecting_warnings():  # that a prior's lives lie beyond the data is no news
                life = Question(self, {"threshold": threshold, **keywords}).ask("failure_time")
            line = self._threshold_line(threshold, ages.max())
            assert line is not None
            draw_implied_life(line, life.quantile([0.1, 0.5], level), level, ax)

    def _threshold_line(
        self, given: ThresholdLike | None, until: float, start: float | None = None
    ) -> pd.Series | None:
        """Tabulate a threshold, for a unit with this ``start`` or else for the average one."""
        if given is None:
            return None
        threshold = self.forecaster.threshold(given).follow(until)
        times = threshold.refine(np.linspace(0, until, 400))
        values = np.median(threshold.values(times), axis=0)
        if threshold.own_share is not None and start is not None:
            values = threshold.own_share * start
        return pd.Series(np.broadcast_to(values, times.shape), index=times)

    def _one_unit(self, unit: object) -> Paths:
        one = unit.current() if isinstance(unit, Paths) else self.data.select([unit])
        one = replace(one, in_service=None)
        if len(one.units) != 1:
            raise ValueError(f"Give one unit, not {len(one.units)}: see paths.select.")
        return one


def _stages(one: Paths) -> Paths:
    """Repeat one unit, with its readings up to each of at most 40 of their times."""
    ages = np.unique(one.time)
    counts = np.searchsorted(one.time, ages[spaced(len(ages), 40)], side="right")
    return one.beginnings(np.zeros_like(counts), counts)


class ClassicalPathFit(ClassicalFit):
    """A classical fit to repeated readings."""

    failure_time = same_as(PathFit.failure_time)
    remaining_life = same_as(PathFit.remaining_life)
    predict_level = same_as(PathFit.predict_level)
    life_history = same_as(PathFit.life_history)
    residuals = same_as(PathFit.residuals)
    plot = same_as(PathFit.plot)
    plot_unit = same_as(PathFit.plot_unit)
    plot_life_history = same_as(PathFit.plot_life_history)
    plot_predictive = same_as(PathFit.plot_predictive)
    plot_residuals = same_as(PathFit.plot_residuals)
    acceleration_factor = same_as(PathFit.acceleration_factor)
    mttf = same_as(PathFit.mttf)
    thermal_index = same_as(PathFit.thermal_index)
    plot_baseline = same_as(PathFit.plot_baseline)
    plot_life = same_as(PathFit.plot_life)
