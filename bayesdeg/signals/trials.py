"""Forecast held-out units with each part. That settles its form, its calibration and its weight.

Forecasts are scored by their log density, or for a running unit by the log chance of lasting so
long. Scores are summed so that a unit counts once, on average.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from bayesdeg.core.mixture import share_out
from bayesdeg.errors import DataError
from bayesdeg.numerics.arrays import Floats, Ints, Mask
from bayesdeg.numerics.intervals import tails
from bayesdeg.numerics.scores import share_below
from bayesdeg.paths.trials import LEVEL
from bayesdeg.signals.directions import Directions
from bayesdeg.signals.forecast import AgeLaw
from bayesdeg.signals.matching import FEWEST_FAILURES
from bayesdeg.signals.regression import Calibration, HeldOutRegression, Landmarks
from bayesdeg.signals.tracks import Fleet
from bayesdeg.signals.trajectories import pilot

QUANTILES = (np.arange(200) + 0.5) / 200

_FOLDS = 5
# The trajectories' directions and kinds of fault, simplest first, and the failures that each needs.
_FORMS = {(2, 1): 0, (3, 1): 6, (3, 2): 16, (4, 3): 45}
_GAIN = 0.5  # in the score, that each step to a richer form must bring
_TEMPERS = np.array([1.0, 0.8, 0.6, 0.45, 0.3, 0.2])
_PENALTIES = [0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0]
_PRIOR_UNITS = 0.5  # that each part is taken to have forecast best
_SMALLEST = 0.04  # weight


@dataclass(frozen=True)
class Trial:
    """A part's forecasts of the cases."""

    log_scores: Floats  # (case,)
    quantiles: Floats  # (case, share), of the remaining life


@dataclass(frozen=True)
class Cases:
    """A fleet's landmarks, with the fold of each unit."""

    fleet: Fleet
    rows: Ints
    fold: Ints

    @classmethod
    def of(cls, fleet: Fleet) -> Cases:
        """Deal the failures out in the order of their lives, and then the running units."""
        fold = np.argsort(np.lexsort((fleet.life, ~fleet.failed))) % _FOLDS
        rows = fleet.landmarks()
        units = np.unique(fleet.tracks.unit[rows])
        if len(set(fold[units[fleet.failed[units]]])) < FEWEST_FAILURES:
            raise DataError(
                "Too few failed units were read after their entry and before their failure, so "
                "nothing shows what the approach of one looks like. For the lives alone, use "
                "CumulativeExposureModel."
            )
        return cls(fleet, rows, fold)

    @property
    def unit(self) -> Ints:
        """Each case's unit."""
        return self.fleet.tracks.unit[self.rows]

    @property
    def weight(self) -> float:
        """What one case counts for."""
        return len(set(self.unit)) / len(self.rows)

    def outcomes(self, which: Mask | slice = slice(None)) -> tuple[Floats, Floats, Mask]:
        """Return some cases' ages, their units' lives, and whether those failed."""
        unit = self.unit[which]
        return (
            self.fleet.tracks.age[self.rows[which]],
            self.fleet.life[unit],
            self.fleet.failed[unit],
        )

    def held_out(self) -> dict[int, Mask]:
        """Mark each fold's cases."""
        own = self.fold[self.unit]
        return {number: own == number for number in np.unique(own).tolist()}

    def earlier(self, trial: Trial) -> Floats:
        """Return each forecast's probability of a shorter life than was seen."""
        ages, lives, _ = self.outcomes()
        return (np.sum(trial.quantiles < (lives - ages)[:, None], axis=1) + 0.5) / (
            len(QUANTILES) + 1
        )

    def summary(self, trial: Trial) -> dict[str, float]:
        """Return a trial's mean negative log score, and the coverage of its intervals."""
        held = coverage(self.earlier(trial), ~self.outcomes()[2])
        return {"score": -float(trial.log_scores.mean()), "coverage": held}

    def forecasts(self, trial: Trial, typical_life: float) -> xr.Dataset:
        """Lay a trial out for saving, with its times as ages in the user's unit."""
        ages = self.outcomes()[0]
        lives = ages + np.quantile(trial.quantiles, [0.5, *tails(LEVEL)], axis=1)
        times = dict(zip(["age", "median", "lower", "upper"], [ages, *lives], strict=True))
        columns = {name: typical_life * values for name, values in times.items()}
        columns |= {"unit_index": self.unit, "p_earlier": self.earlier(trial)}
        return xr.Dataset({name: ("case", values) for name, values in columns.items()})


def coverage(earlier: Floats, is_censored: Mask) -> float:
    """Return the share of intervals that held, or for running units probably will."""
    low, high = (share_below(earlier, is_censored, end) for end in tails(LEVEL))
    return float(np.mean(high - low))


