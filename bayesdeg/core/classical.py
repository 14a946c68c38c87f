"""Frequentist fits: an estimator's bootstrap, and a result that answers as a posterior does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial, wraps
from operator import attrgetter
from typing import Any, Concatenate, ParamSpec, Protocol, TypedDict, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.core.checks import faults
from bayesdeg.core.fit import Fit
from bayesdeg.core.parameters import stem_of
from bayesdeg.core.questions import Question
from bayesdeg.core.record import Context, Estimation, Record
from bayesdeg.display import Printout, Shown
from bayesdeg.errors import (
    ConvergenceWarning,
    check_choice,
    check_count,
    check_keywords,
    check_level,
    warn,
)
from bayesdeg.files import PathLike
from bayesdeg.life import RemainingLife
from bayesdeg.numerics.arrays import Floats, Labelled
from bayesdeg.numerics.intervals import bias_shift, shifted_interval
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.parallel import run_tasks
from bayesdeg.version import __version__

# From the name of an attribute of estimates, such as "noise.sigma", to (1, estimate, ...).
Stacked = Callable[[str], Floats]

PLUG_IN = (
    "Prediction intervals are plug-in: they take the estimates as exact, and so are too narrow."
)

COPIES = 1000  # of the point estimate, as draws for predictions that simulate
_BATCH = 20  # replicates in a task

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class BootstrapOptions(TypedDict, total=False):
    """The keywords that every model's ``fit_classical`` takes."""

    bootstrap: int
    bias_corrected: bool | None  # by default as in the model's paper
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
    aic: float | None = None
    log_likelihood_without: dict[str, float] = field(default_factory=dict)  # as in Estimation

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
    check_choice("bias_corrected", options.get("bias_corrected"), [None, False, True])
    return options


def run_bootstrap(found: Estimated, options: BootstrapOptions) -> Record:
    """Run any replicates, with options that ``check_bootstrap`` returned."""
    count = int(options["bootstrap"])
    seed = resolve_seed(options["seed"])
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
    corrected = options.get("bias_corrected")
    estimation = Estimation(
        found.method,
        count,
        count - len(good),
        found.bias_corrected if corrected is None else bool(corrected),
        found.log_likelihood,
        found.selection,
        found.as_draws(good) if len(good) > 1 else None,
        found.aic,
        found.log_likelihood_without,
    )
    versions = {"bayesdeg": __version__}
    run = {"seed": seed, "prior_only": False, "engine": "classical", "versions": versions}
    point = found.as_draws([found.estimate] * COPIES)
    context = found.context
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
    """Give a classical fit a method of its Bayesian twin, which then runs on the estimates.

    Unless the method is marked ``with_bootstrap``, any intervals are plug-in, and say so.
    """

    @wraps(method)
    def ask(
        self: ClassicalFit, /, *args: _Arguments.args, **keywords: _Arguments.kwargs
    ) -> _Result:
        own = getattr(self.point, method.__name__)
        result = own(*args, **keywords)
        if isinstance(result, RemainingLife):
            return cast(_Result, result.with_method("plug-in", [PLUG_IN]))
        has_intervals = isinstance(result, pd.DataFrame) and "lower" in result
        if has_intervals and not hasattr(own, "uses_bootstrap"):
            result.attrs["notes"] = (PLUG_IN,)
        return cast(_Result, result)

    return ask


class ClassicalFit(Shown):
    """The result of a model's ``fit_classical``.

    It has its Bayesian twin's predictions and plots. Intervals of parameters and of a population's
    life come from the bootstrap, and are NaN without one. Prediction intervals, of single units
    and of counts, plug the estimates in and say so; only the exposure model's are calibrated.

    Attributes
    ----------
    model, seed, versions
        As for a Bayesian fit.
    method : str
    bootstrap, failed : int
        How many replicates were run, and how many of them gave no estimate.
    log_likelihood : float or None
        Its maximum, on the scale of any transform, for estimators that have one.
    aic : float or None
        Akaike's criterion of that maximum, for the ADDT, exposure and general path models.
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
        self.aic = estimation.aic
        if self.aic is None and self.selection is not None:
            self.aic = float(self.selection["aic"].min())

    save = same_as(Fit.save)
    check = same_as(Fit.check)
    describe = same_as(Fit.describe)
    report_contents = same_as(Fit.report_contents)

    def main_table(self, question: Question) -> pd.DataFrame:
        """Return what ``bayesdeg predict`` writes by default."""
        return self.point.main_table(question)

    @property
    def notes(self) -> tuple[str, ...]:
        """Cautions about the fit's prediction intervals, which its printout repeats."""
        return (PLUG_IN,)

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
        check_level(level)
        names, draws = self.record.elements
        table = pd.DataFrame({"estimate": draws[0, 0]}, names)
        table[["sd", "lower", "upper"]] = np.nan
        if self.record.replicates is None:
            return table
        # A replicate's units are new ones, so a fitted unit's own parameters get no interval.
        common = ["unit" not in self.record.posterior[stem_of(name)].dims for name in names]
        estimates, values = draws[0, 0, common], self.record.replicates.elements[1][0][:, common]
        shift = bias_shift(values, estimates) if self._corrected else np.zeros(len(estimates))
        table.loc[common, "sd"] = values.std(axis=0, ddof=1)
        table.loc[common, ["lower", "upper"]] = shifted_interval(values, shift, level).T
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
        write_report(question, path, title)

    def printout(self) -> Printout:
        """Show the estimates, and any faults."""
        table = self.record.brief(self.summary()).dropna(axis=1, how="all")
        heading = [f"{self.model.describe()}: {self.method}", self.describe_intervals(0.95)]
        notes = [*faults(self.point.quick_checks()), *self.notes]
        return Printout(heading, table, notes, {"index_names": False})

    def describe_intervals(self, level: float) -> str:
        """Say where the intervals came from."""
        if not self.bootstrap:
            return "No bootstrap was run"
        return (
            f"{100 * level:g}% {'bias-corrected' if self._corrected else 'percentile'} intervals "
            f"from {self.bootstrap} bootstrap replicates, of which {self.failed} failed"
        )
