"""Degradation as a Wiener, gamma or inverse Gaussian process."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammainc, gammaln, log_ndtr, logsumexp, ndtr, ndtri

from bayesdeg.classical.weighted_likelihood import LikelihoodEstimate, WeightedLikelihood
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.futures import Future
from bayesdeg.core.model import StressModel
from bayesdeg.core.parameters import Parameter, Scale
from bayesdeg.core.path_fit import ClassicalPathFit, PathFit
from bayesdeg.core.path_law import MOST_DRAWS, Outlook, PathLaw, Readings, UnitPaths
from bayesdeg.core.record import Context, Record
from bayesdeg.core.sampling import Problem
from bayesdeg.core.scaling import MIN_SIGMA, Scaling, drop_known_start, noisy_readings
from bayesdeg.core.stress.clock import BETA, PilotClock, Retime
from bayesdeg.data import Paths
from bayesdeg.errors import (
    DataError,
    DataWarning,
    check_choice,
    collecting_warnings,
    counted,
    listing,
    rows_named,
    warn,
)
from bayesdeg.life.crossing import first_crossing, follow_to_crossing, time_grid
from bayesdeg.life.distribution import Cdf, TabledCdf
from bayesdeg.life.threshold import Threshold
from bayesdeg.numerics.arrays import (
    Floats,
    Ints,
    Labelled,
    Mask,
    chunks,
    group_sums,
    rounded,
    spaced,
)
from bayesdeg.numerics.grids import draw_on_grid, zoom
from bayesdeg.numerics.seeds import Streams, stratified
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.priors import LogNormal, Normal

# Defaults are for data scaled so that times end at 1 and levels rise from 0 over a range of 1.
_PARAMETERS = {
    "rate": Parameter(LogNormal(1, 2), "the median unit's change per unit of time", "rate"),
    "sigma": Parameter(LogNormal(0.1, 2), "sd of its change over one unit of time", "diffusion"),
    "power": Parameter(LogNormal(1, 0.7), "exponent of time"),
    "sd_log_rate": Parameter(Normal(0, 1), "spread of log rate between units"),
    "initial_level": Parameter(Normal(0, 1), "mean level at time 0", "level", positive=False),
    "sd_initial": Parameter(Normal(0, 0.5), "spread of that level between units", "change"),
}
_NODES = 48  # of a grid over one unit's log rate
_COARSE = 0.3  # share of changes of 0, above which they bias the rates by several percent
_SCOUTS = 24  # draws that find where a grid should lie
_REACH = 5.5  # standard deviations over which a normal is integrated
_OVERSHOOT = 0.5826  # sd of a step by which a watched Wiener path passes a limit, on average
_LOGGED = ("rate", "sigma", "power")  # in the optimiser's coordinates
_LEAST = {"sd_log_rate": 1e-3, "sd_initial": MIN_SIGMA}  # that maximum likelihood gives


@dataclass(frozen=True)
class ProcessModel(StressModel[PathFit, ClassicalPathFit]):
    """Paths that gather independent random changes, and are read without error.

    ``fit(paths)`` takes the readings: of at least three units, or of one without a random rate.
    ``fit_classical`` is maximum likelihood.

    Parameters
    ----------
    process : {"wiener", "gamma", "inverse_gaussian"}
        A Wiener path may go back. The others never do, and take a change of 0 as one below the
        gauge's resolution.
    time_scale : {"linear", "power"}
        The mean and the variance of the change grow as t, or as T (t / T)^power, where T is the
        longest record. ``rate`` is then the average up to T.
    random_rate : bool
        Give each unit a lognormal rate of its own.
    transform, direction, acceleration, priors
        As for ``FrailtyModel``.

    Examples
    --------
    >>> import bayesdeg as bd
    >>> cracks = bd.datasets.load("lu_meeker_fatigue")
    >>> paths = bd.read_paths(cracks, unit="specimen", time="megacycles", value="inches")
    >>> fit = bd.ProcessModel("gamma", time_scale="power").fit(paths, seed=1)
    >>> b10 = fit.failure_time(threshold=1.6).quantile(0.1)
    """

    process: str = "wiener"
    time_scale: str = "linear"
    random_rate: bool = True

    extrapolation = "The process is taken to go on as it began."

    def __post_init__(self) -> None:
        check_choice("process", self.process, PROCESSES)
        check_choice("time_scale", self.time_scale, ["linear", "power"])
        check_choice("random_rate", self.random_rate, [False, True])
        super().__post_init__()

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters that take a prior."""
        present = {"power": self.time_scale == "power", "sd_log_rate": self.random_rate}
        own = {name: one for name, one in _PARAMETERS.items() if present.get(name, True)}
        return own | {"beta": BETA}

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare the increments for process.stan."""
        clock, steps, context = self._scale(paths)
        scaling = clock.scaling
        priors, stan_priors = self.prior_table.choose(_scales(scaling))
        drop_known_start(priors, self.priors, paths, scaling, ["initial_level", "sd_initial"])
        guess, units = steps.guess(PROCESSES[self.process].power), len(paths.units)
        stan_data: dict[str, Any] = {
            "p": PROCESSES[self.process].power,
            **steps.stan_data(),
            "random_rate": int(self.random_rate),
            "has_power": int(self.time_scale == "power"),
            "use_likelihood": int(use_likelihood),
            "min_sigma": MIN_SIGMA,
            "prior_power": [1.0, 1.0],  # read only where the model's own replace them
            "prior_sd_log_rate": [0.0, 1.0],
            **stan_priors,
        }

        def start(rng: np.random.Generator) -> dict[str, Any]:
            log_rate, log_sigma, log_power, *jitter = rng.uniform(-0.2, 0.2, 5)
            log_rate += np.log(guess["rate"])
            log_sigma += np.log(guess["sigma"])
            sd_log_rate, sd_initial = np.exp(jitter) * [guess["sd_log_rate"], guess["sd_initial"]]
            return {
                "log_rate": log_rate,
                "log_dispersion": log_sigma - stan_data["p"] * log_rate / 2,
                "log_power": [log_power] if self.time_scale == "power" else [],
                "sd_log_rate": [sd_log_rate] if self.random_rate else [],
                "raw": rng.uniform(-1, 1, units if self.random_rate else 0),
                "start_raw": [] if scaling.exact_start else rng.uniform(-1, 1, 1),
                "sd_initial": [] if scaling.exact_start else [sd_initial],
            }

        # With a few units the spreads between them have long tails, which need small steps.
        label, accept = partial(self._label, scaling), 0.95 if units > 5 else 0.99
        problem = Problem("process", stan_data, start, label, context, priors, target_accept=accept)
        unit = stan_data["unit"] - 1
        legs = clock.stan_data(
            time_leg=(unit, stan_data["time"]),
            since_leg=(unit, stan_data["since"]),
            start_leg=(steps.unit[steps.is_first], stan_data["first_time"]),
        )
        return clock.posed(problem, **legs)

    def estimate(self, paths: Paths) -> Estimated:
        """Maximise the likelihood, with the units' rates integrated out."""
        clock, steps, context = self._scale(paths)
        scaling = clock.scaling
        names = [n for n in _PARAMETERS if n in self.parameters()]
        names = [n for n in names if not (scaling.exact_start and "initial" in n)]
        likelihood = ProcessLikelihood(PROCESSES[self.process], names, steps)
        fit = likelihood.estimate()

        def label(stacked: Stacked) -> Labelled:
            return self._label(scaling, _from_free(names, stacked("point")))

        maximum = fit.log_likelihood - np.sum(~steps.is_still) * np.log(scaling.span)
        return clock.estimated(
            Estimated("maximum likelihood", likelihood, fit, label, context, log_likelihood=maximum)
        )

    def clock_law(self, record: Record) -> ProcessLaw:
        """Return the draws of the process."""
        rate, exact = record.column("rate"), bool(record.constants["exact_start"])
        return ProcessLaw(
            PROCESSES[self.process],
            duration=float(record.data["paths"]["time"].max()),
            resolution=float(record.constants["resolution"]),
            exact_start=exact,
            rate=rate,
            sigma=record.column("sigma"),
            power=record.column("power", absent=1.0),
            sd_log_rate=record.column("sd_log_rate", absent=0.0),
            start=int(record.constants["sign"]) * record.column("initial_level"),
            sd_start=record.column("sd_initial", absent=0.0),
            sampled=record.draws("unit_rate") if "unit_rate" in record.posterior else None,
            prior_only=record.prior_only,
        )

    def check_readings(self, paths: Paths) -> None:
        """Refuse readings that repeat a time, or that go back in a monotone process."""
        with collecting_warnings():  # a fit gives them
            self._scale(paths)

    def check_units(self, units: Paths, record: Record) -> None:
        """Refuse new units whose readings the process cannot give."""
        sign, start = int(record.constants["sign"]), None
        if record.constants["exact_start"]:
            start = sign * record.draws("initial_level")[0]
        self._check(units, sign * units.levels(TRANSFORMS[self.transform]), start)

    def _check(self, paths: Paths, level: Floats, start: float | None) -> None:
        """Name the readings that repeat a time, or that go back in a monotone process."""

        def where(bad: Mask) -> str:
            if paths.source_rows is not None:
                return rows_named(paths.source_rows[bad])
            return listing(
                f"unit {u} at {t:g}" for u, t in zip(paths.ids[bad], paths.time[bad], strict=True)
            )

        follows = np.r_[False, np.diff(paths.unit_index) == 0]
        repeated = follows & (paths.time == np.roll(paths.time, 1))
        if repeated.any():
            raise DataError(
                f"Column {paths.time_name!r} repeats a time within a unit ({where(repeated)}). A "
                "process is read without error, so keep one reading of each time, or their mean."
            )
        first = level if start is None else np.where(paths.time > 0, start, level)
        back = level - np.where(follows, np.roll(level, 1), first) < -1e-10 * np.ptp(level)
        if PROCESSES[self.process].monotone and back.any():
            raise DataError(
                f"Column {paths.value_name!r} has {counted(int(back.sum()), 'reading')} going back "
                f"({where(back)}), which the {self.process} process never does. Use "
                "process='wiener', or correct them."
            )

    def _scale(self, paths: Paths) -> tuple[PilotClock, Steps, Context]:
        """Check the readings, and return their increments on the scaled data."""
        shape = "power" if self.time_scale == "power" else "line"
        clock = self.pilot_clock(paths, shape, min_units=3 if self.random_rate else 1)
        scaling = clock.scaling
        if len(paths.units) == 1 and paths.time[0] == 0:
            scaling = replace(scaling, exact_start=True, origin=float(scaling.level[0]))
        if len(paths.units) < 3 and not scaling.exact_start:
            raise DataError(
                "Fewer than 3 units cannot show how the level at time 0 varies. Give each the same "
                "reading at time 0, or add units."
            )
        level, time = rounded(scaling.rising), rounded(clock.paths.time / scaling.duration)
        start = 0.0 if scaling.exact_start else None
        self._check(paths, level, start)
        measured = noisy_readings(paths, scaling.exact_start)
        readings = Readings(
            paths.units, paths.bounds, time, level, measured, paths.ages, scaling.sign
        )
        steps = Steps.of(readings, start, 0.0)
        sizes = np.abs(steps.change[~steps.is_first])
        if np.count_nonzero(sizes) < 2:
            raise DataError(
                f"A process is learnt from how {paths.value_name!r} changes within units, and "
                "there are fewer than two such changes. Read each unit more than once."
            )
        resolution = _resolution(sizes) if PROCESSES[self.process].monotone else 0.0
        constants = xr.Dataset(scaling.constants | {"resolution": resolution * scaling.span})
        context = Context({"unit": list(paths.units)}, constants, {"paths": paths.to_dataset()})
        return replace(clock, scaling=scaling), Steps.of(readings, start, resolution), context

    def _label(self, scaling: Scaling, draws: dict[str, Floats]) -> Labelled:
        known_start = {"initial_level": np.zeros_like(draws["rate"])}
        labelled = self.prior_table.label(_scales(scaling), known_start | draws)
        if self.random_rate and "log_speed" in draws:
            labelled["unit_rate"] = (
                ("unit",),
                labelled["rate"][1][..., None] * np.exp(draws["log_speed"]),
            )
        return labelled


