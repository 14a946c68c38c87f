"""A first guess at the posterior's scales, from which NUTS starts to adapt.

Stan starts with every scale at 1, and first updates them after 100 iterations. Where the data fix
one parameter to 1%, those iterations take more gradients than the rest of the run together.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats

_STEP = 1e-3
_AT_EACH_END = 40  # axes that are probed; between them lie units' effects, standardised already


def first_metric(log_density: Callable[[Floats], Floats], point: Floats, dense: bool) -> Floats:
    """Return an inverse metric from the curvature at ``point``. ``log_density`` takes rows."""
    axes = np.arange(len(point))
    axes = np.union1d(axes[:_AT_EACH_END], axes[-_AT_EACH_END:])
    moves = _STEP * (np.arange(len(point)) == axes[:, None])
    heights = log_density(np.vstack([point, point + moves, point - moves]))
    curvature = np.abs(heights[1:].reshape(2, -1).sum(axis=0) - 2 * heights[0]) / _STEP**2
    # Away from the mode a flat spot says little, so no scale starts above Stan's own.
    variances = np.ones(len(point))
    variances[axes] /= np.where(np.isfinite(curvature), np.maximum(curvature, 1.0), 1.0)
    return np.diag(variances) if dense else variances
