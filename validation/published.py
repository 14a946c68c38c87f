"""Every published value beside the classical and the Bayesian one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import bayesdeg as bd
from validation import data
from validation.runner import Rows, Study

QUIET: dict[str, Any] = {"seed": 1, "progress": False}
REPLICATES = 200

# Lu and Meeker (1993), Table 2, in kilocycles.
_FAILURES = [
    88,
    100,
    101,
    103,
    103,
    106,
    106,
    109,
    113,
    115,
    118,
    118,
    129,
    133,
    138,
    144,
    146,
    151,
    160,
    167,
    170,
]


def _cell(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        value = value.iloc[0]
    if isinstance(value, pd.Series):
        middle = value.get("estimate", value.get("median", value.get("expected")))
        return f"{middle:.4g}" + (
            f" ({value['lower']:.3g}, {value['upper']:.3g})" if pd.notna(value.get("lower")) else ""
        )
    return value if isinstance(value, str) else f"{value:.6g}"


class _Pair:
    """One model's classical and Bayesian fit."""

    def __init__(self, model: Any, *inputs: Any, **classical: Any) -> None:
        self.fits = (
            model.fit_classical(*inputs, bootstrap=REPLICATES, **classical, **QUIET),
            model.fit(*inputs, **QUIET),
        )

    def row(self, quantity: str, published: Any, ask: Any) -> Rows:
        classical, bayesian = (_cell(ask(fit)) for fit in self.fits)
        return [
            {
                "Quantity": quantity,
                "Published": _cell(published),
                "Classical": classical,
                "Bayesian": bayesian,
            }
        ]

    def parameters(self, published: dict[str, Any], prefix: str = "") -> Rows:
        return [
            row
            for name, value in published.items()
            for row in self.row(
                f"{prefix}`{name}`", value, lambda fit, name=name: fit.summary().loc[name]
            )
        ]

    def classical(self, quantity: str, published: Any, value: Any) -> Rows:
        return self.row(quantity, published, lambda fit: "" if isinstance(fit, bd.Fit) else value)

    def maximum(self, published: float, prefix: str = "") -> Rows:
        return self.classical(f"{prefix}log likelihood", published, self.fits[0].log_likelihood)


def _cracks(_: int) -> Rows:
    edges, step = np.linspace(0.088, 0.170, 329, retstep=True)
    times = edges[1:] - step / 2
    empirical = (np.array(_FAILURES) / 1000 > times[:, None]).mean(axis=1)

    def errors(fit: Any) -> str:
        error = fit.failure_time(1.6).reliability(times)["estimate"] - empirical
        return f"{100 * error.abs().sum() * step:.3f}, {1e4 * (error**2).sum() * step:.2f}"

    frailty, paris = (
        _Pair(model, data.cracks())
        for model in (
            bd.FrailtyModel(transform="log"),
            bd.ParametricPathModel("paris", transform="log"),
        )
    )
    rows = frailty.row("Frailty: IAE x 100, ISE x 10,000", "0.22, 1.14", errors) + paris.row(
        "Paris law: the same", "0.35, 2.08", errors
    )
    for time, interval in {
        0.10: "(0.663, 0.934)",
        0.12: "(0.307, 0.679)",
        0.14: "(0.125, 0.442)",
        0.16: "(0.031, 0.276)",
    }.items():
        rows += frailty.row(
            f"Frailty: R({time})",
            interval,
            lambda fit, time=time: fit.failure_time(1.6).reliability(time),
        )
    life = frailty.fits[0].failure_time(1.6)
    for time, published in {0.10: "-2.38, 6.62", 0.16: "1.41, 5.93"}.items():
        error = 100 * life.reliability_error(time).iloc[0]
        rows += frailty.classical(
            f"Frailty: bias and se of R({time}) x 100",
            published,
            f"{error['bias']:.2f}, {error['se']:.2f}",
        )
    return rows


def _coating(_: int) -> Rows:
    path, weather = _Pair(data.COATING, *data.coating()), _Pair(data.WEATHER, data.weather())
    future = dict(zip(path.fits, weather.fits, strict=True))
    rows = path.parameters(
        {
            "initial_level": "-0.04164 (-0.0495, -0.0343)",
            "sd_intercept": "0.02160 (0.0154, 0.0278)",
            "sd_slope": "0.00067 (0.00049, 0.00087)",
            "correlation": "-0.478 (-0.689, -0.068)",
            "sigma": "0.01769 (0.0169, 0.0188)",
        }
    )
    rows += path.maximum(2312.1, "SPREDA's ")
    rows += path.row(
        "Share failing at 50 to 150 days",
        "most",
        lambda fit: round(
            np.diff(
                fit.failure_time(-0.4, future=future[fit], start=(161, 190)).cdf([50, 150])[
                    "estimate"
                ]
            ).item(),
            2,
        ),
    )
    rows += path.row(
        "Remaining life of G18-10",
        "about 20 to 50",
        lambda fit: fit.remaining_life(-0.4, future=future[fit]).summary().loc["G18-10"],
    )
    rows += path.row(
        "Failures on test",
        "17 observed",
        lambda fit: fit.expected_failures(-0.4).iloc[-1] if isinstance(fit, bd.Fit) else "",
    )
    table_2 = {
        "mean": [24.71, 25.05, 40.01],
        "amplitude": [18.95, 16.54, "4.73, negated"],
        "phase": [79.24, 103.19, "39.0 + 182.5"],
        "variance_amplitude": [1.8, 0.31],
        "variance_phase": [77.69, 33.53],
    }
    published = {
        f"{stem}[{name}]": value
        for stem, values in table_2.items()
        for name, value in zip(data.NAMES, values, strict=False)
    }
    return rows + weather.parameters(
        published
        | {f"phi[1, {n}, {n}]": v for n, v in zip(data.NAMES, [0.58, 0.63, 0.59], strict=True)}
    )


