"""Put a test on its pilot's clock, so that a model can fit it as if it had no stress."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdeg.conditions.acceleration import Acceleration, Forms
from bayesdeg.conditions.groups import NO_POOLING, SD_GROUP, Grouping
from bayesdeg.conditions.stress import on_axes
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import Parameter, Scale
from bayesdeg.core.pilots import check_finite, pilot_or_plain
from bayesdeg.core.problem import Problem
from bayesdeg.core.record import Context, Record
from bayesdeg.data import Paths
from bayesdeg.data.stress import Stresses
from bayesdeg.errors import DataError
from bayesdeg.numerics.arrays import (
    Floats,
    Ints,
    Labelled,
    group_index,
    kept_bounds,
    rounded,
    search_within,
)
from bayesdeg.paths.model_checks import pilot_effects
from bayesdeg.paths.outliers import series_of
from bayesdeg.paths.scaling import Scaling, early_level, noisy_readings
from bayesdeg.paths.stress.doubts import group_doubts, stress_doubts
from bayesdeg.paths.stress.pilot import SD_BETA, StressTest, fit_pilot
from bayesdeg.priors import Normal

BETA = Parameter(
    Normal(0, SD_BETA),
    "effect of stress on the log rate of ageing",
    positive=False,
    vector=True,
    tied=("acceleration",),
)
Retime = Callable[[Ints, Floats], Floats]  # moves pairs of a unit and a time to another clock

_AS_GOOD = 1.1  # ratio of two shapes' errors


@dataclass(frozen=True)
class PilotClock:
    """Readings whose times are equivalent ones at the reference stress, by a pilot's beta.

    Groups count as stresses do. With neither they are the readings themselves. ``stress`` and
    ``beta`` are scaled as Stan has them: the clock ends at 1, and each stress's axis spans 1.

    A model of any shape gets a ``power`` of the clock, along which the paths are about straight.
    Its prior favours straight paths, and in a step-stress test it would bend beta to get them.
    """

    paths: Paths
    scaling: Scaling
    stress: Stresses  # whose spells end on the clock itself, and not on its power
    beta: Floats
    covariance: Floats
    power: float = 1.0
    saved: Context | None = None  # what a fit with stress or groups keeps beside the model's own
    grouping: Grouping | None = None  # whose contrasts are the last columns

    @classmethod
    def of(cls, paths: Paths, scaling: Scaling, forms: Forms, shape: str) -> PilotClock:
        """Estimate beta for paths of this shape, and note what the test does not bear out."""
        if paths.stress is None and forms is not None:
            raise DataError("acceleration needs a stress: give read_paths(..., stress=).")
        acceleration = None if paths.stress is None else Acceleration.of(paths, forms)
        grouping = Grouping.of(paths)
        stress, widths = _design(paths, acceleration, grouping)
        columns = stress.values.shape[1]
        if not columns:
            return cls(paths, scaling, stress, np.empty(0), np.empty((0, 0)))
        beta, covariance, power, doubts = pilot_or_plain(
            partial(_estimate, paths, scaling, stress, acceleration, shape),
            lambda: (np.zeros(columns), SD_BETA**2 * np.eye(columns), 1.0, {}),
        )
        clocked = _on_clock(paths, stress, beta, power)
        names = stress.names
        scales = {f"beta[{name}]": Scale(1 / one) for name, one in zip(names, widths, strict=True)}
        scaling = replace(
            scaling,
            origin=early_level(clocked.time, scaling.level, scaling.exact_start),
            duration=float(clocked.time.max()),
            stress_scales=scales,
        )
        constants = xr.Dataset({"time_power": power}, attrs=doubts)
        coords = {}
        if acceleration is not None:
            coords["stress"] = list(names)
            constants["pilot_beta"] = "stress", beta[: len(names)] / widths
            constants.attrs["acceleration"] = acceleration.encode()
        if grouping is not None:
            coords["group"] = list(grouping.labels)
            constants["pilot_group_effect"] = grouping.label(beta)["group_effect"]
            constants["sd_group_floor"] = grouping.pooling(covariance)["sd_group_floor"]
        saved = Context(coords, constants, {"paths": paths.to_dataset()})
        ends = stress.equivalent_ages(beta, group_index(stress.bounds), stress.end)
        stress = replace(stress, end=rounded(ends / scaling.duration))
        return cls(clocked, scaling, stress, beta, covariance, power, saved, grouping)

    def sensitivity(self, unit: Ints, time: Floats) -> Floats:
        """Return the derivative by beta of the log of each scaled time: (time, column)."""
        clock = np.maximum(time ** (1 / self.power), 1e-30)
        return self.power * self.stress.integral(self.stress.values, unit, clock) / clock[:, None]

    def stan_data(self, **points: tuple[Ints, Floats]) -> dict[str, Any]:
        """Lay out what stress_clock.stan needs, with the legs that end at each set of points.

        Points are units and scaled times of readings. A leg runs from one reading to the next.
        """
        paths = self.paths
        every = np.arange(len(self.paths.units))
        unit = paths.unit_index
        time = rounded(paths.time / self.scaling.duration)
        unit_stress = self.sensitivity(every, time[paths.bounds[1:] - 1])
        since = np.where(np.diff(unit, prepend=-1) > 0, 0.0, np.roll(time, 1))
        is_leg = (time > since) & self.stress.is_stepped
        unit, since, time = unit[is_leg], since[is_leg], time[is_leg]
        bounds = np.searchsorted(unit, np.arange(len(every) + 1))
        data: dict[str, Any] = {"unit_stress": rounded(unit_stress), "n_legs": len(unit)}
        for name, (units, times) in points.items():
            legs = np.where(times > 0, search_within(time, bounds, units, times) + 2, 1)
            data[name] = legs if self.stress.is_stepped else legs[:0]
        since = since ** (1 / self.power)
        time = time ** (1 / self.power)
        stress = self.stress.at(unit, (since + time) / 2) - unit_stress[unit] / self.power
        legs = {"leg": time - since, "leg_stress": rounded(stress), "first_leg": bounds[unit] + 1}
        return data | legs

    def posed(self, problem: Problem, **more: Any) -> Problem:
        """Add beta to a model's problem, with more data for Stan."""
        contrasts = len(self.beta) - len(self.stress.names)
        prior = np.vstack([problem.stan_data["prior_beta"], np.tile([0, SD_GROUP], (contrasts, 1))])
        sd = np.sqrt(np.diag(self.covariance))
        sd = np.minimum(sd, prior[:, 1]) if problem.stan_data["use_likelihood"] else prior[:, 1]
        common = {"n_stress": len(sd), "pilot_beta": self.beta, "shift_scale": rounded(sd)}
        pooling = NO_POOLING if self.grouping is None else self.grouping.pooling(self.covariance)
        common |= {"prior_beta": prior, **pooling}

        def start(rng: np.random.Generator) -> dict[str, Any]:
            return problem.start(rng) | {"shift_raw": rng.uniform(-0.5, 0.5, len(sd))}

        def label(draws: dict[str, Floats]) -> Labelled:
            beta = self._label(self.beta + draws["shift"]) if self.saved else {}
            return beta | problem.label(draws)

        data = problem.stan_data | common | more
        context = self.context(problem.context)
        return replace(problem, stan_data=data, start=start, label=label, context=context)

    def estimated(self, found: Estimated) -> Estimated:
        """Add the pilot's beta to a classical estimate, whose resampler must have ``retimed``."""
        if self.saved is None:
            return found
        freedom = max(len(self.paths.units) - len(self.beta) - 1, 1)
        root = np.linalg.cholesky(self.covariance)

        def label(stacked: Stacked) -> Labelled:
            return self._label(stacked("beta")) | found.label(lambda name: stacked(f"rest.{name}"))

        return replace(
            found,
            method=f"{found.method}, on a stress clock from least squares",
            resampler=_TwoSteps(found.resampler, self.stress, self.power, root, freedom),
            estimate=_Estimate(self.beta, found.estimate),
            label=label,
            context=self.context(found.context),
        )

    def context(self, own: Context) -> Context:
        """Add the stress to what a fit keeps."""
        if self.saved is None:
            return own
        constants = own.constants.assign(self.saved.constants)
        constants.attrs |= self.saved.constants.attrs
        return Context(own.coords | self.saved.coords, constants, self.saved.data)

    def _label(self, beta: Floats) -> Labelled:
        factors = np.array([scale.factor for scale in self.scaling.stress_scales.values()])
        labelled: Labelled = {} if self.grouping is None else self.grouping.label(beta)
        if not factors.size:
            return labelled
        return {"beta": (("stress",), beta[..., : len(factors)] * factors)} | labelled


