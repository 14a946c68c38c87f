"""What planning asks of a kind of test, and the large-sample precision that follows from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.numerics.arrays import Floats, Mask
from bayesdeg.planning.plan import COUNT, Plan, read_plan

Information = Callable[[Floats], Floats]  # from the cohorts' counts to (draw, parameter, parameter)

_STEP = 1e-4
_RIDGE = 1e-13
_SINGULAR = 1e8  # inflation of the variance, from which a plan does not identify the life
_USELESS = np.log(1000)  # a draw's log precision counts as no worse than this


@dataclass(frozen=True)
class Goal:
    """The quantile of life that a test is to estimate."""

    threshold: Any
    stress: Any
    p: float


class Experiment(ABC):
    """A kind of test, with draws of its planning values.

    ``theta`` is (draw, parameter), on scales where a step of 1e-4 is small.
    """

    is_repeated: ClassVar[bool] = False
    theta: Floats
    acceleration: Acceleration | None
    notes: tuple[str, ...] = ()
    carried = 0  # so many last parameters are known from the earlier fit, as well as it knows them

    def __init__(self, fit: Any, goal: Goal) -> None:
        self.model = fit.model
        self.goal = goal
        self.time_name: str = fit.data.time_name

    @abstractmethod
    def log_life(self, theta: Floats) -> Floats:
        """Return the log of the goal's quantile, for values near ``self.theta``: (draw,)."""

    @abstractmethod
    def information(self, plan: Plan) -> Information:
        """Return the Fisher information of a plan's rows, as a function of their counts."""

    @abstractmethod
    def simulate(self, draw: int, plan: Plan, rng: np.random.Generator) -> Any:
        """Return the data of one simulated test, as the model takes them."""

    @abstractmethod
    def arrange(self, table: pd.DataFrame) -> Plan:
        """Gather a checked table's rows into cohorts."""

    @abstractmethod
    def candidates(self, levels: Floats, duration: float, readings: int) -> Plan:
        """Return the cohorts among which a search shares out the units, at these stresses."""

    def doubts(self, plan: Plan) -> list[str]:
        """Say why large-sample theory may not hold for this plan."""
        return []

    @property
    def stress_names(self) -> tuple[str, ...]:
        """The columns of stress."""
        return () if self.acceleration is None else self.acceleration.names

    def axis(self, stress: Floats) -> Floats:
        """Return the log rate per unit of beta: (row, column). A missing stress has none."""
        return (
            stress if self.acceleration is None else np.nan_to_num(self.acceleration.axis(stress))
        )

    @cached_property
    def use(self) -> Floats:
        """The stress in use: (1, column)."""
        given = self.goal.stress
        if self.acceleration is None:
            if given is not None:
                raise ValueError("This fit knows no stress, so leave out stress=.")
            return np.empty((1, 0))
        if given is None:
            raise ValueError("Life depends on the stress, so give stress=: the stress in use.")
        stress = self.acceleration.table(given).to_numpy()
        self.acceleration.check_whole(stress)
        if len(stress) != 1:
            raise ValueError("A plan is judged at one stress in use.")
        return stress

    def read(self, table: object) -> Plan:
        """Check a user's plan."""
        plan = self.arrange(read_plan(table, self.time_name, self.stress_names, self.is_repeated))
        self.axis(plan.stress)  # refuses a stress that the law cannot take
        return plan

    def to_frame(self, plan: Plan) -> pd.DataFrame:
        """Undo ``read``, for cohorts that their stress tells apart."""
        table = pd.DataFrame(plan.stress, columns=list(self.stress_names))
        table[self.time_name] = plan.time
        table[COUNT] = plan.counts[plan.cohort].astype(int)
        return table[table[COUNT] > 0].reset_index(drop=True)

    def derivative(self, function: Callable[[Floats], Floats]) -> Floats:
        """Differentiate at ``theta`` by central differences. Parameters are the last axis."""
        steps = _STEP * np.eye(self.theta.shape[1])
        with np.errstate(invalid="ignore"):
            changes = [function(self.theta + h) - function(self.theta - h) for h in steps]
        return np.stack(changes, axis=-1) / (2 * _STEP)

    @cached_property
    def lives(self) -> Floats:
        """The log of the goal's quantile in each draw."""
        return self.log_life(self.theta)


@dataclass(frozen=True)
class Preposterior:
    """What a test would tell of the log life, by the delta method, in each draw that has a life."""

    usable: Mask
    lives: Floats
    gradient: Floats  # (draw, parameter)
    prior: Floats  # the precision that the analysis has beforehand: (parameter, parameter)
    offset: Floats  # that prior's mean less each draw

    @classmethod
    def of(cls, experiment: Experiment, combine: bool) -> Preposterior:
        """With ``combine``, the analysis has a normal prior with the moments of the draws."""
        theta = experiment.theta
        count, size = theta.shape
        gradient = experiment.derivative(experiment.log_life)
        usable = np.isfinite(experiment.lives) & np.isfinite(gradient).all(axis=1)
        prior = np.zeros((size, size))
        if known := size if combine else experiment.carried:
            covariance = np.atleast_2d(np.cov(theta[:, -known:].T))
            unbiased = max(count - known - 2, 1) / (count - 1)
            prior[-known:, -known:] = unbiased * np.linalg.pinv(covariance, hermitian=True)
        offset = theta.mean(axis=0) - theta
        return cls(usable, experiment.lives[usable], gradient[usable], prior, offset[usable])

    def log_precisions(self, information: Floats, z: float) -> Floats:
        """Return half the width of each draw's interval. It is infinite if there is none."""
        weights, inflation = self._solve(information)
        variance = np.sum(weights * self.gradient, axis=1)
        is_identified = (inflation > 0) & (inflation < _SINGULAR)
        return z * np.sqrt(np.where(is_identified, variance, np.inf))

    def p_demonstrate(self, information: Floats, z: float, target: float) -> float:
        """Return the probability that the interval lies wholly above a target."""
        weights = self._solve(information)[0]
        shrinkage = np.sum(weights @ self.prior * self.offset, axis=1)
        noise = np.einsum("dp,dpq,dq->d", weights, information[self.usable], weights)
        margin = self.lives + shrinkage - self.log_precisions(information, z) - np.log(target)
        return float(ndtr(margin / np.sqrt(noise.clip(1e-100))).sum() / len(self.usable))

    def _solve(self, information: Floats) -> tuple[Floats, Floats]:
        """Return the covariance times the gradient, and the variance inflation factor."""
        total = information[self.usable] + self.prior
        scale = np.sqrt(np.einsum("dpp->dp", total).clip(1e-30))
        correlation = total / scale[:, None] / scale[..., None] + _RIDGE * np.eye(len(self.prior))
        gradient = self.gradient / scale
        solved = np.linalg.solve(correlation, gradient[..., None])[..., 0]
        inflation = np.sum(solved * gradient, axis=1) / np.sum(gradient**2, axis=1)
        is_blind = ((scale < 1e-14) & (np.abs(self.gradient) > 1e-5)).any(axis=1)
        return solved / scale, np.where(is_blind, np.inf, inflation)


def expected(log_precisions: Floats) -> float:
    """Average over draws, without letting a few in which the test is useless decide."""
    return float(np.minimum(log_precisions, max(_USELESS, np.median(log_precisions))).mean())
