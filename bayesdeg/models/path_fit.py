"""What the fits of all models for ``Paths`` share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, Ints, Mask, chunks, spaced
from bayesdeg.brownian import Residual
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
        scale, in noise standard deviations. Under a residual process it is the error of
        predicting the reading from the unit's others.
        """
        used, fitted, residual = self._used, [], []
        for _, path, errors, _ in self._errors():
            fitted.append(np.median(path, axis=0))
            residual.append(np.median(errors, axis=0))
        columns = {"unit": used._ids, "time": used.time, "observed": used.value}
        fitted_values = self._transform.inverse(np.concatenate(fitted))
        return pd.DataFrame(
            columns | {"fitted": fitted_values, "residual": np.concatenate(residual)}
        )

    def plot(
        self, threshold: ThresholdLike | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the readings, each unit's fitted path with its band, and the threshold."""
        from bayesdeg.plots.paths import plot_fitted

        data = self.data
        grids = [np.linspace(0, age, 60) for age in data._ages]
        bands = self._path_table(self._own_paths, data, grids, level, np.arange(self._count))
        return plot_fitted(data, bands, self._threshold_line(threshold, self._duration), level, ax)

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw each reading beside the interval in which the model expects it."""
        from bayesdeg.plots.checks import plot_predictive

        used = self._used
        tables = [
            interval_table(values, pd.RangeIndex(rows.start, rows.stop), level)
            for rows, values in self._simulate(self._stream("replicate"))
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

    @cached_property
    def _noise(self) -> Residual:
        """The noise, with a residual process whose sd is 0 in a model that has none."""
        wanders = "sd_residual" in self._record.posterior
        sd = self._draws("sd_residual")[:, None] if wanders else 0 * self._sigma
        return Residual(
            self._sigma, sd, float(self._record.constants.get("bend", 0.0)), self._duration
        )

    @property
    def _duration(self) -> float:
        return float(self.data.time.max())

    @property
    def _initial_level(self) -> Floats:
        """Draws of the mean level at time 0, on the transformed scale."""
        return self._draws("initial_level")

    def _counted(self, units: Paths) -> Mask:
        """Mark the readings that are noisy measurements, and not an exactly known start."""
        if not self._record.constants.get("exact_start", 0):
            return np.full(len(units), True)
        return (units.time > 0) | (units.value != self.data.value[self.data.time == 0][0])

    @cached_property
    def _in_likelihood(self) -> Ints:
        """The positions in ``data`` of the counted readings."""
        return np.flatnonzero(self._counted(self.data))

    def _threshold_line(self, threshold: ThresholdLike | None, until: float) -> pd.Series | None:
        if threshold is None:
            return None
        times = np.linspace(0, until, 400)
        values = np.median(self._threshold(threshold).values(times), axis=0)
        return pd.Series(np.broadcast_to(values, times.shape), index=times)

    @cached_property
    def _used(self) -> Paths:
        """Those readings, with every unit kept in its place."""
        data, rows = self.data, self._in_likelihood
        arrays = (data.unit_index[rows], data.time[rows], data.value[rows])
        return Paths(data.units, *arrays, data.unit_name, data.time_name, data.value_name)

    def _threshold(self, given: ThresholdLike) -> Threshold:
        return read_threshold(given, self._transform, self._sign, self._initial_level)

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
        self, paths: UnitPaths, units: Paths, times: list[Floats], level: float, draws: Ints
    ) -> pd.DataFrame:
        """Summarise each unit's true path at its own times, in measured units."""
        noise, rising, counted_rows = (
            self._noise.take(draws),
            self._rising(units),
            self._counted(units),
        )

        def true_path(i: int, ages: Floats) -> Floats:
            smooth = paths.levels(np.full(len(ages), i), ages)
            if not noise.sd.any():
                return smooth
            rows = np.arange(len(units))[units._slices[i]]
            rows = rows[counted_rows[rows] & (not self._prior_only)]
            rest = rising[rows] - paths.levels(np.full(len(rows), i), units.time[rows])
            mean, sd = noise.given(units.time[rows], rest, ages)
            return (
                smooth
                + mean
                + sd * self._stream("motion", units.units[i]).standard_normal((len(sd), 1))
            )

        return self._level_table(
            (true_path(*pair) for pair in enumerate(times)), units, times, level
        )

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

    def _observed_lives(self, threshold: Threshold, units: Paths) -> Floats:
        """Return the age at which each unit's readings first cross the threshold."""
        limit = threshold.levels(units.time)
        gap = self._rising(units) - np.median(limit, axis=0)
        return np.array([first_crossing(units.time[rows], gap[rows]) for rows in units._slices])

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
            scale=self._duration,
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

    def _fitted(self) -> Iterator[tuple[slice, Floats]]:
        """Yield stretches of the counted readings, with the smooth paths there: (draw, reading).

        Levels are on the transformed scale. Under a residual process each stretch is one unit.
        """
        used = self._used
        for rows in used._slices if self._noise.sd.any() else chunks(len(used), self._count):
            if rows.stop > rows.start:
                yield (
                    rows,
                    self._sign * self._own_paths.levels(used.unit_index[rows], used.time[rows]),
                )

    def _errors(self) -> Iterator[tuple[slice, Floats, Floats, Floats]]:
        """Yield stretches with the true paths, the standardised errors and their sd."""
        used, noise = self._used, self._noise
        for rows, path in self._fitted():
            time, rest = used.time[rows], self._transform.forward(used.value[rows]) - path
            if noise.sd.any():
                yield rows, path + noise.given(time, rest, time)[0], *noise.left_out(time, rest)
            else:
                yield rows, path, rest / noise.sigma, noise.sigma

    def _simulate(self, rng: np.random.Generator) -> Iterator[tuple[slice, Floats]]:
        """Yield stretches with new readings of the same units, and any residual drawn afresh."""
        for rows, path in self._fitted():
            if self._noise.sd.any():
                path += self._noise.walk(self._used.time[rows], 0.0, rng)
            yield (
                rows,
                self._transform.inverse(path + self._sigma * rng.standard_normal(path.shape)),
            )

    def _replicate(self, rng: np.random.Generator) -> Floats:
        return np.hstack([values for _, values in self._simulate(rng)])

    def _log_likelihood(self) -> Floats:
        terms = np.hstack(
            [-(z**2) / 2 - np.log(sd * np.sqrt(2 * np.pi)) for _, _, z, sd in self._errors()]
        )
        terms += self._transform.log_jacobian(self._used.value)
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
        data, starts = self.data, len(self.data) - len(self._used)
        exact = (
            f"All {starts} readings at time 0 are {data.value[data.time.argmin()]:g}: taken as "
            "exact"
        )
        return [
            f"{counted(len(data), 'reading')} of {self._transform.label(data.value_name)} on "
            f"{counted(len(data.units), 'unit')}, {self.direction} with {data.time_name}",
            *[exact] * bool(starts),
        ]
