"""The general path model as a linear mixed model."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bayesdeg.arrays import Floats, Ints, compress, group_index, group_sums
from bayesdeg.data.histories import Histories
from bayesdeg.models.general_path.effects import Effect


def exposures(effects: Sequence[Effect], histories: Histories, unit: Ints, age: Floats) -> Floats:
    """Integrate every effect's terms up to pairs of unit and age: (pair, term)."""
    design = np.empty((len(unit), sum(e.n_free + e.n_positive for e in effects)))
    if not len(unit):
        return design
    present, place = np.unique(unit, return_inverse=True)
    for part, piece in histories.take(present).pieces(design.shape[1]):
        pairs = (place >= part.start) & (place < part.stop)
        columns = piece.columns()
        rates = np.hstack([effect.basis(columns[effect.name]) for effect in effects])
        design[pairs] = piece.integrate(rates.T, place[pairs] - part.start, age[pairs]).T
    return design


def rotate(columns: Floats, time: Floats, bounds: Ints) -> dict[str, Floats]:
    """Split (reading, column) into units' levels, trends and the rest; see random_line.stan."""
    counts = np.diff(bounds)
    unit = group_index(bounds)
    mean_time = group_sums(time, bounds) / np.maximum(counts, 1)
    means = group_sums(columns, bounds) / np.maximum(counts, 1)[:, None]
    centred = time - mean_time[unit]
    centred[time[bounds[unit + 1] - 1] == time[bounds[unit]]] = 0.0
    spread = np.sqrt(group_sums(centred**2, bounds))
    trend = centred / np.where(spread > 0, spread, 1.0)[unit]
    second = group_sums(columns * trend[:, None], bounds)
    return {
        "first": np.sqrt(counts)[:, None] * means,
        "second": second,
        "within": compress(columns - means[unit] - trend[:, None] * second[unit]),
        "line": np.column_stack([np.sqrt(counts), np.sqrt(counts) * mean_time, spread]),
    }
