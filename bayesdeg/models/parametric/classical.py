"""The parametric path model's classical fit."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from bayesdeg.arrays import Floats
from bayesdeg.classical.two_stage import TwoStage
from bayesdeg.errors import DataError, listing
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.parametric.problem import Setup, fit_pilot
from bayesdeg.models.sampling import Labelled


def estimate(setup: Setup) -> Estimated:
    """Fit each unit alone, and then their population."""
    formula = setup.scales.formula
    few = np.diff(setup.bounds) < len(formula.names)
    if few.any():
        raise DataError(
            f"The two-stage estimate needs {len(formula.names)} readings of every unit, and unit "
            f"{listing(np.array(setup.saved['coords']['unit'])[few])} has fewer. Leave it out, or "
            "use fit."
        )
    stages = TwoStage(formula, setup.bounds, setup.time, setup.level)

    def restate(get: Callable[[str], Floats]) -> Labelled:
        return setup.scales.label(get("mean"), get("root"), get("sigma"), get("coefficients"))

    return Estimated(
        "two-stage estimate",
        stages,
        stages.estimate(fit_pilot(setup)[0].coefficients),
        restate,
        setup.saved,
    )
