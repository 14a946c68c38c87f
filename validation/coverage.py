"""How often default intervals hold the truth, under the papers' simulation settings."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import invgauss

import bayesdeg as bd
from bayesdeg.life.counts import count_distribution
from validation.runner import Rows, Study

# One short chain per data set; everything else is the default.
SAMPLER: dict[str, Any] = {"chains": 1, "warmup": 400, "draws": 600, "progress": False}


def _rows(fit: Any, quantity: str, ask: Callable[[float], pd.DataFrame], truth: Any) -> Rows:
    """Compare a table of intervals with the truth. Its rows are averaged into one."""
    truth = np.asarray(truth, dtype=float)
    row = {"quantity": quantity, "divergent": float(fit.diagnostics.divergences > 0)}
    for level in (90, 95):
        table = ask(level / 100).rename(columns={"median": "estimate", "expected": "estimate"})
        estimate, lower, upper = table[["estimate", "lower", "upper"]].to_numpy(dtype=float).T
        row[f"covered{level}"] = np.mean((lower <= truth) & (truth <= upper))
        row[f"width{level}"] = np.median(upper - lower)
    return [row | {"truth": truth.mean(), "error": np.median(estimate - truth)}]


def _parameters(fit: Any, truth: dict[str, float]) -> Rows:
    tables = {level: fit.summary(level) for level in (0.9, 0.95)}
    return [
        row
        for name, value in truth.items()
        for row in _rows(
            fit, f"`{name}`", lambda level, name=name: tables[level].loc[[name]], value
        )
    ]


def _reliability(fit: Any, simulated: Any) -> Rows:
    life, rows = fit.failure_time(simulated.threshold), []
    for share in (0.1, 0.5, 0.9):
        time = np.quantile(simulated._population, share, method="lower")
        rows += _rows(fit, f"R(t) at B{100 * share:g}", partial(life.reliability, time), 1 - share)
    return rows


def _remaining(fit: Any, field: Any, share: float) -> Rows:
    """Predict new units from their readings up to a share of their life."""
    lives = field.lives[share * field.lives >= field.paths.time.min()].pipe(
        lambda x: x[np.isfinite(x)]
    )
    early = field.paths.select(lives.index).until(share * lives)
    remaining = fit.remaining_life(field.threshold, early)
    return _rows(
        fit, f"Remaining life at {share:.0%}", remaining.summary, lives - remaining.summary()["age"]
    )


def _paths(model: Any, shape: str, number: int) -> Rows:
    simulated = bd.datasets.simulate_frailty(shape, seed=number)
    fit = model.fit(simulated.paths, seed=number, **SAMPLER)
    field = bd.datasets.simulate_frailty(shape, units=10, seed=10**6 + number)
    return _reliability(fit, simulated) + _remaining(fit, field, 0.5)


def _coating(number: int) -> Rows:
    simulated = bd.datasets.simulate_general_path(units=20, seed=number)
    model = bd.GeneralPathModel({"UV": "decreasing"}, random_intercept=False)
    fit = model.fit(simulated.paths, simulated.covariates, seed=number, **SAMPLER)
    uv = simulated.covariates.values[:, 0]
    doses = np.quantile(uv, np.linspace(0.1, 0.9, 9))
    effect = simulated.rate(doses) - simulated.rate(uv).mean()
    return _parameters(fit, simulated.parameters) + _rows(
        fit, "UV effect, 9 doses", partial(fit.effect, "UV", doses), effect
    )


def _weather(number: int) -> Rows:
    model = bd.CovariateModel(period=365, lags=2, seasonal_variance=["UV", "TEMP"])
    fit = model.fit(bd.datasets.simulate_weather(365, seed=number), seed=number, **SAMPLER)
    truth = {"mean[UV]": 24.71, "amplitude[UV]": 18.95, "phase[TEMP]": 103.19}
    return _parameters(fit, truth | {"variance_amplitude[UV]": 1.8, "phi[1, UV, UV]": 0.58})


def _usage(number: int) -> Rows:
    records = bd.datasets.simulate_exposure(units=40, mu=20, seed=number).covariates
    truth = {
        "mean[usage]": 0.0,
        "sd_level[usage]": 0.6,
        "phi[1, usage, usage]": 0.7,
        "sigma[usage]": 0.3,
    }
    return _parameters(bd.CovariateModel().fit(records, seed=number, **SAMPLER), truth)


def fleet(number: int) -> Rows:
    """Fit lives and usage, and forecast 20 weeks of failures."""
    simulated = bd.datasets.simulate_exposure(seed=number)
    lives = simulated.lifetimes
    fit = bd.CumulativeExposureModel().fit(lives, simulated.covariates, seed=number, **SAMPLER)
    usage = bd.CovariateModel().fit(simulated.covariates, seed=number, **SAMPLER)
    remaining = fit.remaining_life(future=usage, horizon=20, draws=300)
    count = np.sum(~lives.failed & (simulated.lives <= lives.time + 20))
    forecast = _rows(fit, "Failures in 20 weeks", partial(remaining.failure_count, 20), count)
    return _parameters(fit, simulated.parameters) + forecast


def _aging(path: str, threshold: float, number: int) -> Rows:
    simulated = bd.datasets.simulate_addt(path, seed=number)
    fit = bd.ADDTModel().fit(simulated.test, seed=number, **SAMPLER)
    truth = {name: value for name, value in simulated.parameters.items() if value}
    life = simulated.mttf(threshold, stress=30)
    mttf = _rows(
        fit,
        f"MTTF to {threshold} at 30 C, over the true one",
        lambda level: fit.mttf(threshold, stress=30, level=level) / life,
        1,
    )
    hours = np.quantile(simulated.test.time[simulated.test.time > 0], [0, 0.25, 0.5, 0.75, 1])
    path_rows = _rows(
        fit,
        "Path at 80 C, 5 times",
        lambda level: fit.predict_level(hours, stress=80, level=level),
        simulated._baseline(hours),
    )
    return _parameters(fit, truth) + mttf + path_rows


def _signals(model: int, sampling: str, number: int) -> Rows:
    simulated = bd.datasets.simulate_fpca(
        model, sampling=sampling, spacing="exponential", seed=number
    )
    fit = bd.FPCAModel().fit(simulated.paths, seed=number, **SAMPLER)
    field = bd.datasets.simulate_fpca(model, units=20, stop="never", seed=10**6 + number)
    return _reliability(fit, simulated) + _remaining(fit, field, 0.5) + _remaining(fit, field, 0.9)


def _wiener(number: int) -> Rows:
    """Fit FPCA to signals that differ by Brownian motion alone, with a drift of 10 and sd of 2."""
    rng, units, time = np.random.default_rng(number), 40, np.linspace(0.05, 1, 20)
    true = 10 * time + 2 * np.sqrt(0.05) * rng.standard_normal((units, len(time))).cumsum(axis=1)
    table = pd.DataFrame({"unit": np.repeat(np.arange(units), len(time))})
    table = table.assign(time=np.tile(time, units), value=rng.normal(true, 0.1).ravel())
    paths = bd.read_paths(table, unit="unit", time="time", value="value")
    fit = bd.FPCAModel().fit(paths, seed=number, **SAMPLER)
    life, ages = fit.failure_time(6), fit.mean().index
    rows = _rows(fit, "Mean path", fit.mean, 10 * ages)
    for share in (0.1, 0.5, 0.9):
        # The first passage to 6 is inverse Gaussian, with mean 6 / 10 and shape (6 / 2) ** 2.
        truth = invgauss.ppf(share, 0.6 / 9, scale=9)
        rows += _rows(fit, f"B{100 * share:g} life", partial(life.quantile, share), truth)
    return rows


def classical_predictions(number: int) -> Rows:
    """Return the chance that 90% intervals hold the next 60 weeks' count, and a remaining life."""
    mu, sigma, weeks = 5.3, 0.7, 60
    fleet = bd.datasets.simulate_exposure(units=100, mu=mu, sigma=sigma, beta=1.0, seed=number)
    lives, usage, rows = fleet.lifetimes, fleet.covariates, []
    spent = np.exp(usage.values[:, 0] - mu) * (usage.time - usage.since)
    exposure = np.bincount(usage.unit_index, spent)[~lives.failed]

    def failed(further: Any) -> Any:
        return -np.expm1(exposure ** (1 / sigma) - (exposure + further / np.exp(mu)) ** (1 / sigma))

    counts = count_distribution(failed(weeks)[None])
    for name, replicates in {"Plug-in": 0, "Calibrated": 200}.items():
        fit = bd.CumulativeExposureModel().fit_classical(
            lives, usage, bootstrap=replicates, seed=number, progress=False
        )
        remaining = fit.remaining_life(future={"usage": 0})
        count, table = remaining.failure_count(weeks, 0.9).iloc[0], remaining.summary(0.9)
        ends = table[["lower", "upper"]].to_numpy()
        rows.append(
            {
                "Interval": name,
                "Count": counts[int(count["lower"]) : int(count["upper"]) + 1].sum(),
                "Remaining life": np.mean(failed(ends[:, 1]) - failed(ends[:, 0])),
            }
        )
    return rows


