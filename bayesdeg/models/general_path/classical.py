"""The general path model's classical fit."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats
from bayesdeg.data import Covariates, Paths
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.general_path.layout import Layout, lay_out
from bayesdeg.models.general_path.problem import label_draws
from bayesdeg.models.record import saved_conditions
from bayesdeg.models.sampling import Labelled

if TYPE_CHECKING:
    from bayesdeg.models.general_path.model import GeneralPathModel


def estimate(
    model: GeneralPathModel,
    paths: Paths,
    covariates: Covariates,
    starts: Floats | None,
    knots: Iterable[int],
) -> Estimated:
    """Fit with each number of knots, and keep the one with the least AIC."""
    tried = {}
    for count in knots:
        layout = lay_out(replace(model, knots=count), paths, covariates, starts)
        mixed = layout.mixed(model)
        tried[count] = (layout, mixed, mixed.estimate())
    if not tried:
        raise ValueError("knots must list at least one number of knots to try.")
    layout, mixed, fit = min(tried.values(), key=lambda entry: entry[2].aic)
    shift = len(layout.used) * np.log(layout.scaling.span)
    data = {"paths": paths._dataset()} | saved_conditions(covariates, starts)
    return Estimated(
        "constrained maximum likelihood",
        mixed,
        fit,
        partial(_label, model, layout),
        {"coords": layout.coords, "constants": layout.constants, "data": data},
        bias_corrected=True,
        log_likelihood=fit.log_likelihood - shift,
        selection=pd.DataFrame(
            {"aic": {k: e[2].aic + 2 * shift for k, e in tried.items()}}
        ).rename_axis("knots"),
    )


def _label(model: GeneralPathModel, layout: Layout, get: Callable[[str], Floats]) -> Labelled:
    coefficients, root, split = get("coefficients"), get("root"), 2 + int(layout.free.sum())
    sd = np.linalg.norm(root, axis=-1)
    draws = {"free": coefficients[..., :split], "sigma": get("sigma")}
    draws |= {"sd_intercept": sd[..., :1]} if model.random_intercept else {}
    draws |= {"sd_slope": sd[..., 1:]} if model.random_slope else {}
    if model.random_intercept and model.random_slope:
        draws["correlation"] = (
            np.sign(root[..., 0, :1]) * root[..., 1, :1] / np.maximum(sd[..., 1:], 1e-300)
        )
    ends = split + np.cumsum(
        [0] + [e.n_positive for e in layout.shaped] + [1] * len(layout.arrhenius)
    )
    if len(ends) > 1:
        draws["size"] = np.add.reduceat(coefficients, ends[:-1], axis=-1)
        unused = np.zeros((*sd.shape[:2], int(layout.heated.sum())))
        draws["terms"] = np.concatenate(
            [coefficients[..., split : ends[len(layout.shaped)]], unused], axis=-1
        )
    if layout.arrhenius:
        draws["activation_energy"] = np.exp(get("shape"))
    return label_draws(layout, draws)
