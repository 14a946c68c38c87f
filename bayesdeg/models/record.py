"""Everything that a fit consists of, in a form that can be saved."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayesdeg.priors import Prior


@dataclass(frozen=True)
class Record:
    """The outcome of one sampler run, in the user's units."""

    posterior: xr.Dataset  # (chain, draw, ...); draws of the prior if run["prior_only"]
    sample_stats: xr.Dataset
    constants: xr.Dataset  # what the model derived from the data, such as knots
    data: dict[str, xr.Dataset]
    priors: dict[str, Prior]
    run: dict[str, Any]  # the seed, sampler settings, engine and versions
