"""What is measured."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from surpyval import WeibullAFT
from surpyval.degradation import DegradationAnalysis

import bayesdeg as bd
from bayesdeg.engine import ENGINES
from benchmarks.measure import Cost, measure
from validation import data

QUIET: dict[str, Any] = {"seed": 1, "progress": False, "engine": "stanli"}
BATCH, REPLICATES = 10_000, 50
Row = dict[str, Any]


def _met(value: float, target: float) -> str:
    return f"{value:.2g} of {target:g}" + ("" if value <= target else " **missed**")


def yardstick() -> Cost:
    """Fit Product 2 by surpyval's maximum likelihood."""
    lives, usage = data.product2()
    last = np.r_[np.diff(usage.unit_index) != 0, True]
    censored = 1 - (last & lives.failed[usage.unit_index])
    return measure(
        partial(
            WeibullAFT.fit_tvc, usage.unit_index, usage.since, usage.time, censored, usage.values
        )
    )


def posteriors(unit: float, fits: dict[str, Any]) -> Iterator[Row]:
    """Fit each published set, and keep the fits."""
    cases = {
        "Exposure, Product 2": (bd.CumulativeExposureModel(), data.product2(), 3),
        "Frailty, cracks": (bd.FrailtyModel(transform="log"), [data.cracks()], 5),
        "General path, coatings": (data.COATING, data.coating(), 5),
        **{
            f"ADDT, {name}": (bd.ADDTModel(transform=t), [data.aging(name)], 5)
            for name, t in data.TRANSFORMS.items()
        },
        "Weather": (data.WEATHER, [data.weather()], 12),
        "FPCA, Virkler": (bd.FPCAModel(transform="log"), [data.virkler()], 16),
    }
    for name, (model, inputs, target) in cases.items():
        cost = measure(partial(model.fit, *inputs, **QUIET))
        fits[name] = cost.result
        row = {
            "Posterior": name,
            "Seconds": cost.seconds,
            "Yardsticks": _met(cost.seconds / unit, target),
            "MB": round(cost.megabytes),
        }
        row["Gradients per draw"] = round(cost.result.record.sample_stats["n_steps"].mean().item())
        row["ESS/s, stanli"] = round(cost.result.diagnostics.min_ess / cost.seconds)
        if ENGINES["cmdstan"].problem() is None:
            other = QUIET | {"engine": "cmdstan"}
            measure(partial(model.fit, *inputs, **other, chains=1, warmup=20, draws=20))  # compiles
            compiled = measure(partial(model.fit, *inputs, **other))
            row["ESS/s, CmdStan"] = round(compiled.result.diagnostics.min_ess / compiled.seconds)
        alone, some = (
            measure(
                partial(model.fit_classical, *inputs, bootstrap=n, seed=1, progress=False)
            ).seconds
            for n in (0, REPLICATES)
        )
        yield row | {"1,000 replicates, s": alone + (some - alone) * 1000 / REPLICATES}


def forecasts(fits: dict[str, Any]) -> Iterator[Row]:
    """Predict under simulated covariates."""
    coating, exposure = fits["General path, coatings"], fits["Exposure, Product 2"]
    usage = bd.CovariateModel().fit(exposure.covariates, **QUIET)
    three = bd.datasets.simulate_exposure(
        units=1800, weeks=70, mu=7, beta={"a": 1, "b": -0.5, "c": 0.3}, seed=1
    )
    for name, call in {
        "Coatings' CDF: 1,000 draws x 200 simulated paths": partial(
            coating.failure_time, -0.4, future=fits["Weather"], start=(161, 190)
        ),
        "Product 2: 1,731 survivors over 50 steps": lambda: exposure.remaining_life(
            future=usage, horizon=50
        ).failure_count(range(1, 51)),
        f"Exposure fit: 3 covariates, {len(three.covariates):,} simulated records": partial(
            exposure.model.fit, three.lifetimes, three.covariates, **QUIET
        ),
    }.items():
        cost = measure(call)
        yield {"Work": name, "Seconds": cost.seconds, "MB": round(cost.megabytes)}


