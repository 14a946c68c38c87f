"""A fitted frailty model and its predictions."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.arrays import Ints, spaced
from bayesdeg.data import Paths
from bayesdeg.errors import check_data, check_positive
from bayesdeg.intervals import interval_table
from bayesdeg.life import LifeDistribution, RemainingLife
from bayesdeg.life.crossing import default_horizon, time_grid
from bayesdeg.life.threshold import Threshold, ThresholdLike
from bayesdeg.models.frailty.curves import MOST_DRAWS, FrailtyPaths, Shared
from bayesdeg.models.frailty.lives import population_cdf, typical_life, unit_lives
from bayesdeg.models.frailty.new_units import update_units
from bayesdeg.models.frailty.population import lognormal, smoothed_bootstrap
from bayesdeg.models.path_fit import PathFit
from bayesdeg.splines import MonotoneSpline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.frailty.model import FrailtyModel

_BEYOND = "Past that the baseline goes on as a straight line on the model's scale."


class FrailtyFit(PathFit):
    """The result of ``FrailtyModel.fit``."""

    model: FrailtyModel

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
            Lives beyond this age count as infinite. A fixed threshold needs none. For a moving
            one the default is ten typical lives, within 10 to 100 times the longest record.

        Warns
        -----
        ExtrapolationWarning
            If the threshold lies beyond every fitted reading.
        """
        limit = self._threshold(threshold)
        reach = self._horizon(limit, horizon)
        grid = time_grid(2 * self._duration, reach)
        cdf = population_cdf(self._shared, limit, grid, self._stream("offset nodes"))
        endless = horizon is None and limit.fixed is not None
        return self._life(cdf, limit, grid, np.inf if endless else reach, _BEYOND)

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
            If the threshold lies beyond every fitted reading.
        DataWarning
            If a new unit's readings do not look like the fitted ones.
        """
        limit = self._threshold(threshold)
        reach = self._horizon(limit, horizon)
        if units is None:
            units, paths = self.data, self._own_paths
        else:
            level = self._sign * check_data("units", units, Paths)._levels(self._transform)
            draws = spaced(len(self._shared), MOST_DRAWS)
            limit = limit.take(draws)
            streams = partial(self._stream, "new unit")
            paths = update_units(self._shared.take(draws), units, level, streams)
        lives = unit_lives(paths, limit, 2 * self._duration, units._ages + reach)
        return self._remaining(lives, units, limit, reach, _BEYOND)

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the readings against frailty times age, where all should fall on the baseline."""
        from bayesdeg.plots.paths import plot_collapsed

        data, paths, transform = self.data, self._own_paths, self._transform
        clock = np.median(paths.frailty, axis=0)[data.unit_index] * data.time
        offset = self._sign * np.median(paths.offset, axis=0)[data.unit_index]
        grid = np.linspace(0, clock.max(), 120)
        curves = transform.inverse(
            self._sign * (paths.shared.start + paths.shared.rise(grid[None]))
        )
        values = transform.inverse(transform.forward(data.value) - offset)
        band = interval_table(curves, pd.Index(grid), level)
        return plot_collapsed(data, clock, values, band, level, ax)

    def _horizon(self, threshold: Threshold, given: float | None) -> float:
        if given is None:
            return default_horizon(
                typical_life(self._shared, threshold, self._duration), self._duration
            )
        check_positive("horizon", given)
        return float(given)

    @property
    def _duration(self) -> float:
        return float(self.data.time.max())

    @cached_property
    def _shared(self) -> Shared:
        def column(name: str) -> np.ndarray:
            return self._draws(name)[:, None]

        mean, sd = column("mean_log_frailty"), column("sd_log_frailty")
        if self.model.distribution == "lognormal":
            population = lognormal(mean, sd)
        else:
            log_frailty = np.log(self._draws("frailty"))
            population = smoothed_bootstrap(log_frailty, mean, sd, self._stream("population"))
        return Shared(
            start=self._sign * column("initial_level"),
            rise=MonotoneSpline(self._record.constants["knot_time"].values, self._draws("slope")),
            sigma=column("sigma"),
            sd_offset=column("sd_offset") if self.model.offset else 0 * column("sigma"),
            population=population,
        )

    @cached_property
    def _own_paths(self) -> FrailtyPaths:
        frailty = self._draws("frailty")
        offset = self._sign * self._draws("offset") if self.model.offset else 0 * frailty
        return FrailtyPaths(self._shared, frailty, offset)

    @property
    def _in_likelihood(self) -> Ints:
        exact = self._record.constants["exact_start"].item()
        return np.flatnonzero((self.data.time > 0) | (not exact))

    def _describe_data(self) -> list[str]:
        lines, starts = super()._describe_data(), self.data.value[self.data.time == 0]
        if self._record.constants["exact_start"]:
            lines.append(f"All {len(starts)} readings at time 0 are {starts[0]:g}: taken as exact")
        return lines
