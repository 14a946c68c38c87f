"""A fitted ADDT model and its answers."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.conditions.acceleration import Acceleration
from bayesdeg.conditions.answers import AccelerationAnswers
from bayesdeg.core.checks import Check
from bayesdeg.core.contents import Figure, ReportContents
from bayesdeg.core.fit import Fit, with_bootstrap
from bayesdeg.core.fleet import affordable
from bayesdeg.core.inference_data import Observations
from bayesdeg.core.questions import Question
from bayesdeg.data import AgingTest
from bayesdeg.errors import check_positive, extrapolating
from bayesdeg.life import LifeDistribution
from bayesdeg.life.threshold import Threshold, read_threshold
from bayesdeg.models.addt.law import ADDTLaw, acceleration_of, stress_axis
from bayesdeg.numerics.arrays import Floats, Ints, group_sums
from bayesdeg.numerics.censoring import quantile_residuals
from bayesdeg.numerics.intervals import DrawsTable, interval_table, queries
from bayesdeg.numerics.transforms import TRANSFORMS, Transform
from bayesdeg.paths.outliers import aging_outlier_check, aging_outliers
from bayesdeg.words import number, thermal_sentences

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ADDTFit(Fit[Any, ADDTLaw], AccelerationAnswers):
    """The result of ``ADDTModel.fit``. Stresses and times are in the data's units."""

    questions = ("failure_time", "mttf", "thermal_index")
    stress_leeway = 1.5  # a destructive test is usually far hotter than use, and its levels close

    @cached_property
    def data(self) -> AgingTest:
        """The measurements that were fitted."""
        return AgingTest.from_dataset(self.record.data["test"])

    @property
    def direction(self) -> str:
        """Whether the path is ``"increasing"`` or ``"decreasing"``."""
        return "increasing" if self.law.sign > 0 else "decreasing"

    @with_bootstrap
    def predict_level(
        self, times: ArrayLike, *, stress: ArrayLike, level: float = 0.95, draws: int | None = None
    ) -> pd.DataFrame:
        """Return the mean path. Under a log transform it is the median value.

        Parameters
        ----------
        times, stress : float or list of float
        level : float
            The probability of the interval.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        DataFrame
            By stress and age: ``estimate`` (the median), ``lower`` and ``upper``.
        """
        ages = queries("times", times)
        stresses = self._stresses(stress)
        count = self.record.count
        law = self._thinned(affordable(draws, count, count, len(ages) * len(stresses), "times")[0])
        clock = np.hstack([speed[:, None] * ages for speed in self._speed(law, stresses).T])
        self._note_beyond(law, clock, "the path is asked for later")
        names = [self.data.stress_name, self.data.time_name]
        index = pd.MultiIndex.from_product([stresses, ages], names=names)
        return DrawsTable.of(self._values(law, clock), index, level)

    @with_bootstrap
    def failure_time(
        self,
        threshold: float | str,
        *,
        stress: float,
        horizon: float | None = None,
        draws: int | None = None,
    ) -> LifeDistribution:
        """Return the share of specimens, from all batches, that are past the threshold by age.

        Parameters
        ----------
        threshold : float or str
            A number in the measured units, or a share of the fitted initial level such as
            ``"70%"``.
        stress : float
        horizon : float, optional
            Lives beyond this count as infinite.
        draws : int, optional
            The most posterior draws to use.

        Returns
        -------
        LifeDistribution
        """
        law = self._thinned(draws)
        stresses = self._stresses(stress)
        if len(stresses) != 1:
            raise ValueError("failure_time takes one stress.")
        limit = self._threshold(law, threshold)
        speed = self._speed(law, stresses)
        return LifeDistribution(
            partial(law.share_past, limit.at_start, speed),
            scale=float(law.end / np.median(speed)),
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {limit} at {stresses[0]:g} {stresses.name}",
            horizon=_checked_horizon(horizon),
            notes=self._failure_clock(law, threshold)[1],
            source=self.record.fingerprint,
        )

    def residuals(self) -> pd.DataFrame:
        """Return each specimen's error.

        Returns
        -------
        DataFrame
            A row for each specimen: ``stress``, ``time``, ``observed`` and ``fitted`` in measured
            units, and ``residual``: their difference on the transformed scale, in units of
            ``sigma``.
        """
        data = self.data
        fitted = np.median(self._fitted, axis=0)[self.data.batch]
        residual = (data.levels(self._transform) - fitted) / np.median(self.law.draws["sigma"])
        residual = quantile_residuals(residual, data.censoring, self.record.streams("censored"))
        columns = {"stress": data.stress, "time": data.time, "observed": data.value}
        return pd.DataFrame(
            columns | {"fitted": self._transform.inverse(fitted), "residual": residual}
        )

    def plot(
        self, threshold: float | str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the measurements and the fitted path at each stress.

        Parameters
        ----------
        threshold : float or str, optional
            A threshold to mark.
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.aging import plot_by_stress

        data = self.data
        steps = np.linspace(0, 1, 60) ** 2
        limit = None
        bands = {
            stress: self._band(data.time[data.stress == stress].max() * steps, stress, level)
            for stress in data.stresses
        }
        if threshold is not None:
            limit = np.median(self._threshold(self.law, threshold).values(np.zeros(1)))
        return plot_by_stress(data.to_frame(), data.time, bands, limit, data.time_name, ax)

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw every measurement at its equivalent time at the highest stress.

        Parameters
        ----------
        level : float
            The probability of the band.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.aging import plot_by_stress

        data = self.data
        clock = np.median(self._clocks(self.law), axis=0)
        band = self._band(clock.max() * np.linspace(0, 1, 100) ** 2, data.stresses[-1], level)
        label = f"equivalent {data.time_name} at {data.stresses[-1]:g} {data.stress_name}"
        return plot_by_stress(data.to_frame(), clock[data.batch], {None: band}, None, label, ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw the residuals against the fitted value. Batches that stand apart raise ``rho``.

        Parameters
        ----------
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.aging import plot_residuals

        return plot_residuals(self.data.to_frame(), self.residuals(), ax)

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw each measurement beside the interval in which the model expects it.

        Parameters
        ----------
        level : float
            The probability of the interval.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.checks import plot_predictive

        data = self.data
        values = self._replicate(self.record.streams("replicate"))
        table = interval_table(values, pd.RangeIndex(len(data)), level)
        table = table.assign(observed=data.value, time=data.time)
        return plot_predictive(table, data.time_name, data.value_name, level, self.source, ax)

    @property
    def observations(self) -> Observations:
        """The specimens. Those of a batch are correlated, so a batch is one term."""
        data = self.data
        batches = np.arange(len(self.data.bounds) - 1)
        coords = {"specimen": np.arange(len(data))}
        columns = {"time": data.time, "stress": data.stress, "specimen_batch": data.batch}
        return Observations(
            "batch",
            xr.DataArray(data.value.copy(), coords),
            xr.Dataset({name: ("specimen", v.copy()) for name, v in columns.items()}, coords),
            self._replicate,
            self._log_likelihood,
            terms=xr.DataArray(batches, {"batch": batches}),
        )

    def describe(self) -> list[str]:
        """Say how many specimens were fitted, and which way they go."""
        measured = self._transform.label(self.data.value_name)
        return [f"{self.data.describe()}; {measured} is {self.direction}"]

    def report_contents(self, question: Question) -> ReportContents:
        """Report the life at one stress, and any thermal index."""
        threshold = question.threshold("specimen")
        keywords = question.keywords
        level = question.level
        doubts = []
        sentences = self.activation_energies(level)
        if "stress" not in keywords:
            keywords["stress"] = float(self.data.stresses[0])
            doubts.append("No stress in use was given, so life is stated at the lowest tested one.")
        life = question.ask("failure_time")
        if "life" in keywords:
            row = question.ask("thermal_index", level=level).iloc[0]
            wanted = f"{number(keywords['life'])} {self.data.time_name}"
            unit = self.data.stress_unit
            sentences += thermal_sentences(row, wanted, str(unit), keywords.get("rating"), level)
        figures: list[Figure] = [
            ("The measurements and the fitted paths.", partial(self.plot, threshold, level=level)),
            (
                "On one clock, all measurements should follow one curve.",
                partial(self.plot_baseline, level=level),
            ),
        ]
        by_stress = partial(self.plot_life, threshold, stress=keywords["stress"], level=level)
        return ReportContents(
            figures,
            life,
            [("Median life against stress.", by_stress)],
            sentences=sentences,
            doubts=doubts,
            outliers=self.data.to_frame().iloc[self._outliers],
        )

    def quick_checks(self) -> list[Check]:
        """Look for gross outliers."""
        return [aging_outlier_check(self.data, self._outliers)]

    def life_checks(self, threshold: float | str | None) -> list[Check]:
        """Compare the specimens that were past a threshold with those that the fit expects."""
        if threshold is None or self.record.prior_only:
            return []
        law = self._thinned(200)
        limit = self._threshold(law, threshold).at_start
        data = self.data
        expected = law.share_past(limit, np.ones_like(limit), self._clocks(law)).mean(axis=0)
        is_past = law.sign * data.levels(self._transform) >= np.median(limit)
        sizes = np.diff(data.bounds)
        side = np.zeros(len(is_past)) if data.censoring is None else law.sign * data.censoring
        is_unclear = np.where(is_past, side < 0, side > 0)  # a limit of detection hides which side
        least = np.sum(is_past & ~is_unclear)
        most = np.sum(is_past | is_unclear)
        # A batch's specimens are alike, so the bound is that of whole batches that fail together.
        error = np.sqrt(sizes**2 @ (expected * (1 - expected))) + 1
        seen = str(least) if least == most else f"{least} to {most}"
        total = sizes @ expected
        finding = f"{seen} specimens were past the threshold, and the fit expects {total:.1f}."
        if least - 3 * error <= total <= most + 3 * error:
            return [Check("life", finding)]
        return [Check("life", finding, "Look at fit.plot(), and try another path.")]

    @cached_property
    def _outliers(self) -> Ints:
        return aging_outliers(self.data, self.law.sign * self.data.levels(self._transform))

    def main_table(self, question: Question) -> pd.DataFrame:
        """Return the thermal index if a life was given, and else the MTTF."""
        method = "thermal_index" if "life" in question.keywords else "mttf"
        return question.ask(method, level=question.level)

    def stress_law(self) -> tuple[Acceleration, Floats]:
        """Return the law, whose reference is the highest stress, and the tested levels."""
        return acceleration_of(self.data, self.model.acceleration), self.data.stresses[:, None]

    def median_lives(
        self, threshold: float | str, draws: int | None, group: object = None
    ) -> tuple[Floats, Floats]:
        """Return when some draws' mean paths fail at the highest stress, and their betas."""
        if group is not None:
            raise ValueError("A destructive test has no groups. Fit each alone, for compare_lives.")
        law = self._thinned(draws)
        return self._failure_clock(law, threshold)[0][:, 0], law.draws["beta"]

    def betas(self) -> Floats:
        """Return the effect of stress."""
        return self.law.draws["beta"]

    @property
    def _transform(self) -> Transform:
        return TRANSFORMS[self.model.transform]

    def _thinned(self, draws: int | None) -> ADDTLaw:
        return self.law.take(self.record.pick(draws))

    def _stresses(self, stress: ArrayLike) -> pd.Index:
        values = queries("stress", stress, -np.inf)
        if np.isinf(values).any():
            raise ValueError("stress must be finite.")
        acceleration, levels = self.stress_law()
        acceleration.note_far(values[:, None], levels, self.stress_leeway)
        return pd.Index(values, name=self.data.stress_name)

    def _speed(self, law: ADDTLaw, stress: ArrayLike) -> Floats:
        return law.speed(stress_axis(self.data, self.model.acceleration, np.asarray(stress)))

    def _values(self, law: ADDTLaw, clock: Floats) -> Floats:
        return self._transform.inverse(law.sign * law.levels(clock))

    @with_bootstrap
    def _band(self, times: Floats, stress: float, level: float) -> pd.DataFrame:
        values = self._values(self.law, self._speed(self.law, [stress]) * times)
        return DrawsTable.of(values, pd.Index(times), level)

    def _threshold(self, law: ADDTLaw, given: float | str) -> Threshold:
        if callable(given):
            raise ValueError(
                "The ADDT model takes a fixed threshold: a number, or a share such as '70%'."
            )
        return read_threshold(given, self._transform, law.sign, law.draws["initial_level"][:, 0])

    def _failure_clock(self, law: ADDTLaw, given: float | str) -> tuple[Floats, list[str]]:
        """Return when the path fails at the highest stress, and the notes that this calls for."""
        clock = law.clock_at(self._threshold(law, given).at_start)
        notes = self._note_beyond(law, clock, "the path reaches the threshold later")
        if isinstance(given, str) and self.data.time.min() > 0 and self.model.path == "spline":
            notes += extrapolating(
                f"no specimen was measured at time 0, so none shows the initial level behind "
                f"{given}. Give the threshold in the measured units."
            )
        return clock, notes

    def _note_beyond(self, law: ADDTLaw, clock: Floats, what: str) -> list[str]:
        """Warn if over 5% of the draws need the baseline beyond the most aged batch."""
        share = np.mean(clock > 1.001 * self._clocks(law).max(axis=1, keepdims=True), axis=0).max()
        if self.record.prior_only or share <= 0.05:
            return []
        reason = "The formula is trusted out there."
        if self.model.path == "spline":
            reason = (
                "The data cannot support a spline out there: test longer or at a higher stress."
            )
        return extrapolating(
            f"in {share:.0%} of the posterior draws {what} than any batch was aged, at any "
            f"stress. {reason}"
        )

    def _clocks(self, law: ADDTLaw) -> Floats:
        """Return each batch's time at the highest stress: (draw, batch)."""
        data, first = self.data, self.data.bounds[:-1]
        stress = np.where(data.time[first] > 0, data.stress[first], data.stresses[-1])
        return data.time[first] * self._speed(law, stress)

    @cached_property
    def _fitted(self) -> Floats:
        """Each batch's mean on the transformed scale: (draw, batch)."""
        return self.law.sign * self.law.levels(self._clocks(self.law))

    def _log_likelihood(self) -> Floats:
        data, transform = self.data, self._transform
        is_exact = True if data.censoring is None else data.censoring == 0
        jacobian = group_sums(transform.log_jacobian(data.value) * is_exact, data.bounds)
        return (
            self.law.errors(data.bounds).log_density(
                data.levels(transform), self._fitted, data.censoring
            )
            + jacobian
        )

    def _replicate(self, rng: np.random.Generator) -> Floats:
        return self._transform.inverse(
            self.law.errors(self.data.bounds).simulate(self._fitted, rng)
        )


def _checked_horizon(horizon: float | None) -> float:
    if horizon is None:
        return np.inf
    check_positive("horizon", horizon)
    return float(horizon)
