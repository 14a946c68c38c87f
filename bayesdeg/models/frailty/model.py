"""The frailty model's settings."""

from __future__ import annotations

from dataclasses import dataclass

from bayesdeg.data import Paths
from bayesdeg.errors import check_choice, check_count
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.frailty.classical import estimate
from bayesdeg.models.frailty.fit import FrailtyFit
from bayesdeg.models.frailty.problem import frailty_problem
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import Problem
from bayesdeg.models.signal_model import SignalModel
from bayesdeg.priors import LogNormal, Normal

# Defaults are for data scaled so that times end at 1 and levels rise from 0 over a range of 1.
_SLOTS = {
    "initial_level": Slot(Normal(0, 1), "level of the paths at time 0", positive=False),
    "rate": Slot(LogNormal(1, 2), "typical change of level per unit of time"),
    "roughness": Slot(LogNormal(0.5, 0.5), "change of log slope from knot to knot"),
    "sd_log_frailty": Slot(Normal(0, 1), "spread of log speed between units"),
    "sigma": Slot(Normal(0, 0.25), "measurement noise"),
    "sd_offset": Slot(Normal(0, 0.5), "spread of level between units"),
    "sd_residual": Slot(Normal(0, 0.25), "spread of the residual process at the last time"),
}


@dataclass(frozen=True, kw_only=True)
class FrailtyModel(SignalModel[FrailtyFit]):
    """Units that follow one monotone path of unknown shape, each at its own speed.

    A reading of unit i at age t is ``baseline(frailty[i] * t)`` plus noise, after any
    transform (Bhuyan and Sengupta 2016). A unit with twice the frailty fails in half the time.

    Parameters
    ----------
    transform : {None, "log", "log10"}
        The scale on which the noise is about constant.
    direction : {None, "increasing", "decreasing"}
        Which way the paths degrade. By default the data decide.
    distribution : {"nonparametric", "lognormal"}
        The frailties of units not yet seen: a smoothed Bayesian bootstrap of the fitted
        units' frailties, or a lognormal.
    offset : bool
        Give each unit a random level as well as a speed.
    residual : {"white", "brownian"}
        Add Brownian motion within each unit, for paths that stray from the baseline in long runs.
    knots : int, optional
        The number of knots in the baseline. By default 4 to 10, by the number of readings.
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

    _fit_class = FrailtyFit

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, ["nonparametric", "lognormal"])
        check_choice("offset", self.offset, [False, True])
        check_choice("residual", self.residual, ["white", "brownian"])
        if self.knots is not None:
            check_count("knots", self.knots, 2)
        super().__post_init__()

    def _problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        return frailty_problem(self, paths, use_likelihood)

    def _estimate(self, paths: Paths) -> Estimated:
        return estimate(self, paths)

    def _slots(self) -> dict[str, Slot]:
        absent = {"sd_offset": not self.offset, "sd_residual": self.residual == "white"}
        return {name: slot for name, slot in _SLOTS.items() if not absent.get(name)}
