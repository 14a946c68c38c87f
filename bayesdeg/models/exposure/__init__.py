"""The cumulative exposure model of lifetimes (Hong and Meeker 2010)."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from bayesdeg.core.classical import Estimated
from bayesdeg.core.model import Model, check_effects
from bayesdeg.core.parameters import LIFE, Parameter, PriorTable
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.core.sampling import SamplerOptions
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Starts, starts_of
from bayesdeg.errors import DataError, check_choice, check_data
from bayesdeg.life.families import FAMILIES
from bayesdeg.models.exposure import modes
from bayesdeg.models.exposure.classical_fit import ClassicalExposureFit
from bayesdeg.models.exposure.fit import ExposureFit, covariates_of
from bayesdeg.models.exposure.law import ExposureLaw
from bayesdeg.models.exposure.likelihood import ExposedLives
from bayesdeg.models.exposure.problem import ExposureProblem, maximum_likelihood
from bayesdeg.numerics.arrays import Floats
from bayesdeg.priors import Life, LogNormal, Normal

# Defaults are for standardised covariates, and for time in typical ages at failure.
_PARAMETERS = {
    "scale": Parameter(LogNormal(3, 4), "characteristic life in average conditions", tied=None),
    "sigma": Parameter(
        LogNormal(0.7, 1), "spread of log life; 1 / shape for a Weibull", tied=("distribution",)
    ),
    "beta": Parameter(
        Normal(0, 2.5),
        "effect on the log rate of ageing",
        positive=False,
        vector=True,
        tied=("effects",),
    ),
}


@dataclass(frozen=True)
class CumulativeExposureModel(Model[ExposureFit, ClassicalExposureFit]):
    """Lifetimes on a clock that runs faster under stress (Hong and Meeker 2010).

    A unit ages at the rate ``exp(beta @ x(t))``, and fails when its exposure reaches a random
    amount whose log has location ``mu`` and scale ``sigma``.

    ``fit(lifetimes, covariates=None, starts=None)`` takes the lives; each unit's history from age
    0, or one calendar series; and a dict of each unit's calendar time at age 0, for a calendar
    series or a seasonal future. Covariates that were read with the lives need not be given again.
    ``fit_classical`` is maximum likelihood. Lives that were read with ``mode=`` get a distribution
    and effects for each mode of failure.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "loglogistic", "frechet"}
    effects : dict, optional
        The covariates to use, each "linear", "arrhenius" (of a temperature, in the unit that
        it was read with; ``beta`` is then in eV) or "power" (the inverse power law; ``beta`` is the
        exponent). By default every covariate is used, linear.
    priors : dict, optional
        As for ``FrailtyModel``. "beta" sets every covariate's prior, and "beta[load]" one.
        "life" takes a ``bayesdeg.priors.Life``, in place of "scale". With modes, "sigma" sets
        every mode's, and "sigma[wear]" or "beta[wear, load]" one.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> fleet = bd.datasets.simulate_exposure(seed=1)
    >>> fit = bd.CumulativeExposureModel().fit(fleet.lifetimes, fleet.covariates, seed=1)
    >>> counts = fit.remaining_life(future={"usage": 0.0}).failure_count([10, 20])
    """

    distribution: str = "weibull"
    effects: Mapping[str, str] | None = field(default=None, hash=False)

    program = "exposure"
    poses_belief = True
    fit_class = ExposureFit
    classical_class = ClassicalExposureFit

    def __post_init__(self) -> None:
        check_choice("distribution", self.distribution, FAMILIES)
        effects = check_effects(self.effects, ["linear", "arrhenius", "power"])
        object.__setattr__(self, "effects", effects)
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior. With modes, each has one for every mode."""
        return {name: replace(one, vector=True) for name, one in _PARAMETERS.items()}

    @property
    def prior_table(self) -> PriorTable:
        """The parameters of one mode, with the user's priors."""
        return replace(super().prior_table, parameters=_PARAMETERS)

    def facts(self, *data: Any, **keywords: Any) -> dict[str, Any]:
        """Add the distribution and the forms of the effects."""
        forms = sorted(
            f"{name}: {form}" for name, form in (self.effects or {}).items() if form != "linear"
        )
        return super().facts() | {"distribution": self.distribution, "effects": forms}

    def check_belief(self, belief: Life) -> None:
        """Refuse a threshold, and a second prior for the same thing."""
        if belief.threshold is not None or "scale" in self.priors:
            raise ValueError(
                "A prior of life for lifetimes has no threshold, and replaces that of 'scale'."
            )

    def check(
        self,
        lifetimes: Lifetimes,
        covariates: Covariates | None = None,
        starts: Starts | None = None,
    ) -> ExposedLives:
        """Take the lives, and any covariates."""
        check_data("lifetimes", lifetimes, Lifetimes)
        covariates = covariates_of(lifetimes, covariates)
        if covariates is None and self.effects:
            raise DataError("The model has effects, so give covariates as well as lifetimes.")
        if covariates is not None:
            covariates.doubt_temperature_units(self.effects)
        lives = self._exposed(lifetimes, covariates, starts_of(lifetimes, covariates, starts))
        modes.check_prior_names(self.priors, modes.competing(lifetimes), list(lives.effects))
        return lives

    def problem(self, lives: ExposedLives, use_likelihood: bool) -> Problem:
        """Prepare the lives for exposure.stan."""
        if each := self._by_mode(lives):  # no one run serves them, but their priors can be read
            if use_likelihood:
                _refuse_one_run()
            problems = {mode: model.problem(own, False) for mode, (model, own) in each.items()}
            priors = modes.joined_priors({mode: one.priors for mode, one in problems.items()})
            return replace(next(iter(problems.values())), priors=priors, start=_refuse_one_run)
        posed = ExposureProblem(
            lives, self._priors_for(lives.lifetimes), use_likelihood, self.priors.get(LIFE)
        )
        return posed.problem(posed.shortcut())

    def estimate(self, lives: ExposedLives) -> Estimated:
        """Maximise the exact likelihood."""
        found = {}
        for mode, (_, own) in self._by_mode(lives).items():
            with modes.naming(mode):
                found[mode] = maximum_likelihood(own)
        return modes.joined_estimate(found, lives.context) if found else maximum_likelihood(lives)

    def run(self, data: ExposedLives, options: SamplerOptions) -> Record:
        """Sample the posterior, for one mode of failure at a time."""
        records = {}
        for place, (mode, (model, own)) in enumerate(self._by_mode(data).items()):
            with modes.naming(mode):
                records[mode] = model.run(
                    own, options | {"seed": modes.mode_seed(options["seed"], place)}
                )
        if not records:
            return super().run(data, options)
        return modes.joined_record(records, data.context, options["seed"])

    def of_mode(self, mode: str, effects: list[str]) -> CumulativeExposureModel:
        """Return this model with the priors of one mode."""
        return replace(self, priors=modes.priors_of_mode(self.priors, mode, effects))

    def law(self, record: Record) -> ExposureLaw:
        """Return the draws of the distribution and of the effects."""
        if "mode" in record.posterior.dims:
            raise AttributeError("Each mode of failure has a law of its own: see fit.modes.")
        return ExposureLaw.of(record, self.lives_of(record))

    def lives_of(self, record: Record) -> ExposedLives:
        """Return the data that a fit was made from."""
        lifetimes = Lifetimes.from_dataset(record.data["lifetimes"])
        return self._exposed(lifetimes, record.covariates, record.starts)

    def _by_mode(
        self, lives: ExposedLives
    ) -> dict[str, tuple[CumulativeExposureModel, ExposedLives]]:
        """Return each mode's model and data, if several compete."""
        if not modes.competing(lives.lifetimes):
            return {}
        return {
            mode: (self.of_mode(mode, list(lives.effects)), replace(lives, lifetimes=own))
            for mode, own in lives.lifetimes.by_mode().items()
        }

    def _priors_for(self, lifetimes: Lifetimes) -> PriorTable:
        """Widen the default prior of the scale if that lies far beyond the failures.

        The scale exceeds the failures' ages by a factor of about (units / failures) ** sigma, and
        their log ages have an sd of about sigma. In a large fleet, a fixed width would hold sigma
        down.
        """
        counts = lifetimes.count[lifetimes.failed]
        if counts.sum() < 3:
            return self.prior_table
        sigma = np.cov(np.log(lifetimes.time[lifetimes.failed]), fweights=counts) ** 0.5
        distance = float(sigma * np.log(lifetimes.count.sum() / counts.sum()))
        default = LogNormal(3, max(4, round(1.5 * (distance - 1))))
        scale = replace(_PARAMETERS["scale"], default=default)
        return PriorTable(_PARAMETERS | {"scale": scale}, self.prior_table.given)

    def _exposed(
        self, lifetimes: Lifetimes, covariates: Covariates | None, starts: Floats | None
    ) -> ExposedLives:
        every = dict.fromkeys(() if covariates is None else covariates.names, "linear")
        effects = every if self.effects is None else dict(self.effects)
        return ExposedLives(self.distribution, effects, lifetimes, covariates, starts)


def _refuse_one_run(*_: Any) -> NoReturn:
    raise ValueError(
        "Each mode of failure has a run of its own, so ask this of one of lifetimes.by_mode()."
    )
