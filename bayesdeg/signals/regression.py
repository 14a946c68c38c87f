"""Remaining life as a regression on the latest signals: its features, its law and a pilot fit.

The response is ``log(remaining life + SHIFT)``, at the landmarks of all units. A running unit's is
censored.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist
from scipy.special import log_ndtr, ndtri

from bayesdeg.life.families import FAMILIES
from bayesdeg.numerics.arrays import Floats, Ints, Mask, spaced
from bayesdeg.signals.forecast import LifeLaw
from bayesdeg.signals.stored import Stored
from bayesdeg.signals.tracks import Fleet, Tracks

SHIFT = 0.1

_SHARES = (np.arange(41) + 0.5) / 41
_CENTRES = 250
_TERMS = 80
_FIRST_PENALTY = 0.1
_VAGUEST = 0.5  # prior sd of a coefficient; the response itself has one of about 0.7
_LOGISTIC = np.sqrt(3) / np.pi  # the scale of one with an sd of 1


def features(tracks: Tracks, rows: Ints) -> Floats:
    """Return the age, each signal's recent level and its change, and the mean conditions so far."""
    level = tracks.recent(rows)
    counted = np.column_stack([tracks.count, tracks.count[:, None] * tracks.conditions])
    sums = tracks.cumulative(counted.astype(float))[rows]
    change = level - tracks.initial(rows)
    return np.column_stack([tracks.age[rows], level, change, sums[:, 1:] / sums[:, :1]])


