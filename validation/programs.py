"""For each Stan program: a small problem, and how its data arise from its parameters.

Default priors and knots depend on the data, which calibration does not allow. So each problem
fixes them from one template, and only the observations in Stan's data are replaced.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import bayesdeg as bd
from bayesdeg.core.problem import Problem
from bayesdeg.models.addt.law import Spline
from bayesdeg.models.covariates.problem import series_of, stan_rows
from bayesdeg.models.fpca.problem import stan_products
from bayesdeg.models.general_path.effects import rotate
from bayesdeg.models.process.increments import PROCESSES
from bayesdeg.models.process.steps import Steps
from bayesdeg.numerics.autoregression import seasonal_basis
from bayesdeg.numerics.brownian import clock
from bayesdeg.numerics.splines import MonotoneSpline
from bayesdeg.paths.law import Readings
from bayesdeg.signals.directions import POWERS
from bayesdeg.signals.parts import Regression, Trajectories
from bayesdeg.signals.preparation import Preparation
from bayesdeg.signals.tracks import Fleet

Values = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A program's calibration problem."""

    problem: Problem
    simulate: Callable[[Values, np.random.Generator], Values]  # new entries of Stan's data
    tracked: list[str]  # a vector is represented by its first element
    priors: Values = field(default_factory=dict)  # narrower ones, which keep data sets realistic
    guides: tuple[str, ...] = ()  # sampler coordinates, which are 0 for the prior
    # From Stan's data to the starts of the parameters whose number depends on what was simulated.
    starts: Callable[[Values], Values] = lambda data: {}


def problem_of(model: Any, *data: Any) -> Problem:
    """Pose a model's posterior."""
    return model.problem(model.check(*data), True)


def _walk(time: np.ndarray, unit: np.ndarray, bend: float, rng: np.random.Generator) -> np.ndarray:
    ticks = pd.Series(clock(time, bend))
    steps = ticks.groupby(unit).diff().fillna(ticks)
    return (np.sqrt(steps) * rng.standard_normal(len(time))).groupby(unit).cumsum().to_numpy()


def _frailty() -> Case:
    paths = bd.datasets.simulate_frailty(units=6, readings=6, noise=0.3, offset=True, seed=1).paths
    problem = problem_of(bd.FrailtyModel(offset=True, residual="brownian"), paths)
    data, unit = problem.stan_data, paths.unit_index

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        spline = MonotoneSpline(data["knots"], np.exp(drawn["log_slope"])[None])
        level = drawn["initial_level"] + drawn["unit_offset"][unit]
        level = level + spline((np.exp(drawn["log_frailty"])[unit] * data["time"])[None])[0]
        level += drawn["sd_residual"] * _walk(
            data["time"], unit, float(problem.context.constants["bend"]), rng
        )
        guides = {
            "slope_pull": data["slope_weight"]
            * np.linalg.solve(data["slope_axes"], drawn["log_slope"]),
            "frailty_pull": data["frailty_weight"] * drawn["log_frailty"]
            + data["coupling"] @ drawn["log_slope"],
        }
        return guides | {"level": rng.normal(level, drawn["sigma"])}

    priors = {
        "rate": [0.8, 0.3],
        "sd_log_frailty": [0.25, 0.08],
        "sigma": [0.05, 0.015],
        "sd_offset": [0, 0.1],
        "sd_residual": [0, 0.1],
    }
    tracked = [
        "initial_level",
        "log_slope",
        "log_frailty",
        "unit_offset",
        "roughness",
        "sd_log_frailty",
        "sigma",
        "sd_offset",
        "sd_residual",
    ]
    return Case(
        problem,
        simulate,
        tracked,
        priors,
        ("slope_weight", "slope_pull", "frailty_weight", "frailty_pull", "coupling"),
    )


def _general_path() -> Case:
    test = bd.datasets.simulate_general_path(units=6, readings=8, seed=1)
    model = bd.GeneralPathModel({"UV": "concave", "TEMP": "arrhenius"}, order=2, knots=1)
    data = model.check(test.paths, test.covariates, None)
    columns, unit = model._lay_out(data, model.order, 1).columns[:, :-1], test.paths.unit_index

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        own, other = rng.standard_normal((2, unit.max() + 1))[:, unit]
        slope = drawn["correlation"] * own + np.sqrt(1 - drawn["correlation"] ** 2) * other
        level = columns @ np.r_[drawn["free"], drawn["terms"]]
        level += drawn["sd_intercept"] * own + drawn["sd_slope"] * slope * columns[:, 1]
        return {"guess": drawn["terms"][:3]} | rotate(
            np.column_stack([columns, rng.normal(level, drawn["sigma"])]),
            columns[:, 1],
            test.paths.bounds,
        )

    tracked = [
        "free",
        "size",
        "terms",
        "activation_energy",
        "sd_intercept",
        "sd_slope",
        "correlation",
        "sigma",
    ]
    return Case(model.problem(data, True), simulate, tracked, {"sigma": [0.1, 0.03]})


