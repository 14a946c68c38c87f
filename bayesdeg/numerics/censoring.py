"""Normal readings, some of which are known only to lie beyond a limit.

Each has a ``side``: 1 if it lies above its limit, -1 if below, and 0 if it is exact. Errors are of
the reading or its limit from the mean, in standard deviations.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from bayesdeg.numerics.arrays import Floats, Ints


def log_terms(errors: Floats, sd: Floats, side: Ints | None) -> Floats:
    """Return the log density of each exact reading, and the log probability of each other."""
    exact = -(errors**2) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return exact if side is None else np.where(side == 0, exact, log_ndtr(-side * errors))


def quantile_residuals(errors: Floats, side: Ints | None, rng: np.random.Generator) -> Floats:
    """Draw the censored errors from beyond their limits, so that all are standard normal."""
    if side is None:
        return errors
    drawn = -side * ndtri_exp(log_ndtr(-side * errors) - rng.standard_exponential(len(side)))
    return np.where(side == 0, errors, drawn)
