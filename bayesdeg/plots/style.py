"""The look that all plots share."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator
from matplotlib.typing import ColorType

MAIN = "#1f5fa8"
ALERT = "#c0392b"
NEUTRAL = "#444444"


def axes(ax: Axes | None, x_label: str, y_label: str, height: float = 4.2) -> Axes:
    """Label the user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=(6.8, height), layout="constrained")
    ax.set(xlabel=plain(x_label), ylabel=plain(y_label))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_ages(ax: Axes) -> None:
    """Make the x axis logarithmic, with labels that do not run together over a decade or so."""
    ax.set_xscale("log", nonpositive="mask")
    low, high = ax.get_xlim()
    if 4 < high / low < 100:
        ax.xaxis.set_major_locator(LogLocator(subs=[1, 2, 5]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's dollar signs as mathematics."""
    return text.replace("$", r"\$")


def percent(level: float) -> str:
    """Write a probability as in "95%"."""
    return f"{100 * level:g}%"


def band_label(what: str, table: pd.DataFrame, level: float) -> str:
    """Name a line with its band. Classical estimates have none without a bootstrap."""
    return what if table["lower"].isna().all() else f"{what}, {percent(level)} band"


def unit_colour(position: int) -> ColorType:
    """Give a unit the same colour in every plot."""
    return colormaps["tab10"](position % 10)


def stress_colours(count: int) -> list[ColorType]:
    """Give this many levels of stress a colour each, from cool to hot."""
    return [tuple(shade) for shade in colormaps["plasma"](np.linspace(0.05, 0.8, count))]


def draw_band(
    ax: Axes, table: pd.DataFrame, colour: ColorType, label: str | None = None, width: float = 1.6
) -> None:
    """Draw ``estimate`` against the index, shaded from ``lower`` to ``upper``."""
    ax.fill_between(table.index, table["lower"], table["upper"], color=colour, alpha=0.22, lw=0)
    ax.plot(table.index, table["estimate"], color=colour, lw=width, label=label)
