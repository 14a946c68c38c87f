"""A fitted covariate process."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, check_size, chunks, spaced
from bayesdeg.data import Covariates
from bayesdeg.data.table import unit_id
from bayesdeg.errors import check_choice, check_count, counted, listing
from bayesdeg.intervals import interval_table
from bayesdeg.models.covariates.parameters import unlabel
from bayesdeg.models.covariates.problem import series_of
from bayesdeg.models.covariates.process import Process
from bayesdeg.models.covariates.series import Series
from bayesdeg.models.fit import Fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.covariates.model import CovariateModel

_CHECK_DRAWS = 100  # for residuals, which are averaged over draws


class CovariateFit(Fit):
    """The result of ``CovariateModel.fit``. Other models take it as ``future=``."""

    model: CovariateModel
    _point = "record, given the records before it"

    @cached_property
    def data(self) -> Covariates:
        """The records that were fitted."""
        return Covariates._from_dataset(self._record.data["covariates"])

    def simulate(
        self, steps: int, *, unit: object = None, start: object = None, draws: int = 1000
    ) -> xr.DataArray:
        """Simulate records, one series per posterior draw: (draw, time, covariate).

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
        """
        check_count("steps", steps, 1)
        check_count("draws", draws, 1)
        process, rng = self._process.take(spaced(self._count, draws)), self._stream("simulate")
        shape = (len(process), len(self.data.names), 1)
        check_size("simulation", shape[0] * shape[1] * steps, "Ask for fewer steps or draws.")
        if unit is not None and (start is not None or not self.data.units):
            raise ValueError("unit= goes on from a fitted unit's history, and takes no start.")
        if unit is None and (start is not None or self.data.units):
            now = self._times("start", 0.0 if start is None else start)[:1]
            state = process.fresh(rng.standard_normal(shape))
        else:
            place, whole = self.data._series_of([unit_id(unit)])[0], self._series
            rows = slice(*whole.bounds[place : place + 2])
            own = Series(
                np.r_[0, rows.stop - rows.start], whole.time[rows], whole.values[rows], whole.step
            )
            now, state = own.time[-1:], process.resume(own, process.draw_levels(own, rng))
        run = process.run(now, state, lambda _: rng.standard_normal(shape))
        values = np.concatenate(list(islice(run, steps)), axis=2).swapaxes(1, 2)
        coords = {
            "time": now + process.step * np.arange(1, steps + 1),
            "covariate": list(self.data.names),
        }
        return xr.DataArray(values, coords, ("draw", "time", "covariate"))

    def seasonal(self, times: Any, level: float = 0.95) -> pd.DataFrame:
        """Return, by covariate and time, the mean with its interval and the records' ``sd``."""
        times, process = self._times("times", times), self._process.take(spaced(self._count, 1000))
        mean, scale = process.seasons(times)
        sd = np.linalg.norm(process.predictors[0][1], axis=2)[..., None] * scale + 0 * mean
        tables = {
            name: interval_table(mean[:, k], pd.Index(times), level).assign(
                sd=np.median(sd[:, k], axis=0)
            )
            for k, name in enumerate(self.data.names)
        }
        return pd.concat(tables, names=["covariate", self.data.time_name])

    def residuals(self) -> pd.DataFrame:
        """Return each record's one-step error in standard deviations, a column per covariate.

        Each is given the covariates before it, so all should be independent standard normals.
        """
        white = sum(part.sum(axis=0) for part, _ in self._whitened(_CHECK_DRAWS))
        table = pd.DataFrame(
            np.transpose(white) / min(self._count, _CHECK_DRAWS), columns=list(self.data.names)
        )
        labels = self.data.to_frame().drop(columns=list(self.data.names))
        return table.set_index([labels[name] for name in labels])

    def residual_acf(self, lags: int = 20) -> pd.DataFrame:
        """Return the residuals' autocorrelation. No pair of records spans a gap."""
        check_count("lags", lags, 1)
        values, runs = self.residuals().to_numpy(), self._series.run_length
        values = (values - values.mean(axis=0)) / values.std(axis=0)
        rows = {}
        for lag in range(1, min(lags, runs.max()) + 1):
            later = np.flatnonzero(runs >= lag)
            rows[lag] = (values[later] * values[later - lag]).mean(axis=0)
        return pd.DataFrame(rows, index=list(self.data.names)).T.rename_axis("lag")

    def plot(self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw a covariate's records, by default the first's, with the seasonal mean."""
        from bayesdeg.plots.covariates import plot_seasons

        name, series = self._name(name), self._series
        table = self.seasonal(np.linspace(series.time.min(), series.time.max(), 300), level)
        values = series.values[:, self.data.names.index(name)]
        return plot_seasons(series.time, values, table.loc[name], name, level, ax)

    def plot_predictive(
        self, name: str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw a covariate's records over the band in which a new series would lie."""
        from bayesdeg.plots.covariates import plot_new_series

        name, series = self._name(name), self._series
        process, rng = self._process.take(spaced(self._count, 2000)), self._stream("band")
        times = np.linspace(series.time.min(), series.time.max(), 150)
        shape, k = (len(process), len(self.data.names), 1), self.data.names.index(name)
        state, shock = process.fresh(rng.standard_normal(shape)), rng.standard_normal(shape)
        values = next(process.run(times - process.step, state, lambda _: shock))[:, k]
        band = interval_table(values, pd.Index(times, name=self.data.time_name), level)
        return plot_new_series(series.time, series.values[:, k], band, name, level, ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``residual_acf()``. Bars outside the band call for more lags."""
        from bayesdeg.plots.covariates import plot_acf

        return plot_acf(self.residual_acf(), len(self.data), ax)

    def plot_qq(self, *, ax: Axes | None = None) -> Axes:
        """Draw the residuals against normal quantiles."""
        from bayesdeg.plots.checks import plot_qq

        return plot_qq(self.residuals(), ax)

    def _inputs(self) -> tuple[Any, ...]:
        return self.data, self._record.starts_of(self.data.units)

    def _times(self, name: str, given: Any) -> Floats:
        """Check numbers, or dates if the records have them."""
        moments = list(given) if np.ndim(given) else [given]
        times = self.data._how.calendar(moments, name)
        if not (times.size and np.isfinite(times).all()):
            raise ValueError(f"{name} must be finite numbers or dates, not {given!r}.")
        return times

    def _name(self, name: str | None) -> str:
        check_choice("name", name, [None, *self.data.names])
        return name or self.data.names[0]

    @cached_property
    def _series(self) -> Series:
        return series_of(self.data, self._record.starts)

    @property
    def _on_calendar(self) -> bool:
        """Whether the process's clock is the calendar, and not a unit's age."""
        return self.data._on_calendar or self._record.starts is not None

    @cached_property
    def _process(self) -> Process:
        model, constants = self.model, self._record.constants
        parameters = unlabel(model, self.data.names, self._draws, len(self.data.units) > 1)
        step, centre = float(constants["step"]), float(constants["centre"])
        return Process(parameters, step, model.period, model.trend, centre)

    def _whitened(self, most: int) -> Iterator[tuple[Floats, Floats]]:
        """Yield, for some draws at a time, the standardised errors and their log sd."""
        series, rng = self._series, self._stream("levels")
        whole = self._process.take(spaced(self._count, most))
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
            for white, log_sd in self._whitened(self._count)
        ]
        return np.concatenate(parts).swapaxes(1, 2)

    def _replicate(self, rng: np.random.Generator) -> Floats:
        """Simulate each unit afresh over the times of its records."""
        series, process = self._series, self._process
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
            (mean, scale), unit = process.seasons(series.time[rows]), series.unit_index[rows]
            level = np.broadcast_to(state.level, shape)[..., unit]
            values[..., rows] = mean + level + scale * error[..., unit]
        return values.swapaxes(1, 2)

    def _observed(self) -> xr.DataArray:
        coords = {"record": np.arange(len(self.data)), "covariate": list(self.data.names)}
        return xr.DataArray(self.data.values.copy(), coords)

    def _conditions(self) -> xr.Dataset:
        return xr.Dataset(
            {"time": ("record", self.data.time.copy())}, {"record": np.arange(len(self.data))}
        )

    def _describe_data(self) -> list[str]:
        data, runs = self.data, int(np.sum(self._series.run_length == 0))
        owners = f" on {counted(len(data.units), 'unit')}" if data.units else ""
        return [
            f"{counted(len(data), 'record')} of {listing(data.names)}{owners}, one every "
            f"{self._series.step:g} {data.time_name}, with "
            f"{counted(runs - max(len(data.units), 1), 'gap')}"
        ]
