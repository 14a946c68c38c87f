"""How much a posterior owes to its priors, from how it would move if they counted for more."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesdeg.core.diagnostics import INFLUENTIAL
from bayesdeg.core.parameters import Parameter, log_density, stem_of
from bayesdeg.core.record import Record
from bayesdeg.numerics.arrays import Floats
from bayesdeg.priors import LogNormal


def log_priors(record: Record, parameters: Mapping[str, Parameter]) -> dict[str, Floats]:
    """Evaluate each named prior at each draw. A lognormal is weighed on the log scale."""
    names, draws = record.elements
    densities = {}
    for name, prior in record.priors.items():
        values = draws[:, :, names.get_loc(name)].ravel()
        densities[name] = log_density(prior, parameters[stem_of(name)].positive, values)
        if isinstance(prior, LogNormal):
            densities[name] += np.log(values)
    return densities


def sensitivity(quantities: Mapping[str, tuple[Floats, Floats]]) -> pd.DataFrame:
    """Tabulate quantities, each given as its draws and the priors' log density at those.

    As the priors' power grows, a posterior mean changes by its covariance with their log density
    (Kallioinen et al. 2024). Normal scores keep a long tail from deciding the answer.
    """
    rows = {}
    for name, (draws, density) in quantities.items():
        score = ndtri((pd.Series(draws).rank().to_numpy() - 0.5) / len(draws))
        density = density - density.mean()
        shift = np.mean(score * density)
        share = np.clip(-np.mean(score**2 * density), 0, 1)
        rows[name] = np.median(draws), shift, share, max(abs(shift), share) > INFLUENTIAL
    columns = ["estimate", "shift", "prior_share", "sensitive"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")


def prior_influence(record: Record, parameters: Mapping[str, Parameter]) -> pd.Series:
    """Return how many posterior sd each parameter would move if its own prior counted twice."""
    names, draws = record.elements
    own = {
        name: (draws[:, :, names.get_loc(name)].ravel(), density)
        for name, density in log_priors(record, parameters).items()
    }
    return sensitivity(own)["shift"].abs().round(2)
