"""A fitted general path model and its predictions."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.conditions.covariates import Conditions, FutureLike, Start, fitted_covariates
from bayesdeg.conditions.futures import NO_COVARIATES, Future, Origin
from bayesdeg.core.classical import same_as
from bayesdeg.core.contents import Figure, ReportContents
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.core.questions import Question
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Histories, Starts, line_up
from bayesdeg.errors import check_choice, check_count
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import time_grid
from bayesdeg.life.threshold import ThresholdLike
from bayesdeg.models.general_path.law import GeneralPathLaw
from bayesdeg.numerics.intervals import DrawsTable, queries, tails
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.forecast import Forecaster, finite_ages

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_HELD = "Splines are held constant out there; linear and Arrhenius effects go on."


class GeneralPathFit(PathFit):
    """The result of ``GeneralPathModel.fit``."""

    law: GeneralPathLaw
    questions = ("failure_time", "remaining_life")

    @property
    def covariates(self) -> Covariates:
        """The records that were fitted."""
        return fitted_covariates(self.record)

    @with_bootstrap
    def effect(
        self, name: str, values: ArrayLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """Return what a covariate adds to the rate, relative to its average over the records.

        Parameters
        ----------
        name : str
        values : list of float, optional
            By default 101 points across the fitted range.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By value: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        check_choice("name", name, self.covariates.names)
        effect = self.law.effects[self.covariates.names.index(name)]
        x = np.linspace(*effect.range, 101)
        if values is not None:
            x = queries("values", values, -np.inf)
        draws = self.forecaster.sign * self.law.effect(effect, x[None])
        return DrawsTable.of(draws, pd.Index(x, name=name), level)

    def plot_effect(self, name: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``effect(name)``.

        Parameters
        ----------
        name : str
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.covariates import plot_effect

        table = self.effect(name, level=level)
        data = self.data
        label = f"effect on {self.forecaster.transform.label(data.value_name)} per {data.time_name}"
        return plot_effect(table, self._histories.columns()[name], label, level, ax)

    @with_bootstrap
    def failure_time(  # type: ignore[override]
        self,
        threshold: ThresholdLike,
        *,
        future: FutureLike = None,
        start: Start = None,
        shared: bool = False,
        horizon: float | None = None,
        draws: int | None = 1000,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return the life distribution of new units.

        Parameters
        ----------
        threshold : float, str or callable
            As for the frailty model.
        future : CovariateModel fit, Covariates or dict
            The conditions to come: simulated, scheduled or constant. A list joins constants to
            one of the others. Covariates that have never changed for a unit stay as they are.
        start : float or (float, float), optional
            The calendar time at which units enter service, or a range over which they do.
        shared : bool
            With True, the band also shows how much the one weather that they get matters.
        horizon : float, optional
            Lives beyond this count as infinite. The default is ten typical lives, within 10 to 100
            times the longest record, but no further than a schedule. A long simulation is cut
            short, with a warning if lives go on.
        draws : int
            The most posterior draws to use.
        simulations : int
            Simulated units per posterior draw.

        Returns
        -------
        LifeDistribution
        """
        origin = self._conditions.new_units(start, simulations, future)
        coming = self._future(future, origin, draws, shared, population=True)
        return self.forecaster.failure_time(threshold, horizon, draws, coming)

    def remaining_life(  # type: ignore[override]
        self,
        threshold: ThresholdLike,
        units: Paths | None = None,
        *,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        shared: bool | None = None,
        as_of: object = None,
        horizon: float | None = None,
        draws: int | None = 1000,
        executor: Executor | None = None,
    ) -> RemainingLife:
        """Return the time left to each unit, given its readings, its history and its survival.

        Parameters
        ----------
        threshold, future, horizon, draws
            As for ``failure_time``.
        units : Paths, optional
            Readings of units that were not in the fit. By default the fitted ones.
        covariates, starts : optional
            The units' histories and calendar starts. Only fitted units can do without.
            Records after a unit's last reading are not used.
        shared : bool, optional
            Whether all units meet the same simulated weather. By default they do if ``future``
            was fitted to a calendar series.
        as_of : date or float, optional
            Count from this date, and not from each unit's last record. The time between carries
            its risk. For data without dates it is a number, on the clock of their times.
        executor : concurrent.futures.Executor, optional
            Takes the units in pieces. The results do not depend on it.

        Returns
        -------
        RemainingLife
        """
        origin = self._conditions.origin(self.forecaster.asked(units), covariates, starts)
        coming = self._future(future, origin, draws, shared)
        renewal = None
        if self._conditions.is_one_condition(future) and not callable(threshold):
            renewal = partial(self.failure_time, threshold, future=future, horizon=horizon)
        return self.forecaster.remaining_life(
            threshold, units, horizon, draws, coming, executor, renewal, as_of
        )

    @with_bootstrap
    def remaining_life_distribution(
        self,
        threshold: ThresholdLike,
        unit: object,
        *,
        future: FutureLike = None,
        starts: Starts | None = None,
        horizon: float | None = None,
        draws: int = 1000,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return one fitted unit's remaining life, with a band for the parameters' uncertainty.

        Parameters
        ----------
        threshold, future, horizon, draws, simulations
            As for ``failure_time``.
        unit : str
            Its id.
        starts : dict, optional
            As for ``remaining_life``.

        Returns
        -------
        LifeDistribution
        """
        forecaster = self.forecaster
        one = self.data.select([unit])
        origin = self._conditions.origin(one, None, starts)
        limit = forecaster.threshold(threshold, draws)
        readings = forecaster.readings(one, origin.past)
        law = self.law.take(self.record.pick(draws)).from_now(readings, limit)
        assert law.present is not None
        if np.mean(law.present.level > limit.levels(one.ages)) > 0.5:
            raise ValueError(
                f"Unit {one.units[0]} has probably failed already; see remaining_life."
            )
        check_count("simulations", simulations, 1)
        coming = self._future(future, origin.repeated(simulations), draws, False, population=True)
        return forecaster.failure_time(threshold, horizon, draws, coming, law)

    def predict_level(  # type: ignore[override]
        self,
        times: ArrayLike,
        units: Paths | None = None,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        draws: int | None = 1000,
    ) -> pd.DataFrame:
        """Return each unit's true path, given its readings, in the measured units.

        Parameters
        ----------
        times : float or list of float
            Ages, past or to come.
        units, future, covariates, starts, draws
            As for ``remaining_life``. Only ages after a unit's last reading need a ``future``.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By unit and age: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        ages = finite_ages(times)
        origin = self._conditions.origin(self.forecaster.asked(units), covariates, starts)
        further = ages.max() - origin.age
        coming: Future = replace(NO_COVARIATES, origin=origin)
        if further.max() > 0:
            coming = self._future(future, origin, draws, False).covering(further)
            coming.note_range(coming.horizon)
        return self.forecaster.levels(ages, units, level, draws, coming)

    def expected_failures(
        self,
        threshold: ThresholdLike,
        ages: ArrayLike | None = None,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        starts: Starts | None = None,
        draws: int = 2000,
    ) -> pd.DataFrame:
        """Compare the fitted units' failures by each age with those of new units in their place.

        Parameters
        ----------
        threshold, future, starts, draws
            As for ``remaining_life``.
        ages : list of float, optional
            By default 101, up to the longest record.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age. ``observed`` counts units with a reading past the threshold. ``expected``,
            ``lower`` and ``upper`` predict it from each unit's history up to its last reading. With
            ``future``, three more columns that end in ``_all`` count as if every unit had stayed on
            test, in the recorded weather where there is some and in simulated weather elsewhere.
        """
        data, forecaster, streams = self.data, self.forecaster, self.record.streams
        law = self.law.take(self.record.pick(draws))
        limit = forecaster.threshold(threshold, draws)
        ages = np.linspace(0, data.time.max(), 101) if ages is None else queries("ages", ages)
        origin = self._conditions.origin(data, None, starts)
        rng = streams("expected")
        lines = law.lines.draw(rng.standard_normal((2, len(law), len(origin))))
        paths = law.paths(*lines, forecaster.readings(data, origin.past), streams)
        limit = paths.limits(limit)
        failures = {"": paths.past_failures(limit, 100)}
        if future is not None:
            further = np.maximum(ages.max() - origin.age, 1e-12 * forecaster.duration)
            coming = self._future(future, origin, draws, None, keep_recorded=True).covering(further)
            later = paths.later_failures(
                limit, coming, time_grid(coming.horizon, coming.horizon), rng
            )
            failures["_all"] = np.minimum(failures[""], later)
        observed = forecaster.observed_lives(threshold, data)
        columns = {"observed": (observed[:, None] <= ages).sum(axis=0)}
        for suffix, drawn in failures.items():
            counts = np.transpose([(drawn <= age).sum(axis=1) for age in ages])
            lower, upper = np.quantile(counts, tails(level), axis=0, method="inverted_cdf")
            columns[f"expected{suffix}"] = counts.mean(axis=0)
            columns |= {f"lower{suffix}": lower, f"upper{suffix}": upper}
        return pd.DataFrame(columns, index=pd.Index(ages, name=data.time_name))

    def plot_expected_failures(
        self,
        threshold: ThresholdLike,
        *,
        level: float = 0.95,
        future: FutureLike = None,
        starts: Starts | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``expected_failures``.

        Parameters
        ----------
        threshold, level, future, starts
            As for ``expected_failures``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_observed_failures

        table = self.expected_failures(threshold, level=level, future=future, starts=starts)
        return plot_observed_failures(table, level, ax)

    @cached_property
    def forecaster(self) -> Forecaster:
        """What turns the law into answers."""
        return Forecaster(self.model, self.record, self.law, self.data, self._histories)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return self._conditions.inputs

    def report_contents(self, question: Question) -> ReportContents:
        """Report as for any path model, with a start for new units if they need one."""
        assumed = self._conditions.assume_start(question.keywords)
        contents = super().report_contents(question)
        return replace(contents, doubts=assumed + contents.doubts)

    def figures(self, level: float) -> list[Figure]:
        """Add the effects to a report."""
        return [
            (f"What {name} adds to the rate.", partial(self.plot_effect, name, level=level))
            for name in self.covariates.names
        ]

    @cached_property
    def _conditions(self) -> Conditions:
        ranges = {effect.name: effect.range for effect in self.law.effects}
        return Conditions(self.record, self.data, ranges, _HELD)

    @cached_property
    def _histories(self) -> Histories:
        return line_up(self.covariates, self.data.units, self.data.ages, self.record.starts)

    def _future(
        self, given: FutureLike, origin: Origin, draws: int | None, shared: bool | None, **how: bool
    ) -> Future:
        return self._conditions.future(given, origin, len(self.record.pick(draws)), shared, **how)


class ClassicalGeneralPathFit(ClassicalPathFit):
    """The result of ``GeneralPathModel.fit_classical``."""

    effect = same_as(GeneralPathFit.effect)
    plot_effect = same_as(GeneralPathFit.plot_effect)
    failure_time = same_as(GeneralPathFit.failure_time)  # type: ignore[arg-type]
    remaining_life = same_as(GeneralPathFit.remaining_life)  # type: ignore[arg-type]
    remaining_life_distribution = same_as(GeneralPathFit.remaining_life_distribution)
    predict_level = same_as(GeneralPathFit.predict_level)  # type: ignore[arg-type]
    expected_failures = same_as(GeneralPathFit.expected_failures)
    plot_expected_failures = same_as(GeneralPathFit.plot_expected_failures)

    @property
    def covariates(self) -> Covariates:
        """The records that were fitted."""
        return fitted_covariates(self.record)
