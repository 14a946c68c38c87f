"""The contract of a model, the three verbs that it gets from that, and opening its saved fits."""

from __future__ import annotations

import importlib
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, wraps
from types import MethodType
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np

from bayesdeg.core import beliefs
from bayesdeg.core.carrying import applicable
from bayesdeg.core.classical import (
    BootstrapOptions,
    ClassicalFit,
    Estimated,
    check_bootstrap,
    run_bootstrap,
)
from bayesdeg.core.fit import Fit
from bayesdeg.core.parameters import (
    LIFE,
    Parameter,
    PriorTable,
    check_priors,
    decode_priors,
    encode_priors,
    stem_of,
)
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Record, read_record
from bayesdeg.core.sampling import SamplerOptions, check_options, solve
from bayesdeg.engine.interface import program_text
from bayesdeg.errors import DataError, check_choice, collecting_warnings
from bayesdeg.files import PathLike
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.parallel import one_blas_thread
from bayesdeg.priors import Life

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

    priors: Mapping[str, Any] = field(default_factory=dict, hash=False)

    program: ClassVar[str | None] = None  # its file in stan_models, if it has just one
    fit_class: ClassVar[type[Any]]
    classical_class: ClassVar[type[Any]]
    poses_belief: ClassVar[bool] = False  # a prior of life goes to Stan, and weighs no draws
    has_free_shape: ClassVar[bool] = False  # its paths' shape is in parameters that take no prior
    incomparable: ClassVar[tuple[str, ...]] = ()  # parameters tied to one fit's knots or units

    def __post_init__(self) -> None:
        given = {} if self.priors is None else self.priors
        object.__setattr__(self, "priors", check_priors(given, self.parameters()))
        if LIFE in self.priors:
            self.check_belief(self.priors[LIFE])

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
            ``StateSpaceModel``, and for ``ProcessModel`` on a fleet.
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
        program : path, optional
            An edited copy of ``stan_code()``, to run in its place. Predictions still use the
            model's own law. The fit keeps its text, and the draws of whatever it adds.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If ``fit.diagnostics`` is not ok.
        DataWarning
            If the data have a fault, or the model or your priors do not suit them.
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

    def stan_code(self) -> str:
        """Return the model's Stan program, with its includes written out.

        Returns
        -------
        str
        """
        if self.program is None:
            raise ValueError(
                f"{type(self).__name__} runs several programs, so it has none of its own."
            )
        return program_text(self.program)

    @_verb
    def stan_data(self, *data: Any, **options: Any) -> dict[str, Any]:
        """Return the data of ``stan_code()``, as cmdstanpy takes them.

        They are scaled as the program's opening comment says, and so are its draws.

        Parameters
        ----------
        *data, **options
            The data, as for ``fit``.

        Returns
        -------
        dict
        """
        self.stan_code()
        checked = self.check(*data, **options)
        with one_blas_thread():
            problem = self.applicable_to(*data, **options).problem(checked, True).in_full()
        return {name: np.asarray(value).tolist() for name, value in problem.stan_data.items()}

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

    def facts(self, *data: Any, **keywords: Any) -> dict[str, Any]:
        """Return what the parameters' ``tied`` name, for the data that a user gives to ``fit``."""
        return {"model": self.program, "transform": getattr(self, "transform", None)}

    def check_belief(self, belief: Life) -> None:
        """Refuse a prior of life that the model cannot take."""
        raise ValueError(
            f"{type(self).__name__} cannot take a prior of life. CumulativeExposureModel, "
            "ParametricPathModel, ProcessModel and FrailtyModel can."
        )

    # What it can use.

    @property
    def prior_table(self) -> PriorTable:
        """The parameters, with the user's priors."""
        return PriorTable(self.parameters(), {k: v for k, v in self.priors.items() if k != LIFE})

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

    @property
    def saved_name(self) -> str:
        """The class as files name it: as the package exports it, or else with its module."""
        kind = type(self)
        is_ours = kind.__module__.startswith("bayesdeg.")
        return kind.__name__ if is_ours else f"{kind.__module__}.{kind.__name__}"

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
        named = _take(options, _data_parameters(type(self)))
        checked = self.check(*data, **named)
        keywords = _take(options, _run_parameters(type(self)))
        settings = check_options(cast(SamplerOptions, options))  # before any pilot fit
        if settings["program"] is not None:
            self.stan_code()
        model = self.applicable_to(*data, **named)

        def sample(settings: SamplerOptions) -> Record:
            if use_likelihood:
                return model.run(checked, settings, **keywords)
            return solve(model.problem(checked, False), settings)

        with one_blas_thread():
            if LIFE in self.priors and not self.poses_belief:
                record = beliefs.weighted_by(
                    self.priors[LIFE], sample, self._believed_lives, settings
                )
            else:
                record = sample(settings)
            if use_likelihood and model.priors:
                found = list(self._conflicts(model, checked, record, settings))
                record = replace(record, run=record.run | {"conflicts": found})
            fit = self.restore(record)
        fit.warn_of_faults()
        return fit

    def applicable_to(self, *data: Any, **keywords: Any) -> Self:
        """Return this model, without any carried priors that do not suit these data."""
        if all(getattr(prior, "basis", None) is None for prior in self.priors.values()):
            return self
        facts = self.facts(*data, **keywords)
        return replace(self, priors=applicable(self.priors, self.parameters(), facts))

    def _believed_lives(self, record: Record) -> Floats:
        return self.restore(record).believed_lives()

    def _conflicts(
        self, model: Model, data: Any, record: Record, options: SamplerOptions
    ) -> Iterator[str]:
        """Fit briefly with the user's priors made vague, to learn what the data alone say."""
        given = {
            name: prior
            for name, prior in record.priors.items()
            if {name, stem_of(name)} & set(model.priors)
        }
        brief = options | {"chains": 2, "draws": 200, "progress": False}
        with collecting_warnings():  # the fit itself has given them
            defaults = replace(model, priors={}).problem(data, False).priors
            vague = replace(model, priors=beliefs.widened(model.priors, given, defaults))
            loose = vague.run(data, brief)
            names, draws = loose.elements
            found = [
                beliefs.conflict(k, v, draws[..., names.get_loc(k)].ravel())
                for k, v in given.items()
            ]
            if belief := model.priors.get(LIFE):
                found.append(
                    beliefs.conflict(belief.name, belief.lognormal, self._believed_lives(loose))
                )
        return filter(None, found)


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
    """Undo ``saved_name``. A user's subclass must be defined already, as nothing is imported."""
    exported = getattr(importlib.import_module("bayesdeg"), str(name), None)
    if isinstance(exported, type) and issubclass(exported, Model):
        return exported
    module, _, own = str(name).rpartition(".")
    found = [kind for kind in _subclasses(Model) if kind.__name__ == own]
    found = [kind for kind in found if not kind.__module__.startswith("bayesdeg.")]
    if found:  # the latest definition, as in a notebook, and from the same module if there is one
        return ([kind for kind in found if kind.__module__ == module] or found)[-1]
    if module:
        raise DataError(
            f"The fit is of {own}, a model of your own from the module {module}. Import or define "
            "that class first, as opening a fit runs no code."
        )
    raise DataError(
        f"The fit is of a {own}, which needs a newer bayesdeg. Upgrade it; or, if that is a class "
        "of your own, import or define it first."
    )


def _subclasses(kind: Any) -> Iterator[type[Model]]:
    for subclass in kind.__subclasses__():
        yield subclass
        yield from _subclasses(subclass)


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
        return model_named(name).decode(settings).restore(record)
    except DataError as error:
        raise DataError(f"{path} cannot be opened. {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(
            f"{path} is damaged, or has settings from a newer bayesdeg ({error})."
        ) from error
