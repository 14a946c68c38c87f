"""Coverage of comparisons of groups, of new lots, and of a repaired fleet's work list."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from validation.runner import Rows

_THRESHOLD = 4.0
_LIFE = 1000 * 0.75 ** (1 / 1.4)  # at a speed of 1
_SD_UNITS, _SD_LOTS = 0.15, 0.25  # of log speed
_RUN: dict[str, Any] = {"chains": 2, "draws": 500, "progress": False}


def _level(clock: np.ndarray) -> np.ndarray:
    return 1 + 4 * (clock / 1000) ** 1.4


def _heat(celsius: np.ndarray) -> np.ndarray:
    return np.exp(0.6 * 11604.5 * (1 / 333.15 - 1 / (celsius + 273.15)))


def simulate_lots(
    speeds: dict[str, float], units: int, rng: np.random.Generator, hot: bool = False
) -> pd.DataFrame:
    """Return ten readings of so many units of each lot, with each unit's true ``life``."""
    lot = np.repeat(list(speeds), units)
    celsius = np.resize([50.0, 60, 70] if hot else [60.0], len(lot))
    speed = np.repeat(list(speeds.values()), units) * rng.lognormal(0, _SD_UNITS, len(lot))
    speed = speed * _heat(celsius)
    table = pd.DataFrame({"lot": lot, "celsius": celsius, "speed": speed, "life": _LIFE / speed})
    table = table.rename_axis("unit").reset_index()
    table = table.merge(pd.DataFrame({"hours": np.linspace(100, 1000, 10)}), "cross")
    return table.assign(wear=rng.normal(_level(table["speed"] * table["hours"]), 0.05))


def read(table: pd.DataFrame, **keywords: Any) -> bd.Paths:
    """Read such a table."""
    return bd.read_paths(table, unit="unit", time="hours", value="wear", group="lot", **keywords)


@dataclass(frozen=True)
class Lots:
    """Two designs whose lives have this ratio; or, with none, eight lots drawn at random."""

    model: Any
    ratio: float | None
    hot: bool = False

    def __call__(self, number: int) -> Rows:
        """Fit one test, and ask for 90% intervals."""
        rng = np.random.default_rng([number, int(100 * (self.ratio or 0))])
        speeds = dict(zip("abcdefghz", rng.lognormal(0, _SD_LOTS, 9), strict=True))
        new = speeds.pop("z")
        if self.ratio is not None:
            speeds = {"a": 1, "b": 1 / self.ratio}
        is_lives = isinstance(self.model, bd.CumulativeExposureModel)
        table = simulate_lots(
            speeds, (4 if self.ratio is None else 9) * (1 + is_lives), rng, self.hot
        )
        data: Any = read(table, **({"stress": "celsius"} if self.hot else {}))
        asked: dict[str, Any] = {"threshold": _THRESHOLD} | ({"stress": 40} if self.hot else {})
        if is_lives:
            table = table.drop_duplicates("unit").assign(failed=lambda one: one["life"] < 1100)
            table["life"] = table["life"].clip(upper=1100)
            data, asked = bd.read_lifetimes(table, time="life", event="failed", group="lot"), {}
        fit = self.model.fit(data, seed=number, **_RUN)
        asked["draws"] = 400
        lives = {lot: fit.failure_time(**asked, group=lot) for lot in "ab"}
        ratio = bd.compare_lives(lives, level=0.9).iloc[0]
        checks = fit.quick_checks()
        row = {
            "Ratio": ratio["lower"] <= speeds["a"] / speeds["b"] <= ratio["upper"],
            "Said to differ in more": any(not one.ok for one in checks if one.name == "groups"),
        }
        if self.ratio is None:
            median = fit.failure_time(**asked).quantile(0.5, 0.9).iloc[0]
            row["New lot's median"] = median["lower"] <= _LIFE / new <= median["upper"]
        if self.ratio is None and not is_lives:
            young = simulate_lots({"z": new}, 10, rng)
            remaining = fit.remaining_life(_THRESHOLD, read(young).until(200), draws=400)
            low, high = remaining.quantile([0.05, 0.95]).T.to_numpy()
            left = young.groupby("unit")["life"].first().to_numpy() - 200
            row["Its units' lives"] = np.mean((low <= left) & (left <= high))
        return [row]


def simulate_fleet(units: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.Series]:
    """Return dated visits of units that are repaired at unrecorded times, and when each next fails.

    A repair leaves some wear behind. Visits are a year or so apart, and end in different years.
    """
    rows = []
    failures = {}
    for unit in range(units):
        years = np.cumsum(rng.uniform(0.5, 1.5, rng.integers(6, 16)))
        repairs = np.r_[0, np.cumsum(rng.uniform(4, 12, 5))]
        works = np.searchsorted(repairs, years) - 1
        starts = rng.normal(1, 0.1, 6) + np.r_[0, rng.uniform(0, 0.3, 5)]
        slopes = rng.lognormal(np.log(0.1), 0.3, 6)
        level = starts[works] + slopes[works] * (years - repairs[works])
        visits = {"unit": unit, "works": works, "years": years, "wear": rng.normal(level, 0.04)}
        rows.append(pd.DataFrame(visits))
        last = works[-1]
        failures[str(unit)] = repairs[last] + (2.5 - starts[last]) / slopes[last]
    table = pd.concat(rows)

    def dated(years: pd.Series) -> pd.Series:
        return pd.Timestamp("2000-01-01") + pd.to_timedelta(np.round(years * 365.25), "D")

    table = table.assign(visit=dated(table.pop("years")), opened="2000-01-01")
    return table, dated(pd.Series(failures))


def read_fleet(table: pd.DataFrame) -> bd.Paths:
    """Read such a table."""
    columns = {"unit": "unit", "time": "visit", "value": "wear", "start": "opened"}
    return bd.read_paths(table, **columns, reset="works", time_unit="years")  # type: ignore[arg-type]


def work_list(number: int) -> Rows:
    """Hold one fleet's work list against the true dates of failure."""
    table, failures = simulate_fleet(60, np.random.default_rng(number))
    fit = bd.ParametricPathModel().fit(read_fleet(table), seed=number, **_RUN)
    due = fit.remaining_life(2.5, as_of="2020-01-01").due("2023-01-01")
    is_due = failures[due.index] <= "2023-01-01"
    return [{"p_due": p, "due": was} for p, was in zip(due["p_due"], is_due, strict=True)]


_MODELS = {
    "Frailty": bd.FrailtyModel(),
    "Power formula": bd.ParametricPathModel("power"),
    "State space": bd.StateSpaceModel(),
    "Exposure": bd.CumulativeExposureModel("lognormal"),
}
_DESIGNS = {"equal": (1.0, False), "1.25, with stress": (1.25, True), "eight lots": (None, False)}
STUDIES = {
    f"{name}, {design}": Lots(model, *settings)
    for name, model in _MODELS.items()
    for design, settings in _DESIGNS.items()
    if name != "Exposure" or not settings[1]
} | {"Exposure, 1.25": Lots(_MODELS["Exposure"], 1.25)}
