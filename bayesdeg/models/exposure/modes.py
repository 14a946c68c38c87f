"""Fit each mode of failure with the others as censoring, and keep the fits as one.

Independent modes share no parameter, so the likelihood is a product over them. Their separate
draws, side by side along a dimension ``mode``, are then draws of the joint posterior.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdeg.classical import NoEstimate
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import LIFE
from bayesdeg.core.record import Context, Record
from bayesdeg.data import Lifetimes
from bayesdeg.data.tables.cells import unit_id
from bayesdeg.errors import DataError, listing
from bayesdeg.numerics.arrays import Labelled
from bayesdeg.numerics.seeds import Streams

APART = "Fit each of lifetimes.by_mode() alone, and join their lives with bayesdeg.system."


def competing(lifetimes: Lifetimes) -> list[str]:
    """Return the modes that need a fit each, which one alone does not."""
    labels = list(lifetimes.failures_by_mode)
    return labels if len(labels) > 1 else []


def chosen_modes(lifetimes: Lifetimes, mode: object) -> list[str]:
    """Check the mode or modes that a user asks about. None stands for all."""
    labels = list(lifetimes.failures_by_mode)
    if mode is None:
        return labels
    if not labels:
        raise ValueError("This fit has no modes of failure. Read the lives with mode=.")
    asked = [unit_id(one) for one in (mode if pd.api.types.is_list_like(mode) else [mode])]  # type: ignore[attr-defined]
    if not asked or set(asked) - set(labels):
        raise ValueError(
            f"mode must be one or more of {listing(map(repr, labels), 30)}, not {mode!r}."
        )
    return [label for label in labels if label in asked]


def mode_seed(seed: Any, place: int) -> int:
    """Give each mode a seed of its own, as one seed would make their draws alike by position."""
    return Streams(seed).branch(place).seed


@contextmanager
def naming(mode: str) -> Iterator[None]:
    """Say which mode's data are at fault."""
    try:
        yield
    except (DataError, NoEstimate) as error:
        raise type(error)(f"Mode {mode!r}: {error}") from None


def check_prior_names(priors: Mapping[str, Any], modes: list[str], effects: list[str]) -> None:
    """Refuse priors that name no mode's parameter, or that could be about any mode."""
    if modes and LIFE in priors:
        raise ValueError(
            "A prior of life does not say which mode it is about. Give one such as "
            f"'scale[{modes[0]}]'. Or: {APART}"
        )
    stems = ["scale", "sigma", *(f"beta[{name}]" for name in effects)]
    known = [_with_mode(stem, mode) for mode in modes for stem in stems]
    named = [name for name in priors if "[" in name and (modes or not name.startswith("beta"))]
    if unknown := [repr(name) for name in named if name not in known]:
        remedy = f"Name one of {listing(map(repr, known), 30)}."
        raise ValueError(
            f"These data have no parameter {listing(unknown)}. "
            + (remedy if modes else "Only lives with several modes have one for each mode.")
        )


def priors_of_mode(priors: Mapping[str, Any], mode: str, effects: list[str]) -> dict[str, Any]:
    """Pick the priors that apply to a mode, under the names that they have in its own fit."""
    common = {name: prior for name, prior in priors.items() if "[" not in name}
    names = ["scale", "sigma", *(f"beta[{name}]" for name in effects)]
    return common | {k: priors[_with_mode(k, mode)] for k in names if _with_mode(k, mode) in priors}


def joined_priors(priors: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Name each mode's priors as the joint fit names its parameters."""
    return {_with_mode(k, mode): prior for mode, own in priors.items() for k, prior in own.items()}


def joined_record(records: Mapping[str, Record], context: Context, seed: Any) -> Record:
    """Set the modes' draws side by side. The sampler's statistics are the worst of theirs."""
    each = list(records.values())

    def stacked(part: str) -> xr.Dataset:
        return xr.concat(
            [getattr(one, part).expand_dims(mode=[k]) for k, one in records.items()], "mode"
        )

    run = each[0].run | {"seed": seed}
    statistics = stacked("sample_stats")
    worst = statistics.max("mode")
    worst = worst.assign({k: statistics[k].sum("mode") for k in ("lp", "energy") if k in worst})
    if each[0].approximate:  # lp marks the copies among its draws
        least = min(each, key=lambda one: one.run["ess"])
        worst = least.sample_stats
        run |= {"ess": least.run["ess"], "pareto_k": max(one.run["pareto_k"] for one in each)}
    if errors := [one.run["shortcut_error"] for one in each if "shortcut_error" in one.run]:
        run["shortcut_error"] = sum(errors)
    return Record(
        stacked("posterior").transpose("chain", "draw", "mode", ...),
        worst,
        stacked("constants"),
        context.data,
        joined_priors({mode: one.priors for mode, one in records.items()}),
        run,
    )


def record_of_mode(record: Record, mode: str, lives: Lifetimes, effects: list[str]) -> Record:
    """Take one mode's part of a joint record, with its lives."""
    place = record.posterior["mode"].values.tolist().index(mode)

    def own(table: xr.Dataset) -> xr.Dataset:
        return table.isel(mode=place, drop=True, missing_dims="ignore")

    estimation = record.estimation
    if estimation is not None:
        replicates = None if estimation.replicates is None else own(estimation.replicates)
        estimation = replace(estimation, replicates=replicates, log_likelihood=None, aic=None)
    run = {name: value for name, value in record.run.items() if name != "conflicts"}
    return replace(
        record,
        posterior=own(record.posterior),
        constants=own(record.constants),
        data=record.data | {"lifetimes": lives.to_dataset()},
        priors=priors_of_mode(record.priors, mode, effects),
        run=run | {"seed": mode_seed(run["seed"], place)},
        estimation=estimation,
    )


@dataclass(frozen=True)
class _Estimates:
    """An estimate for each mode."""

    each: tuple[Any, ...]

    @property
    def points(self) -> list[Any]:
        return list(map(attrgetter("point"), self.each))


@dataclass(frozen=True)
class _JointResampler:
    """Gives a unit the same weight in every mode's refit."""

    each: tuple[Any, ...]

    def replicate(self, fit: _Estimates, rng: np.random.Generator) -> _Estimates:
        pairs = zip(self.each, fit.each, strict=True)
        return _Estimates(tuple(one.replicate(own, deepcopy(rng)) for one, own in pairs))


def joined_estimate(found: Mapping[str, Estimated], context: Context) -> Estimated:
    """Join the modes' estimates, so that one bootstrap serves them all."""
    each = list(found.values())

    def label(stacked: Stacked) -> Labelled:
        points = stacked("points")
        own = [one.label(lambda _, i=i: points[:, :, i]) for i, one in enumerate(each)]  # type: ignore[misc]
        return {
            name: (("mode", *dims), np.stack([one[name][1] for one in own], axis=2))
            for name, (dims, _) in own[0].items()
        }

    return Estimated(
        each[0].method,
        _JointResampler(tuple(one.resampler for one in each)),
        _Estimates(tuple(one.estimate for one in each)),
        label,
        replace(context, coords=context.coords | {"mode": list(found)}),
        log_likelihood=sum(one.log_likelihood or 0.0 for one in each),
        aic=sum(one.aic or 0.0 for one in each),
    )


def _with_mode(name: str, mode: str) -> str:
    """Return "sigma[surge]" for "sigma", and "beta[surge, load]" for "beta[load]"."""
    stem, _, rest = name.partition("[")
    return f"{stem}[{mode}, {rest}" if rest else f"{stem}[{mode}]"
