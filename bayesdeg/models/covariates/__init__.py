"""The seasonal vector autoregression of weather or usage (Hong et al. 2015, Section 6)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bayesdeg.conditions.covariates import fitted_covariates
from bayesdeg.core.classical import Estimated
from bayesdeg.core.model import Model
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record
from bayesdeg.data import Covariates
from bayesdeg.data.histories import Starts, read_starts
from bayesdeg.errors import check_choice, check_count, check_data, check_positive
from bayesdeg.models.covariates.fit import ClassicalCovariateFit, CovariateFit
from bayesdeg.models.covariates.problem import ProcessForm, covariates_problem, two_step_estimate
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.autoregression import Autoregression
from bayesdeg.priors import Normal

# Defaults are for standardised records, and for time in spans of the records.
_PARAMETERS = {
    "mean": Parameter(
        Normal(0, 2),
        "level over the seasons",
        positive=False,
        vector=True,
        tied=("origin of the trend",),
    ),
    "trend": Parameter(Normal(0, 3), "change per unit of time", positive=False, vector=True),
    "sd": Parameter(Normal(0, 1.5), "spread about the seasonal mean", vector=True, spread=True),
    "sd_level": Parameter(
        Normal(0, 1.5), "spread of level between units", vector=True, spread=True
    ),
}

_Records = tuple[Covariates, Floats | None]  # with the units' starts


@dataclass(frozen=True, kw_only=True)
class CovariateModel(Model[CovariateFit, ClassicalCovariateFit]):
    """Weather or usage as a seasonal vector autoregression (Hong et al. 2015, Section 6).

    Its fit serves other models as ``future=``. With a history for each unit, every unit has a
    random level of its own.

    ``fit(covariates, starts=None)`` takes evenly spaced records, which may have gaps. For histories
    by unit, ``starts`` is a dict of each unit's calendar time at age 0. Seasons and trend then
    follow the calendar, and otherwise the unit's age. ``fit_classical`` is the paper's two steps.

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

    program = "covariates"
    fit_class = CovariateFit
    classical_class = ClassicalCovariateFit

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

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        return {name: one for name, one in _PARAMETERS.items() if self.trend or name != "trend"}

    def facts(self, covariates: Covariates, starts: Starts | None = None) -> dict[str, Any]:
        """Add the records' times, from which a trend's level is counted."""
        times = repr([covariates.time.min().item(), covariates.time.max().item()])
        return super().facts() | {"origin of the trend": times if self.trend else "none"}

    def check(self, covariates: Covariates, starts: Starts | None = None) -> _Records:
        """Take the records, and any starts."""
        if check_data("covariates", covariates, Covariates).on_calendar and starts is not None:
            raise ValueError("These covariates are already on the calendar: leave out starts.")
        return covariates, read_starts(starts, covariates.units, covariates.provenance)

    def problem(self, data: _Records, use_likelihood: bool) -> Problem:
        """Prepare the records for covariates.stan."""
        covariates, starts = data
        return covariates_problem(
            self.form(covariates), covariates, starts, self.prior_table, use_likelihood
        )

    def estimate(self, data: _Records) -> Estimated:
        """Fit the seasons, and then the autoregression."""
        covariates, starts = data
        return two_step_estimate(self.form(covariates), covariates, starts)

    def law(self, record: Record) -> Autoregression:
        """Return the draws of the process."""
        covariates = fitted_covariates(record)
        parameters = self.form(covariates).unlabel(record.draws, len(covariates.units) > 1)
        step = float(record.constants["step"])
        centre = float(record.constants["centre"])
        return Autoregression(parameters, step, self.period, self.trend, centre)

    def form(self, covariates: Covariates) -> ProcessForm:
        """Return these settings as they apply to some records."""
        return ProcessForm(
            covariates.names, self.period, self.lags, self.seasonal_variance, self.trend
        )