def _covariates() -> Case:
    table = bd.datasets.simulate_weather(60, seed=1).to_frame().drop(index=[7, 8, 33])
    records = bd.read_covariates(
        table.assign(unit=table.index // 15), unit="unit", time="day", columns=["UV", "RH"]
    )
    problem = problem_of(bd.CovariateModel(period=20, lags=2, seasonal_variance=["UV"]), records)
    series = series_of(records, None)
    basis = seasonal_basis(series.time, 20, False, 0.0)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        errors = np.zeros(series.values.shape)
        for row, known in enumerate(np.minimum(series.run_length, 2)):
            block = drawn["predictors"][2 * known : 2 * known + 2, : 2 * known + 2]
            errors[row] = (
                block @ np.r_[rng.standard_normal(2), errors[row - known : row][::-1].ravel()]
            )
        levels = rng.normal(0, drawn["sd_level"], (4, 2))[series.unit_index]
        scale = 1 + basis[:, 1:3] @ drawn["swing"] @ problem.stan_data["varying"]
        return stan_rows(
            series, basis @ drawn["coefficient"] + levels + scale * errors, basis, 2, True, False
        )

    return Case(
        problem,
        simulate,
        ["coefficient", "swing", "sd_process", "partial_raw", "sd_level"],
        {"sd": [[0.7, 0.2]] * 2},
    )


def _exposure() -> Case:
    x = np.random.default_rng(1).normal(0, 0.7, (60, 1)) + np.random.default_rng(2).normal(
        0, 0.7, (60, 20)
    )
    table = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(60), 20),
            "time": np.tile(np.arange(1, 21) / 10, 60),
            "x": x.ravel(),
        }
    )
    records = bd.read_covariates(table, unit="unit", time="time", columns=["x"])
    priors = {
        "scale": bd.priors.LogNormal(2, 0.5),
        "sigma": bd.priors.LogNormal(0.7, 0.4),
        "beta": bd.priors.Normal(0, 0.7),
    }

    def build(time: np.ndarray) -> Problem:
        lives = pd.DataFrame({"unit": range(60), "time": np.minimum(time, 2), "failed": time < 2})
        lifetimes = bd.read_lifetimes(lives, unit="unit", time="time", event="failed")
        model = bd.CumulativeExposureModel(priors=priors)
        exposed = model.check(lifetimes, records)
        vars(exposed)["scales"] = (1.0, np.zeros(1), np.ones(1))
        return model.problem(exposed, True)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        fatal = np.exp(drawn["log_scale"]) * rng.standard_exponential(60) ** drawn["sigma"]
        exposure = np.pad(np.cumsum(np.exp(drawn["beta"] * x) / 10, axis=1), ((0, 0), (1, 0)))
        return build(
            np.array(
                [
                    np.interp(u, own, np.arange(21) / 10)
                    for u, own in zip(fatal, exposure, strict=True)
                ]
            )
        ).stan_data

    problem = build(np.linspace(0.5, 3, 60))
    plain = {"coupled": 0.0, "guess": np.zeros(3), "guess_root": np.eye(3)}
    return Case(
        replace(problem, stan_data=problem.stan_data | plain),
        simulate,
        ["log_scale", "sigma", "beta"],
    )


def _addt() -> Case:
    problem = problem_of(bd.ADDTModel(), bd.datasets.simulate_addt("linear", seed=1).test)
    data = problem.stan_data
    spline, counts = Spline(data["knots"], data["degree"]), data["counts"]

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        u = np.exp(data["exponent"] * (data["log_time"] + drawn["beta"] * data["stress"]))
        path = (
            drawn["initial_level"]
            + np.r_[0, drawn["change"] * spline(u[None], drawn["steps"][None])[0]]
        )
        variance, rho = drawn["sigma"] ** 2, drawn["rho"][0]
        return {
            "means": rng.normal(path, np.sqrt(variance * (rho + (1 - rho) / counts))),
            "within_squares": variance * (1 - rho) * rng.chisquare(counts.sum() - len(counts)),
            "bend_pull": data["bend_weight"] * (data["bend_axes"].T @ drawn["bend"]),
        }

    priors = {
        "initial_level": [0, 0.2],
        "beta": [1.5, 0.7],
        "change": [1, 0.2],
        "sigma": [0.05, 0.015],
    }
    tracked = ["initial_level", "beta", "change", "steps", "roughness", "sigma", "rho"]
    return Case(problem, simulate, tracked, priors, ("bend_weight", "bend_pull"))


