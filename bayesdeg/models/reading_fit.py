"""A fit to repeated readings: their noise, residuals, replicates and likelihood."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.arrays import Floats, Ints, Mask, chunks
from bayesdeg.brownian import Residual
from bayesdeg.data import Paths
from bayesdeg.errors import counted
from bayesdeg.intervals import interval_table
from bayesdeg.models.fit import Fit
from bayesdeg.transforms import TRANSFORMS, Transform

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class UnitPaths(Protocol):
    """Draws of some units' true paths, on the transformed scale, signed so that they rise."""

    def levels(self, unit: Ints, time: Floats) -> Floats:
        """Evaluate at pairs of a unit's position and an age: (draw, pair)."""


class ReadingFit(Fit):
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

    def _counted(self, units: Paths) -> Mask:
        """Mark the readings that are noisy measurements, and not an exactly known start."""
        if not self._record.constants.get("exact_start", 0):
            return np.full(len(units), True)
        return (units.time > 0) | (units.value != self.data.value[self.data.time == 0][0])

    @cached_property
    def _in_likelihood(self) -> Ints:
        """The positions in ``data`` of the counted readings."""
        return np.flatnonzero(self._counted(self.data))

    @cached_property
    def _used(self) -> Paths:
        """Those readings, with every unit kept in its place."""
        return self.data._readings(self._counted(self.data))

    def _rising(self, units: Paths) -> Floats:
        """Return readings on the model's scale, signed so that degradation rises."""
        return self._sign * units._levels(self._transform)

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