def _signals(units: int, until: float, readings: int = 20) -> bd.Paths:
    """Simulate exponential growth from 1, which reaches 4 at about time 1.4."""
    rng, time = np.random.default_rng(units), until * np.arange(1, readings + 1) / readings
    values = rng.normal(np.exp(rng.lognormal(0, 0.15, (units, 1)) * time), 0.1)
    table = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(units), readings),
            "t": np.tile(time, units),
            "y": values.ravel(),
        }
    )
    return bd.read_paths(table, unit="unit", time="t", value="y")


def _load(paths: bd.Paths) -> dict[str, Any]:
    table = paths.to_frame().assign(load=np.sin(np.arange(len(paths))) + 2 * paths.time)
    return {"covariates": bd.read_covariates(table, unit="unit", time="t", columns="load")}


def scaling() -> Iterator[tuple[str, Row]]:
    """Yield rows for "batch", "fit" and "predict" with ten times the units."""
    training, field, few = _signals(10, 2, 10), _signals(BATCH, 0.8), _signals(BATCH // 10, 0.8)
    theirs = DegradationAnalysis.fit(
        training.time, training.value, training.unit_index, threshold=4, path="exponential"
    )
    each = (
        measure(
            lambda: [
                theirs.predict_rul(few.time[rows], few.value[rows]) for rows in few.slices[:200]
            ]
        ).seconds
        / 200
    )
    yield (
        "batch",
        {
            "Model": "surpyval `predict_rul`",
            "ms per unit": 1000 * each,
            "Times surpyval": "",
            "MB": "",
        },
    )
    for model in (
        bd.FrailtyModel(),
        bd.FPCAModel(),
        bd.ParametricPathModel("exponential"),
        bd.GeneralPathModel({"load": "increasing"}),
    ):
        name, extra = type(model).__name__, _load if hasattr(model, "effects") else lambda _: {}
        fitted = [
            measure(partial(model.fit, paths, **extra(paths), **QUIET))
            for paths in (training, _signals(100, 2, 10))
        ]
        future = {"future": {"load": 2.0}} if extra(few) else {}
        asked = [
            measure(partial(_summary, fitted[1].result, 4, units, **extra(units), **future))
            for units in (few, field)
        ]
        per_unit = asked[1].seconds / BATCH
        yield (
            "batch",
            {
                "Model": name,
                "ms per unit": 1000 * per_unit,
                "Times surpyval": _met(per_unit / each, 2),
                "MB": round(asked[1].megabytes),
            },
        )
        yield from [
            _growth(f"{name} fit, 10 to 100 units", fitted, 20),
            _growth(f"{name} prediction, 1,000 to 10,000", asked, 12),
        ]
    fleets = [bd.datasets.simulate_exposure(units=n, weeks=30, mu=4.5, seed=1) for n in (500, 5000)]
    fitted = [
        measure(partial(bd.CumulativeExposureModel().fit, f.lifetimes, f.covariates, **QUIET))
        for f in fleets
    ]
    asked = [
        measure(partial(_summary, cost.result, future={"usage": 0}, draws=1000)) for cost in fitted
    ]
    yield from [
        _growth("Exposure fit, 500 to 5,000 units", fitted, 20),
        _growth("Exposure prediction, the same", asked, 12),
    ]
    yield _growth(
        "Covariate fit, the same",
        [measure(partial(bd.CovariateModel().fit, f.covariates, **QUIET)) for f in fleets],
        20,
    )
    table = bd.datasets.simulate_addt("linear", seed=1).test.to_frame()
    tests = [
        bd.read_aging_test(pd.concat([table] * n), time="hours", stress="celsius", value="strength")
        for n in (1, 10)
    ]
    yield _growth(
        "ADDT fit, 85 to 850 specimens",
        [measure(partial(bd.ADDTModel().fit, test, **QUIET)) for test in tests],
        20,
    )


def _summary(fit: Any, *args: Any, **keywords: Any) -> pd.DataFrame:
    return fit.remaining_life(*args, **keywords).summary()


def _growth(name: str, costs: list[Cost], target: float) -> tuple[str, Row]:
    small, large = costs
    return "growth", {
        "Work": name,
        "Seconds": f"{small.seconds:.2g}, {large.seconds:.2g}",
        "Time ratio": _met(large.seconds / small.seconds, target),
        "MB": f"{small.megabytes:.0f}, {large.megabytes:.0f}",
        "Memory ratio": _met(large.megabytes / max(small.megabytes, 1), 12),
    }
