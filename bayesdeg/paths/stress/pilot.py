"""A quick estimate of beta that needs no model, and checks of what the stress clock assumes.

Unit i reads ``offset[i] + curve(speed[i] * clock)``, where the curve is a short polynomial in a
power of the clock. Errors come from leaving out each unit in turn, so autocorrelation does no harm.
Everything is scaled: times end at 1, levels have a range of 1, and so has each stress's axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space
from scipy.special import fdtrc
from scipy.stats import levene

from bayesdeg.data.stress import Stresses
from bayesdeg.numerics.arrays import Floats, Ints, group_index, group_products, group_sums

SD_BETA = 5.0  # of its prior
_TERMS = {"line": 1, "power": 1, "any": 3}
_MOST_LEVELS = 12  # that are told apart in a check
_SIGNIFICANT = 0.005
_FEWEST_FOR_SPREAD = 5  # units of a group
_SD_POOLED = 0.4  # of the prior of pooled groups' contrasts, which lets lots be nested in stresses


@dataclass(frozen=True)
class StressTest:
    """Rising readings. Unit i has those from bounds[i] up to bounds[i + 1]."""

    stress: Stresses
    bounds: Ints
    time: Floats
    level: Floats
    free_start: bool
    is_pooled: bool = False  # of the groups, whose contrasts follow the named stresses

    @cached_property
    def unit(self) -> Ints:
        """Each reading's unit."""
        return group_index(self.bounds)

    @cached_property
    def counts(self) -> Ints:
        """Each unit's number of readings, but at least 1."""
        return np.diff(self.bounds).clip(1)


@dataclass(frozen=True)
class StressPilot:
    """Estimates, with the curve's linear coefficients always at their best."""

    test: StressTest
    shape: str  # "line", "power" or "any"
    beta: Floats
    log_power: float
    log_speed: Floats  # (unit,)
    sigma: float = 0.1
    sd_log_speed: float = 0.3
    sd_offset: float = 0.0

    @cached_property
    def clock(self) -> Floats:
        """Each reading's place on the curve, up to 1."""
        clock = self._integral(np.ones(len(self._rates))) * np.exp(self.log_speed)[self.test.unit]
        return np.maximum(clock / clock.max(), 1e-30)

    @cached_property
    def loss(self) -> float:
        """Twice the negative log posterior, with the standard deviations held."""
        errors = self.whiten(self.residual[:, None])
        speeds = self.log_speed / self.sd_log_speed
        prior = self._point**2 @ self._precision
        return float(np.sum(errors**2) + speeds @ speeds + prior)

    @cached_property
    def residual(self) -> Floats:
        """Readings less the curve, with the offsets still in them."""
        return self.test.level - self._basis @ self._coefficients

    @cached_property
    def slope(self) -> Floats:
        """The curve's derivative by the log of the clock."""
        return self._basis @ (self._coefficients * self._powers)

    def shares(self, features: Floats) -> Floats:
        """Average (spell, feature) over the clock, up to each reading."""
        whole = self._integral(np.ones(len(self._rates)))
        return self._integral(features) / np.maximum(whole, 1e-300)[:, None]

    def whiten(self, columns: Floats) -> Floats:
        """Make (reading, column) independent and standard, by taking the offsets out."""
        test = self.test
        share = 1 - self.sigma / np.sqrt(self.sigma**2 + test.counts * self.sd_offset**2)
        means = group_sums(columns, test.bounds) * (share / test.counts)[:, None]
        return (columns - means[test.unit]) / self.sigma

    def linearised(self, extra: Floats | None = None) -> Linearised:
        """Return the normal equations of beta, of any ``extra`` columns' effects, and the rest."""
        test = self.test
        extra = np.empty((len(test.time), 0)) if extra is None else extra
        by_beta = self.slope[:, None] * self.shares(test.stress.values)
        by_power = self.slope * np.log(self.clock) * (self.shape != "line")
        columns = np.c_[by_beta, extra, by_power, self._basis, self.residual, self.slope]
        white = self.whiten(columns)
        sums = group_products(white, white, test.bounds)
        sums[:, -1, -1] += self.sd_log_speed**-2
        sums[:, -1, -2] = sums[:, -2, -1] = sums[:, -1, -2] - self.log_speed / self.sd_log_speed**2
        speed = sums[:, -1, :-1] / sums[:, -1, -1:]
        sums = sums[:, :-1, :-1] - sums[:, :-1, -1:] * speed[:, None]
        places = [len(self.beta)] * extra.shape[1]
        precision = np.insert(self._precision, places, 0.1)
        point = np.insert(self._point, places, 0)
        return Linearised(sums[:, :-1, :-1], sums[:, :-1, -1], speed, precision, point)

    @property
    def covariance(self) -> Floats:
        """The covariance of beta."""
        return self.linearised().covariance[: len(self.beta), : len(self.beta)]

    @cached_property
    def _rates(self) -> Floats:
        return np.exp(self.test.stress.values @ self.beta)

    def _integral(self, features: Floats) -> Floats:
        test = self.test
        return test.stress.integral((features.T * self._rates).T, test.unit, test.time)

    @property
    def _powers(self) -> Floats:
        first = 0 if self.test.free_start else 1
        return np.exp(self.log_power) * np.arange(first, _TERMS[self.shape] + 1)

    @cached_property
    def _basis(self) -> Floats:
        return self.clock[:, None] ** self._powers

    @cached_property
    def _coefficients(self) -> Floats:
        white = self.whiten(np.c_[self._basis, self.test.level])
        design = white[:, :-1]
        ridge = np.diag(self._precision[len(self.beta) + 1 :])
        return np.linalg.solve(design.T @ design + ridge, design.T @ white[:, -1])

    @property
    def _point(self) -> Floats:
        return np.r_[self.beta, self.log_power, self._coefficients]

    @property
    def _precision(self) -> Floats:
        is_pooled = self.test.is_pooled & (np.arange(len(self.beta)) >= len(self.test.stress.names))
        sds = np.where(is_pooled, _SD_POOLED, SD_BETA)
        return np.r_[sds, 0.7, [3.0] * len(self._powers)] ** -2.0


