"""What a fit of readings answers about an accelerated test, in the words of the ADDT model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.core.fit import with_bootstrap
from bayesdeg.core.outline import Figure, Outline, Question, number, ranged, thermal_sentences
from bayesdeg.core.record import Record
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.errors import check_positive, listing
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import interval_table
from bayesdeg.paths.forecast import Forecaster
from bayesdeg.paths.stress.clock import stress_doubts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

StressList = ArrayLike | Mapping[str, ArrayLike]


class StressAnswers(ABC):
    """The part of ``PathFit`` that needs readings with a stress."""

    record: Record
    law: Any

    @property
    @abstractmethod
    def data(self) -> Paths:
        """The readings that were fitted."""

    @property
    @abstractmethod
    def forecaster(self) -> Forecaster:
        """What turns the law into answers."""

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
        (index, axis) = self._asked(stress)
        (_, base) = self._asked(reference, "reference")
        if len(base) != 1:
            raise ValueError("reference must be one stress.")
        beta = self.law.beta[self.record.pick(draws)]
        return interval_table(np.exp(beta @ (axis - base).T), index, level)

    @with_bootstrap
    def mttf(
        self,
        threshold: float | str,
        *,
        stress: StressList,
        level: float = 0.95,
        horizon: float | None = None,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Return the median life of new units at each stress, which the ADDT model calls MTTF.

        For the mean, ask ``failure_time``.

        Parameters
        ----------
        threshold : float or str
            As for ``failure_time``, but fixed.
        stress : float, list of float or dict
            With several stresses, a dict of these by column.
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
        lives, beta = self.forecaster.median_lives(threshold, draws)
        lives = lives[:, None] * np.exp(-beta @ axis.T)
        if horizon is not None:
            check_positive("horizon", horizon)
            lives[lives > horizon] = np.inf
        return interval_table(lives, index, level)

    @with_bootstrap
    def thermal_index(
        self,
        threshold: float | str,
        *,
        life: float,
        rating: float | None = None,
        stress: Mapping[str, float] | None = None,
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
        acceleration = self._acceleration
        wanted = pd.Index([life], name=self.data.time_name)
        lives, beta = self.forecaster.median_lives(threshold, draws)
        return acceleration.thermal_index(beta, lives, wanted, rating, level, stress)

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw all readings on one clock: their equivalent age at the reference stress.

        If stress only speeds ageing up, the levels all follow one curve.

        Parameters
        ----------
        level : float
            The probability of the band, which holds that share of new units.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.paths import plot_one_clock

        data, acceleration = self.data, self._acceleration
        stress = acceleration.histories(data)
        rates = np.exp(stress.values @ np.median(self.law.beta, axis=0))
        clock = stress.integral(rates, data.unit_index, data.time)
        ages = np.geomspace(clock[clock > 0].min(), clock.max(), 60)
        band = self.forecaster.new_unit_levels(ages, level)
        label = f"equivalent {data.time_name} at {self._tested.words(acceleration.reference)}"
        return plot_one_clock(data.to_frame(), clock, band, label, level, ax)

    def plot_life(
        self,
        threshold: float | str,
        *,
        stress: float | Mapping[str, float] | None = None,
        column: str | None = None,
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
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.aging import plot_life

        acceleration = self._acceleration
        column = acceleration.names[0] if column is None else column
        acceleration.table({column: 0})  # refuses an unknown one
        place = acceleration.names.index(column)
        use = acceleration.table({} if stress is None else stress)
        tested = np.unique(self._tested.values[:, place])
        marked = np.union1d(tested if len(tested) <= 6 else tested[[0, -1]], use[column].dropna())
        values = np.union1d(np.linspace(marked[0], marked[-1], 30), marked)
        reference = dict(zip(acceleration.names, acceleration.reference, strict=True))
        held = use.fillna(reference).iloc[0]
        asked: dict[str, Any] = {**held.to_dict(), column: values}
        table = self.mttf(threshold, stress=asked, level=level).set_axis(
            pd.Index(values, name=column)
        )
        axis = acceleration.axis(acceleration.table(asked).to_numpy())[:, place]
        ax = plot_life(table, axis, marked, self.data.time_name, level, ax)
        ax.set_ylabel(ax.get_ylabel().replace("MTTF", "median life", 1))
        return ax

    def describe_stress(self) -> list[str]:
        """Say what law of stress was fitted, if any."""
        if self.data.stress is None:
            return []
        law = self._acceleration
        forms = listing(
            f"{form} in {name}" for name, form in zip(law.names, law.forms, strict=True)
        )
        line = (
            f"Ageing is {forms}; the other parameters are for {self._tested.words(law.reference)}"
        )
        power = float(self.record.constants["time_power"])
        return [line if power == 1 else f"{line}, along time to the power {power:g}"]

    def outline_stress(self, question: Question) -> Outline:
        """Settle a report's stress in use, and give it what it shows of the acceleration."""
        if self.data.stress is None:
            if "life" in question.keywords:
                question.ask("thermal_index")  # which explains that there is none
            return Outline([])
        keywords = question.keywords
        level = question.level
        doubts = stress_doubts(self.record)
        levels, names = self._tested.levels, self._acceleration.names
        order = (self._acceleration.axis(levels) @ np.median(self.law.beta, axis=0)).argsort()
        mildest, harshest = (dict(zip(names, levels[i], strict=True)) for i in order[[0, -1]])
        if "stress" not in keywords:
            keywords["stress"] = {name: float(value) for name, value in mildest.items()}
            doubts.append(
                "No stress in use was given, so life is stated at the mildest tested one."
            )
        use = None if isinstance(keywords["stress"], Covariates) else keywords["stress"]
        sentences = ["Remaining lives are at each unit's own last stress."]
        if use is not None:
            row = self.acceleration_factor(harshest, reference=use, level=level).iloc[0]
            sentences.append(
                f"At {self._tested.words(levels[order[-1]])} units age "
                f"{ranged(row, 'times', level)} as fast as in use."
            )
        if "life" in keywords:
            row = question.ask("thermal_index", level=level).iloc[0]
            wanted = f"{number(keywords['life'])} {self.data.time_name}"
            unit = next(filter(None, self._acceleration.temperatures))
            sentences += thermal_sentences(row, wanted, unit, keywords.get("rating"), level)
        threshold = question.threshold()
        by_stress = list[Figure]()
        for name in () if callable(threshold) else names:
            plot = partial(self.plot_life, threshold, stress=use, column=name, level=level)
            by_stress.append((f"Median life against {name}.", plot))
        caption = "On one clock, all stress levels should follow one curve."
        figures: list[Figure] = [(caption, partial(self.plot_baseline, level=level))]
        return Outline(figures, life_figures=by_stress, sentences=sentences, doubts=doubts)

    @property
    def _acceleration(self) -> Acceleration:
        return self.forecaster.needed_acceleration()

    @property
    def _tested(self) -> Stresses:
        assert self.data.stress is not None
        return self.data.stress

    def _asked(self, given: Any, name: str = "stress") -> tuple[pd.Index, Floats]:
        """Check some stresses, and return them as an index and on the axis."""
        acceleration = self._acceleration
        table = acceleration.table(given, name)
        acceleration.check_whole(table.to_numpy(), name)
        acceleration.note_far(table.to_numpy(), self._tested.levels)
        return table.set_index(list(table)).index, acceleration.axis(table.to_numpy())
