"""Readings and fitted paths."""

from __future__ import annotations

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from bayesdeg.arrays import Floats
from bayesdeg.data import Paths
from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, draw_band, percent, plain, unit_colour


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


def plot_mean(paths: Paths, band: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw a mean path over the readings."""
    ax = axes(ax, paths.time_name, paths.value_name)
    ax.plot(
        paths.time, paths.value, ".", color=NEUTRAL, ms=2, alpha=0.4, label="readings", zorder=0
    )
    draw_band(ax, band, MAIN, f"mean, {percent(level)} band")
    ax.legend(frameon=False)
    return ax


def plot_components(curves: pd.DataFrame, shares: pd.Series, ax: Axes | None) -> Axes:
    """Draw eigenfunctions, labelled with their shares of the variance."""
    ax = axes(ax, str(curves.index.name), "eigenfunction")
    ax.axhline(0, color=NEUTRAL, lw=0.6)
    for i, (name, curve) in enumerate(curves.items()):
        ax.plot(
            curves.index, curve, color=unit_colour(i), label=f"{name}: {100 * shares[name]:.3g}%"
        )
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) / 4)  # room for the legend
    ax.legend(frameon=False, fontsize="small", ncols=2)
    return ax


def plot_shares(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw shares of variance with their intervals."""
    ax, table = axes(ax, "component", "share of variance"), table[table["estimate"] > 0]
    ax.vlines(table.index, table["lower"], table["upper"], color=MAIN)
    ax.plot(table.index, table["estimate"], "o", color=MAIN)
    ax.set_yscale("log")
    ax.tick_params("x", labelrotation=45)
    return ax


def plot_fan(
    unit: Paths, bands: dict[float, pd.DataFrame], threshold: pd.Series | None, ax: Axes | None
) -> Axes:
    """Draw one unit's readings and nested bands of its path."""
    ax = axes(ax, unit.time_name, unit.value_name)
    for i, (level, band) in enumerate(bands.items()):
        shade = colormaps["Blues"](0.2 + 0.2 * i)
        ax.fill_between(
            band.index, band["lower"], band["upper"], color=shade, lw=0, label=percent(level)
        )
    ax.plot(band.index, band["estimate"], color=MAIN, lw=1)
    ax.plot(unit.time, unit.value, ".", color="k", ms=4, label=f"unit {plain(unit.units[0])}")
    if threshold is not None:
        ax.plot(threshold.index, threshold, color=ALERT, ls="--", label="threshold")
    ax.legend(frameon=False)
    return ax
