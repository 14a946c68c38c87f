"""A fitted cumulative exposure model and its forecasts."""

from __future__ import annotations

from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.conditions.covariates import (
    Conditions,
    FutureLike,
    Start,
    fitted_covariates,
    records_in,
)
from bayesdeg.conditions.futures import Future
from bayesdeg.conditions.groups import describe_groups, group_contents, group_place, note_groups
from bayesdeg.core.calendar import calendar_of, from_last_records
from bayesdeg.core.checks import Check, conflict_checks, warn_of
from bayesdeg.core.contents import ReportContents
from bayesdeg.core.fit import Fit, with_bootstrap
from bayesdeg.core.fleet import affordable
from bayesdeg.core.inference_data import OUTCOME, Observations
from bayesdeg.core.parameters import LIFE
from bayesdeg.core.questions import Question
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Histories, Starts
from bayesdeg.errors import DataError, check_data, counted, listing
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.comparison import gains_without
from bayesdeg.life.competing import any_mode
from bayesdeg.life.residuals import deviance_residuals, nelson_aalen
from bayesdeg.life.turnbull import turnbull
from bayesdeg.models.exposure.checks import failures_check, group_checks, hazard_check, mode_checks
from bayesdeg.models.exposure.law import ExposureLaw, Survivors, first_failures, population_cdf
from bayesdeg.models.exposure.likelihood import ExposedLives
from bayesdeg.models.exposure.modes import APART, chosen_modes, competing, record_of_mode
from bayesdeg.numerics.arrays import Floats, Ints, chunks, spaced
from bayesdeg.numerics.intervals import DrawsTable, interval_table
from bayesdeg.numerics.transforms import stress_scale
from bayesdeg.priors import Life

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GOES_ON = "The log rate is taken to go on as a straight line."
_INDEPENDENT = "The modes of failure are taken to be independent, which the data cannot test."
_WITH_MODE = ", with the mode of failure"
_CELLS = 1_000_000  # draws x units, up to which a forecast uses more than 1,000 draws
_CHECK_DRAWS = 200  # for residuals and expected counts


