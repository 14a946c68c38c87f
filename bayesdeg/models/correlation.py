"""Correlation matrices as the labelled pairs that summaries show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.models.sampling import Labelled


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
