"""Time the path models on long records and on many units."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayesdeg as bd
from benchmarks.fits import QUIET
from benchmarks.measure import Row, measure


def wandering(units: int, readings: int) -> bd.Paths:
    """Simulate exponential growth from 1 up to time 1, with wandering and gauge noise."""
    rng = np.random.default_rng(0)
    time = np.arange(1, readings + 1) / readings
    wander = rng.normal(0, 0.05 / readings**0.5, (units, readings)).cumsum(axis=1)
    values = rng.normal(np.exp(rng.lognormal(0, 0.2, (units, 1)) * time) + wander, 0.05)
    columns = {"unit": np.repeat(np.arange(units), readings), "t": np.tile(time, units)}
    return bd.read_paths(
        pd.DataFrame(columns).assign(y=values.ravel()), unit="unit", time="t", value="y"
    )


def _remaining(fit: Any) -> Any:
    return fit.remaining_life(5).summary()


def _plot(fit: Any) -> None:
    figure = Figure()
    fit.plot(ax=figure.subplots())
    figure.draw_without_rendering()


_QUESTIONS: dict[str, Callable[[Any], Any]] = {"remaining life": _remaining, "plot": _plot}
_WORK = [
    (bd.StateSpaceModel(), 30, 2000, "remaining life"),
    (bd.StateSpaceModel(), 300, 20, "plot"),
    (bd.StateSpaceModel(), 3000, 4, "remaining life"),
    (bd.ProcessModel(), 30, 2000, "remaining life"),
    (bd.ProcessModel(), 3000, 4, "remaining life"),
    (bd.AutoModel(), 10_000, 10, "remaining life"),
]


def large(unit: float) -> Iterator[Row]:
    """Fit, and then ask a question about every unit."""
    for model, units, readings, question in _WORK:
        fit = measure(partial(model.fit, wandering(units, readings), **QUIET), 1)
        answer = measure(partial(_QUESTIONS[question], fit.result), 1)
        yield {
            "Model": f"`{type(model).__name__}`",
            "Units x readings": f"{units:,} x {readings:,}",
            "Fit, s": fit.seconds,
            "Sampler": str(fit.result.diagnostics).partition(":")[0],
            "Then": question,
            "Its s": answer.seconds,
            "Both, in yardsticks": round((fit.seconds + answer.seconds) / unit),
            "MB": round(max(fit.megabytes, answer.megabytes)),
        }
