"""The covariate model's classical fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.classical.seasonal_var import SeasonalVar
from bayesdeg.data import Covariates
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.covariates.parameters import Parameters, coordinates, label
from bayesdeg.models.covariates.problem import check_series, saved_parts
from bayesdeg.models.covariates.series import seasonal_basis
from bayesdeg.models.sampling import Labelled

if TYPE_CHECKING:
    from bayesdeg.models.covariates.model import CovariateModel


def estimate(model: CovariateModel, covariates: Covariates, starts: Floats | None) -> Estimated:
    """Fit in the paper's two steps. Units' levels are their own means."""
    series, names = check_series(model, covariates, starts), covariates.names
    basis = seasonal_basis(series.time, model.period, model.trend, series.time.mean())
    varying = np.isin(names, list(model.seasonal_variance))
    steps = SeasonalVar(basis, series.values, series.bounds, series.run_length, varying, model.lags)

    def restate(get: Callable[[str], Floats]) -> Labelled:
        sd_level = get("levels").std(axis=-2, ddof=1) if len(covariates.units) > 1 else None
        parameters = Parameters(get("coefficient"), get("swing"), get("phi"), get("root"), sd_level)
        return label(model, names, parameters) | {"sd": (("covariate",), get("sd"))}

    saved = {"coords": coordinates(model, names)} | saved_parts(covariates, starts, series)
    return Estimated(
        "two-step maximum likelihood and least squares",
        steps,
        steps.estimate(),
        restate,
        saved,
        True,
    )
