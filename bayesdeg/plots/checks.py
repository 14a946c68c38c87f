"""Checks of a model against its data."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, percent, unit_colour


def plot_predictive(
    table: pd.DataFrame, time_name: str, name: str, level: float, prior: bool, ax: Axes | None
) -> Axes:
    """Draw each reading's predictive interval, with what was ``observed`` on top.

    Posterior intervals are narrow beside the paths, so their median is taken off.
    """
    if prior:
        ax, x, base = axes(ax, time_name, name), table["time"], 0.0
        seen = table["observed"]
        if (table["upper"] - table["lower"]).max() > 10 * (span := seen.max() - seen.min()):
            ax.set_ylim(seen.min() - 3 * span, seen.max() + 3 * span)
    else:
        ax = axes(ax, f"predicted {name}", f"{name} less its prediction")
        x = base = table["estimate"]
    label = f"{percent(level)} {'prior' if prior else 'posterior'} predictive interval"
    ax.vlines(x, table["lower"] - base, table["upper"] - base, color=MAIN, alpha=0.25, label=label)
    inside = table["observed"].between(table["lower"], table["upper"])
    for rows, colour, where in [(inside, NEUTRAL, "inside"), (~inside, ALERT, "outside")]:
        label = f"{rows.sum()} {where} ({rows.mean():.0%})"
        ax.plot(x[rows], (table["observed"] - base)[rows], ".", color=colour, ms=4, label=label)
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_residuals(table: pd.DataFrame, time_name: str, ax: Axes | None) -> Axes:
    """Join each unit's residuals."""
    ax = axes(ax, time_name, "residual, in noise standard deviations")
    ax.axhspan(-2, 2, color=NEUTRAL, alpha=0.08, lw=0)
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    for i, (_, rows) in enumerate(table.groupby("unit", sort=False)):
        ax.plot(rows["time"], rows["residual"], ".-", color=unit_colour(i), lw=0.6, ms=4)
    return ax
