"""Maximum likelihood for a process, with the units' rates integrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import logsumexp

from bayesdeg.classical.weighted_likelihood import LikelihoodEstimate, WeightedLikelihood
from bayesdeg.models.process.increments import Increments
from bayesdeg.models.process.law import NODES, ProcessLaw
from bayesdeg.models.process.steps import Steps
from bayesdeg.numerics.arrays import (
    Floats,
)
from bayesdeg.paths.scaling import MIN_SIGMA
from bayesdeg.paths.stress.clock import Retime

_ORDER = ("rate", "sigma", "power", "sd_log_rate", "initial_level", "sd_initial")
_LOGGED = ("rate", "sigma", "power")  # in the optimiser's coordinates
_LEAST = {"sd_log_rate": 1e-3, "sd_initial": MIN_SIGMA}  # that maximum likelihood gives


def from_free(names: list[str], points: Floats) -> dict[str, Floats]:
    """Name the optimiser's (..., parameter). A spread is smooth through 0, where it may end."""
    values = dict(zip(names, np.moveaxis(points, -1, 0), strict=True))
    values |= {name: np.exp(values[name]) for name in _LOGGED if name in values}
    return values | {
        name: np.hypot(values[name], least) for name, least in _LEAST.items() if name in values
    }


def _marginal_terms(process: Increments, names: list[str], steps: Steps, points: Floats) -> Floats:
    """Return the log likelihood by unit, or without a random rate by step: (point, term)."""
    absent = {"power": 1.0, "sd_log_rate": 0.0, "initial_level": 0.0, "sd_initial": 0.0}
    values = absent | from_free(names, points[:, None])
    rate, sigma, power, sd, start, sd_start = (
        values[n] + np.zeros((len(points), 1)) for n in _ORDER
    )
    exact = "sd_initial" not in names
    law = ProcessLaw(process, 1.0, steps.resolution, exact, rate, sigma, power, sd, start, sd_start)
    if "sd_log_rate" not in names:
        return law.log_terms(steps, law.rate.repeat(len(steps.bounds) - 1, axis=1))
    grid = law.rate_grid(steps)
    middle = NODES // 2
    joint = law.log_joint(steps, grid)
    # What ``log_joint`` leaves out is the same at every node, so one node's exact value gives it.
    z = (grid[:, middle] - np.log(law.rate)) / law.sd_log_rate
    exact = steps.sums(law.log_terms(steps, np.exp(grid[None, :, middle])).T).T
    exact -= z**2 / 2 + np.log(np.sqrt(2 * np.pi) * law.sd_log_rate)
    return (
        exact + (logsumexp(joint, axis=2) - joint[..., middle]).T + np.log(grid[:, 1] - grid[:, 0])
    )


@dataclass(frozen=True)
class ProcessLikelihood:
    """Maximum likelihood, with the units' rates integrated out."""

    process: Increments
    names: list[str]
    steps: Steps

    def estimate(self) -> LikelihoodEstimate:
        """Maximise it."""
        return self._weighted.estimate()

    def retimed(
        self, retime: Retime, fit: LikelihoodEstimate
    ) -> tuple[ProcessLikelihood, LikelihoodEstimate]:
        """Move the readings to another clock. A replicate needs the estimate only as its start."""
        steps = self.steps
        since, until = (retime(steps.unit, time) for time in (steps.since, steps.until))
        return replace(self, steps=replace(steps, since=since, until=until)), fit

    def replicate(self, fit: LikelihoodEstimate, rng: np.random.Generator) -> LikelihoodEstimate:
        """Refit with random weights on whatever is independent: units, or else their increments."""
        return self._weighted.replicate(fit, rng)

    @cached_property
    def _weighted(self) -> WeightedLikelihood:
        steps = self.steps
        guess = self.steps.guess(self.process.power)
        return WeightedLikelihood(
            partial(_marginal_terms, self.process, self.names, steps),
            np.arange(len(steps.bounds) - 1) if "sd_log_rate" in self.names else steps.run,
            np.array([np.log(guess[n]) if n in _LOGGED else guess[n] for n in self.names]),
            "the readings do not determine every parameter",
        )
