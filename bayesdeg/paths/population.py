"""Take a new unit as one more of the fitted units.

A model learns its dynamics from many small steps, and small misfits in those add up over a life. So
its new units can age faster or slower than the fitted ones, whose own readings keep them on course.

Each draw gives every fitted unit a life: its crossing so far, or else a forecast. Under a right
model those lives are a sample from that draw's life distribution, and their normal scores are
standard. Here the scores' distribution is drawn from its posterior given that sample, as in a Gibbs
step: its mean and spread from the conjugate normal, and its form as a smoothed Bayesian bootstrap
in which the model's own form counts as a few units. A new unit's score has that distribution. No
unit need have reached the threshold, and the far tails stay the model's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr, ndtri, softmax

from bayesdeg.conditions.futures import NO_COVARIATES, Future
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.life.crossing import default_horizon, first_crossing, interpolate, time_grid
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, spaced
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.paths.first_passage import life_cdf
from bayesdeg.paths.fitted import PathSettings
from bayesdeg.paths.forecast import Forecaster
from bayesdeg.paths.law import PLAIN_POPULATION, ForecastWindow, PathLaw, Readings, UnitPaths
from bayesdeg.paths.stress.law import StressedLaw
from bayesdeg.paths.trials import representatives

_MOST_DRAWS = 500
_MOST_UNITS, _MOST_READINGS = 150, 60  # whose lives are drawn, and of each
_PRIOR_UNITS, _PRIOR_FREEDOM = 1, 2  # what the model's own mean and spread count for
_FORM_UNITS = 4  # and what its form counts for
_EXTREME = 4.0  # a score counts as at most this
_BANDWIDTHS = np.array([0.1, 0.15, 0.22, 0.33, 0.5, 0.7, 0.9])  # in sd; 1 leaves the model's form
_GRID = np.linspace(-6, 6, 161)  # of the model's scores


def like_fitted_units(law: PathLaw, model: PathSettings, record: Record) -> PathLaw:
    """Return a posterior's law, with new units that live as the fitted ones do."""
    if record.prior_only or PLAIN_POPULATION in record.constants.attrs:
        return law
    data = Paths.from_dataset(record.data["paths"])
    sample = representatives(data.keep(data.ages[data.unit_index] > 0), _MOST_UNITS, _MOST_READINGS)
    readings = Forecaster(model, record, law, data).readings(sample)
    if not isinstance(law, StressedLaw):
        return law if isinstance(law, PopulationLaw) else PopulationLaw(law, readings)
    if isinstance(law.inner, PopulationLaw):
        return law
    clocked = law.on_clock(readings, np.median(law.beta, axis=0))
    return replace(law, inner=PopulationLaw(law.inner, clocked))


