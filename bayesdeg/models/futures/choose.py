"""Turn a user's ``future=`` into a Future."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates
from bayesdeg.errors import DataError, check_choice, listing
from bayesdeg.models.covariates.fit import CovariateFit
from bayesdeg.models.futures.interface import Future, Origin
from bayesdeg.models.futures.planned import Schedule, Steady
from bayesdeg.models.futures.simulated import Simulated

Source = CovariateFit | Covariates | Mapping[str, float]
FutureLike = Source | Sequence[Source] | None

_FORMS = "a fitted CovariateModel, a Covariates schedule or a dict of constants"


def read_future(
    given: FutureLike,
    names: Sequence[str],
    origin: Origin,
    fixed: Mapping[str, Floats],  # the units' values of covariates that have never changed
    *,
    count: int,
    shared: bool | None,
    rng: np.random.Generator,
    population: bool = False,  # the origins are inner simulations of one distribution
    keep_recorded: bool = False,
) -> Future:
    """Find a source for each of ``names``. Constants in a list override the other source."""
    check_choice("shared", shared, [None, False, True])
    sources = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    held: dict[str, Floats] = {}
    changing: list[CovariateFit | Covariates] = []
    for source in sources:
        if isinstance(source, Mapping):
            held |= {name: np.full(len(origin), v) for name, v in _constants(source, names).items()}
        elif isinstance(source, Covariates) and source._fixed:
            rows = source.values[origin.series_in(source)]
            held |= {name: rows[:, k] for k, name in enumerate(source.names) if name in names}
        elif isinstance(source, CovariateFit | Covariates):
            changing.append(source)
        else:
            raise TypeError(f"future must be {_FORMS}, not {type(source).__name__}.")
    if len(changing) > 1:
        raise ValueError(
            "future can join constants to one fitted model or schedule, not to several."
        )
    offered = [n for s in changing for n in (s if isinstance(s, Covariates) else s.data).names]
    held = {name: fixed[name] for name in names if name in fixed and name not in offered} | held
    missing = [repr(name) for name in names if name not in held and name not in offered]
    if missing:
        raise DataError(f"Nothing says what {listing(missing)} will be. Give future= as {_FORMS}.")
    if len(held) == len(names):
        return Steady(origin, held, count)
    (source,) = changing
    if isinstance(source, Covariates):
        return Schedule(origin, held, count, source._only([n for n in names if n not in held]))
    one_calendar = not source.data.units and origin.start is not None
    noise = "common" if population else "independent"
    if shared or (shared is None and one_calendar):
        noise = "shared"
    return Simulated(origin, held, count, source, noise, rng, keep_recorded and one_calendar)


def _constants(given: Mapping[str, float], names: Sequence[str]) -> dict[str, float]:
    unknown = [repr(name) for name in given if name not in names]
    if unknown:
        raise DataError(
            f"future names {listing(unknown)}, but the model's covariates are "
            f"{listing(map(repr, names)) or 'none'}."
        )
    for name, value in given.items():
        if not (isinstance(value, Real) and math.isfinite(value)):
            raise DataError(f"future[{name!r}] must be a finite number, not {value!r}.")
    return {name: float(value) for name, value in given.items()}


def records_in(given: FutureLike) -> list[Covariates]:
    """Return the records behind a future's schedules and fitted models."""
    sources = given if isinstance(given, list | tuple) else [given]
    return [
        s.data if isinstance(s, CovariateFit) else s
        for s in sources
        if isinstance(s, CovariateFit | Covariates)
    ]
