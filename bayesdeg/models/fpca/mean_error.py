"""How far a smoothed mean may lie from the true one, beyond what the scores' mean accounts for.

The mean of n signals carries 1 / n of their covariance. The part along the components is the
uncertainty of the scores' mean. The rest comes from the Brownian residual and the noise, and is
most of it when units differ mainly by those.

Here the true mean is the smoothed one plus a penalised spline. Given the signals' covariance, the
spline's coefficients and the scores' mean have a normal posterior. Reading the penalty as a prior
makes that allow for what smoothing may have flattened, too.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import solve_triangular

from bayesdeg.models.fpca.components import Decomposition, Signals
from bayesdeg.numerics.arrays import Floats, compress, group_products

_PIECES = 24
_STIFFNESSES = np.geomspace(1, 1e14, 57)
_PLAUSIBLE = 0.5  # a loss of log likelihood, which is that of one standard error
_KEPT = 0.995  # of the variance, on average over time


def mean_error(signals: Signals, found: Decomposition) -> Floats:
    """Return curves (grid, mode) whose sum with standard normal weights is a draw of the error.

    It is independent of the scores' mean as estimated with the smoothed mean held, so the two add.
    """
    grid = found.curves.grid
    count = len(found.sd_score)
    basis = signals.basis(grid, _PIECES)
    shapes = found.curves.table[:, 1:] * found.sd_score
    root = _posterior_root(signals, found, np.linalg.lstsq(basis, found.curves.table[:, 0])[0])
    scores = slice(count)
    spline = slice(count, -1)

    # The spline's posterior is not centred on the smoothed mean, so their gap is one more mode.
    spread_and_gap = np.column_stack([np.eye(basis.shape[1]), root[spline, -1]])
    coefficients = solve_triangular(root[spline, spline], spread_and_gap)
    score_shifts = -solve_triangular(root[scores, scores], root[scores, spline] @ coefficients)
    return _main_modes(basis @ coefficients + shapes @ score_shifts)


def _posterior_root(signals: Signals, found: Decomposition, smoothed: Floats) -> Floats:
    """Return the triangular form of the regression on the scores' mean and on the spline.

    The penalty is on the third differences of the whole mean, of which ``smoothed`` is known. Its
    stiffness is the least that the data find plausible, since they fix it only roughly.
    """
    rows = _independent_rows(signals, found)
    count = len(found.sd_score)
    size = len(smoothed)
    # The scores' mean has its default prior. The spline's is vague, as levels have a range of 1.
    rows = np.vstack([rows, np.eye(count + size, count + size + 1)])
    differences = np.diff(np.eye(size), 3, axis=0)
    penalty = np.column_stack([np.zeros((size - 3, count)), differences, -differences @ smoothed])
    roots = np.array([compress(np.vstack([rows, np.sqrt(s) * penalty])) for s in _STIFFNESSES])
    diagonals = np.abs(np.diagonal(roots, axis1=1, axis2=2))
    loss = diagonals[:, -1] ** 2 / 2 + np.log(diagonals[:, :-1]).sum(axis=1)
    loss -= len(penalty) / 2 * np.log(_STIFFNESSES)
    return roots[np.argmax(loss <= loss.min() + _PLAUSIBLE)]


def _independent_rows(signals: Signals, found: Decomposition) -> Floats:
    """Whiten the components, the spline's basis and the demeaned levels, by the units' covariance.

    What a unit's own scores explain of each column is taken off, and counts under their prior.
    """
    curves = found.curves(signals.time)
    count = len(found.sd_score)
    columns = np.column_stack(
        [
            curves[:, 1:] * found.sd_score,
            signals.basis(signals.time, _PIECES),
            signals.level - curves[:, 0],
        ]
    )
    white = found.noise.whiten(columns, signals.time, signals.unit)[0]
    sums = group_products(white[:, :count], white, signals.bounds)
    scores = np.linalg.solve(sums[..., :count] + np.eye(count), sums)  # (unit, component, column)
    rest = white - sum(white[:, [k]] * scores[signals.unit, k] for k in range(count))
    return compress(np.vstack([rest, scores.reshape(-1, white.shape[1])]))


def _main_modes(modes: Floats) -> Floats:
    """Return fewer modes with nearly the same covariance, where it is small as well as large."""
    sd = np.linalg.norm(modes, axis=1, keepdims=True)
    shapes, sizes, _ = np.linalg.svd(modes / sd, full_matrices=False)
    count = np.searchsorted(np.cumsum(sizes**2), _KEPT * len(modes)) + 1
    return (sd * shapes * np.where(shapes[-1] < 0, -sizes, sizes))[:, :count]
