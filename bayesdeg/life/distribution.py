"""The failure-time distribution of a new unit."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import ndtr

from bayesdeg.display import Printout, Shown
from bayesdeg.errors import (
    ExtrapolationWarning,
    check_choice,
    check_level,
    check_positive,
    extrapolating,
    warn,
)
from bayesdeg.life.crossing import interpolate
from bayesdeg.life.decisions import LEAST_SAVING, Costs, rates_by_age
from bayesdeg.numerics.arrays import Floats, Ints, Mask, chunks, in_order
from bayesdeg.numerics.intervals import interval_table, quantiles, queries, shares, tails

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LOG_RANGE = 40.0  # lives are sought within exp(+-40) of the data's time scale
_BISECTIONS = 36
_NEGLIGIBLE = 1e-3  # a larger share beyond the horizon makes the mean infinite
_UNSEEN = 0.05  # and one this large puts the cost of running to failure in doubt
_LAST = 1e-9  # share of units, whose lives are taken to follow a power law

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


@dataclass(frozen=True)
class JoinedCdf:
    """Several sets of CDFs side by side. A set that has too few for its rows repeats some."""

    parts: tuple[tuple[Ints, Cdf, int], ...]  # its rows among all, the set, and how many it has

    @classmethod
    def of(cls, parts: Sequence[tuple[Ints, Cdf]]) -> JoinedCdf:
        """Join sets that are each given with their rows."""
        return cls(tuple((rows, cdf, len(cdf(np.ones((1, 1))))) for rows, cdf in parts))

    def __call__(self, times: Floats) -> Floats:
        """Evaluate at (draw or 1, point)."""
        tables = []
        for rows, cdf, count in self.parts:
            source = np.arange(len(rows)) * count // len(rows)
            if len(times) == 1:
                tables.append(cdf(times)[source])
                continue
            # Rows that share a CDF may ask about different times, so theirs go side by side.
            turn = np.arange(len(rows)) - np.searchsorted(source, source)
            asked = np.ones((count, turn.max() + 1, times.shape[1]))
            asked[source, turn] = times[rows]
            tables.append(cdf(asked.reshape(count, -1)).reshape(asked.shape)[source, turn])
        return in_order([rows for rows, _, _ in self.parts], tables)


class LifeDistribution(Shown):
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
        observed: pd.Series | None = None,  # the fitted units' share failed, by age
        source: str | None = None,  # lives from one source have the same draws, in the same order
    ) -> None:
        self.source = source
        self.observed = observed
        self.function, self.scale = cdf, scale
        self.time_name, self.failure = time_name, failure
        self.horizon = horizon
        self.notes = tuple(notes)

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
        return self.summarise(lambda life: life.invert(asked), pd.Index(asked, name="p"), level)

    def predictive_quantile(self, p: ArrayLike) -> pd.Series:
        """Return the age by which one new unit has a given chance of having failed.

        That chance allows for all that is not known. ``quantile`` estimates a fact about the
        population instead, so with few data its low quantiles lie later than these. A classical
        fit gives the plug-in quantile.

        Parameters
        ----------
        p : float or list of float

        Returns
        -------
        Series
            By ``p``: the age at which the ``estimate`` of ``cdf`` reaches it.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> life = bd.FrailtyModel().fit(paths, seed=1).failure_time(threshold=4)
        >>> safe = life.predictive_quantile(0.05).item()
        >>> round(life.cdf(safe)["estimate"].item(), 3)
        0.05
        """
        asked = shares("p", p)
        ages = self._invert(lambda times: self.shares_failed(times).mean(axis=0)[None], asked)
        return pd.Series(ages[0], pd.Index(asked, name="p"), name=self.time_name)

    def mean(self, level: float = 0.95, *, horizon: float | None = None) -> pd.DataFrame:
        """Return the mean time to failure.

        Parameters
        ----------
        level : float
            The probability of the interval.
        horizon : float, optional
            Count longer lives as this long. That restricted mean is always finite.

        Returns
        -------
        DataFrame
            One row: ``estimate`` (the posterior median), ``lower`` and ``upper``.

        Warns
        -----
        ExtrapolationWarning
            If it is infinite, with the reason: some units never fail, the tail is too heavy, or
            the lives beyond the distribution's own horizon matter.
        """
        if horizon is not None:
            check_positive("horizon", horizon)
            check_horizon(np.array([horizon]), self.horizon)
        return self.summarise(
            lambda life: LifeDistribution._means(life, horizon, level), pd.Index(["mean"]), level
        )

    def replacement(
        self, *, planned_cost: float, failure_cost: float, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the age at which to replace units, for the least long-run cost per unit of time.

        The cost is averaged over the posterior, so the age allows for what is not known. A
        classical fit's age is that of its estimate.

        Parameters
        ----------
        planned_cost, failure_cost : float
            The cost of a planned replacement, and the whole cost of one after a failure.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            One row: the ``age``; its ``cost_rate``, with ``lower`` and ``upper``; and the
            ``saving``, as a share of the cost of running to failure.

        Warns
        -----
        UserWarning
            If replacing early never pays. The age is then infinite, and the saving 0.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> life = bd.FrailtyModel().fit(paths, seed=1).failure_time(threshold=4)
        >>> list(life.replacement(planned_cost=100, failure_cost=1000))
        ['age', 'cost_rate', 'lower', 'upper', 'saving']
        """
        costs = Costs(planned_cost, failure_cost)
        grid = self._cost_grid
        means = rates_by_age(self.shares_failed, grid, costs).mean(axis=0)
        best = int(means[:-1].argmin())
        saving = 1 - means[best] / max(means[-1], 1e-300)
        age = float(grid[best])
        if not saving > LEAST_SAVING:
            saving, age = 0.0, np.inf
            warn(
                "Replacing early never pays: old units are not so much likelier to fail that it "
                "makes up for the life that is thrown away. Run them to failure.",
                UserWarning,
            )
        left = 1 - self.shares_failed(grid[None, -1:]).mean()
        if left > _UNSEEN and np.isfinite(self.horizon):
            extrapolating(
                f"{left:.0%} of the units outlive the horizon of {self.horizon:.4g}, so the cost "
                "of running to failure, and the saving, rest on the hazard's trend going on. No "
                "later age was tried. Predict again with a larger horizon=."
            )
        prices = {"planned_cost": planned_cost, "failure_cost": failure_cost}
        row = self.cost_rate(age, **prices, level=level).rename(columns={"estimate": "cost_rate"})
        return row.rename_axis("age").reset_index().assign(saving=saving)

    def cost_rate(
        self, ages: ArrayLike, *, planned_cost: float, failure_cost: float, level: float = 0.95
    ) -> pd.DataFrame:
        """Return the long-run cost per unit of time of replacing units at each age, or on failure.

        Parameters
        ----------
        ages : float or list of float
            Infinity stands for running to failure.
        planned_cost, failure_cost : float
            The cost of a planned replacement, and the whole cost of one after a failure.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By age: ``estimate`` (the posterior mean), ``lower`` and ``upper``.
        """
        asked = queries("ages", ages, 1e-300)
        costs = Costs(planned_cost, failure_cost)
        planned = asked[np.isfinite(asked)]
        check_horizon(np.r_[0.0, planned], self.horizon)

        def rates(life: LifeDistribution) -> Floats:
            grid = np.union1d(life._cost_grid, planned)
            return rates_by_age(life.shares_failed, grid, costs)[:, np.searchsorted(grid, asked)]

        return self.summarise(rates, pd.Index(asked, name=self.time_name), level, mean=True)

    def assurance(self, age: float, reliability: float) -> float:
        """Return the probability that a target such as "90% survive five years" is met.

        Parameters
        ----------
        age : float
        reliability : float
            The share of units that should still work at that age.

        Returns
        -------
        float
            For a classical fit, the share of its bootstrap replicates, or NaN if it has none.
        """
        check_level(reliability, "reliability")
        survive = self.reliabilities_at(age)
        return float(np.mean(survive >= reliability)) if survive.size else np.nan

    def reliabilities_at(self, age: float) -> Floats:
        """Return each draw's share of units that survive an age."""
        check_positive("age", age)
        check_horizon(np.array([age]), self.horizon)
        return 1 - self.shares_failed(np.array([[float(age)]]))[:, 0]

    def plot_replacement(
        self,
        *,
        planned_cost: float,
        failure_cost: float,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``cost_rate`` against the age of replacement, and mark the cheapest.

        Parameters
        ----------
        planned_cost, failure_cost, level
            As for ``replacement``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.decisions import plot_replacement

        asked = {"planned_cost": planned_cost, "failure_cost": failure_cost, "level": level}
        best = self.replacement(**asked).iloc[0]
        marks = np.array([1.5 * best["age"], self.quantile(0.9).iloc[0, 0]])
        last = float(np.nan_to_num(marks, posinf=0).max())
        ages = np.linspace(0, min(last or self.scale, self.horizon), 121)[1:]
        return plot_replacement(self.cost_rate(np.r_[ages, np.inf], **asked), best, level, ax)

    def plot_assurance(self, age: float, reliability: float, *, ax: Axes | None = None) -> Axes:
        """Draw ``assurance`` against the target, and mark this one.

        Parameters
        ----------
        age, reliability
            As for ``assurance``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.decisions import plot_assurance

        if np.isnan(self.assurance(age, reliability)):
            raise ValueError("Assurance needs a bootstrap: fit with bootstrap=1000.")
        survive = self.reliabilities_at(age)
        lowest = min(float(np.quantile(survive, 0.002)), 1 - 1.5 * (1 - reliability))
        targets = np.union1d(np.linspace(max(lowest, 0), 1, 200), reliability)
        chances = pd.Series(np.mean(survive[:, None] >= targets, axis=0), targets)
        return plot_assurance(chances, reliability, f"{age:g} {self.time_name}", ax)

    def plot(
        self,
        kind: str = "cdf",
        *,
        times: ArrayLike | None = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the distribution, with its pointwise band.

        For readings without stress or covariates, the fitted units' crossings are drawn too.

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
        return plot_probability(table, kind, self.estimator, level, self.observed, ax)

    def to_xarray(self, times: ArrayLike | None = None, p: ArrayLike = (0.1, 0.5)) -> xr.Dataset:
        """Return the draws with labels, as ArviZ takes them.

        They form one chain, so check convergence on the fit. A classical fit gives its replicates.

        Parameters
        ----------
        times : float or list of float, optional
        p : float or list of float

        Returns
        -------
        Dataset
            By ``chain`` and ``draw``: ``life``, the age by which each share ``p`` has failed; and
            ``cdf`` and ``reliability`` at each ``time``, if any are given.
        """
        life, asked = self.with_uncertainty(), shares("p", p)
        lives = ("chain", "draw", "p"), life.invert(asked)[None], {"units": self.time_name}
        draws = xr.Dataset({"life": lives}, {"p": asked}, {"failure": self.failure})
        if times is not None:
            ages = queries("times", times)
            check_horizon(ages, self.horizon)
            draws["cdf"] = ("chain", "draw", "time"), life.shares_failed(ages[None])[None]
            draws = draws.assign(reliability=1 - draws["cdf"]).assign_coords(time=ages)
        return draws.assign_coords(chain=[0], draw=np.arange(draws.sizes["draw"]))

    def summarise(
        self,
        draws_of: Callable[[LifeDistribution], Floats],
        index: pd.Index,
        level: float,
        mean: bool = False,
    ) -> pd.DataFrame:
        """Tabulate a quantity (draw, query) of this distribution, with its interval."""
        return interval_table(draws_of(self), index, level, mean)

    def invert(self, failed: Floats) -> Floats:
        """Invert every draw's CDF by bisection in log time: (draw, share)."""
        return self._invert(self.shares_failed, failed)

    def _invert(self, cdf: Cdf, failed: Floats) -> Floats:
        at_once, ever = cdf(np.array([self._search_range])).T[:, :, None] >= failed
        low, high = (np.full(ever.shape, np.log(end)) for end in self._search_range)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            reached = cdf(np.exp(middle)) >= failed
            low = np.where(reached, low, middle)
            high = np.where(reached, middle, high)
        return np.where(at_once, 0.0, np.where(ever, np.exp(high), np.inf))

    def beside(self, observed: pd.Series | None, notes: Sequence[str]) -> Self:
        """Return this with the fitted units' observed curve, and the notes of its checks."""
        other = copy(self)
        other.observed = observed
        other.notes = (*self.notes, *notes)
        return other

    def with_uncertainty(self) -> LifeDistribution:
        """Return the distribution whose draws carry the parameters' uncertainty."""
        return self

    def printout(self) -> Printout:
        """Show three quantiles."""
        title = f"Life in {self.time_name} until {self.failure}: quantiles, with 95% intervals"
        return Printout([title], self.quantile([0.1, 0.5, 0.9]), self.notes)

    def _probabilities(self, times: ArrayLike, level: float, failed: bool) -> pd.DataFrame:
        ages = queries("times", times)
        check_horizon(ages, self.horizon)

        def table(part: Floats) -> pd.DataFrame:
            def draws_of(life: LifeDistribution) -> Floats:
                cdf = life.shares_failed(part[None])
                return cdf if failed else 1 - cdf

            return self.summarise(draws_of, pd.Index(part, name=self.time_name), level, mean=True)

        return pd.concat([table(ages[part]) for part in chunks(len(ages), 4000)])

    def _means(self, horizon: float | None, level: float) -> Floats:
        """Return each draw's mean life (draw, 1), and explain an interval that is infinite."""
        first, last = self._search_range
        if horizon is not None:
            first = min(first, horizon)
            last = horizon
        *edges, nearly = self.invert(np.array([1e-6, 0.1, 0.9, 1 - _LAST, 1 - 100 * _LAST])).T
        ends = np.log(np.clip(edges, first, last))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        means = np.exp(ends[0])
        for start, width in zip(ends[:-1], np.diff(ends, axis=0), strict=True):
            times = np.exp(start[:, None] + width[:, None] * (nodes + 1) / 2)
            means += width / 2 * (((1 - self.shares_failed(times)) * times) @ weights)
        left = 1 - self.shares_failed(np.array([[last]]))[:, 0]
        if horizon is None:
            unsought = np.where(is_negligible(left, last, means), 0.0, np.inf)
            means += np.where(np.isinf(edges[-1]), unsought, _power_tail(nearly, edges[-1]))
        if np.isinf(quantiles(means, tails(level))).any():
            self._explain_infinite(np.isinf(means), left)
        return means[:, None]

    def _explain_infinite(self, infinite: Mask, left: Floats) -> None:
        """Warn of the draws with no mean, given each one's share left when the search ended."""
        share = float(np.median(left[infinite]))
        reason = f"a share of {share:.2g} of the units outlive the horizon of {self.horizon:.4g}"
        if np.isinf(self.horizon):
            earlier = 1 - self.shares_failed(np.array([[self._search_range[1] / 10]]))[infinite, 0]
            levels_off = share > _LAST and share > 0.99 * np.median(earlier)
            reason = (
                f"a share of {share:.2g} of the units never fail"
                if levels_off
                else "the share that survives falls no faster than 1 / age"
            )
        where = "" if infinite.all() else f" in {infinite.mean():.0%} of the draws"
        warn(
            f"The mean life is infinite{where}: {reason}. Use the median, or mean(horizon=) for "
            "the mean up to an age.",
            ExtrapolationWarning,
        )

    @cached_property
    def _cost_grid(self) -> Floats:
        """Ages that are close together wherever units fail, up to when nearly all have."""
        ages = self.invert(ndtr(np.linspace(-4.5, 4.5, 13)))
        last = self._search_range[1]
        marks = np.r_[np.quantile(np.minimum(ages, last), 0.5, axis=0), min(ages.max(), last)]
        marks = np.unique(np.r_[marks[0] / 100, marks].clip(self._search_range[0], last))
        if len(marks) == 1:
            return marks
        places = np.linspace(0, len(marks) - 1, 40 * len(marks))
        return np.exp(np.interp(places, np.arange(len(marks)), np.log(marks))).clip(max=last)

    def shares_failed(self, times: Floats) -> Floats:
        """Evaluate each draw's CDF at ages (draw or 1, point)."""
        parts = [self.function(times[:, part]) for part in chunks(times.shape[1], 100_000)]
        return np.clip(np.concatenate(parts, axis=1), 0, 1)

    @property
    def _search_range(self) -> tuple[float, float]:
        factor = float(np.exp(_LOG_RANGE))
        return self.scale / factor, min(self.scale * factor, self.horizon)


def is_negligible(left: Floats, horizon: float, mean: Floats) -> Mask:
    """Say whether a mean up to the horizon stands for the whole, with this share left there."""
    return (left <= _NEGLIGIBLE) & (left * horizon <= 0.02 * mean + 1e-300)


def _power_tail(nearly: Floats, last: Floats) -> Floats:
    """Integrate survival beyond ``last``, falling on as it did from 100 times as much."""
    with np.errstate(divide="ignore", invalid="ignore"):
        power = np.log(100) / np.log(last / nearly)
        return np.where(power <= 1, np.inf, np.nan_to_num(_LAST * last / (power - 1)))


def check_horizon(times: Floats, horizon: float) -> None:
    """Refuse times at which failures were no longer sought."""
    if times.max() > horizon * (1 + 1e-9):
        raise ValueError(
            f"Failures were sought only up to {horizon:.6g}, so nothing is known about "
            f"{times.max():.6g}. Predict again with a larger horizon=."
        )
