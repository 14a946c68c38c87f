"""Lifetimes lined up with their covariates, as spells whose exposure gives the exact likelihood."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdeg.conditions.groups import Grouping
from bayesdeg.core.record import Context, Record, saved_conditions
from bayesdeg.data import Covariates, Lifetimes
from bayesdeg.data.histories import Histories, line_up, no_histories
from bayesdeg.errors import DataError, listing
from bayesdeg.life.families import FAMILIES, Family
from bayesdeg.numerics.arrays import Floats, Ints, Labelled, chunks, group_sums
from bayesdeg.numerics.transforms import stress_scale
from bayesdeg.priors import Life


@dataclass(frozen=True)
class Spells:
    """Each spell's records on the scale of their effects, with equal ones merged."""

    time: Floats  # (spell,)
    mean: Floats  # (spell, covariate), weighted by time
    last: Floats  # (spell, covariate): the values at its end
    bounds: Ints  # spell i has the records from bounds[i] up to bounds[i + 1], at least one
    share: Floats  # (record,) of the spell's time
    deviation: Floats  # (record, covariate) from its mean

    def excess(self, beta: Floats) -> Floats:
        """Return what variation about the mean adds to each log exposure: (draw, spell)."""
        out = np.zeros((len(beta), len(self.time)))
        varies, first, deviation, share = self._varying
        if not len(varies):
            return out
        for part in chunks(len(beta), 20 * len(share)):  # small enough for the processor's cache
            rates = beta[part] * deviation if len(deviation) == 1 else beta[part] @ deviation
            np.exp(np.minimum(rates, 700, out=rates), out=rates)
            rates *= share
            out[part, varies] = np.log(np.add.reduceat(rates, first, axis=1))
        return out

    @cached_property
    def _varying(self) -> tuple[Ints, Ints, Floats, Floats]:
        """The spells with several records, each one's first, and their deviations and shares."""
        counts = np.diff(self.bounds)
        varies = np.flatnonzero(counts > 1)
        kept = np.repeat(counts > 1, counts)
        first = np.cumsum(counts[varies]) - counts[varies]
        return varies, first, self.deviation[kept].T.copy(), self.share[kept]

    def with_fixed(self, values: Floats) -> Spells:
        """Add columns (spell, column) that never change."""
        return replace(
            self,
            mean=np.hstack([self.mean, values]),
            last=np.hstack([self.last, values]),
            deviation=np.pad(self.deviation, [(0, 0), (0, values.shape[1])]),
        )

    def log_exposure(self, beta: Floats) -> Floats:
        """Return (draw, spell) for coefficients (draw, covariate). No time gives -inf."""
        with np.errstate(divide="ignore"):
            return np.log(self.time) + beta @ self.mean.T + self.excess(beta)


def spells_of(
    histories: Histories,
    effects: Mapping[str, str],
    temperatures: Mapping[str, str],
    unit: Ints,
    until: Floats,
) -> Spells:
    """Take these units' histories, each up to an age."""
    own = histories.take(unit)
    weight = np.minimum(own.until, until[own.unit_index]) - own.since
    weight[own.bounds[:-1][until == 0]] = 1.0
    kept = weight > 0
    columns = own.columns()
    spell, weight = own.unit_index[kept], weight[kept]
    x = np.reshape(
        [
            stress_scale(form, columns[name][kept], name, temperatures.get(name))
            for name, form in effects.items()
        ],
        (-1, len(spell)),
    ).T
    last = x[np.searchsorted(spell, np.arange(len(unit)), side="right") - 1]

    order = np.lexsort((*x.T, spell))
    x, weight = x[order], weight[order]
    new = np.flatnonzero(np.r_[True, (np.diff(spell) != 0) | np.diff(x, axis=0).any(axis=1)])
    x = x[new]
    spell = spell[new]
    weight = np.add.reduceat(weight, new)
    bounds = np.searchsorted(spell, np.arange(len(unit) + 1))
    share = weight / group_sums(weight, bounds)[spell]
    # Measured from the last value, so that a fixed covariate deviates by exactly 0.
    offset = group_sums((x - last[spell]) * share[:, None], bounds)
    return Spells(until, last + offset, last, bounds, share, x - last[spell] - offset[spell])


