"""The signal model: on simulated fleets with a known truth, and on NASA's simulated turbofans."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from bayesdeg.numerics.scores import crps
from bayesdeg.numerics.seeds import stream
from validation.runner import Rows, Study

_NEW = 150  # units that are forecast
_OLDEST = 1300.0  # hours, to which they are read at most
_CAP = 125  # cycles, as in the literature

# The number of units that are fitted, the range of ages to which they are watched, and the rest.
_FLEETS: dict[str, tuple[int, tuple[float, float] | None, dict[str, Any]]] = {
    "40 run to failure": (40, None, {}),
    "4 run to failure": (4, None, {}),
    "60, most still running": (60, (200, 1200), {}),
    "40, one signal": (40, None, {"signals": 1}),
    "40, 60 signals that drift": (40, None, {"signals": 60, "wander": 0.5, "noise": 0.4}),
    "60, two faults and three regimes": (60, None, {"signals": 12, "faults": 2, "regimes": 3}),
    "40, five readings each": (40, None, {"readings": 5}),
}


def watched(signals: bd.Signals, ages: np.ndarray) -> bd.Signals:
    """Keep each unit's readings up to an age of its own."""
    return signals.keep(signals.time <= ages[signals.unit_index])


def _simulated(name: str, number: int) -> Rows:
    """Fit some of a fleet, and forecast the others that still work at a random age."""
    count, span, settings = _FLEETS[name]
    fleet = bd.datasets.simulate_signals(count + _NEW, running=0, seed=number, **settings)
    rng = stream(number, "ages")
    is_fitted = np.arange(count + _NEW) < count
    ends = np.full(len(is_fitted), np.inf) if span is None else rng.uniform(*span, len(is_fitted))
    fit = bd.SignalModel().fit(
        watched(fleet.signals, np.where(is_fitted, ends, -1)),
        fleet.lifetimes.censored_at(ends).keep(is_fitted),
        seed=number,
        progress=False,
    )
    ages = rng.uniform(0, _OLDEST, len(is_fitted))
    units = watched(fleet.signals, np.where(~is_fitted & (ages < fleet.lives), ages, -1))
    remaining = fit.remaining_life(units)
    left = fleet.lives[list(units.units)].to_numpy() - units.ages
    table = remaining.summary(0.9)
    lives = pd.DataFrame({"unit": units.units, "age": units.ages.clip(1e-6), "failed": False})
    working = bd.read_lifetimes(lives, unit="unit", time="age", event="failed")
    by_age = fit.members["age alone"].remaining_life(working).samples
    counts = remaining.failure_count(200, 0.9).iloc[0]
    scores = [crps(np.minimum(one, 3000), left).mean() for one in (remaining.samples, by_age)]
    return [
        {
            "Failures": float(fit.lifetimes.failed.sum()),
            "Lives held": np.mean((table["lower"] <= left) & (left <= table["upper"])),
            "Counts held": float(counts["lower"] <= np.sum(left <= 200) <= counts["upper"]),
            "CRPS over that of age alone": scores[0] / scores[1],
            "Sampler warns": float(not fit.diagnostics.ok),
            "Held-out check fails": float(not fit.check().at["held out", "ok"]),
        }
    ]


def turbofans(subset: str, part: str = "") -> tuple[bd.Signals, bd.Lifetimes]:
    """Read the training engines, or with "_test" the others."""
    name = f"cmapss_{subset.lower()}{part}"
    columns = {"unit": "engine", "time": "cycle"}
    settings = ["altitude", "mach", "throttle"]
    return (
        bd.read_signals(bd.datasets.load(name), **columns, conditions=settings),
        bd.read_lifetimes(bd.datasets.load(f"{name}_lives"), **columns, event="failed"),
    )


def _test_engines(subset: str, _: int) -> Rows:
    fit = bd.SignalModel().fit(*turbofans(subset), seed=1, progress=False)
    signals, lives = turbofans(subset, "_test")
    remaining = fit.remaining_life(signals)
    left = lives.time - signals.ages
    error = remaining.mean(horizon=_CAP) - np.minimum(left, _CAP)
    lower, upper = remaining.quantile([0.05, 0.95]).to_numpy().T
    return [
        {
            "RMSE": np.sqrt(np.mean(error**2)),
            "PHM08 score": np.expm1(np.where(error < 0, -error / 13, error / 10)).sum(),
            "90% intervals held": np.mean((lower <= left) & (left <= upper)),
            "Their mean width": np.mean(np.minimum(upper, _CAP) - np.minimum(lower, _CAP)),
            "Sampler": "ok" if fit.diagnostics.ok else "warns",
        }
    ]


FLEETS: dict[str, Study] = {name: partial(_simulated, name) for name in _FLEETS}
TURBOFANS: dict[str, Study] = {name: partial(_test_engines, name) for name in ("FD001", "FD004")}
