"""Tune NUTS with all chains together.

Stan tunes each chain alone, from its draws. Here the chains pool their draws, and the gradients at
them count too: for a normal posterior the two give its covariance from as few draws as it has
dimensions (Seyboldt's adaptation in nutpie). So a short warm-up finds a dense metric,
under which each later draw takes fewer gradients.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, repeat

import numpy as np

from bayesdeg.engine.density import Density
from bayesdeg.numerics.arrays import Floats

# Shares of the warm-up. The metric changes after each early round, and the step after every one.
_EARLY = np.array([3, 3, 4, 5, 7, 10, 13, 20]) / 100
_LATE = np.array([5, 10, 20]) / 100
_MOST_DENSE = 120  # dimensions
_MOST_PLANNED, _EXTRA = 1000, 200  # iterations; any more go to further early rounds of this size
_PROBE = 1e-4


@dataclass(frozen=True)
class Tuning:
    """Where the chains are, and how they move."""

    points: Floats  # (chain, dimension)
    inv_metric: Floats  # a matrix, or a diagonal
    step_size: float

    @property
    def metric(self) -> str:
        """Stan's name for the kind of metric."""
        return "dense_e" if self.inv_metric.ndim == 2 else "diag_e"


# Runs some iterations. It gives the points (chain, draw, dimension) and their acceptance rates.
Walk = Callable[[Tuning, int], tuple[Floats, Floats]]


def tune(density: Density, walk: Walk, starts: Floats, iterations: int, accept: float) -> Tuning:
    """Spend this many iterations of each chain on finding the metric and the step size."""
    # Stan's own tuning ends above its target, and target_accept is to mean the same here.
    rejection = 0.6 * (1 - accept)
    tuning = Tuning(starts, first_metric(density.gradients, starts.mean(axis=0)), 0.3)
    planned = min(iterations, _MOST_PLANNED)
    counts = np.diff(np.round(planned * np.cumsum(np.r_[0, _EARLY, _LATE]))).astype(int).tolist()
    early = counts[: len(_EARLY)]
    late = counts[len(_EARLY) :]
    extra, rest = divmod(iterations - planned, _EXTRA)
    early[-1] += rest

    points = deque[Floats](maxlen=4)
    gradients = deque[Floats](maxlen=4)
    for number, count in enumerate(filter(None, chain(early, repeat(_EXTRA, extra)))):
        drawn, rates = walk(tuning, count)
        points.append(drawn.reshape(-1, drawn.shape[2]))
        gradients.append(density.gradients(points[-1]))
        recent = -1 - number // 2
        metric = matched_metric(np.vstack([*points][recent:]), np.vstack([*gradients][recent:]))
        step = _better_step(tuning.step_size, rates, rejection)
        tuning = Tuning(drawn[:, -1], tuning.inv_metric if metric is None else metric, step)

    log_steps, weights = [], []
    for count in filter(None, late):
        drawn, rates = walk(tuning, count)
        log_steps.append(np.log(_better_step(tuning.step_size, rates, rejection)))
        weights.append(count**2)
        step = float(np.exp(np.average(log_steps, weights=weights)))
        tuning = Tuning(drawn[:, -1], tuning.inv_metric, step)
    return tuning


def _better_step(step: float, rates: Floats, rejection: float) -> float:
    """Aim at a share of rejections, which grows about as the step's power 2.5."""
    if rates.mean(axis=1).min() < 0.1:  # a chain is stuck, as near an awkward start
        return step / 4
    excess = max(1 - float(rates.mean()), 1e-4) / rejection
    return step * float(np.clip(excess**-0.4, 0.25, 2))


def first_metric(gradients: Callable[[Floats], Floats], point: Floats) -> Floats:
    """Return a diagonal inverse metric from the curvature near ``point``.

    Random signs probe all axes at once. They give each row of the Hessian's norm, which is at
    least its diagonal. Away from the mode a flat spot says little, so no scale starts above 1.
    """
    moves = _PROBE * np.random.default_rng(0).choice([-1.0, 1.0], (8, len(point)))
    changes = (gradients(point + moves) - gradients(point - moves)) / (2 * _PROBE)
    norms = np.hypot.reduce(changes, axis=0)  # whose squares can overflow at a wild start
    return 1 / np.maximum(norms / np.sqrt(len(changes)), 1.0)


def matched_metric(points: Floats, gradients: Floats) -> Floats | None:
    """Return the inverse metric under which points and gradients have the same covariance."""
    count, size = points.shape
    spread = points.std(axis=0)
    pull = gradients.std(axis=0)
    if count < 8 or not (spread * pull > 0).all():
        return None
    scale = np.sqrt(spread / pull)
    if size > _MOST_DENSE or count < 2 * size:
        return scale**2
    ridge = np.eye(size) / count
    wide, steep = (
        np.cov(x.T).reshape(size, size) + ridge for x in (points / scale, gradients * scale)
    )
    root = _power(steep, 0.5)
    inverse = np.linalg.inv(root)
    metric = inverse @ _power(root @ wide @ root, 0.5) @ inverse
    # A long flat tail is crossed slowly at the scale that the gradients ask for: meet it halfway.
    scale *= np.maximum(np.diag(wide) / np.diag(metric), 1) ** 0.25
    return (metric + metric.T) / 2 * np.outer(scale, scale)


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12 * values[-1]) ** exponent @ vectors.T
