"""The maximum-likelihood problem, whose solution also sets the sampler's coordinates."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayesdeg.arrays import Floats, Ints, Mask
from bayesdeg.classical.mixed_lines import MixedLines
from bayesdeg.models.general_path.effects import NODES, Effect

_RIDGE = 0.5  # a typical coefficient, in typical rates, for those that the data leave open


def mixed_lines(
    columns: Floats, bounds: Ints, n_free: int, heated: list[Effect], random: Mask
) -> MixedLines:
    """Pose the scaled columns as a mixed model."""
    plain = columns.shape[1] - 1 - NODES * len(heated)
    free, combine = np.arange(plain + len(heated)) < n_free, partial(_combine, plain, heated)
    return MixedLines(
        columns[:, :-1], columns[:, 1], columns[:, -1], bounds, free, random, combine, len(heated)
    )


def spline_guess(
    mixed: MixedLines, rotated: dict[str, Floats], count: int
) -> tuple[Floats, Floats]:
    """Return a normal approximation for the ``count`` positive spline coefficients."""
    fit, (a, b, c) = mixed.estimate(), rotated["line"].T
    sigma = max(fit.sigma, 1e-5)
    spread = np.stack([a, b, 0 * a, c], axis=1).reshape(-1, 2, 2) @ fit.root
    factor = np.linalg.cholesky(sigma**2 * np.eye(2) + spread @ spread.swapaxes(1, 2))
    between = np.linalg.solve(factor, np.stack([rotated["first"], rotated["second"]], axis=1))
    rows = np.vstack([rotated["within"] / sigma, *between])
    design = rows[:, :-1] @ mixed.combine(fit.shape)
    own = slice(mixed.free.sum(), mixed.free.sum() + count)
    # Centred on the constrained estimate, so that none counts on another's being negative.
    covariance = np.linalg.inv(design.T @ design + np.diag(np.where(mixed.free, 3.0, _RIDGE) ** -2))
    return fit.coefficients[own], np.linalg.cholesky((covariance + covariance.T)[own, own] / 2)


def _combine(plain: int, heated: list[Effect], log_energy: Floats) -> Floats:
    """Give each Arrhenius effect one coefficient, its size."""
    curves = [
        e.warming(np.ones(1), np.exp(x), e.nodes)[:, None]
        for e, x in zip(heated, log_energy, strict=True)
    ]
    return block_diag(np.eye(plain), *curves)
