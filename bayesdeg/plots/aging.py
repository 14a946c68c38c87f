"""Destructive aging tests. A ``test`` is a table of each specimen's time, stress and value."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bayesdeg.numerics.arrays import Floats
from bayesdeg.plots.style import (
    ALERT,
    MAIN,
    NEUTRAL,
    axes,
    band_label,
    draw_band,
    plain,
    stress_colours,
)


def plot_by_stress(
    test: pd.DataFrame,
    x: Floats,
    bands: Mapping[Any, pd.DataFrame],
    threshold: Any,
    label: str,
    ax: Axes | None,
) -> Axes:
    """Draw the measurements at ``x``, over a band for each stress or, under None, for all."""
    value_name = test.columns[2]
    ax = axes(ax, label, value_name)
    colours = _colours(test)
    for stress, band in bands.items():
        draw_band(ax, band, colours.get(stress, NEUTRAL), width=1.2)
    if threshold is not None:
        ax.axhline(threshold, color=ALERT, ls="--", label="threshold")
    return _scatter(ax, test, x, test[value_name].to_numpy())


def plot_residuals(test: pd.DataFrame, table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the residuals against the fitted values."""
    ax = axes(ax, f"fitted {test.columns[2]}", "residual, in standard deviations")
    ax.axhspan(-2, 2, color=NEUTRAL, alpha=0.08, lw=0)
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    return _scatter(ax, test, table["fitted"].to_numpy(), table["residual"].to_numpy())


def plot_life(
    table: pd.DataFrame, axis: Floats, marked: Floats, time_name: str, level: float, ax: Axes | None
) -> Axes:
    """Draw a table of median life by stress, on the axes that make it a straight line."""
    ax = axes(ax, str(table.index.name), f"median life in {time_name}")
    draw_band(
        ax, table.set_axis(axis).replace(np.inf, np.nan), MAIN, band_label("estimate", table, level)
    )
    ax.set_xticks(axis[table.index.get_indexer(marked)], [f"{stress:g}" for stress in marked])
    ax.set_yscale("log")
    ax.legend(frameon=False)
    return ax


def _colours(test: pd.DataFrame) -> dict[float, ColorType]:
    stresses = np.unique(test.iloc[:, 1].dropna())
    return dict(zip(stresses.tolist(), stress_colours(len(stresses)), strict=True))


def _scatter(ax: Axes, test: pd.DataFrame, x: Floats, y: Floats) -> Axes:
    (time, stress, _) = test.iloc[:, :3].to_numpy().T
    colours = _colours(test)
    if (time == 0).any():
        ax.plot(x[time == 0], y[time == 0], ".", color=NEUTRAL, label="unaged")
    for tested, colour in colours.items():
        label = f"{tested:g} {plain(test.columns[1])}" if len(colours) <= 10 else None
        ax.plot(x[stress == tested], y[stress == tested], ".", color=colour, label=label)
    for side, marker in {"below": "v", "above": "^"}.items():
        if "censored" in test and (rows := (test["censored"] == side).to_numpy()).any():
            ax.plot(x[rows], y[rows], marker, color=NEUTRAL, mfc="none", label=f"{side} a limit")
    ax.legend(fontsize="small", edgecolor="none", ncols=2)
    return ax
