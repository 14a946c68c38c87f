"""Remaining life of units in service, and the number of them that will fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, chunks
from bayesdeg.intervals import quantiles, queries, tails
from bayesdeg.life.distribution import check_horizon

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CLEARLY_FAILED = 0.99  # above this probability a unit is treated as already failed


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
    ) -> None:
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
        shares = [np.mean(self._left <= time, axis=0) for time in index]
        return pd.DataFrame(np.transpose(shares), index=self._units, columns=index)

    def failure_count(self, horizons: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return how many surviving units fail within each further time.

        The columns are ``expected`` and a prediction interval, ``lower`` to ``upper``, which
        carries the uncertainty that the units share as well as their own.
        """
        index = self._further("horizons", horizons)
        counts = np.transpose(
            [((self._left <= time) & ~self._failed).sum(axis=1) for time in index]
        )
        lower, upper = np.quantile(counts, tails(level), axis=0, method="inverted_cdf")
        columns = {"expected": counts.mean(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=index)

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
        return pd.Index(further, name=self._time_name)
