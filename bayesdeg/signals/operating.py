"""Take the effect of the operating conditions out of the readings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from math import comb

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist, pdist

from bayesdeg.data import Signals
from bayesdeg.numerics.arrays import Floats, Ints, Mask, spaced
from bayesdeg.signals.stored import Stored

_MOST_REGIMES = 30
_TIGHT = 0.05  # a regime's radius, over the least distance between two
_FEWEST_UNITS = 3  # in a regime; with fewer its effect is that of the units themselves
_SWITCHING = 0.1  # share of the readings that begin another regime
_MOST_TERMS = 60  # of a polynomial
_MOST_ROWS = 20_000
_GROSS = 8.0  # median absolute residuals


@dataclass(frozen=True)
class OperatingEffects(Stored):
    """How the signals depend on the conditions: by regime, or else as a polynomial."""

    centre: Floats  # (condition,)
    scale: Floats
    low: Floats  # of the standardised conditions
    high: Floats
    regimes: Floats  # (regime, condition); there is one if the conditions are continuous
    powers: Ints  # (term, condition)
    effects: Floats  # (regime + term, signal)
    gains: Floats  # (regime, signal): the sd of what is left

    @classmethod
    def of(cls, signals: Signals) -> OperatingEffects:
        """Estimate them. The signals have NaN for whatever is not to be used."""
        conditions = signals.conditions
        centre = conditions.mean(axis=0)
        scale = np.where(np.ptp(conditions, axis=0) > 0, conditions.std(axis=0), 1.0)
        standard = (conditions - centre) / scale
        regimes = _regimes(standard, signals.unit_index)
        count = signals.values.shape[1]
        plain = cls(
            centre,
            scale,
            standard.min(axis=0),
            standard.max(axis=0),
            regimes,
            _powers(len(centre), 0),
            np.zeros((len(regimes), count)),
            np.ones((len(regimes), count)),
        )
        degrees = [
            degree
            for degree in range(5 if len(regimes) == 1 and len(centre) else 1)
            if degree <= 1 or comb(len(centre) + degree, degree) <= _MOST_TERMS
        ]
        fits = [
            _least_squares(replace(plain, powers=_powers(len(centre), one)), signals)
            for one in degrees
        ]
        return _standardised(min(fits, key=lambda fit: fit[1])[0], signals)

    def standard(self, conditions: Floats) -> Floats:
        """Standardise conditions, and hold them to the fitted range."""
        return np.clip((conditions - self.centre) / self.scale, self.low, self.high)

    def remove(self, values: Floats, conditions: Floats) -> Floats:
        """Return the readings less the conditions' effect, with a mean of 0 and an sd of 1."""
        terms, regime = self.terms(conditions)
        return (values - terms @ self.effects) / self.gains[regime]

    def is_unseen(self, conditions: Floats) -> Mask:
        """Mark the readings whose conditions are unlike any that were fitted."""
        standard = (conditions - self.centre) / self.scale
        margin = 0.1 * (self.high - self.low) + 1e-9
        is_outside = ((standard < self.low - margin) | (standard > self.high + margin)).any(axis=1)
        if len(self.regimes) == 1:
            return np.asarray(is_outside)
        distance = cdist(standard, self.regimes).min(axis=1)
        return is_outside | (distance > 3 * _TIGHT * pdist(self.regimes).min())

    def terms(self, conditions: Floats) -> tuple[Floats, Ints]:
        """Return what the effects multiply, and each reading's regime."""
        standard = self.standard(conditions)
        regime = np.zeros(len(standard), np.intp)
        if len(self.regimes) > 1:
            regime = cdist(standard, self.regimes).argmin(axis=1)
        monomials = [np.prod(standard**powers, axis=1) for powers in self.powers]
        return np.column_stack([np.eye(len(self.regimes))[regime], *monomials]), regime


