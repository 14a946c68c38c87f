"""A first guess at the posterior's scales, from which NUTS starts to adapt.

Stan starts with every scale at 1, and first updates them after 100 iterations. Where the data fix
one parameter to 1%, those iterations take more gradients than the rest of the run together.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats

_STEP = 1e-5


def first_metric(gradient: Callable[[Floats], Floats], point: Floats, dense: bool) -> Floats:
    """Return an inverse metric from the log density's curvature along each axis at ``point``."""
    slope, curvature = np.array(gradient(point)), np.empty(len(point))
    for axis in range(len(point)):
        moved = point.copy()
        moved[axis] += _STEP
        curvature[axis] = abs(gradient(moved)[axis] - slope[axis]) / _STEP
    # Away from the mode a flat spot says little, so no scale starts above Stan's own.
    variances = 1 / np.where(np.isfinite(curvature), np.maximum(curvature, 1.0), 1.0)
    return np.diag(variances) if dense else variances
