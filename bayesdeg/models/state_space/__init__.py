"""One shape of any form, on a clock whose speed differs between units and wanders within each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.models.state_space.law import ClockLaw
from bayesdeg.models.state_space.problem import MOST_STEPS, state_space_problem
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.law import PathLaw
from bayesdeg.paths.model import StressModel
from bayesdeg.paths.population import like_fitted_units
from bayesdeg.paths.stress.clock import BETA
from bayesdeg.priors import LogNormal, Normal

# Defaults are for data scaled so that the shape rises by 1 as the clock runs from 0 to 1.
_PARAMETERS = {
    "initial_level": Parameter(Normal(0, 0.5), "mean level at age 0", "level", positive=False),
    "sd_initial": Parameter(LogNormal(0.03, 1.5), "spread of that level between units", "change"),
    "sd_log_speed": Parameter(LogNormal(0.25, 1), "spread of log speed between new units"),
    "sigma": Parameter(LogNormal(0.01, 1.5), "measurement noise, half way along", "change"),
    "sd_level_steps": Parameter(
        LogNormal(0.03, 1.3), "how far a unit's level wanders", "change", tied=("range",)
    ),
    "sd_clock_steps": Parameter(LogNormal(0.05, 1.3), "how far its clock wanders", tied=("range",)),
    "sd_speed_steps": Parameter(
        LogNormal(0.07, 1.3), "how far its log speed wanders", tied=("range",)
    ),
    "noise_growth": Parameter(
        Normal(0, 1), "change of log sigma along the clock", positive=False, tied=("range",)
    ),
    "step_growth": Parameter(
        Normal(0, 1), "the same for level and clock steps", positive=False, tied=("range",)
    ),
    "wander_growth": Parameter(
        Normal(0, 1), "the same for sd_speed_steps", positive=False, tied=("range",)
    ),
    "beta": BETA,
}


@dataclass(frozen=True)
class StateSpaceModel(StressModel[PathFit, ClassicalPathFit]):
    """One shape of any form, on a clock whose speed differs between units and wanders within each.

    ``fit(paths)`` takes the readings of at least three units. A lone bad reading is all but
    ignored. Past the data each draw continues the shape in its own way, so that uncertainty is in
    the intervals. There is no classical fit.

    The posterior is approximate: a Kalman filter integrates the units out, and ``method`` is
    "laplace" by default.

    Parameters
    ----------
    transform, direction, acceleration, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> b10 = bd.StateSpaceModel().fit(paths, seed=1).failure_time(threshold=1.6).quantile(0.1)
    """

    program = "state_space"
    has_free_shape = True
    incomparable = ("slope",)
    extrapolation = "The shape's trend is continued, with an allowance for its changing."
    allows_shape_change = True

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        return _PARAMETERS

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare readings for state_space.stan."""
        clock = self.pilot_clock(paths, "spline", may_turn=True)
        return state_space_problem(clock, self.prior_table, use_likelihood)

    def clock_law(self, record: Record) -> ClockLaw:
        """Return the draws of the shape and the clock."""
        return ClockLaw.of(record)

    def law(self, record: Record) -> PathLaw:
        """Return that law, with new units that live as the fitted ones do."""
        return like_fitted_units(super().law(record), self, record)

    def remarks(self, paths: Paths) -> list[str]:
        """Say if long records were averaged."""
        if np.diff(paths.bounds).max() <= MOST_STEPS:
            return []
        return [f"For the fit, neighbouring readings were averaged into {MOST_STEPS} for each unit"]

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals."""
        return "Units may differ in shape, which FPCAModel() allows for."
