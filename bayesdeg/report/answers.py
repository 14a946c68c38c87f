"""The page's predictions, in plain words and in detail."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from bayesdeg.errors import counted, listing
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.models.addt import ADDTFit
from bayesdeg.models.covariates import CovariateFit
from bayesdeg.models.questions import Question
from bayesdeg.report.blocks import Section, number, ranged

SHARES = [0.01, 0.1, 0.5, 0.9]


@dataclass
class Answers:
    """Sentences for the top of the page, and the sections behind them."""

    sentences: list[str] = field(default_factory=list)
    sections: list[Section] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def answer(asked: Question, level: float) -> Answers:
    """Make every prediction that the fit and the keywords allow."""
    fit, answers = asked.fit, Answers()
    if isinstance(fit, CovariateFit):
        table = fit.summary(level)
        for name in fit.data.names:
            swing = (
                f", swings {number(table.at[f'amplitude[{name}]', 'estimate'])} either way with "
                "the seasons,"
                if fit.model.period
                else ""
            )
            spread = number(table.at[f"sd[{name}]", "estimate"])
            answers.sentences.append(
                f"{name} averages {ranged(table.loc[f'mean[{name}]'], '', level)}{swing} and "
                f"varies by about {spread} between records."
            )
        return answers
    if isinstance(fit, ADDTFit):
        _aging(fit, asked, level, answers)
        return answers
    if asked.missing("failure_time"):
        raise ValueError("The report needs threshold, the value at which a unit fails.")
    origin, units = fit._record.starts, asked.keywords.get("units", fit.data)
    start = {}
    if (
        origin is not None
        and "start" not in asked.keywords
        and fit._on_calendar(asked.keywords.get("future"))
    ):
        start = {"start": (origin.min(), origin.max())}
        answers.notes.append(
            "New units are taken to enter service over the same period as the fitted ones."
        )
    _new_unit(asked.ask("failure_time", **start), level, answers)
    if np.all(getattr(units, "failed", False)):
        answers.sentences.append("Every unit has failed already.")
    else:
        _in_service(asked.ask("remaining_life"), level, answers)
    return answers


def _unit_of(time_name: str) -> str:
    return "time units" if time_name.lower() in ("time", "age", "t") else time_name


def _new_unit(life: LifeDistribution, level: float, answers: Answers) -> None:
    table, unit = life.quantile(SHARES, level), _unit_of(life._time_name)
    if life._failure != "failure":
        answers.sentences.append(f"A unit fails when {life._failure}.")
    answers.sentences += [
        f"One new unit in ten fails by {ranged(table.loc[0.1], unit, level)}. This is the B10 "
        "life.",
        f"Half fail by {ranged(table.loc[0.5], unit, level)}. This is the median life.",
    ]
    section = Section(
        "Failure-time distribution", ["The band shows how well the data determine the curve."]
    )
    section.draw("The share of new units failed by each age.", life.plot, level=level)
    section.tabulate(f"The age in {unit} by which a share p has failed", table)
    answers.sections.append(section)


def _in_service(remaining: RemainingLife, level: float, answers: Answers) -> None:
    table, unit = remaining.summary(level), _unit_of(remaining._time_name)
    alive = table[~remaining._failed]
    answers.notes += remaining.notes
    if failed := len(table) - len(alive):
        answers.sentences.append(f"Of the {counted(len(table), 'unit')}, {failed} failed already.")
    if not len(alive):
        return
    # The forecast looks as far as the typical survivor lasts, or as the oldest is old.
    reach = min(alive["median"].median(), table["age"].max() or np.inf, remaining.horizon / 1.05)
    reach = float(f"{reach:.2g}") if np.isfinite(reach) else 1.0
    risks = remaining.cdf(reach).iloc[:, 0][alive.index]
    alive = (
        alive.assign(risk=risks)
        .sort_values(["risk", "median"], ascending=[False, True])
        .drop(columns="risk")
    )
    count = remaining.failure_count(reach, level).iloc[0]
    answers.sentences += [
        f"Most at risk: {listing(alive.index[:3])}. Unit {alive.index[0]} has a remaining life "
        f"of {ranged(alive.iloc[0], unit, level, 'median')}.",
        f"In the next {number(reach)} {unit}, expect "
        f"{ranged(count, 'failures', level, 'expected')} among the {len(alive):,} still working.",
    ]
    section = Section(
        "Remaining life",
        ["Remaining life counts from each unit's last record, given that it works now."],
    )
    section.draw("The units that will fail soonest.", remaining.plot, level=level, most=15)
    section.draw(
        "Further failures among the working units.", remaining.plot_forecast, reach, level=level
    )
    section.tabulate(
        f"Remaining {unit} of the working units, most at risk first",
        alive.round({"p_failed": 3, "p_beyond": 3}),
        most=25,
    )
    answers.sections.append(section)


def _aging(fit: ADDTFit, asked: Question, level: float, answers: Answers) -> None:
    if "threshold" not in asked.keywords:
        raise ValueError("The report needs threshold, the value at which a specimen fails.")
    if "stress" not in asked.keywords:
        asked.keywords["stress"] = float(fit.data._stresses[0])
        answers.notes.append(
            "No stress in use was given, so life is stated at the lowest tested one."
        )
    _new_unit(asked.ask("failure_time"), level, answers)
    threshold, stress = asked.keywords["threshold"], asked.keywords["stress"]
    answers.sections[0].draw(
        "Median life against stress.", fit.plot_life, threshold, stress=stress, level=level
    )
    if "life" in asked.keywords:
        row = asked.ask("thermal_index", level=level).iloc[0]
        life = f"{number(asked.keywords['life'])} {fit.data.time_name}"
        answers.sentences.append(
            f"The thermal index for {life} is {ranged(row, str(fit.data.stress_unit), level)}."
        )
        if "p_above" in row:
            answers.sentences.append(
                f"It exceeds {asked.keywords['rating']:g} with probability {row['p_above']:.2f}."
            )
