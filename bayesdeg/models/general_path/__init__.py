"""The general path model with dynamic covariates (Hong et al. 2015)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product

from bayesdeg.core.classical import Estimated
from bayesdeg.core.model import check_effects
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Starts, starts_of
from bayesdeg.errors import check_choice, check_count, check_data
from bayesdeg.models.general_path.effects import SHAPES
from bayesdeg.models.general_path.fit import ClassicalGeneralPathFit, GeneralPathFit
from bayesdeg.models.general_path.law import GeneralPathLaw
from bayesdeg.models.general_path.problem import (
    ConditionedPaths,
    Layout,
    general_path_problem,
    lay_out,
    least_aic,
)
from bayesdeg.paths.model import PathModel
from bayesdeg.paths.scaling import scale_paths
from bayesdeg.priors import LogNormal, Normal

# Defaults are for levels in spans of the readings, and rates in typical rates.
_PARAMETERS = {
    "initial_level": Parameter(Normal(0, 1), "mean level at time 0", "level", positive=False),
    "rate": Parameter(
        Normal(0, 3),
        "change of level per unit of time, on average",
        "rate",
        positive=False,
        tied=None,
    ),
    "size": Parameter(Normal(0, 3), "how far a covariate moves the rate", vector=True, tied=None),
    "activation_energy": Parameter(
        LogNormal(0.6, 0.7), "of an Arrhenius effect, in eV", vector=True
    ),
    "sd_intercept": Parameter(
        Normal(0, 0.5), "spread of level between units", "change", spread=True
    ),
    "sd_slope": Parameter(Normal(0, 1), "spread of rate between units", "rate", spread=True),
    "sigma": Parameter(Normal(0, 0.25), "measurement noise", "change", spread=True),
}


@dataclass(frozen=True)
class GeneralPathModel(PathModel[GeneralPathFit, ClassicalGeneralPathFit]):
    """Degradation that accumulates at a rate set by changing conditions (Hong et al. 2015).

    The rate of change of the transformed value is a constant plus one effect for each
    covariate. Each unit adds a random straight line.

    ``fit(paths, covariates, starts=None)`` takes the readings; a history for each unit, or one
    calendar series; and a dict of each unit's calendar time at age 0. A calendar series needs those
    starts, and so do forecasts of these units in seasonal weather.

    ``fit_classical`` is the paper's Algorithm 1. Given values of ``knots=`` or ``order=`` to
    try, such as ``range(7)`` and ``[2, 3, 4]``, it keeps the pair of least AIC.

    Parameters
    ----------
    effects : dict, optional
        The covariates to use, each with the shape of its effect: "increasing", "decreasing",
        "convex", "concave", "linear", "arrhenius" (of a temperature) or "unrestricted". The
        shape is that of the signed rate: a stress that speeds a fall is "decreasing". By
        default every covariate is used, unrestricted.
    order, knots : int
        The splines' order, and their number of inner knots, which are placed at quantiles.
    random_intercept, random_slope : bool
        Whether units differ in level, and in rate.
    transform, direction, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> test = bd.datasets.simulate_general_path(seed=1)
    >>> model = bd.GeneralPathModel({"UV": "decreasing"}, order=2, knots=2)
    >>> fit = model.fit(test.paths, test.covariates, seed=1)
    >>> b10 = fit.failure_time(-0.4, future={"UV": 30}).quantile(0.1)
    """

    effects: Mapping[str, str] | None = field(default=None, hash=False)
    order: int = field(default=3, kw_only=True)
    knots: int = field(default=4, kw_only=True)
    random_intercept: bool = field(default=True, kw_only=True)
    random_slope: bool = field(default=True, kw_only=True)

    program = "general_path"
    has_free_shape = True
    fit_class = GeneralPathFit
    classical_class = ClassicalGeneralPathFit
    incomparable = ("coefficient",)
    extrapolation = "The rate is taken to stay the same at any level."
    conditioned = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "effects", check_effects(self.effects, SHAPES))
        if self.effects == {}:
            raise ValueError("effects names no covariate. ParametricPathModel fits plain lines.")
        check_count("order", self.order, 1)
        check_count("knots", self.knots, 0)
        check_choice("random_intercept", self.random_intercept, [False, True])
        check_choice("random_slope", self.random_slope, [False, True])
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {"sd_intercept": self.random_intercept, "sd_slope": self.random_slope}
        return {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}

    def check(  # type: ignore[override]
        self, paths: Paths, covariates: Covariates, starts: Starts | None = None
    ) -> ConditionedPaths:
        """Take the readings, and the covariates that have an effect."""
        super().check(paths)
        check_data("covariates", covariates, Covariates)
        used = covariates.only(list(self.effects or covariates.names))
        used.doubt_temperature_units(self.effects)
        return ConditionedPaths(paths, used, starts_of(paths, covariates, starts))

    def problem(self, data: ConditionedPaths, use_likelihood: bool) -> Problem:
        """Prepare readings and histories for general_path.stan."""
        return general_path_problem(
            self._lay_out(data, self.order, self.knots), self.prior_table, use_likelihood
        )

    def estimate(
        self,
        data: ConditionedPaths,
        *,
        knots: Iterable[int] | int | None = None,
        order: Iterable[int] | int | None = None,
    ) -> Estimated:
        """Maximise the likelihood with each order and number of knots, and keep the least AIC."""
        splines = product(_choices(order, self.order), _choices(knots, self.knots))
        layouts = {spline: self._lay_out(data, *spline) for spline in splines}
        return least_aic(layouts, by_order=order is not None)

    def law(self, record: Record) -> GeneralPathLaw:
        """Return the draws of the rate and of the units' lines."""
        return GeneralPathLaw.of(record)

    def autocorrelation_advice(self) -> str:
        """Name the remedy for autocorrelated residuals."""
        return "Look for a missing covariate, or a transform under which the rate is steadier."

    def _lay_out(self, data: ConditionedPaths, order: int, knots: int) -> Layout:
        check_count("order", order, 1)
        check_count("knots", knots, 0)
        min_units = 3 if self.random_intercept or self.random_slope else 1
        return lay_out(
            data,
            scale_paths(data.paths, self.transform, self.direction, min_units),
            self.effects or dict.fromkeys(data.covariates.names, "unrestricted"),
            order=order,
            knots=knots,
            random_intercept=self.random_intercept,
            random_slope=self.random_slope,
        )


def _choices(given: Iterable[int] | int | None, default: int) -> Iterable[int]:
    if given is None:
        return [default]
    return given if isinstance(given, Iterable) else [given]