@dataclass(frozen=True)
class _Estimate:
    beta: Floats
    rest: Any


@dataclass(frozen=True)
class _TwoSteps:
    """A bootstrap that draws beta from its jackknife, refits on that clock, and resamples there."""

    rest: Any
    stress: Stresses
    power: float
    root: Floats
    freedom: int

    def replicate(self, fit: _Estimate, rng: np.random.Generator) -> _Estimate:
        shift = self.root @ rng.standard_normal(len(self.root))
        shift /= np.sqrt(rng.chisquare(self.freedom) / self.freedom)
        rates = np.exp(self.stress.values @ shift)

        def retime(unit: Ints, time: Floats) -> Floats:
            return self.stress.integral(rates, unit, time ** (1 / self.power)) ** self.power

        resampler, rest = self.rest.retimed(retime, fit.rest)
        return _Estimate(fit.beta + shift, resampler.replicate(rest, rng))


def on_pilot_clock(record: Record, paths: Paths) -> Record:
    """Return a fit's record with the readings that its model saw."""
    constants = record.constants
    grouping = Grouping.of(paths)
    groups = None if grouping is None else np.eye(len(grouping.labels))[grouping.places(paths)]
    stress = on_axes(paths, Acceleration.saved(record), groups)
    clocked = _on_clock(paths, stress, pilot_effects(record), float(constants["time_power"]))
    return replace(record, data={"paths": clocked.to_dataset()})


