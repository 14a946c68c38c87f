"""A fitted ADDT model and its answers."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from bayesdeg.arrays import Floats, check_size, group_sums
from bayesdeg.data import AgingTest
from bayesdeg.errors import check_positive, extrapolating
from bayesdeg.intervals import interval_table, queries
from bayesdeg.life import LifeDistribution
from bayesdeg.life.threshold import Threshold, read_threshold
from bayesdeg.models.addt.baseline import Baseline, Spline
from bayesdeg.models.addt.batch_errors import BatchErrors
from bayesdeg.models.addt.batches import stress_axis
from bayesdeg.models.addt.curves import Curves
from bayesdeg.models.fit import Fit
from bayesdeg.transforms import TRANSFORMS, ZERO_CELSIUS, Transform, arrhenius, from_arrhenius

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from bayesdeg.models.addt.model import ADDTModel


class ADDTFit(Fit):
    """The result of ``ADDTModel.fit``.

    A ``threshold`` is a number in the measured units, or a share of the fitted initial level
    such as ``"70%"``. Stresses and times are in the data's units.
    """

    model: ADDTModel
    _own_parameters = ("share", "change", "roughness")
    _point = "batch"

    @cached_property
    def data(self) -> AgingTest:
        """The measurements that were fitted."""
        return AgingTest._from_dataset(self._record.data["test"])

    @property
    def direction(self) -> str:
        """Whether the path is ``"increasing"`` or ``"decreasing"``."""
        return "increasing" if self._curves.sign > 0 else "decreasing"

    def predict_level(
        self, times: ArrayLike, *, stress: ArrayLike, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the path, by stress and time. Under a log transform it is the median value."""
        ages, stresses = queries("times", times), self._stresses(stress)
        check_size("table", len(ages) * len(stresses) * self._count, "Ask for fewer times.")
        clock = np.hstack([speed[:, None] * ages for speed in self._speed(stresses).T])
        self._note_beyond(clock, "the path is asked for later")
        index = pd.MultiIndex.from_product(
            [stresses, ages], names=[self.data.stress_name, self.data.time_name]
        )
        return interval_table(self._values(clock), index, level)

    def mttf(
        self, threshold: float | str, *, stress: ArrayLike, level: float = 0.95
    ) -> pd.DataFrame:
        """Return, for each stress, the time at which the mean path reaches the threshold.

        This is the paper's MTTF, and the median life across specimens.
        """
        stresses, clock = self._stresses(stress), self._failure_clock(threshold)[0]
        return interval_table(clock / self._speed(stresses), stresses, level)

    def failure_time(self, threshold: float | str, *, stress: float) -> LifeDistribution:
        """Return the share of specimens, from all batches, that are past the threshold by age."""
        stresses, limit = self._stresses(stress), self._threshold(threshold)
        if len(stresses) != 1:
            raise ValueError("failure_time takes one stress.")
        curves, speed, failing = self._curves, self._speed(stresses), limit.levels(np.zeros(1))
        return LifeDistribution(
            lambda times: ndtr((curves.levels(speed * times) - failing) / curves.draws["sigma"]),
            scale=float(curves.end / np.median(speed)),
            time_name=self.data.time_name,
            failure=f"{self.data.value_name} reaches {limit} at {stresses[0]:g} {stresses.name}",
            notes=self._failure_clock(threshold)[1],
        )

    def acceleration_factor(
        self, stress: ArrayLike, *, reference: float, level: float = 0.95
    ) -> pd.DataFrame:
        """Return how many times faster specimens age at each stress than at ``reference``."""
        stresses = self._stresses(stress)
        return interval_table(
            self._speed(stresses) / self._speed(self._stresses(float(reference))), stresses, level
        )

    def thermal_index(
        self,
        threshold: float | str,
        *,
        life: float,
        rating: float | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the temperature at which the MTTF is ``life``, in the data's time unit.

        With a ``rating``, the column ``p_above`` is the probability that the index exceeds it.
        This is a statistical estimate, and claims compliance with no standard.
        """
        if self.model.acceleration != "arrhenius":
            raise ValueError("A thermal index needs acceleration='arrhenius'.")
        check_positive("life", life)
        data, beta, clock = self.data, self._curves.draws["beta"], self._failure_clock(threshold)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            axis = arrhenius(data._celsius(data._stresses[-1])) + np.log(clock / life) / beta
            celsius = np.where(axis < 0, from_arrhenius(axis), np.inf)
        # Where heat does no harm no temperature can be vouched for, so such draws count as 0 K.
        index = data._from_celsius(np.where(beta > 0, celsius, -ZERO_CELSIUS))
        table = interval_table(index, pd.Index([life], name=data.time_name), level)
        if rating is not None:
            table["p_above"] = np.mean(index > queries("rating", rating, -np.inf)[0])
        return table

    def residuals(self) -> pd.DataFrame:
        """Return a row for each specimen.

        The columns are ``stress``, ``time``, ``observed`` and ``fitted`` in measured units, and
        ``residual``: their difference on the transformed scale, in units of ``sigma``.
        """
        data, fitted = self.data, np.median(self._fitted, axis=0)[self.data._batch]
        residual = (self._transform.forward(data.value) - fitted) / np.median(self._draws("sigma"))
        columns = {"stress": data.stress, "time": data.time, "observed": data.value}
        return pd.DataFrame(
            columns | {"fitted": self._transform.inverse(fitted), "residual": residual}
        )

    def plot(
        self, threshold: float | str | None = None, *, level: float = 0.95, ax: Axes | None = None
    ) -> Axes:
        """Draw the measurements and the fitted path at each stress."""
        from bayesdeg.plots.aging import plot_by_stress

        data, bands = self.data, {}
        for stress, speed in zip(data._stresses, self._speed(data._stresses).T, strict=True):
            times = data.time[data.stress == stress].max() * np.linspace(0, 1, 60) ** 2
            bands[stress] = interval_table(
                self._values(speed[:, None] * times), pd.Index(times), level
            )
        limit = (
            None if threshold is None else np.median(self._threshold(threshold).values(np.zeros(1)))
        )
        return plot_by_stress(data, data.time, bands, limit, data.time_name, ax)

    def plot_baseline(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw every measurement at its equivalent time at the highest stress."""
        from bayesdeg.plots.aging import plot_by_stress

        data, clock = self.data, np.median(self._clocks, axis=0)
        grid = clock.max() * np.linspace(0, 1, 100) ** 2
        band = interval_table(self._values(grid[None]), pd.Index(grid), level)
        label = f"equivalent {data.time_name} at {data._stresses[-1]:g} {data.stress_name}"
        return plot_by_stress(data, clock[data._batch], {None: band}, None, label, ax)

    def plot_life(
        self,
        threshold: float | str,
        *,
        stress: float | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the MTTF against stress, down to a use ``stress``: the Arrhenius plot of life."""
        from bayesdeg.plots.aging import plot_life

        tested = self.data._stresses
        ends = np.r_[tested, [] if stress is None else stress]
        table = self.mttf(
            threshold, stress=np.union1d(np.linspace(ends.min(), ends.max(), 30), ends), level=level
        )
        axis = stress_axis(self.data, self.model.acceleration, table.index.to_numpy())
        return plot_life(table, axis, np.unique(ends), self.data.time_name, level, ax)

    def plot_residuals(self, *, ax: Axes | None = None) -> Axes:
        """Draw the residuals against the fitted value. Batches that stand apart raise ``rho``."""
        from bayesdeg.plots.aging import plot_residuals

        return plot_residuals(self.data, self.residuals(), ax)

    def plot_predictive(self, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
        """Draw each measurement beside the interval in which the model expects it."""
        from bayesdeg.plots.checks import plot_predictive

        data = self.data
        table = interval_table(
            self._replicate(self._stream("replicate")), pd.RangeIndex(len(data)), level
        )
        table = table.assign(observed=data.value, time=data.time)
        return plot_predictive(table, data.time_name, data.value_name, level, self._prior_only, ax)

    def log_likelihood(self) -> xr.DataArray:
        """Return each draw's log density of each batch, in the measured units."""
        batches = xr.DataArray(self._fitted[0], {"batch": np.arange(self._fitted.shape[1])})
        return self._by_point(self._log_likelihood(), batches).assign_attrs(point=self._point)

    def _stresses(self, stress: ArrayLike) -> pd.Index:
        values = queries("stress", stress, -np.inf)
        if np.isinf(values).any():
            raise ValueError("stress must be finite.")
        return pd.Index(values, name=self.data.stress_name)

    def _speed(self, stress: ArrayLike) -> Floats:
        return self._curves.speed(
            stress_axis(self.data, self.model.acceleration, np.asarray(stress))
        )

    def _values(self, clock: Floats) -> Floats:
        return self._transform.inverse(self._curves.sign * self._curves.levels(clock))

    def _threshold(self, given: float | str) -> Threshold:
        if callable(given):
            raise ValueError(
                "The ADDT model takes a fixed threshold: a number, or a share such as '70%'."
            )
        return read_threshold(
            given, self._transform, self._curves.sign, self._draws("initial_level")
        )

    def _failure_clock(self, given: float | str) -> tuple[Floats, list[str]]:
        clock = self._curves.clock_at(self._threshold(given).levels(np.zeros(1)))
        notes = self._note_beyond(clock, "the path reaches the threshold later")
        if isinstance(given, str) and self.data.time.min() > 0 and self.model.path == "spline":
            notes += extrapolating(
                f"no specimen was measured at time 0, so none shows the initial level behind "
                f"{given}. Give the threshold in the measured units."
            )
        return clock, notes

    def _note_beyond(self, clock: Floats, what: str) -> list[str]:
        """Warn if over 5% of the draws need the baseline beyond the most aged batch."""
        share = np.mean(clock > 1.001 * self._clocks.max(axis=1, keepdims=True), axis=0).max()
        if self._prior_only or share <= 0.05:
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

    @property
    def _transform(self) -> Transform:
        return TRANSFORMS[self.model.transform]

    @cached_property
    def _curves(self) -> Curves:
        constants, spline = self._record.constants, None
        draws = {
            str(name): self._draws(str(name)).reshape(self._count, -1)
            for name in self._record.posterior
        }
        if "share" in draws:
            spline = Spline(constants["knot_place"].values[1:-1], int(constants["degree"]))
            draws["steps"] = draws.pop("share")
        baseline = Baseline(
            self.model.path, float(constants["exponent"]), spline, self._transform.log_base
        )
        return Curves(baseline, float(constants["end"]), int(constants["sign"]), draws)

    @cached_property
    def _clocks(self) -> Floats:
        """Each batch's time at the highest stress: (draw, batch)."""
        time, stress = (a[self.data._bounds[:-1]] for a in (self.data.time, self.data.stress))
        return time * self._speed(np.where(time > 0, stress, self.data._stresses[-1]))

    @cached_property
    def _fitted(self) -> Floats:
        """Each batch's mean on the transformed scale: (draw, batch)."""
        return self._curves.sign * self._curves.levels(self._clocks)

    @property
    def _errors(self) -> BatchErrors:
        total, rho = self._curves.draws["sigma"] ** 2, self._curves.draws.get("rho", 0.0)
        return BatchErrors(total * rho, total * (1 - rho), self.data._bounds)

    def _log_likelihood(self) -> Floats:
        values, transform = self.data.value, self._transform
        jacobian = group_sums(transform.log_jacobian(values), self.data._bounds)
        return self._errors.log_density(transform.forward(values), self._fitted) + jacobian

    def _replicate(self, rng: np.random.Generator) -> Floats:
        return self._transform.inverse(self._errors.simulate(self._fitted, rng))

    def _observed(self) -> xr.DataArray:
        return xr.DataArray(self.data.value.copy(), {"specimen": np.arange(len(self.data))})

    def _conditions(self) -> xr.Dataset:
        columns = {
            "time": self.data.time,
            "stress": self.data.stress,
            "specimen_batch": self.data._batch,
        }
        return xr.Dataset(
            {k: ("specimen", v.copy()) for k, v in columns.items()}, self._observed().coords
        )

    def _describe_data(self) -> list[str]:
        measured = self._transform.label(self.data.value_name)
        return [f"{repr(self.data).removeprefix('AgingTest: ')}; {measured} is {self.direction}"]
