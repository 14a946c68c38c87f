"""The page's part on modes of failure."""

from __future__ import annotations

from functools import partial

import pandas as pd

from bayesdeg.core.contents import ReportTable, Section
from bayesdeg.core.questions import Question
from bayesdeg.errors import collecting_warnings
from bayesdeg.life import RemainingLife
from bayesdeg.life.comparison import gains_without
from bayesdeg.words import number, ranged


def failure_modes(
    question: Question, remaining: RemainingLife | None
) -> tuple[list[str], list[Section]]:
    """Say what removing each mode would gain, and which modes the coming failures will be of."""
    level = question.level
    failures = getattr(question.fit.data, "failures_by_mode", {})
    if len(failures) < 2 or "mode" in question.keywords:
        return [], []
    life_of = partial(question.ask, "failure_time")
    with collecting_warnings():  # the report's main life gives them
        gains = gains_without(life_of, list(failures), [0.1, 0.5], level)
        medians = pd.concat({mode: life_of(mode=mode).quantile(0.5, level) for mode in failures})
    sentences = []
    for p, name in {0.1: "B10", 0.5: "median"}.items():
        own = gains.xs(p, level="p").dropna(subset="estimate")
        if len(own):
            best = own["estimate"].idxmax()
            sentences.append(
                f"The {name} life gains most {best}: it would be "
                f"{ranged(own.loc[best], 'times', level)} as long."
            )
    alone = medians.droplevel("p").assign(failures=pd.Series(failures)).rename_axis("mode")
    tables = [
        ReportTable("The median life if each mode acted alone", alone),
        ReportTable("Life without each mode, over life now", gains),
    ]
    if remaining is not None:
        period = float(f"{min(question.fit.data.time.max() / 4, remaining.horizon / 1.05):.2g}")
        counts = remaining.failure_count_by_mode(period, level).droplevel(1)
        caption = f"Failures of working units in the next {number(period)} {remaining.time_name}"
        tables.append(ReportTable(caption, counts))
    about = (
        "The modes are taken to be independent, so that removing one leaves the others as they "
        "are. The data cannot test that."
    )
    figure = ("What removing each mode would gain.", gains.plot)
    return sentences, [Section("Modes of failure", [about], [figure], tables)]
