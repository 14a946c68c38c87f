"""Stretches of units' lives from age 0, and their exact exposure."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, Ints, chunks, group_sums
from bayesdeg.data.histories import Histories
from bayesdeg.transforms import stress_scale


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
        for part in chunks(len(beta) * bool(self.deviation.any()), len(self.share)):
            rates = np.exp(np.minimum(beta[part] @ self.deviation.T, 700))
            out[part] = np.log(np.add.reduceat(rates * self.share, self.bounds[:-1], axis=1))
        return out

    def log_exposure(self, beta: Floats) -> Floats:
        """Return (draw, spell) for coefficients (draw, covariate). No time gives -inf."""
        with np.errstate(divide="ignore"):
            return np.log(self.time) + beta @ self.mean.T + self.excess(beta)


def spells_of(
    histories: Histories, effects: Mapping[str, str], unit: Ints, until: Floats
) -> Spells:
    """Take these units' histories, each up to an age."""
    own = histories.take(unit)
    weight = np.minimum(own.until, until[own.unit_index]) - own.since
    weight[own.bounds[:-1][until == 0]] = 1.0
    kept, columns = weight > 0, own.columns()
    spell, weight = own.unit_index[kept], weight[kept]
    x = np.reshape(
        [stress_scale(form, columns[name][kept], name) for name, form in effects.items()],
        (-1, len(spell)),
    ).T
    last = x[np.searchsorted(spell, np.arange(len(unit)), side="right") - 1]

    order = np.lexsort((*x.T, spell))
    x, weight = x[order], weight[order]
    new = np.flatnonzero(np.r_[True, (np.diff(spell) != 0) | np.diff(x, axis=0).any(axis=1)])
    x, spell, weight = x[new], spell[new], np.add.reduceat(weight, new)
    bounds = np.searchsorted(spell, np.arange(len(unit) + 1))
    share = weight / group_sums(weight, bounds)[spell]
    # Measured from the last value, so that a fixed covariate deviates by exactly 0.
    offset = group_sums((x - last[spell]) * share[:, None], bounds)
    return Spells(until, last + offset, last, bounds, share, x - last[spell] - offset[spell])
