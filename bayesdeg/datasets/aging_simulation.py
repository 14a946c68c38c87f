"""The simulated aging tests of Xie et al. (2015), Sections 4.1 and 4.2."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline
from scipy.optimize import brentq

from bayesdeg.data import AgingTest, read_aging_test
from bayesdeg.errors import check_choice
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.seeds import resolve_seed, stream
from bayesdeg.numerics.transforms import arrhenius

# The paper's Table 1.
_CELSIUS = {3: [50, 65, 80], 6: [30, 40, 50, 60, 70, 80]}
_HOURS = {
    5: [8, 25, 75, 130, 170],
    10: [5, 10, *range(30, 171, 20)],
    15: [10, *range(30, 151, 10), 170],
}


@dataclass(frozen=True, eq=False)
class SimulatedTest:
    """Simulated measurements, with the truth behind them.

    Attributes
    ----------
    test : AgingTest
    parameters : dict
        The true ``initial_level``, ``beta``, ``sigma`` and ``rho``.
    """

    test: AgingTest
    parameters: dict[str, float]
    _baseline: Callable[[Floats], Floats] = field(repr=False)  # against hours at 80 C

    def mttf(self, threshold: float, *, stress: float) -> float:
        """Return the hours in which the true path falls to a value, at this temperature."""
        clock = brentq(
            lambda hours: self._baseline(hours) - threshold, 0, 10 * self.test.time.max()
        )
        return float(clock / _speed(self.parameters["beta"], stress))


def simulate_addt(
    path: str = "spline", *, temperatures: int = 3, times: int = 5, seed: int | None = None
) -> SimulatedTest:
    """Simulate a strength that falls from 1.

    Parameters
    ----------
    path : {"spline", "linear"}
        Section 4.1's quadratic spline, with ten correlated specimens in a batch; or Section
        4.2's straight line, with five independent ones and its own fixed plan.
    temperatures : {3, 6}
    times : {5, 10, 15}
        The plan of Section 4.1.
    seed : int, optional
    """
    check_choice("path", path, ["spline", "linear"])
    check_choice("temperatures", temperatures, _CELSIUS if path == "spline" else [3])
    check_choice("times", times, _HOURS if path == "spline" else [5])
    plan = _HOURS[times] if path == "spline" else [192, 600, 1800, 3120, 4320]
    celsius, hours = (
        grid.ravel().astype(float) for grid in np.meshgrid(_CELSIUS[temperatures], plan)
    )
    if path == "spline":
        truth = {"beta": 0.83, "sigma": 0.019, "rho": 0.2}
        counts = np.full(len(hours), 10)
        knots = np.r_[0, np.quantile(hours * _speed(0.83, celsius), [0.25, 0.5, 0.75, 1])]
        spline = BSpline(np.pad(knots, 2, mode="edge"), [1, 0.9, 0.8, 0.7, 0.6, 0.6], 2)
        baseline: Callable[[Floats], Floats] = partial(_level_after_last_knot, spline)
    else:
        truth = {"beta": 0.3, "sigma": 0.02, "rho": 0.0}
        counts = np.r_[10, np.full(len(hours), 5)]
        celsius, hours = np.r_[80, celsius], np.r_[0, hours]
        baseline = _straight_line

    rng = stream(resolve_seed(seed), "aging")
    sigma = truth["sigma"]
    rho = truth["rho"]
    means = rng.normal(baseline(hours * _speed(truth["beta"], celsius)), sigma * np.sqrt(rho))
    table = pd.DataFrame({"hours": np.repeat(hours, counts), "celsius": np.repeat(celsius, counts)})
    table["strength"] = rng.normal(np.repeat(means, counts), sigma * np.sqrt(1 - rho))
    test = read_aging_test(table, time="hours", stress="celsius", value="strength")
    return SimulatedTest(test, {"initial_level": 1.0} | truth, baseline)


def _level_after_last_knot(spline: BSpline, clock: Floats) -> Floats:
    return spline(np.minimum(clock, spline.t[-1]))


def _straight_line(clock: Floats) -> Floats:
    return 1 - 3.5 * np.exp(0.3 * arrhenius(80)) * clock


def _speed(beta: float, celsius: Floats | float) -> Floats:
    return np.exp(beta * (arrhenius(celsius) - arrhenius(80)))
