"""How often the stress clock's 90% intervals hold the truth, on simulated accelerated tests."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from validation.coverage import SAMPLER
from validation.runner import Rows, Study


def _test(model: Any, design: str, number: int) -> Rows:
    simulated = bd.datasets.simulate_accelerated(design, seed=number)
    with collecting_warnings() as cautions:
        fit = model.fit(simulated.paths, seed=number, **SAMPLER)
    energy = fit.summary(0.9).loc["beta[celsius]"]
    b10 = fit.failure_time(simulated.threshold, stress=50, draws=300).quantile(0.1, 0.9).iloc[0]
    truth = np.quantile(simulated._population, 0.1)
    row = {
        "`beta`": energy["lower"] <= 0.7 <= energy["upper"],
        "B10 at 50 C": b10["lower"] <= truth <= b10["upper"],
        "Mean `beta`": energy["estimate"],
        "False warnings": any(kind is bd.DataWarning for _, kind in cautions),
    }
    return [row]


# With the share of the usual number of data sets that each gets.
STUDIES: dict[str, tuple[Study, float]] = {
    f"`{model.describe()}`, {design}": (partial(_test, model, design), share)
    for model, share in [
        (bd.FrailtyModel(), 1.0),
        (bd.ParametricPathModel("power"), 0.5),
        (bd.StateSpaceModel(), 0.5),
    ]
    for design in ("constant", "stepped")
}
