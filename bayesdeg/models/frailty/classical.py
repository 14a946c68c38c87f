"""The frailty model's classical fit."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.classical.semor import Semor
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, listing
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.frailty.problem import count_knots, label_draws, saved_parts
from bayesdeg.models.path_scaling import noisy_readings, scale_paths
from bayesdeg.models.sampling import Labelled

if TYPE_CHECKING:
    from bayesdeg.models.frailty.model import FrailtyModel


def estimate(model: FrailtyModel, paths: Paths) -> Estimated:
    """Run SEMOR."""
    if model.offset or model.residual != "white":
        raise ValueError(
            "SEMOR has neither offsets nor a residual process. Use a plain FrailtyModel."
        )
    scaling = scale_paths(paths, model.transform, model.direction)
    if not paths._ages.all():
        raise DataError(
            "SEMOR needs a reading after time 0 of unit "
            f"{listing(np.array(paths.units)[paths._ages == 0])}."
        )
    used = noisy_readings(paths, scaling.exact_start)
    knots = count_knots(model, int(used.sum()))
    semor = Semor(
        paths.unit_index[used],
        paths.time[used] / scaling.duration,
        scaling.rising[used],
        knots,
        not scaling.exact_start,
    )
    fit = semor.estimate()

    def restate(get: Callable[[str], Floats]) -> Labelled:
        log_frailty, log_slope = np.log(get("frailty")), np.log(get("slope"))
        draws = {
            "initial_level": get("start"),
            "log_slope": log_slope,
            "roughness": np.sqrt(np.mean(np.diff(log_slope) ** 2, axis=-1)),
            "log_frailty": log_frailty,
            "mean_log_frailty": log_frailty.mean(axis=-1),
            "sd_log_frailty": log_frailty.std(axis=-1, ddof=1),
            "sigma": get("sigma"),
        }
        return label_draws(scaling, draws)

    return Estimated(
        "SEMOR with a kernel estimate",
        semor,
        fit,
        restate,
        saved_parts(paths, scaling, fit.knots, None),
    )
