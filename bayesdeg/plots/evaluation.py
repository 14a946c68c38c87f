"""Backtests, and estimates side by side."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, percent, plain

_AT = "share of life seen"


def _cut_label(time_name: str | None) -> str:
    """Cut-offs are ages if they have a time's name, and else shares of life."""
    return _AT if time_name is None else f"cut-off, {time_name}"


def _cut(at: float, time_name: str | None) -> str:
    return percent(at) if time_name is None else f"{at:g}"


def plot_errors(rows: pd.DataFrame, time_name: str | None, ax: Axes | None) -> Axes:
    """Draw box plots of the relative error of life."""
    ax = axes(ax, _cut_label(time_name), "error of predicted life, %")
    errors = 100 * (rows["median"] / rows["actual"] - 1).abs()
    groups = {
        _cut(at, time_name): values[np.isfinite(values)] for at, values in errors.groupby("at")
    }
    ax.boxplot(
        list(groups.values()),
        tick_labels=list(groups),
        medianprops={"color": MAIN},
        flierprops={"ms": 3},
    )
    _note_infinite(ax, errors)
    return ax


def plot_coverage(
    table: pd.DataFrame, level: float, name: str, time_name: str | None, ax: Axes | None
) -> Axes:
    """Draw the intervals' coverage with its standard error. Calls can share the axes."""
    ax = axes(ax, _cut_label(time_name), f"coverage of {percent(level)} intervals")
    error = np.sqrt(table["coverage"] * (1 - table["coverage"]) / table["units"])
    ax.errorbar(table.index, table["coverage"], error, marker="o", capsize=3, label=plain(name))
    ax.axhline(level, color=NEUTRAL, ls="--", lw=0.8)
    ax.set(xlim=(0, 1 if time_name is None else None), ylim=(0, 1.03))
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    return ax


def plot_calibration(table: pd.DataFrame, time_name: str | None, ax: Axes | None) -> Axes:
    """Draw the share of lives that ended before each predicted quantile."""
    ax = axes(ax, "predicted probability of having failed", "share that had failed")
    for at in table:
        ax.plot(table.index, table[at], marker=".", label=_cut(at, time_name))
    ax.plot([0, 1], [0, 1], color=NEUTRAL, ls="--", lw=0.8)
    ax.text(0.97, 0.03, "below the line: units outlast the forecast", ha="right", fontsize="small")
    ax.legend(title=plain(_cut_label(time_name)), frameon=False, loc="upper left")
    return ax


def plot_cone(rows: pd.DataFrame, alpha: float, ax: Axes | None) -> Axes:
    """Draw each unit's predicted remaining life, as a share of its life, in the accuracy cone."""
    ax = axes(ax, _AT, "predicted remaining share of life")
    left = rows["median"] / rows["actual"] - rows["seen"]
    ax.fill_between(
        [0, 1],
        [1 - alpha, 0],
        [1 + alpha, 0],
        color=NEUTRAL,
        alpha=0.12,
        lw=0,
        label=f"within {percent(alpha)}",
    )
    ax.plot(
        rows["seen"].unstack("unit").to_numpy(),
        left.unstack("unit").to_numpy(),
        ".-",
        color=MAIN,
        lw=0.4,
        ms=3,
        alpha=0.5,
    )
    ax.plot([0, 1], [1, 0], color=ALERT, lw=1, label="actual")
    ax.legend(frameon=False)
    _note_infinite(ax, left)
    return ax


def _note_infinite(ax: Axes, values: pd.Series) -> None:
    if np.isinf(values).any():
        ax.set_title(
            f"not shown: {np.isinf(values).sum()} beyond the horizon", loc="right", fontsize="small"
        )


def plot_forest(table: pd.DataFrame, most: int, ax: Axes | None) -> Axes:
    """Draw both estimates and intervals, in half-widths of the posterior's from its median."""
    varying = table[table["upper"] > table["lower"]]
    shown = varying.head(most)
    rows = np.arange(min(most, len(varying)))
    label = "distance from the posterior median,\nin half-widths of its interval"
    ax = axes(ax, label, "", height=max(2.6, 1.4 + 0.32 * len(shown)))
    scaled = shown.sub(shown["estimate"], axis=0).div((shown["upper"] - shown["lower"]) / 2, axis=0)
    for name, suffix, colour, shift in [
        ("Bayesian", "", MAIN, -0.15),
        ("classical", "_classical", ALERT, 0.15),
    ]:
        ax.hlines(rows + shift, scaled["lower" + suffix], scaled["upper" + suffix], color=colour)
        ax.plot(scaled["estimate" + suffix], rows + shift, "o", color=colour, ms=4, label=name)
    ax.set_yticks(
        rows, [f"{plain(name)} = {value:.3g}" for name, value in shown["estimate"].items()]
    )
    ax.set_ylim(len(shown) - 0.4, -1.3)
    ax.legend(frameon=False, ncols=2, loc="upper left", fontsize="small")
    if len(shown) < len(varying):
        ax.set_title(f"not shown: {len(varying) - len(shown)} more", loc="right", fontsize="small")
    return ax
