"""A fitted cumulative exposure model and its forecasts."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Ints, check_size, chunks, spaced
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Histories, Starts
from bayesdeg.errors import DataError, check_data, collecting_warnings, counted, listing
from bayesdeg.intervals import interval_table
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.families import kaplan_meier
from bayesdeg.models.exposure.lives import Ageing, Survivors, population_cdf
from bayesdeg.models.exposure.problem import warn_of_few_failures
from bayesdeg.models.exposure.setup import Setup
from bayesdeg.models.exposure.spells import spells_of
from bayesdeg.models.futures import Future, FutureLike
from bayesdeg.models.futures.choose import records_in
from bayesdeg.models.futures.conditions import Conditioned
from bayesdeg.models.futures.population import Start

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.exposure.model import CumulativeExposureModel

_GOES_ON = "The log rate is taken to go on as a straight line."
_CELLS = 1_000_000  # draws x units, up to which a forecast uses more than 1,000 draws


class ExposureFit(Conditioned):
    """The result of ``CumulativeExposureModel.fit``.

    Its predictions take ``future``, ``shared``, ``start`` and ``simulations`` as the general
    path model's do. In steady conditions they need no ``horizon``. Otherwise the default is
    three times the longest fitted age for units in service, and ten times for new ones.
    """

    model: CumulativeExposureModel
    _point = "unit"

    @cached_property
    def data(self) -> Lifetimes:
        """The lives that were fitted."""
        return Lifetimes._from_dataset(self._record.data["lifetimes"])

    def failure_time(
        self,
        *,
        future: FutureLike = None,
        start: Start = None,
        shared: bool = False,
        horizon: float | None = None,
        draws: int | None = None,
        simulations: int = 200,
    ) -> LifeDistribution:
        """Return the life distribution of new units. ``draws`` is 1,000 if conditions change."""
        origin = self._new_units(start, simulations, future)
        changing = any(not records._fixed for records in records_in(future))
        ageing = self._ageing.take(self._picked(draws or (1000 if changing else self._count)))
        coming = self._future(future, origin, len(ageing), shared, population=True)
        reach, notes = self._reach(coming, horizon, 10)
        cdf = population_cdf(ageing, coming, reach, self._duration, self._stream("population"))
        if horizon is None and not coming.steady:
            notes += coming.note_end(reach, 1 - cdf(np.array([[reach]])).mean())
        return LifeDistribution(
            cdf,
            scale=self._duration,
            time_name=self.data.time_name,
            failure="failure",
            horizon=reach,
            notes=notes,
        )

    def remaining_life(
        self,
        units: Lifetimes | None = None,
        *,
        future: FutureLike = None,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        shared: bool | None = None,
        horizon: float | None = None,
        draws: int | None = None,
    ) -> RemainingLife:
        """Return the time left to each surviving unit, and with it the fleet's forecast.

        Parameters
        ----------
        units : Lifetimes, optional
            Units that were not in the fit, with their ``covariates`` and ``starts``. By default
            the fitted ones. Only those still working are in the result.
        future : CovariateModel fit, Covariates or dict
            The conditions to come. A fitted model goes on from each unit's own history.
        draws : int, optional
            The most posterior draws to use: by default 1,000 for a large fleet, and up to all.
        """
        lives = self.data if units is None else check_data("units", units, Lifetimes)
        working = ~lives.failed
        if not working.any():
            raise DataError(
                "Every unit has failed, so none has a remaining life. See failure_time."
            )
        names, ages = np.array(lives.units)[working].tolist(), lives.time[working]
        ageing = self._ageing.take(self._picked(draws or max(1000, _CELLS // len(ages))))
        check_size("forecast", 5 * len(ageing) * len(ages), "Ask for fewer units or draws.")
        origin = self._origin(lives._keep(working), covariates, starts)
        assert origin.past is not None
        coming = self._future(future, origin, len(ageing), shared)
        reach, notes = self._reach(coming, horizon, 3)
        survivors = Survivors(ageing, self._exposure(ageing, origin.past, ages), coming, self.seed)
        left = survivors.remaining(reach)
        return RemainingLife(
            ages + np.maximum(left, 1e-12 * ages),
            units=names,
            ages=ages,
            horizon=reach,
            time_name=lives.time_name,
            failure="failure",
            rng=self._stream("survival"),
            notes=notes + coming.note_end(reach, np.isinf(left).mean() * (horizon is None)),
            chances=survivors.chances,
        )

    def plot(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw a probability plot against exposure, with Kaplan-Meier points.

        Exposure is the time in average conditions that would age a unit as much.
        """
        from bayesdeg.plots.lifetimes import plot_probability_paper

        data, ageing = self.data, self._ageing
        middle = np.median(ageing.beta, axis=0, keepdims=True)
        typical = Ageing(
            ageing.family, ageing.effects, ageing.centre, middle, np.ones((1, 1)), np.ones((1, 1))
        )
        ends, entries = (
            self._exposure(typical, self._setup.histories, age)[0]
            for age in (data.time, data.entry)
        )
        times, shares = kaplan_meier(ends, data.failed, entries)
        grid = np.geomspace(times.min(initial=ends.max() / 10) / 1.3, ends.max() * 1.3, 100)
        cdf = -np.expm1(ageing.log_survival(grid / ageing.scale))
        name = data.time_name + (" in average conditions" if ageing.effects else "")
        band = interval_table(cdf, pd.Index(grid, name=name), level)
        return plot_probability_paper(
            band, pd.Series(shares, times), self.model.distribution, level, ax
        )

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the observed failures by age over those that the model expects.

        Each unit is at risk while it was watched, so the count is a sum of cumulative hazards.
        """
        from bayesdeg.plots.life import plot_observed_failures

        data, ageing = self.data, self._ageing.take(spaced(self._count, 200))
        ages, histories = np.linspace(0, self._duration, 26), self._setup.histories
        hazards = [
            -ageing.log_survival(
                self._exposure(ageing, histories, np.clip(age, data.entry, data.time))
            ).sum(axis=1)
            for age in ages
        ]
        expected = np.clip(np.transpose(hazards) - hazards[0][:, None], 0, 1e9)
        counts = self._stream("counts").poisson(np.tile(expected, (20, 1))).astype(float)
        table = interval_table(
            counts, pd.Index(ages, name=data.time_name), level, mean=not self._prior_only
        )
        table["observed"] = (data.time[data.failed, None] <= ages).sum(axis=0)
        return plot_observed_failures(table.rename(columns={"estimate": "expected"}), level, ax)

    def _doubts(self) -> list[str]:
        with collecting_warnings() as cautions:
            warn_of_few_failures(self.data)
        share = self.data.failed.mean()
        late = (
            f"Only {share:.0%} of the units have failed, so later lives rest on the distribution's "
            "form."
        )
        return [text for text, _ in cautions] + [late] * bool(share < 0.25)

    def _reach(
        self, coming: Future, given: float | None, durations: int
    ) -> tuple[float, list[str]]:
        reach = coming.horizon(given, np.inf if coming.steady else durations * self._duration)
        return reach, coming.note_range(self._ranges, min(reach, 3 * self._duration), _GOES_ON)

    @staticmethod
    def _exposure(ageing: Ageing, histories: Histories, ages: Floats) -> Floats:
        """Return each unit's exposure up to an age, in characteristic lives: (draw, unit)."""
        spells = spells_of(histories, ageing.effects, np.arange(len(ages)), ages)
        log_exposure = spells.log_exposure(ageing.beta) - ageing.beta @ ageing.centre[:, None]
        return np.exp(np.minimum(log_exposure, 600)) / ageing.scale

    @property
    def _duration(self) -> float:
        return float(self.data.time.max())

    @cached_property
    def _setup(self) -> Setup:
        covariates = self.covariates if "covariates" in self._record.data else None
        return Setup(self.model, self.data, covariates, self._record.starts)

    @cached_property
    def _ageing(self) -> Ageing:
        setup = self._setup
        beta = self._draws("beta") if setup.effects else np.empty((self._count, 0))
        scale, sigma = (self._draws(name)[:, None] for name in ("scale", "sigma"))
        return Ageing(setup.likelihood.family, setup.effects, setup.scales[1], beta, scale, sigma)

    @property
    def _ranges(self) -> dict[str, tuple[float, float]]:
        return self._setup.ranges

    def _log_likelihood(self) -> Floats:
        setup, ageing, mu = self._setup, self._ageing, self._draws("mu")[:, None]
        total = np.zeros((self._count, len(self.data)))
        for part in chunks(self._count, len(setup.spell_unit)):
            terms = setup.likelihood.terms(mu[part], ageing.sigma[part], ageing.beta[part])
            np.add.at(total[part].T, setup.spell_unit, terms.T)
        return total

    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Simulate each unit's life from its entry, with its last conditions held past its end."""
        data, histories, lives = self.data, self._setup.histories, []
        last, unit = histories.bounds[1:] - 1, histories.unit_index
        for part in chunks(self._count, len(unit)):
            some = self._ageing.take(np.arange(part.start, part.stop))
            speed = some.speed(histories.columns(), {}) / some.scale + np.zeros(len(unit))
            fatal = some.fatal(
                self._exposure(some, histories, data.entry),
                rng.uniform(1e-300, 1, (len(some), len(data))),
            )
            reached = histories.integrate(speed, unit, histories.until)
            passed: Ints = np.add.reduceat(reached < fatal[:, unit], histories.bounds[:-1], axis=1)
            row = np.minimum(histories.bounds[:-1] + passed, last)
            short = fatal - np.take_along_axis(reached, row, axis=1)
            with np.errstate(over="ignore", divide="ignore"):
                lives.append(
                    np.maximum(
                        histories.until[row] + short / np.take_along_axis(speed, row, axis=1),
                        data.entry,
                    )
                )
        return np.vstack(lives)

    def _observed(self) -> xr.DataArray:
        return xr.DataArray(self.data.time.copy(), coords={"unit": list(self.data.units)})

    def _conditions(self) -> xr.Dataset:
        # ArviZ's censored plots look for the event status under the outcome's name.
        columns = {"y": self.data.failed.astype(int), "entry": self.data.entry.copy()}
        return xr.Dataset(
            {k: ("unit", v) for k, v in columns.items()}, {"unit": list(self.data.units)}
        )

    def _describe_data(self) -> list[str]:
        lines = [repr(self.data).removeprefix("Lifetimes: ")]
        if self._setup.effects:
            lines.append(
                f"{counted(len(self.covariates), 'record')} of {listing(self._setup.effects)}"
            )
        if "shortcut_error" in self._record.run:
            error = self._record.run["shortcut_error"]
            lines.append(
                f"Exposures interpolated: the log likelihood is within {error:.1g} of exact"
            )
        return lines