def try_age(cases: Cases, law: AgeLaw) -> Trial:
    """Score the lives' own distribution, whose two parameters gain little from seeing them."""
    law = law.thinned(10)
    states = law.states(cases.fleet.tracks, cases.rows)
    ages, lives, failed = cases.outcomes()
    grid = law.on_grid(states, ages)
    scores = logsumexp(law.log_outcomes(states, lives, failed) - grid.total, axis=0, b=1 / len(law))
    shares = QUANTILES.reshape(-1, len(law)).T[:, None].repeat(len(ages), axis=1)
    return Trial(scores, np.sort(np.hstack(list(grid.quantiles(shares)))))


def try_trajectories(cases: Cases) -> tuple[Trial, tuple[int, int], float]:
    """Return the trial of the best form, with its directions and kinds, and its temper."""
    fleet = cases.fleet
    signals = fleet.tracks.level.shape[1]
    forms = [
        (min(directions, signals), kinds)
        for (directions, kinds), needed in _FORMS.items()
        if fleet.failed.sum() >= needed
    ]
    tried = [(*_try_form(cases, *form), form) for form in dict.fromkeys(forms)]
    merits = [cases.weight * trial.log_scores.sum() for trial, _, _ in tried]
    trial, temper, form = tried[np.argmax(merits - _GAIN * np.arange(len(tried)))]
    return trial, form, temper


def _try_form(cases: Cases, directions: int, kinds: int) -> tuple[Trial, float]:
    scores = np.empty((len(_TEMPERS), len(cases.rows)))
    quantiles = np.empty((*scores.shape, len(QUANTILES)))
    for number, own in cases.held_out().items():
        others = cases.fleet.take(np.flatnonzero(cases.fold != number))
        law = replace(pilot(others, Directions.of(others, directions), kinds).law, temper=_TEMPERS)
        states = law.states(cases.fleet.tracks, cases.rows[own])
        ages, lives, failed = cases.outcomes(own)
        grid = law.on_grid(states, ages)
        scores[:, own] = law.log_outcomes(states, lives, failed) - grid.total
        quantiles[:, own] = grid.quantiles(np.broadcast_to(QUANTILES, quantiles[:, own].shape))
    # The mixture's other parts catch a wild miss, so one counts only up to a point.
    scores = np.logaddexp(scores, -8.0)
    best = scores.sum(axis=1).argmax()
    return Trial(scores[best], quantiles[best]), float(_TEMPERS[best])


def try_regression(cases: Cases) -> tuple[Trial, float, Calibration]:
    """Return the trial of the best penalty, with that and its calibration."""
    landmarks = Landmarks.of(cases.fleet, cases.rows)
    predictions = np.empty((len(_PENALTIES), 2, len(cases.rows)))
    for own in cases.held_out().values():
        others = landmarks.keep(~own)
        design = others.basis().design(landmarks.features)
        for row, penalty in zip(predictions, _PENALTIES, strict=True):
            row[:, own] = others.ridge(design[~own], penalty).predict(design[own])
    tried = [HeldOutRegression(landmarks, *row) for row in predictions]
    calibrations, losses = zip(*(one.calibrate() for one in tried), strict=True)
    best = int(np.argmin(losses))
    calibration = calibrations[best]
    trial = Trial(
        tried[best].log_scores(calibration), tried[best].quantiles(calibration, QUANTILES)
    )
    return trial, _PENALTIES[best], calibration


def stack(cases: Cases, trials: list[Trial]) -> Floats:
    """Return the weights under which the mixture scores best, drawn towards equal ones."""
    scores = np.array([trial.log_scores for trial in trials])
    weights = np.full(len(trials), 1 / len(trials))
    for _ in range(200):  # EM
        earned = cases.weight * softmax(scores + np.log(weights)[:, None], axis=0).sum(axis=1)
        weights = (earned + _PRIOR_UNITS) / np.sum(earned + _PRIOR_UNITS)
    weights[weights < _SMALLEST] = 0
    return weights / weights.sum()


def mixed(trials: list[Trial], weights: Floats) -> Trial:
    """Return the trial of the mixture."""
    counts = np.bincount(share_out(weights, len(QUANTILES)), minlength=len(trials))
    picked = [
        trial.quantiles[:, ((np.arange(count) + 0.5) * len(QUANTILES) / max(count, 1)).astype(int)]
        for trial, count in zip(trials, counts, strict=True)
    ]
    scores = logsumexp([trial.log_scores for trial in trials], axis=0, b=weights[:, None])
    return Trial(scores, np.sort(np.hstack(picked)))
