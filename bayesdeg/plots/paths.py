"""Readings and fitted paths. ``readings`` is a table of each one's unit, time and value."""

from __future__ import annotations

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes

from bayesdeg.numerics.arrays import Floats
from bayesdeg.plots.style import (
    ALERT,
    MAIN,
    NEUTRAL,
    axes,
    band_label,
    draw_band,
    percent,
    plain,
    unit_colour,
)


def plot_readings(readings: pd.DataFrame, threshold: float | None, ax: Axes | None) -> Axes:
    """Join each unit's readings."""
    unit, time, value = readings.columns
    ax = axes(ax, time, value)
    for i, (_, rows) in enumerate(readings.groupby(unit, sort=False)):
        ax.plot(rows[time], rows[value], ".-", color=unit_colour(i), lw=0.8, ms=4)
    if threshold is not None:
        ax.axhline(threshold, color=ALERT, ls="--", label="threshold")
        ax.legend(frameon=False)
    return ax


def plot_fitted(
    readings: pd.DataFrame,
    bands: pd.DataFrame,
    threshold: pd.Series | None,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw the readings over ``bands``, which is indexed by unit and time."""
    unit, time, value = readings.columns
    ax = axes(ax, time, value)
    for i, name in enumerate(readings[unit].unique()):
        label = None if i else f"fitted path, {percent(level)} band"
        draw_band(ax, bands.loc[name], unit_colour(i), label, width=0.8)
    _scatter(ax, readings[unit], readings[time], readings[value])
    if threshold is not None:
        ax.plot(threshold.index, threshold, color=ALERT, ls="--", label="threshold")
    ax.legend(frameon=False)
    return ax


def plot_collapsed(
    readings: pd.DataFrame,
    clock: Floats,
    values: Floats,
    band: pd.DataFrame,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw the readings at their time on the baseline's clock."""
    unit, time, value = readings.columns
    ax = axes(ax, f"frailty \N{MULTIPLICATION SIGN} {time}", value)
    draw_band(ax, band, NEUTRAL, band_label("baseline", band, level), width=1.2)
    _scatter(ax, readings[unit], clock, values)
    ax.legend(frameon=False)
    return ax


def _scatter(ax: Axes, units: pd.Series, x: Floats, y: Floats) -> None:
    colours = [unit_colour(i) for i in pd.factorize(units)[0]]
    ax.scatter(x, y, s=10, c=colours, lw=0, zorder=3, label="readings")


def plot_mean(readings: pd.DataFrame, band: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw a mean path over the readings."""
    _, time, value = readings.columns
    ax = axes(ax, time, value)
    ax.plot(
        readings[time],
        readings[value],
        ".",
        color=NEUTRAL,
        ms=2,
        alpha=0.4,
        label="readings",
        zorder=0,
    )
    draw_band(ax, band, MAIN, band_label("mean", band, level))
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
    readings: pd.DataFrame,
    bands: dict[float, pd.DataFrame],
    threshold: pd.Series | None,
    ax: Axes | None,
) -> Axes:
    """Draw one unit's readings and nested bands of its path."""
    unit, time, value = readings.columns
    ax = axes(ax, time, value)
    for i, (level, band) in enumerate(bands.items()):
        shade = colormaps["Blues"](0.2 + 0.2 * i)
        ax.fill_between(
            band.index, band["lower"], band["upper"], color=shade, lw=0, label=percent(level)
        )
    ax.plot(band.index, band["estimate"], color=MAIN, lw=1)
    label = f"unit {plain(readings[unit].iloc[0])}"
    ax.plot(readings[time], readings[value], ".", color="k", ms=4, label=label)
    if threshold is not None:
        ax.plot(threshold.index, threshold, color=ALERT, ls="--", label="threshold")
    ax.legend(frameon=False)
    return ax
