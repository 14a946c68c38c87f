"""A fitted covariate process."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.conditions.covariates import fitted_covariates
from bayesdeg.conditions.futures import FittedProcess
from bayesdeg.core.classical import ClassicalFit, same_as
from bayesdeg.core.contents import ReportContents
from bayesdeg.core.fit import Fit, with_bootstrap
from bayesdeg.core.fleet import affordable
from bayesdeg.core.inference_data import Observations
from bayesdeg.core.questions import Question
from bayesdeg.data import Covariates
from bayesdeg.data.tables.cells import unit_id
from bayesdeg.errors import check_choice, check_count, counted, listing
from bayesdeg.models.covariates.problem import series_of
from bayesdeg.numerics.arrays import Floats, chunks
from bayesdeg.numerics.autoregression import Autoregression, Series
from bayesdeg.numerics.intervals import DrawsTable, interval_table
from bayesdeg.words import number, ranged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHECK_DRAWS = 100  # for residuals, which are averaged over draws


class CovariateFit(Fit[Any, Autoregression]):
    """The result of ``CovariateModel.fit``. Other models take it as ``future=``."""

    @cached_property
    def data(self) -> Covariates:
        """The records that were fitted."""
        return fitted_covariates(self.record)

    def simulate(
        self, steps: int, *, unit: object = None, start: object = None, draws: int = 1000
    ) -> xr.DataArray:
        """Simulate records, one series per posterior draw.

        Parameters
        ----------
        steps : int
            How many records.
        unit : str, optional
            Go on from this unit's latest records. A calendar series goes on from its own.
        start : float or date, optional
            Simulate a new series from this time instead. Histories by unit default to a new
            unit from time 0.
        draws : int
            The most posterior draws to use.

        Returns
        -------
        DataArray
            By draw, time and covariate.
        """
        check_count("steps", steps, 1)
        count = self.record.count
        draws = affordable(draws, count, count, len(self.data.names) * steps, "steps")[0]
        process = self.law.take(self.record.pick(draws))
        rng = self.record.streams("simulate")
        shape = (len(process), len(self.data.names), 1)
        if unit is not None and (start is not None or not self.data.units):
            raise ValueError("unit= goes on from a fitted unit's history, and takes no start.")
        if unit is None and (start is not None or self.data.units):
            now = self._times("start", 0.0 if start is None else start)[:1]
            state = process.fresh(rng.standard_normal(shape))
        else:
            place = self.data.series_of([unit_id(unit)])[0]
            whole = self._series
            rows = slice(*whole.bounds[place : place + 2])
            own = Series(
                np.r_[0, rows.stop - rows.start], whole.time[rows], whole.values[rows], whole.step
            )
            now = own.time[-1:]
            state = process.resume(own, process.draw_levels(own, rng))
        run = process.run(now, state, lambda _: rng.standard_normal(shape))
        values = np.concatenate(list(islice(run, steps)), axis=2).swapaxes(1, 2)
        coords = {
            "time": now + process.step * np.arange(1, steps + 1),
            "covariate": list(self.data.names),
        }
        return xr.DataArray(values, coords, ("draw", "time", "covariate"))

    @with_bootstrap
    def seasonal(self, times: Any, level: float = 0.95) -> pd.DataFrame:
        """Return the seasonal mean, and the spread of records about it.

        Parameters
        ----------
        times : list of float or of dates
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By covariate and time: the mean's ``estimate``, ``lower`` and ``upper``, and the
            records' ``sd``.
        """
        times = self._times("times", times)
        process = self.law.take(self.record.pick(1000))
        mean, scale = process.seasons(times)
        sd = np.linalg.norm(process.predictors[0][1], axis=2)[..., None] * scale
        sd = np.broadcast_to(sd, mean.shape)
        names = ["covariate", self.data.time_name]
        index = pd.MultiIndex.from_product([self.data.names, times], names=names)
        table = DrawsTable.of(mean.reshape(len(mean), -1), index, level)
        table["sd"] = np.median(sd, axis=0).ravel()
        return table

    def residuals(self) -> pd.DataFrame:
        """Return each record's one-step error, in standard deviations.

        Each is given the covariates before it, so all should be independent standard normals.

        Returns
        -------
        DataFrame
            A row for each record and a column for each covariate.
        """
        white = sum(part.sum(axis=0) for part, _ in self._whitened(_CHECK_DRAWS))
        table = pd.DataFrame(
            np.transpose(white) / min(self.record.count, _CHECK_DRAWS),
            columns=list(self.data.names),
        )
        labels = self.data.to_frame().drop(columns=list(self.data.names))
        return table.set_index([labels[name] for name in labels])

    def residual_acf(self, lags: int = 20) -> pd.DataFrame:
        """Return the residuals' autocorrelation. No pair of records spans a gap.

        Parameters
        ----------
        lags : int
            The longest lag.

        Returns
        -------
        DataFrame
            A row for each lag and a column for each covariate.
        """
        check_count("lags", lags, 1)
        values = self.residuals().to_numpy()
        runs = self._series.run_length
        values = (values - values.mean(axis=0)) / values.std(axis=0)
        rows = {}
        for lag in range(1, min(lags, runs.max()) + 1):
            later = np.flatnonzero(runs >= lag)
            rows[lag] = (values[later] * values[later - lag]).mean(axis=0)
        return pd.DataFrame(rows, index=list(self.data.names)).T.rename_axis("lag")

    def plot(self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw a covariate's records with the seasonal mean.

        Parameters
        ----------
        name : str, optional
            The covariate; by default the first.
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.covariates import plot_seasons

        name = self._name(name)
        series = self._series
        table = self.seasonal(np.linspace(series.time.min(), series.time.max(), 300), level)
        values = series.values[:, self.data.names.index(name)]
        return plot_seasons(series.time, values, table.loc[name], name, level, ax)

    def plot_predictive(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw a covariate's records over the band in which a new series would lie.

        Parameters
        ----------
        name : str, optional
            The covariate; by default the first.
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.covariates import plot_new_series

        name = self._name(name)
        series = self._series
        process = self.law.take(self.record.pick(2000))
        rng = self.record.streams("band")
        times = np.linspace(series.time.min(), series.time.max(), 150)
        shape = (len(process), len(self.data.names), 1)
        k = self.data.names.index(name)
        state = process.fresh(rng.standard_normal(shape))
        shock = rng.standard_normal(shape)
        values = next(process.run(times - process.step, state, lambda _: shock))[:, k]
        band = interval_table(values, pd.Index(times, name=self.data.time_name), level)
        return plot_new_series(series.time, series.values[:, k], band, name, level, ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``residual_acf()``. Bars outside the band call for more lags.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.covariates import plot_acf

        return plot_acf(self.residual_acf(), len(self.data), ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Draw the residuals against normal quantiles.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.checks import plot_qq

        return plot_qq(self.residuals(), ax)

    @property
    def observations(self) -> Observations:
        """Every value of every record."""
        data = self.data
        records = {"record": np.arange(len(self.data))}
        return Observations(
            "record, given the records before it",
            xr.DataArray(data.values.copy(), records | {"covariate": list(data.names)}),
            xr.Dataset({"time": ("record", data.time.copy())}, records),
            self._replicate,
            self._log_likelihood,
        )

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return self.data, self.record.starts_of(self.data.units)

    @property
    def periods(self) -> dict[str, float]:
        """The period of each parameter that is a phase."""
        return self.model.form(self.data).periods

    def as_future(self, bootstrapped: bool) -> FittedProcess:
        """Hand another model the process, or any replicates of it if ``bootstrapped``."""
        fit = self.replicates if bootstrapped and self.replicates is not None else self
        return FittedProcess(
            fit.law, self.data, self.data.on_calendar or self.record.starts is not None
        )

    def report_contents(self, question: Question) -> ReportContents:
        """Report each covariate's mean and spread."""
        level, figures, sentences = question.level, [], []
        table = question.fit.summary(level)
        for name in self.data.names:
            figures.append((f"{name} and its fitted mean.", partial(self.plot, name, level=level)))
            swing = ""
            if self.model.period:
                amplitude = number(table.at[f"amplitude[{name}]", "estimate"])
                swing = f", swings {amplitude} either way with the seasons,"
            sentences.append(
                f"{name} averages {ranged(table.loc[f'mean[{name}]'], '', level)}{swing} and "
                f"varies by about {number(table.at[f'sd[{name}]', 'estimate'])} between records."
            )
        return ReportContents([*figures], sentences=sentences)

    def main_table(self, question: Question) -> pd.DataFrame:
        """Forecast the next records."""
        draws = self.simulate(question.steps).stack(query=["covariate", "time"])
        return interval_table(draws.values, draws.get_index("query"), question.level)

    def describe(self) -> list[str]:
        """Say how many records were fitted, and with how many gaps."""
        data = self.data
        runs = int(np.sum(self._series.run_length == 0))
        owners = f" on {counted(len(data.units), 'unit')}" if data.units else ""
        return [
            f"{counted(len(data), 'record')} of {listing(data.names)}{owners}, one every "
            f"{self._series.step:g} {data.time_name}, with "
            f"{counted(runs - max(len(data.units), 1), 'gap')}"
        ]

    def _times(self, name: str, given: Any) -> Floats:
        """Check numbers, or dates if the records have them."""
        moments = list(given) if np.ndim(given) else [given]
        times = self.data.provenance.calendar(moments, name)
        if not (times.size and np.isfinite(times).all()):
            raise ValueError(f"{name} must be finite numbers or dates, not {given!r}.")
        return times

    def _name(self, name: str | None) -> str:
        check_choice("name", name, [None, *self.data.names])
        return name or self.data.names[0]

    @cached_property
    def _series(self) -> Series:
        return series_of(self.data, self.record.starts)

    def _whitened(self, most: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield, for some draws at a time, the standardised errors and their log sd."""
        series = self._series
        rng = self.record.streams("levels")
        whole = self.law.take(self.record.pick(most))
        depth = np.minimum(series.run_length, self.model.lags)
        for part in chunks(len(whole), series.values.size):
            process = whole.take(part)
            mean, scale = process.seasons(series.time)
            mean += process.draw_levels(series, rng)[..., series.unit_index]
            sd = np.stack(
                [np.diagonal(root, axis1=1, axis2=2) for _, root in process.predictors], 2
            )
            yield (
                process.whiten((series.values.T - mean) / scale, series),
                np.log(sd[..., depth] * scale),
            )

    def _log_likelihood(self) -> Floats:
        parts = [
            -(white**2 + np.log(2 * np.pi)) / 2 - log_sd
            for white, log_sd in self._whitened(self.record.count)
        ]
        return np.concatenate(parts).swapaxes(1, 2)

    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Simulate each unit afresh over the times of its records."""
        series, process = self._series, self.law
        # A gap need only be long enough for the process to forget.
        waits = np.diff(series.time, prepend=series.time[0]) / series.step
        waits[series.bounds[:-1]] = 0
        steps = np.cumsum(np.clip(np.rint(waits), 1, 1000)).astype(int)
        steps -= steps[series.bounds[:-1]][series.unit_index]
        shape = (len(process), len(self.data.names), len(series.bounds) - 1)
        state = process.fresh(rng.standard_normal(shape))
        run = process.errors(state, lambda _: rng.standard_normal(shape))
        values = np.empty((*shape[:2], len(series.time)))
        for step, error in enumerate(islice(run, steps.max() + 1)):
            rows = np.flatnonzero(steps == step)
            (mean, scale) = process.seasons(series.time[rows])
            unit = series.unit_index[rows]
            level = np.broadcast_to(state.level, shape)[..., unit]
            values[..., rows] = mean + level + scale * error[..., unit]
        return values.swapaxes(1, 2)


class ClassicalCovariateFit(ClassicalFit):
    """The result of ``CovariateModel.fit_classical``. Other models take it as ``future=``."""

    simulate = same_as(CovariateFit.simulate)
    seasonal = same_as(CovariateFit.seasonal)
    residuals = same_as(CovariateFit.residuals)
    residual_acf = same_as(CovariateFit.residual_acf)
    plot = same_as(CovariateFit.plot)
    plot_predictive = same_as(CovariateFit.plot_predictive)
    plot_residuals = same_as(CovariateFit.plot_residuals)
    plot_qq = same_as(CovariateFit.plot_qq)
    as_future = same_as(CovariateFit.as_future)
