"""Set a fitted law of paths beside the readings and the lives of its own units."""

from __future__ import annotations

import json
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdeg.core.checks import Check
from bayesdeg.core.record import Record
from bayesdeg.data import Lifetimes
from bayesdeg.life import LifeDistribution
from bayesdeg.life.turnbull import kaplan_meier
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.words import number

_AUTOCORRELATED = 0.3  # correlation of neighbouring residuals, from which the model is doubted
_NOISY = -0.2  # that of a process's steps; pure noise gives -0.5
_FEWEST_PAIRS = 20
_OFF_BETA = 0.2  # share of the pilot's
_OFF_AGE = 0.1  # share of an observed age
_CLEAR = 3.0  # standard errors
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


def stress_checks(record: Record, names: Sequence[str], beta: Floats) -> list[Check]:
    """Repeat what the pilot fit found, and set the posterior's beta (draw, column) beside its."""
    doubts = json.loads(record.constants.attrs.get("stress_doubts", "[]"))
    checks = [Check("acceleration law", *_split_doubt(doubt)) for doubt in doubts]
    checks = checks or [
        Check("acceleration law", "The stress levels follow the law and one shape.")
    ]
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


def life_check(name: str, life: LifeDistribution, lives: Lifetimes) -> Check:
    """Compare a new unit's life with the Kaplan-Meier curve of the fitted units'.

    The curve was fitted to these very units, so it should lie nearer to them than to a new sample.
    The standard error is that of a normal fitted by its mean and sd, as in Lilliefors's test.
    """
    # A unit that had failed by its first reading shows nothing of the ages before that.
    ages, seen = kaplan_meier(lives.time, lives.failed)
    last = np.median(lives.time)
    if not ages.size or ages[-1] < last:  # too many predicted failures are a misfit too
        ages = np.r_[ages, last]
        seen = np.r_[seen, np.sum(lives.failed) / len(lives)]
    is_known = (ages <= life.horizon) & (ages > lives.time[lives.is_inspected].max(initial=0))
    ages, seen = ages[is_known], seen[is_known]
    if not ages.size:
        return Check(name, "No unit's crossing was seen within the horizon.")

    def expected(times: Floats) -> Floats:
        return life.shares_failed(np.minimum(times, life.horizon)[None]).mean(axis=0)

    # Only a gap that no small shift in age would close counts.
    early = expected(ages * (1 + _OFF_AGE))
    late = expected(ages / (1 + _OFF_AGE))
    share = expected(ages)
    middle = np.clip((share + seen) / 2, 0.5 / len(lives), 1 - 0.5 / len(lives))
    score = ndtri(middle)
    binomial = middle * (1 - middle)
    variance = binomial - np.exp(-(score**2)) / (2 * np.pi) * (1 + score**2 / 2)
    known = np.sum(lives.failed | (lives.time >= ages[:, None]), axis=1)
    error = np.sqrt(np.maximum(variance, binomial / 3) / known) + 0.25 / known
    misfit = np.abs(share - seen) / error * ((seen > early) | (seen < late))
    worst = misfit.argmax() if misfit.any() else np.abs(share - seen).argmax()
    finding = (
        f"By {number(ages[worst])} {lives.time_name}, {life.failure} in {seen[worst]:.0%} of the "
        f"fitted units, and the fit expects {share[worst]:.0%}."
    )
    if misfit[worst] <= _CLEAR:
        return Check(name, finding)
    return Check(
        name,
        f"The life distribution disagrees with the fit's own data. {finding}",
        "Look at life.plot(). Fit unlike groups of units apart, or try another model, such as "
        "AutoModel().",
    )


def held_out_check(table: pd.DataFrame) -> Check:
    """Check the coverage in a table that ``fit.held_out`` gave."""
    coverage = table["coverage"].mean()
    worst = table["coverage"].idxmin()
    finding = (
        f"On readings hidden from the fit, 90% intervals held in {coverage:.0%} of the cases, and "
        f"{worst} in {table.at[worst, 'coverage']:.0%}."
    )
    if coverage >= _POOR and table.at[worst, "coverage"] >= _POOR / 2:
        return Check("held out", finding)
    return Check("held out", finding, "Take the intervals here as too narrow.")
