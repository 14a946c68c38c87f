"""Lay a series out as the rows of covariates.stan, as few as give the same likelihood."""

from __future__ import annotations

from typing import Any

import numpy as np

from bayesdeg.arrays import Floats, Ints, compress, group_sums
from bayesdeg.models.covariates.series import Series

# Rows with one count of lags, their multiple of the level, and each owner's first row.
_Block = tuple[Floats, Floats, Ints]


def stan_rows(
    series: Series, x: Floats, basis: Floats, lags: int, levels: bool, rotate: bool
) -> dict[str, Any]:
    """Return Stan's rows for standardised records ``x`` and the ``basis`` of their mean."""
    both, depth = np.hstack([x, basis]), np.minimum(series.run_length, lags)
    position = np.arange(len(x))
    lagged = np.hstack([both[position - j] * (depth >= j)[:, None] for j in range(lags + 1)])
    units = np.arange(len(series.bounds))
    blocks: list[_Block] = []
    for count in range(lags + 1):
        rows = lagged[depth == count]
        bounds = np.searchsorted(series.unit_index[depth == count], units if levels else [0])
        rows = compress(rows) if rotate and not levels else rows
        blocks.append((rows, np.ones(len(rows)), bounds))
    copies = np.ones(levels * (len(units) - 1))
    if rotate and levels:
        blocks, copies = _rotate_units(blocks)
    table = np.vstack([rows for rows, _, _ in blocks])
    if rotate:  # each rotated row has records of its own
        records = table.reshape(-1, both.shape[1])
        record = np.arange(len(records)).reshape(-1, lags + 1).T
    else:
        records = both
        record = np.maximum(np.argsort(depth, kind="stable") - np.arange(lags + 1)[:, None], 0)
    return {
        "N": len(records),
        "x": records[:, : x.shape[1]],
        "basis": records[:, x.shape[1] :],
        "n_rows": len(table),
        "record": record + 1,
        "first_row": np.cumsum([1] + [len(rows) for rows, _, _ in blocks]),
        "n_records": np.bincount(depth, minlength=lags + 1).astype(float),
        "n_owners": len(copies),
        "first": np.array([bounds + 1 for _, _, bounds in blocks]),
        "exposure": np.concatenate([exposure for _, exposure, _ in blocks]),
        "copies": copies,
    }


def _rotate_units(blocks: list[_Block]) -> tuple[list[_Block], Floats]:
    """Keep one row per unit that meets its level, then rotate units with equal counts together."""
    counts = np.array([np.diff(bounds) for _, _, bounds in blocks]).T
    means = [
        group_sums(rows, bounds) / np.maximum(np.diff(bounds), 1)[:, None]
        for rows, _, bounds in blocks
    ]
    joined = np.hstack(
        [mean * np.sqrt(n)[:, None] for mean, n in zip(means, counts.T, strict=True)]
    )
    patterns, group = np.unique(counts, axis=0, return_inverse=True)
    owners = [_leading_rows(joined[group.ravel() == g]) for g in range(len(patterns))]
    sizes = np.array([len(rows) for rows in owners])
    rotated: list[_Block] = []
    parts = np.hsplit(np.vstack(owners), len(blocks))
    for (rows, _, _), mean, n, part, pattern in zip(
        blocks, means, counts.T, parts, patterns.T, strict=True
    ):
        within = _leading_rows(rows - np.repeat(mean, n, axis=0))
        exposure = np.r_[np.repeat(np.sqrt(pattern), sizes), np.zeros(len(within))]
        rotated.append((np.vstack([part, within]), exposure, np.arange(len(part) + 1)))
    return rotated, np.repeat(np.bincount(group.ravel()) / sizes, sizes)


def _leading_rows(rows: Floats) -> Floats:
    """Return as many rows as the rank, but at least one, with the same cross-products."""
    if len(rows) < 2:
        return rows
    _, size, direction = np.linalg.svd(compress(rows), full_matrices=False)
    return (size[:, None] * direction)[: max(1, np.count_nonzero(size > 1e-9 * size[0]))]
