"""The life distribution of a classical fit, whose intervals come from its bootstrap."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.life.distribution import LifeDistribution, check_horizon
from bayesdeg.numerics.arrays import Floats
from bayesdeg.numerics.intervals import DrawsTable, bootstrap_table, queries


class BootstrapLife(LifeDistribution):
    """A classical fit's distribution of life. Without a bootstrap its intervals are NaN."""

    estimator = "estimate"

    def __init__(
        self, point: LifeDistribution, replicates: LifeDistribution | None, bias_corrected: bool
    ) -> None:
        super().__init__(
            point.function,
            scale=point.scale,
            time_name=point.time_name,
            failure=point.failure,
            horizon=min(point.horizon, (replicates or point).horizon),
            notes=point.notes,
            observed=point.observed,
            source=point.source,
        )
        self.point, self._replicates, self.bias_corrected = point, replicates, bias_corrected

    @property
    def has_replicates(self) -> bool:
        """Whether a bootstrap was run."""
        return self._replicates is not None

    def summarise(
        self,
        draws_of: Callable[[LifeDistribution], Floats],
        index: pd.Index,
        level: float,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Take the estimate from the point, and the interval from the replicates."""
        point = DrawsTable.of(draws_of(self.point), index, level, mean)
        replicates = None
        if self._replicates is not None:
            replicates = DrawsTable.of(draws_of(self._replicates), index, level, mean)
        return bootstrap_table(point, replicates, self.bias_corrected)

    def with_uncertainty(self) -> LifeDistribution:
        """Return the replicates' distribution, if there is a bootstrap."""
        return self._replicates or self.point

    def reliabilities_at(self, age: float) -> Floats:
        """Return each replicate's share of units that survive an age."""
        point = self.point.reliabilities_at(age)
        return point[:0] if self._replicates is None else self._replicates.reliabilities_at(age)

    def reliability_error(self, times: ArrayLike) -> pd.DataFrame:
        """Return the bootstrap's bias and standard error of the estimated reliability.

        Parameters
        ----------
        times : float or list of float

        Returns
        -------
        DataFrame
            By age: the ``estimate``; its ``bias``, the replicates' mean less the estimate; and
            ``se``, their standard deviation. Both are NaN without a bootstrap.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> classical = bd.FrailtyModel().fit_classical(paths, bootstrap=20, seed=1)
        >>> list(classical.failure_time(4).reliability_error([1.0, 1.5]))
        ['estimate', 'bias', 'se']
        """
        table = self.point.reliability(times)[["estimate"]]
        if self._replicates is None:
            return table.assign(bias=np.nan, se=np.nan)
        ages = queries("times", times)
        check_horizon(ages, self.horizon)
        draws = 1 - self._replicates.shares_failed(ages[None])
        bias = draws.mean(axis=0) - table["estimate"].to_numpy()
        return table.assign(bias=bias, se=draws.std(axis=0, ddof=1))
