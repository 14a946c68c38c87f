"""Faults in repeated readings that show without any model.

A finding must be both clear of the noise and large beside the range of the paths. So large data do
not raise trifles, nor small data chance.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter

from bayesdeg.core.checks import Check
from bayesdeg.data import Paths
from bayesdeg.errors import counted, listing
from bayesdeg.numerics.arrays import Floats, Ints, Mask
from bayesdeg.paths.outliers import RisingSeries, outlier_check, series_of

_CLEAR = 5.0  # standard errors
_RESET, _RESET_OF_GAIN = 0.15, 0.4  # of the range, and of what the unit had gained
_TURN = 0.15  # of the mean path's range
_SHARED = 0.04  # of the range
_COARSE = 0.15  # of a typical unit's change
_BINS = 24


def check_readings(paths: Paths, level: Floats) -> list[Check]:
    """Check readings, whose levels are given on a rising scale."""
    seen = _Seen(paths, series_of(paths, level))
    gauge = seen.gauge()
    direction = seen.direction()
    # Seasons and a coarse gauge move all units together too.
    shared = [seen.shared_errors()] if gauge.ok and direction.ok else []
    return [seen.outliers(), seen.resets(), direction, gauge, *shared, *_stress(paths)]


@dataclass(frozen=True)
class _Seen:
    paths: Paths
    series: RisingSeries

    def outliers(self) -> Check:
        """Name gross outliers. The readings on either side of a reset are none."""
        is_beside = self._is_reset | np.roll(self._is_reset, -1)
        return outlier_check(self.paths, self._is_outlier & ~is_beside)

    def resets(self) -> Check:
        """Name the units that went back at once, and stayed back."""
        paths = self.paths
        rows = np.flatnonzero(self._is_reset)
        if not rows.size:
            return Check("resets", "No unit went back towards its start.")
        places = [f"unit {paths.ids[row]} at {paths.time[row]:g} {paths.time_name}" for row in rows]
        return Check(
            "resets",
            f"Column {paths.value_name!r} has {counted(len(rows), 'reset')}, as after a repair: "
            f"{listing(places, 12)}. The model takes them for noise or slow ageing.",
            "Record the repairs, and read the data with reset=.",
        )

    def direction(self) -> Check:
        """Look for a stretch over which the units go back together."""
        time, mean, variance = self._mean_path
        falls = mean[:, None] - mean
        error = np.sqrt(np.abs(variance - variance[:, None]))
        is_clear = np.triu((falls > _TURN * np.ptp(mean)) & (falls > _CLEAR * error), 2)
        if not is_clear.any():
            return Check("direction", "The units' mean path goes one way.")
        first, last = np.unravel_index(np.where(is_clear, falls, 0).argmax(), falls.shape)
        finding = (
            f"Column {self.paths.value_name!r} has no single direction: from about "
            f"{time[first]:.3g} to {time[last]:.3g} {self.paths.time_name} the units go the other "
            f"way together, by {falls[first, last] / np.ptp(mean):.0%} of their mean path's range."
        )
        if np.ptp(mean[: first + 1]) > 0 and np.ptp(mean[last:]) > 0:
            return Check(
                "direction",
                finding,
                "If that is a season, take it out, or give the weather to GeneralPathModel. "
                "Otherwise the trend, and every life, may be far off.",
            )
        return Check(
            "direction",
            finding,
            "Check that the threshold lies the way that they end up going, and give direction=. "
            "If they only settle at first, leave those readings out.",
        )

    def gauge(self) -> Check:
        """Look for a gauge with few marks, or one that has run out of range."""
        paths = self.paths
        name = paths.value_name
        level = self.series.level
        is_tie = np.diff(level)[self._follows] == 0
        marks = np.unique(level)
        gains = level[paths.bounds[1:] - 1] - level[paths.bounds[:-1]]
        if is_tie.size and is_tie.mean() > 0.15 and len(marks) > 1:
            share = np.diff(marks).min() / max(np.quantile(np.abs(gains), 0.75), 1e-300)
            if share > _COARSE:
                return Check(
                    "gauge",
                    f"The gauge is coarse: column {name!r} takes only {len(marks)} values, and "
                    f"{is_tie.mean():.0%} of its readings repeat the one before.",
                    "The model takes them as they stand, which bends its paths. Measure more "
                    "finely, or fit the ages at which units were first seen past the threshold.",
                )
        at_end = np.bincount(paths.unit_index[level == marks[-1]], minlength=1)
        if (at_end > 1).sum() > 1 and at_end.sum() > 2 * np.median(np.unique_counts(level).counts):
            return Check(
                "gauge",
                f"The gauge seems to end at {paths.value[level.argmax()]:g}: column {name!r} stays "
                f"there in {counted((at_end > 1).sum(), 'unit')}, and never goes further.",
                "The model takes that for a path that levels off. Leave those readings out.",
            )
        return Check("gauge", "The gauge is fine enough, and shows no end of its range.")

    def shared_errors(self) -> Check:
        """Look for times at which all units jump, against the steps before and after."""
        if self.paths.stress is not None and self.paths.stress.is_stepped:
            return Check("shared errors", "Steps of stress move the units together, so none shows.")
        steps = self._steps.groupby(["since", "until"])["change"].agg(["mean", "sem", "size"])
        steps = steps[steps["size"] >= max(3, len(self.paths.units) / 3)].reset_index()
        if len(steps) < 5:
            return Check("shared errors", "Too few units were read at the same times to tell.")
        gap = (steps["until"] - steps["since"]).to_numpy()
        rate = steps["mean"].to_numpy() / gap
        # A running median leaves alone a rate that only rises or only falls.
        excess = gap * (rate - median_filter(rate, 5, mode="nearest"))
        error = np.maximum(steps["sem"], median_filter(steps["sem"], 5, mode="nearest"))
        error = np.maximum(error, self.series.noise() * np.sqrt(2 / steps["size"]))
        is_jump = np.abs(excess) > np.maximum(_CLEAR * error, _SHARED * self._range)
        times = [f"{time:g}" for time in steps["until"][is_jump]]
        if not times:
            return Check("shared errors", "The units do not jump together.")
        return Check(
            "shared errors",
            f"All units' readings jump together at {listing(times)} {self.paths.time_name}, by up "
            f"to {np.abs(excess).max() / self._range:.0%} of their range, as when a gauge is "
            "recalibrated or the day's conditions move it. The model takes errors as independent.",
            "Correct the readings by a reference unit's. Until then the intervals are too narrow.",
        )

    @cached_property
    def _range(self) -> float:
        low, high = self.series.level_range()
        return high - low

    @cached_property
    def _is_outlier(self) -> Mask:
        return self.series.outliers()

    @cached_property
    def _follows(self) -> Mask:
        return np.diff(self.paths.unit_index) == 0

    @cached_property
    def _is_reset(self) -> Mask:
        """Mark the first reading after each fall that two readings on either side bear out."""
        level = self.series.level
        unit = self.paths.unit_index
        after = np.flatnonzero(unit[:-3] == unit[3:]) + 2
        before = level[after - 1]
        fall = before - level[after]
        gained = before - level[self.paths.bounds[unit[after]]]
        least = max(_RESET * self._range, 1.5 * _CLEAR * self.series.noise())
        found = np.full(len(level), False)
        found[after] = (
            (fall > least)
            & (fall > _RESET_OF_GAIN * gained)
            & (gained > fall / 2)
            & (level[after - 2] > level[after] + fall / 4)
            & (level[after + 1] < before - fall / 4)
        )
        return found

    @cached_property
    def _steps(self) -> pd.DataFrame:
        """The changes between each unit's sound readings."""
        rows: Ints = np.flatnonzero(~self._is_outlier | self._is_reset)
        unit = self.paths.unit_index[rows]
        time = self.paths.time[rows]
        columns = {"unit": unit[1:], "since": time[:-1], "until": time[1:]}
        steps = pd.DataFrame(columns | {"change": np.diff(self.series.level[rows])})
        return steps[(np.diff(unit) == 0) & (np.diff(time) > 0) & ~self._is_reset[rows[1:]]]

    @cached_property
    def _mean_path(self) -> tuple[Floats, Floats, Floats]:
        """Ages, the sum of the units' mean changes up to each, and its variance."""
        steps = self._steps
        if steps.empty:
            return np.zeros(1), np.zeros(1), np.zeros(1)
        middle = (steps["since"] + steps["until"]) / 2
        edges = np.unique(np.quantile(middle, np.linspace(0, 1, _BINS + 1)[1:], method="higher"))
        own = steps.groupby([np.searchsorted(edges, middle), "unit"]).agg(
            change=("change", "sum"), until=("until", "max")
        )
        bins = own.groupby(level=0).agg(
            until=("until", "median"),
            mean=("change", "mean"),
            sem=("change", "sem"),
            size=("change", "size"),
        )
        bins = bins[bins["size"] >= 3]
        return (
            np.r_[steps["since"].min(), bins["until"]],
            np.r_[0, bins["mean"].cumsum()],
            np.r_[0, (bins["sem"] ** 2).cumsum()],
        )


