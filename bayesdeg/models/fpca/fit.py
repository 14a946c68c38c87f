"""A fitted FPCA model and its predictions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdeg.arrays import Floats, Ints, spaced
from bayesdeg.data import Paths
from bayesdeg.errors import counted, extrapolating, listing
from bayesdeg.intervals import interval_table
from bayesdeg.life.crossing import first_crossing, interpolate, time_grid
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.correlation import covariance_root
from bayesdeg.models.fpca.scores import ScoredPaths, Scores
from bayesdeg.models.signal_fit import MOST_DRAWS, SignalFit
from bayesdeg.smoothers.components import Components

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.fpca.model import FPCAModel


class FPCAFit(SignalFit):
    """The result of ``FPCAModel.fit``."""

    model: FPCAModel
    _beyond = "Out there the mean and the components go on as straight lines."

    @property
    def bandwidth(self) -> float:
        """The sd of the kernel that smoothed the mean, in the data's time unit."""
        return float(self._record.constants["bandwidth"])

    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean path over the fitted times, taken back to the measured units."""
        grid = self._scores.curves.grid
        draws = self._transform.inverse(self._sign * self._scores.population(grid)[0])
        return interval_table(draws, pd.Index(grid, name=self.data.time_name), level)

    def eigenfunctions(self) -> pd.DataFrame:
        """Return a column for each component. Each has a mean square of 1 over the fitted times."""
        curves = self._scores.curves
        times = pd.Index(curves.grid, name=self.data.time_name)
        return pd.DataFrame(
            curves.table[:, 1:].copy(), times, self._record.posterior.get_index("component")
        )

    def variance_explained(self, level: float = 0.95) -> pd.DataFrame:
        """Return the shares of the variance, averaged over time, of each component and the rest."""
        noise, names = self._scores.noise, list(self._record.posterior.get_index("component"))
        residual = noise.sd**2 * noise.ticks(self._scores.curves.grid).mean()
        parts = np.hstack([self._draws("sd_score") ** 2, residual, noise.sigma**2])
        index = pd.Index([*names, "residual", "noise"], name="component")
        return interval_table(parts / parts.sum(axis=1, keepdims=True), index, level, mean=True)

    def plot_mean(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the mean path over the readings."""
        from bayesdeg.plots.paths import plot_mean

        return plot_mean(self.data, self.mean(level), level, ax)

    def plot_components(self, *, ax: Axes | None = None) -> Axes:
        """Draw the eigenfunctions."""
        from bayesdeg.plots.paths import plot_components

        return plot_components(self.eigenfunctions(), self.variance_explained()["estimate"], ax)

    def plot_variance(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``variance_explained``."""
        from bayesdeg.plots.paths import plot_shares

        return plot_shares(self.variance_explained(level), ax)

    @cached_property
    def _scores(self) -> Scores:
        constants = self._record.constants
        table = np.column_stack(
            [self._sign * constants["mean"].values, constants["eigenfunction"].values]
        )
        root = covariance_root(self._draws("sd_score"), self._draws)
        curves = Components(constants["grid_time"].values, table)
        return Scores(curves, self._sign * self._draws("score_mean"), root, self._noise)

    @property
    def _initial_level(self) -> Floats:
        if self._record.constants["exact_start"]:
            return np.full(
                self._count, self._transform.forward(self.data.value[self.data.time == 0][0])
            )
        return self._sign * self._scores.population(np.zeros(1))[0][:, 0]

    def _update(self, units: Paths, draws: Ints) -> ScoredPaths:
        scores, level, used = self._scores.take(draws), self._rising(units), self._counted(units)
        drawn = np.empty((len(units.units), scores.mean.shape[1], len(draws)))
        for i, rows in enumerate(units._slices):
            own = used[rows] & (not self._prior_only)
            normals = self._stream("unit", units.units[i]).standard_normal(drawn.shape[1:])
            drawn[i] = scores.update(units.time[rows][own], level[rows][own], normals)
        return ScoredPaths(scores, drawn)

    def _typical_life(self, threshold: Threshold) -> float:
        grid = time_grid(self._duration, 10 * self._duration)
        scores = self._scores.take(spaced(self._count, 20))
        gap = scores.population(grid)[0].mean(axis=0) - np.median(threshold.levels(grid), axis=0)
        return float(first_crossing(grid, gap))

    def _population(self, threshold: Threshold, grid: Floats) -> Callable[[Floats], Floats]:
        """Follow Proposition 2, which takes it that a path past the threshold stays there."""
        draws = spaced(self._count, 2 * MOST_DRAWS)
        mean, sd = self._scores.take(draws).population(grid)
        worst = np.maximum.accumulate(
            np.clip((mean - threshold.take(draws).levels(grid)) / sd, -40, 40), axis=1
        )
        return lambda times: ndtr(interpolate(grid, worst, times))

    def _note_times(self, share_beyond: float, units: Paths | None) -> list[str]:
        (first, last), cases = self._scores.curves.grid[[0, -1]], []
        if units is not None:
            outside = (units.time > last) | (units.time < first - 0.05 * last) & self._counted(
                units
            )
            names = list(dict.fromkeys(units._ids[outside]))
            cases += [f"{counted(len(names), 'unit')} ({listing(names)}) had readings"] * bool(
                names
            )
        cases += [f"{share_beyond:.0%} of the answer lies"] * (share_beyond > 0.05)
        if not cases or self._prior_only:
            return []
        return extrapolating(
            f"{' and '.join(cases)} outside the fitted times, {first:.6g} to {last:.6g} "
            f"{self.data.time_name}. {self._beyond}"
        )

    def _describe_data(self) -> list[str]:
        count = self._record.posterior.sizes["component"]
        return [
            *super()._describe_data(),
            f"{counted(count, 'component')}; mean smoothed with bandwidth {self.bandwidth:.3g}",
        ]