class ExposureFit(Fit[Any, ExposureLaw]):
    """The result of ``CumulativeExposureModel.fit``."""

    questions = ("failure_time", "remaining_life")

    @cached_property
    def data(self) -> Lifetimes:
        """The lives that were fitted."""
        return Lifetimes.from_dataset(self.record.data["lifetimes"])

    @property
    def covariates(self) -> Covariates:
        """The records that were fitted, if there were any."""
        return fitted_covariates(self.record)

    @cached_property
    def modes(self) -> dict[str, ExposureFit]:
        """Each mode's own fit, with the others as censoring, if several compete."""
        if not competing(self.data):
            return {}
        effects = list(self._lives.effects)
        return {
            mode: ExposureFit(
                self.model.of_mode(mode, effects), record_of_mode(self.record, mode, own, effects)
            )
            for mode, own in self.data.by_mode().items()
        }

    @with_bootstrap
    def failure_time(
        self,
        *,
        future: FutureLike = None,
        start: Start = None,
        shared: bool = False,
        group: object = None,
        mode: object = None,
        horizon: float | None = None,
        draws: int | None = None,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return the life distribution of new units.

        Parameters
        ----------
        future, start, shared, simulations
            As for the general path model.
        group : str, optional
            For a fit with groups: the units'. With five or more, the default is a new group.
        mode : str or list of str, optional
            For a fit with modes of failure: the life if only these acted. By default all do.
        horizon : float, optional
            Lives beyond this count as infinite. Steady conditions need none; otherwise the default
            is ten times the longest fitted age.
        draws : int, optional
            The most posterior draws to use: by default all, or 1,000 if conditions change.

        Returns
        -------
        LifeDistribution
        """
        if draws is None and any(not records.fixed for records in records_in(future)):
            draws = 1000
        laws = [fit.law.take(self.record.pick(draws)) for fit in self._fits(mode)]
        grouping = self._lives.grouping
        words = ""
        if (place := group_place(grouping, self.data, group)) is not None and grouping:
            laws = [replace(law, groups=np.array([place])) for law in laws]
            words = grouping.words(place)
        origin = self._conditions.new_units(start, simulations, future)
        coming = self._conditions.future(future, origin, len(laws[0]), shared, population=True)
        coming, notes = self._look_ahead(coming, horizon, 10)
        cdf = population_cdf(laws, coming, self._duration, self.record.streams("population"))
        if not coming.steady:
            notes += coming.note_end(1 - cdf(np.array([[coming.horizon]])).mean())
        return LifeDistribution(
            cdf,
            scale=self._duration,
            time_name=self.data.time_name,
            failure=f"{self._failure(mode)}{words}",
            horizon=coming.horizon,
            notes=notes + [_INDEPENDENT] * bool(self.modes),
            source=self.record.fingerprint,
        )

    def mode_gains(
        self, p: ArrayLike = (0.1, 0.5), level: float = 0.95, **keywords: Any
    ) -> pd.DataFrame:
        """Return how many times longer life would be without each mode of failure.

        Parameters
        ----------
        p, level
            As for ``compare_lives``.
        **keywords
            Those of ``failure_time``, such as ``future`` and ``group``.

        Returns
        -------
        DataFrame
            By the mode removed, and by ``p`` if there are several: the ratio's ``estimate``,
            ``lower`` and ``upper``. Its ``plot()`` draws it.
        """
        if not self.modes:
            raise ValueError("This needs two or more modes of failure. Read the lives with mode=.")
        if "mode" in keywords:
            raise ValueError("mode_gains removes each mode in turn, so leave out mode=.")
        return gains_without(partial(self.failure_time, **keywords), list(self.modes), p, level)

    def remaining_life(
        self,
        units: Lifetimes | None = None,
        *,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        shared: bool | None = None,
        as_of: object = None,
        mode: object = None,
        horizon: float | None = None,
        draws: int | None = None,
        executor: Executor | None = None,
    ) -> RemainingLife:
        """Return the time left to each surviving unit, and with it the fleet's forecast.

        Parameters
        ----------
        units : Lifetimes, optional
            Units that were not in the fit. By default the fitted ones. Only those still working
            are in the result.
        future : CovariateModel fit, Covariates or dict
            The conditions to come. A fitted model goes on from each unit's own history.
        covariates, starts, shared
            As for the general path model.
        as_of : date or float, optional
            Count from this date, and not from each unit's last record. The time between carries
            its risk. For data without dates it is a number, on the clock of their times.
        mode : str or list of str, optional
            For a fit with modes of failure: the forecast if only these acted from now on.
        horizon : float, optional
            Remaining lives beyond this count as infinite. Steady conditions need none; otherwise
            the default is three times the longest fitted age.
        draws : int, optional
            The most posterior draws to use: by default 1,000 for a large fleet, and up to all. A
            fleet too large for that many gets fewer, with a note.
        executor : concurrent.futures.Executor, optional
            Takes the units in pieces. The results do not depend on it.

        Returns
        -------
        RemainingLife
        """
        lives = self.data if units is None else check_data("units", units, Lifetimes)
        if not lives.is_working.any():
            raise DataError(
                "Every unit has failed, so none has a remaining life. See failure_time."
            )
        working = lives.keep(lives.is_working)
        ages = working.time
        usual = max(1000, _CELLS // len(ages))
        draws, cut = affordable(draws, usual, self.record.count, len(ages))
        origin = self._conditions.origin(working, covariates_of(working, covariates), starts)
        coming = self._conditions.future(future, origin, draws, shared)
        calendar = calendar_of(working, as_of, starts=origin.start)
        coming, notes = self._look_ahead(coming, from_last_records(calendar, horizon), 3)
        notes += note_groups(self.data, working)
        notes += [_INDEPENDENT] * bool(self.modes)
        labels = chosen_modes(self.data, mode)
        keys = [(label,) for label in labels] if self.modes else [()]
        survivors = [
            Survivors(law, coming, self.record.streams, key)
            for law, key in zip(self._laws_of(working, draws, mode), keys, strict=True)
        ]
        chances = [one.chances for one in survivors]
        # Counts need no lives, so those wait until they are asked for, if nothing here needs them.
        ages_at_failure: Any = partial(first_failures, survivors, executor)
        if executor is not None or coming.ending is not None:
            ages_at_failure = ages_at_failure()
            notes += coming.note_end(np.isinf(ages_at_failure).mean())
        groups = working.groups.labels if working.groups and self._lives.grouping else [None]
        renewal = None
        if self._conditions.is_one_condition(future) and len(groups) == 1:
            renewal = partial(self.failure_time, future=future, group=groups[0], mode=mode)
        return RemainingLife(
            ages_at_failure,
            units=working.units,
            ages=ages,
            horizon=coming.horizon,
            time_name=lives.time_name,
            failure=self._failure(mode),
            rng=self.record.streams("survival"),
            notes=notes + cut,
            chances=partial(any_mode, chances),
            counts=working.count if working.is_grouped else None,
            renewal=renewal,
            calendar=calendar,
            modes=dict(zip(labels, chances, strict=False)),
        )

    def residuals(self) -> pd.DataFrame:
        """Return how each unit's fate compares with the risk that it ran.

        Returns
        -------
        DataFrame
            A row for each unit: ``unit``, ``time``, ``failed``; ``hazard``, the median cumulative
            hazard while it was watched (the Cox-Snell residual); and ``residual``, the deviance
            residual, which is large for an early failure and negative for a long life. A failure
            between inspections has the hazard that is expected then. Groups have their ``count``.
        """
        data = self.data
        laws = self._laws_of(data, _CHECK_DRAWS)
        hazard = self._hazard_run(laws, data.after)
        if data.is_inspected.any():  # add the mean of an exponential that ends within the interval
            within = np.clip(self._hazard_run(laws, data.time) - hazard, 1e-9, 500)
            hazard = hazard + data.is_inspected * (1 - within / np.expm1(within))
        hazard = np.median(hazard, axis=0)
        columns = {"unit": list(data.units), "time": data.time, "failed": data.failed}
        columns |= {"count": data.count} if data.is_grouped else {}
        residual = deviance_residuals(hazard, data.failed)
        return pd.DataFrame(columns).assign(hazard=hazard, residual=residual)

    def plot(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw a probability plot against exposure, with Kaplan-Meier's or Turnbull's points.

        Exposure is the time in average conditions that would age a unit as much. Each mode of
        failure has its own line and points.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_probability_paper

        fits = self.modes or {"": self}
        lines = {mode: ExposureFit._paper(fit, level) for mode, fit in fits.items()}
        return plot_probability_paper(lines, self.model.distribution, level, ax)

    def _paper(self, level: float) -> tuple[pd.DataFrame, pd.Series]:
        """Return a probability plot's band and points."""
        data = self.data
        beta = np.median(self.law.beta, axis=0, keepdims=True)
        law = self._law_of(data, None)
        effects = law.group_effects
        effects = None if effects is None else np.median(effects, axis=0, keepdims=True)
        typical = replace(law, beta=beta, scale=np.ones((1, 1)), group_effects=effects)
        histories = self._lives.histories
        every = np.arange(len(data))

        def exposure(unit: Ints, ages: Floats) -> Floats:
            if not len(unit):
                return ages
            return typical.of_units(unit).exposure(histories.take(unit), ages)[0]

        entry, after, ends = (exposure(every, ages) for ages in (data.entry, data.after, data.time))
        left, back = (exposure(data.gap_unit, ages) for ages in data.gaps.T)
        unwatched = left, back, data.count[data.gap_unit]
        times, shares = turnbull(entry, after, ends, data.failed, data.count, unwatched)
        grid = np.geomspace(times.min(initial=ends.max() / 10) / 1.3, ends.max() * 1.3, 100)
        name = "Turnbull" if data.is_inspected.any() else "Kaplan-Meier"
        # The points are of units that lived to the first entry. The fit supplies the share lost.
        lost = self._band(np.array([entry.min()]), level)["estimate"].item() if entry.min() else 0.0
        points = pd.Series(lost + (1 - lost) * shares, times, name=name)
        return self._band(grid, level), points

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the observed failures by age over those that the model expects.

        Each unit is at risk while it was watched, so the count is a sum of cumulative hazards.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_observed_failures

        data = self.data
        laws = self._laws_of(data, _CHECK_DRAWS)
        ages = np.linspace(0, self._duration, 26)
        if data.is_inspected.any():  # failures are known only then, and count as at risk half way
            ages = np.unique(np.r_[0, data.time[data.failed], self._duration])
            ages = ages[spaced(len(ages), 26)]
        ends = (data.after + data.time) / 2
        hazards = [self._hazard_run(laws, np.minimum(age, ends)) @ data.count for age in ages]
        expected = np.clip(np.transpose(hazards) - hazards[0][:, None], 0, 1e9)
        counts = self.record.streams("counts").poisson(np.tile(expected, (20, 1))).astype(float)
        index = pd.Index(ages, name=data.time_name)
        table = interval_table(counts, index, level, mean=not self.record.prior_only)
        table["observed"] = data.count[data.failed] @ (data.time[data.failed, None] <= ages)
        return plot_observed_failures(table.rename(columns={"estimate": "expected"}), level, ax)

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

        hazard = self.residuals()["hazard"].to_numpy()
        return plot_hazard_residuals(nelson_aalen(hazard, self.data.failed, self.data.count), ax)

    @property
    def observations(self) -> Observations:
        """The units' ages at failure or censoring."""
        data = self.data
        coords = {"unit": list(self.data.units)}
        # ArviZ's censored plots look for the event status under the outcome's name.
        columns = {OUTCOME: data.failed.astype(int), "entry": data.entry.copy()}
        columns |= {
            name: data.content()[name].values
            for name in ("after", "count")
            if name in data.content()
        }
        return Observations(
            ("group of units" if data.is_grouped else "unit") + _WITH_MODE * bool(self.modes),
            xr.DataArray(data.time.copy(), coords),
            xr.Dataset({name: ("unit", values) for name, values in columns.items()}, coords),
            partial(_replicate, self._laws_of(data, None), self._lives.histories, data.entry),
            self._log_likelihood,
        )

    def as_priors(self, widen: float = 1.0) -> dict[str, Any]:
        """Return this posterior as the priors of a later fit, of other units.

        The scale is carried as the quantile of life that is least tied to ``sigma``, in the
        conditions in which units failed, since that is what censored lives fix.

        Parameters
        ----------
        widen : float
            Multiplies every prior's sd, for doubt that the later units are like these.

        Returns
        -------
        dict
            For a model's ``priors``.
        """
        if self.modes:
            raise ValueError(f"Each mode has its own: see fit.modes[mode].as_priors(). {APART}")
        priors = super().as_priors(widen)
        law = self.law
        others = np.hstack([law.sigma, law.beta])
        design = np.hstack([np.ones_like(law.sigma), others])
        score, *offsets = np.linalg.lstsq(design, -np.log(law.scale[:, 0]))[0][1:]
        p = float(np.clip(-np.expm1(law.family.log_survival(np.array([score]))[0]), 1e-6, 0.9))
        stress = {}
        for (name, form), x in zip(law.effects.items(), law.centre - offsets, strict=True):
            tried = np.linspace(*self._lives.ranges[name], 201)
            scaled = stress_scale(form, tried, name, law.temperatures.get(name))
            stress[name] = tried[np.abs(scaled - x).argmin()]
        belief = Life(1, 2, float(f"{p:.2g}"), stress=stress or None)
        low, median, high = np.quantile(self._quantiles(belief), [0.025, 0.5, 0.975])
        factor = (high / low) ** (widen / 2)
        return priors | {LIFE: replace(belief, low=median / factor, high=median * factor)}

    def believed_lives(self) -> Floats:
        """Return each draw's value of the quantile that the model's prior of life is about."""
        return self._quantiles(self.model.priors[LIFE])

    def _quantiles(self, belief: Life) -> Floats:
        law = self.law
        scaled = np.hstack([law.sigma, self._lives.coefficients(self.record, scaled=True)])
        return law.scale[:, 0] * np.exp(scaled @ self._lives.to_quantile(belief))

    def quick_checks(self) -> list[Check]:
        """Check that there are failures to learn from, and that they came when the fit expects."""
        return self._checks

    @cached_property
    def _checks(self) -> list[Check]:
        if self.record.prior_only:
            return []
        data = self.data
        if self.modes:
            laws = self._laws_of(data, 20)
            within = self._hazard_run(laws, data.time) - self._hazard_run(laws, data.after)
            return mode_checks(data, np.median(within, axis=0), self.record.classical) + [
                replace(check, finding=f"Mode {mode!r}: {check.finding}")
                for mode, fit in self.modes.items()
                for check in fit.quick_checks()
            ]
        checks = [] if self.record.classical else [failures_check(data)]
        if data.is_inspected.any():  # such a failure's hazard is not known
            return checks
        hazard = np.median(self._hazard_run(self._laws_of(data, 20), data.time), axis=0)
        return [*checks, hazard_check(data, hazard), *group_checks(data, hazard)]

    def _fits(self, mode: object = None) -> list[ExposureFit]:
        """Return the fits of the modes that a user asks about, or this one if none compete."""
        labels = chosen_modes(self.data, mode)
        return [self.modes[label] for label in labels] if self.modes else [self]

    def _failure(self, mode: object) -> str:
        labels = chosen_modes(self.data, mode)
        return "failure" if mode is None else f"failure by {' or '.join(labels)}"

    def _laws_of(
        self, units: Lifetimes, draws: int | None, mode: object = None
    ) -> list[ExposureLaw]:
        return [ExposureFit._law_of(fit, units, draws) for fit in self._fits(mode)]

    def _law_of(self, units: Lifetimes, draws: int | None) -> ExposureLaw:
        """Return the law of these units, each in its group."""
        law = self.law.take(self.record.pick(draws))
        grouping = self._lives.grouping
        return law if grouping is None else replace(law, groups=grouping.places(units))

    @property
    def arviz_observations(self) -> Observations:
        """The same with each group's units one by one, as ArviZ knows no weights."""
        groups = self.observations
        data = self.data
        if not data.is_grouped:
            return groups
        row = np.repeat(np.arange(len(data)), data.count)
        laws = [law.of_units(row) for law in self._laws_of(data, None)]
        units = {"unit": np.arange(len(row))}
        conditions = groups.conditions.drop_vars("count").assign(group=groups.observed["unit"])
        return Observations(
            "unit" + _WITH_MODE * bool(self.modes),
            groups.observed[row].assign_coords(units),
            conditions.isel(unit=row).assign_coords(units),
            lambda rng: _replicate(laws, self._lives.histories.take(row), data.entry[row], rng),
            lambda: (self._log_likelihood() / data.count)[:, row],
        )

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return self._conditions.inputs

    @property
    def definitions(self) -> dict[str, Any]:
        """The settings that bear on what a parameter means, with the effects spelled out."""
        return super().definitions | {"effects": dict(self._lives.effects)}

    def describe(self) -> list[str]:
        """Say how many lives and records were fitted, and how good any shortcut was."""
        lines = [self.data.describe(), *describe_groups(self.data)]
        if self._lives.effects:
            lines.append(
                f"{counted(len(self.covariates), 'record')} of {listing(self._lives.effects)}"
            )
        if "shortcut_error" in self.record.run:
            error = self.record.run["shortcut_error"]
            lines.append(
                f"Exposures interpolated: the log likelihood is within {error:.1g} of exact"
            )
        return lines

    def report_contents(self, question: Question) -> ReportContents:
        """Report a new unit's life and the survivors', and whether the failures are few."""
        doubts = self._conditions.assume_start(question.keywords)
        if (share := np.average(self.data.failed, weights=self.data.count)) < 0.25:
            doubts.append(
                f"Only {100 * share:.2g}% of the units have failed, so later lives rest "
                "on the distribution's form."
            )
        figure = ("The points should follow the line.", partial(self.plot, level=question.level))
        contents = group_contents(question, self._lives.grouping)
        contents = replace(
            contents, figures=[figure], life=question.ask("failure_time"), doubts=doubts
        )
        units = check_data("units", question.keywords.get("units", self.data), Lifetimes)
        if not units.is_working.any():
            return replace(
                contents, sentences=[*contents.sentences, "Every unit has failed already."]
            )
        remaining = question.ask("remaining_life")
        if remaining.method == "calibrated":
            contents.sentences.append("Remaining lives and counts are calibrated by the bootstrap.")
        return replace(contents, remaining=remaining)

    @property
    def _duration(self) -> float:
        return float(self.data.time.max())

    @cached_property
    def _lives(self) -> ExposedLives:
        return self.model.lives_of(self.record)

    @cached_property
    def _conditions(self) -> Conditions:
        return Conditions(self.record, self.data, self._lives.ranges, _GOES_ON)

    def _look_ahead(
        self, future: Future, horizon: float | None, durations: int
    ) -> tuple[Future, list[str]]:
        """Settle the horizon, and note any misfit, or conditions outside the fitted ones."""
        future = future.until(horizon, np.inf if future.steady else durations * self._duration)
        notes = future.note_range(min(future.horizon, 3 * self._duration))
        return future, notes + warn_of(
            [
                *conflict_checks(self.record),
                *(one for one in self._checks if one.name != "failures"),
            ]
        )

    @with_bootstrap
    def _band(self, exposure: Floats, level: float) -> pd.DataFrame:
        name = self.data.time_name + " in average conditions" * bool(self._lives.width)
        cdf = self.law.share_failed(1 / self.law.scale, exposure)
        return DrawsTable.of(cdf, pd.Index(exposure, name=name), level)

    def _hazard_run(self, laws: list[ExposureLaw], ages: Floats) -> Floats:
        """Return the fitted units' cumulative hazards while watched, up to these: (draw, unit)."""
        data, histories = self.data, self._lives.histories

        def between(law: ExposureLaw, own: Histories, first: Floats, last: Floats) -> Floats:
            return np.subtract(*(law.log_survival(law.exposure(own, age)) for age in (first, last)))

        hazard = np.zeros((len(laws[0]), len(data)))
        left, back = np.minimum(data.gaps, ages[data.gap_unit, None]).T
        for law in laws:
            hazard += between(law, histories, data.entry, np.maximum(ages, data.entry))
            if len(data.gaps):
                unseen = between(
                    law.of_units(data.gap_unit), histories.take(data.gap_unit), left, back
                )
                np.subtract.at(hazard.T, data.gap_unit, unseen.T)
        return hazard

    def _log_likelihood(self) -> Floats:
        if self.modes:
            return reduce(np.add, map(ExposureFit._log_likelihood, self.modes.values()))
        lives = self._lives
        law = self.law
        mu = self.record.column("mu")
        beta = lives.coefficients(self.record)
        total = np.zeros((len(law), len(self.data)))
        for part in chunks(len(law), len(lives.spell_unit)):
            terms = lives.likelihood.terms(mu[part], law.sigma[part], beta[part])
            np.add.at(total[part].T, lives.spell_unit, terms.T)
        return total


def _replicate(
    laws: list[ExposureLaw], histories: Histories, entry: Floats, rng: np.random.Generator
) -> Floats:
    """Simulate each unit's life until the first of the modes strikes."""
    return reduce(np.minimum, (law.replicate(histories, entry, rng) for law in laws))


def covariates_of(lifetimes: Lifetimes, given: Covariates | None) -> Covariates | None:
    """Return the covariates that a user gives, or those that came with the lives."""
    if given is None:
        return lifetimes.covariates
    check_data("covariates", given, Covariates)
    if lifetimes.covariates is not None and lifetimes.covariates != given:
        raise DataError(
            f"These lives were read with covariates ({listing(lifetimes.covariates.names)}), so "
            "give no others, or read them without."
        )
    return given
