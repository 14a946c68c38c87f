"""The papers' point estimators and bootstraps, on arrays; here, the pieces that they share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize, nnls

from bayesdeg.numerics.arrays import Floats, Mask


class NoEstimate(ValueError):
    """An estimator has no answer for these data."""


def least(
    loss: Callable[[Floats], float],
    start: ArrayLike,
    bounds: Sequence[tuple[float, float]],
    tol: float | None = None,
) -> Floats:
    """Minimise a negative log likelihood within bounds.

    After a poor step, L-BFGS-B can report convergence on a steep slope. So it starts afresh from
    its answer, until that gains nothing. Far out, rounding can swamp fine differences, so it also
    tries coarse ones.
    """
    search = partial(minimize, loss, method="L-BFGS-B", bounds=bounds, tol=tol)
    found = search(start)
    while True:
        for step in (1e-8, 1e-3):
            again = search(found.x, options={"eps": step})
            if again.fun < found.fun - 1e-3:
                found = again
                break
        else:
            return found.x


def constrained(design: Floats, response: Floats, free: Mask) -> Floats:
    """Minimise the squared error, with the coefficients that are not ``free`` at least 0."""
    rest = np.column_stack([design[:, ~free], response])
    through = np.linalg.lstsq(design[:, free], rest)[0]
    left = rest - design[:, free] @ through
    solution = np.zeros(len(free))
    if not free.all():
        solution[~free] = nnls(left[:, :-1], left[:, -1], maxiter=1000)[0]
    solution[free] = through[:, -1] - through[:, :-1] @ solution[~free]
    return solution


def estimated(design: Floats, coefficients: Floats, free: Mask) -> Mask:
    """Mark the coefficients that the data set: free ones, even at 0, and those off their bound."""
    return (coefficients != 0) | (free & design.any(axis=0))


def reflate(values: Floats, covariance: Floats) -> Floats:
    """Centre predicted random effects (row, variable), and undo their shrinkage.

    This is the adjustment of Carpenter, Goldstein and Rasbash (2003).
    """

    def power(matrix: Floats, exponent: float) -> Floats:
        sizes, axes = np.linalg.eigh(matrix)
        kept = sizes > 1e-12 * sizes.max()
        return axes[:, kept] * sizes[kept] ** exponent @ axes[:, kept].T

    centred = values - values.mean(axis=0)
    return centred @ power(centred.T @ centred / len(centred), -0.5) @ power(covariance, 0.5)
