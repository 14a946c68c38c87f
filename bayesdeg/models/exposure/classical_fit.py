"""A classical exposure fit, with predictions calibrated by its bootstrap.

Hong and Meeker (2010, Section 5) calibrate a plug-in interval by asking how often a replicate's
interval would hold an outcome of the estimated model, and moving its levels until that is right.
For a log location-scale life, the calibrated distribution is a mixture: of the models that stand to
the estimate as the estimate stands to each replicate. Predicting from that mixture gives exactly
the calibrated interval for a new unit in steady conditions. It carries over to survivors, counts
and simulated futures, where the levels themselves would lie too near 0 and 1 to be computed.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any

import numpy as np

from bayesdeg.conditions.covariates import fitted_covariates
from bayesdeg.core.classical import COPIES, PLUG_IN, ClassicalFit, same_as
from bayesdeg.core.record import Record
from bayesdeg.data import Covariates
from bayesdeg.life import RemainingLife
from bayesdeg.models.exposure.fit import ExposureFit

_FEW_REPLICATES = 100
_LARGEST_LOG = 600.0  # of a scale of life, which must stay finite


def calibrating_draws(point: Record, replicates: Record) -> Record:
    """Reflect the replicates about the estimate, and repeat them as draws to simulate from."""
    estimate = point.posterior.isel(chain=0, draw=0, drop=True)
    replicate = replicates.posterior
    ratio = estimate["sigma"] / replicate["sigma"]
    log_scale = np.log(estimate["scale"]) + ratio * np.log(estimate["scale"] / replicate["scale"])
    reflected = replicate.assign(
        sigma=ratio * estimate["sigma"], scale=np.exp(log_scale.clip(-_LARGEST_LOG, _LARGEST_LOG))
    )
    for name in {"mu", "beta", "group_effect"} & set(replicate):
        reflected[name] = estimate[name] + ratio * (estimate[name] - replicate[name])
    rows = np.arange(replicates.count).repeat(math.ceil(COPIES / replicates.count))
    return replace(replicates, posterior=reflected.transpose("chain", "draw", ...).isel(draw=rows))


class ClassicalExposureFit(ClassicalFit):
    """The result of ``CumulativeExposureModel.fit_classical``.

    With a bootstrap, every answer of ``remaining_life`` is calibrated.
    """

    failure_time = same_as(ExposureFit.failure_time)
    residuals = same_as(ExposureFit.residuals)
    plot = same_as(ExposureFit.plot)
    plot_predictive = same_as(ExposureFit.plot_predictive)
    plot_residuals = same_as(ExposureFit.plot_residuals)

    @property
    def covariates(self) -> Covariates:
        """The records that were fitted, if there were any."""
        return fitted_covariates(self.record)

    @property
    def modes(self) -> dict[str, ClassicalExposureFit]:
        """Each mode's own fit, if several compete."""
        return {mode: ClassicalExposureFit(fit) for mode, fit in self.point.modes.items()}

    @property
    def notes(self) -> tuple[str, ...]:
        """Cautions about the fit's prediction intervals, which its printout repeats."""
        if self._calibrated is None:
            return (PLUG_IN, "Fit with bootstrap=1000 to calibrate them.")
        count = self.bootstrap - self.failed
        if count >= _FEW_REPLICATES:
            return ()
        return (
            f"Prediction intervals are calibrated by only {count} bootstrap replicates, so their "
            "ends are rough. Fit with bootstrap=1000.",
        )

    @wraps(ExposureFit.remaining_life)
    def remaining_life(self, *args: Any, **keywords: Any) -> RemainingLife:
        """Do as the Bayesian fit does: calibrated if there is a bootstrap, and else plug-in."""
        calibrated = self._calibrated
        remaining = (calibrated or self.point).remaining_life(*args, **keywords)
        return remaining.with_method("plug-in" if calibrated is None else "calibrated", self.notes)

    @wraps(ExposureFit.mode_gains)
    def mode_gains(self, *args: Any, **keywords: Any) -> Any:
        """Do as the Bayesian fit does, with the bootstrap's intervals."""
        return self.point.mode_gains(*args, **keywords)

    @cached_property
    def _calibrated(self) -> ExposureFit | None:
        replicates = self.record.replicates
        if replicates is None:
            return None
        return ExposureFit(self.model, calibrating_draws(self.record, replicates))
