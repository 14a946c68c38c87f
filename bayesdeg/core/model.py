"""The contract of a model, the three verbs that it gets from that, and opening its saved fits."""

from __future__ import annotations

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, wraps
from types import MethodType
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from bayesdeg.core.classical import (
    BootstrapOptions,
    ClassicalFit,
    Estimated,
    check_bootstrap,
    run_bootstrap,
)
from bayesdeg.core.fit import Fit
from bayesdeg.core.parameters import (
    Parameter,
    PriorTable,
    check_priors,
    decode_priors,
    encode_priors,
)
from bayesdeg.core.record import Record, read_record
from bayesdeg.core.sampling import Problem, SamplerOptions, check_options, solve
from bayesdeg.errors import DataError, check_choice
from bayesdeg.files import PathLike
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.parallel import one_blas_thread
from bayesdeg.priors import Prior

SIGNS = {"increasing": 1, "decreasing": -1}

_Fit = TypeVar("_Fit", bound=Fit)
_Classical = TypeVar("_Classical", bound=ClassicalFit)
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _data_parameters(model: type[Model]) -> list[inspect.Parameter]:
    return list(inspect.signature(model.check).parameters.values())[1:]


def _estimator_parameters(model: type[Model]) -> list[inspect.Parameter]:
    return list(inspect.signature(model.estimate).parameters.values())[2:]


def _run_parameters(model: type[Model]) -> list[inspect.Parameter]:
    return list(inspect.signature(model.run).parameters.values())[3:]


def _take(keywords: dict[str, Any], parameters: list[inspect.Parameter]) -> dict[str, Any]:
    """Move these parameters' values out of ``keywords``."""
    return {p.name: keywords.pop(p.name) for p in parameters if p.name in keywords}


class _Verb:
    """A method that is written once, but shows each model's own arguments in ``help`` and ``?``."""

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __get__(self, model: Model | None, owner: type[Model]) -> Callable[..., Any]:
        function = _signed(self._method, owner)
        return function if model is None else MethodType(function, model)


@cache
def _signed(method: Callable[..., Any], owner: type[Model]) -> Callable[..., Any]:
    @wraps(method)
    def verb(*args: Any, **keywords: Any) -> Any:
        return method(*args, **keywords)

    own = _data_parameters(owner)
    if method.__name__ == "fit_classical":
        own += _estimator_parameters(owner)
    elif method.__name__ == "fit":
        own += _run_parameters(owner)
    model, _, options = inspect.signature(method).parameters.values()
    verb.__signature__ = inspect.Signature([model, *own, options])  # type: ignore[attr-defined]
    return verb


def _verb(method: _Method) -> _Method:
    return cast(_Method, _Verb(method))


