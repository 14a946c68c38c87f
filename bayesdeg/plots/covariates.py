"""Covariate processes, and covariates' effects."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.numerics.arrays import Floats, spaced
from bayesdeg.plots.style import (
    MAIN,
    NEUTRAL,
    axes,
    band_label,
    draw_band,
    percent,
    plain,
    unit_colour,
)


def plot_seasons(
    time: Floats, values: Floats, table: pd.DataFrame, name: str, level: float, ax: Axes | None
) -> Axes:
    """Draw records with their seasonal mean and standard deviation."""
    ax = _records(ax, time, values, str(table.index.name), name)
    draw_band(ax, table, MAIN, band_label("mean", table, level))
    for side, label in [(1, "one sd about it"), (-1, None)]:
        ax.plot(
            table.index,
            table["estimate"] + side * table["sd"],
            "--",
            color=MAIN,
            lw=0.9,
            label=label,
        )
    ax.legend(fontsize="small", edgecolor="none")
    return ax


def plot_new_series(
    time: Floats, values: Floats, band: pd.DataFrame, name: str, level: float, ax: Axes | None
) -> Axes:
    """Draw records over a predictive band."""
    ax = _records(ax, time, values, str(band.index.name), name)
    low, high = (np.interp(time, band.index, band[side]) for side in ("lower", "upper"))
    inside = np.mean((low <= values) & (values <= high))
    draw_band(ax, band, MAIN, f"{percent(level)} predictive band, which holds {inside:.0%}")
    ax.legend(fontsize="small", edgecolor="none")
    return ax


def plot_acf(table: pd.DataFrame, records: int, ax: Axes | None) -> Axes:
    """Draw autocorrelations by lag, with the band of white noise."""
    ax = axes(ax, "lag", "autocorrelation of residuals")
    width = 0.8 / table.shape[1]
    ax.axhspan(*np.array([-1.96, 1.96]) / np.sqrt(records), color=NEUTRAL, alpha=0.12, lw=0)
    for i, (name, values) in enumerate(table.items()):
        at = table.index + (i + 0.5) * width - 0.4
        ax.bar(at, values, width, color=unit_colour(i), label=plain(str(name)))
    ax.set_xticks(table.index[:: max(1, len(table) // 10)])
    ax.legend(frameon=False, ncols=3)
    return ax


def plot_effect(
    table: pd.DataFrame, records: Floats, label: str, level: float, ax: Axes | None
) -> Axes:
    """Draw an effect on the rate, with a rug of the records."""
    ax = axes(ax, str(table.index.name), label)
    ax.axhline(0, color=NEUTRAL, lw=0.6)
    draw_band(ax, table, MAIN, band_label("estimate", table, level))
    rug = np.quantile(records, np.linspace(0, 1, 101))
    ax.plot(rug, np.full(101, 0.02), "|", color=NEUTRAL, transform=ax.get_xaxis_transform())
    ax.legend(frameon=False)
    return ax


def _records(ax: Axes | None, time: Floats, values: Floats, time_name: str, name: str) -> Axes:
    ax = axes(ax, time_name, name)
    shown = spaced(len(time), 5000)
    label = "records" if len(shown) == len(time) else f"{len(shown)} of the records"
    ax.plot(time[shown], values[shown], ".", color=NEUTRAL, ms=2, label=label)
    return ax
