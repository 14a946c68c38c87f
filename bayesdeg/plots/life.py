"""Life distributions and remaining life."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bayesdeg.errors import check_count
from bayesdeg.life.families import FAMILIES
from bayesdeg.plots.style import (
    MAIN,
    NEUTRAL,
    axes,
    band_label,
    draw_band,
    log_ages,
    percent,
    plain,
    unit_colour,
)
from bayesdeg.words import probability


def plot_probability(
    table: pd.DataFrame,
    kind: str,
    estimator: str,
    level: float,
    observed: pd.Series | None,
    ax: Axes | None,
) -> Axes:
    """Draw a table of the CDF or the reliability, with any observed shares failed by age."""
    ax = axes(ax, str(table.index.name), "share failed" if kind == "cdf" else "reliability")
    draw_band(ax, table.sort_index(), MAIN, band_label(estimator, table, level))
    if observed is not None and len(seen := observed.loc[table.index.min() : table.index.max()]):
        shares = seen if kind == "cdf" else 1 - seen
        label = "observed failures (Kaplan-Meier)"
        ax.scatter(seen.index, shares, s=12, color="black", label=label, zorder=3)
    ax.set_ylim(-0.02, 1.1)
    ax.legend(frameon=False, fontsize="small", loc="upper left" if kind == "cdf" else "upper right")
    return ax


def plot_remaining(
    alive: pd.DataFrame, total: int, time_name: str, level: float, most: int, ax: Axes | None
) -> Axes:
    """Draw rows of a remaining-life summary, soonest first. An arrow marks an open end."""
    check_count("most", most, 1)
    table = alive.sort_values(["median", "lower"]).head(most)
    label = f"remaining {time_name} (median, {percent(level)} interval)"
    ax = axes(ax, label, "unit", height=max(2.6, 1.2 + 0.2 * len(table)))
    ends = table[["lower", "median", "upper"]].to_numpy()
    edge = 1.1 * ends[np.isfinite(ends)].max(initial=0.0) or 1.0
    rows = np.arange(len(table))
    endless = np.isinf(ends[:, 2])
    ax.hlines(rows, np.minimum(ends[:, 0], edge), np.minimum(ends[:, 2], edge), color=MAIN, lw=2)
    ax.plot(table["median"].replace(np.inf, np.nan), rows, "o", color=MAIN, ms=5)
    if endless.any():
        ax.plot([edge] * endless.sum(), rows[endless], ">", color=MAIN)
        ax.set_xlabel(f"{ax.get_xlabel()}\nan arrow runs beyond the horizon")
    ax.set_yticks(rows, map(plain, table.index))
    ax.set(xlim=(0, 1.03 * edge), ylim=(max(len(table), 1) - 0.5, -0.5))
    hidden = {"already failed": total - len(alive), "with longer lives": len(alive) - len(table)}
    if any(hidden.values()):
        text = " and ".join(f"{count} {why}" for why, count in hidden.items() if count)
        ax.set_title(f"not shown: {text}", loc="right", fontsize="small")
    return ax


def plot_ratios(table: pd.DataFrame, reference: object, level: float, ax: Axes | None) -> Axes:
    """Draw a table of ``compare_lives``."""
    label = f"life over that of {reference}, with {percent(level)} interval"
    ax = axes(ax, label, "", height=max(2.2, 1.2 + 0.35 * len(table)))
    rows = np.arange(len(table))
    ends = table[["lower", "estimate", "upper"]].to_numpy()
    shown = np.log(np.r_[1, ends[np.isfinite(ends) & (ends > 0)]])
    low, high = np.exp([shown.min(), shown.max()] + max(np.ptp(shown), 0.1) * np.array([-0.1, 0.1]))
    ax.axvline(1, color=NEUTRAL, lw=0.8)
    ax.hlines(rows, ends[:, 0].clip(low, high), ends[:, 2].clip(low, high), color=MAIN, lw=2)
    ax.plot(ends[:, 1], rows, "o", color=MAIN)
    ax.set(xlim=(low, high), ylim=(len(table) - 0.5, -0.5))
    if high > 4 * low:
        log_ages(ax)
    names = table.index
    if names.nlevels > 1:
        names = names.map(lambda row: f"{row[0]}, B{100 * row[1]:g}")
    ax.set_yticks(rows, [plain(str(name)) for name in names])
    if "p_longer" in table and table["p_longer"].notna().all():
        right = ax.secondary_yaxis("right")
        right.set_ticks(rows, [probability(chance) for chance in table["p_longer"]])
        right.set_ylabel("probability that it is longer")
        right.spines["right"].set_visible(False)
        right.tick_params(length=0)
    return ax


def plot_forecast(table: pd.DataFrame, level: float, as_of: str | None, ax: Axes | None) -> Axes:
    """Draw a table of failure counts."""
    counted = "failures since the last records" if as_of else "further failures"
    ax = axes(ax, f"{table.index.name} from {as_of or 'now'}", counted)
    label = f"expected, {percent(level)} prediction interval"
    draw_band(ax, table.rename(columns={"expected": "estimate"}), MAIN, label)
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.legend(frameon=False, loc="upper left")
    return ax


def plot_observed_failures(table: pd.DataFrame, level: float, ax: Axes | None) -> Axes:
    """Draw expected beside observed failures by age."""
    ax = axes(ax, str(table.index.name), "failures")
    if "expected_all" in table:
        every = table.filter(like="_all").set_axis(["estimate", "lower", "upper"], axis=1)
        draw_band(ax, every, "#999999", "expected had all stayed on test")
    label = f"expected on test, {percent(level)} prediction interval"
    draw_band(ax, table.rename(columns={"expected": "estimate"}), MAIN, label)
    ax.step(table.index, table["observed"], where="post", color="k", label="observed")
    ax.legend(frameon=False, loc="upper left", fontsize="small")
    return ax


def plot_risk(chances: pd.Series, within: str, ax: Axes | None) -> Axes:
    """Draw units' probabilities of failing, in the order given."""
    height = max(2.6, 1.2 + 0.2 * len(chances))
    ax = axes(ax, f"probability of failing within {within}", "unit", height)
    ax.barh(range(len(chances)), chances, color=MAIN)
    ax.set_yticks(range(len(chances)), map(plain, chances.index))
    ax.invert_yaxis()
    return ax


