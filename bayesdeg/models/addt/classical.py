"""Pose an aging test for the profile likelihood, and choose a spline's knots by AIC."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bayesdeg.classical import NoEstimate
from bayesdeg.classical.aging import AgingEstimate, AgingLikelihood
from bayesdeg.core.classical import Estimated, Stacked
from bayesdeg.core.parameters import PriorTable
from bayesdeg.models.addt.law import EXPONENTS, Baseline, Spline
from bayesdeg.models.addt.problem import Batches, context_of
from bayesdeg.numerics.arrays import Floats, Labelled

_Knots = tuple[int, tuple[float, ...]]  # a degree, and the knots' quantiles


@dataclass(frozen=True)
class _Design:
    """The batches' design for a beta and any log time scale and log shape."""

    batches: Batches
    baseline: Baseline
    end: float = 1.0
    knots: _Knots | None = None  # a spline whose knots follow beta
    initial: float | None = None  # a known initial level

    def fixed(self, point: Floats) -> _Design:
        """Leave the spline's knots where this beta puts them."""
        if self.knots is None:
            return self
        clock = self.batches.clock(point[0])
        inner = np.unique(
            np.quantile(np.repeat(clock, self.batches.counts.astype(int)), self.knots[1])
            / clock.max()
        )
        spline = Spline(inner[(inner > 1e-9) & (inner < 1 - 1e-9)], self.knots[0])
        return replace(
            self, baseline=replace(self.baseline, spline=spline), end=float(clock.max()), knots=None
        )

    def __call__(self, point: Floats) -> tuple[Floats, Floats | float]:
        own = self.fixed(point)
        batches = self.batches
        clock = batches.clock(point[0]) / own.end
        spline = own.baseline.spline
        draws = dict(zip(["time_scale", "shape"], np.exp(point[1:, None]), strict=False))
        draws |= {"change": np.ones(1), "initial_level": np.ones(1)}
        if spline is None:
            rise = own.baseline.rise(clock[None], draws)[0]
        else:
            rise = spline(clock[None], np.eye(len(spline.straight))).T
        first = np.ones(len(clock))
        offset = np.zeros(len(clock))
        rest = rise.reshape(len(clock), -1)
        if own.baseline.path == "sigmoid":  # it has no coefficient but the initial level
            rest = rest[:, :0]
            if own.baseline.log_base is None:
                first = 1 - rise
                offset = rise * batches.origin / batches.span
            else:
                offset = rise / batches.span
        if self.initial is not None:
            first, offset = np.zeros_like(first), offset + first * self.initial
        return np.column_stack([first, rest]), offset


def profile_estimate(
    batches: Batches, table: PriorTable, path: str, initial_level: float | None
) -> Estimated:
    """Maximise the likelihood, and choose a spline's degree and knots by AIC."""
    test, transform = batches.test, batches.transform
    level = batches.sign * (test.levels(transform) - batches.origin) / batches.span
    known = None
    if initial_level is not None:
        known = batches.sign * (initial_level - batches.origin) / batches.span
    design = _Design(
        batches, Baseline(path, EXPONENTS.get(path, 1.0), None, transform.log_base), initial=known
    )
    shapes = {"asymptotic": 1, "sigmoid": 2}.get(path, 0)
    likelihood = AgingLikelihood(
        level, test.bounds, design, shapes, "rho" in table.parameters, path == "spline"
    )
    shift = len(level) * np.log(batches.span)
    selection = None
    if path == "spline":
        tried = _choose_knots(likelihood, design)
        best = min(tried, key=lambda knots: tried[knots].aic)
        fit = tried[best]
        design = replace(design, knots=best)
        rows = [
            (degree, np.round(places, 2).tolist(), e.aic + 2 * shift)
            for (degree, places), e in tried.items()
        ]
        selection = pd.DataFrame(rows, columns=["degree", "quantiles", "aic"]).sort_values(
            "aic", ignore_index=True
        )
    else:
        fit = likelihood.estimate()
    independent = _maximum_without_rho(replace(likelihood, design=design), fit)
    design = design.fixed(fit.point)
    return Estimated(
        "profile likelihood with AIC knot selection" if path == "spline" else "maximum likelihood",
        replace(likelihood, design=design),
        fit,
        partial(_label, table, design),
        context_of(batches, design.baseline, design.end * batches.duration),
        log_likelihood=fit.log_likelihood - shift,
        selection=selection,
        aic=fit.aic + 2 * shift,
        log_likelihood_without={} if independent is None else {"rho": independent - shift},
    )


def _maximum_without_rho(likelihood: AgingLikelihood, fit: AgingEstimate) -> float | None:
    """Maximise again with no batch effect, if the fit has one and there is such a maximum."""
    if not fit.correlated:
        return None
    try:
        return replace(likelihood, batch_effect=False).estimate(np.r_[fit.point, 0]).log_likelihood
    except NoEstimate:
        return None


def _choose_knots(likelihood: AgingLikelihood, design: _Design) -> dict[_Knots, AgingEstimate]:
    """For each degree, take the best number of quantile knots, then delete some."""
    tried: dict[_Knots, AgingEstimate] = {}

    def aic(knots: _Knots) -> float:
        if knots not in tried:
            tried[knots] = replace(likelihood, design=replace(design, knots=knots)).estimate()
        return tried[knots].aic

    for degree in (1, 2, 3):
        counts = [n for n in range(6) if n == 0 or n + degree + 3 < len(design.batches.time)]
        best = min(
            ((degree, tuple(np.linspace(0, 1, n + 2)[1:-1].tolist())) for n in counts), key=aic
        )
        while best[1]:
            fewer = min(
                ((degree, best[1][:i] + best[1][i + 1 :]) for i in range(len(best[1]))), key=aic
            )
            if aic(fewer) >= aic(best):
                break
            best = fewer
    return tried


def _label(table: PriorTable, design: _Design, stacked: Stacked) -> Labelled:
    batches = design.batches
    point = stacked("point")
    coefficients = stacked("coefficients")
    change = coefficients[..., 1:].sum(axis=-1)
    values = {
        "initial_level": batches.origin
        + batches.sign * batches.span * (coefficients[..., 0] + (design.initial or 0.0)),
        "beta": point[..., 0] / batches.stress_range,
        "change": batches.span * change,
        "time_scale": batches.duration * np.exp(point[..., min(1, point.shape[-1] - 1)]),
        "shape": np.exp(point[..., -1]),
        "sigma": batches.span * stacked("sigma"),
        "rho": stacked("rho"),
    }
    labelled: Labelled = {name: ((), values[name]) for name in table.parameters if name in values}
    if design.baseline.spline is not None:
        labelled["share"] = (("step",), coefficients[..., 1:] / change[..., None])
    return labelled
