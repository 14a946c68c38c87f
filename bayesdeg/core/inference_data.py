"""A fit's draws and observations, in the form that the installed ArviZ takes."""

from __future__ import annotations

import importlib
import os
import tempfile
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.core.diagnostics import log_prior
from bayesdeg.core.parameters import Parameter
from bayesdeg.core.record import Record
from bayesdeg.errors import warn
from bayesdeg.numerics.arrays import Floats, Ints

OUTCOME = "y"  # the one name in observed_data, posterior_predictive and log_likelihood
UNLIKE_TERMS = "reading, as its candidate defines it"  # of a mixture whose members differ in that
LIFE_ALONE = "unit, by its life alone"  # of a fit whose forecasts rest on more than that

_MOST_BYTES = 400e6


@dataclass(frozen=True)
class Observations:
    """The data as the likelihood sees them, for predictive checks and cross-validation."""

    point: str  # what one term of the log likelihood is, such as "reading"
    observed: xr.DataArray
    conditions: xr.Dataset  # the rest of the data, such as times
    replicate: Callable[[np.random.Generator], Floats]  # simulates (draw, *observed.shape)
    log_likelihood: Callable[[], Floats]  # (draw, term), of the measured values
    terms: xr.DataArray | None = None  # their labels, if they are not those of ``observed``

    @property
    def labels(self) -> xr.DataArray:
        """The labels of the log likelihood's terms."""
        return self.observed if self.terms is None else self.terms


def by_point(record: Record, values: Floats, like: xr.DataArray) -> xr.DataArray:
    """Label values (draw, point) by chain, draw and the points of ``like``."""
    posterior = record.posterior
    coords = {"chain": posterior["chain"], "draw": posterior["draw"], **like.coords}
    shaped = values.reshape(posterior.sizes["chain"], posterior.sizes["draw"], *like.shape)
    return xr.DataArray(shaped, coords, ("chain", "draw", *like.dims), name=OUTCOME)


def inference_data(fit: Any) -> Any:
    """Gather the groups of ``fit.idata``."""
    record = fit.record
    outcome = fit.arviz_observations
    groups = fit.arviz_draws() | {"observed_data": outcome.observed.to_dataset(name=OUTCOME)}
    size = 8 * outcome.observed.size * record.count
    if size > _MOST_BYTES:
        warn(
            f"idata leaves out the predictive draws and the log likelihood, which need "
            f"{size / 1e9:.1f} GB each. Fit with fewer draws, or call "
            "fit.posterior_predictive() and fit.log_likelihood().",
            UserWarning,
        )
    else:
        kind = "prior" if record.prior_only else "posterior"
        simulated = outcome.replicate(record.streams("replicate"))
        groups[f"{kind}_predictive"] = by_point(record, simulated, outcome.observed).to_dataset()
        if not record.prior_only:
            terms = by_point(record, outcome.log_likelihood(), outcome.labels)
            point = {"point": outcome.point}
            groups["log_likelihood"] = terms.assign_attrs(point).to_dataset().assign_attrs(point)
    if not record.prior_only:
        constants = [outcome.conditions, groups.get("constant_data", xr.Dataset())]
        groups["constant_data"] = xr.merge(constants, combine_attrs="drop")
    if (order := fit.draw_order) is not None:
        groups = {name: _as_one_chain(group, order) for name, group in groups.items()}
    return to_arviz(groups)


def draw_groups(record: Record, parameters: Mapping[str, Parameter]) -> dict[str, xr.Dataset]:
    """Lay out one sampler run. What the data fix goes with the constants."""
    run = {"inference_library": "bayesdeg", "method": "nuts"}
    run |= {name: record.run[name] for name in ("method", "pareto_k", "ess") if name in record.run}
    draws = record.posterior.copy(deep=True).assign_attrs(run)
    statistics = record.sample_stats.copy(deep=True).assign_attrs(run)
    if record.prior_only:
        return {"prior": draws, "sample_stats_prior": statistics}
    fixed = [name for name in draws if name not in record.varying]
    return {
        "posterior": draws.drop_vars(fixed),
        "sample_stats": statistics,
        "log_prior": log_prior(record, parameters),
        "constant_data": draws[fixed].isel(chain=0, draw=0, drop=True, missing_dims="ignore"),
    }


def _as_one_chain(group: xr.Dataset, order: Ints) -> xr.Dataset:
    """Join draws that no Markov chains made, so that ArviZ finds no R-hat for them."""
    if "chain" not in group.dims:
        return group
    chain, draw = np.divmod(order, group.sizes["draw"])
    places = {"chain": xr.Variable("draw", chain), "draw": xr.Variable("draw", draw)}
    joined = group.drop_vars(["chain", "draw"]).isel(places)
    return joined.expand_dims(chain=[0]).assign_coords(draw=np.arange(len(order)))


def import_arviz() -> Any:
    """Import ArviZ quietly."""
    with warnings.catch_warnings():
        # 0.23 announces version 1 on import.
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return importlib.import_module("arviz")
        except OSError:  # it notes that in a cache folder, which a read-only home cannot have
            return _import_with_spare_cache("arviz")


def _import_with_spare_cache(name: str) -> Any:
    before = os.environ.get("XDG_CACHE_HOME")
    try:
        with tempfile.TemporaryDirectory() as folder:
            os.environ["XDG_CACHE_HOME"] = folder
            return importlib.import_module(name)
    except OSError as error:
        raise ImportError(f"{name} needs a cache folder that it may write ({error}).") from error
    finally:
        os.environ.pop("XDG_CACHE_HOME", None)
        if before is not None:
            os.environ["XDG_CACHE_HOME"] = before


def to_arviz(groups: dict[str, Any]) -> Any:
    """Return an ``InferenceData`` for ArviZ 0.x, which rejects a DataTree, and else a DataTree."""
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
