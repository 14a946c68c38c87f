"""What an FPCA fit shows beside lives and levels: its mean and its components."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.core.classical import same_as
from bayesdeg.core.contents import Figure
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.errors import counted
from bayesdeg.models.fpca.law import FPCALaw
from bayesdeg.numerics.intervals import DrawsTable
from bayesdeg.paths.fit import ClassicalPathFit, PathFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FPCAFit(PathFit):
    """The result of ``FPCAModel.fit``."""

    law: FPCALaw

    @property
    def bandwidth(self) -> float:
        """The sd of the kernel that smoothed the mean, in the data's time unit."""
        return float(self.record.constants["bandwidth"])

    @with_bootstrap
    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean path over the fitted times, taken back to the measured units.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        grid = self.law.curves.grid
        draws = self.forecaster.values(self.law.population(grid)[0])
        return DrawsTable.of(draws, pd.Index(grid, name=self.data.time_name), level)

    def eigenfunctions(self) -> pd.DataFrame:
        """Return the components. Each has a mean square of 1 over the fitted times.

        Returns
        -------
        DataFrame
            A row for each age and a column for each component.
        """
        curves = self.law.curves
        names = self.record.posterior.get_index("component")
        times = pd.Index(curves.grid, name=self.data.time_name)
        return pd.DataFrame(curves.table[:, 1:].copy(), times, names)

    @with_bootstrap
    def variance_explained(self, level: float = 0.95) -> pd.DataFrame:
        """Return the shares of the variance, averaged over time.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            For each component, the residual process and the noise: ``estimate`` (the mean),
            ``lower`` and ``upper``.
        """
        noise = self.law.noise
        names = list(self.record.posterior.get_index("component"))
        residual = noise.sd**2 * noise.ticks(self.law.curves.grid).mean()
        parts = np.hstack([self.record.draws("sd_score") ** 2, residual, noise.sigma**2])
        index = pd.Index([*names, "residual", "noise"], name="component")
        return DrawsTable.of(parts / parts.sum(axis=1, keepdims=True), index, level, mean=True)

    def plot_mean(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``mean()`` over the readings.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_mean

        return plot_mean(self.data.to_frame(), self.mean(level), level, ax)

    def plot_components(self, *, ax: Axes | None = None) -> Axes:
        """Draw ``eigenfunctions()``.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_components

        return plot_components(self.eigenfunctions(), self.variance_explained()["estimate"], ax)

    def plot_variance(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw ``variance_explained()``.

        Parameters
        ----------
        level : float
            The probability of the interval.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_shares

        return plot_shares(self.variance_explained(level), ax)

    def describe(self) -> list[str]:
        """Add the number of components, and the bandwidth."""
        components = counted(self.record.posterior.sizes["component"], "component")
        return [
            *super().describe(),
            f"{components}; mean smoothed with bandwidth {self.bandwidth:.3g}",
        ]

    def figures(self, level: float) -> list[Figure]:
        """Add the components to a report."""
        caption = "The ways in which units differ, with their shares of the variance."
        return [(caption, self.plot_components)]


class ClassicalFPCAFit(ClassicalPathFit):
    """The result of ``FPCAModel.fit_classical``."""

    mean = same_as(FPCAFit.mean)
    eigenfunctions = same_as(FPCAFit.eigenfunctions)
    variance_explained = same_as(FPCAFit.variance_explained)
    plot_mean = same_as(FPCAFit.plot_mean)
    plot_components = same_as(FPCAFit.plot_components)
    plot_variance = same_as(FPCAFit.plot_variance)
