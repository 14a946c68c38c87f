"""Many small normal distributions at once, with the batch along the last axis."""

from __future__ import annotations

import numpy as np

from bayesdeg.arrays import Floats, Mask


def draw_from_precision(precision: Floats, pull: Floats, normals: Floats) -> Floats:
    """Draw from N(inverse(precision) @ pull, inverse(precision)): (K, K, ...) and (K, ...).

    Looping over K in Python is several times quicker than looping over the batch in LAPACK.
    """
    size = len(pull)
    root, result = np.array(precision), np.array(pull)
    for k in range(size):
        root[k:, k] /= np.sqrt(np.maximum(root[k, k], 1e-300))
        result[k] /= root[k, k]
        result[k + 1 :] -= root[k + 1 :, k] * result[k]
        root[k + 1 :, k + 1 :] -= root[k + 1 :, None, k] * root[None, k + 1 :, k]
    result += normals
    for k in reversed(range(size)):
        result[k] /= root[k, k]
        result[:k] -= root[k, :k] * result[k]
    return result


def far_out(own: Floats, mean: Floats, root: Floats) -> Mask:
    """Mark the units of (unit, K, draw) that are 6 sd from a population's (draw, K) mean."""
    distance = np.abs(own.mean(axis=2) - mean.mean(axis=0))
    return np.any(distance > 6 * np.linalg.norm(root, axis=2).mean(axis=0), axis=1)
