"""Readings and fitted paths."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.arrays import Floats
from bayesdeg.data import Paths
from bayesdeg.plots.style import ALERT, NEUTRAL, axes, draw_band, percent, unit_colour


def plot_readings(paths: Paths, threshold: float | None, ax: Axes | None) -> Axes:
    """Join each unit's readings."""
    ax = axes(ax, paths.time_name, paths.value_name)
    for i in range(len(paths.units)):
        rows = slice(*paths._bounds[i : i + 2])
        ax.plot(paths.time[rows], paths.value[rows], ".-", color=unit_colour(i), lw=0.8, ms=4)
    if threshold is not None:
        ax.axhline(threshold, color=ALERT, ls="--", label="threshold")
        ax.legend(frameon=False)
    return ax


def plot_fitted(
    paths: Paths, bands: pd.DataFrame, threshold: pd.Series | None, level: float, ax: Axes | None
) -> Axes:
    """Draw the readings over ``bands``, which is indexed by unit and time."""
    ax = axes(ax, paths.time_name, paths.value_name)
    for i, unit in enumerate(paths.units):
        label = None if i else f"fitted path, {percent(level)} band"
        draw_band(ax, bands.loc[unit], unit_colour(i), label, width=0.8)
    _scatter(ax, paths, paths.time, paths.value)
    if threshold is not None:
        ax.plot(threshold.index, threshold, color=ALERT, ls="--", label="threshold")
    ax.legend(frameon=False)
    return ax


def plot_collapsed(
    paths: Paths, clock: Floats, values: Floats, band: pd.DataFrame, level: float, ax: Axes | None
) -> Axes:
    """Draw the readings at their time on the baseline's clock."""
    ax = axes(ax, f"frailty \N{MULTIPLICATION SIGN} {paths.time_name}", paths.value_name)
    draw_band(ax, band, NEUTRAL, f"baseline, {percent(level)} band", width=1.2)
    _scatter(ax, paths, clock, values)
    ax.legend(frameon=False)
    return ax


def _scatter(ax: Axes, paths: Paths, x: Floats, y: Floats) -> None:
    colours = [unit_colour(i) for i in paths.unit_index]
    ax.scatter(x, y, s=10, c=colours, lw=0, zorder=3, label="readings")
