"""Life tests: units at steady stresses, watched until they fail or the test ends."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.data import Lifetimes, read_lifetimes
from bayesdeg.life.families import Family
from bayesdeg.models.exposure.law import ExposureLaw
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.planning.experiment import Experiment, Goal, Information
from bayesdeg.planning.plan import COUNT, Plan, refuse

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(128)
_TAIL = 1e-12  # the probability that the integrals leave out, at each end
_FEW_FAILURES = 10


class LifeTest(Experiment):
    """A row's time is when its survivors are censored. Theta is log scale, log sigma and beta."""

    def __init__(self, fit: Any, goal: Goal, draws: Ints) -> None:
        super().__init__(fit, goal)
        law: ExposureLaw = fit.law.take(draws)
        self._family = law.family
        self._temperatures = dict(law.temperatures)
        self.acceleration = None
        log_scale = np.log(law.scale)
        if names := tuple(law.effects):
            records = fit.covariates
            reference = {name: records.values[:1, records.names.index(name)] for name in names}
            self.acceleration = Acceleration(
                names,
                tuple(law.temperatures.get(name, "celsius") for name in names),
                tuple(law.effects.values()),
                tuple(value.item() for value in reference.values()),
            )
            log_scale = log_scale - np.log(law.speed(reference, {}))
        self.theta = np.hstack([log_scale, np.log(law.sigma), law.beta])

    def log_life(self, theta: Floats) -> Floats:
        """Return the quantile of the location-scale family."""
        z = self._family.inverse(np.log1p(-np.array(self.goal.p)))
        return theta @ self._design(self.use)[0] + z * np.exp(theta[:, 1])

    def information(self, plan: Plan) -> Information:
        """Carry each row's information on its location and log sigma over to theta."""
        standard = censored_information(self._family, self._ends(plan))
        jacobian = np.zeros((*standard.shape[:-1], self.theta.shape[1]))
        jacobian[:, :, 0] = self._design(plan.stress) / np.exp(self.theta[:, 1, None, None])
        jacobian[:, :, 1, 1] = 1
        each = jacobian.swapaxes(2, 3) @ standard @ jacobian
        return lambda counts: np.einsum("r,drpq->dpq", counts, each)

    def simulate(self, draw: int, plan: Plan, rng: np.random.Generator) -> Lifetimes:
        """Draw each life, and censor it."""
        row = plan.cohort.repeat(plan.counts.astype(int))
        theta = self.theta[draw]
        z = self._family.inverse(-rng.standard_exponential(len(row)))
        life = np.exp(self._design(plan.stress)[row] @ theta + z * np.exp(theta[1]))
        names = list(self.stress_names)
        table = pd.DataFrame(plan.stress[row], columns=names)
        table[self.time_name] = np.minimum(life, plan.time[row])
        table["has failed"] = life <= plan.time[row]
        return read_lifetimes(
            table,
            time=self.time_name,
            event="has failed",
            covariates=names or None,
            stress_unit=dict[Any, str](self._temperatures) or "auto",
        )

    def arrange(self, table: pd.DataFrame) -> Plan:
        """Take each row as it is. An infinite time runs its units to failure."""
        time = table[self.time_name].to_numpy()
        refuse(table, self.time_name, time == 0, "the age above 0 at which the test ends")
        stress = table[list(self.stress_names)].to_numpy(float)
        return Plan(time, stress, np.arange(len(time)), table[COUNT].to_numpy())

    def candidates(self, levels: Floats, duration: float, readings: int) -> Plan:
        """Run every level to the end."""
        ones = np.ones(len(levels))
        return Plan(duration * ones, levels[:, None], np.arange(len(levels)), ones)

    def doubts(self, plan: Plan) -> list[str]:
        """Doubt a test with few failures, in all or beyond its most telling level."""
        each = plan.counts * -np.expm1(self._family.log_survival(self._ends(plan))).mean(axis=0)
        by_level = np.bincount(np.unique(plan.stress, axis=0, return_inverse=True)[1].ravel(), each)
        others = by_level.sum() - by_level.max()
        if each.sum() < _FEW_FAILURES:
            found = f"{each.sum():.1f} failures"
        elif len(by_level) > 1 and others < _FEW_FAILURES / 2:
            found = f"{others:.1f} failures outside one level of stress"
        else:
            return []
        return [f"It expects only {found}, too few to trust large-sample precision."]

    def _design(self, stress: Floats) -> Floats:
        """Return what turns theta into the location of log life: (row, parameter)."""
        return np.hstack([np.tile([1.0, 0.0], (len(stress), 1)), -self.axis(stress)])

    def _ends(self, plan: Plan) -> Floats:
        """Return the standardised log censoring times: (draw, row)."""
        location = self.theta @ self._design(plan.stress).T
        return np.clip((np.log(plan.time) - location) / np.exp(self.theta[:, 1:2]), -100, 100)


def censored_information(family: Family, end: Floats) -> Floats:
    """Return a standard unit's information on location and log scale, if censored at ``end``."""
    low, high = family.inverse(np.array([-_TAIL, np.log(_TAIL)]))
    end = np.clip(end, low, high)[..., None]
    half = (end - low) / 2
    z = low + half * (_NODES + 1)
    slope = _slope(family.log_density, z)
    hazard = -_slope(family.log_survival, end)
    # The scores of a failure at each node, and then of a survivor.
    location = np.concatenate([-slope, hazard], axis=-1)
    scale = np.concatenate([-1 - z * slope, end * hazard], axis=-1)
    failing = half * _WEIGHTS * np.exp(family.log_density(z))
    mass = np.concatenate([failing, np.exp(family.log_survival(end))], axis=-1)
    scores = np.stack([location, scale], axis=-2)
    return (scores * mass[..., None, :]) @ scores.swapaxes(-1, -2)


def _slope(function: Callable[[Floats], Floats], z: Floats) -> Floats:
    return (function(z + 1e-5) - function(z - 1e-5)) / 2e-5
