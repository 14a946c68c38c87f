"""What every fitted model offers."""

from __future__ import annotations

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core import diagnostics as checks
from bayesdeg.core.checks import Check, check_table, faults, warn_of
from bayesdeg.core.contents import ReportContents
from bayesdeg.core.inference_data import (
    Observations,
    by_point,
    draw_groups,
    inference_data,
)
from bayesdeg.core.parameters import Parameter, stem_of
from bayesdeg.core.questions import Question
from bayesdeg.core.record import Record, write_record
from bayesdeg.errors import ConvergenceWarning, collecting_warnings, counted, warn
from bayesdeg.files import PathLike
from bayesdeg.life.bootstrap import BootstrapLife
from bayesdeg.life.distribution import LifeDistribution
from bayesdeg.numerics.arrays import MOST_ELEMENTS, Ints, check_size, spaced
from bayesdeg.numerics.intervals import DrawsTable, bootstrap_table, interval_table
from bayesdeg.priors import Normal, Prior

_FORMAT: dict[str, Any] = {
    "float_format": "{:.4g}".format,
    "formatters": {"ess": "{:.0f}".format, "r_hat": "{:.3f}".format},
    "na_rep": "-",
    "index_names": False,
}

_Model = TypeVar("_Model", bound="Settings")
_Law = TypeVar("_Law")
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Settings(Protocol):
    """What any fit asks of its ``Model``."""

    @property
    def priors(self) -> Mapping[str, Prior]:
        """The user's priors."""

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""

    def law(self, record: Record) -> object:
        """Turn the draws into the object that does the mathematics."""

    def describe(self) -> str:
        """Write the call that makes the model."""

    def encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""


