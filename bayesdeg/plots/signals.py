"""What a fit of many signals rests on, and how its units fare."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, draw_band, percent, plain, unit_colour


def plot_importance(shifts: pd.Series, time_name: str, most: int, ax: Axes | None) -> Axes:
    """Draw the first of the signals' shifts."""
    shown = shifts.head(most)
    label = f"mean shift of the forecast without it, in {time_name}"
    ax = axes(ax, label, "signal", max(2.6, 1.2 + 0.2 * len(shown)))
    ax.barh(range(len(shown)), shown, color=MAIN)
    ax.set_yticks(range(len(shown)), map(plain, shown.index))
    ax.set_ylim(len(shown) - 0.4, -0.6)
    if len(shown) < len(shifts):
        ax.set_title(f"not shown: {len(shifts) - len(shown)} lesser", loc="right", fontsize="small")
    return ax


def plot_health(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw each unit's index against its age."""
    ax = axes(ax, str(table.index.names[1]), f"share of life left (median, {percent(level)} band)")
    for position, (unit, own) in enumerate(table.groupby(level=0, sort=False)):
        own = own.droplevel(0)
        draw_band(ax, own, unit_colour(position), plain(str(unit)))
        ax.plot(own.index[-1], own["estimate"].iloc[-1], "o", color=unit_colour(position), ms=4)
    ax.set_ylim(0, 1.02)
    ax.legend(title="unit", frameon=False, fontsize="small", loc="lower left")
    return ax


def plot_held_out(table: pd.DataFrame, time_name: str, level: float, ax: Axes | None) -> Axes:
    """Draw forecasts of remaining life against the actual one, and mark those that missed."""
    ax = axes(ax, f"actual remaining {time_name}", f"forecast (median, {percent(level)} interval)")
    left = table[["actual", "median", "lower", "upper"]].sub(table["age"], axis=0)
    left = left.iloc[:: len(left) // 300 + 1]
    has_held = left["actual"].between(left["lower"], left["upper"])
    for own, colour, label in [(left[has_held], MAIN, "held"), (left[~has_held], ALERT, "missed")]:
        ax.vlines(own["actual"], own["lower"], own["upper"], color=colour, lw=0.6, alpha=0.35)
        ax.plot(own["actual"], own["median"], "o", color=colour, ms=2.5, label=label)
    ax.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * left[["actual", "median"]].max(axis=None)))
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    return ax