def _stress(paths: Paths) -> list[Check]:
    """Look for a stress that one unit alone met, far from all that the others did."""
    if paths.stress is None:
        return []
    strays = []
    for name, values in zip(
        paths.stress.names, paths.stress.at(paths.unit_index, paths.time).T, strict=True
    ):
        units = pd.Series(paths.unit_index).groupby(values).transform("nunique").to_numpy()
        readings = pd.Series(values).groupby(values).transform("size").to_numpy()
        usual = values[units > 1]
        if len(usual) < len(values) / 2:  # each unit has its own, as measured stresses do
            usual = np.quantile(values, [0.1, 0.9])
            readings = np.inf
        far = np.maximum(values - usual.max(), usual.min() - values) / (np.ptp(usual) or np.inf)
        is_lone = (readings == 1) & (np.diff(paths.bounds)[paths.unit_index] > 2)
        for row in np.flatnonzero((units == 1) & ((far > 2) | (is_lone & (far > 0.25)))):
            strays.append(f"{values[row]:g} {name} in unit {paths.ids[row]}")
    if not strays:
        return [Check("stress values", "Every stress is like those of other units.")]
    return [
        Check(
            "stress values",
            f"A stress is far from all the others: {listing(dict.fromkeys(strays))}. One such "
            "value can set the acceleration, and so every life at another stress.",
            "Correct it if it is a slip of the pen.",
        )
    ]
