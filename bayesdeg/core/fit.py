"""What every fitted model offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core import diagnostics as checks
from bayesdeg.core.beliefs import belief_density
from bayesdeg.core.carrying import posterior_as_priors
from bayesdeg.core.checks import Check, check_table, faults, record_checks, warn_of
from bayesdeg.core.contents import ReportContents
from bayesdeg.core.inference_data import (
    Observations,
    by_point,
    draw_groups,
    inference_data,
)
from bayesdeg.core.parameters import LIFE, Parameter, stem_of
from bayesdeg.core.questions import Question
from bayesdeg.core.record import Record, write_record
from bayesdeg.core.sensitivity import log_priors, sensitivity
from bayesdeg.display import PARAMETERS, Printout, Shown
from bayesdeg.errors import ConvergenceWarning, check_positive, collecting_warnings, counted, warn
from bayesdeg.files import PathLike
from bayesdeg.life.bootstrap import BootstrapLife
from bayesdeg.life.distribution import LifeDistribution
from bayesdeg.numerics.arrays import MOST_ELEMENTS, Floats, Ints, check_size, spaced
from bayesdeg.numerics.intervals import DrawsTable, bootstrap_table, interval_table
from bayesdeg.priors import Normal, life_name

_Model = TypeVar("_Model", bound="Settings")
_Law = TypeVar("_Law")
_Method = TypeVar("_Method", bound=Callable[..., Any])


class Settings(Protocol):
    """What any fit asks of its ``Model``."""

    has_free_shape: ClassVar[bool]

    @property
    def priors(self) -> Mapping[str, Any]:
        """The user's priors."""

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""

    def facts(self, *data: Any, **keywords: Any) -> dict[str, Any]:
        """Return what the meaning of some parameters rests on."""

    def law(self, record: Record) -> object:
        """Turn the draws into the object that does the mathematics."""

    @property
    def saved_name(self) -> str:
        """The model's class, as files name it."""

    def describe(self) -> str:
        """Write the call that makes the model."""

    def encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""


class Fit(Shown, ABC, Generic[_Model, _Law]):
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
    program : str or None
        The text of the edited Stan program that sampled, if it was not the model's own.
    """

    questions: ClassVar[tuple[str, ...]] = ()  # the predictions that reports and commands can ask

    def __init__(self, model: _Model, record: Record) -> None:
        self.model = model
        self.record = record
        self.seed: int = record.run["seed"]
        self.engine: str = record.run["engine"]
        self.versions: dict[str, str] = dict(record.run["versions"])
        self.program: str | None = record.run.get("program")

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
        found = [*self.sampler_checks(), *record_checks(self.record), *self.quick_checks()]
        return check_table([*found, *self.life_checks(threshold)])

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
            given = self.model.priors.get(name, self.model.priors.get(stem_of(name)))
            rows[name] = (
                f"{prior}{cut}",
                "user" if given == prior else "default",
                parameter.meaning,
            )
        if LIFE in self.model.priors:
            rows[LIFE] = (str(self.model.priors[LIFE]), "user", "a new unit's life")
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "source", "meaning"])
        return table.rename_axis("parameter")

    def prior_sensitivity(self, threshold: Any = None, **keywords: Any) -> pd.DataFrame:
        """Return how much the parameters, B10 and the median life owe to the priors.

        It covers the priors in ``prior_summary()``, and needs no refit.

        Parameters
        ----------
        threshold : float or str, optional
            For a measured value, the life needs one.
        **keywords
            Others of ``failure_time``, such as ``stress``.

        Returns
        -------
        DataFrame
            By quantity: its ``estimate``; the ``shift``, in posterior standard deviations, if the
            priors counted twice; the ``prior_share`` of its precision, from 0 to 1; and whether
            it is ``sensitive``, as either is over 0.25.
        """
        record = self.record
        priors = log_priors(record, self.model.parameters())
        density = np.sum(list(priors.values()), axis=0)
        if LIFE in self.model.priors:
            density += belief_density(self.model.priors[LIFE], self.believed_lives())
        names, draws = record.elements
        quantities = {name: (draws[..., names.get_loc(name)].ravel(), density) for name in priors}
        question = Question(self, {"threshold": threshold, **keywords})
        if question.keywords or question.can_answer("failure_time"):
            lives = question.ask("failure_time").invert(np.array([0.1, 0.5]))
            for p, own in zip((0.1, 0.5), lives.T, strict=True):
                quantities[life_name(p)] = own, density[spaced(len(density), len(own))]
        return sensitivity(quantities)

    def as_priors(self, widen: float = 1.0) -> dict[str, Any]:
        """Return this posterior as the priors of a later fit, of other units.

        Each parameter gets a prior of its own, so their correlations are lost. One whose meaning
        rests on the test's duration, range or stresses is used only if the later test's are alike.

        Parameters
        ----------
        widen : float
            Multiplies every prior's sd, for doubt that the later units are like these.

        Returns
        -------
        dict
            For a model's ``priors``.

        Warns
        -----
        UserWarning
            If the model's paths have a shape that priors cannot carry.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> earlier, later = (bd.datasets.simulate_frailty(units=8, seed=k).paths for k in (1, 2))
        >>> priors = bd.ParametricPathModel("exponential").fit(earlier, seed=1).as_priors(widen=2)
        >>> fit = bd.ParametricPathModel("exponential", priors=priors).fit(later.until(0.5), seed=1)
        """
        check_positive("widen", widen)
        model = self.model
        if model.has_free_shape:
            warn(
                f"These priors do not carry the paths' shape, which {model.describe()} learns "
                "afresh. For that, use a ParametricPathModel, or fit both tests' units together.",
                UserWarning,
            )
        return posterior_as_priors(
            self.record, model.parameters(), model.facts(*self.inputs), widen
        )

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
        write_record(path, self.model.saved_name, self.model.encode(), self.record)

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
            counts the failures of replacements too. ``as_of`` and ``within`` give a work list.
            ``plans`` takes the result of ``compare_plans``.
            ``purpose`` ("qualification" or "fleet"), ``sections``, ``times``, ``horizons``,
            ``labels`` and ``appendix`` suit the page to its reader.
        """
        from bayesdeg.report import write_report

        question = Question(self, {"threshold": threshold, **keywords}, level)
        write_report(question, path, title, bootstrap)

    def printout(self) -> Printout:
        """Show the data, the run, any faults, and the main parameters."""
        return Printout(self._heading(), self.record.brief(self.summary()), layout=PARAMETERS)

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
        warn_of([*self.sampler_checks(), *record_checks(self.record), *self.quick_checks()])

    def believed_lives(self) -> Floats:
        """Return each draw's value of the quantile that the model's prior of life is about."""
        raise NotImplementedError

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
            *faults([*record_checks(self.record), *self.quick_checks()]),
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
