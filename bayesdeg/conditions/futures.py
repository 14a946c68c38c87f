"""The conditions that units will meet: constants, a schedule, or a fitted covariate process.

Stress is one more kind, in ``stress``. A future is an immutable value. ``until`` returns one that
is ready to go a certain distance.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import ndtri

from bayesdeg.data import Covariates
from bayesdeg.data.histories import Histories, covering, line_up
from bayesdeg.errors import (
    DataError,
    DataWarning,
    ExtrapolationWarning,
    check_positive,
    collecting_warnings,
    counted,
    extrapolating,
    listing,
    warn,
)
from bayesdeg.numerics.arrays import Floats, Ints, search_within, spaced
from bayesdeg.numerics.autoregression import Autoregression, Series
from bayesdeg.numerics.seeds import stratified
from bayesdeg.numerics.steps import StepIntegral

# From each covariate's values (draw or 1, n) to a rate (draw, n).
Rate = Callable[[Mapping[str, Floats]], Floats]

_MARGIN = 0.1  # of a covariate's fitted range; values further out are well outside it
# Past the first of these a default horizon is cut to a third, and it never passes the second.
_FEW_STEPS, _MANY_STEPS = 2000, 20_000
_MOST_STEPS = 200_000
_SHARING = 4


@dataclass(frozen=True)
class Origin:
    """The present of n units, from which their futures run."""

    units: Sequence[str]  # for messages and schedules
    age: Floats
    start: Floats | None  # the calendar time at age 0
    past: Histories | None  # None for new units

    def __len__(self) -> int:
        return len(self.age)

    def calendar_start(self) -> Floats:
        """Return the starts, which a future on the calendar needs."""
        if self.start is not None:
            return self.start
        wanted = "starts=, a dict of each unit's calendar time at age 0"
        if self.past is None:
            wanted = "start=, the calendar time at which a unit enters service"
        raise DataError(f"The future follows the calendar, so give {wanted}.")

    def series_in(self, plan: Covariates) -> Ints:
        """Find each unit's records in a plan."""
        if self.past is not None:
            return plan.series_of(self.units)
        if len(plan.units) > 1:
            raise DataError(
                "A new unit needs one schedule, but future= has one for each of several units."
            )
        return np.zeros(len(self), np.intp)

    def part(self, units: slice) -> Origin:
        """Keep a run of units."""
        start = None if self.start is None else self.start[units]
        return Origin(
            self.units[units], self.age[units], start, self.past and self.past.take(units)
        )

    def repeated(self, count: int) -> Origin:
        """Copy the first unit, for inner simulations."""
        first = np.zeros(count, dtype=np.intp)
        start = None if self.start is None else self.start[first]
        return Origin(
            [self.units[0]] * count, self.age[first], start, self.past and self.past.take(first)
        )


