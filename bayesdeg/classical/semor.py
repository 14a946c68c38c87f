"""Self-modelling regression for the frailty model (Bhuyan and Sengupta 2016, Section 2.2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesdeg.classical import constrained
from bayesdeg.numerics.arrays import Floats, Ints
from bayesdeg.numerics.splines import slope_basis

_LEAST_SLOPE = 1e-3  # keeps the baseline strictly increasing


@dataclass(frozen=True)
class SemorEstimate:
    """One fit. The frailties have a mean of 1."""

    knots: Floats
    start: float
    slope: Floats
    frailty: Floats
    residuals: Floats

    def path(self, clock: Floats) -> Floats:
        """Evaluate the baseline."""
        return self.start + slope_basis(clock, self.knots) @ self.slope

    @property
    def sigma(self) -> float:
        """The noise, allowing for the fitted parameters."""
        freedom = max(len(self.residuals) - len(self.frailty) - len(self.slope), 1)
        return float(np.sqrt(self.residuals @ self.residuals / freedom))


@dataclass(frozen=True)
class Semor:
    """Readings whose times end at 1 and whose levels rise from about 0 over a range of 1."""

    unit: Ints  # every unit has a reading after time 0
    time: Floats
    level: Floats
    n_knots: int
    free_start: bool
    draw_frailties: Callable[[Floats, np.random.Generator], Floats]  # new ones, from the fitted
    keeps_times: bool = False  # replicates do, as an accelerated test must keep its design

    def estimate(self, knots: Floats | None = None, frailty: Floats | None = None) -> SemorEstimate:
        """Fit the spline and the frailties in turn. Early rounds also spread the knots evenly."""
        weight = np.bincount(self.unit)[self.unit] ** -0.5
        loss = np.inf
        placing = knots is None
        frailty = np.ones(self.unit[-1] + 1) if frailty is None else frailty
        for round_ in range(500):
            clock = frailty[self.unit] * self.time
            if knots is None or (placing and round_ < 20):
                knots = np.linspace(0, clock.max(), self.n_knots)
                loss = np.inf
            design = np.column_stack(
                [np.full(len(clock), float(self.free_start)), slope_basis(clock, knots)]
            )
            found = constrained(
                design * weight[:, None],
                (self.level - _LEAST_SLOPE * clock) * weight,
                np.arange(self.n_knots + 1) == 0,
            )
            slope = found[1:] + _LEAST_SLOPE
            fit = SemorEstimate(
                knots,
                float(found[0]),
                slope,
                frailty,
                self.level - found[0] - design[:, 1:] @ slope,
            )
            before = loss
            loss = float(np.sum((fit.residuals * weight) ** 2))
            if abs(before - loss) < 1e-7 * loss + 1e-18:
                break
            gradient = clock * np.interp(clock, knots, slope)
            step = np.bincount(self.unit, gradient * fit.residuals) / np.bincount(
                self.unit, gradient**2
            )
            frailty = np.clip(frailty * np.exp(np.clip(step, -0.3, 0.3)), 1e-3, None)
            frailty = frailty / frailty.mean()
        return fit

    def retimed(
        self, retime: Callable[[Ints, Floats], Floats], fit: SemorEstimate
    ) -> tuple[Semor, SemorEstimate]:
        """Move the readings to another clock, and estimate again."""
        moved = replace(self, time=retime(self.unit, self.time), keeps_times=True)
        last = np.flatnonzero(np.diff(self.unit, append=-1))
        frailty = fit.frailty * self.time[last] / moved.time[last]
        return moved, moved.estimate(fit.knots, frailty / frailty.mean())

    def replicate(self, fit: SemorEstimate, rng: np.random.Generator) -> SemorEstimate:
        """Refit to units from the estimated population, with resampled residuals (Section 2.3)."""
        noise = (
            (fit.residuals - fit.residuals.mean()) * fit.sigma / max(fit.residuals.std(), 1e-300)
        )
        frailty = self.draw_frailties(fit.frailty, rng)
        # Each new unit is read at the times of the fitted one that is nearest in speed. So where
        # the test stopped reading units that had failed, it stops reading fast new ones too.
        order = np.argsort(fit.frailty)
        midpoints = (fit.frailty[order][1:] + fit.frailty[order][:-1]) / 2
        sources = order[np.searchsorted(midpoints, frailty)]
        sources = np.arange(len(frailty)) if self.keeps_times else sources
        rows = [np.flatnonzero(self.unit == source) for source in sources]
        unit = np.repeat(np.arange(len(rows)), [len(r) for r in rows])
        time = self.time[np.concatenate(rows)]
        level = fit.path(frailty[unit] * time) + rng.choice(noise, len(time))
        return replace(self, unit=unit, time=time, level=level).estimate(
            fit.knots, frailty / frailty.mean()
        )