def _least_squares(form: OperatingEffects, signals: Signals) -> tuple[OperatingEffects, float]:
    """Return the effects by least squares, and their BIC.

    The change from a unit's reading to its next holds next to no wear, and no offset of its
    own. Conditions that never change within a unit show in the first readings alone.
    """
    terms = form.terms(signals.conditions)[0]
    effects = []
    criterion = 0.0
    for values in signals.values.T:
        rows = np.flatnonzero(~np.isnan(values))
        follows = np.r_[False, np.diff(signals.unit_index[rows]) == 0]
        picked = np.union1d(spaced(len(rows), _MOST_ROWS), np.flatnonzero(~follows))
        now, before = (
            np.column_stack([signals.time[at], terms[at], values[at]])
            for at in (rows[picked], rows[picked - 1])
        )
        changes = np.where(follows[picked, None], (now - before) / np.sqrt(2), now)
        coefficients, misfit = _robust_fit(changes[:, :-1], changes[:, -1], follows[picked])
        effects.append(coefficients[1:])
        criterion += 2 * len(picked) * np.log(misfit) + terms.shape[1] * np.log(len(picked))
    return replace(form, effects=np.transpose(effects)), criterion


def _standardised(form: OperatingEffects, signals: Signals) -> OperatingEffects:
    """Centre what is left, and scale it in each regime. Sparse regimes borrow from the rest."""
    left = pd.DataFrame(form.remove(signals.values, signals.conditions))
    effects = form.effects.copy()
    effects[: len(form.regimes)] += left.median().to_numpy()
    left = left - left.median()
    squares = left.clip(left.quantile(0.005), left.quantile(0.995), axis=1) ** 2
    pooled = squares.mean().where(squares.mean() > 0, (left**2).mean()).to_numpy()
    regime = form.terms(signals.conditions)[1]
    own = squares.groupby(regime)
    variance = (own.sum().to_numpy() + 20 * pooled) / (own.count().to_numpy() + 20)
    # Unless units keep switching, a regime's spread is that of the wear in it, and is no gain.
    switches = (np.diff(regime) != 0) & (np.diff(signals.unit_index) == 0)
    if switches.mean() < _SWITCHING:
        variance[:] = pooled
    gains = np.sqrt(np.maximum(variance, pooled / 10)).clip(1e-300)
    return replace(form, effects=effects, gains=gains)


def _regimes(standard: Floats, unit: Ints) -> Floats:
    """Return the centres of a few tight clusters that hold every reading, or else one centre."""
    centres = standard[:1]
    distance = np.linalg.norm(standard - centres, axis=1)
    while distance.max() > 0 and len(centres) < _MOST_REGIMES:  # add the farthest point
        centres = np.vstack([centres, standard[distance.argmax()]])
        distance = np.minimum(distance, np.linalg.norm(standard - centres[-1], axis=1))
        if distance.max() <= _TIGHT * pdist(centres).min():
            nearest = cdist(standard, centres).argmin(axis=1)
            if pd.Series(unit).groupby(nearest).nunique().min() >= _FEWEST_UNITS:
                return centres
            break
    return np.zeros((1, standard.shape[1]))


def _powers(conditions: int, degree: int) -> Ints:
    """List the monomials up to a degree, without the constant: (term, condition)."""
    rows = [
        np.bincount(factors, minlength=conditions)
        for size in range(1, degree + 1)
        for factors in combinations_with_replacement(range(conditions), size)
    ]
    return np.array(rows, np.intp).reshape(len(rows), conditions)


def _robust_fit(design: Floats, values: Floats, may_drop: Mask) -> tuple[Floats, float]:
    """Fit again without the gross residuals, and return the mean absolute one too."""
    coefficients = np.linalg.lstsq(design, values)[0]
    misfit = np.abs(values - design @ coefficients)
    is_gross = may_drop & (misfit > _GROSS * max(np.median(misfit), misfit.mean() / 2))
    if is_gross.any():
        coefficients += np.linalg.lstsq(
            design[~is_gross], (values - design @ coefficients)[~is_gross]
        )[0]
    misfit = np.abs(values - design @ coefficients).mean()
    return coefficients, max(float(misfit), 1e-9 * np.abs(values).max(), 1e-300)
