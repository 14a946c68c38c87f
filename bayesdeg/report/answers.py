"""The page's predictions, in plain words and in detail."""

from __future__ import annotations

from functools import partial

import numpy as np

from bayesdeg.core.outline import Figure, Outline, Section, Table, number, ranged
from bayesdeg.errors import counted, listing
from bayesdeg.life import LifeDistribution, RemainingLife

SHARES = [0.01, 0.1, 0.5, 0.9]


def answers(outline: Outline, level: float) -> tuple[list[str], list[Section]]:
    """Return the sentences for the top of the page, and the sections behind them."""
    parts = []
    if outline.life is not None:
        parts.append(_new_unit(outline.life, outline.life_figures, level))
    if outline.remaining is not None:
        parts.append(_in_service(outline.remaining, level))
    sentences = [sentence for own, _ in parts for sentence in own] + outline.sentences
    return sentences, [section for _, own in parts for section in own]


def _unit_of(time_name: str) -> str:
    return "time units" if time_name.lower() in ("time", "age", "t") else time_name


def _new_unit(
    life: LifeDistribution, more: list[Figure], level: float
) -> tuple[list[str], list[Section]]:
    table, unit = life.quantile(SHARES, level), _unit_of(life.time_name)
    sentences = [] if life.failure == "failure" else [f"A unit fails when {life.failure}."]
    sentences += [
        f"One new unit in ten fails by {ranged(table.loc[0.1], unit, level)}. This is the B10 "
        "life.",
        f"Half fail by {ranged(table.loc[0.5], unit, level)}. This is the median life.",
    ]
    section = Section(
        "Failure-time distribution",
        ["The band shows how well the data determine the curve."],
        [("The share of new units failed by each age.", partial(life.plot, level=level)), *more],
        [Table(f"The age in {unit} by which a share p has failed", table)],
    )
    return sentences, [section]


def _in_service(remaining: RemainingLife, level: float) -> tuple[list[str], list[Section]]:
    table, unit = remaining.summary(level), _unit_of(remaining.time_name)
    alive = table[~remaining.failed]
    sentences = []
    if failed := len(table) - len(alive):
        sentences.append(f"Of the {counted(len(table), 'unit')}, {failed} failed already.")
    if not len(alive):
        return sentences, []
    # The forecast looks as far as the typical survivor lasts, or as the oldest is old.
    reach = min(alive["median"].median(), table["age"].max() or np.inf, remaining.horizon / 1.05)
    reach = float(f"{reach:.2g}") if np.isfinite(reach) else 1.0
    risks = remaining.cdf(reach).iloc[:, 0][alive.index]
    alive = (
        alive.assign(risk=risks)
        .sort_values(["risk", "median"], ascending=[False, True])
        .drop(columns="risk")
    )
    working = alive["count"].sum() if "count" in alive else len(alive)
    count = remaining.failure_count(reach, level).iloc[0]
    sentences += [
        f"Most at risk: {listing(alive.index[:3])}. Unit {alive.index[0]} has a remaining life "
        f"of {ranged(alive.iloc[0], unit, level, 'median')}.",
        f"In the next {number(reach)} {unit}, expect "
        f"{ranged(count, 'failures', level, 'expected')} among the {working:,} still working.",
    ]
    section = Section(
        "Remaining life",
        ["Remaining life counts from each unit's last record, given that it works now."],
        [
            ("The units that will fail soonest.", partial(remaining.plot, level=level, most=15)),
            (
                "Further failures among the working units.",
                partial(remaining.plot_forecast, reach, level=level),
            ),
        ],
        [
            Table(
                f"Remaining {unit} of the working units, most at risk first",
                alive.round({"p_failed": 3, "p_beyond": 3}),
                most=25,
            )
        ],
    )
    return sentences, [section]
