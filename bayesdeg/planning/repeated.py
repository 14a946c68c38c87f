"""Repeated readings of units whose paths are a formula with random coefficients."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from bayesdeg.data import Paths, read_paths
from bayesdeg.life.threshold import read_threshold
from bayesdeg.models.parametric.law import FormulaLaw
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.planning.experiment import Experiment, Goal, Information
from bayesdeg.planning.plan import COUNT, UNIT, Plan, refuse

_LOOKS = np.log(np.geomspace(1e-4, 1e4, 25))  # in durations of the earlier test
_HALVINGS = 12
_WINDOW = 0.1  # in normal scores: the new units that stand for a quantile
_RAREST = 0.001
_FEW_UNITS = 10
_TWO_STAGES = (
    "The precision is that of a likelihood analysis, such as fit. The two stages of fit_classical "
    "do far worse if some units hardly degrade."
)
_LINEARISED = "The formula is linearised in each unit's coefficients, about their means."


class RepeatedTest(Experiment):
    """Theta is the means, the common terms, beta, log sigma and the covariance's log-Cholesky."""

    is_repeated = True

    def __init__(self, fit: Any, goal: Goal, draws: Ints) -> None:
        super().__init__(fit, goal)
        if not _RAREST <= goal.p <= 1 - _RAREST:
            raise ValueError(f"For repeated readings p must be from {_RAREST} to {1 - _RAREST}.")
        self.model = replace(fit.model, direction=fit.direction)
        self.acceleration = fit.forecaster.acceleration
        self._transform = TRANSFORMS[fit.model.transform]
        self._sign: int = fit.forecaster.sign
        self._has_exact_start = bool(fit.record.constants["exact_start"])
        self._start = float(fit.data.value[fit.data.time.argmin()])
        law = fit.law.take(draws)
        beta = np.empty((len(draws), 0))
        self._widths = np.empty(0)
        if self.acceleration is not None:
            forms = dict(zip(self.stress_names, self.acceleration.forms, strict=True))
            self.model = replace(self.model, acceleration=forms)
            self._widths = np.ptp(self.axis(fit.data.stress.levels), axis=0)
            beta = law.beta * self._widths
            law = law.inner
        self._law: FormulaLaw[Any] = law
        self._is_linear = fit.model.path == "linear"
        self.notes = () if self._is_linear else (_LINEARISED,)
        if fit.record.classical:
            self.notes += (_TWO_STAGES,)
        size = law.mean.shape[1]
        covariance = law.root @ law.root.swapaxes(1, 2)
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(size))
        diagonal = np.log(np.einsum("dkk->dk", root))
        below = root[:, *np.tril_indices(size, -1)]
        parts = [law.mean, law.common, beta, np.log(law.sigma)[:, None], diagonal, below]
        self._splits = np.cumsum([part.shape[1] for part in parts])[:-1]
        self.theta = np.hstack(parts)

    def log_life(self, theta: Floats) -> Floats:
        """Follow the new units that fail near the quantile, by one Newton step from their lives."""
        normals, log_clock, slope = self._marginal_units
        with np.errstate(invalid="ignore", divide="ignore"):
            moved = log_clock - self._gap(theta, normals, log_clock) / slope
        log_rate = self._log_rates(theta, self.use)[:, 0]
        return moved.mean(axis=1) + np.log(self._law.scales.duration) - log_rate

    def information(self, plan: Plan) -> Information:
        """Take each unit's readings as multivariate normal, which is exact for a line."""
        cohorts = map(plan.rows, range(len(plan.counts)))
        each = np.stack([self._of_unit(plan.time[rows], plan.stress[rows]) for rows in cohorts])
        return lambda counts: np.tensordot(counts, each, 1)

    def simulate(self, draw: int, plan: Plan, rng: np.random.Generator) -> Paths:
        """Draw each unit's coefficients, and read its path."""
        theta = self.theta[[draw]]
        scales = self._law.scales
        tables = []
        for cohort, count in enumerate(plan.counts.astype(int)):
            rows = plan.rows(cohort)
            time = plan.time[rows]
            if self._has_exact_start and time[0] > 0:  # a fit learns of that start from a reading
                rows = np.r_[rows[0], rows]
                time = np.r_[0.0, time]
            terms = self._terms(theta, rng.standard_normal((1, scales.size, count)))
            clock = self._clock(theta, time, plan.stress[rows]) * scales.duration
            level = self._law.unscaled(terms[:, 0, :, None], clock)
            noise = self._law.noise.sigma[draw] * rng.standard_normal(level.shape)
            value = self._transform.inverse(self._sign * (level + noise))
            table = pd.DataFrame(np.tile(plan.stress[rows], (count, 1)), columns=self.stress_names)
            table[UNIT] = np.repeat([f"{cohort}-{k}" for k in range(count)], len(rows))
            table[self.time_name] = np.tile(time, count)
            table["reading"] = np.where(self._is_noisy(time), value, self._start).ravel()
            tables.append(table)
        stress: dict[str, Any] = {}
        if self.acceleration is not None:
            stress["stress"] = self.stress_names
            units = self.acceleration.temperatures
            stress["stress_unit"] = dict(zip(self.stress_names, units, strict=True))
        table = pd.concat(tables, ignore_index=True)
        return read_paths(table, unit=UNIT, time=self.time_name, value="reading", **stress)

    def arrange(self, table: pd.DataFrame) -> Plan:
        """Take rows with one label, or else with one stress, as readings of the same units."""
        time = table[self.time_name]
        refuse(table, self.time_name, np.isinf(time), "a finite age")
        keys = [UNIT] if UNIT in table else list(self.stress_names)
        for key in keys:
            refuse(
                table,
                key,
                table[key].isna(),
                "a value, even at time 0, to say which units are read",
            )
        cohort = table.groupby(keys).ngroup().to_numpy() if keys else np.zeros(len(table), int)
        counts = table[COUNT].groupby(cohort).max().to_numpy()
        same = f"one value for all readings of the same units; a column {UNIT!r} tells sets apart"
        refuse(table, COUNT, table[COUNT] != counts[cohort], same)
        return Plan(time.to_numpy(), table[list(self.stress_names)].to_numpy(float), cohort, counts)

    def candidates(self, levels: Floats, duration: float, readings: int) -> Plan:
        """Read every level at even steps, from time 0 to the end."""
        time = np.tile(np.linspace(0, duration, readings), len(levels))
        cohort = np.arange(len(levels)).repeat(readings)
        return Plan(time, levels[cohort, None], cohort, np.ones(len(levels)))

    def doubts(self, plan: Plan) -> list[str]:
        """Doubt a test of few units."""
        if (units := plan.counts.sum()) >= _FEW_UNITS:
            return []
        return [f"It has only {units:.0f} units, too few to trust large-sample precision."]

    def _is_noisy(self, time: Floats) -> Mask:
        return (time > 0) | (not self._has_exact_start)

    def _terms(self, theta: Floats, normals: Floats) -> Floats:
        """Return the formula's terms (term, draw, unit) for standard normals (draw, K, unit)."""
        mean, common, _, _, diagonal, below = np.hsplit(theta, self._splits)
        size = mean.shape[1]
        root = np.exp(diagonal)[:, None] * np.eye(size)
        root[:, *np.tril_indices(size, -1)] = below
        own = (mean[:, :, None] + root @ normals).swapaxes(0, 1)
        return np.concatenate([own, common.T[:, :, None] + np.zeros(own.shape[1:])])

    def _log_rates(self, theta: Floats, stress: Floats) -> Floats:
        beta = np.hsplit(theta, self._splits)[2] / self._widths
        return np.clip(beta @ self.axis(stress).T, -100, 100)

    def _clock(self, theta: Floats, time: Floats, stress: Floats) -> Floats:
        """Return the scaled equivalent times (draw, reading). A stress holds since the last."""
        spells = np.diff(time, prepend=0) / self._law.scales.duration
        return np.cumsum(spells * np.exp(self._log_rates(theta, stress)), axis=1)

    def _of_unit(self, time: Floats, stress: Floats) -> Floats:
        """Return the information in one unit's readings: (draw, parameter, parameter)."""
        formula = self._law.scales.formula
        size = self._law.scales.size
        is_noisy = self._is_noisy(time)
        average = np.zeros((1, size, 1))

        def mean(theta: Floats) -> Floats:
            clock = self._clock(theta, time, stress)[:, is_noisy]
            return formula(self._terms(theta, average), clock)

        def covariance(theta: Floats) -> Floats:
            # If a curve's slopes moved with theta, its linearisation would invent information.
            about = theta if self._is_linear else self.theta
            centre = self._terms(about, average)[..., None]
            clock = self._clock(about, time, stress)[:, None, is_noisy]
            shocks = self._terms(theta, np.eye(size)[None]) - self._terms(theta, average)
            step = 1e-3 * shocks[..., None]
            loadings = (formula(centre + step, clock) - formula(centre - step, clock)) / 2e-3
            noise = np.exp(2 * np.hsplit(theta, self._splits)[3])[..., None]
            return loadings.swapaxes(1, 2) @ loadings + noise * np.eye(clock.shape[-1])

        variances, axes = np.linalg.eigh(covariance(self.theta))
        variances = np.maximum(variances, 1e-14 * variances[:, -1:])
        whiten = axes.swapaxes(1, 2) / np.sqrt(variances)[..., None]
        of_mean = whiten @ self.derivative(mean)
        change = np.moveaxis(self.derivative(covariance), -1, 1)
        of_spread = whiten[:, None] @ change @ whiten.swapaxes(1, 2)[:, None]
        of_spread = of_spread.reshape(*self.theta.shape, -1)
        return of_mean.swapaxes(1, 2) @ of_mean + of_spread @ of_spread.swapaxes(1, 2) / 2

    def _limits(self, theta: Floats, terms: Floats, draws: slice) -> Floats:
        """Return the scaled threshold of units with these terms, in some of theta's draws."""
        law = self._law
        zero = np.zeros(1)
        start = law.unscaled(self._terms(theta, np.zeros((1, law.scales.size, 1))), zero)
        given = self.goal.threshold
        limit = read_threshold(given, self._transform, self._sign, self._sign * start[:, 0], True)
        own = limit.start_weight * (law.unscaled(terms, zero) - start[draws])
        return law.scaled(limit.at_start[draws] + own)

    def _gap(self, theta: Floats, normals: Floats, log_clock: Floats) -> Floats:
        terms = self._terms(theta, normals)
        clock = np.exp(np.nan_to_num(log_clock, posinf=0, neginf=0))
        return self._law.scales.formula(terms, clock) - self._limits(theta, terms, slice(None))

    def _log_crossings(self, normals: Floats, draws: slice) -> Floats:
        """Return the log of the scaled clock at which new units first cross: (draw, unit)."""
        terms = self._terms(self.theta[draws], normals[None])
        limit = self._limits(self.theta, terms, draws)
        path = partial(self._law.scales.formula, terms)
        first = np.full(limit.shape, len(_LOOKS))
        for k in reversed(range(len(_LOOKS))):
            first[path(np.exp(_LOOKS[[k]])) >= limit] = k
        step = _LOOKS[1] - _LOOKS[0]
        late = _LOOKS[0] + step * first
        for back in step / 2.0 ** np.arange(1, _HALVINGS + 1):
            late = late - back * (path(np.exp(late - back)) >= limit)
        return np.select([first == 0, first == len(_LOOKS)], [-np.inf, np.inf], late)

    @cached_property
    def _marginal_units(self) -> tuple[Floats, Floats, Floats]:
        """Of evenly spread new units, those near the quantile: their normals, lives and slopes."""
        p = self.goal.p
        fewest = max(2**11, 20 / min(p, 1 - p)) * (16 if len(self.theta) == 1 else 1)
        count = 2 ** int(np.ceil(np.log2(fewest)))
        sobol = qmc.Sobol(self._law.scales.size, scramble=False)
        normals = ndtri(sobol.random(count).T + 0.5 / count)
        scores = ndtri(p) + np.linspace(-_WINDOW, _WINDOW, count // 16)
        ranks = (count * ndtr(scores)).astype(int)
        chosen, log_clocks = [], []
        for draws in chunks(len(self.theta), 8 * count):
            crossings = self._log_crossings(normals, draws)
            units = crossings.argsort(axis=1)[:, ranks]
            chosen.append(normals[:, units].swapaxes(0, 1))
            log_clocks.append(np.take_along_axis(crossings, units, axis=1))
        marginal = np.concatenate(chosen)
        log_clock = np.concatenate(log_clocks)
        gap = partial(self._gap, self.theta, marginal)
        return marginal, log_clock, (gap(log_clock + 1e-4) - gap(log_clock - 1e-4)) / 2e-4
