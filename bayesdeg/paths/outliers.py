"""Find gross outliers, such as a gauge's dropout, without any model of the paths.

A fit cannot be asked: one such reading inflates its noise until nothing stands out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.core.checks import Check
from bayesdeg.data import AgingTest, Paths
from bayesdeg.errors import counted, listing
from bayesdeg.numerics.arrays import Floats, Ints, Mask, group_index

_GROSS = 0.2  # of the paths' range
_CLEAR = 8.0  # robust standard deviations of a reading about its neighbours
_FEW = 4  # readings; with fewer, a series is compared with the range of all


@dataclass(frozen=True)
class RisingSeries:
    """Levels, sorted by series and time. Series i runs from bounds[i] to bounds[i + 1]."""

    bounds: Ints
    time: Floats
    level: Floats

    def outliers(self, usual: RisingSeries | None = None) -> Mask:
        """Mark the readings that leave their series by much, on the scales of ``usual``.

        That is by a fifth of the range of the paths, and by far more than their noise. A series
        may begin or end steeply, so there a reading that runs ahead must do so by the whole range.
        """
        usual = usual or self
        low, high = usual.level_range()
        smooth = self._running_median()
        counts = np.diff(self.bounds)
        bar = np.full(len(self.level), max(_GROSS * (high - low), _CLEAR * usual.noise()))
        ends = np.r_[self.bounds[:-1], self.bounds[1:] - 1]
        outward = np.repeat([-1, 1], len(counts))
        if outward @ smooth[ends] < 0:  # the levels fall, whatever direction was given
            outward = -outward
        ahead = (self.level - smooth)[ends] * outward > 0
        bar[ends[ahead]] = max(bar[0], high - low)

        suspect = np.abs(self.level - smooth) > bar
        found = np.repeat(counts < _FEW, counts) & (
            np.abs(self.level - (low + high) / 2) > 4 * (high - low) + bar
        )
        # An outlier drags its neighbours' medians, so suspects are judged by the other readings.
        for series in np.unique(group_index(self.bounds)[suspect]):
            rows = np.arange(self.bounds[series], self.bounds[series + 1])
            asked, sound = rows[suspect[rows]], rows[~suspect[rows]]
            if len(rows) >= _FEW and sound.size:
                expected = np.interp(self.time[asked], self.time[sound], self.level[sound])
                found[asked] = np.abs(self.level[asked] - expected) > bar[asked]
        return found & (high > low)

    def _running_median(self) -> Floats:
        """Take medians of five, with the ends mirrored. They leave a steady rise almost alone."""
        series = group_index(self.bounds)
        first = self.bounds[series]
        last = self.bounds[series + 1] - 1
        rows = np.arange(len(series)) + np.arange(-2, 3)[:, None]
        rows = np.where(
            rows < first, 2 * first - rows, np.where(rows > last, 2 * last - rows, rows)
        )
        return np.median(self.level[np.clip(rows, first, last)], axis=0)

    @property
    def firsts(self) -> Floats:
        """Each series' first level."""
        return self.level[self.bounds[:-1]]

    @property
    def lasts(self) -> Floats:
        """Each series' last level."""
        return self.level[self.bounds[1:] - 1]

    def averaged(self, most: int, intact: int = 0) -> tuple[RisingSeries, Floats]:
        """Average neighbours until no series is longer than ``most``, and count each mean's terms.

        The last ``intact`` levels of each stay as they are.
        """
        series = group_index(self.bounds)
        counts = np.diff(self.bounds)
        kept = np.minimum(counts, most)
        bounds = np.r_[0, np.cumsum(kept)]
        position = np.arange(len(series)) - self.bounds[series]
        early = position * (kept - intact)[series] // np.maximum(counts - intact, 1)[series]
        late = position - (counts - kept)[series]
        block = bounds[series] + np.where(position < (counts - intact)[series], early, late)
        sizes = np.bincount(block).astype(float)
        time, level = (np.bincount(block, one) / sizes for one in (self.time, self.level))
        return RisingSeries(bounds, time, level), sizes

    def monotone(self) -> Floats:
        """Return the nearest levels that never fall within a series."""
        from scipy.optimize import isotonic_regression

        parts = np.split(self.level, self.bounds[1:-1])
        return np.concatenate([isotonic_regression(part).x for part in parts])

    def level_range(self) -> tuple[float, float]:
        """Return the range of the levels, without the few that lie far outside the rest."""
        low, high = np.quantile(self.level, [0.1, 0.9])
        near = self.level[np.abs(self.level - (low + high) / 2) <= 1.5 * (high - low)]
        return float(near.min()), float(near.max())

    def noise(self) -> float:
        """Return the robust sd of a reading about the line between its neighbours."""
        series = group_index(self.bounds)
        rows = np.flatnonzero(series[:-2] == series[2:]) + 1
        width = self.time[rows + 1] - self.time[rows - 1]
        share = np.divide(
            self.time[rows] - self.time[rows - 1], width, np.full(len(rows), 0.5), where=width > 0
        )
        line = self.level[rows - 1] * (1 - share) + self.level[rows + 1] * share
        errors = np.abs(self.level[rows] - line) / np.sqrt(1 + share**2 + (1 - share) ** 2)
        steps = np.diff(np.unique(self.level))  # a coarse gauge makes most errors 0
        gauge = float(steps.min()) / 3 if steps.size else 0.0
        return max(1.4826 * float(np.median(errors)) if rows.size else 0.0, gauge)


def series_of(paths: Paths, level: Floats) -> RisingSeries:
    """Lay out readings with these rising levels."""
    return RisingSeries(paths.bounds, paths.time, level)


def outlier_check(paths: Paths, is_outlier: Mask) -> Check:
    """Name these readings by unit and time."""
    rows = np.flatnonzero(is_outlier)
    places = [
        f"{paths.value[row]:g} in unit {paths.ids[row]} at {paths.time[row]:g} {paths.time_name}"
        for row in rows
    ]
    return _check(paths.value_name, list(dict.fromkeys(places)))


def aging_outliers(test: AgingTest, level: Floats) -> Ints:
    """Return the outlying specimens. Each stress makes a series, which the unaged ones begin."""
    series = [np.flatnonzero((test.time == 0) | (test.stress == one)) for one in test.stresses]
    rows = np.concatenate(series)
    bounds = np.cumsum([0, *map(len, series)])
    # A batch comes sorted by value, which would make neighbours too alike.
    shuffled = np.random.default_rng(0).random(len(rows))
    rows = rows[np.lexsort((shuffled, test.time[rows], group_index(bounds)))]
    return np.unique(rows[RisingSeries(bounds, test.time[rows], level[rows]).outliers()])


def aging_outlier_check(test: AgingTest, rows: Ints) -> Check:
    """Name these specimens by stress and time."""
    places = [
        f"{test.value[row]:g} at {test.time[row]:g} {test.time_name}"
        + (f" and {test.stress[row]:g} {test.stress_name}" if test.time[row] else "")
        for row in rows
    ]
    return _check(test.value_name, places)


def _check(value_name: str, places: list[str]) -> Check:
    if not places:
        return Check("outliers", "No reading is far from those around it.")
    return Check(
        "outliers",
        f"Column {value_name!r} has {counted(len(places), 'gross outlier')}, far from the readings "
        f"around: {listing(places)}. One such reading can move every answer.",
        "Nothing was left out, so correct or remove any that is a fault of measurement.",
    )