@dataclass(frozen=True, kw_only=True)
class Model(ABC, Generic[_Fit, _Classical]):
    """Settings only: fitting returns a new fit and changes nothing here."""

    priors: Mapping[str, Prior] = field(default_factory=dict, hash=False)

    fit_class: ClassVar[type[Any]]
    classical_class: ClassVar[type[Any]]
    incomparable: ClassVar[tuple[str, ...]] = ()  # parameters tied to one fit's knots or units

    def __post_init__(self) -> None:
        given = {} if self.priors is None else self.priors
        object.__setattr__(self, "priors", check_priors(given, self.parameters()))

    @_verb
    def fit(self, *data: Any, **options: Any) -> _Fit:
        """Sample the posterior.

        Parameters
        ----------
        *data
            The data, as the model's class describes them.
        method : {"nuts", "laplace"}
            "laplace" is a quick approximation, corrected by importance sampling. It says how good
            it is in ``fit.diagnostics.pareto_k``. The default is "nuts", except for
            ``StateSpaceModel``.
        seed : int, optional
            Fixes the draws and every prediction from them.
        chains, draws, warmup : int
            By default 4 chains, each of 1,000 draws after 200 of warm-up.
        target_accept : float
            Each model has its default. Nearer 1 means smaller steps and fewer divergences.
        engine : {"auto", "cmdstan", "stanli"}
            "auto" takes CmdStan if a usable one is installed.
        progress : bool
            Show a progress bar in a terminal or a notebook, as is the default.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If ``fit.diagnostics`` is not ok.
        DataWarning
            If the data have a fault, or the model does not suit them; see ``fit.check``.
        """
        return self._sample(data, options, use_likelihood=True)

    @_verb
    def prior_predictive(self, *data: Any, **options: Any) -> _Fit:
        """Sample the prior.

        Parameters
        ----------
        *data, **options
            As for ``fit``. The data only set the times, the scale of the default priors, and
            any knots or smoothed curves.

        Returns
        -------
        Fit
            It answers the same questions as a posterior.
        """
        return self._sample(data, options, use_likelihood=False)

    @_verb
    def fit_classical(self, *data: Any, **options: Any) -> _Classical:
        """Fit by the model's frequentist estimator.

        Parameters
        ----------
        *data
            As for ``fit``. The model's class describes any keywords of its estimator.
        bootstrap : int
            The number of replicates, 0 by default. They give the intervals.
        seed : int, optional
        executor : concurrent.futures.Executor, optional
            Runs the replicates. The results do not depend on it.
        progress : bool

        Returns
        -------
        ClassicalFit
        """
        checked = self.check(*data, **_take(options, _data_parameters(type(self))))
        keywords = _take(options, _estimator_parameters(type(self)))
        settings = check_bootstrap(cast(BootstrapOptions, options))
        with one_blas_thread():
            fit = self.restore(run_bootstrap(self.estimate(checked, **keywords), settings))
        fit.point.warn_of_faults()
        return fit

    # What a model supplies.

    @abstractmethod
    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior under these settings."""

    @abstractmethod
    def check(self, *args: Any, **keywords: Any) -> Any:
        """Check the data that a user gives to ``fit``, and return them as one value."""

    @abstractmethod
    def problem(self, data: Any, use_likelihood: bool) -> Problem:
        """Prepare checked data for the Stan program."""

    def estimate(self, data: Any) -> Estimated:
        """Run the classical estimator on checked data. It may take keywords of its own."""
        raise ValueError(
            f"{type(self).__name__} has no frequentist counterpart. For a comparison, fit a model "
            "that has one, such as FrailtyModel."
        )

    @abstractmethod
    def law(self, record: Record) -> Any:
        """Turn a fit's draws into the object that does the model's mathematics."""

    def run(self, data: Any, options: SamplerOptions) -> Record:
        """Sample the posterior. A model with several overrides this, and may take keywords."""
        return solve(self.problem(data, use_likelihood=True), options)

    # What it can use.

    @property
    def prior_table(self) -> PriorTable:
        """The parameters, with the user's priors."""
        return PriorTable(self.parameters(), self.priors)

    def restore(self, record: Record) -> Any:
        """Return the Bayesian or classical fit that a record holds."""
        fit = self.fit_class(self, record)
        return fit if record.estimation is None else self.classical_class(fit)

    def describe(self) -> str:
        """Write the call that makes this model, without its priors and default settings."""
        changed = [
            f"{f.name}={getattr(self, f.name)!r}"
            for f in fields(self)
            if f.name != "priors" and getattr(self, f.name) != f.default
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def encode(self) -> dict[str, Any]:
        """Write the settings in a form that JSON takes."""
        settings = {f.name: getattr(self, f.name) for f in fields(self)}
        plain = {k: v.item() if isinstance(v, np.generic) else v for k, v in settings.items()}
        return plain | {"priors": encode_priors(self.priors)}

    @classmethod
    def decode(cls, settings: Mapping[str, Any]) -> Self:
        """Undo ``encode``."""
        return cls(**{**settings, "priors": decode_priors(settings["priors"])})

    def _sample(self, data: tuple[Any, ...], options: dict[str, Any], use_likelihood: bool) -> _Fit:
        checked = self.check(*data, **_take(options, _data_parameters(type(self))))
        keywords = _take(options, _run_parameters(type(self)))
        settings = check_options(cast(SamplerOptions, options))  # before any pilot fit
        with one_blas_thread():
            if use_likelihood:
                fit = self.restore(self.run(checked, settings, **keywords))
            else:
                fit = self.restore(solve(self.problem(checked, use_likelihood), settings))
        fit.warn_of_faults()
        return fit


@dataclass(frozen=True, kw_only=True)
class MeasuredModel(Model[_Fit, _Classical]):
    """A model of a measured value."""

    transform: str | None = None
    direction: str | None = None

    def __post_init__(self) -> None:
        check_choice("transform", self.transform, TRANSFORMS)
        check_choice("direction", self.direction, [None, *SIGNS])
        super().__post_init__()


def check_effects(effects: object, forms: Sequence[str]) -> dict[str, str] | None:
    """Return a copy of a user's dict from covariate to the form of its effect."""
    if effects is None:
        return None
    if not isinstance(effects, Mapping):
        raise ValueError(f"effects must be a dict such as {{'load': 'linear'}}, not {effects!r}.")
    for name, form in effects.items():
        check_choice(f"The effect of {name!r}", form, forms)
    return {str(name): form for name, form in effects.items()}


def model_named(name: str) -> type[Model]:
    """Find a model by the name under which the package exports it, as files hold it."""
    model = getattr(importlib.import_module("bayesdeg"), str(name), None)
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise KeyError(name)
    return model


def load(path: PathLike) -> Any:
    """Open a saved fit. It predicts exactly as the original did.

    The file holds only arrays and text, so opening it runs no code.

    Parameters
    ----------
    path : path
        A file that ``fit.save`` wrote.

    Returns
    -------
    Fit or ClassicalFit

    Raises
    ------
    DataError
        If the file is cut off, damaged, not a fit, or from a newer bayesdeg.
    """
    name, settings, record = read_record(path)
    try:
        model = model_named(name)
    except KeyError:
        raise DataError(
            f"{path} holds a {name}, which needs a newer bayesdeg. Upgrade it."
        ) from None
    try:
        return model.decode(settings).restore(record)
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is damaged, or has settings from a newer bayesdeg ({error})."
        ) from error
