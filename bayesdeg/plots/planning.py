"""Plans for a test."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.plots.style import ALERT, MAIN, NEUTRAL, axes, percent, plain
from bayesdeg.words import number, probability


def plot_plans(table: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each plan's precision, with its range over the planning values and its simulation."""
    asked = table.attrs
    label = f"precision of the {percent(asked['p'])} life, as a factor either way (1 is exact)"
    ax = axes(ax, label, "", max(2.6, 1.5 + 0.45 * len(table)))
    rows = np.arange(len(table))
    values = table.filter(["precision", "upper", "simulated_precision"]).to_numpy()
    typical = table["precision"][np.isfinite(table["precision"])].to_numpy().max(initial=1.0)
    largest = min(values[np.isfinite(values)].max(initial=1.01), typical**3 + 0.01)
    edge = largest**1.12
    if "lower" in table:
        band = f"{percent(asked['level'])} of planning values"
        ax.hlines(rows, table["lower"], table["upper"].clip(upper=edge), color=MAIN, label=band)
    ax.plot(table["precision"], rows, "o", color=MAIN, label="expected")
    if "simulated_precision" in table:
        ax.plot(table["simulated_precision"], rows, "x", color=ALERT, label="simulated tests")
    for row, (_, plan) in enumerate(table.iterrows()):
        words = number(plan["precision"]) if np.isfinite(plan["precision"]) else "no estimate"
        if "p_demonstrate" in plan:
            words += f"; demonstrates the target: {probability(plan['p_demonstrate'])}"
        place = ax.get_yaxis_transform()
        ax.text(0.01, row - 0.17, words, transform=place, color=NEUTRAL, fontsize="small")
    names = [plain(f"{name}\n{units} units") for name, units in table["units"].items()]
    ax.set_yticks(rows, names)
    if edge > 20:
        ax.set_xscale("log")
    ax.set(xlim=(1, edge), ylim=(len(table) - 0.5, -0.6))
    ax.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize="small")
    return ax
