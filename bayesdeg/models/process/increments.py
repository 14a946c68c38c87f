"""The distributions of the Wiener, gamma and inverse Gaussian increments."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
from scipy.special import gammainc, gammaln, log_ndtr, ndtr

from bayesdeg.numerics.arrays import (
    Floats,
)


class Increments(ABC):
    """A kind of process, written through the ``mean`` and ``variance`` of a stretch's change."""

    power: int  # units' variances go as their rates to this power
    monotone = True

    @abstractmethod
    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the log density of a change."""

    @abstractmethod
    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the probability of a change of at most this."""

    @abstractmethod
    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        """Simulate changes."""

    @abstractmethod
    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Simulate how much of a known change had happened after a share of its stretch."""

    def passed(self, distance: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the probability of reaching a positive distance at any time in the stretch."""
        return 1 - self.cdf(distance, mean, variance)


class _Wiener(Increments):
    power, monotone = 0, False

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return -((change - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return ndtr((change - mean) / np.sqrt(variance))

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(mean, np.sqrt(variance))

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        return rng.normal(share * change, np.sqrt(share * (1 - share) * variance))

    def passed(self, distance: Floats, mean: Floats, variance: Floats) -> Floats:
        sd = np.sqrt(variance)
        returned = 2 * mean * distance / variance + log_ndtr(-(mean + distance) / sd)
        return ndtr((mean - distance) / sd) + np.exp(np.minimum(returned, 0))


class _Gamma(Increments):
    power = 2

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        shape = mean**2 / variance
        scaled = change * mean / variance
        return shape * np.log(scaled) - scaled - gammaln(shape) - np.log(change)

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return gammainc(mean**2 / variance, change * mean / variance)

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return rng.gamma(mean**2 / variance, variance / mean)

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        shape = mean**2 / variance
        return change * rng.beta(share * shape, (1 - share) * shape)


class _InverseGaussian(Increments):
    power = 3

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        shape = mean**3 / variance
        return (
            np.log(shape / (2 * np.pi * change**3)) - shape * (change / mean - 1) ** 2 / change
        ) / 2

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        # The change is the time that a Wiener process with a drift of 1 takes to reach the mean.
        return _Wiener().passed(mean, change, change * variance / mean)

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return mean * _standard_wald(mean**2 / variance, rng)

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        # The later part over the earlier is inverse Gaussian, or with probability 1 - share its
        # length-biased twin, which is its mirror image on the log scale.
        ratio = _standard_wald(
            share * (1 - share) * mean**3 / (variance * np.maximum(change, 1e-100)), rng
        )
        ratio = np.where(rng.random(ratio.shape) < share, ratio, 1 / ratio)
        return change / (1 + ratio * (1 - share) / share)


def _standard_wald(shape: Floats, rng: np.random.Generator) -> Floats:
    """Draw inverse Gaussians with a mean of 1, in a form that stays exact for a tiny shape."""
    half = rng.standard_normal(shape.shape) ** 2 / (2 * shape)
    large = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
    return np.where(rng.random(shape.shape) * (1 + large) < large, 1 / large, large)


PROCESSES: dict[str, Increments] = {
    "wiener": _Wiener(),
    "gamma": _Gamma(),
    "inverse_gaussian": _InverseGaussian(),
}