class Fit(ABC, Generic[_Model, _Law]):
    """A model's posterior draws, with the data that they came from.

    A model's ``fit`` method and ``bayesdeg.load`` make it. It needs no Stan engine.

    Attributes
    ----------
    model
        The settings that were fitted.
    seed : int
        Fixes the draws and every prediction. It is chosen and kept if none was given.
    engine : str
        The engine that sampled.
    versions : dict
        The versions of bayesdeg and of the engine at that time.
    """

    questions: ClassVar[tuple[str, ...]] = ()  # the predictions that reports and commands can ask

    def __init__(self, model: _Model, record: Record) -> None:
        self.model = model
        self.record = record
        self.seed: int = record.run["seed"]
        self.engine: str = record.run["engine"]
        self.versions: dict[str, str] = dict(record.run["versions"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the parameters, in the data's units after any transform.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By parameter: ``estimate`` (the median), ``sd``, ``lower``, ``upper``, ``ess`` (the
            smaller of bulk and tail) and ``r_hat``. A parameter that the data fix has neither.
        """
        names, draws = self.record.elements
        pooled = draws.reshape(-1, len(names))
        table = interval_table(pooled, names, level)
        table.insert(1, "sd", (pooled - pooled[0]).std(axis=0, ddof=1))
        return table.join(self._mixing)

    @cached_property
    def diagnostics(self) -> checks.Diagnostics:
        """Checks of the sampler: ``ok``, ``method``, ``min_ess``, ``pareto_k`` and others."""
        return checks.diagnose(self._mixing, self.record)

    def check(self, threshold: Any = None) -> pd.DataFrame:
        """Set the fit beside its own data.

        Warnings, the printout and the report all come from these checks.

        Parameters
        ----------
        threshold : float, str or callable, optional
            For repeated readings: also compare the life distribution with the observed crossings.
            Without one, or if few units reached it, a level that most did reach stands in.

        Returns
        -------
        DataFrame
            By check: whether it is ``ok``, its ``finding``, and if it failed the ``remedy``.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> list(bd.FrailtyModel().fit(paths, seed=1).check(4))
        ['ok', 'finding', 'remedy']
        """
        found = [*self.sampler_checks(), *self.quick_checks(), *self.life_checks(threshold)]
        return check_table(found)

    def prior_summary(self) -> pd.DataFrame:
        """Return the priors that were used, in the data's units after any transform.

        Returns
        -------
        DataFrame
            By parameter: the ``prior``, its ``source`` ("default" or "user") and the parameter's
            ``meaning``.
        """
        parameters = self.model.parameters()
        rows = {}
        for name, prior in self.record.priors.items():
            parameter = parameters[stem_of(name)]
            cut = ", above 0" if parameter.positive and isinstance(prior, Normal) else ""
            source = "user" if {name, stem_of(name)} & set(self.model.priors) else "default"
            rows[name] = (f"{prior}{cut}", source, parameter.meaning)
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "source", "meaning"])
        return table.rename_axis("parameter")

    def posterior_predictive(self) -> xr.DataArray:
        """Simulate the data again from each draw, in the measured units.

        On the result of ``model.prior_predictive`` these are draws from the prior.

        Returns
        -------
        DataArray
            By chain, draw and data point.
        """
        fit = self._within_memory(self.observations.observed.size)
        outcome = fit.observations
        return by_point(
            fit.record, outcome.replicate(self.record.streams("replicate")), outcome.observed
        )

    def log_likelihood(self) -> xr.DataArray:
        """Return each draw's log density of each data point, in the measured units.

        Returns
        -------
        DataArray
            By chain, draw and point. Its attribute ``point`` says what one is.
        """
        outcome = self.observations
        terms = outcome.labels
        fit = self._within_memory(terms.size)
        values = fit.observations.log_likelihood()
        return by_point(fit.record, values, terms).assign_attrs(point=outcome.point)

    @cached_property
    def idata(self) -> Any:
        """The draws as the installed ArviZ wants them. It is built on first use.

        Predictive draws and the pointwise log likelihood are left out, with a warning, if
        each would pass 400 MB. Their own methods still give them.
        """
        return inference_data(self)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which ``bayesdeg.load`` opens.

        Parameters
        ----------
        path : path
            If saving fails, any file that is there stays as it was.
        """
        write_record(path, type(self.model).__name__, self.model.encode(), self.record)

    def report(
        self,
        path: PathLike,
        threshold: Any = None,
        *,
        level: float = 0.95,
        title: str | None = None,
        bootstrap: int | None = None,
        **keywords: Any,
    ) -> None:
        """Write one HTML page that works offline: the answers, their checks, and their basis.

        Parameters
        ----------
        path : path
        threshold : float, str or callable
            Needed by every model of a measured value.
        level : float
            The probability of the intervals.
        title : str, optional
        bootstrap : int, optional
            Add the frequentist fit, with this many replicates; 0 gives estimates alone.
        **keywords
            Those of the fit's predictions, such as ``units``, ``future``, ``stress`` and ``life``.
            ``planned_cost`` and ``failure_cost``, with any ``risk``, add when to replace and to
            inspect. ``assurance=(age, reliability)`` adds that target's, and ``replace=True``
            counts the failures of replacements too.
        """
        from bayesdeg.report import write_report

        question = Question(self, {"threshold": threshold, **keywords}, level)
        write_report(question, path, title, bootstrap)

    def __repr__(self) -> str:
        table = self.record.brief(self.summary()).to_string(**_FORMAT)
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        title, *rest = map(html.escape, self._heading())
        heading = "<br>".join([f"<strong>{title}</strong>", *rest])
        table = self.record.brief(self.summary()).to_html(border=0, **_FORMAT)
        return f"<div><p>{heading}</p>{table}</div>"

    # What a kind of fit supplies.

    @property
    @abstractmethod
    def data(self) -> Any:
        """The data that were fitted."""

    @property
    @abstractmethod
    def observations(self) -> Observations:
        """The data as the likelihood sees them."""

    @abstractmethod
    def describe(self) -> list[str]:
        """Say in a line or two what was fitted."""

    @abstractmethod
    def report_contents(self, question: Question) -> ReportContents:
        """Give a report its answers and figures."""

    def main_table(self, question: Question) -> pd.DataFrame:
        """Return what ``bayesdeg predict`` writes by default."""
        return question.ask("remaining_life").summary(question.level)

    @property
    def inputs(self) -> tuple[Any, ...]:
        """The arguments that fit the same data again."""
        return (self.data,)

    @property
    def definitions(self) -> dict[str, Any]:
        """The settings that may bear on what a parameter means, as the data settled them."""
        settings = self.model.encode()
        del settings["priors"]
        if "stress" in self.record.posterior.dims:
            settings["acceleration"] = self.record.constants.attrs["acceleration"]
        if "direction" in settings:
            settings["direction"] = int(self.record.constants["sign"])
        return settings

    @property
    def arviz_observations(self) -> Observations:
        """The observations for ``idata``. ArviZ gives each the same weight."""
        return self.observations

    def arviz_draws(self) -> dict[str, xr.Dataset]:
        """Return the groups of ``idata`` that hold the draws, and any constants among them."""
        return draw_groups(self.record, self.model.parameters())

    @property
    def draw_order(self) -> Ints | None:
        """The order in which ``idata`` lays the draws out as one chain, if they come of none."""
        return np.arange(self.record.count) if self.record.approximate else None

    @property
    def periods(self) -> dict[str, float]:
        """The period of each parameter that lies on a circle."""
        return {}

    # What it can use.

    @cached_property
    def law(self) -> _Law:
        """The draws as the model's mathematics wants them."""
        return cast(_Law, self.model.law(self.record))

    @cached_property
    def replicates(self) -> Self | None:
        """The fit of a point estimate's bootstrap replicates, if it has any."""
        record = self.record.replicates
        return None if record is None else type(self)(self.model, record)

    @property
    def source(self) -> str:
        """Where predictions come from, as plots say it."""
        if self.record.classical:
            return "plug-in"
        return "prior" if self.record.prior_only else "posterior"

    def sampler_checks(self) -> list[Check]:
        """Check the run, if there was one."""
        if self.record.classical:
            return []
        found = self.diagnostics
        if found.ok:
            return [Check("sampler", f"The diagnostics are {found}.")]
        return [Check("sampler", *checks.advice(found, self._mixing), ConvergenceWarning)]

    def quick_checks(self) -> list[Check]:
        """Return the checks against the data that every new fit runs, and warns of."""
        return []

    def life_checks(self, threshold: Any) -> list[Check]:
        """Return the checks that take a prediction."""
        if threshold is not None:
            raise ValueError(f"A fit of {type(self.model).__name__} checks no threshold.")
        return []

    def warn_of_faults(self) -> None:
        """Warn of what a new fit's checks found."""
        warn_of([*self.sampler_checks(), *self.quick_checks()])

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        return checks.mixing_table(self.record)

    def _within_memory(self, points: int) -> Self:
        """Return this fit, thinned if its draws of so many points would need over 2 GB."""
        record, posterior = self.record, self.record.posterior
        if record.count * points <= MOST_ELEMENTS:
            return self
        check_size("simulation", posterior.sizes["chain"] * points, "Fit fewer data.")
        kept = spaced(posterior.sizes["draw"], MOST_ELEMENTS // points // posterior.sizes["chain"])
        warn(f"To fit in memory, this has only {len(kept)} draws of each chain.", UserWarning)
        return type(self)(self.model, replace(record, posterior=posterior.isel(draw=kept)))

    def describe_run(self) -> str:
        """Say in a few words where the draws came from."""
        sizes = self.record.posterior.sizes
        if self.record.approximate:
            return (
                f"{self.record.count} draws on {self.engine} from the Laplace approximation, "
                "corrected by importance sampling"
            )
        return f"NUTS, {counted(sizes['chain'], 'chain')} of {sizes['draw']} draws on {self.engine}"

    def _heading(self) -> list[str]:
        kind = "prior only" if self.record.prior_only else "posterior"
        if self.record.approximate:
            kind = f"approximate {kind}"
        return [
            f"{self.model.describe()}: {kind}",
            *self.describe(),
            f"{self.describe_run()}, seed {self.seed}",
            f"Diagnostics {self.diagnostics}",
            *faults(self.quick_checks()),
            "Medians and 95% intervals; summary() has every parameter",
        ]


def with_bootstrap(method: _Method) -> _Method:
    """Mark a fit's method whose intervals show the uncertainty of the parameters alone.

    On a posterior this changes nothing. A point estimate has no spread of its own, so the same
    question goes to its bootstrap replicates, whose answer gives the intervals: percentiles, or
    bias-corrected ones if the fit's are. The method returns a ``LifeDistribution`` or a
    ``DrawsTable``, which reaches the user as a plain DataFrame.
    """

    @wraps(method)
    def answer(fit: Fit, /, *args: Any, **keywords: Any) -> Any:
        point = method(fit, *args, **keywords)
        estimation = fit.record.estimation
        if estimation is None:
            return pd.DataFrame(point) if isinstance(point, DrawsTable) else point
        replicates = None
        if fit.replicates is not None:
            with collecting_warnings():  # the point estimate has given them already
                replicates = method(fit.replicates, *args, **keywords)
        if isinstance(point, LifeDistribution):
            return BootstrapLife(point, replicates, estimation.bias_corrected)
        return bootstrap_table(point, replicates, estimation.bias_corrected)

    answer.uses_bootstrap = True  # type: ignore[attr-defined]
    return cast(_Method, answer)
