"""Failure probabilities under the cumulative exposure model: the paper's equations 8 and 9."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesdeg.arrays import Floats, Ints, check_size, chunks, spaced
from bayesdeg.life.crossing import follow_to_crossing, time_grid
from bayesdeg.life.families import Family
from bayesdeg.models.futures import Future
from bayesdeg.models.futures.population import tabulate
from bayesdeg.seeds import stratified, stream
from bayesdeg.transforms import ZERO_CELSIUS, stress_scale


@dataclass(frozen=True)
class Ageing:
    """Draws of the model, with exposure counted in characteristic lives. Arrays are (draw, 1)."""

    family: Family
    effects: Mapping[str, str]
    centre: Floats  # (covariate,): the average conditions, on the scale of their effects
    beta: Floats  # (draw, covariate)
    scale: Floats
    sigma: Floats

    def __len__(self) -> int:
        return len(self.scale)

    def take(self, draws: Ints) -> Ageing:
        """Keep these draws."""
        return replace(
            self, beta=self.beta[draws], scale=self.scale[draws], sigma=self.sigma[draws]
        )

    def speed(
        self,
        values: Mapping[str, Floats],
        without: Mapping[str, Floats],
        least: Mapping[str, float] | None = None,  # of simulated values that have a domain
    ) -> Floats:
        """Multiply the effects of the covariates in ``values``, but for those in ``without``."""
        log_rate = np.zeros_like(self.scale)
        for k, (name, form) in enumerate(self.effects.items()):
            if name in values and name not in without:
                x = values[name]
                if least and form != "linear":
                    x = np.maximum(x, least[name] / 2 if form == "power" else 1 - ZERO_CELSIUS)
                log_rate = log_rate + self.beta[:, [k]] * (
                    stress_scale(form, x, name) - self.centre[k]
                )
        return np.exp(np.minimum(log_rate, 300))

    def log_survival(self, exposure: Floats) -> Floats:
        """Return the log probability of outlasting (draw, n) exposures."""
        return self.family.log_survival(np.log(np.maximum(exposure, 1e-300)) / self.sigma)

    def fatal(self, survived: Floats, uniforms: Floats) -> Floats:
        """Draw the exposure at failure of units that have survived so much."""
        z = self.family.inverse(self.log_survival(survived) + np.log(uniforms))
        return np.exp(np.minimum(z * self.sigma, 700))

    def gains(
        self,
        future: Future,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the exposure added by each further time: (draw, n)."""
        some = self.take(draws)
        steady = some.speed(future.held, {}) / some.scale
        varying = future.accumulate(
            lambda x: some.speed(x, future.held, future.least), draws, times, rng, stop
        )
        return (steady * gain for gain in varying)


@dataclass(frozen=True)
class Survivors:
    """Units in service. Every question replays the same simulated futures."""

    ageing: Ageing
    exposure: Floats  # (draw, unit) so far
    future: Future
    seed: int

    def chances(self, times: Floats, stops: Floats) -> Iterator[Floats]:
        """Yield (time, draw, unit) probabilities of failing, for some draws at a time."""
        for draws, gains in self._gains(times, stops):
            check_size("forecast", len(times) * self.exposure[draws].size, "Ask for fewer times.")
            some, so_far = self.ageing.take(draws), self.exposure[draws]
            now = some.log_survival(so_far)
            yield np.array(
                [-np.expm1(np.minimum(some.log_survival(so_far + gain) - now, 0)) for gain in gains]
            )

    def remaining(self, horizon: float) -> Floats:
        """Draw the time to each failure: (draw, unit)."""
        uniforms = stratified(stream(self.seed, "lives"), *self.exposure.shape)
        needed = np.maximum(
            self.ageing.fatal(self.exposure, uniforms) - self.exposure,
            1e-12 * self.exposure + 1e-300,
        )
        grid = np.ones(1)
        if not self.future.steady:
            grid = np.r_[time_grid(horizon / 4, horizon)[:-1:3], horizon]
        for draws, gains in self._gains(grid, np.inf):
            own = needed[draws]
            if self.future.steady:
                with np.errstate(over="ignore", divide="ignore"):
                    needed[draws] = own / next(gains)
            else:
                needed[draws] = follow_to_crossing(grid, (gain - own for gain in gains))
        return needed

    def _gains(
        self, times: Floats, stops: Floats | float
    ) -> Iterator[tuple[Ints, Iterator[Floats]]]:
        for part in chunks(len(self.ageing), 50 * self.exposure.shape[1]):
            draws = np.arange(part.start, part.stop)
            rng = stream(self.seed, "usage", str(part.start))
            yield draws, self.ageing.gains(self.future, draws, times, rng, stops)


def population_cdf(
    ageing: Ageing, future: Future, horizon: float, duration: float, rng: np.random.Generator
) -> Callable[[Floats], Floats]:
    """Return each draw's CDF for new units. In steady conditions it needs no grid."""
    if future.steady:
        speed = next(ageing.gains(future, np.arange(len(ageing)), np.ones(1), rng))[:, :1]
        return lambda times: -np.expm1(ageing.log_survival(speed * times))
    # The grid is finest over a few characteristic lives in these conditions, and towards age 0.
    times, few = np.geomspace(1e-6, 1, 50) * min(duration, horizon), spaced(len(ageing), 5)
    spent = [np.median(gain) for gain in ageing.gains(future, few, times, rng)]
    grid = time_grid(float(np.interp(4, spent, times)), horizon)
    grid = np.union1d(grid, grid[1] * np.geomspace(1e-3, 8, 40))

    def shares(draws: Ints) -> Iterator[Floats]:
        some = ageing.take(draws)
        for gain in ageing.gains(future, draws, grid, rng):
            yield -np.expm1(some.log_survival(gain)).mean(axis=1)

    return tabulate(future, grid, shares)