@dataclass(frozen=True)
class Likelihood:
    """Spells from age 0, in the order of exposure.stan.

    They end in failure; in survival; at a late entry; at an inspection that found a failure; and at
    the inspection before, for as many of those as had one.
    """

    spells: Spells
    n_failed: int
    n_censored: int
    n_entered: int
    n_found: int
    weight: Floats  # (spell,): how many units each stands for
    family: Family

    @property
    def failures(self) -> float:
        """The number of units that failed, whether at a known age or not."""
        return float(self.weight[: self.n_failed].sum() + self.weight[self._found].sum())

    def terms(
        self, location: Floats, sigma: Floats, beta: Floats, excess: Floats | None = None
    ) -> Floats:
        """Return each spell's part of the log likelihood: (draw, spell). Scalars are (draw, 1)."""
        spells = self.spells
        failed = slice(self.n_failed)
        found = self._found
        excess = spells.excess(beta) if excess is None else excess
        log_exposure = np.log(spells.time) + beta @ spells.mean.T + excess
        z = (log_exposure - location) / sigma
        terms = self.family.log_survival(z)
        terms[:, self.n_failed + self.n_censored : found.start] *= -1
        terms[:, failed] = self.family.log_density(z[:, failed]) - log_exposure[:, failed]
        terms[:, failed] += beta @ spells.last[failed].T - np.log(sigma)
        # An interval's probability is that of surviving to its start, and then not to its end.
        before = terms[:, found.stop :]
        terms[:, found.start : found.start + before.shape[1]] -= before
        terms[:, found] = np.log(-np.expm1(np.minimum(terms[:, found], 0)) + 1e-300)
        return terms * self.weight

    @property
    def _found(self) -> slice:
        first = self.n_failed + self.n_censored + self.n_entered
        return slice(first, first + self.n_found)

    def standardised(self, time: float, centre: Floats, spread: Floats) -> Likelihood:
        """Restate with times over ``time`` and covariates less ``centre`` over ``spread``."""
        old = self.spells
        contrasts = 0, old.mean.shape[1] - len(centre)  # of groups, which stay as they are
        centre = np.pad(centre, contrasts)
        spread = np.pad(spread, contrasts, constant_values=1)
        mean = (old.mean - centre) / spread
        last = (old.last - centre) / spread
        new = replace(
            old, time=old.time / time, mean=mean, last=last, deviation=old.deviation / spread
        )
        return replace(self, spells=new)


