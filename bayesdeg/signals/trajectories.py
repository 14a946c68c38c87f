"""Signals as trajectories towards failure: their law, and a pilot fit of it by EM.

Given a life L, each direction follows powers of ``t / L``. Their coefficients are jointly normal
between units, about a mean that is linear in log L and depends on the kind of fault.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, logsumexp

from bayesdeg.numerics.arrays import Floats, Ints, group_index
from bayesdeg.numerics.normals import factorise
from bayesdeg.signals.directions import POWERS, Directions
from bayesdeg.signals.forecast import LifeLaw
from bayesdeg.signals.tracks import Fleet, Tracks

PRIOR_UNITS = 2.0  # what the guess of the covariance counts for
SD_SLOPE = 5.0  # of the means' change with log life, in standard deviations between units

_ROUNDS = 12  # of EM, for one kind and then again for several
_LEFT = np.geomspace(0.01, 6, 18)  # the remaining lives that a running unit may have, in the pilot


@dataclass(frozen=True)
class TrajectoryLaw(LifeLaw):
    """Draws of the trajectories and the lives. A coefficient is a direction's and a power's."""

    directions: Directions
    share: Floats  # (kind,)
    log_life: Floats  # (draw, kind): the mean
    sd_log_life: Floats
    mean: Floats  # (draw, kind, coefficient), at a log life of 0
    slope: Floats
    precision: Floats  # (draw, coefficient, coefficient)
    temper: Floats  # (1,): the power of the signals' likelihood. With one draw there may be many.

    def __len__(self) -> int:
        return max(len(self.mean), len(self.temper))

    @property
    def longevity(self) -> Floats:
        """A late quantile, on average over the kinds."""
        return (self.log_life + self.sd_log_life) @ self.share

    def take(self, draws: Ints) -> TrajectoryLaw:
        """Keep these draws."""
        names = ["log_life", "sd_log_life", "mean", "slope", "precision"]
        return replace(self, **{name: getattr(self, name)[draws] for name in names})

    def states(self, tracks: Tracks, rows: Ints) -> Floats:
        """Return the cases' sufficient statistics."""
        return self.directions.statistics(tracks, rows)

    def log_density(self, states: Floats, life: Floats) -> Floats:
        """Apply Bayes' rule, with the unit's coefficients integrated out."""
        return logsumexp(self.by_kind(states, life), axis=0)

    def by_kind(self, states: Floats, life: Floats) -> Floats:
        """Return the joint log density of kind and life: (kind, draw, case, life)."""
        information, score = in_shares_of_life(states, life)
        mean, slope = (x.T[..., None, None] for x in (self.mean, self.slope))
        centre = mean + slope * np.log(life)  # (coefficient, kind, draw, case, life)
        pull = sum(
            np.einsum("dij,dkj->ikd", self.precision, x)[..., None, None] * factor
            for x, factor in [(self.mean, 1.0), (self.slope, np.log(life))]
        )
        precision = information[:, :, None] + self.precision.T[..., None, None]
        root, solved = factorise(precision[:, :, None], pull + score[:, None, None])
        half_log_det = np.log(np.diagonal(root)).sum(axis=-1)
        likelihood = np.sum(solved**2 - centre * pull, axis=0) / 2 - half_log_det
        middle, sd = (x.T[..., None, None] for x in (self.log_life, self.sd_log_life))
        prior = -(((np.log(life) - middle) / sd) ** 2) / 2 - np.log(sd * life)
        return (
            np.log(self.share)[:, None, None, None]
            + prior
            + self.temper[:, None, None] * likelihood
        )


def in_shares_of_life(states: Floats, life: Floats) -> tuple[Floats, Floats]:
    """Restate statistics for powers of ``t / life``, with the coefficients' axes first."""
    size = len(POWERS)
    count = states.shape[1] * size
    scale = life ** -POWERS[:, None, None]
    information = np.zeros((count, count, *life.shape))
    score = np.empty((count, *life.shape))
    for k, own in enumerate(states.transpose(1, 2, 3, 0)[..., None]):
        block = slice(k * size, (k + 1) * size)
        information[block, block] = own[:, :-1] * scale * scale[:, None]
        score[block] = own[:, -1] * scale
    return information, score


@dataclass(frozen=True)
class TrajectoryPilot:
    """A point estimate, and what it says of the fitted units."""

    law: TrajectoryLaw
    states: Floats  # at each unit's last step
    kinds: Floats  # (kind, unit): the probability of each
    log_lives: Floats  # (unit,): as expected
    usual: Floats  # the guess of the covariance, towards which it is drawn


