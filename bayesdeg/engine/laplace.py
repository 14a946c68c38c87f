"""A quick posterior: the mode and curvature of a density, corrected by importance sampling.

The proposal is a Student-t that starts from the curvature at the mode. It is then matched to the
weighted draws a few times, in its mean, its covariance and each axis's skew. The last proposal's
draws get Pareto-smoothed weights (Vehtari et al. 2024), and are resampled by those.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from bayesdeg.engine.density import Density
from bayesdeg.engine.interface import Draws, Engine, Job, Progress, Weighting
from bayesdeg.engine.warmup import first_metric
from bayesdeg.errors import EngineError
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.seeds import stream

_TRIALS = 1000  # draws in each round of matching
_DEAR_TRIALS = 800
_ROUNDS = 5  # at most
_FEWEST = 3  # effective draws, from which anything can be learnt
_BATCHES = (2, 2, 4)  # the most in each attempt, each of as many draws as were asked for
_ENOUGH = 600  # effective draws
_WIDEST = 5.0  # sd of a coordinate, since a mode can be flat where the posterior is not
_HEAVIEST = 0.01  # weight of one draw; a heavier one could set the end of an interval alone
_GOOD_K = 0.6
_BEARABLE_K = 1.4  # of a rugged posterior; above it the proposal is matched again
_BEND = 1.5  # standard deviations, over which a skewed coordinate's slope changes
_BROAD, _COOLINGS = 0.5, 40  # the first sd of an annealed proposal, and its steps
_LEVEL, _LEVEL_STEPS = 0.05, 15  # a gain in log density, over so many steps, that ends a climb
_MOST_DIMENSIONS = 1500


@dataclass(frozen=True)
class Proposal:
    """A multivariate t, each of whose coordinates is then skewed."""

    centre: Floats
    scale: Floats
    skew: Floats  # a coordinate's slope runs from 1 - skew on its left to 1 + skew on its right
    root: Floats  # of the scatter matrix, before the skew
    freedom: float

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return points, and their log density up to a constant."""
        normals = rng.standard_normal((count, len(self.centre)))
        t = normals / np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        plain = t @ self.root.T
        height = -(self.freedom + t.shape[1]) / 2 * np.log1p(np.sum(t**2, axis=1) / self.freedom)
        height -= np.log1p(self.skew * plain / np.hypot(plain, _BEND)).sum(axis=1)
        skewed = plain + self.skew * (np.hypot(plain, _BEND) - _BEND)
        return self.centre + self.scale * skewed, height

    def matched(self, points: Floats, weights: Floats) -> Proposal:
        """Move towards the weighted points, as far as their effective number warrants."""
        size = points.shape[1]
        effective = 1 / np.sum(weights**2)
        x = (points - self.centre) / self.scale
        mean = weights @ x
        third = weights @ (x - mean) ** 3 / (weights @ (x - mean) ** 2) ** 1.5
        trust = effective / (effective + 30)
        skew = np.clip(self.skew + trust * (third / 2.2 - self.skew), -0.7, 0.7)
        plain = _unskewed(x, skew)
        shift = weights @ plain
        scatter = (weights * (plain - shift).T) @ (plain - shift)
        # A variance needs fewer draws than the correlations do.
        before = self.root @ self.root.T
        ratio = np.sqrt(1 + trust * (np.diag(scatter) / np.diag(before) - 1))
        before *= np.outer(ratio, ratio)
        scatter = before + effective / (effective + 6 * size) * (scatter - before)
        sd = np.sqrt(np.diag(scatter))
        centre = self.centre + self.scale * trust * (
            shift + skew * (np.hypot(shift, _BEND) - _BEND)
        )
        root = np.linalg.cholesky(scatter / np.outer(sd, sd))
        return Proposal(centre, self.scale * sd, skew, root, self.freedom)


def _unskewed(x: Floats, skew: Floats) -> Floats:
    """Solve x = plain + skew * (hypot(plain, bend) - bend) for plain."""
    y = x + skew * _BEND
    return (y - skew * np.sqrt(y**2 + (1 - skew**2) * _BEND**2)) / (1 - skew**2)


