"""Search the levels of stress, and the share of units at each, for the most precise plan."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import LinearConstraint, minimize, minimize_scalar
from scipy.special import ndtri

from bayesdeg.errors import check_count, check_positive
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import queries, tails
from bayesdeg.parallel import one_blas_thread
from bayesdeg.planning.experiment import Experiment, Goal, Preposterior, expected
from bayesdeg.planning.plan import Plan
from bayesdeg.planning.values import planning_values

_PLACES = np.linspace(0, 0.9, 7)  # of the lowest level, from the use stress to the highest
_NEGLIGIBLE = 0.1  # of a unit


def best_plan(
    fit: Any,
    threshold: float | str | None = None,
    *,
    stress: float,
    units: int,
    duration: float,
    highest: float,
    p: float = 0.5,
    middle: float = 0.2,
    readings: int = 5,
    level: float = 0.95,
    combine: bool = False,
) -> pd.DataFrame:
    """Find the accelerated test with the best ``precision``, for a fit with one stress.

    It chooses the lowest level and the units at each level, and for a destructive test their
    times and the unaged specimens too.

    Parameters
    ----------
    fit, threshold, stress, p, level, combine
        As for ``compare_plans``.
    units : int
        How many can be tested.
    duration : float
        The longest that any can be aged, in the data's time unit.
    highest : float
        The highest stress at which units still fail as they do in use.
    middle : float
        The share of units kept halfway between the other two levels, so that the acceleration law
        can be checked. Each of those then gets at least half as many. 0 keeps no middle level.
    readings : int
        For repeated readings: how many of each unit, at even steps from time 0 to the end.

    Returns
    -------
    DataFrame
        The plan, as ``compare_plans`` takes it. Its ``attrs`` have the ``precision`` and ``notes``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> test = bd.datasets.simulate_addt("linear", seed=1).test
    >>> fit = bd.ADDTModel("linear").fit_classical(test)
    >>> plan = bd.best_plan(fit, "70%", stress=30, units=60, duration=2000, highest=80)
    >>> int(plan["count"].sum())
    60
    """
    z = ndtri(tails(level)[1])
    check_count("units", units, 3)
    check_count("readings", readings, 2)
    check_positive("duration", duration)
    if not 0 <= queries("middle", middle)[0] <= 0.5:
        raise ValueError(f"middle is a share of the units from 0 to 0.5, not {middle!r}.")
    experiment, preposterior, notes = planning_values(fit, Goal(threshold, stress, p), combine)
    if len(experiment.stress_names) != 1:
        raise ValueError(
            f"best_plan searches the levels of one stress, and this fit has "
            f"{len(experiment.stress_names)}. Write plans out, and use compare_plans."
        )
    use = experiment.use.item()
    if not use < queries("highest", highest, -np.inf)[0] < np.inf:
        raise ValueError(f"highest must be above the stress in use, {use:g}; it is {highest!r}.")
    search = _Search(experiment, preposterior, z, units, duration, highest, middle, readings)
    with one_blas_thread():
        plan = search.best()
    table = experiment.to_frame(plan)
    plan = experiment.read(table)
    halves = preposterior.log_precisions(experiment.information(plan)(plan.counts), z)
    if not expected(halves) < np.log(1e100):
        raise ValueError(
            "No plan that was tried can estimate this life. Allow more units, readings or time, or "
            "a higher stress."
        )
    table.attrs = {
        "precision": float(np.exp(expected(halves))),
        "notes": (*notes, *experiment.doubts(plan)),
    }
    return table


@dataclass(frozen=True)
class _Search:
    """A search along the lowest level, with the best continuous allocation at each."""

    experiment: Experiment
    preposterior: Preposterior
    z: float
    units: int
    duration: float
    highest: float
    middle: float
    readings: int

    def best(self) -> Plan:
        """Scan the lowest level, refine it, and round the allocation."""
        allocated = cache(self._allocate)

        def loss(place: float) -> float:
            return allocated(self._levels(place))[0]

        start = min(_PLACES, key=loss)
        bounds = np.clip(start + _PLACES[1] * np.array([-1, 1]), 0, _PLACES[-1])
        refined = minimize_scalar(loss, bounds=bounds, options={"xatol": 0.005}).x
        plan = self._allocate(self._levels(min(start, refined, key=loss)), tolerance=1e-8)[1]
        return replace(plan, counts=_whole(plan.counts, self.units))

    def _levels(self, place: float) -> tuple[float, ...]:
        """Return the levels as round numbers. The middle one is halfway in the log rate."""
        use = self.experiment.use.item()
        digits = 2 - int(np.floor(np.log10(self.highest - use)))
        lowest = round(use + place * (self.highest - use), digits) if place else use
        if not self.middle:
            return lowest, self.highest
        between = np.linspace(lowest, self.highest, 100)
        axis = self.experiment.axis(between[:, None])[:, 0]
        halfway = np.interp((axis[0] + axis[-1]) / 2, axis, between)
        return lowest, round(halfway, digits), self.highest

    def _allocate(self, levels: tuple[float, ...], tolerance: float = 1e-5) -> tuple[float, Plan]:
        """Share the units among the candidates at these levels."""
        plan = self.experiment.candidates(np.array(levels, float), self.duration, self.readings)
        information = self.experiment.information(plan)
        size = len(plan.counts)
        last = [plan.rows(cohort)[-1] for cohort in range(size)]
        is_at = np.equal.outer(levels, plan.stress[last, 0])
        # Units that have hardly aged say nothing of a mild level, so they do not count towards it.
        is_aged = is_at & (plan.time[last] >= self.duration / 2)
        least = max(self.middle / 2, 1 / self.units)
        constraints = [
            LinearConstraint(np.ones(size), 1, 1),
            LinearConstraint(1.0 * np.vstack([is_aged[0], is_at[-1]]), least),
        ]
        if self.middle:
            share = max(self.middle, 1 / self.units)
            constraints.append(LinearConstraint(1.0 * is_aged[1], share, share))

        def loss(shares: Floats) -> float:
            halves = self.preposterior.log_precisions(information(self.units * shares), self.z)
            return np.log(min(expected(halves), 1e100))

        found = minimize(
            loss,
            np.full(size, 1 / size),
            method="SLSQP",
            bounds=[(1e-6, 1)] * size,
            constraints=constraints,
            options={"ftol": tolerance, "eps": 1e-6},
        )
        return found.fun, replace(plan, counts=self.units * found.x)


def _whole(counts: Floats, units: int) -> Floats:
    """Round by Adams's method of apportionment, which empties no cohort that it need not."""
    wanted = np.where(counts > _NEGLIGIBLE, counts, 0)
    whole = np.ceil(wanted)
    while whole.sum() > units:
        surplus = np.where(whole > 1, (whole - 1) / wanted.clip(_NEGLIGIBLE), -wanted)
        whole[np.where(whole > 0, surplus, -np.inf).argmax()] -= 1
    whole[wanted.argmax()] += units - whole.sum()
    return whole
