"""How forecasts came about: as the readings arrived, and from which signals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdeg.data import Signals
from bayesdeg.numerics.arrays import Floats, chunks, spaced
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.parallel import one_blas_thread
from bayesdeg.signals.mixture import Mixture
from bayesdeg.signals.tracks import Tracks

_AGES = 40  # the most in one unit's history
_LIVES = 40  # for each posterior draw
_CASES = 100  # over which a signal's importance is averaged


@one_blas_thread()
def histories(mixture: Mixture, tracks: Tracks, units: Signals, level: float) -> pd.DataFrame:
    """Summarise the remaining life, in typical lives, at some of each unit's ages."""
    ages = units.time[np.cumsum(tracks.count) - 1]
    tables = []
    for part in chunks(len(tracks), 2 * _AGES * _LIVES * len(mixture)):
        own = tracks.take(np.arange(part.start, part.stop))
        spans = zip(own.bounds[:-1], np.diff(own.bounds), strict=True)
        rows = np.hstack([first + spaced(count, _AGES) for first, count in spans])
        labels = [
            np.array(units.units[part])[own.unit[rows]],
            ages[tracks.bounds[part.start] + rows],
        ]
        index = pd.MultiIndex.from_arrays(labels, names=["unit", units.time_name])
        tables.append(interval_table(mixture.spread_over(own, rows, _LIVES), index, level))
    return pd.concat(tables)


@one_blas_thread()
def importance(mixture: Mixture, tracks: Tracks) -> Floats:
    """Return the mean shift of the median remaining life, as each signal is held at its start."""
    tracks = tracks.take(spaced(len(tracks), _CASES))
    rows = spaced(len(tracks.age), _CASES)
    starts = np.median(tracks.initial(tracks.lasts), axis=0)

    def medians(level: Floats) -> Floats:
        return np.median(mixture.spread_over(replace(tracks, level=level), rows, _LIVES), axis=0)

    usual = medians(tracks.level)
    each = (np.where(is_held, starts, tracks.level) for is_held in np.eye(len(starts), dtype=bool))
    return np.array([np.abs(medians(level) - usual).mean() for level in each])
