"""Everything that a fit consists of, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates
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

    @property
    def starts(self) -> Floats | None:
        """Each unit's calendar time at age 0, if the fit was given those."""
        return self.data["starts"]["start"].values if "starts" in self.data else None

    def starts_of(self, units: Sequence[str]) -> dict[str, float] | None:
        """Return the starts as a user gives them."""
        return None if self.starts is None else dict(zip(units, self.starts.tolist(), strict=True))


def saved_conditions(covariates: Covariates | None, starts: Floats | None) -> dict[str, xr.Dataset]:
    """Lay out covariates and starts as a record's data."""
    data = {} if covariates is None else {"covariates": covariates._dataset()}
    return data if starts is None else data | {"starts": xr.Dataset({"start": ("unit", starts)})}
