"""Degradation as a Wiener, gamma or inverse Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.diagnostics import MAX_PARETO_K
from bayesdeg.core.fleet import unit_pieces
from bayesdeg.core.parameters import ABSENT_SPREAD, Parameter, Scale
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, Record
from bayesdeg.core.sampling import SamplerOptions, solve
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
from bayesdeg.models.process.increments import PROCESSES
from bayesdeg.models.process.law import ProcessLaw
from bayesdeg.models.process.likelihood import ProcessLikelihood, from_free
from bayesdeg.models.process.shortcuts import with_shortcuts
from bayesdeg.models.process.steps import Steps
from bayesdeg.numerics.arrays import Floats, Labelled, Mask, rounded
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.parallel import threaded
from bayesdeg.paths.fit import ClassicalPathFit, PathFit
from bayesdeg.paths.fitted import FittedLaw
from bayesdeg.paths.law import Readings
from bayesdeg.paths.model import StressModel
from bayesdeg.paths.scaling import MIN_SIGMA, Scaling, drop_known_start, noisy_readings
from bayesdeg.paths.stress.clock import BETA, PilotClock
from bayesdeg.priors import LogNormal, Normal

_CLOCK = ("process", "reference stress", "end of the power clock")
# Defaults are for data scaled so that times end at 1 and levels rise from 0 over a range of 1.
_PARAMETERS = {
    "rate": Parameter(
        LogNormal(1, 2), "the median unit's change per unit of time", "rate", tied=_CLOCK
    ),
    "sigma": Parameter(
        LogNormal(0.1, 2), "sd of its change over one unit of time", "diffusion", tied=_CLOCK
    ),
    "power": Parameter(LogNormal(1, 0.7), "exponent of time"),
    "sd_log_rate": Parameter(Normal(0, 1), "spread of log rate between units", spread=True),
    "initial_level": Parameter(Normal(0, 1), "mean level at time 0", "level", positive=False),
    "sd_initial": Parameter(
        Normal(0, 0.5), "spread of that level between units", "change", spread=True
    ),
}
_COARSE = 0.3  # share of changes of 0, above which they bias the rates by several percent


@dataclass(frozen=True)
class ProcessModel(StressModel[PathFit, ClassicalPathFit]):
    """Paths that gather independent random changes, and are read without error.

    ``fit(paths)`` takes the readings: of at least three units, or of one without a random rate.
    ``fit_classical`` is maximum likelihood. From 300 units with no stress or groups, the rates are
    integrated out and the default ``method`` is ``"laplace"``.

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

    program = "process"
    takes_belief = True
    has_exact_readings = True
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

    def facts(self, paths: Paths, *others: Any, **keywords: Any) -> dict[str, Any]:
        """Add what the rate and sigma are measured by."""
        facts = super().facts(paths) | {"process": self.process}
        return facts | {
            "end of the power clock": facts["duration"] if self.time_scale == "power" else None
        }

    def problem(self, paths: Paths, use_likelihood: bool) -> Problem:
        """Prepare the increments for process.stan."""
        problem = self._problem(paths, use_likelihood, may_shorten=use_likelihood)
        unreduced = partial(self._problem, paths, use_likelihood, may_shorten=False)
        return replace(problem, unreduced=unreduced)

    def _problem(self, paths: Paths, use_likelihood: bool, may_shorten: bool) -> Problem:
        clock, steps, context = self._scale(paths)
        scaling = clock.scaling
        priors, stan_priors = self.prior_table.choose(_scales(scaling))
        drop_known_start(priors, self.priors, paths, scaling, ["initial_level", "sd_initial"])
        guess = steps.guess(PROCESSES[self.process].power)
        units = len(paths.units)
        is_plain = may_shorten and not clock.beta.size
        stan_data: dict[str, Any] = {
            "p": PROCESSES[self.process].power,
            **with_shortcuts(
                steps,
                PROCESSES[self.process].power,
                may_sum=is_plain and self.time_scale == "linear",
                may_integrate=is_plain and self.random_rate,
            ),
            "random_rate": int(self.random_rate),
            "has_power": int(self.time_scale == "power"),
            "use_likelihood": int(use_likelihood),
            "min_sigma": MIN_SIGMA,
            "prior_power": [1.0, 1.0],  # read only where the model's own replace them
            "prior_sd_log_rate": ABSENT_SPREAD,
            **stan_priors,
        }
        samples_rates = self.random_rate and not stan_data["n_nodes"]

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
                "raw": rng.uniform(-1, 1, units if samples_rates else 0),
                "start_raw": [] if scaling.exact_start else rng.uniform(-1, 1, 1),
                "sd_initial": [] if scaling.exact_start else [sd_initial],
            }

        # With a few units the spreads between them have long tails, which need small steps.
        accept = 0.95 if units > 5 else 0.99
        label = partial(self._label, scaling, has_rates=samples_rates)
        problem = Problem("process", stan_data, start, label, context, priors, target_accept=accept)
        unit = stan_data["unit"] - 1
        legs = clock.stan_data(
            time_leg=(unit, stan_data["time"]),
            since_leg=(unit, stan_data["since"]),
            start_leg=(steps.unit[steps.is_first], stan_data["first_time"]),
        )
        return clock.posed(problem, **legs)

    def run(self, data: Paths, options: SamplerOptions) -> Record:
        """Sample. A fleet leaves few parameters, nearly normal, so Laplace is tried first."""
        problem = self.problem(data, use_likelihood=True)
        if not problem.stan_data["n_nodes"] or options["program"] is not None:
            return solve(problem, options)
        record = solve(problem, options | {"method": options["method"] or "laplace"})
        if options["method"] is None and record.run["pareto_k"] > MAX_PARETO_K:
            record = solve(problem, options)
        return self._with_rates(record, data)

    def estimate(self, paths: Paths) -> Estimated:
        """Maximise the likelihood, with the units' rates integrated out."""
        clock, steps, context = self._scale(paths)
        scaling = clock.scaling
        names = [n for n in _PARAMETERS if n in self.parameters()]
        names = [n for n in names if not (scaling.exact_start and "initial" in n)]
        likelihood = ProcessLikelihood(PROCESSES[self.process], names, steps)
        fit = likelihood.estimate()

        def label(stacked: Stacked) -> Labelled:
            return self._label(scaling, from_free(names, stacked("point")))

        maximum = fit.log_likelihood - np.sum(~steps.is_still) * np.log(scaling.span)
        return clock.estimated(
            Estimated("maximum likelihood", likelihood, fit, label, context, log_likelihood=maximum)
        )

    def clock_law(self, record: Record) -> ProcessLaw:
        """Return the draws of the process."""
        rate = record.column("rate")
        exact = bool(record.constants["exact_start"])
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
        sign = int(record.constants["sign"])
        start = None
        if record.constants["exact_start"]:
            start = sign * record.draws("initial_level")[0]
        self._check(units, sign * units.levels(TRANSFORMS[self.transform]), start)

    def _with_rates(self, record: Record, data: Paths) -> Record:
        """Draw the rates that the program integrated out."""
        law = self.clock_law(record)
        readings = FittedLaw(self, record, law, data).readings(data)
        pieces = map(readings.part, unit_pieces(len(data.units), len(law)))
        rates = np.hstack(
            list(threaded(lambda one: law.condition(one, record.streams).rates, pieces))
        )
        rate = record.posterior["rate"]
        coords = {**rate.coords, "unit": list(data.units)}
        drawn = xr.DataArray(rates.reshape(*rate.shape, -1), coords, (*rate.dims, "unit"))
        return replace(record, posterior=record.posterior.assign(unit_rate=drawn))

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
        level = rounded(scaling.rising)
        time = rounded(clock.paths.time / scaling.duration)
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

    def _label(
        self, scaling: Scaling, draws: dict[str, Floats], has_rates: bool = False
    ) -> Labelled:
        known_start = {"initial_level": np.zeros_like(draws["rate"])}
        labelled = self.prior_table.label(_scales(scaling), known_start | draws)
        if has_rates:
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