def _fpca() -> Case:
    model = bd.FPCAModel(2)
    paths = bd.datasets.simulate_fpca(2, units=20, sampling="sparse", seed=1).paths
    setup = model._smooth(paths)
    signals, found = setup.signals, setup.found
    curves = found.curves(signals.time)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        scores = (
            drawn["score_mean"]
            + rng.standard_normal((20, 2)) @ drawn["correlation_root"].T * drawn["sd_score"]
        )
        level = curves[:, 0] + np.sum(curves[:, 1:] * found.sd_score * scores[signals.unit], axis=1)
        level += drawn["sd_residual"] * _walk(signals.time, signals.unit, found.noise.bend, rng)
        return stan_products(replace(signals, level=rng.normal(level, drawn["sigma"])), found, True)

    return Case(
        problem_of(model, paths),
        simulate,
        ["score_mean", "sd_score", "sigma", "sd_residual"],
    )


def _parametric() -> Case:
    model = bd.ParametricPathModel("paris")
    paths = bd.datasets.simulate_frailty(units=8, readings=6, noise=0.2, seed=1).paths
    _, setup = model._scale(paths)
    problem = problem_of(model, paths)
    weight = problem.stan_data["weight"].reshape(-1, 3, 3)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        path = setup.scales.formula(drawn["coefficient"][paths.unit_index].T, setup.time)
        return {
            "level": rng.normal(path, drawn["sigma"]),
            "pull": np.einsum("ukl,ul->uk", weight, drawn["coefficient"]),
        }

    priors = {
        "mean": [[0, 0.02], [0.4, 0.1], [-0.2, 0.1]],
        "sd": [[0, 0.02], [0.15, 0.05], [0, 0.1]],
        "sigma": [0.05, 0.015],
    }
    return Case(
        problem, simulate, ["means", "sds", "sigma", "coefficient"], priors, ("weight", "pull")
    )


def _formula() -> Case:
    model = bd.ParametricPathModel("a + b * t ** c", common=["c"])
    paths = bd.datasets.simulate_frailty(units=8, readings=6, noise=0.2, seed=1).paths
    _, setup = model._scale(paths)
    problem = problem_of(model, paths)
    data = problem.stan_data
    weight = data["weight"].reshape(-1, 2, 2)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        common = drawn["means"][2]
        terms = np.column_stack([drawn["coefficient"], np.full(8, common)])
        path = setup.scales.formula(terms[paths.unit_index].T, setup.time)
        pull = np.einsum("ukl,ul->uk", weight, drawn["coefficient"])
        return {
            "level": rng.normal(path, drawn["sigma"]),
            "pull": pull + data["coupling"][:, :2] * (common - data["guess"][2]),
        }

    priors = {
        "mean": [[0, 0.05], [0, 0.1]],
        "common": [[0, 0.1]],
        "sd": [[0, 0.05], [0.2, 0.05]],
        "sigma": [0.05, 0.015],
    }
    tracked = ["means", "sds", "sigma", "coefficient"]
    return Case(problem, simulate, tracked, priors, ("weight", "pull", "coupling"))


def _process(name: str) -> Case:
    process = PROCESSES[name]
    time = np.linspace(0.2, 1, 6)
    table = pd.DataFrame({"unit": np.repeat(np.arange(6), 6), "time": np.tile(time, 6)})
    paths = bd.read_paths(
        table.assign(y=np.random.default_rng(1).gamma(7, 0.025, (6, 6)).cumsum(axis=1).ravel()),
        unit="unit",
        time="time",
        value="y",
    )
    problem = problem_of(bd.ProcessModel(name, "power"), paths)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        speed = np.exp(drawn["log_speed"])[:, None]
        clock = np.diff(time ** drawn["power"], prepend=0)
        mean = drawn["rate"] * speed * clock
        variance = drawn["sigma"] ** 2 * speed**process.power * clock
        first = rng.normal(
            drawn["initial_level"] + mean[:, 0], np.sqrt(drawn["sd_initial"] ** 2 + variance[:, 0])
        )
        change = process.draw(mean, variance, rng)[:, 1:]
        resolution = 0.1 if process.monotone else 0.0  # some last changes are too small to show
        change[np.abs(change[:, -1]) < resolution, -1] = 0.0
        level = np.column_stack([first, change]).cumsum(axis=1).ravel()
        readings = Readings(
            paths.units, paths.bounds, paths.time, level, np.full(36, True), paths.ages, 1
        )
        return Steps.of(readings, None, resolution).stan_data()

    priors = {
        "rate": [1, 0.3],
        "sigma": [0.15, 0.3],
        "power": [1, 0.2],
        "sd_log_rate": [0, 0.3],
        "initial_level": [0, 0.2],
        "sd_initial": [0, 0.1],
    }
    return Case(problem, simulate, [*priors, "log_speed"], priors)


