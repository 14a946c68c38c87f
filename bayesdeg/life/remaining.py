"""Remaining life of units in service, and the number of them that will fail."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy, deepcopy
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdeg.display import Printout, Shown
from bayesdeg.errors import (
    ExtrapolationWarning,
    check_count,
    check_level,
    check_positive,
    counted,
    listing,
    warn,
)
from bayesdeg.life.calendar import Calendar, Chances
from bayesdeg.life.competing import cumulative_incidence
from bayesdeg.life.counts import count_distribution, count_quantile, grouped_distribution
from bayesdeg.life.decisions import (
    Costs,
    plan_from_draws,
    plan_from_means,
    planning_times,
    summed_over_draws,
)
from bayesdeg.life.distribution import LifeDistribution, check_horizon, is_negligible
from bayesdeg.life.renewals import first_failures_of_groups, renewal_counts
from bayesdeg.numerics.arrays import Floats, Ints, Mask, check_size, chunks
from bayesdeg.numerics.intervals import quantiles, queries, shares, tails
from bayesdeg.parallel import threaded

if TYPE_CHECKING:
    from matplotlib.axes import Axes


CLEARLY_FAILED = 0.99  # above this probability a unit is treated as already failed

_LEAST_POWER = 1.3  # of a tail; at 1 the mean is infinite, and near 1 no sample shows it


class RemainingLife(Shown):
    """Time left from each unit's last reading, given that it has survived so far.

    ``fit.remaining_life`` makes it. A unit that is past the threshold with probability above
    0.99 has 0 remaining life, and is left out of the counts of future failures. For the others,
    risks, counts and plans include the chance ``p_failed`` that they have failed unseen. A unit
    whose last reading is past the threshold is not taken to have survived.

    With ``as_of``, all times count from that date. A unit may have failed since its last reading:
    that is in its ``p_failed``, and in every count.

    Attributes
    ----------
    horizon : float
        How far beyond each unit's age failures were sought. Later lives count as infinite.
    notes : tuple of str
        Cautions that apply to every answer, such as extrapolation.
    method : str
        How the parameters' uncertainty enters. It is "Bayesian" for a fit by sampling. For a
        classical one it is "calibrated" by the bootstrap, or "plug-in", which leaves it out.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> lives = bd.datasets.simulate_exposure(beta=0.0, mu=4.0, seed=1).lifetimes
    >>> remaining = bd.CumulativeExposureModel().fit(lives, seed=1).remaining_life()
    >>> list(remaining.summary())
    ['age', 'median', 'lower', 'upper', 'p_failed', 'p_beyond']
    >>> list(remaining.failure_count([10, 20]))
    ['expected', 'lower', 'upper']
    """

    method = "Bayesian"

    def __init__(
        self,
        # (draw, unit) ages at failure, which may have passed. The array is taken over. A model
        # whose units all survive may give a function instead, as counts need only ``chances``.
        lives: Floats | Callable[[], Floats],
        *,
        units: Sequence[str],
        ages: Floats,
        horizon: float,
        time_name: str,
        failure: str,
        rng: np.random.Generator,
        notes: Sequence[str] = (),
        chances: Chances | None = None,  # sharper than counting ``lives``, where a model has them
        counts: Ints | None = None,  # if each unit stands for so many; that needs ``chances``
        is_past: Mask | None = None,  # the units whose last reading is past the threshold
        # Takes ``draws``, and gives the life of a unit in a failed one's place, if that is known.
        renewal: Callable[..., LifeDistribution] | None = None,
        calendar: Calendar | None = None,  # all the above count from the last records even so
        modes: Mapping[str, Chances] | None = None,  # the chances if each mode acted alone
    ) -> None:
        self.calendar = calendar = calendar or Calendar(ages)
        last_ages = ages
        alone = list((modes or {}).values())
        self._by_mode: dict[str, Chances] = {
            mode: partial(cumulative_incidence, alone, i) for i, mode in enumerate(modes or {})
        }
        if calendar.elapsed.any():
            ages = ages + calendar.elapsed
            horizon = calendar.horizon_left(horizon)
            lives = lives() if callable(lives) else lives
            chances = chances and partial(calendar.later_chances, chances)
            self._by_mode = {
                k: partial(calendar.later_chances, v) for k, v in self._by_mode.items()
            }
        self.renewal = renewal
        self._exact_chances = chances
        self._counts = counts
        self._units = pd.Index(list(units), name="unit")
        self._ages, self.time_name, self.failure = ages, time_name, failure
        self.horizon = horizon
        self.notes = tuple(notes)
        self._lives, self._rng = lives, rng
        self._made: list[Floats] = []  # ``samples``, which copies share: it overwrites the lives
        self._renewal_rng = rng.spawn(1)[0]  # only copies are used, so that answers repeat
        self._p_failed = np.zeros(len(ages)) if callable(lives) else np.mean(lives <= ages, axis=0)
        self.failed = self._p_failed > CLEARLY_FAILED
        if ages is not last_ages and not callable(lives):
            self.failed = np.mean(lives <= last_ages, axis=0) > CLEARLY_FAILED
        self._is_past = np.full(len(ages), False) if is_past is None else is_past
        self._doubtful = np.flatnonzero((self._p_failed > 0) & ~self.failed)
        self._ago = None  # (draw, doubtful unit): the time since it failed, or NaN if it has not
        if not callable(lives):
            ago = ages[self._doubtful] - lives[:, self._doubtful]
            self._ago = np.where(ago >= 0, ago, np.nan).astype(np.float32)

    def with_method(self, method: str, notes: Sequence[str]) -> RemainingLife:
        """Return these lives as those of a classical fit, with its notes on their intervals."""
        other = copy(self)
        other.method = method
        other.notes = (*self.notes, *notes)
        return other

    @cached_property
    def samples(self) -> Floats:
        """Draws of the remaining lives, given survival: (draw, unit)."""
        if not self._made:
            self._made.append(self._given_survival())
        return self._made[0]

    def _given_survival(self) -> Floats:
        left = self._lives() if callable(self._lives) else self._lives
        left -= self._ages
        left[left > self.horizon] = np.inf
        left[:, self.failed] = 0.0
        # A row keeps the units of one posterior draw together, as fleet counts need. To
        # condition on survival, a unit's failed draws are refilled evenly from its others.
        for unit in self._doubtful:
            gone = left[:, unit] <= 0
            if self._is_past[unit] or self._p_failed[unit] > CLEARLY_FAILED:
                left[gone, unit] = 0.0
                continue
            others = np.sort(left[~gone, unit])
            places = (np.arange(gone.sum()) + 0.5) * len(others) / gone.sum()
            left[gone, unit] = self._rng.permutation(others[places.astype(int)])
        return left

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return each unit's remaining life.

        Parameters
        ----------
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By unit: its ``age``; the ``median``, ``lower`` and ``upper`` remaining life;
            ``p_failed``, the probability that it has already failed; and ``p_beyond``, the
            probability, given survival, that it outlasts the horizon. Groups have their ``count``.
        """
        median, lower, upper = self._quantiles([0.5, *tails(level)])
        columns = {"age": self._ages, "median": median, "lower": lower, "upper": upper}
        columns |= {"p_failed": self._p_failed, "p_beyond": np.isinf(self.samples).mean(axis=0)}
        columns |= {} if self._counts is None else {"count": self._counts}
        return pd.DataFrame(columns, index=self._units)

    def cdf(self, times: ArrayLike) -> pd.DataFrame:
        """Return the probability that each unit has failed by each further time.

        Parameters
        ----------
        times : float or list of float
            Times from each unit's last record, or from ``as_of``.

        Returns
        -------
        DataFrame
            A row for each unit and a column for each time.
        """
        index = self._further("times", times)
        distinct, place = np.unique(index, return_inverse=True)
        average = self._averaged(lambda chances: chances.sum(axis=0), distinct, None, False)
        chances = np.maximum(average[place], self.failed)
        return pd.DataFrame(chances.T, index=self._units, columns=index)

    def due(self, within: object, level: float = 0.95) -> pd.DataFrame:
        """Return the work list: every unit, the most urgent first.

        Units that have probably failed already are at the top.

        Parameters
        ----------
        within : float or date
            The period to plan for, from ``as_of``; or the date on which it ends.
        level : float
            The probability of the interval.

        Returns
        -------
        DataFrame
            By unit: ``p_due``, the probability that it has failed by the end of the period;
            ``p_failed``, that it has already; ``due``, the median date of its failure, with the
            ``earliest`` and the ``latest``; and the date of its ``last_record``. No date is earlier
            than ``as_of``, and one beyond the horizon is missing. Data without dates give times.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> fit = bd.FrailtyModel().fit(paths, seed=1)
        >>> list(fit.remaining_life(4, paths.until(0.7), as_of=0.9).due(0.2))
        ['p_due', 'p_failed', 'due', 'earliest', 'latest', 'last_record']
        """
        period = self.calendar.period(within)
        asked = [0.5, *tails(level)]
        parts = chunks(len(self._units), len(self.samples))
        left = np.hstack([quantiles(self._unconditional(units=part), asked) for part in parts])
        table = self.cdf([period, 0]).set_axis(["p_due", "p_failed"], axis=1)
        table = table.assign(**self.calendar.dated(left, period))
        if self._counts is not None:
            table["count"] = self._counts
        overdue = table["p_failed"].where(table["p_failed"] > 0.5, 0.0)
        return table.iloc[np.lexsort((left[0], -table["p_due"], -overdue, ~self.failed))]

    @property
    def as_of(self) -> str | None:
        """The date from which times count, in words, if there is one."""
        if self.calendar.as_of is None:
            return None
        return self.calendar.words(self.calendar.as_of)

    def reliability(self, times: ArrayLike) -> pd.DataFrame:
        """Return the probability that each unit still works after each further time.

        Parameters
        ----------
        times : float or list of float
            Times from each unit's last record, or from ``as_of``.

        Returns
        -------
        DataFrame
            A row for each unit and a column for each time.
        """
        return 1 - self.cdf(times)

    def quantile(self, p: ArrayLike) -> pd.DataFrame:
        """Return the further time within which each unit fails with some probability.

        Like ``summary``, it is given survival so far.

        Parameters
        ----------
        p : float or list of float
            With 0.1, a unit has a 90% chance of lasting that long.

        Returns
        -------
        DataFrame
            A row for each unit and a column for each ``p``. Past the horizon it is infinite.
        """
        asked = shares("p", p)
        columns = pd.Index(asked, name="p")
        return pd.DataFrame(self._quantiles(asked.tolist()).T, self._units, columns)

    def mean(self, *, horizon: float | None = None) -> pd.Series:
        """Return each unit's mean remaining life.

        Parameters
        ----------
        horizon : float, optional
            Count longer remaining lives as this long. That restricted mean is always finite.

        Returns
        -------
        Series
            By unit.

        Warns
        -----
        ExtrapolationWarning
            If a unit's is infinite, because lives beyond the prediction's horizon matter or the
            tail is too heavy to be averaged.
        """
        if horizon is not None:
            check_positive("horizon", horizon)
            check_horizon(np.array([horizon]), self.horizon)
            return pd.Series(self._restricted_means(horizon), self._units, name="mean")
        means = self._restricted_means(self.horizon)
        left = np.isinf(self.samples).mean(axis=0)
        outlive = (left > 0) & ~is_negligible(left, min(self.horizon, 1e300), means)
        endless = outlive | self._by_unit(_has_heavy_tail)
        if endless.any():
            reason = (
                "may outlive the horizon" if outlive.any() else "have too heavy a tail of lives"
            )
            warn(
                f"The mean remaining life is infinite for {counted(endless.sum(), 'unit')} "
                f"({listing(self._units[endless])}), which {reason}. Use the median, or "
                "mean(horizon=) for the mean up to a time.",
                ExtrapolationWarning,
            )
        return pd.Series(np.where(endless, np.inf, means), self._units, name="mean")

    def failure_count(
        self,
        horizons: ArrayLike,
        level: float = 0.95,
        *,
        per_period: bool = False,
        warranty: float | None = None,
        replace: bool | LifeDistribution = False,
    ) -> pd.DataFrame:
        """Return how many surviving units fail within each further time.

        Parameters
        ----------
        horizons : list of float
            Times from now.
        level : float
        per_period : bool
            Count the failures since the horizon before, and not since now.
        warranty : float, optional
            Count only failures up to this age.
        replace : bool or LifeDistribution
            Replace each unit that fails by a new one, whose failure counts too. Where a new unit's
            life depends on conditions that the units do not share, give it, from ``failure_time``.

        Returns
        -------
        DataFrame
            By horizon: ``expected``, and a prediction interval from ``lower`` to ``upper``. It
            carries the uncertainty that the units share as well as their own.
        """
        low, high = tails(level)
        table = self.count_distribution(
            horizons, per_period=per_period, warranty=warranty, replace=replace
        )
        chances = table.to_numpy().T
        columns = {"expected": chances @ table.index.to_numpy(dtype=float)}
        columns |= {"lower": count_quantile(chances, low), "upper": count_quantile(chances, high)}
        return pd.DataFrame(columns, index=table.columns)

    def failure_count_by_mode(
        self,
        horizons: ArrayLike,
        level: float = 0.95,
        *,
        per_period: bool = False,
        warranty: float | None = None,
    ) -> pd.DataFrame:
        """Return how many surviving units fail by each mode, before any other strikes.

        Parameters
        ----------
        horizons, level, per_period, warranty
            As for ``failure_count``.

        Returns
        -------
        DataFrame
            By mode and horizon, as for ``failure_count``. The expected counts add up to that one's.
        """
        if not self._by_mode:
            raise ValueError("Counts by mode need a fit of lives that were read with mode=.")
        if np.isinf(queries("horizons", horizons)).any():
            raise ValueError("Counts by mode need finite horizons.")
        tables = {}
        for mode, chances in self._by_mode.items():
            own: RemainingLife = copy(self)
            own._exact_chances = chances
            tables[mode] = own.failure_count(
                horizons, level, per_period=per_period, warranty=warranty
            )
        return pd.concat(tables, names=["mode"])

    def count_distribution(
        self,
        horizons: ArrayLike,
        *,
        per_period: bool = False,
        warranty: float | None = None,
        replace: bool | LifeDistribution = False,
    ) -> pd.DataFrame:
        """Return the probability of each number of failures.

        Parameters
        ----------
        horizons, per_period, warranty, replace
            As for ``failure_count``.

        Returns
        -------
        DataFrame
            A row for each number of failures and a column for each horizon.
        """
        index = self._further("horizons", horizons)
        if per_period and not (np.diff(index) > 0).all():
            raise ValueError("Counts per period need horizons that increase.")
        distinct, place = np.unique(index, return_inverse=True)
        if replace is not False:
            found = self._renewals(distinct, warranty, replace)
            found = np.diff(found, prepend=0) if per_period else found
            table = np.transpose([np.bincount(one, minlength=found.max() + 1) for one in found.T])
            return pd.DataFrame(table[:, place] / len(found), columns=index).rename_axis("failures")
        total: Callable[[Floats], Floats] = count_distribution
        most = (~self.failed).sum()
        if self._counts is not None:
            total = partial(grouped_distribution, self._counts)
            most = self._counts.sum()
        check_size("table", int(most) * len(distinct), "Ask for fewer horizons.")
        average = self._averaged(total, distinct, warranty, per_period)
        counts = pd.RangeIndex(int(most) + 1, name="failures")
        return pd.DataFrame(average[place, : len(counts)].T, counts, index)

    def spares(
        self,
        horizons: ArrayLike,
        probability: float = 0.95,
        *,
        warranty: float | None = None,
        replace: bool | LifeDistribution = False,
    ) -> pd.Series:
        """Return the fewest spares that will last. Their own failures count with ``replace``.

        Parameters
        ----------
        horizons, warranty, replace
            As for ``failure_count``.
        probability : float
            How likely the spares must be to last.

        Returns
        -------
        Series
            By horizon.
        """
        check_level(probability, "probability")
        table = self.count_distribution(horizons, warranty=warranty, replace=replace)
        return pd.Series(
            count_quantile(table.to_numpy().T, probability), table.columns, name="spares"
        )

    def maintenance(
        self, *, planned_cost: float, failure_cost: float, risk: float = 0.05
    ) -> pd.DataFrame:
        """Return when to replace each unit, given its condition, and when to inspect it next.

        Parameters
        ----------
        planned_cost, failure_cost : float
            The cost of a planned replacement, and the whole cost of one after a failure.
        risk : float
            The probability of failing before the next inspection that is still acceptable.

        Returns
        -------
        DataFrame
            By unit, from its last record or ``as_of``: ``replace_in``, which makes its whole
            service cheapest per unit of time, and ``inspect_in``, the latest inspection within the
            ``risk``. Both are 0 for a failed unit. ``replace_in`` is infinite where it is best run
            to failure. Ask again after each inspection.

        Warns
        -----
        UserWarning
            If a time depends on a smaller risk than the draws can show. It is then NaN.

        Examples
        --------
        >>> import bayesdeg as bd
        >>> paths = bd.datasets.simulate_frailty(units=8, seed=1).paths
        >>> remaining = bd.FrailtyModel().fit(paths, seed=1).remaining_life(4, paths.until(0.7))
        >>> list(remaining.maintenance(planned_cost=100, failure_cost=1000, risk=0.01))
        ['replace_in', 'inspect_in']
        """
        costs = Costs(planned_cost, failure_cost)
        check_level(risk, "risk")
        plan = self._plan_from_draws if self._exact_chances is None else self._plan_from_chances
        replace_in, inspect_in = np.where(self.failed, 0.0, plan(costs, risk))
        # Nothing is known past the horizon, so an inspection may not wait longer.
        columns = {"replace_in": replace_in, "inspect_in": np.minimum(inspect_in, self.horizon)}
        table = pd.DataFrame(columns, self._units)
        if unknown := list(table.columns[table.isna().any()]):
            warn(
                f"{len(self.samples):,} draws cannot show so small a risk, so {listing(unknown)} "
                "is NaN where it depends on one. Predict again with more draws=, from a fit that "
                "has them. The least risk that they show is 1 / draws.",
                UserWarning,
            )
        return table

    def plot_maintenance(
        self,
        *,
        planned_cost: float,
        failure_cost: float,
        risk: float = 0.05,
        most: int = 25,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``maintenance`` for the surviving units that are most urgent.

        Parameters
        ----------
        planned_cost, failure_cost, risk
            As for ``maintenance``.
        most : int
            How many units to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.decisions import plot_maintenance

        table = self.maintenance(planned_cost=planned_cost, failure_cost=failure_cost, risk=risk)
        label = f"{self.time_name} from {self.as_of or 'the last record'}"
        return plot_maintenance(table[self._is_shown], label, risk, most, ax)

    def plot_forecast(
        self,
        horizons: ArrayLike,
        *,
        level: float = 0.95,
        warranty: float | None = None,
        replace: bool | LifeDistribution = False,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw ``failure_count``.

        Parameters
        ----------
        horizons : float or list of float
            A single horizon is divided into 20 steps.
        level, warranty, replace
            As for ``failure_count``.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_forecast

        times = queries("horizons", horizons)
        times = np.linspace(0, times[0], 21) if len(times) == 1 else np.union1d(0.0, times)
        table = self.failure_count(times, level, warranty=warranty, replace=replace)
        return plot_forecast(table, level, self.as_of, ax)

    def plot_risk(self, time: float, *, most: int = 15, ax: Axes | None = None) -> Axes:
        """Draw the surviving units that are most likely to fail soon.

        Parameters
        ----------
        time : float
            How far to look ahead.
        most : int
            How many units to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_risk

        check_count("most", most, 1)
        chances = self.cdf(time).iloc[self._is_shown, 0]
        since = f" of {self.as_of}" if self.as_of else ""
        return plot_risk(chances.nlargest(most), f"{time:g} {self.time_name}{since}", ax)

    def plot(self, *, level: float = 0.95, most: int = 40, ax: Axes | None = None) -> Axes:
        """Draw each surviving unit's remaining life, soonest first.

        Parameters
        ----------
        level : float
            The probability of the interval.
        most : int
            How many units to show.
        ax : Axes, optional

        Returns
        -------
        Axes
        """
        from bayesdeg.plots.life import plot_remaining

        table = self.summary(level)
        name = self.time_name + (f" from {self.as_of}" if self.as_of else "")
        return plot_remaining(table[self._is_shown], len(table), name, level, most, ax)

    def to_xarray(self) -> xr.Dataset:
        """Return ``samples`` with labels, as ArviZ takes them.

        They form one chain, so check convergence on the fit.

        Returns
        -------
        Dataset
            ``remaining_life`` by ``chain``, ``draw`` and ``unit``, with each unit's ``age``.
        """
        left = ("chain", "draw", "unit"), self.samples[None].copy(), {"units": self.time_name}
        coords = {"chain": [0], "draw": np.arange(len(self.samples)), "unit": list(self._units)}
        draws = xr.Dataset({"remaining_life": left}, coords, {"failure": self.failure})
        return draws.assign_coords(age=("unit", self._ages))

    def printout(self) -> Printout:
        """Show the summary."""
        kind = "" if self.method == "Bayesian" else f"{self.method} "
        since = f" from {self.as_of}" if self.as_of else ""
        title = f"Remaining {self.time_name}{since} until {self.failure}, with 95% {kind}intervals"
        return Printout([title], self.summary(), self.notes, {"max_rows": 30})

    @property
    def _is_shown(self) -> Mask:
        """The units that plots take as working."""
        return ~self.failed if self.as_of is None else self._p_failed <= 0.5

    def _averaged(
        self,
        total: Callable[[Floats], Floats],  # sums something over the draws of (draw, unit) chances
        times: Floats,
        warranty: float | None,
        per_period: bool,
    ) -> Floats:
        """Average over all draws, for each of these increasing times."""

        def totals(by_time: Iterator[Floats]) -> tuple[Floats, int]:
            parts = _increments(by_time) if per_period else by_time
            rows, counts = zip(*((total(part), len(part)) for part in parts), strict=True)
            return np.array(rows, float), counts[0]

        return self._mean_of_sums(totals, times, warranty)

    def _mean_of_sums(
        self,
        totals: Callable[[Iterator[Floats]], tuple[Floats, int]],  # some draws' sums, and how many
        times: Floats,
        warranty: float | None,
    ) -> Floats:
        """Add up sums of the chances by these times, some draws at a time, and average them."""
        summed = np.zeros((1, 1))
        draws = 0
        for rows, count in threaded(totals, self._chances(times, self._stops(warranty))):
            summed = summed + rows
            draws = draws + count
        return summed / draws

    def _renewals(self, times: Floats, warranty: float | None, replace: object) -> Ints:
        """Simulate the count by each time, with the replacements' failures: (draw, time)."""
        if warranty is not None:
            raise ValueError("Give warranty or replace, but not both.")
        life = replace
        draws = len(self.samples)
        rng = deepcopy(self._renewal_rng)
        if replace is True and self.renewal is not None:
            life = self.renewal(draws=draws)
        if not isinstance(life, LifeDistribution):
            raise ValueError(
                "replace must be the life of a new unit, from fit.failure_time. True will do only "
                "if that follows from this prediction: with a fixed threshold, and one "
                "group and steady conditions that all units share."
            )
        if self._counts is None:
            left = self._unconditional()
            draw, unit = np.nonzero((left <= times[-1]) & ~self.failed)
            return renewal_counts(draw, left[draw, unit], draws, life, times, rng)
        grid = np.union1d(times, np.linspace(0, times[-1], 101))
        pieces = zip(*self._chances(grid, self._stops(None)), strict=True)
        draw, time = first_failures_of_groups(map(np.vstack, pieces), grid, self._counts, rng)
        return renewal_counts(draw, time, draws, life, times, rng)

    def _plan_from_draws(self, costs: Costs, risk: float) -> Floats:
        """Return when to replace and when to inspect each unit: (2, unit)."""
        plans = []
        for part in chunks(len(self._units), 4 * len(self.samples)):
            left = self._unconditional(units=part)
            inspect = quantiles(left, [risk])[0]
            if risk * len(left) < 1:
                inspect = np.where(inspect > 0, np.nan, 0.0)
            plans.append([plan_from_draws(left, self._ages[part], self.horizon, costs), inspect])
        return np.hstack(plans)

    def _plan_from_chances(self, costs: Costs, risk: float) -> Floats:
        """Plan from each draw's distribution. Cost rates are averaged, as for a new unit."""
        last = self.horizon
        if np.isinf(last) or np.isfinite(self.samples).all():
            last = self.samples[np.isfinite(self.samples)].max(initial=1e-300)
        times = planning_times(min(float(np.median(self._quantiles([0.5]))), last), last)
        total = partial(summed_over_draws, times, self._ages, costs)
        return plan_from_means(times, self._mean_of_sums(total, times, None), risk)

    def _unconditional(
        self, draws: slice = slice(None), units: slice = slice(None), past: bool = False
    ) -> Floats:
        """Return some of the ``samples``, with 0 or the ``past`` time of any failure so far."""
        left = self.samples[draws, units]
        first, stop, _ = units.indices(len(self._units))
        among = (self._doubtful >= first) & (self._doubtful < stop)
        if self._ago is None or not among.any():
            return left
        left = left.copy()
        columns = self._doubtful[among] - first
        ago = self._ago[draws][:, among]
        left[:, columns] = np.where(np.isnan(ago), left[:, columns], -ago if past else 0.0)
        return left

    def _by_unit(self, statistic: Callable[[Floats], Any]) -> Any:
        """Reduce the draws of a few units at a time, so that no copy of them all is made."""
        parts = chunks(len(self._units), len(self.samples))
        return np.hstack([statistic(self.samples[:, part]) for part in parts])

    def _quantiles(self, probabilities: list[float]) -> Floats:
        return self._by_unit(lambda left: quantiles(left, probabilities))

    def _restricted_means(self, horizon: float) -> Floats:
        return self._by_unit(lambda left: np.minimum(left, horizon).mean(axis=0))

    def _further(self, name: str, times: ArrayLike) -> pd.Index:
        further = queries(name, times)
        check_horizon(further, self.horizon)
        check_size("table", len(further) * len(self._units), "Ask for fewer times.")
        return pd.Index(further, name=self.time_name)

    def _stops(self, warranty: float | None) -> Floats:
        if warranty is None:
            return np.full(len(self._ages), np.inf)
        check_positive("warranty", warranty)
        elapsed = self.calendar.elapsed
        return np.maximum(warranty - self._ages, -elapsed)  # below 0 if it ran out meanwhile

    @property
    def _chances(self) -> Chances:
        return self._exact_chances or self._sampled_chances

    def _sampled_chances(self, times: Floats, stops: Floats) -> Iterator[Iterator[Floats]]:
        elapsed = self.calendar.elapsed
        stops = np.where(self.failed | (stops <= -elapsed), -np.inf, stops)
        for part in chunks(*self.samples.shape):
            limits = (np.minimum(time, stops) for time in times)
            yield map(partial(np.less_equal, self._unconditional(part, past=True)), limits)


def _increments(by_time: Iterator[Floats]) -> Iterator[Floats]:
    """Turn the chances of failing by each time into those of doing so since the time before."""
    before = None
    for now in by_time:
        yield now if before is None else np.diff([before, now], axis=0)[0]
        before = now


def _has_heavy_tail(samples: Floats) -> Mask:
    """Mark the columns whose top 3% fall off as a power too low for an average to settle."""
    count = max(len(samples) // 32, 30)
    if len(samples) < 10 * count:
        return np.full(samples.shape[1], False)
    top = np.partition(samples, -count - 1, axis=0)[-count - 1 :]
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = np.log(top[1:] / top[:1])  # its mean is Hill's estimate of 1 / power
    return np.nan_to_num(excess, posinf=0.0).mean(axis=0) > 1 / _LEAST_POWER
