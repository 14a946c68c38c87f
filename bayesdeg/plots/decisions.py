"""Replacement, maintenance and assurance."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.errors import check_count
from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, band_label, draw_band, percent, plain


def plot_replacement(table: pd.DataFrame, best: pd.Series, level: float, ax: Axes | None) -> Axes:
    """Draw the cost rate by age, whose last row is that of running to failure."""
    name = str(table.index.name)
    unplanned = table["estimate"].iloc[-1]
    ax = axes(ax, f"planned replacement at, {name}", f"long-run cost per unit of {name}")
    draw_band(ax, table.iloc[:-1], MAIN, band_label("cost", table, level))
    ax.axhline(unplanned, color=NEUTRAL, ls="--", lw=0.9, label="running to failure")
    if np.isfinite(best["age"]):
        ax.plot(best["age"], best["cost_rate"], "o", color=ALERT, label="cheapest")
    ax.set_ylim(0, 1.8 * max(unplanned, table["estimate"].iloc[-2]))
    ax.legend(frameon=False, loc="upper right", fontsize="small")
    return ax


def plot_assurance(chances: pd.Series, target: float, when: str, ax: Axes | None) -> Axes:
    """Draw the probability of meeting each target of reliability."""
    ax = axes(ax, f"target: share that survives {when}", "probability that it is met")
    ax.plot(chances.index, chances, color=MAIN)
    ax.plot(target, chances[target], "o", color=ALERT, label=f"target {percent(target)}")
    ax.set_ylim(-0.03, 1.03)
    ax.legend(frameon=False, loc="lower left")
    return ax


def plot_maintenance(
    table: pd.DataFrame, label: str, risk: float, most: int, ax: Axes | None
) -> Axes:
    """Draw when to inspect and to replace the most urgent units."""
    check_count("most", most, 1)
    shown = table.loc[table.min(axis=1).sort_values(kind="stable").index[:most]]
    shown, rows = shown.replace(np.inf, np.nan), np.arange(len(shown))
    ax = axes(ax, label, "unit", max(2.6, 1.2 + 0.2 * len(shown)))
    ax.hlines(rows, 0, shown.max(axis=1), color=NEUTRAL, lw=0.5)
    ax.plot(shown["replace_in"], rows, "o", color=ALERT, label="replace")
    ax.plot(
        shown["inspect_in"],
        rows,
        "|",
        color=MAIN,
        ms=10,
        mew=2,
        label=f"inspect, at a risk of {percent(risk)}",
    )
    ax.set_yticks(rows, map(plain, shown.index))
    ax.set(xlim=(0, None), ylim=(max(len(shown), 1) - 0.5, -0.5))
    ax.legend(frameon=False, loc="upper right", fontsize="small")
    if len(shown) < len(table):
        ax.set_title(f"not shown: {len(table) - len(shown)} later", loc="right", fontsize="small")
    return ax