@dataclass(frozen=True, kw_only=True)
class Future(ABC):
    """Values of a model's covariates after an origin. Times count from there."""

    origin: Origin
    count: int  # of the draws of the model that meets it
    held: dict[str, Floats]  # each unit's value of the covariates that are fixed for its life
    ranges: Mapping[str, tuple[float, float]]  # each covariate's least and greatest fitted value
    outside: str = ""  # how the model goes on outside those, as a sentence for warnings
    horizon: float = np.inf
    ending: tuple[str, str] | None = None  # what cut the default horizon short, and the remedy
    words: str = ""  # to follow "until it fails"

    steady: ClassVar[bool] = False  # the values never change
    simulated: ClassVar[bool] = False
    tolerated: ClassVar[float] = 0.0  # share of time well outside the ranges that goes unremarked

    @property
    def random(self) -> bool:
        """Whether units differ in what they meet, other than by their start."""
        return False

    @property
    def least(self) -> dict[str, float]:
        """The least record of each simulated covariate. Normal errors can stray below it."""
        return {}

    @abstractmethod
    def accumulate(
        self,
        rate: Rate,
        draws: Ints,  # among ``count``
        times: Floats,  # increasing
        rng: np.random.Generator,
        stop: Floats | float = np.inf,  # (n,): nothing accumulates after it
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time: (draw, n)."""

    def part(self, units: slice) -> Self:
        """Keep a run of units. Any weather that they share with the others stays the same."""
        held = {name: values[units] for name, values in self.held.items()}
        return replace(self, origin=self.origin.part(units), held=held)

    def until(self, horizon: float | None, default: float) -> Self:
        """Return this future up to a user's horizon, or else as near ``default`` as it can go."""
        if horizon is not None:
            check_positive("horizon", horizon)
        return replace(self, horizon=default if horizon is None else float(horizon), ending=None)

    def covering(self, further: Floats) -> Self:
        """Return this future as far as each unit needs it."""
        return self.until(float(further.max()), 0)

    def note_end(self, beyond: float) -> list[str]:
        """Warn if the future ran out while this share of lives went on."""
        if self.ending is None or beyond < 0.01:
            return []
        cause, remedy = self.ending
        note = (
            f"{cause}, before {beyond:.0%} of the failures. Those lives count as infinite: "
            f"{remedy}."
        )
        warn(note, ExtrapolationWarning)
        return [note]

    def note_overrun(self, share_after: Callable[[float], float]) -> list[str]:
        """Warn if lives go on after the last conditions given, from their share past an age."""
        return []

    def note_range(self, until: float) -> list[str]:
        """Warn of conditions well outside the fitted ones, and return the note."""
        cases = [
            f"{name} is well outside the fitted range, {low:.4g} to {high:.4g}, for {share:.0%} of "
            "the time"
            for name, (low, high) in self.ranges.items()
            if (share := self._share_outside(name, until)) > self.tolerated
        ]
        return extrapolating(f"{listing(cases)}. {self.outside}") if cases else []

    def _share_outside(self, name: str, until: float) -> float:
        low, high = self.ranges[name]
        margin = _MARGIN * (high - low) + 1e-9 * abs(high)

        def is_outside(values: Mapping[str, Floats]) -> Floats:
            return ((values[name] < low - margin) | (values[name] > high + margin)).astype(float)

        if name in self.held:
            return float(is_outside(self.held).mean())
        draws = spaced(self.count, 1 + 200 // len(self.origin))
        rng = np.random.default_rng(0)
        return float(
            next(self.accumulate(is_outside, draws, np.array([until]), rng)).mean() / until
        )


@dataclass(frozen=True, kw_only=True)
class Steady(Future):
    """Every covariate is held."""

    steady = True

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        constant = np.broadcast_to(rate({}), (len(draws), len(self.origin)))
        return (constant * np.minimum(time, stop) for time in times)


NO_COVARIATES = Steady(origin=Origin((), np.empty(0), None, None), count=0, held={}, ranges={})


@dataclass(frozen=True, kw_only=True)
class Schedule(Future):
    """Records on the calendar if units' starts are known and it is shared, and else by age."""

    plan: Covariates
    series: Ints  # (n,): each unit's, in the plan
    now: Floats  # (n,): each unit's present, on the plan's clock

    @classmethod
    def following(cls, plan: Covariates, rest: Steady) -> Schedule:
        """Add a plan of some covariates to the constants of the ``rest``."""
        origin = rest.origin
        series = origin.series_in(plan)
        now = origin.age
        if plan.provenance.zoned is not None or (plan.on_calendar and origin.start is not None):
            now = origin.age + origin.calendar_start()
        elif not plan.units:  # read by age, so that its first record holds from 0
            plan = replace(plan, units=("all",))
        return cls(**vars(rest), plan=plan, series=series, now=now)

    @property
    def left(self) -> Floats:
        """How much of the plan each unit has before it."""
        return self.plan.time[self.plan.bounds[self.series + 1] - 1] - self.now

    def part(self, units: slice) -> Self:
        """Keep a run of units."""
        return replace(super().part(units), series=self.series[units], now=self.now[units])

    def until(self, horizon: float | None, default: float) -> Self:
        """Stop where the schedule does, unless the user asked for more."""
        shortest = float(self.left.min())
        future = super().until(horizon, min(default, shortest))
        self._check(
            np.full(len(self.origin), max(future.horizon, 1e-300)), "give a shorter horizon="
        )
        if horizon is not None or default < shortest:
            return future
        cause = f"The schedule ends after {shortest:g} {self.plan.time_name}"
        return replace(future, ending=(cause, "extend the schedule, or give horizon="))

    def covering(self, further: Floats) -> Self:
        """Check that the schedule goes as far as each unit needs."""
        self._check(further, "ask about earlier ages")
        return replace(self, horizon=float(further.max()))

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        plan = self.plan
        moments = self.now + np.minimum(np.r_[0.0, times][:, None], stop)
        rows = np.minimum(
            search_within(plan.time, plan.bounds, self.series, moments),
            plan.bounds[self.series + 1] - 1,
        )
        needed = slice(rows.min(), rows.max() + 1)
        rates = rate(dict(zip(plan.names, plan.values[needed].T[:, None], strict=True)))
        ends = plan.time[needed]
        total = StepIntegral(rates, np.r_[ends[0], ends[:-1]], ends)
        integrals = map(total.up_to, rows - needed.start, moments)
        at_origin = next(integrals)
        return (integral - at_origin for integral in integrals)

    def _check(self, further: Floats, remedy: str) -> None:
        needed = further > 0
        units = np.array(self.origin.units)
        short = needed & (self.left < further * (1 - 1e-9))
        if short.any():
            i = int((self.left - further).argmin())
            raise DataError(
                "The schedule is shorter than the horizon for "
                f"{listing(dict.fromkeys(units[short]))}: "
                f"it must reach beyond {self.now[i] + further[i]:g} {self.plan.time_name} but "
                f"ends at {self.now[i] + self.left[i]:g}. Extend it, or {remedy}."
            )
        begin = self.now[needed]
        end = (self.now + further)[needed]
        if self.origin.past is None:  # inner simulations stand for one unit
            needed = np.arange(len(needed)) == 0
            begin = begin.min(keepdims=True)
            end = end.max(keepdims=True)
        covering(self.plan, units[needed].tolist(), self.series[needed], begin, end, False)


@dataclass(frozen=True)
class FittedProcess:
    """What a covariate model's fit hands to the models that take it as ``future=``."""

    process: Autoregression
    records: Covariates
    on_calendar: bool  # its clock is the calendar, and not a unit's age


@dataclass(frozen=True, kw_only=True)
class Simulated(Future):
    """One posterior draw of the process goes with each draw of the model that uses it.

    ``noise`` says who shares the random numbers. With "independent" nobody does; with "shared" the
    units of a draw meet one weather; with "common" the draws have common random numbers, so
    that they differ only by their parameters.
    """

    process: Autoregression
    records: Covariates  # that it was fitted to
    noise: str
    keep_recorded: bool  # use those records where there are any, in place of simulated ones
    now: Floats  # (n,): each unit's present, on the clock of the seasons
    past: tuple[Series, Floats] | None  # the units' records, and their levels (draw, covariate, n)
    gaps: tuple[str, ...]  # what those records lack, as sentences for warnings
    days: Floats  # the distinct steps of the calendar at which the whole fleet's futures begin
    seed: int  # of shared weather

    simulated = True
    tolerated = 0.1  # normal errors always stray a little

    @classmethod
    def drawn_from(
        cls,
        fitted: FittedProcess,
        rest: Steady,
        noise: str,
        keep_recorded: bool,
        rng: np.random.Generator,
    ) -> Simulated:
        """Add a process of some covariates to the constants of the ``rest``."""
        origin = rest.origin
        process = fitted.process.take(np.resize(rng.permutation(len(fitted.process)), rest.count))
        shift = np.zeros(len(origin))
        if fitted.on_calendar and (process.period or process.trend or origin.start is not None):
            shift = origin.calendar_start()
        past = None
        gaps = list[str]()
        if origin.past is not None:
            series, gaps = _logged(_completed(origin, fitted.records), fitted, shift, origin.units)
            past = series, process.draw_levels(series, rng)
        return cls(
            **vars(rest),
            process=process,
            records=fitted.records,
            noise=noise,
            keep_recorded=keep_recorded,
            now=origin.age + shift,
            past=past,
            gaps=tuple(gaps),
            days=np.unique(_days(origin, process.step)),
            seed=int(rng.integers(2**32)),
        )

    @property
    def random(self) -> bool:
        """Whether units differ in what they meet, other than by their start."""
        return self.noise != "shared"

    @property
    def least(self) -> dict[str, float]:
        """The least record of each simulated covariate."""
        return dict(zip(self.records.names, self.records.values.min(axis=0).tolist(), strict=True))

    def part(self, units: slice) -> Self:
        """Keep a run of units."""
        past = self.past and (self.past[0].part(units), self.past[1][..., units])
        return replace(super().part(units), now=self.now[units], past=past)

    def note_range(self, until: float) -> list[str]:
        """Warn also if the forecast cannot go on from the units' own records."""
        for gap in self.gaps:
            warn(gap, DataWarning)
        return [*self.gaps, *super().note_range(until)]

    def until(self, horizon: float | None, default: float) -> Self:
        """Limit the number of steps."""
        step = self.process.step
        most = float(np.clip(default / 3, _FEW_STEPS * step, _MANY_STEPS * step))
        future = super().until(horizon, min(default, most))
        if self._steps(future.horizon) > _MOST_STEPS:
            raise ValueError(
                f"A horizon of {future.horizon:g} takes {self._steps(future.horizon)} steps of the "
                "covariate model. Give a shorter horizon=, or fit that model to coarser records."
            )
        if horizon is not None or default <= most:
            return future
        cause = f"The simulation stops after {most:g} {self.records.time_name}"
        return replace(future, ending=(cause, "give a longer horizon="))

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        # Simulating weather costs more than its effects, so several draws share each series.
        sharing = _SHARING if self.noise == "common" and len(draws) >= 10 * _SHARING else 1
        wanted = len(draws)
        draws = draws[::sharing]
        process = self.process.take(draws)
        names = self.records.names
        count = len(self.origin)
        if self.past is not None:
            series, levels = self.past
            state = process.resume(series, levels[draws])
        elif self.noise == "common":
            state = process.fresh(ndtri(stratified(rng, count, len(names))).T[None])
        else:
            state = process.fresh(
                rng.standard_normal((len(draws), len(names), count if self.random else 1))
            )
        now = self.now if np.ptp(self.now) else self.now[:1]
        run = process.run(
            now,
            state,
            self._shocks(draws, rng),
            self._recorded if self.keep_recorded else None,
        )
        run = (values.swapaxes(0, 1) for values in run)
        if sharing > 1:
            run = (values.repeat(sharing, axis=1)[:, :wanted] for values in run)
        rates = (rate(dict(zip(names, values, strict=True))) for values in run)
        total = np.zeros((wanted, count))
        current = next(rates)
        taken = 0
        stop = np.inf if np.isinf(stop).all() else stop
        for time in times:
            while time > (taken + 1) * process.step * (1 + 1e-12):
                total += current * np.clip(stop - taken * process.step, 0, process.step)
                current = next(rates)
                taken = taken + 1
            yield total + current * np.maximum(np.minimum(time, stop) - taken * process.step, 0)

    def _steps(self, horizon: float) -> int:
        return int(np.ceil(horizon / self.process.step)) + 1

    def _shocks(self, draws: Ints, rng: np.random.Generator) -> Callable[[int], Floats]:
        width = len(self.records.names)
        count = len(self.origin)
        if self.noise == "independent":

            def antithetic_draws(_: int) -> Floats:  # pairs of draws, for half the work
                half = rng.standard_normal(((len(draws) + 1) // 2, width, count))
                return np.concatenate([half, -half])[: len(draws)]

            return antithetic_draws
        if self.noise == "common":  # in opposite pairs, which cancel most of their noise

            def antithetic_units(_: int) -> Floats:
                half = rng.standard_normal((1, width, (count + 1) // 2))
                return np.concatenate([half, -half], axis=2)[..., :count]

            return antithetic_units
        # One long series of shocks, which each unit enters at its own place on the calendar.
        steps = self._steps(self.horizon)
        offsets = np.r_[0, np.cumsum(np.minimum(np.diff(self.days), steps))].astype(int)
        offset = offsets[np.searchsorted(self.days, _days(self.origin, self.process.step))]
        shape = (width, offsets[-1] + steps)
        weathers = (np.random.default_rng([self.seed, draw]) for draw in draws.tolist())
        table = np.array([own.standard_normal(shape, np.float32) for own in weathers])
        return lambda step: table[..., offset + step].astype(float)

    def _recorded(self, time: Floats) -> Floats:
        """Look the calendar up: (covariate, n), with NaN where nothing was recorded."""
        data = self.records
        half = self.process.step / 2
        row = np.minimum(np.searchsorted(data.time, time - half), len(data) - 1)
        return np.where(np.abs(data.time[row] - time) <= half, data.values[row].T, np.nan)


def _days(origin: Origin, step: float) -> Floats:
    return np.rint((origin.age if origin.start is None else origin.age + origin.start) / step)


def _completed(origin: Origin, records: Covariates) -> Histories:
    """Return the units' histories, with every column of ``records`` if those are theirs.

    A model keeps only the covariates that have an effect, and a process may have been fitted to
    more. Its records are the units' own if they agree in the columns that both have.
    """
    past = origin.past
    assert past is not None
    shared = [name for name in records.names if name in past.names]
    if len(shared) == len(records.names):
        return past
    try:
        with collecting_warnings():  # of gaps, which lining up the same records has given
            whole = line_up(records, origin.units, origin.age, origin.start)
    except DataError:
        return past
    own = past.columns()
    theirs = whole.columns()
    return whole if all(np.array_equal(own[n], theirs[n]) for n in shared) else past


def _logged(
    past: Histories, fitted: FittedProcess, shift: Floats, units: Sequence[str]
) -> tuple[Series, list[str]]:
    """Return the records that each unit had logged by its present age, and what they lack."""
    process, names = fitted.process, fitted.records.names
    seen = np.flatnonzero(past.logged <= past.ends[past.unit_index] * (1 + 1e-9))
    unit = past.unit_index[seen]
    columns = past.columns(seen)
    time = past.logged[seen] + shift[unit]
    bounds = np.searchsorted(unit, np.arange(len(past) + 1))
    gaps = []
    if missing := [name for name in names if name not in columns]:
        usual = process.take(spaced(len(process), 20)).seasons(time)[0].mean(axis=0)
        columns = dict(zip(names, usual, strict=True)) | columns
        gaps.append(
            f"The future was fitted to {listing(map(repr, missing))} too, which the units' "
            "histories lack, so the forecast takes those to have been average. Give covariates= "
            "with every column, or fit the future to the model's covariates alone."
        )
    unlogged = np.array(units)[(np.diff(bounds) == 0) & (past.ends >= process.step)]
    if blank := list(dict.fromkeys(unlogged)):
        gaps.append(
            f"The forecast cannot go on from the records of {counted(len(blank), 'unit')} "
            f"({listing(blank)}), as none is dated within their lives. They get the conditions of "
            "a new unit. Give covariates= with times, or their own conditions as future=."
        )
    values = np.column_stack([columns[name] for name in names])
    return Series(bounds, time, values, process.step), gaps
