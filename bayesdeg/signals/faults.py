"""Find the readings that a faulty sensor gave: spikes, and values that stick."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesdeg.numerics.arrays import Floats, Ints, Mask

_SHORTEST_STUCK = 6  # readings
_SPIKE = 6.0  # times the 80th percentile of the departures
_LEAST_SPIKE = 0.5  # standard deviations of the signal
_WINDOW = 5


def stuck_limits(values: Floats, unit: Ints) -> Floats:
    """Return the shortest run of equal values that counts as stuck, for each signal.

    A coarse or steady signal has long runs in most units, and so a high limit or none.
    """
    limits = []
    for column in values.T:
        is_read = ~np.isnan(column)
        runs = pd.Series(_run_lengths(column[is_read], unit[is_read])).groupby(unit[is_read])
        longest = runs.max().median()
        is_steady = longest > max(runs.size().median() / 2, 1)
        limits.append(np.inf if is_steady else max(3 * longest, _SHORTEST_STUCK))
    return np.array(limits)


def find_stuck(values: Floats, unit: Ints, limits: Floats) -> Mask:
    """Mark the repeats of a value that sticks: (reading, signal)."""
    is_stuck = np.full(values.shape, False)
    for signal, column in enumerate(values.T):
        rows = np.flatnonzero(~np.isnan(column))
        is_long = _run_lengths(column[rows], unit[rows]) >= limits[signal]
        is_stuck[rows, signal] = is_long & _repeats(column[rows], unit[rows])
    return is_stuck


def spike_limits(levels: Floats, unit: Ints) -> Floats:
    """Return the least departure that is a spike, inside a record and at its ends: (2, signal).

    An end has neighbours on one side only, and a real signal may be steep there.
    """
    departure, is_end = _departures(levels, unit)
    departure[departure < 1e-9] = np.nan  # so that one mark of a coarse gauge is no spike
    inside = _SPIKE * pd.DataFrame(departure).quantile(0.8).to_numpy()
    inside = np.fmax(inside, _LEAST_SPIKE)
    at_ends = 2 * pd.DataFrame(np.where(is_end, departure, np.nan)).quantile(0.97).to_numpy()
    return np.array([inside, np.fmax(inside, at_ends)])


def find_spikes(levels: Floats, unit: Ints, limits: Floats) -> Mask:
    """Mark the standardised readings that are far from their neighbours: (reading, signal)."""
    departure, is_end = _departures(levels, unit)
    return departure > np.where(is_end, limits[1], limits[0])


def _repeats(column: Floats, unit: Ints) -> Mask:
    return (np.diff(column, prepend=np.nan) == 0) & (np.diff(unit, prepend=-1) == 0)


def _run_lengths(column: Floats, unit: Ints) -> Ints:
    """Return the length of the run of equal values that each reading is in."""
    run = np.cumsum(~_repeats(column, unit))
    return np.bincount(run)[run]


def _departures(levels: Floats, unit: Ints) -> tuple[Floats, Mask]:
    """Return each reading's distance from the median around it, and whether it is near an end."""
    departure = np.full(levels.shape, np.nan)
    is_end = np.full(levels.shape, False)
    for signal, column in enumerate(levels.T):
        rows = np.flatnonzero(~np.isnan(column))
        rows = rows[np.bincount(unit[rows])[unit[rows]] >= _WINDOW]
        first, stop = (np.searchsorted(unit[rows], unit[rows], side) for side in ("left", "right"))
        centred = np.arange(len(rows)) - _WINDOW // 2
        start = centred.clip(first, stop - _WINDOW)
        around = np.sort(column[rows][start[:, None] + np.arange(_WINDOW)], axis=1)
        departure[rows, signal] = np.abs(column[rows] - around[:, _WINDOW // 2])
        is_end[rows, signal] = start != centred
    return departure, is_end