def approximate(
    job: Job,
    density: Density,
    log_density: Callable[[Floats], Floats],  # the engine's own, which gives the final weights
    engine: Engine,
    progress: Progress,
) -> Draws:
    """Return as many draws as NUTS would. Copies of one draw lie side by side."""
    rng = stream(job.seed, "laplace")
    chains = len(job.inits)
    wanted = chains * job.draws
    progress.describe("Approximating")
    starts = density.free(job.inits)
    if job.is_nonsmooth:
        sample = _over_rugged(density, log_density, starts, wanted, rng)
    else:
        sample = _over_smooth(density, log_density, starts, wanted, rng)
    progress.advance(chains * job.warmup)
    points, heights, weights = sample.points, sample.heights, sample.weights
    places = (np.arange(wanted) + rng.uniform()) / wanted
    picked = np.minimum(np.searchsorted(np.cumsum(weights), places), len(weights) - 1)
    variables = density.variables(points[picked], job.seed)
    progress.advance(wanted)
    return Draws(
        {name: one.reshape(chains, job.draws, *one.shape[1:]) for name, one in variables.items()},
        {"lp": heights[picked].reshape(chains, job.draws)},
        engine.name,
        engine.versions(),
        Weighting(
            sample.pareto_k, float(wanted**2 / np.sum(np.bincount(picked) ** 2)), len(points)
        ),
    )


@dataclass(frozen=True)
class _Sample:
    """A proposal's points, with their log densities and their weights."""

    points: Floats
    heights: Floats
    weights: Floats
    pareto_k: float

    @property
    def effective(self) -> float:
        return float(1 / np.sum(self.weights**2))

    @property
    def suffices(self) -> bool:
        is_even = self.pareto_k <= _GOOD_K and self.weights.max() <= _HEAVIEST
        return bool(self.effective >= _ENOUGH and is_even)


def _over_smooth(
    density: Density,
    log_density: Callable[[Floats], Floats],
    starts: Floats,
    wanted: int,
    rng: np.random.Generator,
) -> _Sample:
    """Match a proposal to the posterior, and draw until the weights suffice or hope is lost."""
    proposal = _first_proposal(density, starts, rng)
    # Large data make each density dear, but the posterior nearly normal: try the mode's own t.
    if density.is_expensive:
        sample = _weighted(proposal, log_density, _DEAR_TRIALS, 1, rng)
        if sample.suffices:
            return sample
    proposal = _match(density, proposal, rng)
    for batches in _BATCHES:
        sample = _weighted(proposal, log_density, max(wanted, 2 * _TRIALS), batches, rng)
        if sample.suffices or sample.effective < _FEWEST:
            break
        # Try again, with what all those draws have shown and with heavier tails.
        proposal = proposal.matched(sample.points, sample.weights)
        proposal = replace(proposal, freedom=proposal.freedom / 2 + 1)
    return sample