def _resolution(sizes: Floats) -> float:
    """Take the gauge's step from the small changes, but not from one odd reading."""
    if np.mean(sizes == 0) > _COARSE:
        warn(
            f"{np.mean(sizes == 0):.0%} of the changes are 0, so the gauge is coarse for these "
            "times. Rates may be overstated by half of its step over each record, and sigma too. "
            "Compare with process='wiener'.",
            DataWarning,
        )
    return float(np.quantile(sizes[sizes > 0], 0.05, method="higher"))


def _scales(scaling: Scaling) -> dict[str, Scale]:
    return scaling.scales | {"diffusion": Scale(scaling.span / np.sqrt(scaling.duration))}


@dataclass(frozen=True)
class Steps:
    """Each measured reading as a change since the level last moved, or as a unit's first.

    A change below the gauge's resolution is not lost: it is part of the next one that shows. To
    count it on its own as well would overstate the rate.
    """

    bounds: Ints  # unit i has the steps from bounds[i] up to bounds[i + 1]
    unit: Ints
    since: Floats
    until: Floats
    before: Floats  # the level at ``since``; 0 for a first reading
    change: Floats
    is_first: Mask
    resolution: float  # of the gauge; 0 in a process that can stand still

    @classmethod
    def of(cls, readings: Readings, start: float | None, resolution: float) -> Steps:
        """Take differences. Where the ``start`` is exact, a unit's first is from that."""
        follows, measured = np.r_[False, np.diff(readings.unit_index) == 0], readings.measured
        is_first = ~follows if start is None else ~follows & (readings.time == 0)
        since = np.where(follows, np.roll(readings.time, 1), 0.0)
        before = np.where(
            follows, np.roll(readings.level, 1), np.where(is_first, 0.0, start or 0.0)
        )
        since, before, is_first = (a[readings.is_measured] for a in (since, before, is_first))
        change = measured.level - before
        steps = cls(
            measured.bounds,
            measured.unit_index,
            since,
            measured.time,
            before,
            change,
            is_first,
            resolution,
        )
        return replace(steps, since=since[~steps.goes_on][steps.run])

    @cached_property
    def is_still(self) -> Mask:
        """Which changes are 0, up to rounding, in a process that always moves."""
        return ~self.is_first & (np.abs(self.change) < 1e-6 * self.resolution)

    @cached_property
    def is_moved(self) -> Mask:
        """Which steps are changes that the gauge could measure."""
        return ~(self.is_first | self.is_still)

    @cached_property
    def goes_on(self) -> Mask:
        """Which steps follow a still one of their unit, and so take its place."""
        return np.roll(self.is_still, 1) & (np.diff(self.unit, prepend=-1) == 0)

    @cached_property
    def is_open(self) -> Mask:
        """Which still steps end their unit's record."""
        return self.is_still & ~np.roll(self.goes_on, -1)

    @property
    def run(self) -> Ints:
        """Each step's place among the independent ones."""
        return np.cumsum(~self.goes_on) - 1

    def of_unit(self, unit: int) -> Steps:
        """Keep one unit's steps."""
        rows = slice(self.bounds[unit], self.bounds[unit + 1])
        arrays = (
            a[rows] for a in (self.since, self.until, self.before, self.change, self.is_first)
        )
        bounds = np.array([0, rows.stop - rows.start])
        return Steps(bounds, self.unit[rows] - unit, *arrays, self.resolution)  # type: ignore[arg-type, call-arg]

    def sums(self, values: Floats) -> Floats:
        """Add (step, ...) up over each unit."""
        return group_sums(values, self.bounds)

    def guess(self, variance_power: int) -> dict[str, float]:
        """Return rough estimates by the method of moments, on scaled data."""
        change, clock = (self.is_moved | self.is_open) * [self.change, self.until - self.since]
        rate = max(change.sum() / clock.sum(), 0.01)
        # Each unit's rate leans a little on the others', and so is never 0.
        own = (np.maximum(self.sums(change), 0) + 0.05 * rate) / (self.sums(clock) + 0.05)
        squares = (change - own[self.unit] * clock) ** 2 / (own[self.unit] / rate) ** variance_power
        starts = (self.change - own[self.unit] * self.until)[self.is_first]
        return {
            "rate": rate,
            "sigma": float(np.sqrt(squares.sum() / clock.sum())) + 10 * MIN_SIGMA,
            "power": 1.0,
            "sd_log_rate": float(np.log(own).std()) + 0.02,
            "initial_level": float(starts.mean()) if starts.size else 0.0,
            "sd_initial": (float(starts.std()) if starts.size else 0.0) + 1e-3,
        }

    def stan_data(self) -> dict[str, Any]:
        """Lay the steps out for process.stan."""
        order = np.r_[np.flatnonzero(self.is_moved), np.flatnonzero(self.is_open)]
        change, clock = (self.is_moved | self.is_open) * [self.change, self.until - self.since]
        begin, watched = self.sums(np.where(self.is_first, self.until, 0.0)), self.sums(clock)
        return {
            "n_units": len(begin),
            "n_moved": int(self.is_moved.sum()),
            "N": len(order),
            "unit": self.unit[order] + 1,
            "since": self.since[order],
            "time": self.until[order],
            "change": self.change[self.is_moved],
            "resolution": self.resolution,
            "n_first": int(self.is_first.sum()),
            "first_time": self.until[self.is_first],
            "first_level": self.change[self.is_first],
            "total": np.maximum(self.sums(change), 0.0),
            "begin": begin,
            "end": begin + np.where(watched > 0, watched, 1.0),
        }


