"""Lay out long records and large fleets for functions/process_shortcuts.stan."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdeg.models.process.steps import Steps
from bayesdeg.numerics.arrays import Floats, rounded

MANY_INCREMENTS = 2000  # from which each unit's are summed, which is exact
MANY_UNITS = 300  # from which their rates are integrated out
_NODES = 15  # odd, so that one lies at the mode


def with_shortcuts(steps: Steps, power: int, may_sum: bool, may_integrate: bool) -> dict[str, Any]:
    """Return the steps as process.stan takes them, for a variance of this power."""
    data = steps.stan_data()
    none = {"n_summed": 0, "scatter": 0.0, "n_stretches": 0, "stretches": [], "stretch_counts": []}
    is_summed = may_sum and data["N"] >= MANY_INCREMENTS
    data |= none | (_summed(data, power) if is_summed else {})
    # A change below the gauge's resolution depends on the rate in another way than the rest.
    is_integrated = may_integrate and data["n_units"] >= MANY_UNITS and not steps.is_open.any()
    rule = _rule() if is_integrated else np.empty((0, 2))
    return data | {"n_nodes": len(rule), "rule": rule}


def _summed(data: dict[str, Any], power: int) -> dict[str, Any]:
    """Replace each unit's measured increments by their sum, on a clock that is time itself."""
    moved = data["n_moved"]
    change = data["change"]
    stretch = (data["time"] - data["since"])[:moved]
    units, firsts, owner = np.unique(data["unit"][:moved], return_index=True, return_inverse=True)
    total = np.bincount(owner, change)
    watched = np.bincount(owner, stretch)
    if power == 0:
        terms = (change - (total / watched)[owner] * stretch) ** 2 / stretch
    elif power == 2:
        terms = stretch * np.log(change / total[owner])
    else:
        terms = (stretch - (watched / total)[owner] * change) ** 2 / change
    since = data["since"][firsts]
    summed = {
        "n_moved": len(units),
        "N": len(units) + data["N"] - moved,
        "unit": np.r_[units, data["unit"][moved:]],
        "since": np.r_[since, data["since"][moved:]],
        "time": np.r_[since + watched, data["time"][moved:]],
        "change": total,
        "n_summed": moved - len(units),
        "scatter": float(terms.sum()),
    }
    if power != 2:
        return summed
    lengths, kind = np.unique(rounded(np.r_[stretch, watched]), return_inverse=True)
    counts = np.bincount(kind, np.repeat([1, -1], [moved, len(units)]))
    return summed | {"n_stretches": len(lengths), "stretches": lengths, "stretch_counts": counts}


def _rule() -> Floats:
    """Return Gauss-Hermite nodes, 0 first, and log weights that include 1 / the normal density."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    return np.roll(np.c_[nodes, np.log(weights) + nodes**2 / 2], -(_NODES // 2), axis=0)
