"""Covariate records as evenly spaced series, with the gaps marked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesdeg.arrays import Floats, Ints, group_index

_GAP = 1.5  # steps; a longer wait starts a new run of records


@dataclass(frozen=True)
class Series:
    """Records sorted by unit and time, on the clock of the seasons."""

    bounds: Ints  # unit i has the records from bounds[i] up to bounds[i + 1]
    time: Floats
    values: Floats  # (record, covariate)
    step: float

    @cached_property
    def unit_index(self) -> Ints:
        """Each record's unit."""
        return group_index(self.bounds)

    @cached_property
    def run_length(self) -> Ints:
        """How many records come before each one without a gap."""
        follows = (np.diff(self.time) <= _GAP * self.step) & (np.diff(self.unit_index) == 0)
        position = np.arange(len(self.time))
        begins = np.where(np.r_[False, follows][: len(position)], 0, position)
        return position - np.maximum.accumulate(begins)


def seasonal_basis(time: Floats, period: float | None, trend: bool, centre: float) -> Floats:
    """Return (..., term): 1, then any sine and cosine, then any time since ``centre``."""
    terms = [np.ones_like(time)]
    if period is not None:
        terms += [np.sin(2 * np.pi * time / period), np.cos(2 * np.pi * time / period)]
    if trend:
        terms.append(time - centre)
    return np.stack(terms, axis=-1)