@dataclass(frozen=True)
class ProcessLaw(PathLaw):
    """The twin of process.stan. Arrays are (draw, 1), and ``rates`` are units' own."""

    process: Increments
    duration: float  # the time at which the clock agrees with the calendar
    resolution: float
    exact_start: bool
    rate: Floats
    sigma: Floats
    power: Floats
    sd_log_rate: Floats
    start: Floats
    sd_start: Floats
    sampled: Floats | None = None  # the fitted units' rates: (draw, unit)
    prior_only: bool = False

    point = "reading, given those before it"

    @property
    def initial_level(self) -> Floats:
        """The mean level at age 0."""
        return self.start[:, 0]

    def take(self, draws: Ints) -> ProcessLaw:
        """Keep these draws."""
        arrays = {k: v[draws] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]

    def condition(self, readings: Readings, streams: Streams) -> ProcessPaths:
        """Draw each unit's rate from a grid over its posterior."""
        steps, rates = self._steps(readings), np.repeat(self.rate, len(readings.units), axis=1)
        if self.sd_log_rate.any():
            parts = readings.pieces(_NODES * _SCOUTS)
            grids = np.vstack([self.rate_grid(self._steps(readings.part(part))) for part in parts])
            grids = np.linspace(grids[:, 0], grids[:, -1], 2 * _NODES // 3, axis=1)
            for unit, (name, grid) in enumerate(zip(readings.units, grids, strict=True)):
                density = self.log_joint(steps.of_unit(unit), grid[None])[0].T
                uniforms = stratified(streams("unit", name), len(self), 1)[:, 0]
                rates[:, unit] = np.exp(draw_on_grid(grid, density, uniforms))
        return ProcessPaths(self, rates, readings, steps, streams)

    def fitted_paths(self, readings: Readings, streams: Streams) -> ProcessPaths:
        """Use the rates that the sampler drew, if it drew any."""
        if self.sampled is None:
            return self.condition(readings, streams)
        return ProcessPaths(self, self.sampled, readings, self._steps(readings), streams)

    def of_fitted(self, units: slice) -> ProcessLaw:
        """Keep the sampled rates of these units."""
        return self if self.sampled is None else replace(self, sampled=self.sampled[:, units])

    def typical_life(self, threshold: Threshold, future: Future) -> float:
        """Return when the median unit's mean path crosses."""
        grid, few = time_grid(self.duration, 10 * self.duration), spaced(len(self), _SCOUTS)
        law = self.take(few)
        gap = law.start + law.rate * law.clock(grid) - threshold.take(few).levels(grid)
        return float(first_crossing(grid, np.median(gap, axis=0)))

    def life_cdf(self, threshold: Threshold, outlook: Outlook, streams: Streams) -> Cdf:
        """Average the closed-form first passage over the units' rates and starts."""
        if threshold.fixed is None:
            return self._simulated_cdf(threshold, outlook, streams("population"))
        distance = threshold.at_start - self.start
        sd_start = abs(1 - threshold.start_weight) * self.sd_start
        # The starts need more nodes the more they outweigh the other causes of spread.
        other = np.hypot(
            self.sigma * np.sqrt(distance.clip(0) / self.rate), self.sd_log_rate * distance
        )
        weight = np.median(sd_start / np.maximum(other, 1e-100))
        count = 1 if self.exact_start else int(min(4 + 10 * weight**2, 14 + 8 * weight, 100))
        starts, shares = np.polynomial.hermite_e.hermegauss(count)
        if count > 16:  # even steps resolve a sharp passage better
            starts = np.linspace(-4.5, 4.5, count)
            shares = np.exp(-(starts**2) / 2)

        def table(most: int, times: Floats) -> Floats:
            draws = spaced(len(self), most)
            law = self.take(draws)
            each = [
                law.share_passed(distance[draws] - z * sd_start[draws], law.clock(times))
                for z in starts
            ]
            return np.maximum.accumulate(np.average(each, axis=0, weights=shares), axis=1)

        # Normal quantiles of the CDF are nearly straight, so a few times will do where it rises.
        coarse = outlook.horizon * np.geomspace(1e-9, 1, 200)
        scouted = table(_SCOUTS, coarse)
        first = max(int(np.sum((scouted - scouted[:, :1]).max(axis=0) < 1e-7)) - 2, 0)
        last = min(int(np.sum(scouted.min(axis=0) < 1 - 1e-7)) + 1, len(coarse) - 1)
        grid = np.r_[0.0, np.geomspace(coarse[min(first, last - 1)], coarse[last], 100)]
        probits = ndtri(np.clip(table(min(MOST_DRAWS, 10_000 // count), grid), 1e-15, 1 - 1e-15))
        return TabledCdf(grid, probits, probit=True)

    def clock(self, ages: Floats) -> Floats:
        """Return the time by which the process goes: (draw, age)."""
        if (self.power == 1).all():
            return ages * self.power
        return self.duration * (ages / self.duration) ** self.power

    def age_at(self, clock: Floats) -> Floats:
        """Undo ``clock``."""
        with np.errstate(over="ignore"):
            return self.duration * (clock / self.duration) ** (1 / self.power)

    def moments(self, rates: Floats, clock: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the variance of a change over a stretch of the clock."""
        clock = np.maximum(clock, 1e-30 * self.duration)
        variance = self.sigma**2 / self.rate**self.process.power * clock
        return rates * clock, variance * rates**self.process.power

    def stretches(self, steps: Steps) -> Floats:
        """Return the length of each step on the clock: (draw, step)."""
        return self.clock(steps.until) - self.clock(steps.since)

    def log_terms(self, steps: Steps, rates: Floats) -> Floats:
        """Return each step's log likelihood, given the (draw, unit) rates: (draw, step)."""
        mean, variance = self.moments(rates[:, steps.unit], self.stretches(steps))
        terms = np.empty(mean.shape)
        for rows, log_likelihood in [
            (steps.is_moved, self.process.log_density),
            (steps.is_still, self._log_still),
            (steps.is_first, self._log_first),
        ]:
            terms[:, rows] = log_likelihood(steps.change[rows], mean[:, rows], variance[:, rows])
        return terms - steps.goes_on * np.roll(terms, 1, axis=1)  # given the still one before

    def log_joint(self, steps: Steps, grid: Floats) -> Floats:
        """Return the log density of (unit, node) log rates and of the steps: (unit, draw, node).

        It leaves out terms without the rate. The changes then count only through their sum.
        """
        z = (grid[:, None] - np.log(self.rate)) / self.sd_log_rate
        total = -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.sd_log_rate)
        rates, clock = np.exp(grid)[:, None], self.stretches(steps).T[..., None]
        moved = steps.sums(steps.is_moved.astype(float)) > 0
        change = steps.sums(steps.change * steps.is_moved)[moved, None, None]
        watched = steps.sums(clock * steps.is_moved[:, None, None])[moved]
        total[moved] += self.process.log_density(change, *self.moments(rates[moved], watched))
        for rows, log_likelihood in [
            (steps.is_open, self._log_still),
            (steps.is_first & (steps.until > 0), self._log_first),
        ]:
            moments = self.moments(rates[steps.unit[rows]], clock[rows])
            np.add.at(
                total, steps.unit[rows], log_likelihood(steps.change[rows, None, None], *moments)
            )
        return total

    def rate_grid(self, steps: Steps) -> Floats:
        """Zoom in until each unit's log rates (unit, node) just span its posterior."""
        scouts, units = self.take(spaced(len(self), _SCOUTS)), np.arange(len(steps.bounds) - 1)
        reach = 10 + 8 * float(np.median(self.sd_log_rate))
        grid = np.tile(
            np.log(self.rate).mean() + np.linspace(-reach, reach, _NODES), (len(units), 1)
        )
        return zoom(partial(scouts.log_joint, steps), grid, 20)

    def share_passed(self, distance: Floats, clock: Floats) -> Floats:
        """Return the share of units that have gone a (draw, 1) distance by (draw, n) clocks."""
        begun, distance = distance <= 0, np.maximum(distance, 1e-12 * self.rate * self.duration)
        if not self.sd_log_rate.any():
            return np.maximum(self.process.passed(distance, *self.moments(self.rate, clock)), begun)
        # Given the rate, passage goes from unlikely to likely in a window about the rate that
        # would just get there. It may be narrow, so each of its halves is integrated alone.
        critical = distance / np.maximum(clock, 1e-30 * self.duration)
        blur = np.sqrt(self.moments(critical, clock)[1]) / distance
        width = -np.log(np.maximum(1 - 6 * blur, 1e-100))
        low, middle, high = (
            np.clip((np.log(critical / self.rate) + shift) / self.sd_log_rate, -_REACH, _REACH)
            for shift in (-width, 0, width)
        )
        total = ndtr(-high) * (high < _REACH)
        nodes, weights = np.polynomial.legendre.leggauss(14)
        for begin, end in [(low, middle), (middle, high)]:
            z = begin + (end - begin) * (nodes[:, None, None] + 1) / 2
            passed = self.process.passed(
                distance, *self.moments(self.rate * np.exp(self.sd_log_rate * z), clock)
            )
            density = weights[:, None, None] * np.exp(-(z**2) / 2)
            total += (ndtr(end) - ndtr(begin)) * np.average(passed, axis=0, weights=density)
        return np.maximum(total, begun)

    def follow(
        self,
        level: Floats,
        rates: Floats,
        ages: Floats,
        threshold: Threshold,
        rng: np.random.Generator,
    ) -> Floats:
        """Simulate (draw, n) paths over these ages, and return when they meet a moving limit."""
        limits = np.clip(threshold.levels(ages)[0], -1e150, 1e150)

        def gaps() -> Iterator[Floats]:
            path = level
            yield path - limits[0]
            for stretch, limit in zip(np.diff(self.clock(ages)).T, limits[1:], strict=True):
                mean, variance = self.moments(rates, stretch[:, None])
                path = path + self.process.draw(mean, variance, rng)
                unseen = 0.0 if self.process.monotone else _OVERSHOOT * np.sqrt(variance)
                yield path + unseen - limit

        return follow_to_crossing(ages, gaps())

    def _simulated_cdf(
        self, threshold: Threshold, outlook: Outlook, rng: np.random.Generator
    ) -> Cdf:
        law = self.take(spaced(len(self), 200))
        grid = threshold.refine(time_grid(3 * outlook.typical_life, outlook.horizon))
        for_rate, for_start = ndtri(stratified(rng, 500, 2 * len(law))).T.reshape(2, len(law), -1)
        rates = law.rate * np.exp(law.sd_log_rate * for_rate)
        starts = law.start + law.sd_start * for_start
        lives = np.sort(law.follow(starts, rates, grid, threshold, rng), axis=1)
        table = np.array([np.searchsorted(own, grid, "right") / len(own) for own in lives])
        # One draw's paths are too few for the earliest failures, so those take the pooled shape.
        pooled = table.mean(axis=0)
        rare = int(np.argmax(pooled > 0.05))
        if rare:
            table[:, :rare] = table[:, [rare]] * pooled[:rare] / pooled[rare]
        return TabledCdf(grid, table)

    def _steps(self, readings: Readings) -> Steps:
        return Steps.of(readings, self.start[0, 0] if self.exact_start else None, self.resolution)

    def _log_still(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return np.log(
            np.maximum(self.process.cdf(change + self.resolution, mean, variance), 1e-300)
        )

    def _log_first(self, level: Floats, mean: Floats, variance: Floats) -> Floats:
        return PROCESSES["wiener"].log_density(
            level, self.start + mean, self.sd_start**2 + variance
        )


@dataclass(frozen=True)
class ProcessPaths(UnitPaths):
    """Units whose readings are their paths, so that only their rates are unknown."""

    law: ProcessLaw
    rates: Floats  # (draw, unit)
    readings: Readings
    steps: Steps
    streams: Streams

    def levels(self, ages: Floats, future: Future | None) -> Iterator[Floats]:
        """Yield each unit's path: between two readings, after the last, or before the first."""
        law, process = self.law, self.law.process
        for unit, asked in enumerate(ages):
            (time, level), rates = self._known(unit), self.rates[:, [unit]]
            rng = self.streams("path", self.readings.units[unit])
            row = np.maximum(np.searchsorted(time, asked, side="right") - 1, 0)
            path, gone = np.tile(level[row], (len(law), 1)), law.clock(asked) - law.clock(time[row])
            late, early = asked > time[-1], asked < time[0]
            between = (asked > time[row]) & ~late
            ahead = np.flatnonzero(late)[np.argsort(asked[late])]
            changes = process.draw(*law.moments(rates, np.diff(gone[:, ahead], prepend=0)), rng)
            path[:, ahead] += np.cumsum(changes, axis=1)
            whole, change = np.diff(law.clock(time))[:, row[between]], np.diff(level)[row[between]]
            share = np.clip(gone[:, between] / whole, 1e-9, 1 - 1e-9)
            path[:, between] += process.bridge(change, share, *law.moments(rates, whole), rng)
            if early.any():  # jointly normal with the first reading
                mean, variance = law.moments(rates, law.clock(np.r_[asked[early], time[0]]))
                mean, variance = law.start + mean, law.sd_start**2 + variance
                pull = variance[:, :-1] / variance[:, -1:]
                centre = mean[:, :-1] + pull * (level[0] - mean[:, -1:])
                path[:, early] = rng.normal(centre, np.sqrt(variance[:, :-1] * (1 - pull)))
                if process.monotone:
                    path[:, early] = np.minimum(path[:, early], level[0])
            yield path

    def failure_ages(self, threshold: Threshold, outlook: Outlook) -> Floats:
        """Draw each first passage. One in the past is put at the last reading."""
        law, lives = self.law, np.empty(self.rates.shape)
        for unit, name in enumerate(self.readings.units):
            (time, level), rates = self._known(unit), self.rates[:, [unit]]
            limit, rng = threshold.of_units(slice(unit, unit + 1)), self.streams("passage", name)
            if len(turns := limit.refine(time)) > len(time):  # it may have met a dip unseen
                time, level = turns, self._filled_in(unit, turns, rng)
            distance = np.clip(limit.levels(time) - level, 0, 1e150)
            if limit.fixed is None:
                ages = limit.refine(time[-1] + time_grid(2 * outlook.typical_life, outlook.horizon))
                later = law.follow(np.full_like(rates, level.flat[-1]), rates, ages, limit, rng)
            else:
                needed = self._passage(distance[:, -1:], rates, stratified(rng, len(law), 1))
                later = np.maximum(
                    law.age_at(law.clock(time[-1:]) + needed), np.nextafter(time[-1], np.inf)
                )
            failed = (distance == 0).any(axis=1)
            if not law.process.monotone:  # it may have touched the limit between two readings
                variance = law.moments(rates, np.diff(law.clock(time)))[1]
                missed = -np.expm1(-2 * distance[:, :-1] * distance[:, 1:] / variance)
                failed = failed | (missed.prod(axis=1) < stratified(rng, len(law), 1)[:, 0])
            lives[:, unit] = np.where(failed, time[-1], later[:, 0])
        return lives

    def residuals(self) -> tuple[Floats, Floats]:
        """Return what the reading before leads one to expect, and the error's normal quantile."""
        return self._residuals(spaced(len(self.law), 200))

    def _residuals(self, draws: Ints) -> tuple[Floats, Floats]:
        steps = self.steps
        law, first, rest = self.law.take(draws), steps.is_first, ~steps.is_first
        mean, variance = law.moments(self.rates[draws][:, steps.unit], law.stretches(steps))
        mean[:, first] += law.start
        errors = (steps.change - mean) / np.sqrt(variance + first * law.sd_start**2)
        change = np.where(steps.is_still, steps.resolution, steps.change)[rest]
        below = law.process.cdf(change, mean[:, rest], variance[:, rest])
        below[:, steps.is_still[rest]] /= 2  # the middle of all that reads as 0
        errors[:, rest] = ndtri(np.clip(below, 1e-15, 1 - 1e-15))
        return steps.before + np.median(mean, axis=0), np.median(errors, axis=0)

    def log_likelihood(self) -> Floats:
        """Return the log density of each reading, given those before it and the unit's rate."""
        parts = chunks(len(self.law), len(self.steps.unit))
        draws = [np.arange(part.start, part.stop) for part in parts]
        return np.vstack([self.law.take(d).log_terms(self.steps, self.rates[d]) for d in draws])

    def replicate(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Simulate each reading from the one before it; under the prior, whole paths."""
        law = self.law
        for unit in np.unique(self.steps.unit):
            steps = self.steps.of_unit(unit)
            mean, variance = law.moments(
                self.rates[:, [unit]], np.diff(law.clock(steps.until), prepend=0)
            )
            changes = law.process.draw(mean, variance, rng)
            if steps.is_first[0]:
                changes[:, :1] = rng.normal(
                    law.start + mean[:, :1], np.sqrt(law.sd_start**2 + variance[:, :1])
                )
            yield (
                steps.before[0] + np.cumsum(changes, axis=1)
                if law.prior_only
                else steps.before + changes
            )

    def strange(self) -> Mask:
        """Mark the units with far too large errors, or a rate over 5 sd from the median."""
        squares = self.steps.sums(self._residuals(spaced(len(self.law), 9))[1] ** 2)
        distance = np.abs(np.log(self.rates / self.law.rate)) - 5 * self.law.sd_log_rate
        return (squares > 9 * (np.diff(self.steps.bounds) + 1)) | (np.median(distance, axis=0) > 0)

    def _known(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's times and levels, with an exact start even if it was not written down."""
        time, level = self.readings.of(unit)
        if self.law.exact_start and time[0] > 0:
            return np.r_[0.0, time], np.r_[self.law.start[0], level]
        return time, level

    def _filled_in(self, unit: int, ages: Floats, rng: np.random.Generator) -> Floats:
        """Draw a whole path (draw, age) at ages that include all of a unit's known ones."""
        law, (time, level), rates = self.law, self._known(unit), self.rates[:, [unit]]
        path, clock = np.tile(np.interp(ages, time, level), (len(law), 1)), law.clock(ages)
        for i in np.flatnonzero(~np.isin(ages, time)):
            end = np.searchsorted(ages, time[np.searchsorted(time, ages[i])])
            gone, whole = (clock[:, [j]] - clock[:, [i - 1]] for j in (i, end))
            share, before = np.clip(gone / whole, 1e-9, 1 - 1e-9), path[:, [i - 1]]
            change = path[:, [end]] - before
            path[:, [i]] = before + law.process.bridge(
                change, share, *law.moments(rates, whole), rng
            )
        return path

    def _passage(self, distance: Floats, rates: Floats, uniforms: Floats) -> Floats:
        """Invert the first passage's CDF, for the clock's time that it takes."""
        law, sought = self.law, ndtri(uniforms)
        distance = np.maximum(distance, 1e-12 * rates * law.duration)
        # Birnbaum and Saunders' approximation is so close that a few corrections mostly do.
        spread, z = np.sqrt(law.moments(rates, distance / rates)[1]) / distance, sought
        for _ in range(6):
            clock = distance / rates * np.exp(2 * np.arcsinh(spread * z / 2))
            passed = law.process.passed(distance, *law.moments(rates, clock))
            miss = sought - ndtri(np.clip(passed, 1e-15, 1 - 1e-15))
            if np.abs(miss).max() < 1e-3:
                return clock
            z = z + miss
        log_clock, step = np.log(distance / rates), 16.0
        while step > 1e-6:
            passed = law.process.passed(distance, *law.moments(rates, np.exp(log_clock)))
            log_clock, step = log_clock + np.where(passed < uniforms, step, -step), step / 2
        return np.exp(log_clock)


def _from_free(names: list[str], points: Floats) -> dict[str, Floats]:
    """Name the optimiser's (..., parameter). A spread is smooth through 0, where it may end."""
    values = dict(zip(names, np.moveaxis(points, -1, 0), strict=True))
    values |= {name: np.exp(values[name]) for name in _LOGGED if name in values}
    return values | {
        name: np.hypot(values[name], least) for name, least in _LEAST.items() if name in values
    }


def _marginal_terms(process: Increments, names: list[str], steps: Steps, points: Floats) -> Floats:
    """Return the log likelihood by unit, or without a random rate by step: (point, term)."""
    absent = {"power": 1.0, "sd_log_rate": 0.0, "initial_level": 0.0, "sd_initial": 0.0}
    values = absent | _from_free(names, points[:, None])
    rate, sigma, power, sd, start, sd_start = (
        values[n] + np.zeros((len(points), 1)) for n in _PARAMETERS
    )
    exact = "sd_initial" not in names
    law = ProcessLaw(process, 1.0, steps.resolution, exact, rate, sigma, power, sd, start, sd_start)
    if "sd_log_rate" not in names:
        return law.log_terms(steps, law.rate.repeat(len(steps.bounds) - 1, axis=1))
    grid, middle = law.rate_grid(steps), _NODES // 2
    joint = law.log_joint(steps, grid)
    # What ``log_joint`` leaves out is the same at every node, so one node's exact value gives it.
    z = (grid[:, middle] - np.log(law.rate)) / law.sd_log_rate
    exact = steps.sums(law.log_terms(steps, np.exp(grid[None, :, middle])).T).T
    exact -= z**2 / 2 + np.log(np.sqrt(2 * np.pi) * law.sd_log_rate)
    return (
        exact + (logsumexp(joint, axis=2) - joint[..., middle]).T + np.log(grid[:, 1] - grid[:, 0])
    )


@dataclass(frozen=True)
class ProcessLikelihood:
    """Maximum likelihood, with the units' rates integrated out."""

    process: Increments
    names: list[str]
    steps: Steps

    def estimate(self) -> LikelihoodEstimate:
        """Maximise it."""
        return self._weighted.estimate()

    def retimed(
        self, retime: Retime, fit: LikelihoodEstimate
    ) -> tuple[ProcessLikelihood, LikelihoodEstimate]:
        """Move the readings to another clock. A replicate needs the estimate only as its start."""
        steps = self.steps
        since, until = (retime(steps.unit, time) for time in (steps.since, steps.until))
        return replace(self, steps=replace(steps, since=since, until=until)), fit

    def replicate(self, fit: LikelihoodEstimate, rng: np.random.Generator) -> LikelihoodEstimate:
        """Refit with random weights on whatever is independent: units, or else their increments."""
        return self._weighted.replicate(fit, rng)

    @cached_property
    def _weighted(self) -> WeightedLikelihood:
        steps, guess = self.steps, self.steps.guess(self.process.power)
        return WeightedLikelihood(
            partial(_marginal_terms, self.process, self.names, steps),
            np.arange(len(steps.bounds) - 1) if "sd_log_rate" in self.names else steps.run,
            np.array([np.log(guess[n]) if n in _LOGGED else guess[n] for n in self.names]),
            "the readings do not determine every parameter",
        )


class Increments(ABC):
    """A kind of process, written through the ``mean`` and ``variance`` of a stretch's change."""

    power: int  # units' variances go as their rates to this power
    monotone = True

    @abstractmethod
    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the log density of a change."""

    @abstractmethod
    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the probability of a change of at most this."""

    @abstractmethod
    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        """Simulate changes."""

    @abstractmethod
    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Simulate how much of a known change had happened after a share of its stretch."""

    def passed(self, distance: Floats, mean: Floats, variance: Floats) -> Floats:
        """Return the probability of reaching a positive distance at any time in the stretch."""
        return 1 - self.cdf(distance, mean, variance)


class _Wiener(Increments):
    power, monotone = 0, False

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return -((change - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return ndtr((change - mean) / np.sqrt(variance))

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(mean, np.sqrt(variance))

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        return rng.normal(share * change, np.sqrt(share * (1 - share) * variance))

    def passed(self, distance: Floats, mean: Floats, variance: Floats) -> Floats:
        sd = np.sqrt(variance)
        returned = 2 * mean * distance / variance + log_ndtr(-(mean + distance) / sd)
        return ndtr((mean - distance) / sd) + np.exp(np.minimum(returned, 0))


class _Gamma(Increments):
    power = 2

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        shape, scaled = mean**2 / variance, change * mean / variance
        return shape * np.log(scaled) - scaled - gammaln(shape) - np.log(change)

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        return gammainc(mean**2 / variance, change * mean / variance)

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return rng.gamma(mean**2 / variance, variance / mean)

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        shape = mean**2 / variance
        return change * rng.beta(share * shape, (1 - share) * shape)


class _InverseGaussian(Increments):
    power = 3

    def log_density(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        shape = mean**3 / variance
        return (
            np.log(shape / (2 * np.pi * change**3)) - shape * (change / mean - 1) ** 2 / change
        ) / 2

    def cdf(self, change: Floats, mean: Floats, variance: Floats) -> Floats:
        # The change is the time that a Wiener process with a drift of 1 takes to reach the mean.
        return _Wiener().passed(mean, change, change * variance / mean)

    def draw(self, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
        return mean * _standard_wald(mean**2 / variance, rng)

    def bridge(
        self,
        change: Floats,
        share: Floats,
        mean: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        # The later part over the earlier is inverse Gaussian, or with probability 1 - share its
        # length-biased twin, which is its mirror image on the log scale.
        ratio = _standard_wald(
            share * (1 - share) * mean**3 / (variance * np.maximum(change, 1e-100)), rng
        )
        ratio = np.where(rng.random(ratio.shape) < share, ratio, 1 / ratio)
        return change / (1 + ratio * (1 - share) / share)


def _standard_wald(shape: Floats, rng: np.random.Generator) -> Floats:
    """Draw inverse Gaussians with a mean of 1, in a form that stays exact for a tiny shape."""
    half = rng.standard_normal(shape.shape) ** 2 / (2 * shape)
    large = 1 + half + np.sqrt(half) * np.sqrt(half + 2)
    return np.where(rng.random(shape.shape) * (1 + large) < large, 1 / large, large)


PROCESSES: dict[str, Increments] = {
    "wiener": _Wiener(),
    "gamma": _Gamma(),
    "inverse_gaussian": _InverseGaussian(),
}
