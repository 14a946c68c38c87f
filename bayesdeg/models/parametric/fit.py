"""A fitted parametric path model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayesdeg.arrays import Floats, Ints, spaced
from bayesdeg.data import Paths
from bayesdeg.life.crossing import first_crossing, interpolate, time_grid
from bayesdeg.life.threshold import Threshold
from bayesdeg.models.correlation import covariance_root
from bayesdeg.models.parametric.coefficients import FormulaPaths, Shared
from bayesdeg.models.parametric.problem import Scales
from bayesdeg.models.signal_fit import MOST_DRAWS, SignalFit

if TYPE_CHECKING:
    from bayesdeg.models.parametric.model import ParametricPathModel


class ParametricFit(SignalFit):
    """The result of ``ParametricPathModel.fit``."""

    model: ParametricPathModel
    _own_parameters = ("coefficient",)
    _beyond = "The formula is trusted out there."

    @cached_property
    def _shared(self) -> Shared:
        scales = Scales.of(self.model, self._record.constants)
        shift, factor = scales.linear_map
        root = covariance_root(self._draws("sd"), self._draws) / factor[:, None]
        return Shared(
            scales, (self._draws("mean") - shift) / factor, root, self._draws("sigma") / scales.span
        )

    @cached_property
    def _own_paths(self) -> FormulaPaths:
        shift, factor = self._shared.scales.linear_map
        return FormulaPaths(
            self._shared, ((self._draws("coefficient") - shift) / factor).transpose(1, 2, 0)
        )

    @property
    def _initial_level(self) -> Floats:
        scales = self._shared.scales
        return (
            self._draws("mean")[:, 0]
            if scales.formula.free_start
            else np.full(self._count, scales.origin)
        )

    def _update(self, units: Paths, draws: Ints) -> FormulaPaths:
        shared, used = self._shared.take(draws), self._counted(units)
        bounds = np.r_[0, np.cumsum(used)][units._bounds]
        drawn = shared.update(
            bounds,
            units.time[used],
            self._rising(units)[used],
            lambda i: self._stream("unit", units.units[i]),
        )
        return FormulaPaths(shared, drawn)

    def _typical_life(self, threshold: Threshold) -> float:
        grid = time_grid(self._duration, 10 * self._duration)
        typical = FormulaPaths(self._shared, np.median(self._shared.mean, axis=0)[None, :, None])
        limit = threshold.take(spaced(self._count, 20)).levels(grid)
        return float(first_crossing(grid, typical.path(0, grid)[0] - np.median(limit, axis=0)))

    def _population(self, threshold: Threshold, grid: Floats) -> Callable[[Floats], Floats]:
        draws = spaced(self._count, MOST_DRAWS)
        table = self._shared.take(draws).failing(grid, threshold.take(draws).levels(grid))
        return lambda times: interpolate(grid, table, times)
