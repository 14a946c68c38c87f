"""What the fits of all models for ``Paths`` share in going from paths to lives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, Ints, chunks, spaced
from bayesdeg.data import Paths
from bayesdeg.errors import counted, extrapolating, listing
from bayesdeg.intervals import interval_table, queries
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import first_crossing
from bayesdeg.life.threshold import Threshold, ThresholdLike, read_threshold
from bayesdeg.models.reading_fit import ReadingFit, UnitPaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LATE = 0.2  # of the longest record


class PathFit(ReadingFit):
    """A fit whose units fail when their paths reach a threshold."""

    def plot(
        self, threshold: ThresholdLike | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the readings, each unit's fitted path with its band, and the threshold."""
        from bayesdeg.plots.paths import plot_fitted

        data = self.data
        grids = [np.linspace(0, age, 60) for age in data._ages]
        bands = self._path_table(self._own_paths, data, grids, level, np.arange(self._count))
        return plot_fitted(data, bands, self._threshold_line(threshold, self._duration), level, ax)

    @property
    def _initial_level(self) -> Floats:
        """Draws of the mean level at time 0, on the transformed scale."""
        return self._draws("initial_level")

    def _threshold_line(self, threshold: ThresholdLike | None, until: float) -> pd.Series | None:
        if threshold is None:
            return None
        times = np.linspace(0, until, 400)
        values = np.median(self._threshold(threshold).values(times), axis=0)
        return pd.Series(np.broadcast_to(values, times.shape), index=times)

    def _threshold(self, given: ThresholdLike) -> Threshold:
        return read_threshold(given, self._transform, self._sign, self._initial_level)

    def _note_extrapolation(self, levels: Floats, consequence: str) -> list[str]:
        """Warn if over 5% of these rising levels lie beyond all readings, and return the note."""
        furthest = (self._sign * self._transform.forward(self.data.value)).max()
        if self._prior_only or not np.mean(levels > furthest) > 0.05:
            return []
        return extrapolating(
            f"no fitted reading went beyond {self._transform.inverse(self._sign * furthest):.4g} "
            f"{self.data.value_name}. {consequence}"
        )

    @property
    def _starts_late(self) -> bool:
        """Whether the level at time 0 is well before any reading."""
        return bool(self.data.time.min() > _LATE * self._duration)

    def _note_start(self, threshold: Threshold) -> list[str]:
        """Warn if the threshold is a share of a level that was never seen."""
        if self._prior_only or not (isinstance(threshold.given, str) and self._starts_late):
            return []
        return extrapolating(
            f"the readings begin at {self.data.time.min():g} {self.data.time_name}, so none shows "
            f"the initial level behind {threshold.given}. Give the threshold in the measured units."
        )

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
        noise = self._noise.take(draws)
        rising = self._rising(units)
        counted_rows = self._counted(units)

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
        return pd.concat(tables, names=["unit", self.data.time_name])

    def _ages_asked(self, times: ArrayLike) -> Floats:
        ages = queries("times", times)
        if np.isinf(ages).any():
            raise ValueError("times must be finite.")
        return ages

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
            notes=[
                *notes,
                *self._note_start(threshold),
                *self._note_extrapolation(threshold.levels(crossings), consequence),
            ],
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
                *self._note_start(threshold),
                *self._note_extrapolation(threshold.levels(crossings), consequence),
                *self._note_disagreement(units, threshold, typical),
            ],
        )
