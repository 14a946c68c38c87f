"""Destructive tests: batches of specimens, each measured once."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from bayesdeg.data import AgingTest
from bayesdeg.life.threshold import read_threshold
from bayesdeg.models.addt.law import ADDTLaw
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.planning.experiment import Experiment, Goal, Information
from bayesdeg.planning.plan import COUNT, Plan, refuse

_LOGGED = ("change", "time_scale", "shape", "sigma")
_TIMES = np.array([1 / 64, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1])  # that a search tries, in durations
_FEW_BATCHES = 30
_SPLINE = (
    "The spline's shape is taken from the earlier fit, so a test that is analysed alone will be "
    "less precise. Plan with a formula too, such as ADDTModel('sqrt')."
)


class DestructiveTest(Experiment):
    """A cohort is a batch: the specimens with one stress and time."""

    def __init__(self, fit: Any, goal: Goal, draws: Ints) -> None:
        super().__init__(fit, goal)
        self.model = replace(fit.model, direction=fit.direction)
        self.acceleration, tested = fit.stress_law()
        self._data: AgingTest = fit.data
        self._law: ADDTLaw = fit.law.take(draws)
        self._transform = TRANSFORMS[fit.model.transform]
        own = self._law.draws
        units = {
            "initial_level": float(np.median(own["sigma"])),
            "beta": 1 / np.ptp(self.axis(tested)),
            "rho": 1.0,
        }
        self._units = {name: unit for name, unit in units.items() if name in own}
        self._logged = [name for name in _LOGGED if name in own]
        columns = [own[name] / unit for name, unit in self._units.items()]
        columns += [np.log(own[name]) for name in self._logged]
        if "steps" in own:
            self.notes = (_SPLINE,)
            if not fit.record.classical:
                log_steps = np.log(own["steps"].clip(1e-100))
                columns.append(log_steps[:, 1:] - log_steps[:, :1])
                self.carried = log_steps.shape[1] - 1
        self.theta = np.hstack(columns)

    def log_life(self, theta: Floats) -> Floats:
        """Find when that share of specimens is past the threshold."""
        law = self._law_at(theta)
        start = law.draws["initial_level"][:, 0]
        limit = read_threshold(self.goal.threshold, self._transform, law.sign, start).at_start
        clock = law.clock_at(limit + law.draws["sigma"] * ndtri(self.goal.p))
        with np.errstate(divide="ignore"):
            return np.log(clock / law.speed(self.axis(self.use)[:, 0]))[:, 0]

    def information(self, plan: Plan) -> Information:
        """Add up that of each batch's mean, and of the contrasts within it."""
        slope = self.derivative(lambda theta: self._means(self._law_at(theta), plan))
        between, within = self._variances(self.theta).swapaxes(0, 1)
        d_between, d_within = self.derivative(self._variances).swapaxes(0, 1)
        d_log_within = d_within / within[..., None]

        def of(counts: Floats) -> Floats:
            wide = within + counts * between  # the count times the variance of a batch's mean
            d_log_wide = (d_within + counts[:, None] * d_between) / wide[..., None]
            of_means = _weighted_products(slope, counts / wide)
            of_spread = _weighted_products(d_log_wide, np.minimum(counts, 1) / 2)
            freedom = np.sum(np.maximum(counts - 1, 0), keepdims=True)
            return of_means + of_spread + _weighted_products(d_log_within, freedom / 2)

        return of

    def simulate(self, draw: int, plan: Plan, rng: np.random.Generator) -> AgingTest:
        """Measure every specimen."""
        law = self._law.take(np.array([draw]))
        counts = plan.counts.astype(int)
        errors = law.errors(np.r_[0, np.cumsum(counts)])
        level = errors.simulate(self._means(law, plan), rng)[0]
        data = self._data
        return AgingTest(
            plan.time.repeat(counts),
            plan.stress[:, 0].repeat(counts),
            self._transform.inverse(law.sign * level),
            data.stress_unit,
            data.time_name,
            data.stress_name,
            data.value_name,
        )

    def arrange(self, table: pd.DataFrame) -> Plan:
        """Join the rows of a batch. Unaged specimens are one batch, and come first."""
        time = table[self.time_name]
        refuse(table, self.time_name, np.isinf(time), "a finite age")
        stress = table[self.stress_names[0]].where(time > 0, -np.inf)
        batches, batch = np.unique(np.column_stack([stress, time]), axis=0, return_inverse=True)
        stresses = np.where(batches[:, 1:] > 0, batches[:, :1], np.nan)
        counts = np.bincount(batch.ravel(), table[COUNT]).astype(float)
        return Plan(batches[:, 1], stresses, np.arange(len(counts)), counts)

    def candidates(self, levels: Floats, duration: float, readings: int) -> Plan:
        """Offer unaged specimens, and several times at each level."""
        time = np.r_[0.0, np.tile(duration * _TIMES, len(levels))]
        stress = np.r_[np.nan, levels.repeat(len(_TIMES))]
        return Plan(time, stress[:, None], np.arange(len(time)), np.ones(len(time)))

    def doubts(self, plan: Plan) -> list[str]:
        """Doubt a batch effect that few batches must show."""
        if "rho" not in self._units or len(plan.counts) >= _FEW_BATCHES:
            return []
        return [
            f"{len(plan.counts)} batches say little of the batch effect, so a Bayesian fit's "
            "interval can be much wider than stated. Check it with simulations=."
        ]

    def _law_at(self, theta: Floats) -> ADDTLaw:
        columns = iter(theta.T[:, :, None])
        draws = {name: unit * next(columns) for name, unit in self._units.items()}
        draws |= {name: np.exp(next(columns)) for name in self._logged}
        if self.carried:
            draws["steps"] = softmax(np.hstack([np.zeros((len(theta), 1)), *columns]), axis=1)
        return replace(self._law, draws=self._law.draws | draws)

    def _means(self, law: ADDTLaw, plan: Plan) -> Floats:
        return law.levels(plan.time * law.speed(self.axis(plan.stress)[:, 0]))

    def _variances(self, theta: Floats) -> Floats:
        """Return those between and within batches: (draw, 2, 1)."""
        errors = self._law_at(theta).errors(np.arange(2))
        return np.stack([errors.between, errors.within], axis=1)


def _weighted_products(vectors: Floats, weights: Floats) -> Floats:
    """Sum the outer products of (draw, row, parameter) over the rows."""
    return (vectors * weights[..., None]).swapaxes(1, 2) @ vectors
