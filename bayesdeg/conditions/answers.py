"""What any accelerated test answers, whether its readings are repeated or destructive."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.core.record import Record
from bayesdeg.data import AgingTest, Paths
from bayesdeg.errors import check_positive
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import DrawsTable
from bayesdeg.words import ranged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StressList = ArrayLike | Mapping[str, ArrayLike]


class AccelerationAnswers(ABC):
    """The part of a fit that needs a law of stress."""

    record: Record
    stress_leeway: ClassVar[float] = 1.0  # widens the range of stresses that get no warning

    @property
    @abstractmethod
    def data(self) -> Paths | AgingTest:
        """The data that were fitted."""

    @abstractmethod
    def stress_law(self) -> tuple[Acceleration, Floats]:
        """Return the law and the tested levels (level, column), or say that there is none."""

    @abstractmethod
    def median_lives(
        self, threshold: float | str, draws: int | None, group: object = None
    ) -> tuple[Floats, Floats]:
        """Return some draws' median lives at the reference stress, and their betas."""

    @abstractmethod
    def betas(self) -> Floats:
        """Return the effects of stress: (draw, column)."""

    @with_bootstrap
    def acceleration_factor(
        self,
        stress: StressList,
        *,
        reference: float | Mapping[str, float],
        level: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Return how many times faster units age at each stress than at another.

        Parameters
        ----------
        stress : float, list of float or dict
            With several stresses, a dict of these by column.
        reference : float or dict
            The other stress.
        level : float
            The probability of the interval.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        DataFrame
            By stress: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        index, axis = self._asked(stress)
        _, base = self._asked(reference, "reference")
        if len(base) != 1:
            raise ValueError("reference must be one stress.")
        beta = self.betas()[self.record.pick(draws)]
        return DrawsTable.of(_speed(beta, axis - base), index, level)

    @with_bootstrap
    def mttf(
        self,
        threshold: float | str,
        *,
        stress: StressList,
        group: object = None,
        level: float = 0.95,
        horizon: float | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Return the median life of new units at each stress.

        The ADDT paper calls it the MTTF: it is when the mean path reaches the threshold. For the
        mean life, ask ``failure_time``.

        Parameters
        ----------
        threshold : float or str
            As for ``failure_time``, but fixed.
        stress : float, list of float or dict
            With several stresses, a dict of these by column.
        group : str, optional
            As for ``failure_time``.
        level : float
            The probability of the interval.
        horizon : float, optional
            Lives beyond this count as infinite.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        DataFrame
            By stress: ``estimate`` (the median), ``lower`` and ``upper``.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_accelerated(seed=1).paths
        >>> fit = bd.ProcessModel(time_scale="power").fit(paths, seed=1)
        >>> fit.mttf(5, stress=[40, 50]).shape
        (2, 3)
        """
        index, axis = self._asked(stress)
        lives, beta = self.median_lives(threshold, draws, group)
        lives = lives[:, None] / _speed(beta, axis)
        if horizon is not None:
            check_positive("horizon", horizon)
            lives[lives > horizon] = np.inf
        return DrawsTable.of(lives, index, level)

    @with_bootstrap
    def thermal_index(
        self,
        threshold: float | str,
        *,
        life: float,
        rating: float | None = None,
        stress: Mapping[str, float] | None = None,
        group: object = None,
        level: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Return the temperature at which the median life is as given.

        This is a statistical estimate, and claims compliance with no standard.

        Parameters
        ----------
        threshold : float or str
            As for ``failure_time``, but fixed.
        life : float
            In the data's time unit.
        rating : float, optional
            A temperature to hold the index against.
        stress : dict, optional
            The values of any stresses beside the temperature.
        group : str, optional
            As for ``failure_time``.
        level : float
            The probability of the interval.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        DataFrame
            One row: ``estimate`` (the median), ``lower`` and ``upper``.
            With a ``rating``, ``p_above`` is the probability that the index exceeds it.
        """
        acceleration, levels = self.stress_law()
        wanted = pd.Index([life], name=self.data.time_name)
        lives, beta = self.median_lives(threshold, draws, group)
        table = acceleration.thermal_index(beta, lives, wanted, rating, level, stress)
        acceleration.note_far_index(table["estimate"].item(), stress, levels, self.stress_leeway)
        return table

    def plot_life(
        self,
        threshold: float | str,
        *,
        stress: float | Mapping[str, float] | None = None,
        column: str | None = None,
        group: object = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``mttf`` against stress: for a temperature, the Arrhenius plot of life.

        Parameters
        ----------
        threshold : float or str
        stress : float or dict, optional
            A stress in use, to which the line runs. Any other stresses are held at it, or else at
            the reference.
        column : str, optional
            The stress to draw against; by default the first.
        group : str, optional
            As for ``failure_time``.
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.aging import plot_life

        acceleration, levels = self.stress_law()
        column = acceleration.names[0] if column is None else column
        acceleration.table({column: 0})  # refuses an unknown one
        place = acceleration.names.index(column)
        use = acceleration.table({} if stress is None else stress)
        tested = np.unique(levels[:, place])
        marked = np.union1d(tested if len(tested) <= 6 else tested[[0, -1]], use[column].dropna())
        values = np.union1d(np.linspace(marked[0], marked[-1], 30), marked)
        reference = dict(zip(acceleration.names, acceleration.reference, strict=True))
        held = use.fillna(reference).iloc[0]
        asked: dict[str, Any] = {**held.to_dict(), column: values}
        table = self.mttf(threshold, stress=asked, group=group, level=level).set_axis(
            pd.Index(values, name=column)
        )
        axis = acceleration.axis(acceleration.table(asked).to_numpy())[:, place]
        return plot_life(table, axis, marked, self.data.time_name, level, ax)

    def activation_energies(self, level: float) -> list[str]:
        """State each temperature's, for a report."""
        law, _ = self.stress_law()
        table = self._betas_table(level)
        return [
            f"The activation energy is {ranged(row, 'eV', level)}."
            for form, (_, row) in zip(law.forms, table.iterrows(), strict=True)
            if form == "arrhenius"
        ]

    @with_bootstrap
    def _betas_table(self, level: float) -> pd.DataFrame:
        return DrawsTable.of(self.betas(), pd.Index(self.stress_law()[0].names), level)

    def _asked(self, given: Any, name: str = "stress") -> tuple[pd.Index, Floats]:
        """Check some stresses, and return them as an index and on the axis."""
        acceleration, levels = self.stress_law()
        table = acceleration.table(given, name)
        acceleration.check_whole(table.to_numpy(), name)
        acceleration.note_far(table.to_numpy(), levels, self.stress_leeway)
        return table.set_index(list(table)).index, acceleration.axis(table.to_numpy())


def _speed(beta: Floats, axis: Floats) -> Floats:
    return np.exp(np.clip(beta @ axis.T, -300, 300))
