"""The report's part on the next test."""

from __future__ import annotations

import numpy as np

from bayesdeg.core.contents import ReportTable, Section
from bayesdeg.planning.table import PlanComparison
from bayesdeg.words import number, probability


def next_test(compared: PlanComparison) -> tuple[list[str], list[Section]]:
    """Say which plan is the most precise, and show them all."""
    if not isinstance(compared, PlanComparison):
        raise TypeError("plans takes the result of compare_plans.")
    asked = compared.attrs
    life = f"the age by which {100 * asked['p']:g}% fail"
    name = compared["precision"].idxmin()
    best = compared.loc[name]
    if np.isinf(best["precision"]):
        sentence = f"No plan for the next test can estimate {life}."
    else:
        which = "The most precise plan for the next test" if len(compared) > 1 else "The plan"
        sentence = (
            f"{which}, {name!r}, should fix {life} to within a factor of about "
            f"{number(best['precision'])}."
        )
        if asked["target"] is not None:
            sentence += (
                f" The probability that it shows this to exceed {number(asked['target'])} "
                f"{asked['time_name']} is {probability(best['p_demonstrate'])}."
            )
    meaning = (
        f"Precision is the root of the upper over the lower end of the {100 * asked['level']:g}% "
        "interval that the test would give, by large-sample theory. The planning values put "
        f"{life} at {number(asked['life'])} {asked['time_name']}."
    )
    tables = [
        ReportTable(f"Plan {key!r}", plan, index=False) for key, plan in compared.plans.items()
    ]
    section = Section(
        "The next test",
        [meaning, *asked["notes"]],
        [("How precise each plan would be.", compared.plot)],
        [ReportTable("The plans compared", compared), *tables],
    )
    return [sentence], [section]