def plot_life_history(table: pd.DataFrame, actual: float, level: float, ax: Axes | None) -> Axes:
    """Draw the predicted age at failure against the age of the last reading used."""
    ax = axes(ax, f"{table.index.name} at the last reading", f"{table.index.name} at failure")
    band = table.rename(columns={"median": "estimate"}).replace(np.inf, np.nan)
    draw_band(ax, band, MAIN, f"median, {percent(level)} interval")
    if np.isfinite(actual):
        ax.axhline(actual, color="k", ls="--", label="actual")
    ax.legend(frameon=False)
    return ax


_TICKS = np.array([1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.2, 0.5, 0.8, 0.99])


def plot_probability_paper(
    lines: dict[str, tuple[pd.DataFrame, pd.Series]],
    distribution: str,
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw each mode's CDF and estimated points, on axes that make the distribution straight."""

    def height(shares: np.ndarray) -> np.ndarray:
        return FAMILIES[distribution].inverse(np.log1p(-np.clip(shares, 1e-9, 1 - 1e-9)))

    name = next(iter(lines.values()))[0].index.name
    ax = axes(ax, str(name), f"share failed, on the {distribution.title()} scale")
    for place, (mode, (band, points)) in enumerate(lines.items()):
        line, dots = [unit_colour(place)] * 2 if mode else (MAIN, NEUTRAL)
        draw_band(ax, band.apply(height), line, band_label(plain(mode) or "estimate", band, level))
        label = points.name if place == len(lines) - 1 else None
        ax.plot(points.index, height(points.to_numpy()), "o", color=dots, ms=3, label=label)
    limits = ax.get_ylim()
    if len(lines) > 1:  # a steep mode's band would dwarf the points
        lowest = min(points.min() for _, points in lines.values())
        limits = max(limits[0], height(np.array([lowest / 10]))[0]), limits[1]
    ax.set_yticks(height(_TICKS), [percent(tick) for tick in _TICKS])
    ax.set_ylim(limits)
    log_ages(ax)
    ax.legend(frameon=False, loc="upper left")
    return ax


def plot_hazard_residuals(points: pd.Series, ax: Axes | None) -> Axes:
    """Draw the cumulative hazard of Cox-Snell residuals, which should equal the residuals."""
    ax = axes(ax, "Cox-Snell residual", "their cumulative hazard")
    ax.plot(points.index, points, "o", color=MAIN, ms=3, label="failures")
    ax.axline((0, 0), slope=1, color=NEUTRAL, lw=0.8, label="if the model holds")
    ax.legend(frameon=False, loc="upper left")
    return ax
