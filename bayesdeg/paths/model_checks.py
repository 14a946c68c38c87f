"""Set a fitted law of paths beside its own readings: residuals, stress and trials."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from bayesdeg.conditions.groups import Grouping
from bayesdeg.core.checks import Check
from bayesdeg.core.record import Record
from bayesdeg.data.stress import Stresses
from bayesdeg.numerics.arrays import Floats, Ints

_AUTOCORRELATED = 0.3  # correlation of neighbouring residuals, from which the model is doubted
_NOISY = -0.2  # that of a process's steps; pure noise gives -0.5
_FEWEST_PAIRS = 20
_OFF_BETA = 0.2  # share of the pilot's
_CLEAR = 3.0  # standard errors
_NO_PILOT = "This was not checked, as the pilot fit failed."
_POOR = 0.7  # coverage of 90% intervals


def residual_checks(residual: Floats, unit: Ints, advice: str, is_exact: bool) -> list[Check]:
    """Check that neighbouring residuals are independent, as every model has them.

    A model that takes readings as exact leaves their noise as steps that undo each other.
    """
    follows = np.diff(unit) == 0
    if follows.sum() <= _FEWEST_PAIRS:
        return []
    correlation = np.mean((residual[1:] * residual[:-1])[follows]) / np.mean(residual**2)
    if correlation >= _AUTOCORRELATED:
        return [
            Check(
                "residuals",
                f"Each unit's residuals are autocorrelated (correlation {correlation:.2f}): the "
                "paths wander, follow seasons, or have another shape than the model's. So lives "
                "may be off, and the intervals for single units are probably too narrow.",
                f"{advice} A backtest measures how well the intervals hold.",
            )
        ]
    chance = -unit.max() / len(unit) - _CLEAR / np.sqrt(follows.sum())  # each unit has its own rate
    if is_exact and correlation < min(_NOISY, chance):
        return [
            Check(
                "residuals",
                f"The gauge is noisy: each step tends to undo the one before (correlation "
                f"{correlation:.2f}). This model takes readings as exact, so it mistakes the noise "
                "for wandering, and its lives spread too widely.",
                "Use a model with measurement noise, such as StateSpaceModel() or AutoModel().",
            )
        ]
    return [Check("residuals", f"Neighbouring residuals have a correlation of {correlation:.2f}.")]


def pilot_effects(record: Record) -> Floats:
    """Return the pilot's effects of any stresses, and then of any groups."""
    names = [name for name in ("pilot_beta", "pilot_group_effect") if name in record.constants]
    return np.concatenate([record.constants[name].values for name in names])


def group_checks(record: Record, grouping: Grouping, effects: Floats) -> list[Check]:
    """Repeat what the pilot fit found, and set the posterior's effects beside its."""
    doubts = json.loads(record.constants.attrs.get("group_doubts", "[]"))
    checks = [Check("groups", *_split_doubt(doubt)) for doubt in doubts]
    pilot = record.constants["pilot_group_effect"].values
    found = np.median(effects, axis=0)
    error = np.maximum(effects.std(axis=0), float(record.constants["sd_group_floor"]))
    excess = np.abs(found - pilot) / np.maximum(_OFF_BETA * np.abs(pilot), _CLEAR * error)
    worst = excess.argmax()
    if excess[worst] > 1 and not grouping.is_pooled and pilot.any():
        finding = (
            f"The fit ages {grouping.name} {grouping.labels[worst]} {np.exp(found[worst]):.2f} "
            f"times as fast as the average, and the paths alone give {np.exp(pilot[worst]):.2f}. "
            "Something else, such as the gauge's noise, has set that speed."
        )
        checks.append(Check("group speeds", finding, "Use another model, such as AutoModel()."))
    if "group_doubts" not in record.constants.attrs:
        return checks or [Check("groups", _NO_PILOT)]
    return checks or [Check("groups", "The groups show no difference but in speed.")]


def stress_checks(record: Record, stress: Stresses, beta: Floats) -> list[Check]:
    """Repeat what the pilot fit found, and set the posterior's beta (draw, column) beside its."""
    doubts = json.loads(record.constants.attrs.get("stress_doubts", "[]"))
    checks = [Check("acceleration law", *_split_doubt(doubt)) for doubt in doubts]
    names = stress.names
    passed = "The stress levels follow the law and one shape."
    if "stress_doubts" not in record.constants.attrs:
        passed = _NO_PILOT
    elif len(stress.levels) <= len(names) + 1:
        passed = "The stress levels follow one shape. They are too few to test the law."
    checks = checks or [Check("acceleration law", passed)]
    pilot = record.constants["pilot_beta"].values
    found = np.median(beta, axis=0)
    allowed = np.maximum(_OFF_BETA * np.abs(pilot), _CLEAR * beta.std(axis=0))
    worst = (np.abs(found - pilot) / allowed).argmax()
    finding = (
        f"The effect of {names[worst]} is {found[worst]:.3g}, and the speeds of "
        f"the paths alone give {pilot[worst]:.3g}."
    )
    if abs(found - pilot)[worst] <= allowed[worst] or not pilot.any():
        return [*checks, Check("beta", finding)]
    finding += " Something else, such as the gauge's noise, has set it, so life in use is far off."
    return [*checks, Check("beta", finding, "Use another model, such as AutoModel().")]


def _split_doubt(doubt: str) -> tuple[str, str]:
    """Split a saved doubt into its finding and its remedy, which is its last sentence."""
    finding, _, remedy = doubt.rpartition(". ")
    return f"{finding}.", remedy


def held_out_check(table: pd.DataFrame) -> Check:
    """Check the coverage in a table that ``fit.held_out`` gave."""
    coverage = table["coverage"].mean()
    worst = table["coverage"].idxmin()
    finding = (
        f"On readings hidden from the fit, 90% intervals held in {coverage:.0%} of the cases on "
        f"average over the trials, and {worst} in {table.at[worst, 'coverage']:.0%}."
    )
    if coverage >= _POOR and table.at[worst, "coverage"] >= _POOR / 2:
        return Check("held out", finding)
    return Check("held out", finding, "Take the intervals here as too narrow.")
