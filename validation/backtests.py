"""Remaining-life predictions of held-out units, on real and on simulated signals."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import bayesdeg as bd
from validation import data
from validation.runner import Rows, Study

_AT = [0.2, 0.5, 0.7, 0.9]
_SHORT: dict[str, Any] = {"chains": 1, "warmup": 300, "draws": 500}


def _row(errors: Any, coverage: Any) -> Rows:
    return [
        {
            "Median error of life, %": ", ".join(f"{100 * e:.2f}" for e in errors),
            "Coverage of 90% intervals": ", ".join(f"{c:.2f}" for c in coverage),
        }
    ]


def _virkler(model: Any, readings: int | None, options: dict[str, Any], _: int) -> Rows:
    return _backtest(model, data.virkler(), 27, readings, options)


def _backtest(
    model: Any, paths: bd.Paths, threshold: float, readings: int | None, options: dict[str, Any]
) -> Rows:
    training = readings and bd.datasets.sparse(paths, readings, seed=1)
    table = bd.backtest(
        model,
        paths,
        threshold,
        at=_AT,
        level=0.9,
        training=training,
        seed=1,
        progress=False,
        **options,
    ).summary()
    return _row(table["median_error"], table["coverage"])


def _log_log(readings: int | None, _: int) -> Rows:
    """Fit the paper's benchmark: a random straight line in the log of the log of the length."""
    table = data.virkler().to_frame()
    table["crack_mm"] = np.log(table["crack_mm"])
    paths = bd.read_paths(table, unit="specimen", time="cycles", value="crack_mm")
    model = bd.ParametricPathModel("linear", transform="log")
    return _backtest(model, paths, np.log(27), readings, _SHORT)


def _simulated(fpca: Any, model: int, sampling: str, _: int) -> Rows:
    errors, covered = [[] for _ in _AT], [[] for _ in _AT]
    for seed in range(4):
        training = bd.datasets.simulate_fpca(
            model, sampling=sampling, spacing="exponential", seed=seed
        )
        fit = fpca.fit(training.paths, seed=seed, progress=False, **_SHORT)
        field = bd.datasets.simulate_fpca(model, stop="never", seed=1000 + seed)
        for i, share in enumerate(_AT):
            table = fit.remaining_life(10, field.paths.until(share * field.lives)).summary(0.9)
            left = field.lives - table["age"]
            errors[i] += list(((table["median"] - left).abs() / field.lives).fillna(np.inf))
            covered[i] += list(left.between(table["lower"], table["upper"]))
    return _row(np.median(errors, axis=1), np.mean(covered, axis=1))


_FPCA = bd.FPCAModel(transform="log")
_SMOOTHED = bd.FPCAModel(transform="log", covariance="smoothed")
BACKTESTS: dict[str, Study] = {
    "Virkler, FPCA": partial(_virkler, _FPCA, None, {}),
    "Virkler, FPCA trained on six readings each": partial(_virkler, _FPCA, 6, {}),
    "Virkler, FPCA with white noise and 3 components": partial(
        _virkler, bd.FPCAModel(3, transform="log", residual="white"), None, _SHORT
    ),
    "Virkler, smoothed FPCA": partial(_virkler, _SMOOTHED, None, _SHORT),
    "Virkler, smoothed FPCA trained on six readings each": partial(_virkler, _SMOOTHED, 6, _SHORT),
    "Virkler, log-log line": partial(_log_log, None),
    "Virkler, log-log line trained on six readings each": partial(_log_log, 6),
    "Virkler, frailty": partial(_virkler, bd.FrailtyModel(transform="log"), None, _SHORT),
    "Virkler, frailty with a Brownian residual": partial(
        _virkler, bd.FrailtyModel(transform="log", residual="brownian"), None, _SHORT
    ),
    **{
        f"Simulated Model {m}, {s}": partial(_simulated, bd.FPCAModel(), m, s)
        for m, s in [
            (1, "complete"),
            (1, "sparse"),
            (1, "fragmented"),
            (2, "sparse"),
            (3, "sparse"),
        ]
    },
    "Simulated Model 1, sparse, smoothed FPCA": partial(
        _simulated, bd.FPCAModel(covariance="smoothed"), 1, "sparse"
    ),
}
