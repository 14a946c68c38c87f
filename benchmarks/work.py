"""What is measured."""

from __future__ import annotations

import re
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from distributed import Client
from surpyval import WeibullAFT
from surpyval.degradation import DegradationAnalysis

import bayesdeg as bd
from bayesdeg.datasets import load
from bayesdeg.engine import ENGINES
from benchmarks.fits import HEAVY, POSTERIORS, QUIET, fitting
from benchmarks.measure import Cost, Row, measure
from validation import data
from validation.signals import turbofans


def yardstick() -> Cost:
    """Fit Product 2 by surpyval's maximum likelihood."""
    lives, usage = data.product2()
    last = np.r_[np.diff(usage.unit_index) != 0, True]
    censored = 1 - (last & lives.failed[usage.unit_index])
    return measure(
        partial(
            WeibullAFT.fit_tvc, usage.unit_index, usage.since, usage.time, censored, usage.values
        ),
        9,
    )


def posteriors(unit: float) -> Iterator[Row]:
    """Fit each published set by NUTS and by the Laplace approximation."""
    for name in POSTERIORS:
        exact = measure(fitting(name))
        quick = measure(fitting(name, method="laplace"))
        yield {
            "Posterior": name,
            "NUTS, s": exact.seconds,
            "ESS": round(exact.result.diagnostics.min_ess),
            "MB": round(exact.megabytes),
            "Laplace, s": quick.seconds,
            "In yardsticks": quick.seconds / unit,
            "Its ESS": round(quick.result.diagnostics.min_ess),
            "Pareto k": round(quick.result.diagnostics.pareto_k, 2),
        }


def monitored(unit: float) -> Iterator[Row]:
    """Fit the signal model and forecast with it, on the turbofans and as readings get denser."""
    fleets = {
        "FD001, and its 100 test engines": (*turbofans("FD001"), turbofans("FD001", "_test")[0])
    }
    for readings in (200, 2000):
        fleet = bd.datasets.simulate_signals(100, signals=21, readings=readings, running=0, seed=1)
        name = f"100 simulated units, {readings:,} readings a life"
        fleets[name] = fleet.signals, fleet.lifetimes, fleet.signals.until(0.6 * fleet.lives)

    def work(signals: bd.Signals, lifetimes: bd.Lifetimes, units: bd.Signals) -> Any:
        return bd.SignalModel().fit(signals, lifetimes, **QUIET).remaining_life(units).summary()

    for name, inputs in fleets.items():
        cost = measure(partial(work, *inputs), 1)
        yield {
            "Fleet": name,
            "Readings": len(inputs[0]),
            "Seconds": cost.seconds,
            "Yardsticks": round(cost.seconds / unit),
            "MB": round(cost.megabytes),
        }


def automatic(unit: float) -> Iterator[Row]:
    """Fit the models that ask for no choice, with their defaults."""
    sets = {"cracks": data.cracks(), "coatings": data.coating()[0]}
    for model, name in product([bd.StateSpaceModel(), bd.AutoModel()], sets):
        cost = measure(partial(model.fit, sets[name], **QUIET), 1)
        yield {
            "Fit": f"{type(model).__name__}, {name}",
            "Readings": len(sets[name]),
            "Seconds": cost.seconds,
            "Yardsticks": round(cost.seconds / unit),
            "MB": round(cost.megabytes),
        }


def stressed() -> Iterator[Row]:
    """Fit the resistors with their stress, and the same readings without it."""
    read = partial(
        bd.read_paths, load("carbon_resistors"), unit="resistor", time="kilohours", value="increase"
    )
    for model in (
        bd.FrailtyModel(),
        bd.ParametricPathModel("power"),
        bd.ProcessModel(time_scale="power"),
        bd.StateSpaceModel(),
        bd.AutoModel(),
    ):
        repeats = 1 if isinstance(model, bd.AutoModel) else 3
        plain, hot = (
            measure(partial(model.fit, paths, **QUIET), repeats).seconds
            for paths in (read(), read(stress="celsius"))
        )
        yield {
            "Model": f"`{model.describe()}`",
            "Without, s": plain,
            "With, s": hot,
            "Ratio": hot / plain,
        }


def engines() -> Iterator[Row]:
    """Fit the cracks on each engine that is installed, and by the classical bootstrap."""
    for name, engine in ENGINES.items():
        if engine.problem() is None:
            call = fitting("Frailty, cracks", engine=name)
            call()  # compiles
            yield {"The cracks": f"NUTS on {name}", "Seconds": measure(call).seconds}
    model, inputs = POSTERIORS["Frailty, cracks"]()
    call = partial(model.fit_classical, *inputs, bootstrap=1000, seed=1, progress=False)
    yield {"The cracks": "1,000 bootstrap replicates", "Seconds": measure(call, 1).seconds}


def heavy() -> Iterator[Row]:
    """Predict under simulated covariates."""
    for name, prepare in HEAVY.items():
        cost = measure(prepare(), 1)
        yield {"Work": name, "Seconds": cost.seconds, "MB": round(cost.megabytes)}


