"""Checks of a model against its data."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy.special import ndtri

from bayesdeg.numerics.arrays import Floats
from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, percent, plain, unit_colour
from bayesdeg.priors import life_name
from bayesdeg.words import number


def plot_predictive(
    table: pd.DataFrame, time_name: str, name: str, level: float, source: str, ax: Axes | None
) -> Axes:
    """Draw each reading's predictive interval, with what was ``observed`` on top.

    The ``source`` is "prior", "posterior" or "plug-in". Fitted intervals are narrow beside the
    paths, so their median is taken off.
    """
    if source == "prior":
        ax = axes(ax, time_name, name)
        x = table["time"]
        base = 0.0
        seen = table["observed"]
        span = seen.max() - seen.min()
        if (table["upper"] - table["lower"]).max() > 10 * span:
            lowest = max(seen.min() - 3 * span, min(table["lower"].min(), seen.min()) - span / 5)
            ax.set_ylim(lowest, seen.max() + 3 * span)
            far = {"lower": seen.min() - 100 * span, "upper": seen.max() + 100 * span}
            table = table.assign(**table[["lower", "upper"]].clip(**far))  # infinity is not drawn
    else:
        ax = axes(ax, f"predicted {name}", f"{name} less its prediction")
        x = base = table["estimate"]
    label = f"{percent(level)} {source} predictive interval"
    ax.vlines(x, table["lower"] - base, table["upper"] - base, color=MAIN, alpha=0.25, label=label)
    inside = table["observed"].between(table["lower"], table["upper"])
    for rows, colour, where in [(inside, NEUTRAL, "inside"), (~inside, ALERT, "outside")]:
        label = f"{rows.sum()} {where} ({rows.mean():.0%})"
        ax.plot(x[rows], (table["observed"] - base)[rows], ".", color=colour, ms=4, label=label)
    ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")
    return ax


def draw_sample_paths(curves: list[Floats], ax: Axes) -> None:
    """Add paths, each with a column of times and one of values."""
    lines = LineCollection(curves, color=unit_colour(1), lw=0.7, label="sample paths", zorder=2)
    ax.add_collection(lines, autolim=False)
    ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")


def draw_implied_life(threshold: pd.Series, lives: pd.DataFrame, level: float, ax: Axes) -> None:
    """Add the threshold, and state quantiles of life with their intervals."""
    ax.plot(threshold.index, threshold, color=ALERT, ls="--", lw=1, label="threshold")
    low, high = ax.get_ylim()
    margin = (high - low) / 20
    ax.set_ylim(min(low, threshold.min() - margin), max(high, threshold.max() + margin))
    lines = [
        f"{life_name(p)}: {number(estimate)} ({percent(level)}: {number(lower)} to {number(upper)})"
        for p, estimate, lower, upper in lives.itertuples()
    ]
    ax.set_title("\n".join(f"implied {line}" for line in lines), loc="left", fontsize="small")
    ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")


def plot_residuals(table: pd.DataFrame, time_name: str, ax: Axes | None) -> Axes:
    """Join each unit's residuals."""
    ax = axes(ax, time_name, "residual, in noise standard deviations")
    ax.axhspan(-2, 2, color=NEUTRAL, alpha=0.08, lw=0)
    ax.axhline(0, color=NEUTRAL, lw=0.8)
    for i, (_, rows) in enumerate(table.groupby("unit", sort=False)):
        ax.plot(rows["time"], rows["residual"], ".-", color=unit_colour(i), lw=0.6, ms=4)
    return ax


def plot_qq(residuals: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each column's quantiles against those of a standard normal."""
    ax = axes(ax, "normal quantile", "residual")
    shares = (np.arange(min(len(residuals), 2000)) + 0.5) / min(len(residuals), 2000)
    for i, (name, values) in enumerate(residuals.items()):
        ordered = np.quantile(values, shares, method="hazen")
        ax.plot(ndtri(shares), ordered, ".", ms=3, color=unit_colour(i), label=plain(str(name)))
    ax.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8)
    ax.legend(frameon=False)
    return ax