STUDIES: dict[str, Study] = {
    "General path, 20 units": _coating,
    "Exposure, 300 units": fleet,
    "ADDT, 3 temperatures x 5 times": partial(_aging, "spline", 0.7),
    "ADDT, straight line": partial(_aging, "linear", 0.5),
    "Frailty, convex": partial(_paths, bd.FrailtyModel(), "convex"),
    "Frailty, S-shaped": partial(_paths, bd.FrailtyModel(), "s-shaped"),
    "Frailty, concave": partial(_paths, bd.FrailtyModel(), "concave"),
    "Parametric exponential, convex": partial(
        _paths, bd.ParametricPathModel("exponential"), "convex"
    ),
    "FPCA, Model 1, sparse": partial(_signals, 1, "sparse"),
    "FPCA, 40 Wiener signals": _wiener,
    "Usage, 40 units": _usage,
    "Weather, 365 days": _weather,
}


def _stopped(model: Any, shape: str, number: int) -> Rows:
    """Stop the test at 60% of the median life, and predict its own units too."""
    simulated = bd.datasets.simulate_frailty(shape, readings=20, seed=number)
    seen = simulated.paths.until(0.6 * simulated.lives.median())
    fit = model.fit(seen, seed=number, **SAMPLER)
    remaining = fit.remaining_life(simulated.threshold)
    left = simulated.lives - remaining.summary()["age"]
    return _rows(fit, "Remaining life, test stopped", remaining.summary, left)


