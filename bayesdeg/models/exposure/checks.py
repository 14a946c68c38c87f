"""Set a fitted life distribution beside the failures that it was fitted to."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtrc, xlogy

from bayesdeg.core.checks import Check
from bayesdeg.data import Lifetimes
from bayesdeg.errors import counted
from bayesdeg.numerics.arrays import Floats

_STAGES = 6  # of the risk that units have run, each with as many failures
_FEWEST = 4  # failures in a stage
_CHANCE = 0.002
_OFF = 1.3  # ratio of the failures in a stage to those expected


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
        "Look at fit.plot(). Try another distribution, or fit unlike groups of units apart.",
    )
