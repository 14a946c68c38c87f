"""What the fits of all models for ``Paths`` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, Ints, chunks, spaced
from bayesdeg.data import Paths
from bayesdeg.errors import ExtrapolationWarning, counted, listing, warn
from bayesdeg.intervals import interval_table, queries
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import first_crossing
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
        doubtful = np.array(units.units)[past & (lives > units._ages)]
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
        levels = (paths.levels(np.full(len(ages), i), ages) for i, ages in enumerate(times))
        return self._level_table(levels, units, times, level)

    def _level_table(
        self, levels: Iterable[Floats], units: Paths, times: list[Floats], level: float
    ) -> pd.DataFrame:
        """Summarise each unit's rising levels (draw, time) in measured units."""
        tables = {
            unit: interval_table(self._transform.inverse(self._sign * own), pd.Index(ages), level)
            for unit, ages, own in zip(units.units, times, levels, strict=True)
        }
        return pd.concat(tables, names=["unit", "time"])

    def _ages_asked(self, times: ArrayLike) -> Floats:
        ages = queries("times", times)
        if np.isinf(ages).any():
            raise ValueError("times must be finite.")
        return ages

    def _rising(self, units: Paths) -> Floats:
        """Return readings on the model's scale, signed so that degradation rises."""
        return self._sign * units._levels(self._transform)

    def _unit_normals(self, units: Paths, count: int, draws: int) -> Floats:
        """Return standard normals (count, draw, unit). A unit's depend on its id alone."""
        streams = (self._stream("unit", name) for name in units.units)
        return np.stack([rng.standard_normal((count, draws)) for rng in streams], axis=2)

    def _observed_lives(self, threshold: Threshold) -> Floats:
        """Return the age at which each fitted unit's readings first cross the threshold."""
        data = self.data
        gap = self._rising(data) - np.median(threshold.levels(data.time), axis=0)
        rows = map(slice, data._bounds[:-1], data._bounds[1:])
        return np.array([first_crossing(data.time[own], gap[own]) for own in rows])

    def _life(
        self,
        cdf: Callable[[Floats], Floats],
        threshold: Threshold,
        grid: Floats,
        horizon: float,
        consequence: str,
        notes: Sequence[str] = (),
    ) -> LifeDistribution:
        """Wrap the draws' CDFs, and note if units fail at levels that no reading reached."""
        crossings = grid[:1]
        if threshold.fixed is None:
            coarse = grid[spaced(len(grid), 60)]
            crossings = np.interp(np.linspace(0.01, 0.99), cdf(coarse[None]).mean(axis=0), coarse)
        return LifeDistribution(
            cdf,
            scale=float(self.data.time.max()),
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {threshold}",
            horizon=horizon,
            notes=[*notes, *self._note_extrapolation(threshold.levels(crossings), consequence)],
        )

    def _remaining(
        self,
        lives: Floats,
        units: Paths,
        threshold: Threshold,
        horizon: float,
        consequence: str,
        notes: Sequence[str] = (),
    ) -> RemainingLife:
        """Wrap ages at failure (draw, unit), with the notes that they call for."""
        typical = np.hstack([np.median(lives[:, p], axis=0) for p in chunks(*lives.shape[::-1])])
        crossings = np.minimum(typical, units._ages + horizon)
        return RemainingLife(
            lives,
            units=units.units,
            ages=units._ages,
            horizon=horizon,
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {threshold}",
            rng=self._stream("survival"),
            notes=[
                *notes,
                *self._note_extrapolation(threshold.levels(crossings), consequence),
                *self._note_disagreement(units, threshold, typical),
            ],
        )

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