def _signals(units: int, until: float, readings: int = 20) -> bd.Paths:
    """Simulate exponential growth from 1, which reaches 4 at about time 1.4."""
    rng, time = np.random.default_rng(units), until * np.arange(1, readings + 1) / readings
    values = rng.normal(np.exp(rng.lognormal(0, 0.15, (units, 1)) * time), 0.1)
    table = pd.DataFrame(
        {
            "unit": np.repeat(np.arange(units), readings),
            "t": np.tile(time, units),
            "y": values.ravel(),
        }
    )
    return bd.read_paths(table, unit="unit", time="t", value="y")


def _load(paths: bd.Paths) -> dict[str, Any]:
    table = paths.to_frame().assign(load=np.sin(np.arange(len(paths))) + 2 * paths.time)
    return {"covariates": bd.read_covariates(table, unit="unit", time="t", columns="load")}


def batches() -> Iterator[Row]:
    """Predict for 1,000 new units, between two timings of surpyval."""
    training, few, many = _signals(30, 2, 10), _signals(1000, 0.8), _signals(10_000, 0.8)
    theirs = DegradationAnalysis.fit(
        training.time, training.value, training.unit_index, threshold=4, path="exponential"
    )

    def peer() -> list[Any]:
        return [theirs.predict_rul(few.time[rows], few.value[rows]) for rows in few.slices[:100]]

    for model in (
        bd.FrailtyModel(),
        bd.FPCAModel(),
        bd.ParametricPathModel("exponential"),
        bd.ProcessModel(),
        bd.GeneralPathModel({"load": "increasing"}),
    ):
        records = _load if model.conditioned else lambda _: {}
        fit = model.fit(training, **records(training), **QUIET)
        future = {"future": {"load": 2.0}} if model.conditioned else {}
        small, large = (partial(_summary, fit, 4, u, **records(u), **future) for u in (few, many))
        first, cost, second = measure(peer), measure(small, 2), measure(peer)
        each = (first.seconds + second.seconds) / 200
        whole = measure(large, 1) if model.conditioned else None  # the others hold no histories
        yield {
            "Model": type(model).__name__,
            "ms per unit": cost.seconds,
            "surpyval's": 1000 * each,
            "Ratio": cost.seconds / 1000 / each,
            "MB": round(cost.megabytes),
            "10,000 units": f"{whole.seconds:.1f} s, {whole.megabytes:.0f} MB" if whole else "",
        }


def _drives(count: int) -> tuple[bd.Lifetimes, bd.Covariates]:
    """Simulate left-truncated lives, in 30% of which an alarm comes on and speeds ageing."""
    rng, unit, speed, scale, shape = np.random.default_rng(0), np.arange(count), 4.5, 3e5, 1.3
    entry = rng.uniform(1, 30_000, count)
    end = entry + rng.uniform(2000, 8760, count)
    alarm = np.where(rng.random(count) < 0.3, rng.random(count), 2) * end
    survived = entry + (speed - 1) * np.maximum(entry - alarm, 0)
    fatal = scale * ((survived / scale) ** shape + rng.exponential(size=count)) ** (1 / shape)
    life = np.minimum(fatal, alarm + (fatal - alarm) / speed)
    time = np.minimum(life, end)
    lives = pd.DataFrame({"unit": unit, "time": time, "failed": life < end, "entry": entry})
    quiet = pd.DataFrame({"unit": unit, "time": alarm, "alarm": 0})[alarm < time]
    records = pd.concat([quiet, lives[["unit", "time"]].assign(alarm=1 * (alarm < time))])
    return (
        bd.read_lifetimes(lives, unit="unit", time="time", event="failed", entry="entry"),
        bd.read_covariates(records, unit="unit", time="time", columns="alarm"),
    )


def fleets(unit: float) -> Iterator[Row]:
    """Fit and count 100,000 lives, and predict for a million units on a local Dask cluster."""

    def row(work: str, cost: Cost, remark: str) -> Row:
        sizes = {"Seconds": cost.seconds, "Yardsticks": round(cost.seconds / unit)}
        return {"Work": work, **sizes, "MB": round(cost.megabytes), "Notes": remark}

    model, options = bd.CumulativeExposureModel(), QUIET | {"method": "laplace"}
    fit = measure(partial(model.fit, *_drives(100_000), **options), 1)
    yield row("Exposure: Laplace fit of 100,000 lives", fit, str(fit.result.diagnostics))
    counts = measure(
        lambda: fit.result.remaining_life(future={"alarm": 0}).failure_count([1000, 4000, 8760]), 1
    )
    yield row("Their failures within three horizons", counts, "")

    paths = bd.ParametricPathModel("exponential").fit(_signals(30, 2, 10), **QUIET)
    field, local = _signals(1_000_000, 0.8, 5), {"host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, threads_per_worker=1, **local) as client:
        call = partial(paths.remaining_life, 4, field, executor=client.get_executor())
        cost, peaks = measure(call, 1), client.run(_peak_megabytes).values()
    remark = f"{len(cost.result.samples)} draws; each worker peaked at {max(peaks):.0f} MB or less"
    yield row("Parametric: a million units of 5 readings, 2 Dask workers", cost, remark)


def _peak_megabytes() -> float:
    """Return the most that this process has held, as Linux keeps it."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def _summary(fit: Any, *args: Any, **keywords: Any) -> pd.DataFrame:
    return fit.remaining_life(*args, **keywords).summary()
