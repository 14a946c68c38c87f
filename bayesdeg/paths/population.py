"""Take a new unit as one more of the fitted units.

A model learns its dynamics from many small steps, and small misfits in those add up over a life. So
its new units can age faster or slower than the fitted ones, whose own readings keep them on course.

Each draw gives every fitted unit a life: its crossing so far, or else a forecast. Under a right
model those lives are a sample from that draw's life distribution, and their normal scores are
standard. Here the scores' mean and spread are drawn from their posterior given that sample, as in a
Gibbs step, and a new unit's score has that mean and spread. The model still gives the distribution
its form. No unit need have reached the threshold.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, ndtr, ndtri

from bayesdeg.conditions.futures import NO_COVARIATES, Future
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.life.crossing import default_horizon, time_grid
from bayesdeg.life.distribution import Cdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import Floats, Ints, spaced
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.paths.first_passage import life_cdf
from bayesdeg.paths.forecast import Forecaster, PathSettings
from bayesdeg.paths.law import ForecastWindow, PathLaw, Readings, UnitPaths
from bayesdeg.paths.stress.law import StressedLaw
from bayesdeg.paths.trials import representatives

_MOST_DRAWS = 500
_MOST_UNITS, _MOST_READINGS = 150, 60  # whose lives are drawn, and of each
_PRIOR_UNITS, _PRIOR_FREEDOM = 1, 2  # what the model's own mean and spread count for
_EXTREME = 3.0  # score, beyond which the model's own tail takes over


def like_fitted_units(law: PathLaw, model: PathSettings, record: Record) -> PathLaw:
    """Return a posterior's law, with new units that live as the fitted ones do."""
    if record.prior_only:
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
        """Move and stretch each draw's CDF to suit that draw's lives of the fitted units."""
        draws = spaced(len(self), _MOST_DRAWS)
        law = self.inner.take(draws)
        window = self._far_enough(window)
        threshold = threshold.take(draws)
        cdf = life_cdf(law, threshold, window, streams)
        paths = law.condition(self.fitted, streams)
        lives = paths.failure_ages(paths.limits(threshold), window)
        rng = streams("population")
        return RescaledCdf(cdf, *_mean_and_spread(_scores(cdf, lives, window.horizon, rng), rng))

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
class RescaledCdf:
    """CDFs whose normal scores are moved and stretched, each draw's by its own amounts."""

    cdf: Cdf
    mean: Floats  # (draw, 1)
    spread: Floats

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        scores = ndtri(self.cdf(times).clip(0, 1))
        reach = _EXTREME * np.minimum(self.spread, 1)
        within = np.clip(scores, self.mean - reach, self.mean + reach)
        return ndtr((within - self.mean) / self.spread + scores - within)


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
    return ndtri(shares.clip(0, 1)).clip(-_EXTREME - 1, _EXTREME + 1)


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