@dataclass(frozen=True)
class Linearised:
    """Each unit's normal equations for a step, with its own speed integrated out."""

    information: Floats  # (unit, parameter, parameter)
    score: Floats  # (unit, parameter)
    speed: Floats  # (unit, parameter + 1): its log speed moves by speed @ [-step, 1]
    precision: Floats  # of the priors, which are about 0
    point: Floats

    @cached_property
    def step(self) -> Floats:
        """The Gauss-Newton step."""
        return np.linalg.solve(*self._totals)

    @cached_property
    def covariance(self) -> Floats:
        """The jackknife's covariance. With few units it is noisy, so the usual one is its floor."""
        information, score = self._totals
        steps = np.linalg.solve(information - self.information, (score - self.score)[..., None])
        steps = steps[..., 0] - steps[..., 0].mean(axis=0)
        jackknife = steps.T @ steps * (1 - 1 / len(steps))
        usual = np.linalg.inv(information)
        return jackknife + usual * np.max(1 - np.diag(jackknife)[:1] / usual[0, 0], initial=0.02)

    @property
    def _totals(self) -> tuple[Floats, Floats]:
        information = self.information.sum(axis=0) + np.diag(self.precision)
        return information, self.score.sum(axis=0) - self.precision * self.point


def fit_pilot(test: StressTest, shape: str) -> StressPilot:
    """Search for a start with equal speeds, and then take damped Gauss-Newton steps."""
    columns = test.stress.values.shape[1]
    equal = np.zeros(len(test.counts))
    pilot = StressPilot(test, shape, np.zeros(columns), 0.0, equal, sd_offset=0.1 * test.free_start)
    named = len(test.stress.names)
    for column in [*range(named)] * min(named, 2) or [None]:
        others = np.arange(columns) != column
        tried = [
            replace(pilot, beta=np.where(others, pilot.beta, beta), log_power=log_power)
            for beta in (np.arange(-6.0, 11) if named else [0.0])
            for log_power in ([0.0] if shape == "line" else [-0.9, 0.0])
        ]
        pilot = min(tried, key=lambda one: one.loss)
    for round_ in range(60):
        better = _step(pilot)
        gain = pilot.loss - better.loss
        pilot = _update_spreads(better)
        if gain < 0.005 and round_ > 5:
            break
    return pilot


def _step(pilot: StressPilot) -> StressPilot:
    equations = pilot.linearised()
    columns = len(pilot.beta)
    step = equations.step[: columns + 1]
    speeds = equations.speed @ np.r_[-equations.step, 1]
    for size in 0.5 ** np.arange(12) / max(1, np.abs(np.r_[step, speeds]).max()):
        log_speed = pilot.log_speed + size * speeds
        trial = replace(
            pilot,
            beta=pilot.beta + size * step[:-1],
            log_power=pilot.log_power + size * step[-1],
            log_speed=log_speed - log_speed.mean(),
        )
        if trial.loss < pilot.loss:
            return trial
    return pilot