def _lifetimes(_: int) -> Rows:
    rows: Rows = []
    for name, inputs, distribution, published, maximum in [
        (
            "Product 2",
            data.product2(),
            "weibull",
            {"mu": 8.227, "beta[x1]": 1.643, "sigma": 1.066},
            -503.211,
        ),
        (
            "Product 2",
            data.product2(),
            "lognormal",
            {"mu": 9.232, "beta[x1]": 1.792, "sigma": 2.545},
            -507.888,
        ),
        (
            "Shock absorbers",
            [data.shock_absorbers()],
            "weibull",
            {"mu": 10.2299, "sigma": 0.3164},
            -123.995,
        ),
        (
            "Shock absorbers",
            [data.shock_absorbers()],
            "lognormal",
            {"mu": 10.1448, "sigma": 0.5301},
            -124.609,
        ),
        (
            "Transformers",
            [data.transformers()],
            "weibull",
            {"mu": 5.0626, "sigma": 0.9072},
            -123.123,
        ),
    ]:
        pair = _Pair(bd.CumulativeExposureModel(distribution), *inputs)
        prefix = f"{name}, {distribution}: "
        rows += pair.parameters(published, prefix) + pair.maximum(maximum, prefix)
    return rows


def _aging(_: int) -> Rows:
    rows: Rows = []
    for name, use, table_4, lives, path, beta, maximum, aic in [
        (
            "adhesive_bond_b",
            30,
            {"beta": "1.342 (1.11, 1.62)", "sigma": 0.154},
            (306, "270; 247 from the fitted start"),
            "sqrt",
            1.273,
            34.9665,
            -61.933,
        ),
        (
            "seal_strength",
            100,
            {"beta": "0.324 (0.245, 0.519)", "sigma": 0.161, "rho": "0.757 (0.547, 0.831)"},
            (127, 222),
            "linear",
            0.342,
            194.991,
            -379.981,
        ),
        (
            "formulation_k",
            30,
            {"beta": "1.822 (1.66, 2.37)", "sigma": 0.048},
            (92, 68),
            "asymptotic",
            1.674,
            158.951,
            -309.902,
        ),
    ]:
        test, transform = data.aging(name), data.TRANSFORMS[name]
        spline = _Pair(bd.ADDTModel(transform=transform), test)
        formula = _Pair(
            bd.ADDTModel(path, transform=transform, batch_effect=path == "linear"),
            test,
            initial_level=np.log(90) if path == "asymptotic" else None,
        )
        rows += (
            spline.parameters(table_4, f"{name}, spline: ")
            + formula.parameters({"beta": beta}, f"{name}, {path}: ")
            + formula.maximum(maximum, f"{name}, {path}: ")
            + formula.classical(f"{name}, {path}: AIC", aic, formula.fits[0].aic)
        )
        p_value = spline.fits[0].batch_effect_test()["p_value"].item()
        verdict = "`rho` kept" if "rho" in table_4 else "`rho` left out"
        rows += spline.classical(f"{name}, spline: p of `rho` = 0", verdict, f"{p_value:.2g}")
        for pair, kind, life in zip((spline, formula), ("spline", path), lives, strict=True):
            rows += pair.row(
                f"{name}, {kind}: MTTF", life, lambda fit, use=use: fit.mttf("70%", stress=use)
            )
    sigmoid = _Pair(bd.ADDTModel("sigmoid"), data.aging("adhesive_bond_b"))
    rows += sigmoid.row(
        "Bond B, sigmoid: thermal index",
        "25.6 (19.6, 31.7)",
        lambda fit: fit.thermal_index("70%", life=1e5 / 168),
    )
    traditional = sigmoid.fits[0].least_squares_index("70%", life=1e5 / 168)
    return rows + sigmoid.classical("Bond B: least-squares index", 21.6, traditional)


def _lasers(_: int) -> Rows:
    maxima, rows = {"wiener": 45.52, "gamma": 69.64, "inverse_gaussian": 75.12}, []
    for process, maximum in maxima.items():
        pair = _Pair(bd.ProcessModel(process, random_rate=False), data.lasers())
        rows += pair.parameters({"rate": 0.0020379}, f"{process}: ") + pair.maximum(
            maximum, f"{process}: "
        )
    return rows


TABLES: dict[str, Study] = {
    "Fatigue cracks": _cracks,
    "Coatings and weather": _coating,
    "Lifetimes": _lifetimes,
    "Aging tests": _aging,
    "Lasers": _lasers,
}
