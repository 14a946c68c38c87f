"""Frequentist fits: an estimator's bootstrap, and a result that answers as a posterior does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial, wraps
from operator import attrgetter
from typing import Any, Concatenate, ParamSpec, Protocol, TypedDict, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtr, ndtri

from bayesdeg.core.fit import Fit
from bayesdeg.core.outline import Basis, Question, Section, Table
from bayesdeg.core.parameters import stem_of
from bayesdeg.core.record import Context, Estimation, Record
from bayesdeg.errors import ConvergenceWarning, check_count, check_keywords, warn
from bayesdeg.files import PathLike
from bayesdeg.numerics.arrays import Floats, Labelled
from bayesdeg.numerics.intervals import tails
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.parallel import run_tasks
from bayesdeg.version import __version__

# From the name of an attribute of estimates, such as "noise.sigma", to (1, estimate, ...).
Stacked = Callable[[str], Floats]

_COPIES = 1000  # of the point estimate, as draws for predictions that simulate
_BATCH = 20  # replicates in a task

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BootstrapOptions(TypedDict, total=False):
    """The keywords that every model's ``fit_classical`` takes."""

    bootstrap: int
    seed: int | None
    executor: Executor | None
    progress: bool


class Resampler(Protocol):
    """An estimator with its data. It must pickle."""

    def replicate(self, fit: Any, rng: np.random.Generator) -> Any:
        """Estimate again from one bootstrap sample."""


@dataclass(frozen=True)
class Estimated:
    """A point estimate, with all that a bootstrap and predictions need."""

    method: str
    resampler: Resampler
    estimate: Any
    label: Callable[[Stacked], Labelled]  # restates estimates as the posterior's variables
    context: Context
    bias_corrected: bool = False
    log_likelihood: float | None = None
    selection: pd.DataFrame | None = None  # the AIC of each candidate

    def as_draws(self, estimates: list[Any]) -> xr.Dataset:
        """Lay estimates out as one chain of a posterior."""

        def stacked(name: str) -> Floats:
            return np.array([list(map(attrgetter(name), estimates))])

        return self.context.gather(self.label(stacked))


def check_bootstrap(given: BootstrapOptions) -> BootstrapOptions:
    """Fill in the defaults, choose a seed if there is none, and refuse what cannot work."""
    check_keywords(given, BootstrapOptions.__annotations__)
    defaults: BootstrapOptions = {"bootstrap": 0, "executor": None, "progress": True}
    options = defaults | given | {"seed": resolve_seed(given.get("seed"))}
    check_count("bootstrap", options["bootstrap"], 0)
    return options


def run_bootstrap(found: Estimated, options: BootstrapOptions) -> Record:
    """Run any replicates, with options that ``check_bootstrap`` returned."""
    count, seed = int(options["bootstrap"]), resolve_seed(options["seed"])
    batches = [range(first, min(first + _BATCH, count)) for first in range(0, count, _BATCH)]
    task = partial(_replicates, found.resampler, found.estimate, seed)
    bar = "Bootstrap" if count and options["progress"] else None
    results = [one for batch in run_tasks(task, batches, options["executor"], bar) for one in batch]
    good = [result for result in results if not isinstance(result, str)]
    if len(good) < count:
        reasons = Counter(result for result in results if isinstance(result, str))
        warn(
            f"{count - len(good)} of {count} bootstrap replicates failed and are left out, so the "
            f"intervals may be too narrow. Most often: {reasons.most_common(1)[0][0]}",
            ConvergenceWarning,
        )
    estimation = Estimation(
        found.method,
        count,
        count - len(good),
        found.bias_corrected,
        found.log_likelihood,
        found.selection,
        found.as_draws(good) if len(good) > 1 else None,
    )
    versions = {"bayesdeg": __version__}
    run = {"seed": seed, "prior_only": False, "engine": "classical", "versions": versions}
    point, context = found.as_draws([found.estimate] * _COPIES), found.context
    return Record(point, xr.Dataset(), context.constants, context.data, {}, run, estimation)


def _replicates(resampler: Resampler, estimate: Any, seed: int, numbers: range) -> list[Any]:
    """Return each replicate's estimate, or the reason why it has none."""
    results = []
    for number in numbers:
        try:
            results.append(resampler.replicate(estimate, stream(seed, "bootstrap", str(number))))
        except (ValueError, RuntimeError) as error:  # NumPy's and SciPy's failures are these too
            results.append(str(error))
    return results