def _monitored(units: int) -> Fleet:
    fleet = bd.datasets.simulate_signals(units, readings=8, faults=2, seed=1)
    data = bd.SignalModel().check(fleet.signals, fleet.lifetimes)
    return data.fleet(Preparation.of(data.signals, data.typical_life).apply(data.signals).tracks)


def _trajectories() -> Case:
    """Two kinds of unit, which are read six times, up to failure or an age of their own."""
    problem = problem_of(Trajectories(1, 2, 1.0, 1.0), _monitored(16))
    data = problem.stan_data
    kind = np.arange(16) % 2
    ends = np.linspace(0.7, 2, 16)
    ends[0] = np.inf
    entry = np.where(np.arange(16) % 5 == 4, 0.6, 0.0)
    basis = (np.arange(1, 7) / 6)[:, None] ** POWERS / 0.1  # over the noise

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        lives = stats.lognorm(
            np.exp(drawn["log_sd"])[kind], scale=np.exp(drawn["log_median"])[kind]
        )
        life = lives.isf(rng.uniform(size=16) * lives.sf(entry))
        excess = np.log(life) - data["pivot"][kind]
        standard = drawn["standard_mean"][kind] + excess[:, None] * drawn["standard_slope"][kind]
        standard += np.linalg.solve(drawn["precision_root"].T, rng.standard_normal((3, 16))).T
        coefficients = data["guess"][kind] + standard @ data["root"].T
        age = np.minimum(life, ends)
        levels = (coefficients * (age / life)[:, None] ** POWERS) @ basis.T
        order = np.argsort(life > ends, kind="stable")
        return {
            "n_failed": np.sum(life <= ends),
            "n_running": np.sum(life > ends),
            "kind": kind[order] + 1,
            "log_age": np.log(age[order]),
            "n_late": np.sum(entry > 0),
            "late_kind": kind[entry > 0] + 1,
            "log_entry": np.log(entry[entry > 0]),
            "score": rng.normal(levels[order]) @ basis,
            "information": np.tile((basis.T @ basis).ravel(), (16, 1)),
        }

    return Case(
        replace(problem, stan_data=data | {"sd_mean": 1.0, "sd_slope": 1.0}),
        simulate,
        [
            "log_median",
            "log_sd",
            "standard_mean",
            "standard_slope",
            "log_diagonal",
            "below_diagonal",
        ],
        {"median_life": [[1, 0.2]] * 2, "sd_log_life": [[0.3, 0.3]] * 2},
        starts=lambda data: {"free_life": np.zeros(data["n_running"])},
    )


def _landmarks() -> Case:
    """One landmark for each unit, since only then is the weighted likelihood exact."""
    problem = problem_of(Regression(0.3, ()), _monitored(5))
    data = problem.stan_data
    size = data["K"]
    design = np.c_[np.ones(40), np.random.default_rng(1).normal(0, 0.7 / size**0.5, (40, size - 1))]
    ends = np.linspace(-0.5, 2, 40)

    def simulate(drawn: Values, rng: np.random.Generator) -> Values:
        response = rng.normal(design @ drawn["coefficient"], drawn["sd_residual"])
        table = np.c_[design, np.minimum(response, ends)]
        failed = response <= ends
        counts = {"n_failed": failed.sum(), "n_rows": failed.sum(), "n_running": (~failed).sum()}
        return counts | {"failed": table[failed], "running": table[~failed]}

    fixed = {
        "weight": 1.0,
        "penalty": np.ones(size),
        "guess": np.zeros(size),
        "guess_root": np.eye(size),
    }
    problem = replace(problem, stan_data=data | fixed)
    return Case(problem, simulate, ["sd_residual", "coefficient"], {"sd_residual": [0.3, 0.3]})


CASES: dict[str, Callable[[], Case]] = {
    build.__name__[1:]: cache(build)
    for build in (
        _addt,
        _covariates,
        _exposure,
        _fpca,
        _formula,
        _frailty,
        _general_path,
        _parametric,
        _trajectories,
        _landmarks,
    )
} | {f"process, {name}": cache(partial(_process, name)) for name in PROCESSES}
