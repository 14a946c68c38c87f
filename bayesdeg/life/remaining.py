"""Remaining life of units in service, and the number of them that will fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, check_size, chunks
from bayesdeg.errors import check_count, check_level, check_positive
from bayesdeg.intervals import quantiles, queries, tails
from bayesdeg.life.counts import count_distribution, count_quantile
from bayesdeg.life.distribution import check_horizon

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CLEARLY_FAILED = 0.99  # above this probability a unit is treated as already failed

# From increasing further times, and each unit's last time that counts, to the probabilities of
# failing by then: (time, draw, unit), for some draws at a time.
Chances = Callable[[Floats, Floats], Iterator[Floats]]


class RemainingLife:
    """Time left from each unit's last reading, given that it has survived so far.

    ``fit.remaining_life`` makes it. A unit that is past the threshold with probability above
    0.99 has 0 remaining life, and is left out of the counts of future failures.

    Attributes
    ----------
    horizon : float
        How far beyond each unit's age failures were sought. Later lives count as infinite.
    notes : tuple of str
        Cautions that apply to every answer, such as extrapolation.
    """

    def __init__(
        self,
        lives: Floats,  # (draw, unit): ages at failure, which may have passed
        *,
        units: Sequence[str],
        ages: Floats,
        horizon: float,
        time_name: str,
        failure: str,
        rng: np.random.Generator,
        notes: Sequence[str] = (),
        chances: Chances | None = None,  # sharper than counting ``lives``, where a model has them
    ) -> None:
        self._chances = chances or self._sampled_chances
        self._units = pd.Index(list(units), name="unit")
        self._ages, self._time_name, self._failure = ages, time_name, failure
        self.horizon, self.notes = horizon, tuple(notes)
        left = lives - ages
        self._p_failed = np.mean(left <= 0, axis=0)
        self._failed = self._p_failed > CLEARLY_FAILED
        left[left > horizon] = np.inf
        left[:, self._failed] = 0.0
        # A row keeps the units of one posterior draw together, as fleet counts need. To
        # condition on survival, a unit's failed draws are refilled evenly from its others.
        for unit in np.flatnonzero((self._p_failed > 0) & ~self._failed):
            gone = left[:, unit] <= 0
            others = np.sort(left[~gone, unit])
            places = (np.arange(gone.sum()) + 0.5) * len(others) / gone.sum()
            left[gone, unit] = rng.permutation(others[places.astype(int)])
        self._left = left

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return a row for each unit.

        The columns are its ``age``; the ``median``, ``lower`` and ``upper`` remaining life;
        ``p_failed``, the probability that it has already failed; and ``p_beyond``, the
        probability, given survival, that it outlasts the horizon.
        """
        parts = chunks(len(self._units), len(self._left))
        median, lower, upper = np.hstack(
            [quantiles(self._left[:, part], [0.5, *tails(level)]) for part in parts]
        )
        columns = {"age": self._ages, "median": median, "lower": lower, "upper": upper}
        columns |= {"p_failed": self._p_failed, "p_beyond": np.isinf(self._left).mean(axis=0)}
        return pd.DataFrame(columns, index=self._units)

    def cdf(self, times: ArrayLike) -> pd.DataFrame:
        """Return the probability that each unit (row) fails within each further time (column)."""
        index = self._further("times", times)
        distinct, place = np.unique(index, return_inverse=True)
        total = sum(part.sum(axis=1) for part in self._chances(distinct, self._stops(None)))
        shares = np.maximum(np.asarray(total)[place] / len(self._left), self._failed)
        return pd.DataFrame(shares.T, index=self._units, columns=index)

    def failure_count(
        self,
        horizons: ArrayLike,
        level: float = 0.95,
        *,
        per_period: bool = False,
        warranty: float | None = None,
    ) -> pd.DataFrame:
        """Return how many surviving units fail within each further time.

        The columns are ``expected`` and a prediction interval, ``lower`` to ``upper``, which
        carries the uncertainty that the units share as well as their own.

        Parameters
        ----------
        horizons : list of float
            Times from now.
        level : float
        per_period : bool
            Count the failures since the horizon before, and not since now.
        warranty : float, optional
            Count only failures up to this age.
        """
        low, high = tails(level)
        table = self.count_distribution(horizons, per_period=per_period, warranty=warranty)
        shares = table.to_numpy().T
        columns = {"expected": shares @ table.index.to_numpy(dtype=float)}
        columns |= {"lower": count_quantile(shares, low), "upper": count_quantile(shares, high)}
        return pd.DataFrame(columns, index=table.columns)

    def count_distribution(
        self, horizons: ArrayLike, *, per_period: bool = False, warranty: float | None = None
    ) -> pd.DataFrame:
        """Return the probability of each number of failures (row) by each horizon (column).

        The keywords are those of ``failure_count``.
        """
        index = self._further("horizons", horizons)
        if per_period and not (np.diff(index) > 0).all():
            raise ValueError("Counts per period need horizons that increase.")
        distinct, place = np.unique(index, return_inverse=True)
        total = np.zeros((len(distinct), len(self._units) + 1))
        for part in self._chances(distinct, self._stops(warranty)):
            if per_period:
                part = np.diff(part, axis=0, prepend=np.zeros_like(part[:1]))
            total += [count_distribution(chances) for chances in part]
        counts = pd.RangeIndex(int((~self._failed).sum()) + 1, name="failures")
        return pd.DataFrame(total[place, : len(counts)].T / len(self._left), counts, index)

    def spares(
        self, horizons: ArrayLike, probability: float = 0.95, *, warranty: float | None = None
    ) -> pd.Series:
        """Return the fewest spares that last each further time with this probability.

        Failures of the replacements are not counted.
        """
        check_level(probability, "probability")
        table = self.count_distribution(horizons, warranty=warranty)
        return pd.Series(
            count_quantile(table.to_numpy().T, probability), table.columns, name="spares"
        )

    def plot_forecast(
        self,
        horizons: ArrayLike,
        *,
        level: float = 0.95,
        warranty: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``failure_count``. A single horizon is divided into 20 steps."""
        from bayesdeg.plots.life import plot_forecast

        times = queries("horizons", horizons)
        times = np.linspace(0, times[0], 21) if len(times) == 1 else np.union1d(0.0, times)
        return plot_forecast(self.failure_count(times, level, warranty=warranty), level, ax)

    def plot_risk(self, time: float, *, most: int = 15, ax: Axes | None = None) -> Axes:
        """Draw the surviving units that are most likely to fail within a further time."""
        from bayesdeg.plots.life import plot_risk

        check_count("most", most, 1)
        chances = self.cdf(time).iloc[~self._failed, 0]
        return plot_risk(chances.nlargest(most), f"{time:g} {self._time_name}", ax)

    def plot(self, *, level: float = 0.95, most: int = 40, ax: Axes | None = None) -> Axes:
        """Draw the interval of each surviving unit, or of the ``most`` that will fail soonest."""
        from bayesdeg.plots.life import plot_remaining

        table = self.summary(level)
        return plot_remaining(table[~self._failed], len(table), self._time_name, level, most, ax)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, max_rows=30)
        title = f"Remaining {self._time_name} until {self._failure}, with 95% intervals"
        return "\n".join([title, table, *self.notes])

    def _further(self, name: str, times: ArrayLike) -> pd.Index:
        further = queries(name, times)
        check_horizon(further, self.horizon)
        check_size("table", len(further) * len(self._units), "Ask for fewer times.")
        return pd.Index(further, name=self._time_name)

    def _stops(self, warranty: float | None) -> Floats:
        if warranty is None:
            return np.full(len(self._ages), np.inf)
        check_positive("warranty", warranty)
        return np.maximum(warranty - self._ages, 0.0)

    def _sampled_chances(self, times: Floats, stops: Floats) -> Iterator[Floats]:
        limits = np.where(self._failed, -1.0, np.minimum(times[:, None], stops))[:, None]
        parts = chunks(len(self._left), limits.size)
        return (self._left[part] <= limits for part in parts)  # type: ignore[misc]
