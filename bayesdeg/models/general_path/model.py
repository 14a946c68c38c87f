"""The general path model's settings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Unpack

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.histories import Starts, starts_of
from bayesdeg.errors import check_choice, check_count, check_data
from bayesdeg.models.bootstrap import BootstrapOptions, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.general_path.classical import estimate
from bayesdeg.models.general_path.effects import SHAPES
from bayesdeg.models.general_path.fit import GeneralPathFit
from bayesdeg.models.general_path.problem import general_path_problem
from bayesdeg.models.model import MeasuredModel, check_effects
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import SamplerOptions
from bayesdeg.priors import LogNormal, Normal

# Defaults are for levels in spans of the readings, and rates in typical rates.
_SLOTS = {
    "initial_level": Slot(Normal(0, 1), "mean level at time 0", positive=False),
    "rate": Slot(Normal(0, 3), "change of level per unit of time, on average", positive=False),
    "size": Slot(Normal(0, 3), "how far a covariate moves the rate", vector=True),
    "activation_energy": Slot(LogNormal(0.6, 0.7), "of an Arrhenius effect, in eV", vector=True),
    "sd_intercept": Slot(Normal(0, 0.5), "spread of level between units"),
    "sd_slope": Slot(Normal(0, 1), "spread of rate between units"),
    "sigma": Slot(Normal(0, 0.25), "measurement noise"),
}


@dataclass(frozen=True)
class GeneralPathModel(MeasuredModel):
    """Degradation that accumulates at a rate set by changing conditions (Hong et al. 2015).

    The rate of change of the transformed value is a constant plus one effect for each
    covariate. Each unit adds a random straight line.

    Parameters
    ----------
    effects : dict, optional
        The covariates to use, each with the shape of its effect: "increasing", "decreasing",
        "convex", "concave", "linear", "arrhenius" (of degrees Celsius) or "unrestricted". The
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
    >>> fit = bd.GeneralPathModel({"UV": "decreasing"}).fit(test.paths, test.covariates, seed=1)
    >>> b10 = fit.failure_time(-0.4, future={"UV": 30}).quantile(0.1)
    """

    effects: Mapping[str, str] | None = field(default=None, hash=False)
    order: int = field(default=3, kw_only=True)
    knots: int = field(default=4, kw_only=True)
    random_intercept: bool = field(default=True, kw_only=True)
    random_slope: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "effects", check_effects(self.effects, SHAPES))
        if self.effects == {}:
            raise ValueError("effects names no covariate. ParametricPathModel fits plain lines.")
        check_count("order", self.order, 1)
        check_count("knots", self.knots, 0)
        check_choice("random_intercept", self.random_intercept, [False, True])
        check_choice("random_slope", self.random_slope, [False, True])
        super().__post_init__()

    def fit(
        self,
        paths: Paths,
        covariates: Covariates,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> GeneralPathFit:
        """Sample the posterior.

        Parameters
        ----------
        paths : Paths
        covariates : Covariates
            A history for each unit, or one calendar series.
        starts : dict, optional
            Each unit's calendar time at age 0. A calendar series needs it, and so do
            forecasts of these units in seasonal weather.
        **options
            As for ``FrailtyModel.fit``.
        """
        data = self._check(paths, covariates, starts)
        return GeneralPathFit._sample(
            self, partial(general_path_problem, self, *data, True), options
        )

    def prior_predictive(
        self,
        paths: Paths,
        covariates: Covariates,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> GeneralPathFit:
        """Sample the prior. The result answers the same questions as a fit."""
        data = self._check(paths, covariates, starts)
        return GeneralPathFit._sample(
            self, partial(general_path_problem, self, *data, False), options
        )

    def fit_classical(
        self,
        paths: Paths,
        covariates: Covariates,
        starts: Starts | None = None,
        *,
        knots: Iterable[int] | None = None,
        **options: Unpack[BootstrapOptions],
    ) -> ClassicalFit:
        """Fit by the paper's Algorithm 1, with the options of ``FrailtyModel.fit_classical``.

        Given numbers of ``knots`` to try, such as ``range(7)``, it keeps the one of least AIC.
        """
        found = estimate(
            self, *self._check(paths, covariates, starts), [self.knots] if knots is None else knots
        )
        return classical_fit(self, GeneralPathFit, found, options)

    def _check(self, paths: Paths, covariates: Covariates, starts: Starts | None) -> _Data:
        check_data("paths", paths, Paths)
        check_data("covariates", covariates, Covariates)
        used = covariates._only(list(self.effects or covariates.names))
        return paths, used, starts_of(paths, covariates, starts)

    @property
    def _random(self) -> bool:
        return self.random_intercept or self.random_slope

    def _slots(self) -> dict[str, Slot]:
        absent = {"sd_intercept": not self.random_intercept, "sd_slope": not self.random_slope}
        return {name: slot for name, slot in _SLOTS.items() if not absent.get(name)}


_Data = tuple[Paths, Covariates, Floats | None]
