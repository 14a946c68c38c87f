"""The FPCA model's classical fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.classical.scores import Estimate, ScoreLikelihood
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.fpca.problem import Setup, label_draws
from bayesdeg.models.sampling import Labelled


def estimate(setup: Setup) -> Estimated:
    """Plug the smoothed eigenvalues and noise in, with uncorrelated scores as in the paper."""
    signals, found = setup.signals, setup.found
    curves, count = found.curves(signals.time), len(found.sd_score)
    likelihood = ScoreLikelihood(
        curves[:, 1:] * found.sd_score, signals.time, signals.level - curves[:, 0], signals.bounds
    )

    def restate(get: Callable[[str], Floats]) -> Labelled:
        draws = {
            "score_mean": get("mean"),
            "correlation_root": get("root"),
            "sigma": get("noise.sigma"),
        }
        draws["sd_score"] = np.linalg.norm(get("root"), axis=-1)
        if found.noise.sd_residual:
            draws["sd_residual"] = get("noise.sd_residual")[..., None]
        return label_draws(setup, draws)

    return Estimated(
        "plug-in estimates",
        likelihood,
        Estimate(np.zeros(count), np.eye(count), found.noise),
        restate,
        setup.saved,
    )
