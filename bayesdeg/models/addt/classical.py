"""The ADDT model's classical fit, and the traditional thermal index."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdeg.arrays import Floats, group_sums
from bayesdeg.classical.aging import AgingLikelihood, Estimate, interpolated_life
from bayesdeg.data import AgingTest
from bayesdeg.errors import DataError, DataWarning, check_positive, listing, warn
from bayesdeg.life.threshold import read_threshold
from bayesdeg.models.addt.baseline import EXPONENTS, Baseline, Spline
from bayesdeg.models.addt.batches import Batches, stress_axis
from bayesdeg.models.addt.problem import check_test, saved_parts
from bayesdeg.models.bootstrap import Estimated
from bayesdeg.models.classical_fit import ClassicalFit
from bayesdeg.models.sampling import Labelled
from bayesdeg.transforms import TRANSFORMS, arrhenius, from_arrhenius

if TYPE_CHECKING:
    from bayesdeg.models.addt.model import ADDTModel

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
        own, batches = self.fixed(point), self.batches
        clock = batches.clock(point[0]) / own.end
        spline = own.baseline.spline
        draws = dict(zip(["time_scale", "shape"], np.exp(point[1:, None]), strict=False))
        draws |= {"change": np.ones(1), "initial_level": np.ones(1)}
        rise = (
            own.baseline.rise(clock[None], draws)[0]
            if spline is None
            else spline(clock[None], np.eye(len(spline.straight))).T
        )
        first = np.ones(len(clock))
        offset = np.zeros(len(clock))
        rest = rise.reshape(len(clock), -1)
        if own.baseline.path == "sigmoid":  # it has no coefficient but the initial level
            rest = rest[:, :0]
            if own.baseline.log_base is None:
                first, offset = 1 - rise, rise * batches.origin / batches.span
            else:
                offset = rise / batches.span
        if self.initial is not None:
            first, offset = 0 * first, offset + first * self.initial
        return np.column_stack([first, rest]), offset


def estimate(model: ADDTModel, test: AgingTest, initial_level: float | None) -> Estimated:
    """Maximise the likelihood, and choose a spline's degree and knots by AIC."""
    batches, transform = check_test(model, test), TRANSFORMS[model.transform]
    level = batches.sign * (test._levels(transform) - batches.origin) / batches.span
    known = (
        None
        if initial_level is None
        else batches.sign * (initial_level - batches.origin) / batches.span
    )
    design = _Design(
        batches,
        Baseline(model.path, EXPONENTS.get(model.path, 1.0), None, transform.log_base),
        initial=known,
    )
    shapes = {"asymptotic": 1, "sigmoid": 2}.get(model.path, 0)
    likelihood = AgingLikelihood(
        level, test._bounds, design, shapes, model.batch_effect, model.path == "spline"
    )
    shift, selection = len(level) * np.log(batches.span), None
    if model.path == "spline":
        tried = _choose_knots(likelihood, design)
        best = min(tried, key=lambda knots: tried[knots].aic)
        fit, design = tried[best], replace(design, knots=best).fixed(tried[best].point)
        rows = [
            (degree, np.round(places, 2).tolist(), e.aic + 2 * shift)
            for (degree, places), e in tried.items()
        ]
        selection = pd.DataFrame(rows, columns=["degree", "quantiles", "aic"]).sort_values(
            "aic", ignore_index=True
        )
    else:
        fit = likelihood.estimate()
    baseline, end = design.baseline, design.end * batches.duration
    return Estimated(
        "profile likelihood with AIC knot selection"
        if model.path == "spline"
        else "maximum likelihood",
        replace(likelihood, design=design),
        fit,
        partial(_label, model, design),
        saved_parts(test, batches.sign, end, baseline.exponent, baseline.spline),
        log_likelihood=fit.log_likelihood - shift,
        selection=selection,
    )


def _choose_knots(likelihood: AgingLikelihood, design: _Design) -> dict[_Knots, Estimate]:
    """For each degree, take the best number of quantile knots, then delete some."""
    tried: dict[_Knots, Estimate] = {}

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


def _label(model: ADDTModel, design: _Design, get: Callable[[str], Floats]) -> Labelled:
    batches, point, coefficients = design.batches, get("point"), get("coefficients")
    change = coefficients[..., 1:].sum(axis=-1)
    values = {
        "initial_level": batches.origin
        + batches.sign * batches.span * (coefficients[..., 0] + (design.initial or 0.0)),
        "beta": point[..., 0] / batches.stress_range,
        "change": batches.span * change,
        "time_scale": batches.duration * np.exp(point[..., min(1, point.shape[-1] - 1)]),
        "shape": np.exp(point[..., -1]),
        "sigma": batches.span * get("sigma"),
        "rho": get("rho"),
    }
    labelled: Labelled = {name: ((), values[name]) for name in model._slots() if name in values}
    if model.path == "spline":
        labelled["share"] = (("step",), coefficients[..., 1:] / change[..., None])
    return labelled


class ClassicalADDTFit(ClassicalFit):
    """The result of ``ADDTModel.fit_classical``."""

    def least_squares_index(self, threshold: float | str, *, life: float) -> pd.DataFrame:
        """Return the traditional thermal index, which uses no path model and has no interval.

        A polynomial through each temperature's batch means, as shares of the time-0 mean, gives
        a life; the log of those is then a straight line in 1 / kelvin. ``attrs["lives"]`` has them.
        """
        test: AgingTest = self.data
        check_positive("life", life)
        if test.time[0] > 0:
            raise DataError("The traditional index needs specimens measured at time 0.")
        stress_axis(test, "arrhenius", test._stresses)  # refuses a stress that is no temperature
        first = test._bounds[:-1]
        means = group_sums(test.value, test._bounds) / np.diff(test._bounds)
        limit = read_threshold(
            threshold, TRANSFORMS[None], self._point._record.constants["sign"].item(), means[:1]
        )
        share, time = limit.values(np.zeros(1)).item() / means[0], test.time[first]
        own = {stress: test.stress[first] == stress for stress in test._stresses.tolist()}
        lives = pd.Series(
            {
                stress: interpolated_life(time[rows], means[rows] / means[0], share)
                for stress, rows in own.items()
            }
        )
        crossed = lives.dropna()
        missed = listing(f"{stress:g}" for stress in lives.index[lives.isna()])
        if len(crossed) < 2:
            raise DataError(
                f"The traditional index needs two temperatures that reach the threshold; {missed} "
                "did not."
            )
        if missed:
            warn(
                f"The threshold was not reached at {missed} {test.stress_name}, which is left out.",
                DataWarning,
            )
        slope, intercept = np.polyfit(
            arrhenius(test._celsius(crossed.index.to_numpy())), np.log(crossed), 1
        )
        index = test._from_celsius(from_arrhenius((np.log(life) - intercept) / slope))
        table = pd.DataFrame({"estimate": [float(index)]}, pd.Index([life], name=test.time_name))
        table.attrs["lives"] = lives.to_dict()
        return table
