"""Set a fitted life distribution beside the failures that it was fitted to."""

from __future__ import annotations

import re

import numpy as np
from scipy.special import chdtrc, logsumexp, xlogy

from bayesdeg.conditions.groups import SEPARATE_FITS, Grouping
from bayesdeg.core.checks import Check
from bayesdeg.data import Lifetimes
from bayesdeg.errors import counted
from bayesdeg.numerics.arrays import Floats

_STAGES = 6  # of the risk that units have run, each with as many failures
_FEWEST = 4  # failures in a stage
_CHANCE = 0.002
_SHAPES = np.geomspace(0.1, 10, 200)  # that are tried for a group, over the common one
_OFF = 1.3  # ratio of the failures in a stage to those expected
_UNKNOWN = r"\?+|unk|(unknown|undetermined|unidentified|unclassified|masked)\b.*"
_WIDE = 0.5  # cumulative hazard between inspections, at which estimates can be 5% off


def mode_checks(lifetimes: Lifetimes, within: Floats, is_classical: bool) -> list[Check]:
    """Check what fitting each mode apart rests on.

    ``within`` is each unit's cumulative hazard between its last two inspections.
    """
    checks = []
    for mode, count in lifetimes.failures_by_mode.items():
        if re.fullmatch(_UNKNOWN, mode.lower()):
            finding = (
                f"{mode!r}, with {counted(count, 'failure')}, is fitted as a mode of its own. If "
                "those belong to the other modes, their lives come out too long."
            )
            remedy = (
                "The life under all modes allows for them. For a lower bound on one mode's life, "
                "relabel them as that mode and refit."
            )
            checks.append(Check("modes", finding, remedy))
        if is_classical and count < 3:
            finding = (
                f"Mode {mode!r} has {counted(count, 'failure')}, too few for its estimates and "
                "their intervals to hold."
            )
            checks.append(
                Check("modes", finding, "Merge it with a like mode, or use fit, with priors.")
            )
    if lifetimes.is_inspected.any():
        finding = (
            "As an approximation, a unit that failed between inspections was at risk of the other "
            "modes until half way."
        )
        if np.average(within, weights=lifetimes.count * lifetimes.failed) < _WIDE:
            return [*checks, Check("modes", finding)]
        finding += " The inspections are so far apart that this may bias the lives."
        checks.append(Check("modes", finding, "Compare with a fit of lives read without mode=."))
    return checks


def failures_check(lifetimes: Lifetimes) -> Check:
    """Check that the data bound life from above."""
    failures = int(lifetimes.count @ lifetimes.failed)
    finding = f"The data have {counted(failures, 'failure') if failures else 'no failures'}"
    if failures >= 3:
        return Check("failures", f"{finding}.")
    return Check(
        "failures",
        f"{finding}, so the prior is doing the work.",
        "See fit.prior_summary(), and give priors that you can defend.",
    )


def hazard_check(lifetimes: Lifetimes, hazard: Floats) -> Check:
    """Count the failures by stages of each unit's cumulative hazard, its Cox-Snell residual.

    Under a right model, units fail at a rate of 1 on that scale.
    """
    failed = lifetimes.failed
    counts = lifetimes.count[failed]
    stages = min(_STAGES, counts.sum() // _FEWEST)
    if stages < 4:
        return Check("life", "The failures are too few to test the form of the distribution.")
    shares = np.arange(1, stages) / stages
    inner = np.quantile(hazard[failed], shares, weights=counts, method="inverted_cdf")
    edges = np.r_[np.unique(inner), np.inf]
    seen = np.diff([counts @ (hazard[failed] <= edge) for edge in edges], prepend=0)
    expected = np.diff([lifetimes.count @ np.minimum(hazard, edge) for edge in edges], prepend=0)
    expected = expected.clip(1e-9)
    deviance = 2 * (xlogy(seen, seen / expected) - seen + expected)
    worst = deviance.argmax()
    finding = (
        f"In stage {worst + 1} of {len(edges)} of the units' lives, {seen[worst]} failed where the "
        f"fit expects {expected[worst]:.3g}."
    )
    is_large = not 1 / _OFF < seen[worst] / expected[worst] < _OFF
    if not (is_large and chdtrc(len(edges) - 1, deviance.sum()) < _CHANCE):
        return Check("life", finding)
    return Check(
        "life",
        f"The life distribution disagrees with the fit's own data. {finding}",
        "Look at fit.plot(). Try another distribution, or read unlike units with group=.",
    )


def group_checks(lifetimes: Lifetimes, hazard: Floats) -> list[Check]:
    """Test by likelihood ratio that the groups' Cox-Snell residuals have one Weibull shape."""
    grouping = Grouping.of(lifetimes)
    if grouping is None:
        return []
    places = grouping.places(lifetimes)
    profiles = {}
    for place, label in enumerate(grouping.labels):
        own = (places == place) & (hazard > 0)
        logs = np.log(hazard[own])
        failures = lifetimes.count[own] * lifetimes.failed[own]
        if failures.sum() > _FEWEST:
            risk = [logsumexp(shape * logs, b=lifetimes.count[own]) for shape in _SHAPES]
            profiles[label] = failures.sum() * (np.log(_SHAPES) - risk) + _SHAPES * (
                failures @ logs
            )
    if len(profiles) < 2:
        return [Check("groups", "The failures are too few to compare the groups' shapes.")]
    table = np.array(list(profiles.values()))
    deviance = 2 * (table.max(axis=1).sum() - table.sum(axis=0).max())
    shapes = _SHAPES[table.argmax(axis=1)]
    if chdtrc(len(table) - 1, deviance) > _CHANCE or shapes.max() < _OFF * shapes.min():
        return [Check("groups", "The groups show no difference but in speed.")]
    wide, narrow = (list(profiles)[place] for place in (shapes.argmin(), shapes.argmax()))
    finding = (
        f"The groups of {grouping.name!r} differ in shape: the lives of {wide} spread about "
        f"{shapes.max() / shapes.min():.2g} times as widely as those of {narrow}. The fit lets "
        "them differ only in speed, so their early and late lives are in doubt."
    )
    return [Check("groups", finding, SEPARATE_FITS)]