def _over_rugged(
    density: Density,
    log_density: Callable[[Floats], Floats],
    starts: Floats,
    wanted: int,
    rng: np.random.Generator,
) -> _Sample:
    """Importance-sample a density with kinks and lesser modes, at a cost bounded by the draws.

    It climbs from every start. Where a few weights would dwarf the rest they are capped, which
    leaves the draws between the proposal and the posterior. The Pareto k is that before capping.
    """
    climbed = density.map_in_threads(
        lambda one: _first_proposal(density, one[0][None], one[1], is_rugged=True),
        list(zip(starts, rng.spawn(len(starts)), strict=True)),
    )
    proposal = max(climbed, key=lambda one: density.log_density(one.centre[None])[0])
    with suppress(np.linalg.LinAlgError):
        proposal = _over_one_sd(density, proposal)
    proposal = replace(proposal, freedom=proposal.freedom / 2 + 1)
    for done in range(min(wanted // _TRIALS, 3)):
        trial = _weighted(proposal, density.log_density, _TRIALS, 1, rng)
        if trial.effective < _FEWEST and not done:
            annealed = _annealed(density, proposal, rng)
            if _log_mass(density, annealed, rng) > _log_mass(density, proposal, rng) + len(
                starts[0]
            ):
                return _tempered(annealed, log_density, max(wanted, _TRIALS), rng)
        proposal = proposal.matched(trial.points, _capped(trial.weights, _TRIALS / 15))
    is_brief = wanted < _TRIALS
    for _ in range(1 if is_brief else _ROUNDS):
        sample = _weighted(proposal, log_density, max(wanted, 300), 2 - is_brief, rng)
        if sample.pareto_k <= _BEARABLE_K:
            break
        proposal = proposal.matched(sample.points, _capped(sample.weights, _TRIALS / 5))
    return replace(sample, weights=_capped(sample.weights, min(_ENOUGH, len(sample.points) / 4)))


def _annealed(density: Density, stuck: Proposal, rng: np.random.Generator) -> Proposal:
    """Close in on the posterior from far around, without gradients.

    A density that is rough on a fine scale has gradients that lead nowhere, and a curvature that
    makes the proposal far too narrow. Each step here matches draws with tempered weights.
    """
    size = len(stuck.centre)
    proposal = Proposal(stuck.centre, np.full(size, _BROAD), np.zeros(size), np.eye(size), 100.0)
    for _ in range(_COOLINGS):
        sample = _tempered(proposal, density.log_density, _TRIALS // 2, rng)
        proposal = replace(proposal.matched(sample.points, sample.weights), skew=proposal.skew)
    return proposal


def _tempered(
    proposal: Proposal,
    log_density: Callable[[Floats], Floats],
    count: int,
    rng: np.random.Generator,
) -> _Sample:
    """Raise the weights to the highest power up to 1 that leaves a fifth of the draws effective."""
    points, proposed = proposal.draw(count, rng)
    heights = log_density(points)
    ratios = np.nan_to_num(heights - proposed, nan=-np.inf, neginf=-np.inf)
    pareto_k = smoothed_weights(ratios)[1]
    for power in 0.8 ** np.arange(80):
        sample = _Sample(points, heights, softmax(power * ratios), pareto_k)
        if sample.effective > count / 5:
            break
    return sample


def _log_mass(density: Density, proposal: Proposal, rng: np.random.Generator) -> float:
    """Return about the log of the mass that a proposal holds."""
    half_log_det = np.log(proposal.scale * np.diag(proposal.root)).sum()
    return float(np.median(density.log_density(proposal.draw(21, rng)[0])) + half_log_det)


def _capped(weights: Floats, effective: float) -> Floats:
    """Truncate the importance weights at a common cap, so that the effective number is as given."""
    order = np.sort(weights[weights > 1e-150])[::-1]
    capped = np.arange(len(order))
    total, squares = (capped * one + np.cumsum(one[::-1])[::-1] for one in (order, order**2))
    enough = np.flatnonzero(total**2 >= effective * squares)
    weights = np.minimum(weights, order[enough[0] if enough.size else -1])
    return weights / weights.sum()


def _over_one_sd(density: Density, proposal: Proposal) -> Proposal:
    """Measure the curvature again over a standard deviation, so that no kink can fool it."""
    axes = proposal.scale[:, None] * proposal.root
    change = density.gradients(proposal.centre - axes.T) - density.gradients(
        proposal.centre + axes.T
    )
    curvature = change @ axes / 2
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    axes = axes @ vectors / np.sqrt(np.abs(values).clip(0.25, 16))
    return _with_covariance(proposal, axes @ axes.T)


def _with_covariance(proposal: Proposal, covariance: Floats) -> Proposal:
    sd = np.sqrt(np.diag(covariance))
    return replace(proposal, scale=sd, root=np.linalg.cholesky(covariance / np.outer(sd, sd)))


def _weighted(
    proposal: Proposal,
    log_density: Callable[[Floats], Floats],
    count: int,
    most_batches: int,
    rng: np.random.Generator,
) -> _Sample:
    """Draw batches of this many points until they suffice."""
    points = np.empty((0, len(proposal.centre)))
    heights = np.empty(0)
    ratios = np.empty(0)
    for _ in range(most_batches):
        more, proposed = proposal.draw(count, rng)
        points = np.vstack([points, more])
        heights = np.r_[heights, log_density(more)]
        ratios = np.r_[ratios, heights[-count:] - proposed]
        sample = _Sample(points, heights, *smoothed_weights(ratios))
        if sample.suffices:
            break
    return sample


def smoothed_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Return Pareto-smoothed weights that sum to 1, and the shape k of their tail."""
    from arviz_stats.base import array_stats

    finite = np.isfinite(log_ratios)
    if finite.sum() < 50:
        raise EngineError("The Laplace approximation missed the posterior. Use method='nuts'.")
    smoothed, shape = log_ratios[finite], np.inf
    with np.errstate(all="ignore"), suppress(ValueError):  # as when the tail's ratios are all equal
        # ArviZ takes log likelihoods, whose negatives are the log ratios of leave-one-out.
        smoothed, shape = array_stats.psislw(-log_ratios[finite])
    if not np.isfinite(smoothed + shape).all():  # a few ratios dwarf the rest, so no tail fits
        smoothed, shape = log_ratios[finite], np.inf
    weights = np.zeros(len(log_ratios))
    weights[finite] = np.exp(smoothed - smoothed.max())
    return weights / weights.sum(), float(shape)


def _first_proposal(
    density: Density, starts: Floats, rng: np.random.Generator, is_rugged: bool = False
) -> Proposal:
    """Return the t at the mode. If the mode is a spike, as in a funnel, stay at the best start."""
    starts = np.vstack([starts, starts.mean(axis=0)])
    start = starts[density.log_density(starts).argmax()]
    size = starts.shape[1]
    if size > _MOST_DIMENSIONS:
        raise EngineError(
            f"This posterior has {size} dimensions, far too many for importance sampling. Use "
            "method='nuts', or a model that integrates its units out, such as FPCAModel."
        )
    # In many dimensions a heavy tail wastes most draws on radii that the posterior never has.
    unit = np.sqrt(first_metric(density.gradients, start))
    plain = Proposal(start, unit, np.zeros(size), np.eye(size), freedom=6 + size)

    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        climbed = _at_mode(density, plain, is_rugged)
        return max(plain, climbed, key=lambda one: _log_mass(density, one, rng))
    return plain


def _at_mode(density: Density, plain: Proposal, is_rugged: bool) -> Proposal:
    """Climb from a proposal's centre, and give it the curvature at the top."""
    from scipy.optimize import minimize

    start, unit = plain.centre, plain.scale

    def loss(move: Floats) -> tuple[float, Floats]:
        height, gradient = density.with_gradient(start + unit * move)
        return min(-height, 1e100), -unit * gradient

    losses = []

    def stop_if_level(intermediate_result: Any) -> None:  # kinks keep a climb from converging
        losses.append(intermediate_result.fun)
        if is_rugged and len(losses) > _LEVEL_STEPS and losses[-_LEVEL_STEPS] - losses[-1] < _LEVEL:
            raise StopIteration

    options = {"ftol": 1e-11, "maxcor": 60 if is_rugged else 10}
    found = minimize(
        loss, 0 * start, jac=True, method="L-BFGS-B", options=options, callback=stop_if_level
    )
    mode = start + unit * found.x
    moves = 1e-3 * np.diag(unit)
    curvature = (density.gradients(mode - moves) - density.gradients(mode + moves)) * unit / 2e-3
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    precision = vectors * np.abs(values) @ vectors.T + np.diag((unit / _WIDEST) ** 2)
    covariance = np.linalg.inv(precision) * np.outer(unit, unit)
    return _with_covariance(replace(plain, centre=mode), covariance)


def _match(density: Density, proposal: Proposal, rng: np.random.Generator) -> Proposal:
    """Match the proposal to its own weighted draws, until a good share of them count."""
    for done in range(1, _ROUNDS + 1):
        trial = _weighted(proposal, density.log_density, _TRIALS, 1, rng)
        if trial.effective < _FEWEST:
            continue
        proposal = proposal.matched(trial.points, trial.weights)
        if trial.effective > _TRIALS * (1 / 4 if done > 1 else 2 / 3):
            break
    return proposal
