"""A fitted frailty model and its predictions."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats, Ints, chunks
from bayesdeg.data import Paths
from bayesdeg.intervals import interval_table
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.frailty.curves import FrailtyPaths, Shared
from bayesdeg.models.frailty.lives import population_cdf
from bayesdeg.models.frailty.new_units import update_units
from bayesdeg.models.frailty.population import kernel_estimate, lognormal, smoothed_bootstrap
from bayesdeg.models.signal_fit import SignalFit, SmoothPaths
from bayesdeg.splines import MonotoneSpline

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.frailty.model import FrailtyModel


class FrailtyFit(SignalFit):
    """The result of ``FrailtyModel.fit``."""

    model: FrailtyModel
    _own_parameters = ("slope", "rate", "roughness", "frailty", "mean_log_frailty")
    _beyond = "Past that the baseline goes on as a straight line on the model's scale."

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

    def _update(self, units: Paths, draws: Ints) -> FrailtyPaths:
        streams, key = partial(self._stream, "new unit"), draws.tobytes()
        if key not in self._taken:
            self._taken[key] = self._shared.take(draws)
        return update_units(
            self._taken[key], units, self._rising(units), self._counted(units), streams
        )

    @cached_property
    def _taken(self) -> dict[bytes, Shared]:
        """Subsets of the draws, whose tables serve every batch of new units."""
        return {}

    def _population(self, threshold: Threshold, grid: Floats) -> Callable[[Floats], Floats]:
        return population_cdf(self._shared, threshold, grid, self._stream("offset nodes"))

    def _typical_life(self, threshold: Threshold) -> float:
        shared = self._shared
        return float(
            np.median(
                shared.rise.inverse(threshold.levels(np.array([self._duration])) - shared.start)
            )
        )

    def _is_endless(self, threshold: Threshold) -> bool:
        return threshold.fixed is not None and self.model.residual == "white"

    def _lives(
        self, paths: SmoothPaths, units: Paths, threshold: Threshold, draws: Ints, reach: float
    ) -> Floats:
        if not (self._is_endless(threshold) and isinstance(paths, FrailtyPaths)):
            return super()._lives(paths, units, threshold, draws, reach)
        level = threshold.levels(np.zeros(1))
        return np.hstack(
            [paths.time_to(level, part) for part in chunks(len(units.units), len(draws))]
        )

    @cached_property
    def _shared(self) -> Shared:
        def column(name: str) -> np.ndarray:
            return self._draws(name)[:, None]

        mean, sd = column("mean_log_frailty"), column("sd_log_frailty")
        if self.model.distribution == "lognormal":
            population = lognormal(mean, sd)
        elif self.engine == "classical":
            population = kernel_estimate(np.log(self._draws("frailty")), mean, sd)
        else:
            log_frailty = np.log(self._draws("frailty"))
            population = smoothed_bootstrap(log_frailty, mean, sd, self._stream("population"))
        return Shared(
            start=self._sign * column("initial_level"),
            rise=MonotoneSpline(self._record.constants["knot_time"].values, self._draws("slope")),
            noise=self._noise,
            sd_offset=column("sd_offset") if self.model.offset else 0 * column("sigma"),
            population=population,
        )

    @cached_property
    def _own_paths(self) -> FrailtyPaths:
        frailty = self._draws("frailty")
        offset = self._sign * self._draws("offset") if self.model.offset else 0 * frailty
        return FrailtyPaths(self._shared, frailty, offset)
