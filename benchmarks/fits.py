"""Time fits and forecasts of the published data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import bayesdeg as bd
from validation import data

QUIET: dict[str, Any] = {"seed": 1, "progress": False, "engine": "stanli"}

POSTERIORS: dict[str, Callable[[], tuple[Any, Any]]] = {
    "ADDT, Bond B": lambda: (bd.ADDTModel(transform="log"), [data.aging("adhesive_bond_b")]),
    "Exposure, Product 2": lambda: (bd.CumulativeExposureModel(), data.product2()),
    "Frailty, cracks": lambda: (bd.FrailtyModel(transform="log"), [data.cracks()]),
    "FPCA, Virkler": lambda: (bd.FPCAModel(transform="log"), [data.virkler()]),
    "Weather": lambda: (data.WEATHER, [data.weather()]),
    "General path, coatings": lambda: (data.COATING, data.coating()),
}


def fitting(name: str, **options: Any) -> Callable[[], Any]:
    """Return the call that fits a published set."""
    model, inputs = POSTERIORS[name]()
    return partial(model.fit, *inputs, **QUIET | options)


@cache
def _fitted(name: str) -> Any:
    return fitting(name)()


def _coatings() -> Callable[[], Any]:
    fit, weather = _fitted("General path, coatings"), _fitted("Weather")
    return partial(fit.failure_time, -0.4, future=weather, start=(161, 190))


def _survivors() -> Callable[[], Any]:
    fit = _fitted("Exposure, Product 2")
    usage = bd.CovariateModel().fit(fit.covariates, **QUIET)
    return lambda: fit.remaining_life(future=usage, horizon=50).failure_count(range(1, 51))


# Each prepares a call.
HEAVY: dict[str, Callable[[], Callable[[], Any]]] = {
    "Coatings' CDF: 1,000 draws x 200 simulated paths": _coatings,
    "Product 2: counts of 1,731 survivors over 50 simulated steps": _survivors,
}
