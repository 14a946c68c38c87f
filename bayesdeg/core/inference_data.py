"""A fit's draws in the form that the installed ArviZ takes."""

from __future__ import annotations

import importlib
import os
import tempfile
import warnings
from typing import Any

import xarray as xr

from bayesdeg.core.diagnostics import log_prior
from bayesdeg.errors import warn

OUTCOME = "y"  # the one name in observed_data, posterior_predictive and log_likelihood

_MOST_BYTES = 400e6


def inference_data(fit: Any) -> Any:
    """Gather the groups of ``fit.idata``."""
    record, outcome = fit.record, fit.observations
    draws = record.posterior.copy(deep=True).assign_attrs(inference_library="bayesdeg")
    groups = {"observed_data": outcome.observed.to_dataset(name=OUTCOME)}
    size = 8 * outcome.observed.size * record.count
    if size > _MOST_BYTES:
        warn(
            f"idata leaves out the predictive draws and the log likelihood, which need "
            f"{size / 1e9:.1f} GB each. Fit with fewer draws, or call "
            "fit.posterior_predictive() and fit.log_likelihood().",
            UserWarning,
        )
    elif record.prior_only:
        groups["prior_predictive"] = fit.posterior_predictive().to_dataset()
    else:
        groups["posterior_predictive"] = fit.posterior_predictive().to_dataset()
        groups["log_likelihood"] = xr.Dataset(
            {OUTCOME: fit.log_likelihood()}, attrs={"point": outcome.point}
        )
    statistics = record.sample_stats.copy(deep=True)
    if record.prior_only:
        return to_arviz(groups | {"prior": draws, "sample_stats_prior": statistics})
    fixed = [name for name in draws if name not in record.varying]
    constant = draws[fixed].isel(chain=0, draw=0, drop=True, missing_dims="ignore")
    groups |= {
        "posterior": draws.drop_vars(fixed),
        "sample_stats": statistics,
        "log_prior": log_prior(record, fit.model.parameters()),
        "constant_data": xr.merge([outcome.conditions, constant], combine_attrs="drop"),
    }
    return to_arviz(groups)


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
