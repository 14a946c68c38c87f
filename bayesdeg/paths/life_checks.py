"""Set a new unit's life distribution beside the fitted units' own crossings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from bayesdeg.conditions.groups import SEPARATE_FITS, Grouping
from bayesdeg.core.checks import Check
from bayesdeg.data import Lifetimes, Paths
from bayesdeg.life import LifeDistribution
from bayesdeg.life.turnbull import kaplan_meier
from bayesdeg.numerics.arrays import Floats
from bayesdeg.paths.law import Readings
from bayesdeg.paths.outliers import series_of
from bayesdeg.words import number

_OFF_AGE = 0.1  # share of an observed age
_CLEAR = 3.0  # standard errors
_NEAR = 0.25  # of the way to the threshold; a unit with less left was about to fail


@dataclass(frozen=True)
class FittedLives:
    """Fitted units. Under stress their ages count as equivalent ones, by this beta."""

    units: Paths
    readings: Readings
    beta: Floats | None

    def common_level(self, initial_level: float) -> float | None:
        """Return a rising level that most units reached, if one is clear of their starts."""
        series = series_of(self.units, self.readings.level)
        start = max(initial_level, float(np.quantile(series.firsts, 0.9)))
        limit = start + 0.95 * (np.quantile(series.lasts, 0.4) - start)
        return float(limit) if limit - start > 5 * series.noise() else None

    def check(self, name: str, life: LifeDistribution, gap: Floats) -> Check:
        """Fail only if the life disagrees with every fair view of the readings less their limit."""
        views = list(self._observed(gap))
        check = _best(name, life, views)
        grouping = Grouping.of(self.units)
        if not check.ok or grouping is None or grouping.is_pooled:
            return check
        for label in grouping.labels:
            own = _best(name, life, [lives.by_group()[label] for lives in views])
            if not own.ok:
                finding = f"For {grouping.name} {label}, with its speed allowed for: {own.finding}"
                return Check(name, finding, SEPARATE_FITS)
        return check

    def _observed(self, gap: Floats) -> Iterator[Lifetimes]:
        """Yield the lives, read in three ways.

        Noise makes the first crossing early, so the second way smooths it out. A record may have
        been stopped because its unit was about to fail, so the third counts such a unit as failed.
        """
        units = self.units
        series = series_of(units, self.readings.level)
        lasts = units.bounds[1:] - 1
        is_stopped = (units.ages < units.ages.max()) & (gap[lasts] > _NEAR * gap[units.bounds[:-1]])
        stress = self.readings.stress
        if stress is not None and self.beta is not None:
            clock = stress.equivalent_ages(self.beta, units.unit_index, units.time)
            units = replace(units, time=clock, stress=None)
        yield units.crossings(gap)
        yield units.crossings(gap + series.monotone() - series.level)
        gap = gap.copy()
        gap[lasts[is_stopped]] = gap[lasts[is_stopped]].clip(0)
        yield units.crossings(gap)


def _best(name: str, life: LifeDistribution, views: list[Lifetimes]) -> Check:
    """Return the first comparison that is ok, or else the first."""
    checks = (_compare(name, life, lives) for lives in views)
    first = next(checks)
    return first if first.ok else next((check for check in checks if check.ok), first)


def _compare(name: str, life: LifeDistribution, lives: Lifetimes) -> Check:
    """Compare a new unit's life with the Kaplan-Meier curve of the fitted units'.

    The curve was fitted to these very units, so it should lie nearer to them than to a new sample.
    The standard error is that of a normal fitted by its mean and sd, as in Lilliefors's test.
    """
    # A unit that had failed by its first reading shows nothing of the ages before that.
    ages, seen = kaplan_meier(lives.time, lives.failed)
    last = np.median(lives.time)
    if not ages.size or ages[-1] < last:  # too many predicted failures are a misfit too
        ages = np.r_[ages, last]
        seen = np.r_[seen, np.sum(lives.failed) / len(lives)]
    is_known = (ages <= life.horizon) & (ages > lives.time[lives.is_inspected].max(initial=0))
    ages, seen = ages[is_known], seen[is_known]
    if not ages.size:
        return Check(name, "No unit's crossing was seen within the horizon.")

    def expected(times: Floats) -> Floats:
        return life.shares_failed(np.minimum(times, life.horizon)[None]).mean(axis=0)

    # Only a gap that no small shift in age would close counts.
    early = expected(ages * (1 + _OFF_AGE))
    late = expected(ages / (1 + _OFF_AGE))
    share = expected(ages)
    middle = np.clip((share + seen) / 2, 0.5 / len(lives), 1 - 0.5 / len(lives))
    score = ndtri(middle)
    binomial = middle * (1 - middle)
    variance = binomial - np.exp(-(score**2)) / (2 * np.pi) * (1 + score**2 / 2)
    known = np.sum(lives.failed | (lives.time >= ages[:, None]), axis=1)
    error = np.sqrt(np.maximum(variance, binomial / 3) / known) + 0.25 / known
    misfit = np.abs(share - seen) / error * ((seen > early) | (seen < late))
    worst = misfit.argmax() if misfit.any() else np.abs(share - seen).argmax()
    finding = (
        f"By {number(ages[worst])} {lives.time_name}, {life.failure} in {seen[worst]:.0%} of the "
        f"fitted units, and the fit expects {share[worst]:.0%}."
    )
    if misfit[worst] <= _CLEAR:
        return Check(name, finding)
    return Check(
        name,
        f"The life distribution disagrees with the fit's own data. {finding}",
        "Look at life.plot(). Read unlike units with group=, or try another model, such as "
        "AutoModel().",
    )
