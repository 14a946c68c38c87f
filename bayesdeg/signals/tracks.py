"""Signals as the parts of the model take them: standardised, averaged in steps, without gaps.

Times are in typical lives.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, group_index, ranges

STEP = 0.01

_RECENT = 8  # steps
_SILENCE = 0.1
_LANDMARKS = 12  # for each unit, on average
_MOST_LANDMARKS = 3000  # in all, though every unit keeps a few


@dataclass(frozen=True)
class Tracks:
    """Some units' steps, sorted by unit and age. Only a step with a reading has a row."""

    bounds: Ints
    time: Floats  # the mean age of a step's readings
    age: Floats  # that of its last
    count: Ints  # of its readings
    level: Floats  # (step, signal)
    conditions: Floats  # (step, condition)
    is_blind: Mask  # the signals that matter have gone silent, so the level only seems to be known

    @classmethod
    def of(cls, unit: Ints, time: Floats, level: Floats, conditions: Floats) -> Tracks:
        """Average sorted readings. A signal that has none in a step stays NaN."""
        step = np.floor(time / STEP + 1e-9)
        is_first = (np.diff(step, prepend=-1) != 0) | (np.diff(unit, prepend=-1) != 0)
        edges = np.r_[np.flatnonzero(is_first), len(time)]
        table = pd.DataFrame(np.column_stack([time, level, conditions]))
        means = table.groupby(group_index(edges)).mean().to_numpy()
        mean_time, level, conditions = np.split(means, [1, 1 + level.shape[1]], axis=1)
        bounds = np.searchsorted(unit[is_first], np.arange(unit[-1] + 2))
        ages = time[edges[1:] - 1]
        none = np.full(len(ages), False)
        return cls(bounds, mean_time[:, 0], ages, np.diff(edges), level, conditions, none)

    def __len__(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def unit(self) -> Ints:
        """Each step's unit."""
        return group_index(self.bounds)

    @property
    def lasts(self) -> Ints:
        """Each unit's last step."""
        return self.bounds[1:] - 1

    def take(self, units: Ints) -> Tracks:
        """Keep these units."""
        rows = ranges(self.bounds[units], self.bounds[units + 1])
        bounds = np.r_[0, np.cumsum(np.diff(self.bounds)[units])]
        return Tracks(bounds, *(getattr(self, one.name)[rows] for one in fields(self)[1:]))

    def latest(self, is_marked: Mask) -> Ints:
        """Return each step's latest marked one within its unit, or -1. Both may have columns."""
        steps = np.arange(len(self.age))
        latest = np.maximum.accumulate(np.where(is_marked.T, steps, -1), axis=-1)
        return np.where(latest >= self.bounds[self.unit], latest, -1).T

    def silent(self) -> Mask:
        """Mark the signals that have had no reading for a while, before gaps are filled."""
        latest = self.latest(~np.isnan(self.level))
        return (latest < 0) | (self.age[:, None] - self.age[latest] > _SILENCE)

    def cumulative(self, values: Floats) -> Floats:
        """Sum (step, column) over each unit's steps so far."""
        return pd.DataFrame(values).groupby(self.unit).cumsum().to_numpy()

    def recent(self, rows: Ints) -> Floats:
        """Return each signal's median over the short while up to these steps."""
        back = np.maximum(rows[:, None] - np.arange(_RECENT), self.bounds[self.unit[rows], None])
        is_near = self.age[back] > self.age[rows, None] - _RECENT * STEP
        counts = np.sum(is_near & (np.diff(back, prepend=-1) != 0), axis=1)
        is_used = np.arange(_RECENT) < counts[:, None]
        ordered = np.sort(np.where(is_used[..., None], self.level[back], np.inf), axis=1)
        every = np.arange(len(rows))
        return (ordered[every, (counts - 1) // 2] + ordered[every, counts // 2]) / 2

    def initial(self, rows: Ints) -> Floats:
        """Return ``recent`` at the start of each unit's record, from no later step than these."""
        is_early = self.age < self.age[self.bounds[self.unit]] + _RECENT * STEP
        lasts = self.bounds[:-1] + np.bincount(self.unit, is_early).astype(np.intp) - 1
        return self.recent(np.minimum(rows, lasts[self.unit[rows]]))

    def filled(self, covariance: Floats) -> Tracks:
        """Fill the gaps. A signal goes on from its last value as the others' changes imply."""
        level = self.level.copy()
        is_gap = np.isnan(level)
        position = np.arange(len(level)) - self.bounds[self.unit]
        gappy = np.flatnonzero(is_gap.any(axis=1))
        for place, own in pd.Series(gappy).groupby(position[gappy]):
            for part in chunks(len(own), covariance.size):
                rows = own.to_numpy()[part]
                before = level[rows - 1] if place else np.zeros_like(level[rows])
                is_read = ~is_gap[rows]
                pairs = is_read[:, :, None] & is_read[:, None]
                change = np.where(is_read, level[rows] - before, 0.0)
                blocks = np.where(pairs, covariance, np.eye(len(covariance)))
                pull = np.linalg.solve(blocks, change[..., None])[..., 0]
                level[rows] = np.where(is_read, level[rows], before + pull @ covariance)
        return replace(self, level=level)


@dataclass(frozen=True)
class Fleet:
    """Tracks with their units' lives."""

    tracks: Tracks
    life: Floats  # the age at failure, or at which it was last known to work
    failed: Mask
    entry: Floats

    def take(self, units: Ints) -> Fleet:
        """Keep these units."""
        return Fleet(
            self.tracks.take(units), self.life[units], self.failed[units], self.entry[units]
        )

    def landmarks(self) -> Ints:
        """Pick the steps to forecast from, whatever the number of readings.

        They are the first in each stretch of an even grid of ages, as a choice that looked at how
        long a unit went on to live would bias the forecasts. Each unit's grid has its own offset.
        """
        tracks = self.tracks
        each = np.clip(_MOST_LANDMARKS / len(tracks), 3, _LANDMARKS)
        spacing = max(np.mean(self.life - self.entry), STEP) / each
        stretch = np.floor(tracks.age / spacing + tracks.unit * 0.618034)
        is_first = (np.diff(stretch, prepend=-1) != 0) | (np.diff(tracks.unit, prepend=-1) != 0)
        is_watched = tracks.age >= self.entry[tracks.unit]
        is_open = tracks.age < self.life[tracks.unit] * (1 - 1e-9)
        return np.flatnonzero(is_first & is_watched & is_open)

    @property
    def is_windowed(self) -> bool:
        """Whether the failed units' records begin a set time before their ends.

        That they have a record at some age then gives their lives away.
        """
        first = self.tracks.age[self.tracks.bounds[:-1]][self.failed]
        life = self.life[self.failed]
        is_late = np.median((first - self.entry[self.failed]) / life) > 0.2
        length, start = (np.ptp(np.quantile(x, [0.25, 0.75])) for x in (life - first, first))
        return bool(is_late and length < start / 2)