@dataclass(frozen=True)
class ExposedLives:
    """The checked data, and the scales that make priors free of units."""

    distribution: str
    effects: dict[str, str]  # the form of each covariate's effect
    lifetimes: Lifetimes
    covariates: Covariates | None
    starts: Floats | None

    @cached_property
    def grouping(self) -> Grouping | None:
        """The groups, whose contrasts follow the covariates."""
        return Grouping.of(self.lifetimes)

    @property
    def temperatures(self) -> Mapping[str, str]:
        """The units of those that are not in Celsius."""
        return {} if self.covariates is None else self.covariates.temperatures

    @property
    def width(self) -> int:
        """The number of coefficients."""
        return self.likelihood.spells.mean.shape[1]

    def coefficients(self, record: Record, scaled: bool = False) -> Floats:
        """Return a fit's draws of them."""
        beta = record.draws("beta") if self.effects else np.empty((record.count, 0))
        beta = beta * self.scales[2] if scaled else beta
        return beta if self.grouping is None else np.c_[beta, self.grouping.coefficients(record)]

    @cached_property
    def histories(self) -> Histories:
        """The units' records up to their ends."""
        lives = self.lifetimes
        if self.covariates is None:
            return no_histories(lives.time)
        return line_up(
            self.covariates.only(list(self.effects)), lives.units, lives.time, self.starts
        )

    @cached_property
    def spell_unit(self) -> Ints:
        """The unit of each spell."""
        return np.concatenate([unit for unit, _ in self._kinds])

    @cached_property
    def likelihood(self) -> Likelihood:
        """The likelihood in the user's units."""
        lives, unit = self.lifetimes, self.spell_unit
        if not len(unit):
            raise DataError(f"No unit was watched for any time: check column {lives.time_name!r}.")
        until = np.concatenate([ages for _, ages in self._kinds])
        spells = spells_of(self.histories, self.effects, self.temperatures, unit, until)
        if self.grouping is not None:
            group = self.grouping.places(lives)[unit]
            is_fixed = ~spells.deviation.any(axis=0) & (np.ptp(spells.mean, axis=0) > 0)
            fixed = np.array(list(self.effects))[is_fixed].tolist()
            self.grouping.check_design(group, spells.mean[:, is_fixed], fixed)
            spells = spells.with_fixed(self.grouping.contrasts[group])
        failed, censored, entered, found, _ = (len(units) for units, _ in self._kinds)
        weight = lives.count[unit].astype(float)
        family = FAMILIES[self.distribution]
        return Likelihood(spells, failed, censored, entered, found, weight, family)

    @cached_property
    def _kinds(self) -> list[tuple[Ints, Floats]]:
        """Each kind of spell's units and ages. A unit that was never watched has none.

        A gap is a survival to its start, and a late entry at its end.
        """
        lives, inspected = self.lifetimes, self.lifetimes.is_inspected
        watched = lives.time > lives.entry
        (left, back) = lives.gaps.T
        exact, alive, late, bounded, early = map(
            np.flatnonzero,
            (
                lives.failed & ~inspected,
                watched & ~lives.failed,
                watched & (lives.entry > 0),
                inspected & (lives.after > 0),
                inspected & (lives.after == 0),
            ),
        )
        found = np.r_[bounded, early]
        return [
            (exact, lives.time[exact]),
            (np.r_[alive, lives.gap_unit[left > 0]], np.r_[lives.time[alive], left[left > 0]]),
            (np.r_[late, lives.gap_unit], np.r_[lives.entry[late], back]),
            (found, lives.time[found]),
            (bounded, lives.after[bounded]),
        ]

    @cached_property
    def scales(self) -> tuple[float, Floats, Floats]:
        """A typical time, and the covariates' mean and sd. Failures set the time if any."""
        spells, lives = self.likelihood.spells, self.lifetimes
        weight = self.likelihood.weight * spells.time
        weight = weight / weight.sum()
        centre = weight @ spells.mean
        within = (np.repeat(weight, np.diff(spells.bounds)) * spells.share) @ spells.deviation**2
        spread = np.sqrt(weight @ (spells.mean - centre) ** 2 + within)
        for name, (low, high) in self.ranges.items():
            if low == high:
                raise DataError(
                    f"Column {name!r} is {low:g} throughout, so its effect cannot be told from "
                    "the scale of life. Leave it out of effects."
                )
        typical = np.log(lives.time.max())
        if lives.failed.any():
            typical = np.average(
                np.log(lives.time[lives.failed]), weights=lives.count[lives.failed]
            )
        count = len(self.effects)
        return float(np.exp(typical)), centre[:count], spread[:count]

    def to_quantile(self, belief: Life) -> Floats:
        """Return what sigma and the scaled betas multiply, in the log of a belief's quantile."""
        stress = belief.stress
        if not isinstance(stress, Mapping):
            stress = {} if stress is None else dict.fromkeys(list(self.effects)[:1] or [""], stress)
        if set(stress) != set(self.effects):
            wanted = f"a dict of {listing(map(repr, self.effects))}" if self.effects else "None"
            raise ValueError(f"For these data the stress= of the prior of life must be {wanted}.")
        _, centre, spread = self.scales
        x = [
            stress_scale(form, np.array([stress[k]]), k, self.temperatures.get(k))[0]
            for k, form in self.effects.items()
        ]
        score = FAMILIES[self.distribution].inverse(np.log1p([-belief.p]))
        return np.r_[score, (centre - x) / spread, np.zeros(self.width - len(spread))]

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """Each covariate's least and greatest record."""
        columns = self.histories.columns()
        return {
            name: (float(columns[name].min()), float(columns[name].max())) for name in self.effects
        }

    @property
    def context(self) -> Context:
        """What a fit keeps."""
        data = {"lifetimes": self.lifetimes.to_dataset()} | saved_conditions(
            self.covariates, self.starts
        )
        coords = {"covariate": list(self.effects)} if self.effects else {}
        coords |= {"group": list(self.grouping.labels)} if self.grouping else {}
        return Context(coords, xr.Dataset(), data)

    def label(self, draws: dict[str, Floats]) -> Labelled:
        """Restate scaled draws in the user's units."""
        time, centre, spread = self.scales
        log_scale = draws["log_scale"] + np.log(time)
        coefficients = draws.get("beta", np.empty((*log_scale.shape, 0)))
        beta = coefficients[..., : len(spread)] / spread
        labelled: Labelled = {"mu": ((), log_scale + beta @ centre)}
        if len(spread):
            labelled["beta"] = (("covariate",), beta)
        if self.grouping is not None:
            labelled |= self.grouping.label(coefficients)
        return labelled | {"sigma": ((), draws["sigma"]), "scale": ((), np.exp(log_scale))}
