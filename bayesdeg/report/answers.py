"""The page's predictions, in plain words and in detail."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.core.contents import Figure, ReportContents, ReportTable, Section
from bayesdeg.core.questions import Decisions, Question
from bayesdeg.errors import collecting_warnings, counted, listing
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.comparison import compare_lives
from bayesdeg.report.audience import time_unit
from bayesdeg.report.modes import failure_modes
from bayesdeg.report.planning import next_test
from bayesdeg.words import number, probability, ranged

SHARES = [0.01, 0.1, 0.5, 0.9]


def answers(contents: ReportContents, question: Question) -> tuple[list[str], list[Section]]:
    """Return the sentences for the top of the page, and the sections behind them."""
    level = question.level
    asked = question.decisions
    shown = question.presentation
    if shown.purpose == "qualification":
        if asked.within is not None:
            raise ValueError("A qualification report has no work list. Give purpose='fleet'.")
        contents = replace(contents, remaining=None)
    parts = []
    if contents.life is not None:
        parts.append(_new_unit(contents.life, contents.life_figures, level, shown.times))
        parts.append(failure_modes(question, contents.remaining))
    if contents.groups:
        has_modes = len(getattr(question.fit.data, "failures_by_mode", {})) > 1
        parts.append(_groups(contents.groups, level, has_modes))
    if contents.remaining is not None and (contents.remaining.as_of or asked.within is not None):
        parts.append(_work_list(contents.remaining, level, asked, shown.horizons))
    elif contents.remaining is not None:
        parts.append(_in_service(contents.remaining, level, asked.replace, shown.horizons))
    elif asked.within is not None:
        raise ValueError("This fit has no unit in service, so it gives no work list.")
    if (asked.costs or asked.assurance) and contents.life is None:
        raise ValueError("This fit gives no life, so there is nothing to decide.")
    if asked.assurance and contents.life is not None:
        parts.append(_assurance(contents.life, *asked.assurance))
    if asked.costs and contents.life is not None:
        parts.append(_replacement(contents.life, asked.costs, level))
    if asked.costs and contents.remaining is not None and not contents.remaining.failed.all():
        risk = {"risk": 0.05 if asked.risk is None else asked.risk}
        parts.append(_maintenance(contents.remaining, asked.costs | risk))
    if asked.plans is not None:
        parts.append(next_test(asked.plans))
    if shown.purpose == "fleet" and contents.life is not None:  # its own units come first
        parts.append(parts.pop(0))
    sentences = [sentence for own, _ in parts for sentence in own] + contents.sentences
    return sentences, [section for _, own in parts for section in own] + contents.sections


def _new_unit(
    life: LifeDistribution, more: list[Figure], level: float, times: Any
) -> tuple[list[str], list[Section]]:
    table = life.quantile(SHARES, level)
    unit = time_unit(life.time_name)
    sentences = [f"A unit fails when {life.failure}."]
    if life.failure.startswith("failure"):
        which = life.failure.removeprefix("failure").strip()
        which = which if which.startswith("for ") else which and f"until failure {which}"
        sentences = [f"These lives are {which}."] if which else []
    sentences += [
        f"One new unit in ten fails by {ranged(table.loc[0.1], unit, level)}. This is the B10 "
        "life.",
        f"Half fail by {ranged(table.loc[0.5], unit, level)}. This is the median life.",
    ]
    section = Section(
        "Failure-time distribution",
        ["The band shows how well the data determine the curve."],
        [("The share of new units failed by each age.", partial(life.plot, level=level)), *more],
        [ReportTable(f"The age in {unit} by which each share has failed", table)],
    )
    if times is not None:
        working = life.reliability(times, level).round(5)
        section.tables.append(ReportTable("The share that still works at each age", working))
        sentences += [
            f"At {number(age)} {unit}, {ranged(100 * row, 'percent', level)} still work."
            for age, row in working.iterrows()
        ]
    return sentences, [section]


def _groups(
    lives: dict[str, LifeDistribution], level: float, has_modes: bool
) -> tuple[list[str], list[Section]]:
    medians = pd.concat({name: life.quantile(0.5, level) for name, life in lives.items()})
    ratios = compare_lives(lives, level=level)
    first = next(iter(lives))
    shown = ratios.sort_values("estimate").iloc[[0, -1]] if len(ratios) > 3 else ratios
    sentences = [
        f"The median life of {name} is {ranged(row, 'times', level)} that of {first}."
        + (
            ""
            if np.isnan(row["p_longer"])
            else f" The probability that it is longer is {probability(row['p_longer'])}."
        )
        for name, row in shown.iterrows()
    ]
    unit = time_unit(lives[first].time_name)
    section = Section(
        "The groups compared",
        [
            "Each mode has its own effects of the groups, so other quantiles have other ratios."
            if has_modes
            else "The groups differ only in speed, so every other quantile has the median's ratio."
        ],
        [(f"Each group's median life over that of {first}.", ratios.plot)],
        [
            ReportTable(f"Median life in {unit}", medians.droplevel("p").rename_axis("group")),
            ReportTable(
                f"Its ratio to that of {first}", ratios.round({"p_longer": 3}).rename_axis("group")
            ),
        ],
    )
    return sentences, [section]


def _period(remaining: RemainingLife, alive: pd.DataFrame, oldest: float) -> float:
    """Look as far as the typical survivor lasts, or as the oldest is old."""
    period = min(alive["median"].median(), oldest or np.inf, remaining.horizon / 1.05)
    return float(f"{period:.2g}") if np.isfinite(period) else 1.0


def _work_list(
    remaining: RemainingLife, level: float, asked: Decisions, horizons: Any
) -> tuple[list[str], list[Section]]:
    within = asked.within
    if within is None:
        summary = remaining.summary()
        within = _period(remaining, summary[summary["median"] > 0], summary["age"].max())
    table = remaining.due(within, level)
    period = remaining.calendar.period(within)
    counts = table.get("count", pd.Series(1, table.index))
    is_overdue = table["p_failed"] > 0.5
    known = int(remaining.failed.sum())
    count = remaining.failure_count(period, level, replace=asked.replace).iloc[0]
    since = remaining.as_of or "their last records"
    span = f"{number(period)} {time_unit(remaining.time_name)} of {since}"
    shown = f" For {known:,} the readings show it." if known else ""
    sentences = [
        f"Of the {counted(counts.sum(), 'unit')}, {counts[is_overdue].sum():,} have probably "
        f"failed already.{shown}",
        f"Expect {ranged(count, 'failures', level, 'expected')} that no record has shown yet, "
        f"within {span}" + (", counting those of replacements." if asked.replace else "."),
    ]
    if horizons is not None:
        further = remaining.failure_count(horizons, level, replace=asked.replace)
        sentences += [
            f"Within {number(time)} {time_unit(remaining.time_name)}, expect "
            f"{ranged(row, 'failures', level, 'expected')}."
            for time, row in further.iterrows()
        ]
    if len(coming := table[~is_overdue]):
        sentences.append(f"Next in line: {listing(coming.index[:3])}.")
    table = table.round({"p_due": 2, "p_failed": 2})
    overdue = table[is_overdue].drop(columns=["p_due", "due", "earliest", "latest"])
    tables = [
        ReportTable(f"Due within {span}, most urgent first", table[~is_overdue], most=40),
        ReportTable("Probably failed already", overdue, most=40),
    ]
    forecast = partial(remaining.plot_forecast, period, level=level, replace=asked.replace)
    section = Section(
        "Work list",
        ["A unit may have failed unseen since its last record, and the counts include that."],
        [
            (
                "The working units that will fail soonest.",
                partial(remaining.plot, level=level, most=15),
            ),
            ("Failures that no record has shown yet.", forecast),
        ],
        [one for one in tables if len(one.frame)],
    )
    return sentences, [section]


def _in_service(
    remaining: RemainingLife, level: float, replace: Any, horizons: Any
) -> tuple[list[str], list[Section]]:
    table = remaining.summary(level)
    unit = time_unit(remaining.time_name)
    alive = table[~remaining.failed]
    sentences = []
    if failed := len(table) - len(alive):
        sentences.append(f"Of the {counted(len(table), 'unit')}, {failed} failed already.")
    if likely := int((alive["p_failed"] > 0.05).sum()):
        sentences.append(
            f"For {likely}{' more' if failed else ''}, noise leaves open whether they have failed."
        )
    if not len(alive):
        return sentences, []
    periods = [_period(remaining, alive, table["age"].max())] if horizons is None else horizons
    counts = remaining.failure_count(periods, level, replace=replace)
    period = counts.index.max()
    # Units that will probably fail within the period go by how soon, as in the plot.
    risks = remaining.cdf(period).iloc[:, 0][alive.index].clip(upper=0.5)
    alive = (
        alive.assign(risk=risks)
        .sort_values(["risk", "median"], ascending=[False, True])
        .drop(columns="risk")
        .round({"p_failed": 3, "p_beyond": 3})
    )
    unused = [name for name in ("p_failed", "p_beyond") if not alive[name].any()]
    working = alive["count"].sum() if "count" in alive else len(alive)
    sentences += [
        f"Most at risk: {listing(alive.index[:3])}. Unit {alive.index[0]} has a remaining life "
        f"of {ranged(alive.iloc[0], unit, level, 'median')}.",
    ]
    sentences += [
        f"In the next {number(time)} {unit}, expect "
        f"{ranged(count, 'failures', level, 'expected')} among the {working:,} still working"
        + (", counting those of their replacements." if replace else ".")
        for time, count in counts.iterrows()
    ]
    section = Section(
        "Remaining life",
        ["Remaining life counts from each unit's last record, given that it works now."],
        [
            ("The units that will fail soonest.", partial(remaining.plot, level=level, most=15)),
            (
                "Further failures among the working units.",
                partial(remaining.plot_forecast, period, level=level, replace=replace),
            ),
        ],
        [
            ReportTable(
                f"Remaining {unit} of the working units, most at risk first",
                alive.drop(columns=unused),
                most=25,
            )
        ],
    )
    return sentences, [section]


def _assurance(life: LifeDistribution, age: float, share: float) -> tuple[list[str], list[Section]]:
    chance = life.assurance(age, share)
    target = f"{100 * share:g}% of units survive {number(age, 6)} {time_unit(life.time_name)}"
    if np.isnan(chance):
        return [f"Without a bootstrap nothing shows how surely {target}."], []
    figure = ("How surely each target is met.", partial(life.plot_assurance, age, share))
    sentence = f"The probability that at least {target} is {probability(chance)}."
    return [sentence], [Section("The reliability target", figures=[figure])]


def _replacement(
    life: LifeDistribution, costs: dict[str, Any], level: float
) -> tuple[list[str], list[Section]]:
    with collecting_warnings():  # that it never pays is the answer here, and no doubt
        row = life.replacement(**costs, level=level).iloc[0]
    unit = time_unit(life.time_name)
    sentence = "Replacing units at a fixed age never pays: run them to failure."
    if np.isfinite(row["age"]):
        sentence = (
            f"If units are replaced at a fixed age, the cheapest is {number(row['age'], 2)} "
            f"{unit}. That costs {row['saving']:.0%} less than running them to failure."
        )
    about = (
        f"A planned replacement costs {number(costs['planned_cost'], 6)}, and a failure "
        f"{number(costs['failure_cost'], 6)}. At best, the long-run cost per unit of "
        f"{life.time_name} is then {ranged(row, '', level, 'cost_rate')}."
    )

    def plot(ax: Any) -> None:
        with collecting_warnings():
            life.plot_replacement(**costs, level=level, ax=ax)

    figure = ("Too early wastes life, and too late risks failure.", plot)
    return [sentence], [Section("When to replace", [about], [figure])]


def _maintenance(
    remaining: RemainingLife, asked: dict[str, Any]
) -> tuple[list[str], list[Section]]:
    table = remaining.maintenance(**asked)[~remaining.failed]
    unit = time_unit(remaining.time_name)
    if table.isna().any(axis=None):
        return ["The risks that matter for a maintenance plan are too small for the draws."], []
    table, due = table.sort_values(["replace_in", "inspect_in"]), table["inspect_in"]
    sentence = "Going by their condition, no unit is worth replacing before it fails."
    if np.isfinite(first := table["replace_in"].iloc[0]):
        when = f"in {number(first, 2)} {unit}" if first else "now"
        sentence = f"Going by their condition, replace unit {table.index[0]} first, {when}."
    sentence += (
        f" To keep each unit's risk of failing unseen under {100 * asked['risk']:g}%, begin the "
        f"next inspections with unit {due.idxmin()}, within {number(due.min(), 2)} {unit}."
    )
    since = remaining.as_of or "each unit's last record"
    shown = table.map(lambda time: number(time, 2) if np.isfinite(time) else "at failure")
    section = Section(
        "Maintenance by condition",
        [f"Times count from {since}. Plan again after each inspection."],
        [("The most urgent units.", partial(remaining.plot_maintenance, **asked, most=15))],
        [ReportTable(f"When to replace and to inspect, in {unit}", shown, most=25)],
    )
    return [sentence], [section]
