"""The cumulative exposure model's classical fit."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.classical.weighted_likelihood import WeightedLikelihood
from bayesdeg.errors import DataError
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.exposure.posterior import Likelihood, from_free
from bayesdeg.models.exposure.setup import Setup
from bayesdeg.models.sampling import Labelled


def estimate(setup: Setup) -> Estimated:
    """Maximise the exact likelihood."""
    if not setup.lifetimes.failed.any():
        raise DataError("With no failures the likelihood has no maximum. Use fit, with priors.")
    scaled = setup.likelihood.standardised(*setup.scales)
    likelihood = WeightedLikelihood(
        partial(_terms, scaled), setup.spell_unit, np.r_[0.0, 1.0, np.zeros(len(setup.effects))]
    )
    fit = likelihood.estimate()

    def restate(get: Callable[[str], Floats]) -> Labelled:
        location, sigma, beta = from_free(get("point")[0], 1.0)
        return setup.label({"log_scale": location.T, "sigma": sigma.T, "beta": beta[None]})

    maximum = fit.log_likelihood - scaled.n_failed * np.log(setup.scales[0])
    return Estimated(
        "maximum likelihood", likelihood, fit, restate, setup.saved, log_likelihood=maximum
    )


def _terms(likelihood: Likelihood, points: Floats) -> Floats:
    return likelihood.terms(*from_free(points, 1.0))
