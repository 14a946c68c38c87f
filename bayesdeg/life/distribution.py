"""The failure-time distribution of a new unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtr

from bayesdeg.errors import check_choice
from bayesdeg.life.crossing import interpolate
from bayesdeg.numerics.arrays import Floats, check_size, chunks
from bayesdeg.numerics.intervals import interval_table, queries, shares, with_intervals_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RANGE = 40.0  # lives are sought within exp(+-40) of the data's time scale
_BISECTIONS = 36
NEGLIGIBLE = 1e-3  # a smaller share beyond the horizon leaves the mean finite

# From times (draw or 1, point) to each draw's share of units failed: (draw, point). It must pickle.
Cdf = Callable[[Floats], Floats]


@dataclass(frozen=True)
class TabledCdf:
    """CDFs that are linear between the times of a grid."""

    grid: Floats
    table: Floats  # (draw, grid)
    probit: bool = False  # the table holds normal quantiles of the shares

    def __call__(self, times: Floats) -> Floats:
        """Interpolate at (draw or 1, point)."""
        values = interpolate(self.grid, self.table, times)
        return ndtr(values) if self.probit else values


class LifeDistribution:
    """The time to failure of a unit drawn from the population; see ``fit.failure_time``.

    Each posterior draw gives one CDF. Intervals show how well the data determine the
    distribution; the spread between units is in the distribution itself.

    Attributes
    ----------
    horizon : float
        The age up to which failures were sought. Later lives count as infinite.
    notes : tuple of str
        Cautions that apply to every answer, such as extrapolation.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> lives = bd.datasets.simulate_exposure(beta=0.0, mu=4.0, seed=1).lifetimes
    >>> life = bd.CumulativeExposureModel().fit(lives, seed=1).failure_time()
    >>> list(life.quantile(0.1))
    ['estimate', 'lower', 'upper']
    """

    estimator = "posterior mean"  # of a probability, as plots name it

    def __init__(
        self,
        cdf: Cdf,
        *,
        scale: float,  # any time of the order of the data's
        time_name: str,
        failure: str,
        horizon: float = np.inf,
        notes: Sequence[str] = (),
    ) -> None:
        self.function, self.scale = cdf, scale
        self.time_name, self.failure = time_name, failure
        self.horizon, self.notes = horizon, tuple(notes)

    def cdf(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the share of units that have failed by each age.

        Parameters
        ----------
        times : float or list of float
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age: ``estimate`` (the posterior mean), ``lower`` and ``upper``.
        """
        return self._probabilities(times, level, failed=True)

    def reliability(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the share of units that still work at each age.

        Parameters
        ----------
        times : float or list of float
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age: ``estimate`` (the posterior mean), ``lower`` and ``upper``.
        """
        return self._probabilities(times, level, failed=False)

    def quantile(self, p: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the age by which a share of units has failed.

        Parameters
        ----------
        p : float or list of float
            The share. 0.1 gives the B10 life.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By ``p``: ``estimate`` (the posterior median), ``lower`` and ``upper``.
        """
        asked = shares("p", p)
        return interval_table(self._quantiles(asked), pd.Index(asked, name="p"), level)

    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean time to failure. It is infinite if over 0.1% outlive the horizon.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            One row: ``estimate`` (the posterior median), ``lower`` and ``upper``.
        """
        *edges, most = self._quantiles(np.array([1e-6, 0.1, 0.9, 1 - 1e-9, 1 - NEGLIGIBLE])).T
        ends = np.log(np.clip(edges, *self._search_range))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        total = np.exp(ends[0])
        for start, width in zip(ends[:-1], np.diff(ends, axis=0), strict=True):
            times = np.exp(start[:, None] + width[:, None] * (nodes + 1) / 2)
            total += width / 2 * (((1 - self._cdf(times)) * times) @ weights)
        means = np.where(np.isfinite(most), total, np.inf)
        return interval_table(means[:, None], pd.Index(["mean"]), level)

    def plot(
        self,
        kind: str = "cdf",
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the distribution, with its pointwise band.

        Parameters
        ----------
        kind : {"cdf", "reliability"}
        times : list of float, optional
            By default, until nearly all units have failed.
        level : float
            The probability of the interval.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_probability

        check_choice("kind", kind, ["cdf", "reliability"])
        if times is None:
            ends = self.quantile([0.05, 0.5, 0.95, 0.99])["estimate"].to_numpy()
            finite = ends[np.isfinite(ends)]
            last = 1.1 * (finite.max() if finite.size else self.scale)
            times = np.linspace(0, min(last or self.scale, self.horizon), 201)
        table = self.cdf(times, level) if kind == "cdf" else self.reliability(times, level)
        return plot_probability(table, kind, self.estimator, level, ax)

    def __repr__(self) -> str:
        table = self.quantile([0.1, 0.5, 0.9]).to_string(float_format="{:.4g}".format)
        title = f"Life in {self.time_name} until {self.failure}: quantiles, with 95% intervals"
        return "\n".join([title, table, *self.notes])

    def _probabilities(self, times: ArrayLike, level: float, failed: bool) -> pd.DataFrame:
        ages = queries("times", times)
        check_horizon(ages, self.horizon)
        check_size("table", len(ages) * len(self.function(ages[None, :1])), "Ask for fewer times.")
        cdf = self._cdf(ages[None, :])
        index = pd.Index(ages, name=self.time_name)
        return interval_table(cdf if failed else 1 - cdf, index, level, mean=True)

    def _cdf(self, times: Floats) -> Floats:
        parts = [self.function(times[:, part]) for part in chunks(times.shape[1], 100_000)]
        return np.clip(np.concatenate(parts, axis=1), 0, 1)

    @property
    def _search_range(self) -> tuple[float, float]:
        reach = float(np.exp(_LOG_RANGE))
        return self.scale / reach, min(self.scale * reach, self.horizon)

    def _quantiles(self, failed: Floats) -> Floats:
        """Invert every draw's CDF by bisection in log time: (draw, share)."""
        at_once, ever = self._cdf(np.array([self._search_range])).T[:, :, None] >= failed
        low, high = (np.full(ever.shape, np.log(end)) for end in self._search_range)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self._cdf(np.exp(middle)) >= failed
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(at_once, 0.0, np.where(ever, np.exp(high), np.inf))


class PlugInLife(LifeDistribution):
    """A classical fit's distribution of life, with percentile bootstrap intervals."""

    estimator = "estimate"

    def __init__(self, point: LifeDistribution, replicates: LifeDistribution | None) -> None:
        super().__init__(
            point.function,
            scale=point.scale,
            time_name=point.time_name,
            failure=point.failure,
            horizon=min(point.horizon, (replicates or point).horizon),
            notes=point.notes,
        )
        self._point, self._replicates = point, replicates

    def cdf(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Do as ``LifeDistribution.cdf``."""
        return self._of_both(lambda life: life.cdf(times, level))

    def reliability(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Do as ``LifeDistribution.reliability``."""
        return self._of_both(lambda life: life.reliability(times, level))

    def quantile(self, p: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Do as ``LifeDistribution.quantile``."""
        return self._of_both(lambda life: life.quantile(p, level))

    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Do as ``LifeDistribution.mean``."""
        return self._of_both(lambda life: life.mean(level))

    def _of_both(self, ask: Callable[[LifeDistribution], pd.DataFrame]) -> pd.DataFrame:
        spread = None if self._replicates is None else ask(self._replicates)
        return with_intervals_of(ask(self._point), spread)


def check_horizon(times: Floats, horizon: float) -> None:
    """Refuse times at which failures were no longer sought."""
    if times.max() > horizon * (1 + 1e-9):
        raise ValueError(
            f"Failures were sought only up to {horizon:.6g}, so nothing is known about "
            f"{times.max():.6g}. Predict again with a larger horizon=."
        )