def _update_spreads(pilot: StressPilot) -> StressPilot:
    """Re-estimate the standard deviations by an approximate EM step."""
    test = pilot.test
    noise = pilot.sigma**2
    weight = group_sums(pilot.whiten(pilot.slope[:, None])[:, 0] ** 2, test.bounds)
    speed_variance = 1 / (weight + pilot.sd_log_speed**-2)
    offset_variance = pilot.sd_offset**2 / (1 + test.counts * pilot.sd_offset**2 / noise)
    offset = group_sums(pilot.residual, test.bounds) * offset_variance / noise
    squares = np.sum((pilot.residual - offset[test.unit]) ** 2)
    squares += noise * weight @ speed_variance + test.counts @ offset_variance
    spread = np.sum(pilot.log_speed**2 + speed_variance) / max(len(weight) - len(pilot.beta) - 1, 1)
    return replace(
        pilot,
        sigma=max(float(np.sqrt(squares / len(test.time))), 1e-3),
        sd_log_speed=float(np.clip(np.sqrt(spread), 0.01, 2)),
        sd_offset=float(np.sqrt(np.mean(offset**2 + offset_variance))),
    )


def departures(pilot: StressPilot) -> tuple[Floats, Floats]:
    """Return each level's departure from the law, and from the common shape.

    The first is of its log rate, and the second of the log of its power of time. Either is all 0
    unless the data clearly show it. Levels are in the order of ``Stresses.levels``.
    """
    stress = pilot.test.stress
    levels, level = np.unique(stress.values[:, : len(stress.names)], axis=0, return_inverse=True)
    known = np.c_[np.ones(len(levels)), levels]
    if len(levels) <= _MOST_LEVELS:
        contrasts = null_space(known.T)
    else:  # only a bend in the law is sought
        contrasts = levels**2 - known @ np.linalg.lstsq(known, levels**2)[0]
    by_law = pilot.slope[:, None] * pilot.shares(contrasts[level])
    from_law = contrasts @ _clear_effects(pilot, by_law, contrasts.shape[1])
    if stress.is_stepped or len(levels) > _MOST_LEVELS:
        return from_law, np.zeros(len(levels))
    return from_law, _shape_departures(pilot, level, by_law)


def group_departures(pilot: StressPilot, group: Ints) -> tuple[Floats, Floats, Floats]:
    """Return how each group departs from the common shape, start, and spread of log speeds.

    The first and last are logs of ratios. Each is all 0 unless the data clearly show it.
    """
    count = group.max() + 1
    contrasts = null_space(np.ones((1, count)))
    from_start = np.zeros(count)
    by_start = contrasts[group[pilot.test.unit]][:, : count * pilot.test.free_start]
    if pilot.test.free_start:
        from_start = contrasts @ _clear_effects(pilot, by_start, count - 1)
    from_spread = np.zeros(count)
    tested = np.flatnonzero(np.bincount(group) >= _FEWEST_FOR_SPREAD)
    speeds = [pilot.log_speed[group == one] for one in tested]
    if len(tested) > 1 and all(map(np.ptp, speeds)) and levene(*speeds).pvalue < _SIGNIFICANT:
        spreads = np.log([one.std() for one in speeds])
        from_spread[tested] = spreads - spreads.mean()
    return _shape_departures(pilot, group, by_start), from_start, from_spread


def _shape_departures(pilot: StressPilot, level: Ints, others: Floats) -> Floats:
    """Test for a power of time of each unit's ``level``, beside the effects of other columns."""
    levels = level.max() + 1
    contrasts = null_space(np.ones((1, levels)))
    own = level[pilot.test.unit]
    weight = pilot.slope**2 + 1e-12
    log_clock = np.log(pilot.clock)
    total, count = (np.bincount(own, one, levels) for one in (weight * log_clock, weight))
    by_shape = (pilot.slope * (log_clock - total[own] / count[own]))[:, None] * contrasts[own]
    return contrasts @ _clear_effects(pilot, np.c_[others, by_shape], levels - 1)


def _clear_effects(pilot: StressPilot, extra: Floats, count: int) -> Floats:
    """Return the effects of the last ``count`` columns if an F test finds them, and else zeros."""
    freedom = len(pilot.log_speed) - len(pilot.beta) - count - 1
    if not count or freedom < 2:
        return np.zeros(count)
    equations = pilot.linearised(extra)
    end = len(pilot.beta) + extra.shape[1]
    tested = slice(end - count, end)
    effects = equations.step[tested]
    ratio = effects @ np.linalg.solve(equations.covariance[tested, tested], effects) / count
    return effects * (fdtrc(count, freedom, ratio) < _SIGNIFICANT)
