"""Coverage of written formulas, on simulated tests with a known life distribution."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesdeg as bd
from validation.runner import Rows

_UNITS, _READINGS = 15, 12


@dataclass(frozen=True)
class Truth:
    """A formula, and the lognormal coefficients of the curve that makes its data."""

    path: str
    curve: Callable[..., np.ndarray]
    medians: list[float]
    sds: list[float]  # of their logs
    end: float
    noise: float
    threshold: float
    settings: dict[str, Any] = field(default_factory=dict)

    def levels(self, ages: np.ndarray, units: int, rng: np.random.Generator) -> np.ndarray:
        """Draw true paths: (unit, age)."""
        coefficients = self.medians * rng.lognormal(0, self.sds, (units, len(self.sds)))
        return self.curve(ages, *coefficients.T[:, :, None])

    def lives(self, levels: np.ndarray, ages: np.ndarray) -> np.ndarray:
        """Return when each path first reaches the threshold."""
        crossed = np.sign(self.threshold - levels[0, 0]) * (levels - self.threshold) >= 0
        return np.where(crossed.any(axis=1), ages[crossed.argmax(axis=1)], np.inf)

    def __call__(self, number: int) -> Rows:
        """Fit one test, and forecast other units from the first third of such a test."""
        rng = np.random.default_rng(number)
        ages = np.linspace(0, 4 * self.end, 4 * _READINGS * 50 + 1)
        read = 50 * np.arange(1, _READINGS + 1)

        def paths_of(levels: np.ndarray) -> bd.Paths:
            table = pd.DataFrame(rng.normal(levels[:, read], self.noise), columns=ages[read])
            table = table.rename_axis(index="unit", columns="t").stack().rename("y").reset_index()
            return bd.read_paths(table, unit="unit", time="t", value="y")

        model = bd.ParametricPathModel(self.path, **self.settings)
        fit = model.fit(paths_of(self.levels(ages, _UNITS, rng)), seed=number, progress=False)
        population = self.levels(ages, 5000, rng)
        lives = self.lives(population, ages)
        true = np.quantile(lives, [0.1, 0.5], method="nearest")
        life = fit.failure_time(self.threshold).quantile([0.1, 0.5], level=0.9)
        b10, median = (life["lower"] <= true) & (true <= life["upper"])
        young = paths_of(population[lives > self.end / 3][:20]).until(1.001 * self.end / 3)
        left = lives[lives > self.end / 3][:20][np.array(young.units, int)] - self.end / 3
        low, high = fit.remaining_life(self.threshold, young).quantile([0.05, 0.95]).T.to_numpy()
        row = {"B10": b10, "Median": median, "Lives": np.mean((low <= left) & (left <= high))}
        return [row | {"Sampler warns": not fit.diagnostics.ok}]


def _levelling(t: np.ndarray, top: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return -top * np.expm1(-t / scale)


def _step(t: np.ndarray, top: np.ndarray, middle: np.ndarray) -> np.ndarray:
    return top * expit((t - middle) / 4)


def _root(t: np.ndarray, start: np.ndarray, slope: np.ndarray) -> np.ndarray:
    return start - slope * np.sqrt(t)


def _knee(t: np.ndarray, *coefficients: np.ndarray) -> np.ndarray:
    start, rate, extra, knee = coefficients
    return start - rate * t - 40 * extra * np.logaddexp(0, (t - knee) / 40)


_TRUTHS = [
    Truth("top * (1 - exp(-t / scale))", _levelling, [10, 800], [0.1, 0.2], 1000, 0.15, 6),
    Truth("a - b * sqrt(t)", _root, [100, 0.2], [0.01, 0.1], 1e4, 0.5, 80),
    Truth(
        "top * logistic((t - middle) / w)", _step, [5, 30], [0.1, 0.15], 60, 0.1, 3, {"common": "w"}
    ),
    Truth("knee", _knee, [1, 1e-4, 1e-3, 600], [0.01, 0.1, 0.2, 0.12], 1000, 0.004, 0.8),
]
STUDIES = {truth.path: truth for truth in _TRUTHS}
