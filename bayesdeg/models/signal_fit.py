"""The predictions of models that need nothing but a unit's readings."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, Ints, Mask, check_size, chunks, spaced
from bayesdeg.data import Paths
from bayesdeg.errors import DataWarning, check_data, check_positive, counted, listing, warn
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import default_horizon, time_grid
from bayesdeg.life.passage import passage_ages, past_ages
from bayesdeg.life.threshold import Threshold, ThresholdLike
from bayesdeg.models.path_fit import PathFit
from bayesdeg.models.reading_fit import UnitPaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DRAWS = 1000  # for predictions that cost a grid for every draw

_MISFIT = 3.0  # root mean square of a unit's standardised errors, above which it is strange


class SmoothPaths(UnitPaths, Protocol):
    """Units' paths without any residual process."""

    @property
    def outlying(self) -> Mask:
        """Which units lie far outside the fitted population."""

    def path(self, unit: int, time: Floats, draws: slice = ...) -> Floats:
        """Evaluate one unit: (draw, time)."""


class SignalFit(PathFit):
    """A fit of the frailty, FPCA or parametric model."""

    _beyond: ClassVar[str]  # how the model goes on past the data

    def failure_time(
        self, threshold: ThresholdLike, *, horizon: float | None = None
    ) -> LifeDistribution:
        """Return the life distribution of a new unit.

        Parameters
        ----------
        threshold : float, str or callable
            A unit fails when its true path first reaches this. Give a number in the measured
            units, a share of the fitted initial level such as ``"70%"``, or a function of age.
        horizon : float, optional
            Lives beyond this age count as infinite. Where one is needed, the default is ten
            typical lives, within 10 to 100 times the longest record.

        Warns
        -----
        ExtrapolationWarning
            If units fail beyond every fitted reading.
        """
        limit = self._threshold(threshold)
        reach = self._horizon(limit, horizon)
        grid = time_grid(2 * self._duration, reach)
        if self._starts_late:  # most of that grid would lie before the readings
            first = self.data.time.min()
            window = np.linspace(first, 2 * self._duration - first, 200)
            grid = np.union1d(grid, np.minimum(window, reach))
        cdf = self._population(limit, grid)
        notes = self._note_times(
            1 - float(cdf(np.array([[min(self._duration, reach)]])).mean()), None
        )
        endless = horizon is None and self._is_endless(limit)
        return self._life(cdf, limit, grid, np.inf if endless else reach, self._beyond, notes)

    def remaining_life(
        self, threshold: ThresholdLike, units: Paths | None = None, *, horizon: float | None = None
    ) -> RemainingLife:
        """Return the time left to each unit after its last reading.

        Parameters
        ----------
        threshold : float, str or callable
            As for ``failure_time``.
        units : Paths, optional
            Readings of units that were not in the fit. One reading is enough, and nothing is
            refitted. By default the answer is for the fitted units.
        horizon : float, optional
            Remaining lives beyond this count as infinite. The default is ten typical lives,
            within 10 to 100 times the longest fitted record.

        Warns
        -----
        ExtrapolationWarning
            If units fail beyond every fitted reading.
        DataWarning
            If a new unit's readings do not look like the fitted ones.
        """
        limit, asked = self._threshold(threshold), self.data if units is None else units
        reach = self._horizon(limit, horizon)
        lives = np.hstack(
            [
                self._lives(paths, some, limit.take(draws), draws, reach)
                for some, paths, draws in self._batches(units)
            ]
        )
        late = np.mean(lives > self._duration, axis=0)[np.mean(lives > asked._ages, axis=0) > 0.5]
        notes = self._note_times(float(late.mean()) if late.size else 0.0, units)
        return self._remaining(lives, asked, limit, reach, self._beyond, notes)

    def predict_level(
        self, times: ArrayLike, units: Paths | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return each unit's true path at these ages, given its readings, in the measured units."""
        ages = self._ages_asked(times)
        check_size("table", len(ages) * self._count, "Ask for fewer times.")
        table = pd.concat(
            [
                self._path_table(paths, some, [ages] * len(some.units), level, draws)
                for some, paths, draws in self._batches(units)
            ]
        )
        early = (ages.min() < self.data.time.min()) and self._starts_late
        if not self._note_times(float(early or ages.max() > self._duration), units):
            self._note_extrapolation(
                self._sign * self._transform.forward(table["estimate"]), self._beyond
            )
        return table

    def plot_unit(
        self,
        unit: object,
        threshold: ThresholdLike | None = None,
        *,
        until: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the fan of one unit's path: a fitted unit's id, or ``Paths`` of one new unit.

        It runs to the age ``until``, by default the longest fitted record.
        """
        from bayesdeg.plots.paths import plot_fan

        one = self._one_unit(unit)
        times = np.linspace(0, until or max(self._duration, one._ages[0]), 120)
        bands = {p: self.predict_level(times, one, level=p).droplevel(0) for p in (0.95, 0.8, 0.5)}
        return plot_fan(one, bands, self._threshold_line(threshold, times[-1]), ax)

    def life_history(
        self, threshold: ThresholdLike, unit: object, *, level: float = 0.95
    ) -> pd.DataFrame:
        """Return one unit's predicted age at failure after each of its readings (at most 40).

        ``unit`` is as for ``plot_unit``. For an honest history it should not have been fitted.
        """
        one = self._one_unit(unit)
        ages = np.unique(one.time)
        ages = ages[spaced(len(ages), 40)]
        counts = np.searchsorted(one.time, ages, side="right")
        rows = np.concatenate([np.arange(count) for count in counts])
        names = [f"{one.units[0]} at {i}" for i in range(len(ages))]
        index = np.repeat(np.arange(len(ages)), counts)
        stages = Paths(
            tuple(names),
            index,
            one.time[rows],
            one.value[rows],
            one.unit_name,
            one.time_name,
            one.value_name,
        )
        table = self.remaining_life(threshold, stages).summary(level)
        table = table[table["p_failed"] <= 0.99].set_index("age")
        return (
            table[["median", "lower", "upper"]].add(table.index, axis=0).rename_axis(one.time_name)
        )

    def plot_life_history(
        self, threshold: ThresholdLike, unit: object, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw ``life_history``: the interval narrowing as readings arrive."""
        from bayesdeg.plots.life import plot_life_history

        actual = self._observed_lives(self._threshold(threshold), self._one_unit(unit))[0]
        return plot_life_history(self.life_history(threshold, unit, level=level), actual, level, ax)

    # What a model supplies.

    @abstractmethod
    def _update(self, units: Paths, draws: Ints) -> SmoothPaths:
        """Draw these units' paths given their readings, one for each of these posterior draws."""

    @abstractmethod
    def _population(self, threshold: Threshold, grid: Floats) -> Callable[[Floats], Floats]:
        """Return the draws' CDFs of a new unit's life, up to the end of the grid at least."""

    @abstractmethod
    def _typical_life(self, threshold: Threshold) -> float:
        """Return the life of an ordinary unit."""

    def _is_endless(self, threshold: Threshold) -> bool:
        """Say whether ``_population`` holds at any age."""
        return False

    def _note_times(self, share_beyond: float, units: Paths | None) -> list[str]:
        """Warn, if the model cares, of readings or answers outside the fitted times."""
        return []

    def _lives(
        self, paths: SmoothPaths, units: Paths, threshold: Threshold, draws: Ints, reach: float
    ) -> Floats:
        """Return ages at failure (draw, unit), by following each path."""
        noise, level, used = self._noise.take(draws), self._rising(units), self._counted(units)
        limit = threshold.follow(units._ages.max() + reach)
        further = time_grid(1.5 * self._duration, reach)
        height = level - limit(units.time, slice(1))[0]
        lives = np.empty((len(draws), len(units.units)))
        for i, (rows, age) in enumerate(zip(units._slices, units._ages, strict=True)):

            def gap(times: Floats, some: slice, i: int = i) -> Floats:
                return paths.path(i, times, some) - limit(times, some)

            past = past_ages(gap, len(draws), age, units.time[rows][height[rows].argmax()])
            rng, residual = self._stream("passage", units.units[i]), np.zeros((len(draws), 1))
            if noise.sd.any():
                time = units.time[rows][used[rows]]
                mean, sd = noise.given(time, level[rows][used[rows]] - paths.path(i, time), past)
                residual = mean + sd * rng.standard_normal((len(draws), 1))
            lives[:, i] = passage_ages(gap, past, residual, further, noise, rng)
        return lives

    # The rest is shared.

    @cached_property
    def _own_paths(self) -> SmoothPaths:
        check_size(
            "fit's own paths", 4 * self._count * len(self.data.units), "Fit with fewer draws."
        )
        return self._update(self.data, np.arange(self._count))

    def _batches(self, units: Paths | None) -> Iterator[tuple[Paths, SmoothPaths, Ints]]:
        """Yield some units at a time, with their paths and the draws that those belong to."""
        if units is None:
            yield self.data, self._own_paths, np.arange(self._count)
            return
        draws, strange = spaced(self._count, MOST_DRAWS), []
        check_size(
            "prediction",
            len(draws) * len(check_data("units", units, Paths).units),
            "Ask for fewer units at a time.",
        )
        for part in chunks(len(units.units), 8 * len(draws)):
            some = units._keep((units.unit_index >= part.start) & (units.unit_index < part.stop))
            paths = self._update(some, draws)
            strange += self._strange(some, paths, draws)
            yield some, paths, draws
        if strange and not self._prior_only:
            warn(
                f"The readings of {counted(len(strange), 'new unit')} ({listing(strange)}) are "
                "unlike any that the model expects, so treat their predictions with caution. "
                "Check that times and values are in the same units as the fitted data.",
                DataWarning,
            )

    def _strange(self, units: Paths, paths: SmoothPaths, draws: Ints) -> list[str]:
        """Name the units that their own paths do not fit, or that are far from all others."""
        few = slice(None, None, max(1, len(draws) // 8))
        noise, level, used = self._noise.take(draws[few]), self._rising(units), self._counted(units)
        names = []
        for i, rows in enumerate(units._slices):
            time = units.time[rows][used[rows]]
            rest = level[rows][used[rows]] - paths.path(i, time, few)
            errors = noise.left_out(time, rest)[0] if noise.sd.any() else rest / noise.sigma
            if np.sum(errors**2, axis=1).min() > _MISFIT**2 * len(time) + 9 or paths.outlying[i]:
                names.append(units.units[i])
        return names

    def _one_unit(self, unit: object) -> Paths:
        one = unit if isinstance(unit, Paths) else self.data.select([unit])
        if len(one.units) != 1:
            raise ValueError(f"Give one unit, not {len(one.units)}: see paths.select.")
        return one

    def _horizon(self, threshold: Threshold, given: float | None) -> float:
        if given is None:
            return default_horizon(self._typical_life(threshold), self._duration)
        check_positive("horizon", given)
        return float(given)
