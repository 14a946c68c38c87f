"""A classical fit of the ADDT model, with the answers that only it gives."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesdeg.classical.aging import interpolated_life
from bayesdeg.core.classical import ClassicalFit, same_as
from bayesdeg.data import AgingTest
from bayesdeg.errors import DataError, DataWarning, check_positive, listing, warn
from bayesdeg.life.threshold import read_threshold
from bayesdeg.models.addt.fit import ADDTFit
from bayesdeg.models.addt.law import stress_axis
from bayesdeg.numerics.arrays import group_sums
from bayesdeg.numerics.transforms import (
    TRANSFORMS,
    arrhenius,
    from_arrhenius,
    from_celsius,
    to_celsius,
)

_SAME_MAXIMUM = 1e-6  # a smaller likelihood ratio statistic is the optimiser's error


class ClassicalADDTFit(ClassicalFit):
    """The result of ``ADDTModel.fit_classical``."""

    predict_level = same_as(ADDTFit.predict_level)
    mttf = same_as(ADDTFit.mttf)
    failure_time = same_as(ADDTFit.failure_time)
    acceleration_factor = same_as(ADDTFit.acceleration_factor)
    thermal_index = same_as(ADDTFit.thermal_index)
    residuals = same_as(ADDTFit.residuals)
    plot = same_as(ADDTFit.plot)
    plot_baseline = same_as(ADDTFit.plot_baseline)
    plot_life = same_as(ADDTFit.plot_life)
    plot_residuals = same_as(ADDTFit.plot_residuals)
    plot_predictive = same_as(ADDTFit.plot_predictive)

    @property
    def notes(self) -> tuple[str, ...]:
        """No cautions: this model predicts no single unit, so no answer's interval is plug-in."""
        return ()

    def batch_effect_test(self) -> pd.DataFrame:
        """Test by the likelihood ratio whether ``rho`` is 0, so that batches do not differ.

        A spline keeps its chosen degree and the quantiles of its knots. As 0 is the least that
        ``rho`` can be, the statistic is referred to an even mixture of 0 and a chi-square with one
        degree of freedom. With few batches the test is conservative.

        Returns
        -------
        DataFrame
            One row, for ``rho``: its ``estimate``, the ``statistic`` and the ``p_value``.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> test = bd.datasets.simulate_addt("linear", seed=1).test
        >>> list(bd.ADDTModel("linear").fit_classical(test).batch_effect_test())
        ['estimate', 'statistic', 'p_value']
        """
        if not self.model.batch_effect:
            raise ValueError("This model has no rho to test. Fit with batch_effect=True.")
        if np.diff(self.data.bounds).max() == 1:
            raise DataError("Every batch has one specimen, so the data say nothing about rho.")
        without = self.record.estimation.log_likelihood_without.get("rho")
        if without is None:
            raise ValueError(
                "This fit holds no maximum of the likelihood at rho = 0. Fit with "
                "batch_effect=False to see whether there is one."
            )
        statistic = 2 * (self.log_likelihood - without)
        if statistic < _SAME_MAXIMUM:
            statistic, p_value = 0.0, 1.0
        else:
            p_value = ndtr(-np.sqrt(statistic))
        rho = self.summary().loc[["rho"], ["estimate"]]
        return rho.assign(statistic=statistic, p_value=p_value)

    def least_squares_index(self, threshold: float | str, *, life: float) -> pd.DataFrame:
        """Return the traditional thermal index, which uses no path model and has no interval.

        A polynomial through each temperature's batch means, as shares of the time-0 mean, gives
        a life; the log of those is then a straight line in 1 / kelvin.

        Parameters
        ----------
        threshold : float or str
            A number in the measured units, or a share of the time-0 mean such as ``"70%"``.
        life : float
            In the data's time unit.

        Returns
        -------
        DataFrame
            One ``estimate``. Its ``attrs["lives"]`` has the life at each temperature.
        """
        test: AgingTest = self.data
        check_positive("life", life)
        if test.time[0] > 0:
            raise DataError("The traditional index needs specimens measured at time 0.")
        stress_axis(test, "arrhenius", test.stresses)  # refuses a stress that is no temperature
        first = test.bounds[:-1]
        means = group_sums(test.value, test.bounds) / np.diff(test.bounds)
        limit = read_threshold(threshold, TRANSFORMS[None], self.point.law.sign, means[:1])
        share = limit.values(np.zeros(1)).item() / means[0]
        time = test.time[first]
        own = {stress: test.stress[first] == stress for stress in test.stresses.tolist()}
        lives = pd.Series(
            {
                stress: interpolated_life(time[rows], means[rows] / means[0], share)
                for stress, rows in own.items()
            }
        )
        crossed = lives.dropna()
        missed = listing(f"{stress:g}" for stress in lives.index[lives.isna()])
        if len(crossed) < 2:
            raise DataError(
                f"The traditional index needs two temperatures that reach the threshold; {missed} "
                "did not."
            )
        if missed:
            warn(
                f"The threshold was not reached at {missed} {test.stress_name}, which is left out.",
                DataWarning,
            )
        slope, intercept = np.polyfit(
            arrhenius(to_celsius(crossed.index.to_numpy(), test.stress_unit)), np.log(crossed), 1
        )
        index = from_celsius(from_arrhenius((np.log(life) - intercept) / slope), test.stress_unit)
        table = pd.DataFrame({"estimate": [float(index)]}, pd.Index([life], name=test.time_name))
        table.attrs["lives"] = lives.to_dict()
        return table
