"""A polynomial in the coefficients that stands for the sum over each unit's records."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from bayesdeg.arrays import Floats, Ints
from bayesdeg.models.exposure.spells import Spells

_REACH = 6.0  # posterior standard deviations in which the polynomial is fitted
_MOST_TERMS = 130


@dataclass(frozen=True)
class Shortcut:
    """The twin of the polynomial in exposure.stan."""

    middle: Floats  # (covariate,)
    axes: Floats  # (axis, covariate)
    powers: Ints  # (term, axis)
    polynomial: Floats  # (spell, term)

    def excess(self, beta: Floats) -> Floats:
        """Approximate ``Spells.excess``."""
        return _terms((beta - self.middle) @ self.axes.T, self.powers) @ self.polynomial.T


def build_shortcut(
    spells: Spells, middle: Floats, covariance: Floats, degree: int
) -> Shortcut | None:
    """Fit the polynomial around a posterior, unless the exact sum would be about as quick."""
    varying = np.flatnonzero(spells.deviation.any(axis=0))
    count = math.comb(len(varying) + degree, degree)
    if count > _MOST_TERMS or count * len(spells.time) > 3 * len(spells.share) or not len(varying):
        return None
    root = _REACH * np.linalg.cholesky(covariance[np.ix_(varying, varying)])
    axes = np.zeros((len(varying), len(middle)))
    axes[:, varying] = np.linalg.inv(root)
    picks = itertools.combinations_with_replacement(range(len(varying) + 1), degree)
    powers = np.array([np.bincount(pick, minlength=len(varying) + 1)[1:] for pick in picks])
    # Points spread like the posterior, but over twice as wide.
    places = (
        ndtri(qmc.Halton(len(varying), scramble=False).random(4 * count + 17)[1:]) * 2.2 / _REACH
    )
    beta = np.tile(middle, (len(places), 1))
    beta[:, varying] += places @ root.T
    polynomial = np.linalg.pinv(_terms(places, powers)) @ spells.excess(beta)
    return Shortcut(middle, axes, powers, polynomial.T)


def _terms(places: Floats, powers: Ints) -> Floats:
    return np.prod((2 * np.tanh(places / 2))[:, None, :] ** powers, axis=2)
