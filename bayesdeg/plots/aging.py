"""Destructive aging tests."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bayesdeg.arrays import Floats
from bayesdeg.data import AgingTest
from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, draw_band, percent, plain


def plot_by_stress(
    test: AgingTest,
    x: Floats,
    bands: Mapping[Any, pd.DataFrame],
    threshold: Any,
    label: str,
    ax: Axes | None,
) -> Axes:
    """Draw the measurements at ``x``, over a band for each stress or, under None, for all."""
    ax, colours = axes(ax, label, test.value_name), _colours(test)
    for stress, band in bands.items():
        draw_band(ax, band, colours.get(stress, NEUTRAL), width=1.2)
    if threshold is not None:
        ax.axhline(threshold, color=ALERT, ls="--", label="threshold")
    return _scatter(ax, test, x, test.value)


def plot_residuals(test: AgingTest, table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw the last column of the table against the one before it."""
    ax = axes(ax, f"fitted {test.value_name}", "residual, in standard deviations")
    ax.axhspan(-2, 2, color=NEUTRAL, alpha=0.08, lw=0)
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    return _scatter(ax, test, table["fitted"].to_numpy(), table["residual"].to_numpy())


def plot_life(
    table: pd.DataFrame, axis: Floats, marked: Floats, time_name: str, level: float, ax: Axes | None
) -> Axes:
    """Draw a table of MTTF by stress, on the axes that make it a straight line."""
    ax = axes(ax, str(table.index.name), f"MTTF in {time_name}")
    draw_band(
        ax, table.set_axis(axis).replace(np.inf, np.nan), MAIN, f"median, {percent(level)} band"
    )
    ax.set_xticks(axis[table.index.get_indexer(marked)], [f"{stress:g}" for stress in marked])
    ax.set_yscale("log")
    ax.legend(frameon=False)
    return ax


def _colours(test: AgingTest) -> dict[float, ColorType]:
    shades = colormaps["plasma"](np.linspace(0.05, 0.8, len(test._stresses)))
    return dict(zip(test._stresses.tolist(), map(tuple, shades), strict=True))


def _scatter(ax: Axes, test: AgingTest, x: Floats, y: Floats) -> Axes:
    if (test.time == 0).any():
        ax.plot(x[test.time == 0], y[test.time == 0], ".", color=NEUTRAL, label="unaged")
    for stress, colour in _colours(test).items():
        rows = test.stress == stress
        label = f"{stress:g} {plain(test.stress_name)}" if len(test._stresses) <= 10 else None
        ax.plot(x[rows], y[rows], ".", color=colour, label=label)
    ax.legend(fontsize="small", edgecolor="none", ncols=2)
    return ax
