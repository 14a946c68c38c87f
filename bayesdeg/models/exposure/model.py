"""The cumulative exposure model's settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Unpack

from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Starts, starts_of
from bayesdeg.errors import DataError, check_choice, check_data
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.bootstrap import BootstrapOptions, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.exposure.classical import estimate
from bayesdeg.models.exposure.fit import ExposureFit
from bayesdeg.models.exposure.problem import ExposureProblem, warn_of_few_failures
from bayesdeg.models.exposure.setup import Setup
from bayesdeg.models.model import Model, check_effects
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import SamplerOptions, check_options
from bayesdeg.priors import LogNormal, Normal

# Defaults are for standardised covariates, and for time in typical ages at failure.
_SLOTS = {
    "scale": Slot(LogNormal(3, 4), "characteristic life in average conditions"),
    "sigma": Slot(LogNormal(0.7, 1), "spread of log life; 1 / shape for a Weibull"),
    "beta": Slot(Normal(0, 2.5), "effect on the log rate of ageing", positive=False, vector=True),
}


@dataclass(frozen=True)
class CumulativeExposureModel(Model):
    """Lifetimes on a clock that runs faster under stress (Hong and Meeker 2010).

    A unit ages at the rate ``exp(beta @ x(t))``, and fails when its exposure reaches a random
    amount whose log has location ``mu`` and scale ``sigma``.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "loglogistic", "frechet"}
    effects : dict, optional
        The covariates to use, each "linear", "arrhenius" (of degrees Celsius; ``beta`` is then
        in eV) or "power" (the inverse power law; ``beta`` is the exponent). By default every
        covariate is used, linear.
    priors : dict, optional
        As for ``FrailtyModel``. "beta" sets every covariate's prior, and "beta[load]" one.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> fleet = bd.datasets.simulate_exposure(seed=1)
    >>> fit = bd.CumulativeExposureModel().fit(fleet.lifetimes, fleet.covariates, seed=1)
    >>> counts = fit.remaining_life(future={"usage": 0.0}).failure_count([10, 20])
    """

    distribution: str = "weibull"
    effects: Mapping[str, str] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, FAMILIES)
        effects = check_effects(self.effects, ["linear", "arrhenius", "power"])
        object.__setattr__(self, "effects", effects)
        super().__post_init__()

    def fit(
        self,
        lifetimes: Lifetimes,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> ExposureFit:
        """Sample the posterior.

        Parameters
        ----------
        lifetimes : Lifetimes
        covariates : Covariates, optional
            Each unit's history from age 0, or one calendar series.
        starts : dict, optional
            Each unit's calendar time at age 0, for a calendar series or a seasonal future.
        **options
            As for ``FrailtyModel.fit``.
        """
        options, setup = check_options(options), self._check(lifetimes, covariates, starts)
        problem = ExposureProblem(setup, use_likelihood=True)
        warn_of_few_failures(lifetimes)
        return ExposureFit(self, problem.solve(options))._checked()

    def prior_predictive(
        self,
        lifetimes: Lifetimes,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> ExposureFit:
        """Sample the prior. The result answers the same questions as a fit."""
        problem = ExposureProblem(self._check(lifetimes, covariates, starts), use_likelihood=False)
        return ExposureFit(self, problem.solve(check_options(options)))._checked()

    def fit_classical(
        self,
        lifetimes: Lifetimes,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
        **options: Unpack[BootstrapOptions],
    ) -> ClassicalFit:
        """Fit by maximum likelihood, with the options of ``FrailtyModel.fit_classical``."""
        return classical_fit(
            self, ExposureFit, estimate(self._check(lifetimes, covariates, starts)), options
        )

    def _check(
        self, lifetimes: Lifetimes, covariates: Covariates | None, starts: Starts | None
    ) -> Setup:
        check_data("lifetimes", lifetimes, Lifetimes)
        if covariates is not None:
            check_data("covariates", covariates, Covariates)
        elif self.effects:
            raise DataError("The model has effects, so give covariates as well as lifetimes.")
        return Setup(self, lifetimes, covariates, starts_of(lifetimes, covariates, starts))

    def _slots(self) -> dict[str, Slot]:
        return _SLOTS