@dataclass(frozen=True)
class Basis(Stored):
    """The leading eigenfunctions of a linear plus a Gaussian kernel, on features' normal scores."""

    quantiles: Floats  # (share, feature)
    relevance: Floats  # (feature,): its weight in the kernel's distance
    centres: Floats  # (centre, feature), as normal scores
    loadings: Floats  # (centre, term)

    @classmethod
    def of(cls, quantiles: Floats, relevance: Floats, centres: Floats) -> Basis:
        """Find the eigenfunctions, by Nystrom's method."""
        plain = cls(quantiles, relevance / np.linalg.norm(relevance), centres, np.empty(0))
        values, vectors = eigh(sum(plain.kernels(centres)))
        kept = np.flatnonzero(values > 1e-8 * values[-1])[::-1][:_TERMS]
        vectors = vectors[:, kept] * np.sign(np.arange(len(centres)) @ vectors[:, kept] + 1e-12)
        return replace(plain, loadings=vectors / np.sqrt(values[kept]))

    def kernels(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the linear and the Gaussian kernel: (case, centre)."""
        own, centres = scores * self.relevance, self.centres * self.relevance
        return own @ centres.T, np.exp(-cdist(own, centres, "sqeuclidean") / 2)

    def design(self, table: Floats) -> Floats:
        """Turn features into a column of ones, and the terms."""
        terms = sum(self.kernels(_normal_scores(table, self.quantiles))) @ self.loadings
        return np.column_stack([np.ones(len(table)), terms])

    def slopes(self, table: Floats, coefficients: Floats) -> Floats:
        """Return the root mean square slope of a fitted function, along each feature's score."""
        scores = _normal_scores(table, self.quantiles)
        weights = self.loadings @ coefficients[1:]
        near = self.kernels(scores)[1] * weights
        slopes = (weights + near) @ self.centres - near.sum(axis=1, keepdims=True) * scores
        return self.relevance**2 * np.sqrt(np.mean(slopes**2, axis=0))


def _normal_scores(table: Floats, quantiles: Floats) -> Floats:
    """Interpolate between the quantiles. Tied ones share their mean score."""
    columns = []
    for values, own in zip(table.T, quantiles.T, strict=True):
        knots, tie = np.unique(own.round(9), return_inverse=True)
        columns.append(
            np.interp(values, knots, np.bincount(tie, ndtri(_SHARES)) / np.bincount(tie))
        )
    return np.column_stack(columns)


@dataclass(frozen=True)
class Calibration:
    """How held-out responses lay about their predictions: logistic, in place and spread."""

    pivot: float
    shift: float
    stretch: float
    log_sd: float
    widening: float  # of the log sd, as the prediction rises

    def place_and_sd(self, prediction: Floats) -> tuple[Floats, Floats]:
        """Return the middle and the spread of the responses."""
        excess = prediction - self.pivot
        place = prediction + self.shift + self.stretch * excess
        return place, np.exp(self.log_sd + self.widening * excess)


@dataclass(frozen=True)
class RegressionLaw(LifeLaw):
    """Draws of the regression. Each departs from the estimate as the posterior does."""

    basis: Basis
    calibration: Calibration
    estimate: Floats  # (term,)
    departure: Floats  # (draw, term), in residual standard deviations
    spread: Floats  # (draw,): the residual sd, over its estimate

    def __len__(self) -> int:
        return len(self.spread)

    @property
    def longevity(self) -> Floats:
        """The mean response at the kernel's centres."""
        terms = np.mean(sum(self.basis.kernels(self.basis.centres)) @ self.basis.loadings, axis=0)
        return self.departure @ np.r_[1, terms]

    def take(self, draws: Ints) -> RegressionLaw:
        """Keep these draws."""
        return replace(self, departure=self.departure[draws], spread=self.spread[draws])

    def states(self, tracks: Tracks, rows: Ints) -> Floats:
        """Return the age at the reading, and the terms."""
        return np.column_stack([tracks.age[rows], self.basis.design(features(tracks, rows))])

    def log_density(self, states: Floats, life: Floats) -> Floats:
        """Evaluate the calibrated distribution of the response."""
        place, sd = self.calibration.place_and_sd(states[:, 1:] @ self.estimate)
        place = place + sd * (self.departure @ states[:, 1:].T)
        scale = _LOGISTIC * sd * self.spread[:, None]
        response = np.log(life - states[:, :1] + SHIFT)
        z = (response - place[..., None]) / scale[..., None]
        return FAMILIES["loglogistic"].log_density(z) - response


@dataclass(frozen=True)
class Landmarks:
    """The rows of the regression. Together a unit's count once, on average."""

    features: Floats
    response: Floats
    failed: Mask
    weight: float

    @classmethod
    def of(cls, fleet: Fleet, rows: Ints) -> Landmarks:
        """Take these steps."""
        tracks = fleet.tracks
        unit = tracks.unit[rows]
        response = np.log(fleet.life[unit] - tracks.age[rows] + SHIFT)
        return cls(features(tracks, rows), response, fleet.failed[unit], len(set(unit)) / len(rows))

    def keep(self, rows: Mask) -> Landmarks:
        """Keep these rows."""
        return Landmarks(self.features[rows], self.response[rows], self.failed[rows], self.weight)

    def basis(self) -> Basis:
        """Weigh the features by how much a first fit, and then a second, depends on them."""
        quantiles = np.quantile(self.features, _SHARES, axis=0)
        centres = _normal_scores(self.features[spaced(len(self.features), _CENTRES)], quantiles)
        basis = Basis.of(quantiles, np.ones(quantiles.shape[1]), centres)
        for _ in range(2):
            first = self.ridge(basis.design(self.features), _FIRST_PENALTY)
            relevance = np.sqrt(basis.slopes(self.features, first.coefficients)) + 1e-9
            basis = Basis.of(quantiles, relevance, centres)
        return basis

    def ridge(self, design: Floats, penalty: float) -> Ridge:
        """Fit with normal errors, by EM for the censored rows.

        A small penalty stands for a prior so vague that, where only running units have been, the
        posterior would allow any life. The penalty and the rows' weight are then raised together,
        which leaves the estimate as it is.
        """
        penalties = np.r_[1e-3, np.full(design.shape[1] - 1, penalty)]
        covariance = np.linalg.inv(self.weight * design.T @ design + np.diag(penalties))
        response = self.response
        unknown = np.zeros(len(response))  # the variance of a censored response
        for _ in range(1 if self.failed.all() else 20):
            coefficients = covariance @ (self.weight * response @ design)
            fitted = design @ coefficients
            misfit = self.weight * np.sum((response - fitted) ** 2 + unknown)
            misfit += penalties @ coefficients**2
            sd = np.sqrt((misfit + 0.01) / (self.weight * len(response)))
            z = (self.response - fitted) / sd
            hazard = np.exp(-(z**2) / 2 - log_ndtr(-z)) / np.sqrt(2 * np.pi)
            response = np.where(self.failed, self.response, fitted + sd * hazard)
            unknown = ~self.failed * sd**2 * (1 + z * hazard - hazard**2)
        boost = float(np.clip((sd / _VAGUEST) ** 2 / penalty, 1, 1 / self.weight))
        return Ridge(boost * self.weight, boost * penalties, coefficients, covariance / boost, sd)


@dataclass(frozen=True)
class Ridge:
    """A point estimate of the regression."""

    weight: float  # of a row
    penalties: Floats
    coefficients: Floats
    covariance: Floats  # over the residual variance
    sd: float

    def predict(self, design: Floats) -> Floats:
        """Return the predictions, and their errors' sd over the residual one: (2, case)."""
        leverage = np.sum(design @ self.covariance * design, axis=1)
        return np.array([design @ self.coefficients, np.sqrt(1 + leverage)])


@dataclass(frozen=True)
class HeldOutRegression:
    """Predictions of landmarks by fits that had not seen their units."""

    landmarks: Landmarks
    prediction: Floats
    inflation: Floats  # of the error's sd, by the uncertainty of the coefficients

    def calibrate(self) -> tuple[Calibration, float]:
        """Return the likeliest calibration, drawn towards none, and its loss."""
        from scipy.optimize import minimize

        pivot = float(self.prediction.mean())
        prior = np.array([[0, 0, np.log(0.3), 0], [0.1, 0.15, 1.0, 0.5]])

        def loss(point: Floats) -> float:
            fit = self.landmarks.weight * self.log_scores(Calibration(pivot, *point)).sum()
            return float(np.sum(((point - prior[0]) / prior[1]) ** 2) / 2 - fit)

        found = minimize(loss, prior[0], method="L-BFGS-B", bounds=[(-4, 2)] * 4)
        return Calibration(pivot, *found.x), found.fun

    def log_scores(self, calibration: Calibration) -> Floats:
        """Return the log density of each remaining life, or the log chance of so long a one."""
        family = FAMILIES["loglogistic"]
        place, scale = self._logistic(calibration)
        response = self.landmarks.response
        z = (response - place) / scale
        density = family.log_density(z) - np.log(scale) - response
        seen = np.where(self.landmarks.failed, density, family.log_survival(z))
        return seen - family.log_survival((np.log(SHIFT) - place) / scale)

    def quantiles(self, calibration: Calibration, shares: Floats) -> Floats:
        """Return the remaining lives at these shares: (case, share)."""
        family = FAMILIES["loglogistic"]
        place, scale = (x[:, None] for x in self._logistic(calibration))
        alive = family.log_survival((np.log(SHIFT) - place) / scale)
        return np.exp(place + scale * family.inverse(alive + np.log1p(-shares))) - SHIFT

    def _logistic(self, calibration: Calibration) -> tuple[Floats, Floats]:
        place, sd = calibration.place_and_sd(self.prediction)
        return place, _LOGISTIC * sd * self.inflation
