"""The covariate model's settings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Unpack

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates
from bayesdeg.data.histories import Starts, read_starts
from bayesdeg.errors import check_choice, check_count, check_data, check_positive
from bayesdeg.models.bootstrap import BootstrapOptions, classical_fit
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.covariates.classical import estimate
from bayesdeg.models.covariates.fit import CovariateFit
from bayesdeg.models.covariates.problem import covariates_problem
from bayesdeg.models.model import Model
from bayesdeg.models.prior_table import Slot
from bayesdeg.models.sampling import SamplerOptions
from bayesdeg.priors import Normal

# Defaults are for standardised records, and for time in spans of the records.
_SLOTS = {
    "mean": Slot(Normal(0, 2), "level over the seasons", positive=False, vector=True),
    "trend": Slot(Normal(0, 3), "change per unit of time", positive=False, vector=True),
    "sd": Slot(Normal(0, 1.5), "spread about the seasonal mean", vector=True),
    "sd_level": Slot(Normal(0, 1.5), "spread of level between units", vector=True),
}


@dataclass(frozen=True, kw_only=True)
class CovariateModel(Model):
    """Weather or usage as a seasonal vector autoregression (Hong et al. 2015, Section 6).

    Its fit serves other models as ``future=``. With a history for each unit, every unit has a
    random level of its own.

    Parameters
    ----------
    period : float, optional
        The length of the seasonal cycle in the data's time unit, such as 365 for days.
    lags : int
        How many earlier records the errors depend on; 0 makes them independent.
    seasonal_variance : list of str
        The covariates whose spread also follows the seasons.
    trend : bool
        Add a straight line in time, which forecasts extend.
    priors : dict, optional
        As for ``FrailtyModel``. "mean" sets every covariate's prior, and "mean[UV]" one.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> weather = bd.datasets.simulate_weather(730, seed=1)
    >>> fit = bd.CovariateModel(period=365).fit(weather, seed=1)
    >>> next_month = fit.simulate(steps=30, draws=100)
    """

    period: float | None = None
    lags: int = 1
    seasonal_variance: Sequence[str] = ()
    trend: bool = False

    def __post_init__(self) -> None:
        names = self.seasonal_variance
        names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
        object.__setattr__(self, "seasonal_variance", names)
        if self.period is not None:
            check_positive("period", self.period)
        elif names:
            raise ValueError("seasonal_variance needs a period, such as period=365.")
        check_count("lags", self.lags, 0)
        check_choice("trend", self.trend, [False, True])
        super().__post_init__()

    def fit(
        self,
        covariates: Covariates,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> CovariateFit:
        """Sample the posterior.

        Parameters
        ----------
        covariates : Covariates
            Evenly spaced records, which may have gaps.
        starts : dict, optional
            For histories by unit: each unit's calendar time at age 0. Seasons and trend then
            follow the calendar, and otherwise the unit's age.
        **options
            As for ``FrailtyModel.fit``.
        """
        data = self._check(covariates, starts)
        return CovariateFit._sample(self, partial(covariates_problem, self, *data, True), options)

    def prior_predictive(
        self,
        covariates: Covariates,
        starts: Starts | None = None,
        **options: Unpack[SamplerOptions],
    ) -> CovariateFit:
        """Sample the prior. The result answers the same questions as a fit."""
        data = self._check(covariates, starts)
        return CovariateFit._sample(self, partial(covariates_problem, self, *data, False), options)

    def fit_classical(
        self,
        covariates: Covariates,
        starts: Starts | None = None,
        **options: Unpack[BootstrapOptions],
    ) -> ClassicalFit:
        """Fit in the paper's two steps, with the options of ``FrailtyModel.fit_classical``."""
        return classical_fit(
            self, CovariateFit, estimate(self, *self._check(covariates, starts)), options
        )

    def _check(self, covariates: Covariates, starts: Starts | None) -> _Data:
        if check_data("covariates", covariates, Covariates)._on_calendar and starts is not None:
            raise ValueError("These covariates are already on the calendar: leave out starts.")
        return covariates, read_starts(starts, covariates.units, covariates._how)

    def _slots(self) -> dict[str, Slot]:
        return {name: slot for name, slot in _SLOTS.items() if self.trend or name != "trend"}


_Data = tuple[Covariates, Floats | None]
