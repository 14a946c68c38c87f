"""The failure-time distribution of a new unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats, check_size, chunks
from bayesdeg.errors import check_choice
from bayesdeg.intervals import interval_table, queries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RANGE = 40.0  # lives are sought within exp(+-40) of the data's time scale
_BISECTIONS = 36
_NEGLIGIBLE = 1e-3  # a smaller share beyond the horizon leaves the mean finite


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
    """

    def __init__(
        self,
        cdf: Callable[[Floats], Floats],  # times (draw or 1, point) -> (draw, point)
        *,
        scale: float,  # any time of the order of the data's
        time_name: str,
        failure: str,
        horizon: float = np.inf,
        notes: Sequence[str] = (),
    ) -> None:
        self._function, self._scale = cdf, scale
        self._time_name, self._failure = time_name, failure
        self.horizon, self.notes = horizon, tuple(notes)

    def cdf(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the share of units failed by each age, with the posterior mean as estimate."""
        return self._probabilities(times, level, failed=True)

    def reliability(self, times: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the share of units still working at each age: one less the CDF."""
        return self._probabilities(times, level, failed=False)

    def quantile(self, p: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return the age by which a share ``p`` of units has failed: 0.1 gives the B10 life."""
        shares = queries("p", p)
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"p must lie between 0 and 1, as 0.1 does; it is {p!r}.")
        return interval_table(self._quantiles(shares), pd.Index(shares, name="p"), level)

    def mean(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean time to failure. It is infinite if over 0.1% outlive the horizon."""
        *edges, most = self._quantiles(np.array([1e-6, 0.1, 0.9, 1 - 1e-9, 1 - _NEGLIGIBLE])).T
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
        """Draw the ``"cdf"`` or the ``"reliability"``, with its pointwise band."""
        from bayesdeg.plots.life import plot_probability

        check_choice("kind", kind, ["cdf", "reliability"])
        if times is None:
            ends = self.quantile([0.05, 0.5, 0.95, 0.99])["estimate"].to_numpy()
            last = 1.1 * ends[np.isfinite(ends)].max(initial=self._scale * (ends[0] == np.inf))
            times = np.linspace(0, min(last or self._scale, self.horizon), 201)
        return plot_probability(self._probabilities(times, level, kind == "cdf"), kind, level, ax)

    def __repr__(self) -> str:
        table = self.quantile([0.1, 0.5, 0.9]).to_string(float_format="{:.4g}".format)
        title = f"Life in {self._time_name} until {self._failure}: quantiles, with 95% intervals"
        return "\n".join([title, table, *self.notes])

    def _probabilities(self, times: ArrayLike, level: float, failed: bool) -> pd.DataFrame:
        ages = queries("times", times)
        check_horizon(ages, self.horizon)
        check_size("table", len(ages) * len(self._function(ages[None, :1])), "Ask for fewer times.")
        cdf = self._cdf(ages[None, :])
        index = pd.Index(ages, name=self._time_name)
        return interval_table(cdf if failed else 1 - cdf, index, level, mean=True)

    def _cdf(self, times: Floats) -> Floats:
        parts = [self._function(times[:, part]) for part in chunks(times.shape[1], 100_000)]
        return np.clip(np.concatenate(parts, axis=1), 0, 1)

    @property
    def _search_range(self) -> tuple[float, float]:
        reach = float(np.exp(_LOG_RANGE))
        return self._scale / reach, min(self._scale * reach, self.horizon)

    def _quantiles(self, shares: Floats) -> Floats:
        """Invert every draw's CDF by bisection in log time: (draw, share)."""
        at_once, ever = self._cdf(np.array([self._search_range])).T[:, :, None] >= shares
        low, high = (np.full(ever.shape, np.log(end)) for end in self._search_range)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = self._cdf(np.exp(middle)) >= shares
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return np.where(at_once, 0.0, np.where(ever, np.exp(high), np.inf))


def check_horizon(times: Floats, horizon: float) -> None:
    """Refuse times at which failures were no longer sought."""
    if times.max() > horizon * (1 + 1e-9):
        raise ValueError(
            f"Failures were sought only up to {horizon:.6g}, so nothing is known about "
            f"{times.max():.6g}. Predict again with a larger horizon=."
        )