def same_as(
    method: Callable[Concatenate[Any, _Arguments], _Result],
) -> Callable[Concatenate[ClassicalFit, _Arguments], _Result]:
    """Give a classical fit a method of its Bayesian twin, which then runs on the estimates."""

    @wraps(method)
    def ask(
        self: ClassicalFit, /, *args: _Arguments.args, **keywords: _Arguments.kwargs
    ) -> _Result:
        return getattr(self.point, method.__name__)(*args, **keywords)

    return ask


class ClassicalFit:
    """The result of a model's ``fit_classical``.

    It has its Bayesian twin's predictions and plots. Intervals of parameters and of a population's
    life come from the bootstrap, and are NaN without one. Those of single units and of counts
    plug the estimates in, and so ignore their uncertainty.

    Attributes
    ----------
    model, seed, versions
        As for a Bayesian fit.
    method : str
    bootstrap, failed : int
        How many replicates were run, and how many of them gave no estimate.
    log_likelihood : float or None
        Its maximum, on the scale of any transform, for estimators that have one.
    selection : DataFrame or None
        The AIC of each set of knots that was tried.
    """

    def __init__(self, point: Any) -> None:
        self.point, self.record = point, point.record  # a Fit of the estimates
        self.model, self.seed, self.versions = point.model, point.seed, point.versions
        self.questions = point.questions
        estimation: Estimation = point.record.estimation
        self.method, self.log_likelihood = estimation.method, estimation.log_likelihood
        self.bootstrap, self.failed = estimation.bootstrap, estimation.failed
        self.selection, self._corrected = estimation.selection, estimation.bias_corrected

    save = same_as(Fit.save)
    describe = same_as(Fit.describe)
    outline = same_as(Fit.outline)
    main_table = same_as(Fit.main_table)

    @property
    def data(self) -> Any:
        """The data that were fitted."""
        return self.point.data

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates, in the data's units after any transform.

        Parameters
        ----------
        level : float
            The confidence of the interval.

        Returns
        -------
        DataFrame
            By parameter: the ``estimate``, and the bootstrap's ``sd``, ``lower`` and ``upper``.
        """
        (names, draws), ends = self.record.elements, ndtri(tails(level))
        table = pd.DataFrame({"estimate": draws[0, 0]}, names)
        table[["sd", "lower", "upper"]] = np.nan
        if self.record.replicates is None:
            return table
        for name, values in zip(names, self.record.replicates.elements[1][0].T, strict=True):
            if "unit" in self.record.posterior[stem_of(name)].dims:
                continue  # a replicate's units are new ones
            bias = 0.0
            if self._corrected:
                balance = np.sum(np.sign(table.at[name, "estimate"] - values)) / (len(values) + 1)
                bias = ndtri((balance + 1) / 2)
            table.loc[name, ["lower", "upper"]] = np.quantile(values, ndtr(2 * bias + ends))
            table.at[name, "sd"] = values.std(ddof=1)
        return table

    def report(
        self,
        path: PathLike,
        threshold: Any = None,
        *,
        level: float = 0.95,
        title: str | None = None,
        **keywords: Any,
    ) -> None:
        """Write one HTML page that works offline: the answers, their checks, and the estimates.

        Parameters
        ----------
        path, threshold, level, title, **keywords
            As for a Bayesian fit.
        """
        from bayesdeg.report import write_report

        question = Question(self, {"threshold": threshold, **keywords}, level)
        write_report(question, partial(self._basis, level), path, title)

    def __repr__(self) -> str:
        table = self.record.brief(self.summary()).dropna(axis=1, how="all")
        text = table.to_string(float_format="{:.4g}".format, index_names=False)
        return "\n".join([f"{self.model.describe()}: {self.method}", self._intervals(0.95), text])

    def _intervals(self, level: float) -> str:
        if not self.bootstrap:
            return "No bootstrap was run"
        return (
            f"{100 * level:g}% {'bias-corrected' if self._corrected else 'percentile'} intervals "
            f"from {self.bootstrap} bootstrap replicates, of which {self.failed} failed"
        )

    def _basis(self, level: float) -> Basis:
        estimates = self.record.brief(self.summary(level)).dropna(axis=1, how="all")
        section = Section(
            "Estimates",
            [f"{self._intervals(level)}."],
            tables=[Table("The main parameters", estimates)],
        )
        doubts = []
        if not self.bootstrap:
            doubts.append("No bootstrap was run, so the estimates have no intervals.")
        if self.failed:
            doubts.append(
                f"{self.failed} bootstrap replicates failed: intervals may be too narrow."
            )
        if "remaining_life" in self.questions:
            doubts.append(
                "Remaining lives and counts take the estimates as exact, so their intervals are "
                "too narrow."
            )
        run = f"a classical fit by {self.method}"
        return Basis(run, "Predictive checks", [section], f"This is {run}", doubts)
