"""What replacing by condition, by age and at failure would have cost on held-out real units."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from validation.forecasts import SETS, observed_lives
from validation.runner import Rows, Study

_COSTS = {"planned_cost": 1.0, "failure_cost": 10.0}
_RISK, _FOLDS = 0.05, 3
_INSPECTIONS = 10  # in a median life


def _by_condition(
    fit: Any, held: bd.Paths, threshold: float, lives: pd.Series, step: float
) -> tuple[pd.Series, list[bool]]:
    """Inspect at even steps, and keep the first plan that falls due before the next inspection.

    Also return, for each inspection, whether the unit failed within its ``inspect_in``.
    """
    planned, missed = pd.Series(np.inf, lives.index), []
    for age in np.arange(step, lives.max(), step):
        working = lives.index[(lives > age) & (planned == np.inf)]
        if working.empty:
            break
        remaining = fit.remaining_life(threshold, held.select(working).until(age), draws=1000)
        plan = remaining.maintenance(**_COSTS, risk=_RISK).add(remaining.summary()["age"], axis=0)
        due = plan["replace_in"].clip(lower=age).loc[lambda at, age=age: at < age + step]
        planned[due.index] = due
        missed += list(lives[plan.index] < plan["inspect_in"])
    return planned, missed


def _replay(name: str, fold: int) -> Rows:
    read, threshold = SETS[name]
    paths = read()
    lives, is_held = observed_lives(paths, threshold), paths.unit_index % _FOLDS == fold
    step, held = lives.median() / _INSPECTIONS, paths.keep(is_held)
    lives = lives[lives.index.isin(held.units)]
    fit = bd.AutoModel().fit(paths.keep(~is_held), seed=1, progress=False)
    planned, missed = _by_condition(fit, held, threshold, lives, step)
    age = fit.failure_time(threshold).replacement(**_COSTS)["age"].item()
    plans = {"By condition": planned, "By age": age, "At failure": np.inf}
    rows: Rows = [
        {
            "policy": policy,
            "units": len(lives),
            "failures": (lives <= at).sum(),
            "served": np.minimum(lives, at).sum(),
        }
        for policy, at in plans.items()
    ]
    rows[0] |= {"inspections": len(missed), "missed": sum(missed)}
    return rows


def _all_folds(name: str, _: int) -> Rows:
    return [row for fold in range(_FOLDS) for row in _replay(name, fold)]


POLICIES: dict[str, Study] = {name: partial(_all_folds, name) for name in ["Virkler", "Cells"]}


def summarise(rows: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Return each policy's realised cost and risk."""
    total = rows.groupby("policy", sort=False).sum()
    failures, units = total["failures"], total["units"]
    cost = _COSTS["failure_cost"] * failures + _COSTS["planned_cost"] * (units - failures)
    rate = cost / total["served"]
    return {
        str(policy): {
            "Cost": f"{rate[policy] / rate['At failure']:.1%}",
            "Failed": f"{row.failures:.0f} of {row.units:.0f}",
            "Life used": f"{row.served / total.loc['At failure', 'served']:.0%}",
            "Failed within `inspect_in`": (
                f"{row.missed:.0f} of {row.inspections:.0f}" if row.inspections else ""
            ),
        }
        for policy, row in total.iterrows()
    }
