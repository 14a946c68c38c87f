"""Simulated tests with ordinary troubles: how often a new unit's life is wrong, unwarned."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesdeg as bd
from bayesdeg.errors import collecting_warnings
from validation.runner import Rows, Study

SHARES = np.array([0.1, 0.5])
_LIMIT = 10.0  # units start at 2, and the test ends at an age of 1
_EV, _USE = 0.6, 35.0
_OFF = 0.15  # of the true life

MODELS = {
    "AutoModel": bd.AutoModel(),
    "StateSpaceModel": bd.StateSpaceModel(),
    "FrailtyModel": bd.FrailtyModel(),
    "FPCAModel": bd.FPCAModel(),
    "ProcessModel": bd.ProcessModel(),
    "Power formula": bd.ParametricPathModel("power"),
}

Trouble = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]


@dataclass(frozen=True)
class Scenario:
    """Units that rise as a power of their age, and whose lives are lognormal."""

    power: float = 1.0
    median: float = 1.2
    weak: float = 0.0  # share of the units, whose lives are 40% of the others'
    readings: int = 14
    noise: float = 0.06
    is_heated: bool = False
    trouble: Trouble | None = None
    units: int = 18
    spread: float = 0.2

    def lives(self, shares: np.ndarray) -> np.ndarray:
        """Return the true quantiles of life, at the middle stress if there is one."""
        ages = self.median * np.geomspace(0.1, 4, 2000)
        strong, weak = (
            stats.lognorm.cdf(ages, self.spread, scale=self.median * k) for k in (1, 0.4)
        )
        return np.interp(shares, (1 - self.weak) * strong + self.weak * weak, ages)

    def simulate(self, rng: np.random.Generator) -> pd.DataFrame:
        """Return the readings. The units' lives are stratified, so that no sample is unlucky."""
        lives = rng.permutation(self.lives((np.arange(self.units) + 0.5) / self.units))
        unit, step = np.divmod(np.arange(self.units * self.readings), self.readings)
        table = pd.DataFrame({"unit": unit, "age": (step + 1) / self.readings})
        worn = table["age"] / lives[unit]
        if self.is_heated:
            table["celsius"] = 65.0 + 20 * (unit % 3)
            worn *= _speed(table["celsius"])
        table["wear"] = 2 + (_LIMIT - 2) * worn**self.power + rng.normal(0, self.noise, len(unit))
        return self.trouble(table, rng) if self.trouble else table


def _speed(celsius: Any) -> Any:
    return np.exp(_EV * 11604.5 * (1 / (85 + 273.15) - 1 / (celsius + 273.15)))


def _rounded(table: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    return table.assign(wear=table["wear"] // 2 * 2)


def _saturated(table: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    return table.assign(wear=table["wear"].clip(upper=7))


def _recalibrated(table: pd.DataFrame, _: np.random.Generator) -> pd.DataFrame:
    return table.assign(wear=table["wear"] + 1.2 * (table["age"] > 0.55))


def _repaired(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    when = rng.uniform(0.45, 0.8, table["unit"].nunique())[table["unit"]]
    mended = table["wear"].where(table["age"] <= when).groupby(table["unit"]).transform("max")
    return table.assign(wear=table["wear"] - (table["age"] > when) * (mended - 2))


def _seasonal(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return table.assign(wear=table["wear"] + 0.8 * np.sin(14 * table["age"] + rng.uniform(0, 6)))


def _daily(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    day, ages = pd.factorize(table["age"])
    return table.assign(wear=table["wear"] + rng.normal(0, 0.5, len(ages))[day])


def _mistyped(table: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    is_slip = table.index == rng.integers(len(table))
    return table.assign(celsius=table["celsius"].where(~is_slip, 10 * table["celsius"]))


SOUND = {
    "straight": Scenario(),
    "flattening": Scenario(power=0.6),
    "steepening": Scenario(power=2.2),
    "heated": Scenario(is_heated=True),
}
TROUBLED = {
    "weak fifth": Scenario(weak=0.2, units=30, spread=0.1),
    "dense and noisy": Scenario(readings=120, noise=0.35, units=12),
    "coarse gauge": Scenario(trouble=_rounded),
    "gauge at its end": Scenario(trouble=_saturated),
    "recalibrated": Scenario(trouble=_recalibrated),
    "repairs": Scenario(trouble=_repaired),
    "seasons": Scenario(median=4, readings=30, trouble=_seasonal),
    "errors of a day": Scenario(trouble=_daily),
    "mistyped stress": Scenario(is_heated=True, trouble=_mistyped),
}


def read(table: pd.DataFrame) -> bd.Paths:
    """Read a scenario's table."""
    stress = "celsius" if "celsius" in table else None
    return bd.read_paths(table, unit="unit", time="age", value="wear", stress=stress)


def _answers(model: Any, replicate: int) -> Rows:
    rows = []
    for number, (name, scenario) in enumerate((SOUND | TROUBLED).items()):
        table = scenario.simulate(np.random.default_rng([replicate, number]))
        truth = scenario.lives(SHARES) / (_speed(_USE) if scenario.is_heated else 1)
        with collecting_warnings() as cautions:
            try:
                fit = model.fit(read(table), seed=replicate, progress=False)
                life = fit.failure_time(_LIMIT, stress=_USE if scenario.is_heated else None)
            except bd.DataError:
                continue
        found = life.quantile(SHARES, level=0.99)
        is_outside = (truth < found["lower"]) | (truth > found["upper"])
        is_wrong = (is_outside & (np.abs(found["estimate"] / truth - 1) > _OFF)).any()
        is_warned = any(kind is not bd.ExtrapolationWarning for _, kind in cautions)
        rows.append({"test": name, "wrong": bool(is_wrong), "warned": is_warned})
    return rows


STUDIES: dict[str, Study] = {name: partial(_answers, model) for name, model in MODELS.items()}


def summarise(rows: pd.DataFrame) -> dict[str, int]:
    """Count one model's answers."""
    is_sound = rows["test"].isin(SOUND)
    return {
        "Answers": len(rows),
        "Wrong": int(rows["wrong"].sum()),
        "Wrong with no warning": int((rows["wrong"] & ~rows["warned"]).sum()),
        "Sound tests": int(is_sound.sum()),
        "Of those, right but warned": int((is_sound & rows["warned"] & ~rows["wrong"]).sum()),
    }
