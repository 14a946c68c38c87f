"""Which way the paths degrade."""

from __future__ import annotations

import numpy as np

from bayesdeg.arrays import Floats, Ints
from bayesdeg.errors import DataWarning, warn

SIGNS = {"increasing": 1, "decreasing": -1}

_CLEAR = 3.0  # standard errors


def find_sign(unit: Ints, time: Floats, level: Floats, direction: str | None) -> int:
    """Return 1 for rising paths and -1 for falling ones, and warn where the data leave doubt."""
    trend = _trend(unit, time, level)
    if abs(trend) < _CLEAR:  # with few readings per unit, the comparison between units may tell
        trend = max(trend, _trend(np.zeros_like(unit), time, level), key=abs)
    found = "increasing" if trend >= 0 else "decreasing"
    if direction is None and abs(trend) < _CLEAR:
        warn(
            f"The readings have no clear trend; they were taken as {found}. "
            "Give direction='increasing' or 'decreasing'.",
            DataWarning,
        )
    elif direction not in (None, found) and abs(trend) >= _CLEAR:
        warn(
            f"The readings are clearly {found}, but direction={direction!r} was given. "
            "The model cannot follow them.",
            DataWarning,
        )
    return SIGNS[direction or found]


def _trend(unit: Ints, time: Floats, level: Floats) -> float:
    """Return the t statistic of the rank correlation of level and time within units."""
    from scipy.stats import rankdata

    counts = np.bincount(unit)
    x, y = (v - (np.bincount(unit, v) / counts)[unit] for v in (rankdata(time), rankdata(level)))
    if not (x.any() and y.any()):
        return 0.0
    r = x @ y / np.sqrt((x @ x) * (y @ y))
    return float(r * np.sqrt(max(len(x) - len(counts) - 1, 0) / max(1 - r**2, 1e-12)))
