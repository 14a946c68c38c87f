"""A model's table of parameters: checking a user's priors, and scaling them and the draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from bayesdeg.errors import DataWarning, listing, warn
from bayesdeg.numerics.arrays import Floats, Labelled
from bayesdeg.priors import Life, LogNormal, Normal, Prior

LIFE = "life"  # the name under which a user gives a belief about life

_FORMS = {Normal: "Normal(mean, sd)", LogNormal: "LogNormal(median, sd_log)"}


@dataclass(frozen=True)
class Parameter:
    """A parameter that takes a prior. Its default is stated on the scaled data.

    For a ``vector``, users give one prior for all elements or name one, as in "beta[UV]".
    """

    default: Prior
    meaning: str
    unit: str = ""  # its physical unit, as a key of the problem's scales; none if it has no scale
    positive: bool = True
    vector: bool = False
    spread: bool = False  # an sd with a normal default, which takes a lognormal too
    # Which of a model's ``facts`` its meaning rests on. With None it means nothing in another fit.
    tied: tuple[str, ...] | None = ()


def takes_lognormal(parameter: Parameter) -> bool:
    """Say whether a parameter's prior may be lognormal."""
    return parameter.spread or isinstance(parameter.default, LogNormal)


ABSENT_SPREAD = [0.0, 1.0, 0.0]  # Stan's prior for an sd that a model's settings leave out


@dataclass(frozen=True)
class Scale:
    """How Stan's value of a parameter becomes the user's: ``shift + factor * value``."""

    factor: float = 1.0
    shift: float = 0.0

    def __call__(self, values: Floats) -> Floats:
        """Restate draws in the user's units."""
        return self.shift + self.factor * values

    def to_user(self, prior: Prior) -> Prior:
        """Restate a prior in the user's units."""
        if isinstance(prior, LogNormal):
            return LogNormal(prior.median * abs(self.factor), prior.sd_log)
        return Normal(self.shift + self.factor * prior.mean, abs(self.factor) * prior.sd)

    def to_stan(self, prior: Prior) -> Floats:
        """Return the two numbers that Stan takes for a prior in the user's units."""
        if isinstance(prior, LogNormal):
            numbers = [prior.median / abs(self.factor), prior.sd_log]
        else:
            numbers = [(prior.mean - self.shift) / self.factor, prior.sd / abs(self.factor)]
        return np.array([float(f"{numbers[0]:.10g}") + 0.0, float(f"{numbers[1]:.10g}")])


def stem_of(name: object) -> str:
    """Return "beta" for "beta[UV]"."""
    return str(name).partition("[")[0]


def _is_known(name: str, parameters: Mapping[str, Parameter]) -> bool:
    stem = stem_of(name)
    return stem in parameters and (parameters[stem].vector or name == stem)


def check_priors(given: object, parameters: Mapping[str, Parameter]) -> dict[str, Any]:
    """Return a copy of the user's priors, if each has a known name and the right family."""
    if not isinstance(given, Mapping):
        raise ValueError(f"priors must be a dict of names and priors, not {given!r}.")
    misplaced = [name for name, prior in given.items() if (name == LIFE) != isinstance(prior, Life)]
    if misplaced:
        raise ValueError(
            f"Give a belief about life as priors={{{LIFE!r}: bayesdeg.priors.Life(low, high)}}; "
            f"see {listing(map(repr, misplaced))}."
        )
    named = {name: prior for name, prior in given.items() if name != LIFE}
    unknown = [repr(name) for name in named if not _is_known(name, parameters)]
    if unknown:
        raise ValueError(
            f"This model has no prior named {listing(unknown)}. "
            f"The valid names are {listing(map(repr, parameters), most=30)}."
        )
    for name, prior in named.items():
        parameter = parameters[stem_of(name)]
        families = [type(parameter.default), *[LogNormal] * parameter.spread]
        if not isinstance(prior, tuple(families)):
            forms = " or a ".join(f"bayesdeg.priors.{_FORMS[one]}" for one in families)
            raise ValueError(f"The prior for {name!r} must be a {forms}, not {prior!r}.")
    return dict(given)


@dataclass(frozen=True)
class PriorTable:
    """A model's parameters, with the priors that the user gave for some.

    ``scales`` are by physical unit, or by name. They name every element of a vector.
    """

    parameters: Mapping[str, Parameter]
    given: Mapping[str, Prior]

    def choose(self, scales: Mapping[str, Scale]) -> tuple[dict[str, Prior], dict[str, Floats]]:
        """Return every prior in the user's units, and as Stan's data ``prior_<name>``."""
        chosen, for_stan = {}, {}
        for stem, parameter in self.parameters.items():
            names = (
                [name for name in scales if stem_of(name) == stem] if parameter.vector else [stem]
            )
            rows = []
            for name in names:
                scale = self._scale(name, scales)
                prior = self.given.get(name, self.given.get(stem))
                chosen[name] = prior or scale.to_user(parameter.default)
                row = scale.to_stan(prior) if prior else Scale().to_stan(parameter.default)
                if parameter.spread:  # as spread_prior.stan takes it
                    is_log = isinstance(prior, LogNormal)
                    row = np.array([np.log(row[0]) if is_log else row[0], row[1], is_log])
                rows.append(row)
            width = 2 + parameter.spread
            for_stan[f"prior_{stem}"] = np.reshape(rows, (-1, width) if parameter.vector else width)
        valid = {*chosen, *map(stem_of, chosen)}
        unused = [name for name in self.given if name not in valid]
        if unused and all(self.given[name].basis is not None for name in unused):
            warn(f"With these data the priors of {listing(unused)} are not used.", DataWarning)
        elif unused:
            raise ValueError(
                f"With these data the model has no prior named {listing(map(repr, unused))}. "
                f"The valid names are {listing(map(repr, chosen), most=30)}."
            )
        return chosen, for_stan

    def label(self, scales: Mapping[str, Scale], draws: Mapping[str, Floats]) -> Labelled:
        """Restate in the user's units those of the scalar parameters that have draws.

        Stan holds an optional one as an array of length 1.
        """
        return {
            name: ((), self._scale(name, scales)(draws[name].reshape(draws[name].shape[:2])))
            for name, parameter in self.parameters.items()
            if name in draws and not parameter.vector
        }

    def _scale(self, name: str, scales: Mapping[str, Scale]) -> Scale:
        unit = self.parameters[stem_of(name)].unit
        return scales[unit] if unit else scales.get(name, Scale())


def log_density(prior: Prior, positive: bool, values: Floats) -> Floats:
    """Evaluate a prior, cut at 0 if the parameter is positive."""
    from scipy import stats

    if isinstance(prior, LogNormal):
        return stats.lognorm.logpdf(values, prior.sd_log, scale=prior.median)
    normal = stats.norm(prior.mean, prior.sd)
    return normal.logpdf(values) - (normal.logsf(0) if positive else 0.0)


def encode_priors(priors: Mapping[str, Prior | Life]) -> dict[str, Any]:
    """Write priors in a form that JSON takes."""
    return {
        name: {"family": type(prior).__name__}
        | {key: value for key, value in asdict(prior).items() if value is not None}
        for name, prior in priors.items()
    }


def decode_priors(encoded: Mapping[str, Any]) -> dict[str, Any]:
    """Undo ``encode_priors``."""
    families = {"Normal": Normal, "LogNormal": LogNormal, "Life": Life}
    return {
        name: families[entry["family"]](**{k: v for k, v in entry.items() if k != "family"})
        for name, entry in encoded.items()
    }