@dataclass(frozen=True)
class PopulationLaw(PathLaw):
    """Another law, but for the life distribution of a new unit."""

    inner: PathLaw
    fitted: Readings

    def life_cdf(self, threshold: Threshold, window: ForecastWindow, streams: Streams) -> Cdf:
        """Reshape each draw's CDF to suit that draw's lives of the fitted units."""
        draws = spaced(len(self), _MOST_DRAWS)
        law = self.inner.take(draws)
        window = self._far_enough(window)
        threshold = threshold.take(draws)
        cdf = life_cdf(law, threshold, window, streams)
        if threshold.latest_start:  # that is an age, and these readings may be on a stress clock
            threshold = replace(threshold, latest_start=np.inf)
        paths = law.condition(self.fitted, streams)
        lives = _lives(paths, paths.limits(threshold), window)
        rng = streams("population")
        return ReshapedCdf(cdf, _new_scores(_scores(cdf, lives, window.horizon, rng), rng))

    def _far_enough(self, window: ForecastWindow) -> ForecastWindow:
        """Follow the fitted units to their ends, however near the horizon that was asked for."""
        duration = float(self.fitted.ages.max())
        horizon = default_horizon(window.typical_life, duration)
        if window.horizon >= horizon:
            return window
        later = time_grid(2 * duration, horizon)
        grid = np.r_[window.grid, later[later > window.horizon]]
        return replace(window, future=NO_COVARIATES.until(horizon, horizon), grid=grid)

    # The rest is the inner law's.

    @property
    def point(self) -> str:
        """What one term of the log likelihood is."""
        return self.inner.point

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.inner.initial_level

    @property
    def domain(self) -> tuple[float, float] | None:
        """The times to which the law is tied."""
        return self.inner.domain

    def take(self, draws: Ints) -> PopulationLaw:
        """Keep these draws."""
        return replace(self, inner=self.inner.take(draws))

    def of_fitted(self, units: slice) -> PopulationLaw:
        """Keep a run of the fitted units."""
        return replace(self, inner=self.inner.of_fitted(units))

    def condition(self, readings: Readings, streams: Streams) -> UnitPaths:
        """Draw the paths of any units."""
        return self.inner.condition(readings, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> UnitPaths:
        """Return the fitted units' paths."""
        return self.inner.fitted_paths(readings, streams)

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Guess the typical life."""
        return self.inner.typical_life(threshold, future)


@dataclass(frozen=True)
class ReshapedCdf:
    """CDFs whose normal scores pass through an increasing map, each draw's through its own."""

    cdf: Cdf
    table: Floats  # (draw, grid)

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        scores = ndtri(self.cdf(times).clip(0, 1))
        within = scores.clip(_GRID[0], _GRID[-1])
        return ndtr(interpolate(_GRID, self.table, within) + scores - within)


def _lives(paths: UnitPaths, limits: Threshold, window: ForecastWindow) -> Floats:
    """Return the ages at failure (draw, unit). A law need only say roughly when a past one was."""
    lives = paths.failure_ages(limits, window)
    ends = paths.readings.ages
    if not (lives <= ends).any():
        return lives
    ages = np.outer(ends, np.linspace(0, 1, _MOST_READINGS))
    for unit, levels in enumerate(paths.levels(ages, None)):
        own = limits.of_units(slice(unit, unit + 1))
        past = first_crossing(ages[unit], levels - own.at(ages[unit], slice(None)))
        lives[:, unit] = np.minimum(lives[:, unit], past)
    return lives


def _scores(cdf: Cdf, lives: Floats, horizon: float, rng: np.random.Generator) -> Floats:
    """Return the normal scores of lives (draw, unit). Those at 0 or past the horizon are drawn."""
    at_once, ever = cdf(np.array([[0.0, horizon]])).T[..., None]
    lives = lives[spaced(len(lives), len(ever))]
    uniform = rng.random(lives.shape)
    shares = np.select(
        [lives <= 0, lives > horizon],
        [uniform * at_once, ever + uniform * (1 - ever)],
        cdf(np.minimum(lives, horizon)),
    )
    return ndtri(shares.clip(0, 1)).clip(-_EXTREME, _EXTREME)


def _new_scores(scores: Floats, rng: np.random.Generator) -> Floats:
    """Draw the distribution of each row's scores, as normal quantiles of its CDF on the grid."""
    draws, count = scores.shape
    mean, spread = _mean_and_spread(scores, rng)
    weights = rng.dirichlet(np.r_[np.ones(count), _FORM_UNITS], draws)
    bandwidth = rng.choice(_BANDWIDTHS, (draws, 1), p=_bandwidth_chances(scores))
    # The centres move in, so that the kernels add no variance. The weights carry the centres' share
    # of the uncertainty, and the normal's posterior carries the kernels' share.
    seen = scores.mean(axis=1, keepdims=True)
    centres = seen + bandwidth * (mean - seen) + np.sqrt(1 - bandwidth**2) * (scores - seen)
    table = np.empty((draws, len(_GRID)))
    for column, score in enumerate(_GRID):
        standard = np.c_[(score - centres) / bandwidth, score - mean] / spread
        side = np.where(score > mean, -1.0, 1.0)  # the nearer tail keeps its precision
        tail = np.sum(weights * ndtr(side * standard), axis=1)
        table[:, column] = side[:, 0] * ndtri(tail.clip(1e-300, 1 - 1e-16))
    return table


def _bandwidth_chances(scores: Floats) -> Floats:
    """Weigh the bandwidths by how well the other units' scores predict each one's."""
    some = scores[spaced(len(scores), 20)]
    some = (some - some.mean(axis=1, keepdims=True)) / some.std(axis=1, keepdims=True).clip(1e-9)
    is_other = ~np.eye(some.shape[1], dtype=bool)
    merits = []
    for bandwidth in _BANDWIDTHS:
        gaps = (some[:, :, None] - np.sqrt(1 - bandwidth**2) * some[:, None]) / bandwidth
        density = np.sum(is_other * np.exp(-(gaps**2) / 2), axis=2) / bandwidth
        merits.append(np.log(density + _FORM_UNITS * np.exp(-(some**2) / 2)).sum(axis=1).mean())
    return softmax(merits)


def _mean_and_spread(scores: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw from the conjugate posterior of each row's normal distribution: two of (draw, 1)."""
    count = scores.shape[1]
    weight = count + _PRIOR_UNITS
    mean = scores.sum(axis=1) / weight
    squares = _PRIOR_FREEDOM + np.sum(scores**2, axis=1) - weight * mean**2
    for_spread, for_mean = stratified(rng, len(scores), 2).T
    spread = np.sqrt(squares / chdtri(count + _PRIOR_FREEDOM, for_spread))
    mean = mean + spread * ndtri(for_mean) / np.sqrt(weight)
    return mean[:, None], spread[:, None]
