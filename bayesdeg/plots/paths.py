"""Readings and fitted paths. ``readings`` has unit, time, value, and any stresses or group."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bayesdeg.numerics.arrays import Floats, Ints, spaced
from bayesdeg.plots.style import (
    ALERT,
    MAIN,
    NEUTRAL,
    axes,
    band_label,
    draw_band,
    log_ages,
    percent,
    plain,
    stress_colours,
    unit_colour,
)


def plot_readings(readings: pd.DataFrame, threshold: float | None, ax: Axes | None) -> Axes:
    """Join each unit's readings."""
    unit, time, value = readings.columns[:3]
    ax = axes(ax, time, value)
    is_stressed = readings.shape[1] > 3
    for (_, rows), colour in zip(
        readings.groupby(unit, sort=False), _colours(readings), strict=True
    ):
        ax.plot(rows[time], rows[value], "-" if is_stressed else ".-", color=colour, lw=0.8, ms=4)
    if is_stressed:
        _scatter(ax, readings, readings[time], readings[value])
    if threshold is not None:
        ax.axhline(threshold, color=ALERT, ls="--", label="threshold")
    if threshold is not None or is_stressed:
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
    unit, time, value = readings.columns[:3]
    ax = axes(ax, time, value)
    colours = _colours(readings)
    for i, name in enumerate(readings[unit].unique()):
        label = None if i else f"fitted path, {percent(level)} band"
        draw_band(ax, bands.loc[name], colours[i], label, width=0.8)
    _scatter(ax, readings, readings[time], readings[value])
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
    _, time, value = readings.columns[:3]
    ax = axes(ax, f"frailty \N{MULTIPLICATION SIGN} {time}", value)
    draw_band(ax, band, NEUTRAL, band_label("baseline", band, level), width=1.2)
    _scatter(ax, readings, clock, values)
    ax.legend(frameon=False)
    return ax


def plot_one_clock(
    readings: pd.DataFrame,
    clock: Floats,
    band: pd.DataFrame,
    label: str,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw the readings at their equivalent ages, on a log scale if the levels' differ widely."""
    ax = axes(ax, label, readings.columns[2])
    ends = pd.Series(clock).groupby(readings.iloc[:, 0]).max()
    draw_band(ax, band, NEUTRAL, f"{percent(level)} of new units", width=1.2)
    _scatter(ax, readings, clock, readings.iloc[:, 2])
    _keep_in_view(ax, readings.iloc[:, 2])
    if ends.max() > 10 * ends.quantile(0.1):
        log_ages(ax)
    ax.legend(frameon=False)
    return ax


def _keep_in_view(ax: Axes, *values: pd.Series | None) -> None:
    """Cut off a band that runs away, so that these values can still be read."""
    shown = pd.concat(values).replace([-np.inf, np.inf], np.nan)
    span = shown.max() - shown.min()
    (low, high) = ax.dataLim.intervaly
    if 0 < 3 * span < high - low:
        low = max(low, shown.min() - span)
        high = min(high, shown.max() + span)
        ax.set_ylim(low - span / 10, high + span / 10)


def _stress_levels(readings: pd.DataFrame) -> tuple[list[str], Ints]:
    """Name the distinct stresses and groups, and give each reading's place among them."""
    names = readings.columns[3:]
    level, levels = pd.MultiIndex.from_frame(readings.iloc[:, 3:]).factorize(sort=True)
    words = [
        ", ".join(
            f"{name} {one}" if isinstance(one, str) else f"{one:g} {name}"
            for one, name in zip(row, names, strict=True)
        )
        for row in levels
    ]
    return words, level


def _colours(readings: pd.DataFrame) -> list[ColorType]:
    """Give each unit a colour: its own, or that of its last stress."""
    last = np.flatnonzero(~readings.iloc[:, 0].duplicated(keep="last"))
    if readings.shape[1] == 3:
        return [unit_colour(i) for i in range(len(last))]
    levels, level = _stress_levels(readings)
    shades = stress_colours(len(levels))
    return [shades[i] for i in level[last]]


def _scatter(ax: Axes, readings: pd.DataFrame, x: Any, y: Any) -> None:
    style: dict[str, Any] = {"s": 10, "lw": 0, "zorder": 3}
    if readings.shape[1] == 3:
        colours = [unit_colour(i) for i in pd.factorize(readings.iloc[:, 0])[0]]
        ax.scatter(x, y, c=colours, label="readings", **style)
        return
    (levels, level) = _stress_levels(readings)
    named = spaced(len(levels), 8)
    for i, colour in enumerate(stress_colours(len(levels))):
        label = plain(levels[i]) if i in named else None
        ax.scatter(x[level == i], y[level == i], color=colour, label=label, **style)


def plot_mean(readings: pd.DataFrame, band: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw a mean path over the readings."""
    _, time, value = readings.columns[:3]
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
    ax = axes(ax, "component", "share of variance")
    table = table[table["estimate"] > 0]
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
    unit, time, value = readings.columns[:3]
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
    _keep_in_view(ax, readings[value], band["estimate"] if threshold is None else threshold)
    ax.set_title(label, loc="right", fontsize="small")  # a long name makes a legend too wide
    handles, labels = ax.get_legend_handles_labels()
    ax.legend(handles, ["readings" if one == label else one for one in labels], frameon=False)
    return ax


def plot_shelf_life(
    readings: pd.DataFrame,
    bands: dict[str, pd.DataFrame],
    limits: dict[str, float],
    life: float,
    ax: Axes | None,
) -> Axes:
    """Draw the first batch's mean, bounds and shelf life over the readings, and others' bounds."""
    _, time, value = readings.columns[:3]
    ax = axes(ax, time, value)
    (batch, band), *others = bands.items()
    draw_band(ax, band, MAIN, f"mean and bounds of {plain(batch)}")
    for name, other in others:
        ax.plot(other[["lower", "upper"]], ":", color=NEUTRAL)[0].set_label(f"bounds of a {name}")
    _scatter(ax, readings, readings[time], readings[value])
    ax.hlines(list(limits.values()), 0, band.index[-1], color=ALERT, ls="--", label="limit")
    if np.isfinite(life):
        ax.axvline(life, color=NEUTRAL, lw=0.8, label=f"{plain(batch)} is out at {life:.3g}")
    _keep_in_view(ax, readings[value], pd.Series(limits))
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + (high - low) / 4)  # room for the legend
    ax.legend(fontsize="small", edgecolor="none", framealpha=1, loc="upper left", ncols=2)
    return ax
