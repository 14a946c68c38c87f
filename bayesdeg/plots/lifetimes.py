"""Probability plots of lifetimes."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayesdeg.life.families import FAMILIES
from bayesdeg.plots.style import MAIN, NEUTRAL, axes, draw_band, percent

_TICKS = np.array([1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.5, 0.8, 0.99])


def plot_probability_paper(
    band: pd.DataFrame, points: pd.Series, distribution: str, level: float, ax: Axes | None
) -> Axes:
    """Draw a CDF and estimated points on the axes that make the distribution a straight line."""

    def height(shares: np.ndarray) -> np.ndarray:
        return FAMILIES[distribution].inverse(np.log1p(-np.clip(shares, 1e-9, 1 - 1e-9)))

    ax = axes(ax, str(band.index.name), f"share failed, on the {distribution.title()} scale")
    draw_band(ax, band.apply(height), MAIN, f"median, {percent(level)} band")
    ax.plot(points.index, height(points.to_numpy()), "o", color=NEUTRAL, ms=3, label="Kaplan-Meier")
    limits = ax.get_ylim()
    ax.set_yticks(height(_TICKS), [percent(tick) for tick in _TICKS])
    ax.set(xscale="log", ylim=limits)
    ax.legend(frameon=False, loc="upper left")
    return ax