def _approximate(model: Any, shape: str, number: int) -> Rows:
    return _paths(model, shape, number) + _stopped(model, shape, number)


# With the share of the usual number of data sets that each gets.
APPROXIMATE: dict[tuple[str, str], tuple[Study, float]] = {
    (type(model).__name__, shape): (partial(_approximate, model, shape), share)
    for model, share in [(bd.StateSpaceModel(), 0.2), (bd.AutoModel(), 0.08)]
    for shape in ("convex", "s-shaped", "concave")
}


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """Return each quantity's coverage with its Monte Carlo error, its width and its error."""
    groups = rows.groupby("quantity", sort=False)
    table = pd.DataFrame({"Truth": groups["truth"].mean()})
    for level in (90, 95):
        mean, error = groups[f"covered{level}"].mean(), groups[f"covered{level}"].sem()
        table[f"{level}% cover"] = [
            ("**{}**" if share < level / 100 - 2.5 * max(se, 0.005) else "{}").format(
                f"{share:.2f} ± {se:.2f}"
            )
            for share, se in zip(mean, error, strict=True)
        ]
        table[f"{level}% width"] = groups[f"width{level}"].median()
    table["Bias"] = [
        f"{bias:.2g} ± {se:.1g}"
        for bias, se in zip(groups["error"].mean(), groups["error"].sem(), strict=True)
    ]
    return table.assign(RMSE=groups["error"].apply(lambda e: np.sqrt(np.mean(e**2)))).rename_axis(
        "Quantity"
    )
