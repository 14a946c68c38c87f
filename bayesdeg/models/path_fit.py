"""What the fits of all models for ``Paths`` share."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Ints, chunks
from bayesdeg.data import Paths
from bayesdeg.errors import ExtrapolationWarning, counted, listing, warn
from bayesdeg.intervals import interval_table
from bayesdeg.life.threshold import Threshold, ThresholdLike, read_threshold
from bayesdeg.models.fit import Fit
from bayesdeg.transforms import TRANSFORMS, Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class UnitPaths(Protocol):
    """Draws of some units' true paths, on the transformed scale, signed so that they rise."""

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""


class PathFit(Fit):
    """A fit to repeated readings that have normal noise on the transformed scale."""

    _point = "reading"

    @cached_property
    def data(self) -> Paths:
        """The readings that were fitted."""
        return Paths._from_dataset(self._record.data["paths"])

    @property
    def direction(self) -> str:
        """Whether the paths are ``"increasing"`` or ``"decreasing"``."""
        return "increasing" if self._sign > 0 else "decreasing"

    def residuals(self) -> pd.DataFrame:
        """Return a row for each reading in the likelihood.

        The columns are ``unit``, ``time``, ``observed`` and ``fitted`` (the posterior median of
        the path) in measured units, and ``residual``: their difference on the transformed
        scale, in noise standard deviations.
        """
        used = self._used
        parts = chunks(len(used), len(self._sigma))
        fitted = np.concatenate([np.median(self._fitted(part), axis=0) for part in parts])
        residual = (self._transform.forward(used.value) - fitted) / np.median(self._sigma)
        columns = {"unit": used._ids, "time": used.time, "observed": used.value}
        return pd.DataFrame(
            columns | {"fitted": self._transform.inverse(fitted), "residual": residual}
        )

    def plot(
        self, threshold: ThresholdLike | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the readings, each unit's fitted path with its band, and the threshold."""
        from bayesdeg.plots.paths import plot_fitted

        data, limit = self.data, None
        grids = [np.linspace(0, age, 60) for age in data._ages]
        bands = self._path_table(self._own_paths, data, grids, level)
        if threshold is not None:
            times = np.linspace(0, data.time.max(), 400)
            values = np.median(self._threshold(threshold).values(times), axis=0)
            limit = pd.Series(np.broadcast_to(values, times.shape), index=times)
        return plot_fitted(data, bands, limit, level, ax)

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw each reading beside the interval in which the model expects it."""
        from bayesdeg.plots.checks import plot_predictive

        used, rng = self._used, self._stream("replicate")
        tables = [
            interval_table(self._simulate(part, rng), pd.RangeIndex(part.start, part.stop), level)
            for part in chunks(len(used), len(self._sigma))
        ]
        table = pd.concat(tables).assign(observed=used.value, time=used.time)
        return plot_predictive(table, used.time_name, used.value_name, level, self._prior_only, ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``residuals()`` against time. Runs within a unit mean too narrow intervals."""
        from bayesdeg.plots.checks import plot_residuals

        return plot_residuals(self.residuals(), self.data.time_name, ax)

    @property
    @abstractmethod
    def _own_paths(self) -> UnitPaths:
        """The paths of the fitted units."""

    @property
    def _sign(self) -> int:
        return int(self._record.constants["sign"])

    @property
    def _transform(self) -> Transform:
        return TRANSFORMS[self.model._encode()["transform"]]

    @property
    def _sigma(self) -> Floats:
        return self._draws("sigma")[:, None]

    @property
    def _in_likelihood(self) -> Ints:
        """The positions in ``data`` of the readings that count as noisy measurements."""
        return np.arange(len(self.data))

    @cached_property
    def _used(self) -> Paths:
        """Those readings, with every unit kept in its place."""
        data, rows = self.data, self._in_likelihood
        arrays = (data.unit_index[rows], data.time[rows], data.value[rows])
        return Paths(data.units, *arrays, data.unit_name, data.time_name, data.value_name)

    def _threshold(self, given: ThresholdLike) -> Threshold:
        return read_threshold(given, self._transform, self._sign, self._draws("initial_level"))

    def _note_extrapolation(self, levels: Floats, consequence: str) -> list[str]:
        """Warn if over 5% of these rising levels lie beyond all readings, and return the note."""
        furthest = (self._sign * self._transform.forward(self.data.value)).max()
        if self._prior_only or not np.mean(levels > furthest) > 0.05:
            return []
        note = (
            "This result leans on extrapolation: no fitted reading went beyond "
            f"{self._transform.inverse(self._sign * furthest):.4g} {self.data.value_name}. "
            + consequence
        )
        warn(note, ExtrapolationWarning)
        return [note]

    def _note_disagreement(self, units: Paths, threshold: Threshold, lives: Floats) -> list[str]:
        """Name the units that the model keeps alive although their last reading has failed."""
        last = self._sign * self._transform.forward(units.value[units._bounds[1:] - 1])
        past = last > np.median(threshold.levels(units._ages), axis=0)
        doubtful = np.array(units.units)[past & (np.median(lives, axis=0) > units._ages)]
        if not doubtful.size:
            return []
        return [
            f"The last reading of {counted(len(doubtful), 'unit')} ({listing(doubtful)}) is past "
            "the threshold but the fitted path is not. Check with fit.plot_residuals() that this "
            "is noise."
        ]

    def _path_table(
        self, paths: UnitPaths, units: Paths, times: list[Floats], level: float
    ) -> pd.DataFrame:
        """Summarise each unit's path at its own times, in measured units."""
        tables = {}
        for i, (unit, ages) in enumerate(zip(units.units, times, strict=True)):
            values = self._transform.inverse(self._sign * paths.levels(np.full(len(ages), i), ages))
            tables[unit] = interval_table(values, pd.Index(ages), level)
        return pd.concat(tables, names=["unit", "time"])

    def _fitted(self, part: slice = slice(None)) -> Floats:
        """Return the paths at the readings, on the transformed scale: (draw, reading)."""
        used = self._used
        return self._sign * self._own_paths.levels(used.unit_index[part], used.time[part])

    def _simulate(self, part: slice, rng: np.random.Generator) -> Floats:
        fitted = self._fitted(part)
        return self._transform.inverse(fitted + self._sigma * rng.standard_normal(fitted.shape))

    def _replicate(self, rng: np.random.Generator) -> Floats:
        parts = chunks(len(self._used), len(self._sigma))
        return np.hstack([self._simulate(part, rng) for part in parts])

    def _log_likelihood(self) -> Floats:
        values, sigma = self._used.value, self._sigma
        levels, parts = self._transform.forward(values), chunks(len(values), len(sigma))
        terms = np.hstack(
            [-(((levels[part] - self._fitted(part)) / sigma) ** 2) / 2 for part in parts]
        )
        terms -= np.log(sigma * np.sqrt(2 * np.pi))
        terms += self._transform.log_jacobian(values)
        return terms

    def _observed(self) -> xr.DataArray:
        return xr.DataArray(self._used.value.copy(), coords={"reading": self._in_likelihood})

    def _conditions(self) -> xr.Dataset:
        used = self._used
        columns = {"reading_unit": used._ids.astype(str), "time": used.time.copy()}
        return xr.Dataset(
            {name: ("reading", values) for name, values in columns.items()},
            coords={"reading": self._in_likelihood},
        )

    def _describe_data(self) -> list[str]:
        data = self.data
        return [
            f"{counted(len(data), 'reading')} of {self._transform.label(data.value_name)} on "
            f"{counted(len(data.units), 'unit')}, {self.direction} with {data.time_name}"
        ]


def check_paths(name: str, paths: object) -> Paths:
    """Refuse anything but checked readings."""
    if not isinstance(paths, Paths):
        raise TypeError(
            f"{name} must be Paths, not {type(paths).__name__}. Make them with "
            "bayesdeg.read_paths(table, unit=..., time=..., value=...), or paths.select(ids)."
        )
    return paths
