"""Carry one fit's posterior forward as the next one's priors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from bayesdeg.core.parameters import Parameter, stem_of, takes_lognormal
from bayesdeg.core.record import Record
from bayesdeg.errors import DataWarning, listing, warn
from bayesdeg.numerics.arrays import Floats
from bayesdeg.priors import LogNormal, Normal, Prior

_ALIKE = 0.15  # the most by which two tests' durations, or their ranges, may differ


def matched(draws: Floats, is_lognormal: bool, widen: float) -> Prior:
    """Return a prior with the draws' median and 90% interval.

    An sd's log has a long lower tail that means nothing, so a lognormal goes by its upper one.
    """
    low, median, high = np.quantile(np.log(draws) if is_lognormal else draws, [0.05, 0.5, 0.95])
    if is_lognormal:
        return LogNormal(np.exp(median), widen * (high - median) / ndtri(0.95))
    return Normal(median, widen * (high - low) / 2 / ndtri(0.95))


def posterior_as_priors(
    record: Record, parameters: Mapping[str, Parameter], facts: Mapping[str, Any], widen: float
) -> dict[str, Prior]:
    """Return a prior for each parameter that can mean the same in another fit."""
    names, draws = record.elements
    priors = {}
    for name in record.priors:
        parameter = parameters[stem_of(name)]
        if parameter.tied is not None:
            own = draws[..., names.get_loc(name)].ravel()
            prior = matched(own, takes_lognormal(parameter), widen)
            priors[name] = replace(prior, basis=_basis(name, parameter, facts))
    return priors


def applicable(
    priors: Mapping[str, Any], parameters: Mapping[str, Parameter], facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Leave out, with a warning, the carried priors whose parameters mean something else here."""
    differences: dict[str, list[str]] = {}
    for name, prior in priors.items():
        if (then := getattr(prior, "basis", None)) is not None:
            now = _basis(name, parameters[stem_of(name)], facts)
            if other := [key for key in then | now if not _is_alike(then.get(key), now.get(key))]:
                differences[name] = other
    if differences:
        reasons = dict.fromkeys(key for keys in differences.values() for key in keys)
        warn(
            f"The priors of {listing(differences, 30)} come from a fit with another "
            f"{' and '.join(reasons)}, which changes their meaning. The defaults are used.",
            DataWarning,
        )
    return {name: prior for name, prior in priors.items() if name not in differences}


def _basis(name: str, parameter: Parameter, facts: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the facts that a parameter rests on. Those under "tied" hold for one element alone."""
    own = facts.get("tied", {}).get(name.partition("[")[2][:-1], ())
    keys = ["model", "transform", *(parameter.tied or ()), *own]
    return {key: facts[key] for key in keys if facts.get(key) is not None}


def _is_alike(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float):
        return math.isclose(one, other, rel_tol=_ALIKE)
    return bool(one == other)
