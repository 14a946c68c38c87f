"""Multivariate normals: many small ones at once, and their correlations as labelled pairs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from bayesdeg.numerics.arrays import Floats, Labelled, Mask


def factorise(precision: Floats, pull: Floats) -> tuple[Floats, Floats]:
    """Return the Cholesky factors of (K, K, ...), and their solutions for (K, ...).

    Only the factors' lower triangles count. Looping over K in Python is several times quicker than
    looping over the batch in LAPACK.
    """
    root = np.array(precision)
    result = np.array(pull)
    for k in range(len(pull)):
        root[k:, k] /= np.sqrt(np.maximum(root[k, k], 1e-300))
        result[k] /= root[k, k]
        result[k + 1 :] -= root[k + 1 :, k] * result[k]
        for j in range(k + 1, len(pull)):
            root[j:, j] -= root[j:, k] * root[j, k]
    return root, result


def draw_from_precision(precision: Floats, pull: Floats, normals: Floats) -> Floats:
    """Draw from N(inverse(precision) @ pull, inverse(precision)): (K, K, ...) and (K, ...)."""
    root, result = factorise(precision, pull)
    result += normals
    for k in reversed(range(len(pull))):
        result[k] /= root[k, k]
        result[:k] -= root[k, :k] * result[k]
    return result


def far_out(own: Floats, mean: Floats, root: Floats) -> Mask:
    """Mark the units of (unit, K, draw) that are 6 sd from a population's (draw, K) mean."""
    distance = np.abs(own.mean(axis=2) - mean.mean(axis=0))
    return np.any(distance > 6 * np.linalg.norm(root, axis=2).mean(axis=0), axis=1)


def pair_names(names: Sequence[str]) -> dict[str, list[str]]:
    """Return the coordinate of the pairs, if there are any."""
    return {"pair": [f"{a}, {b}" for a, b in combinations(names, 2)]} if len(names) > 1 else {}


def label_correlation(root: Floats) -> Labelled:
    """Return the correlations of draws of a covariance's Cholesky factor, if there are any."""
    unit = root / np.linalg.norm(root, axis=-1, keepdims=True)
    pairs = (unit @ unit.swapaxes(-1, -2))[..., *np.triu_indices(root.shape[-1], 1)]
    return {"correlation": (("pair",), pairs)} if pairs.size else {}


def covariance_root(sd: Floats, draws: Callable[[str], Floats]) -> Floats:
    """Rebuild the Cholesky factors from (draw, variable) standard deviations."""
    count = sd.shape[1]
    correlation = np.tile(np.eye(count), (len(sd), 1, 1))
    if count > 1:
        rows, columns = np.triu_indices(count, 1)
        pairs = (1 - 1e-12) * draws("correlation")
        correlation[:, rows, columns] = correlation[:, columns, rows] = pairs
    return sd[..., None] * np.linalg.cholesky(correlation)