def pilot(fleet: Fleet, directions: Directions, kinds: int) -> TrajectoryPilot:
    """Run EM, in which a running unit's life is one more unknown."""
    states = directions.statistics(fleet.tracks, fleet.tracks.lasts)
    bounds = np.r_[0, np.cumsum(np.where(fleet.failed, 1, len(_LEFT)))]
    unit = group_index(bounds)  # of each life that is possible
    is_known = fleet.failed[unit]
    left = np.where(is_known, 0.0, _LEFT[np.arange(len(unit)) - bounds[unit]])
    life = fleet.life[unit] + left
    log_width = np.log(np.where(is_known, 1.0, left))
    information, score = (x[..., 0].T for x in in_shares_of_life(states[unit], life[:, None]))
    size = score.shape[1]

    def expect(law: TrajectoryLaw) -> tuple[Floats, Floats, Floats]:
        """Return the probabilities of (kind, life), and the coefficients' moments given those."""
        weights = law.by_kind(states[unit], life[:, None])[:, 0, :, 0] + log_width
        weights = np.exp(weights - np.maximum.reduceat(weights.max(axis=0), bounds[:-1])[unit])
        weights /= np.add.reduceat(weights.sum(axis=0), bounds[:-1])[unit]
        centre = law.mean[0, :, None] + law.slope[0, :, None] * np.log(life)[:, None]
        covariance = np.linalg.inv(information + law.precision[0])
        means = np.einsum("nij,knj->kni", covariance, score + centre @ law.precision[0])
        return weights, means, covariance

    law = TrajectoryLaw(
        directions,
        np.ones(1),
        np.log(fleet.life[fleet.failed]).mean(keepdims=True)[None],
        np.full((1, 1), 0.5),
        np.zeros((1, 1, size)),
        np.zeros((1, 1, size)),
        np.eye(size)[None] / 4,
        np.ones(1),
    )
    for number in range(_ROUNDS * (1 + (kinds > 1))):
        weights, means, covariance = expect(law)
        if number == _ROUNDS:
            weights = weights * _split(means[0], weights[0], kinds)
            means = np.repeat(means, kinds, axis=0)
        trusted = weights * is_known if number < 3 else weights  # the failures set the course
        law, usual = _maximise(law, trusted, means, covariance, np.log(life))
        law = _with_lives(law, weights, np.log(life), fleet.entry[unit])
    weights = expect(law)[0]
    by_kind = np.add.reduceat(weights, bounds[:-1], axis=1)
    log_lives = np.add.reduceat(weights.sum(axis=0) * np.log(life), bounds[:-1])
    return TrajectoryPilot(law, states, by_kind, log_lives, usual)


def _at_ends(size: int) -> Floats:
    """Map coefficients to each direction's first level, its last, and its late rise."""
    one = np.eye(len(POWERS))
    one[1] = 1
    return np.kron(np.eye(size // len(POWERS)), one)


def _split(means: Floats, weights: Floats, kinds: int) -> Floats:
    """Deal the units out evenly, along the axis in which their levels at failure differ most."""
    last = (means @ _at_ends(means.shape[1]).T)[:, 1 :: len(POWERS)]
    axis = np.linalg.eigh(np.atleast_2d(np.cov(last.T, aweights=weights)))[1][:, -1]
    shares = np.arange(1, kinds) / kinds
    edges = np.quantile(last @ axis, shares, weights=weights, method="inverted_cdf")
    return np.eye(kinds)[np.searchsorted(edges, last @ axis)].T


def _maximise(
    law: TrajectoryLaw, weights: Floats, means: Floats, covariance: Floats, log_life: Floats
) -> tuple[TrajectoryLaw, Floats]:
    """Update the trajectories. Their covariance is drawn towards that of independent ends."""
    design = np.column_stack([np.ones(len(log_life)), log_life])
    scatter = np.einsum("n,nij->ij", weights.sum(axis=0), covariance)
    lines = []
    for own, coefficients in zip(weights, means, strict=True):
        gram = (own * design.T) @ design + np.diag([1e-6, SD_SLOPE**-2])
        lines.append(np.linalg.solve(gram, (own * design.T) @ coefficients))
        rest = coefficients - design @ lines[-1]
        scatter += (own * rest.T) @ rest
    ends = _at_ends(len(scatter))
    variances = np.diag(ends @ scatter @ ends.T) / max(weights.sum() - 2, 1) + 1e-4
    usual = np.linalg.inv(ends.T / variances @ ends)
    precision = np.linalg.inv((scatter + PRIOR_UNITS * usual) / (weights.sum() + PRIOR_UNITS))
    mean, slope = np.swapaxes(lines, 0, 1)[:, None]
    return replace(law, mean=mean, slope=slope, precision=precision[None]), usual


def _with_lives(
    law: TrajectoryLaw, weights: Floats, log_life: Floats, entry: Floats
) -> TrajectoryLaw:
    """Update each kind's share and lives. A unit that entered late stands for lost ones too."""
    counts, sums, squares = (weights @ log_life**power for power in range(3))
    if entry.any() and len(weights) == len(law.share):
        middle, sd = law.log_life.T, law.sd_log_life.T
        z = ((np.log(entry.clip(1e-300)) - middle) / sd).clip(-30, 3)
        lost = weights * np.exp(log_ndtr(z) - log_ndtr(-z))
        ratio = np.exp(-(z**2) / 2 - log_ndtr(z)) / np.sqrt(2 * np.pi)
        early = middle - sd * ratio
        counts = counts + lost.sum(axis=1)
        sums = sums + np.sum(lost * early, axis=1)
        squares = squares + np.sum(lost * (early**2 + sd**2 * (1 - z * ratio - ratio**2)), axis=1)
    middle = sums / (counts + 1e-6)
    sd = np.sqrt((squares - middle * sums + 0.1) / (counts + 1e-6))
    share = (counts + 1) / np.sum(counts + 1)
    return replace(law, share=share, log_life=middle[None], sd_log_life=sd[None].clip(max=3))