def _design(
    paths: Paths, acceleration: Acceleration | None, grouping: Grouping | None
) -> tuple[Stresses, Floats]:
    """Return the stresses over their ranges, with the groups' contrasts; and those ranges."""
    stress = on_axes(paths, acceleration, None)
    widths = np.ptp(stress.values, axis=0)
    values = stress.values / widths
    if grouping is not None:
        group = grouping.places(paths)[group_index(stress.bounds)]
        if grouping.sizes.max() == 1:
            raise DataError(
                f"Column {grouping.name!r} gives each unit a group of its own, so groups cannot be "
                "told from units. Leave out group=."
            )
        grouping.check_design(group, values, stress.names)
        values = np.hstack([values, grouping.contrasts[group]])
    return replace(stress, values=rounded(values)), widths


def _on_clock(paths: Paths, stress: Stresses, beta: Floats, power: float) -> Paths:
    time = stress.equivalent_ages(beta, paths.unit_index, paths.time)
    return replace(paths, time=time.max() * (time / time.max()) ** power, stress=None, groups=None)


def _estimate(
    paths: Paths, scaling: Scaling, stress: Stresses, acceleration: Acceleration | None, shape: str
) -> tuple[Floats, Floats, float, dict[str, str]]:
    """Return the pilot's beta and its covariance, the power of the clock, and any doubts."""
    keep = noisy_readings(paths, scaling.exact_start) & ~series_of(paths, scaling.rising).outliers()
    keep &= paths.is_exact
    grouping = Grouping.of(paths)
    test = StressTest(
        replace(stress, end=rounded(stress.end / scaling.duration)),
        kept_bounds(paths.bounds, keep),
        rounded(paths.time[keep] / scaling.duration),
        rounded(scaling.rising[keep]),
        not scaling.exact_start,
        grouping is not None and grouping.is_pooled,
    )
    free = fit_pilot(test, "any")
    own = fit_pilot(test, shape) if shape in ("line", "power") else free
    power = 1.0
    if shape == "spline":
        bent = fit_pilot(test, "power")
        if bent.log_power < 0 or bent.sigma < _AS_GOOD * free.sigma:
            power = round(float(np.clip(np.exp(bent.log_power), 0.2, 3)), 2)
    check_finite(own.beta, np.linalg.cholesky(own.covariance))
    doubts = {}
    if acceleration is not None and paths.stress is not None:
        doubts["stress_doubts"] = json.dumps(stress_doubts(free, own, paths.stress, acceleration))
    if grouping is not None:
        doubts["group_doubts"] = json.dumps(
            group_doubts(free, own, grouping, grouping.places(paths))
        )
    return np.round(own.beta, 6), own.covariance, power, doubts
