"""What a fit of readings adds to the answers of an accelerated test: its one clock, its report."""

from __future__ import annotations

from abc import abstractmethod
from functools import partial
from typing import TYPE_CHECKING, cast

import numpy as np

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.answers import AccelerationAnswers
from bayesdeg.core.contents import Figure, ReportContents
from bayesdeg.core.questions import Question
from bayesdeg.data import Covariates, Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.errors import listing
from bayesdeg.numerics.arrays import Floats
from bayesdeg.paths.forecast import Forecaster
from bayesdeg.words import number, ranged, thermal_sentences

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class StressAnswers(AccelerationAnswers):
    """The part of ``PathFit`` that needs readings with a stress."""

    @property
    @abstractmethod
    def data(self) -> Paths:
        """The readings that were fitted."""

    @property
    @abstractmethod
    def forecaster(self) -> Forecaster:
        """What turns the law into answers."""

    def stress_law(self) -> tuple[Acceleration, Floats]:
        """Return the law and the tested levels."""
        return self.forecaster.needed_acceleration(), self._tested().levels

    def median_lives(
        self, threshold: float | str, draws: int | None, group: object = None
    ) -> tuple[Floats, Floats]:
        """Return some draws' median lives at the reference stress, and their betas."""
        return self.forecaster.median_lives(threshold, draws, group)

    def betas(self) -> Floats:
        """Return the effects of stress."""
        return cast(Floats, self.forecaster.beta)[:, : len(self._tested().names)]

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw all readings on one clock: their equivalent age at the reference stress.

        If stresses and groups only change the speed of ageing, they all follow one curve.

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

        data = self.data
        beta = self.forecaster.beta
        stress = self.forecaster.readings(data).stress
        if beta is None or stress is None:
            raise ValueError(
                "This fit knows no stress and no groups. Read the data with stress= or group=."
            )
        clock = stress.equivalent_ages(np.median(beta, axis=0), data.unit_index, data.time)
        ages = np.geomspace(clock[clock > 0].min(), clock.max(), 60)
        band = self.forecaster.new_unit_levels(ages, level)
        label = f"equivalent {data.time_name}"
        if acceleration := self.forecaster.acceleration:
            label += f" at {self._tested().words(acceleration.reference)}"
        return plot_one_clock(data.to_frame(), clock, band, label, level, ax)

    def describe_stress(self) -> list[str]:
        """Say what law of stress was fitted, if any."""
        if self.data.stress is None:
            return []
        law = self.forecaster.needed_acceleration()
        forms = listing(
            f"{form} in {name}" for name, form in zip(law.names, law.forms, strict=True)
        )
        line = (
            f"Ageing is {forms}; the other parameters are for {self._tested().words(law.reference)}"
        )
        power = float(self.record.constants["time_power"])
        return [line if power == 1 else f"{line}, along time to the power {power:g}"]

    def assume_stress(self, question: Question) -> list[str]:
        """Fill in a report's stress in use, if there is one and it was not given; and say so."""
        if self.data.stress is None or "stress" in question.keywords:
            return []
        mildest = map(float, self._by_severity()[0])
        question.keywords["stress"] = dict(zip(self.data.stress.names, mildest, strict=True))
        return ["No stress in use was given, so life is stated at the mildest tested one."]

    def _by_severity(self) -> Floats:
        acceleration, levels = self.stress_law()
        return levels[(acceleration.axis(levels) @ np.median(self.betas(), axis=0)).argsort()]

    def stress_contents(self, question: Question) -> ReportContents:
        """Give a report what it shows of the acceleration."""
        if self.data.stress is None:
            if "life" in question.keywords:
                question.ask("thermal_index")  # which explains that there is none
            return ReportContents([])
        keywords = question.keywords
        level = question.level
        acceleration, _ = self.stress_law()
        names = acceleration.names
        harshest = dict(zip(names, self._by_severity()[-1], strict=True))
        use = None if isinstance(keywords["stress"], Covariates) else keywords["stress"]
        sentences = self.activation_energies(level)
        if use is not None:
            row = self.acceleration_factor(harshest, reference=use, level=level).iloc[0]
            sentences.append(
                f"At {self._tested().words(harshest.values())} units age "
                f"{ranged(row, 'times', level)} as fast as in use."
            )
        if "life" in keywords:
            row = question.ask("thermal_index", level=level).iloc[0]
            wanted = f"{number(keywords['life'])} {self.data.time_name}"
            unit = next(filter(None, acceleration.temperatures))
            sentences += thermal_sentences(row, wanted, unit, keywords.get("rating"), level)
        threshold = question.threshold()
        by_stress = list[Figure]()
        for name in () if callable(threshold) else names:
            plot = partial(
                self.plot_life,
                threshold,
                stress=use,
                column=name,
                group=keywords.get("group"),
                level=level,
            )
            by_stress.append((f"Median life against {name}.", plot))
        caption = "On one clock, all stress levels should follow one curve."
        figures: list[Figure] = [(caption, partial(self.plot_baseline, level=level))]
        return ReportContents(figures, life_figures=by_stress, sentences=sentences)

    def _tested(self) -> Stresses:
        assert self.data.stress is not None
        return self.data.stress
