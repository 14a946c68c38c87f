"""The semi-parametric frailty model of Bhuyan and Sengupta (2016)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesdeg.core.classical import Estimated, same_as
from bayesdeg.core.contents import Figure
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.core.parameters import LIFE, Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import Paths
from bayesdeg.errors import check_choice, check_count
from bayesdeg.models.frailty.law import FrailtyLaw
from bayesdeg.models.frailty.problem import frailty_problem, semor_estimate
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import DrawsTable
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.model import StressModel
from bayesdeg.paths.scaling import check_length
from bayesdeg.paths.stress.clock import BETA
from bayesdeg.priors import LogNormal, Normal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Defaults are for data scaled so that times end at 1 and levels rise from 0 over a range of 1.
_PARAMETERS = {
    "initial_level": Parameter(
        Normal(0, 1), "level of the paths at time 0", "level", positive=False
    ),
    "rate": Parameter(
        LogNormal(1, 2),
        "the median unit's average change per unit of time",
        "rate",
        tied=("range", "reference stress"),
    ),
    "roughness": Parameter(
        LogNormal(0.5, 0.5), "change of log slope from knot to knot", tied=("range",)
    ),
    "sd_log_frailty": Parameter(Normal(0, 1), "spread of log speed between units", spread=True),
    "sigma": Parameter(Normal(0, 0.25), "measurement noise", "change", spread=True),
    "sd_offset": Parameter(Normal(0, 0.5), "spread of level between units", "change", spread=True),
    "sd_residual": Parameter(
        Normal(0, 0.25),
        "spread of the residual process at the last time",
        "change",
        spread=True,
        tied=("duration",),
    ),
    "beta": BETA,
}


class FrailtyFit(PathFit):
    """The result of ``FrailtyModel.fit``."""

    model: FrailtyModel

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw the readings against frailty times age, where all should fall on the baseline.

        Under stress they are drawn by their equivalent age instead, as for any model.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_collapsed

        if self.forecaster.beta is not None:
            return super().plot_baseline(level=level, ax=ax)
        data, forecaster = self.data, self.forecaster
        clock = np.median(self.record.draws("frailty"), axis=0)[data.unit_index] * data.time
        levels = data.levels(forecaster.transform)
        if self.model.offset:
            levels = levels - np.median(self.record.draws("offset"), axis=0)[data.unit_index]
        band = self._baseline(np.linspace(0, clock.max(), 120), level)
        values = forecaster.transform.inverse(levels)
        return plot_collapsed(data.to_frame(), clock, values, band, level, ax)

    @property
    def definitions(self) -> dict[str, Any]:
        """The settings that bear on what a parameter means. ``distribution`` only predicts."""
        return {name: one for name, one in super().definitions.items() if name != "distribution"}

    def figures(self, level: float) -> list[Figure]:
        """Add the baseline to a report."""
        caption = "On one clock, all measurements should follow one curve."
        return [(caption, partial(self.plot_baseline, level=level))]

    @with_bootstrap
    def _baseline(self, clock: Floats, level: float) -> pd.DataFrame:
        law = self.model.clock_law(self.record)
        curves = self.forecaster.values(law.start + law.rise(clock[None]))
        return DrawsTable.of(curves, pd.Index(clock), level)


class ClassicalFrailtyFit(ClassicalPathFit):
    """The result of ``FrailtyModel.fit_classical``."""

    plot_baseline = same_as(FrailtyFit.plot_baseline)


@dataclass(frozen=True, kw_only=True)
class FrailtyModel(StressModel[FrailtyFit, ClassicalFrailtyFit]):
    """Units that follow one monotone path of unknown shape, each at its own speed.

    A reading of unit i at age t is ``baseline(frailty[i] * t)`` plus noise, after any
    transform (Bhuyan and Sengupta 2016). A unit with twice the frailty fails in half the time.

    ``fit(paths)`` takes the readings of at least three units. ``fit_classical`` is SEMOR.

    Parameters
    ----------
    transform : {None, "log", "log10"}
        The scale on which the noise is about constant.
    direction : {None, "increasing", "decreasing"}
        Which way the paths degrade. By default the data decide.
    distribution : {"nonparametric", "lognormal"}
        The frailties of units not yet seen: a smoothed Bayesian bootstrap of the fitted
        units' frailties, or a lognormal. A prior on ``rate``, ``sd_log_frailty`` or life is about
        the lognormal, which is then used.
    offset : bool
        Give each unit a random level as well as a speed.
    residual : {"white", "brownian"}
        Add Brownian motion within each unit, for autocorrelated residuals.
    knots : int, optional
        The number of knots in the baseline. By default 4 to 10, by the number of readings.
    acceleration : str or dict, optional
        For readings with a stress: "arrhenius", "power" or "exponential", or a dict of these by
        column. By default a temperature is Arrhenius, and any other stress a power.
    priors : dict, optional
        Priors from ``bayesdeg.priors``, by the names in ``fit.prior_summary()``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> fit = bd.FrailtyModel(transform="log").fit(paths, seed=1)
    >>> reliability = fit.failure_time(threshold=1.6).reliability([0.10, 0.12])
    """

    distribution: str = "nonparametric"
    offset: bool = False
    residual: str = "white"
    knots: int | None = None

    program = "frailty"
    has_free_shape = True
    takes_belief = True
    fit_class = FrailtyFit
    classical_class = ClassicalFrailtyFit
    incomparable = ("slope", "rate", "roughness", "frailty", "mean_log_frailty")
    extrapolation = "Past that the baseline goes on as a straight line on the model's scale."

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, ["nonparametric", "lognormal"])
        check_choice("offset", self.offset, [False, True])
        check_choice("residual", self.residual, ["white", "brownian"])
        if self.knots is not None:
            check_count("knots", self.knots, 2)
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {"sd_offset": self.offset, "sd_residual": self.residual != "white"}
        return {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare readings for frailty.stan."""
        clock = self.pilot_clock(paths, "spline")
        check_length(self.residual, paths)
        return frailty_problem(
            clock,
            self.prior_table,
            use_likelihood,
            knots=self.knots,
            offset=self.offset,
            wanders=self.residual != "white",
            follows_priors=bool({"rate", "sd_log_frailty", LIFE} & set(self.priors)),
        )

    def estimate(self, paths: Paths) -> Estimated:
        """Run SEMOR."""
        if self.offset or self.residual != "white":
            raise ValueError(
                "SEMOR has neither offsets nor a residual process. Use a plain FrailtyModel."
            )
        clock = self.pilot_clock(paths, "spline")
        found = semor_estimate(clock.paths, clock.scaling, self.knots, self.distribution)
        return clock.estimated(found)

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals."""
        if self.residual == "white":
            return "FrailtyModel(residual='brownian') and AutoModel() allow for autocorrelation."
        return "The units may differ in shape, which FPCAModel() allows for."

    def clock_law(self, record: Record) -> FrailtyLaw:
        """Return the draws of the baseline and of the population."""
        return FrailtyLaw.of(record, self.distribution)
