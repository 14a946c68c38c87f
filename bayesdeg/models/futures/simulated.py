"""Futures drawn from a fitted covariate process."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import ndtri

from bayesdeg.arrays import Floats, Ints
from bayesdeg.models.covariates.fit import CovariateFit
from bayesdeg.models.covariates.series import Series
from bayesdeg.models.futures.interface import Future, Origin, Rate
from bayesdeg.seeds import stratified

# Past the first of these a default horizon is cut to a third, and it never passes the second.
_FEW_STEPS, _MANY_STEPS = 2000, 20_000
_MOST_STEPS = 200_000


class Simulated(Future):
    """One posterior draw of the process goes with each draw of the model that uses it.

    ``noise`` says who shares their luck. With "independent" nobody does; with "shared" the
    units of a draw meet one weather; with "common" the draws share each unit's luck, so that
    they differ only by their parameters.
    """

    simulated = True
    tolerated = 0.1  # normal errors always stray a little

    def __init__(
        self,
        origin: Origin,
        held: dict[str, Floats],
        count: int,
        fit: CovariateFit,
        noise: str,
        rng: np.random.Generator,
        keep_recorded: bool = False,
    ) -> None:
        super().__init__(origin, held, count)
        self._fit, self._noise, self._keep_recorded = fit, noise, keep_recorded
        self.random = noise != "shared"
        self._process = fit._process.take(np.resize(rng.permutation(fit._count), count))
        shift = np.zeros(len(origin))
        seasonal = fit.model.period or fit.model.trend
        if fit._on_calendar and (seasonal or origin.start is not None):
            shift = origin.calendar_start()
        self.least = dict(zip(fit.data.names, fit.data.values.min(axis=0).tolist(), strict=True))
        self._cut_short = False
        self._now, self._steps = origin.age + shift, 1
        self._calendar = origin.age + (0 if origin.start is None else origin.start)
        self._series = None if origin.past is None else self._known(shift)
        if self._series is not None:
            self._levels = self._process.draw_levels(self._series, rng)

    def _known(self, shift: Floats) -> Series:
        """Return the records that each unit had logged by its present age."""
        past, names = self.origin.past, self._fit.data.names
        assert past is not None
        # A covariate that the model does not use has no history here, so start afresh.
        usable = set(names) <= set(past.names)
        seen = usable & (past.logged <= past.ends[past.unit_index] * (1 + 1e-9))
        unit = past.unit_index[seen]
        values = (
            past.values[seen][:, [past.names.index(n) for n in names]]
            if usable
            else np.empty((0, len(names)))
        )
        bounds = np.searchsorted(unit, np.arange(len(past) + 1))
        return Series(bounds, past.logged[seen] + shift[unit], values, self._process.step)

    def horizon(self, given: float | None, default: float) -> float:
        """Limit the number of steps."""
        step = self._process.step
        most = float(np.clip(default / 3, _FEW_STEPS * step, _MANY_STEPS * step))
        reach, self._cut_short = super().horizon(given, min(default, most)), most < default
        self._steps = int(np.ceil(reach / step)) + 1
        if self._steps > _MOST_STEPS:
            raise ValueError(
                f"A horizon of {reach:g} takes {self._steps} steps of the covariate model. Give a "
                "shorter horizon=, or fit that model to coarser records."
            )
        return reach

    def _ending(self, horizon: float) -> tuple[str, str] | None:
        if not self._cut_short:
            return None
        return (
            f"The simulation stops after {horizon:g} {self._fit.data.time_name}",
            "give a longer horizon=",
        )

    def accumulate(
        self,
        rate: Rate,
        draws: Ints,
        times: Floats,
        rng: np.random.Generator,
        stop: Floats | float = np.inf,
    ) -> Iterator[Floats]:
        """Yield the integral of the rate up to each time."""
        process, names, count = self._process.take(draws), self._fit.data.names, len(self.origin)
        if self._series is not None:
            state = process.resume(self._series, self._levels[draws])
        elif self._noise == "common":
            state = process.fresh(ndtri(stratified(rng, count, len(names))).T[None])
        else:
            state = process.fresh(
                rng.standard_normal((len(draws), len(names), count if self.random else 1))
            )
        now = self._now if np.ptp(self._now) else self._now[:1]
        run = process.run(
            now,
            state,
            self._shocks(len(draws), rng),
            self._recorded if self._keep_recorded else None,
        )
        rates = (rate(dict(zip(names, values.swapaxes(0, 1), strict=True))) for values in run)
        total, current, taken = np.zeros((len(draws), count)), next(rates), 0
        for time in times:
            while time > (taken + 1) * process.step * (1 + 1e-12):
                total += current * np.clip(stop - taken * process.step, 0, process.step)
                current, taken = next(rates), taken + 1
            yield total + current * np.maximum(np.minimum(time, stop) - taken * process.step, 0)

    def _shocks(self, draws: int, rng: np.random.Generator) -> Callable[[int], Floats]:
        width, count = len(self._fit.data.names), len(self.origin)
        if self._noise == "independent":
            return lambda _: rng.standard_normal((draws, width, count))
        if self._noise == "common":  # in opposite pairs, which cancel most of their noise

            def paired(_: int) -> Floats:
                half = rng.standard_normal((1, width, (count + 1) // 2))
                return np.concatenate([half, -half], axis=2)[..., :count]

            return paired
        days, place = np.unique(np.rint(self._calendar / self._process.step), return_inverse=True)
        offset = np.r_[0, np.cumsum(np.minimum(np.diff(days), self._steps))].astype(int)[place]
        table = rng.standard_normal((draws, width, offset.max() + self._steps), dtype=np.float32)
        return lambda step: table[..., offset + step].astype(float)

    def _recorded(self, time: Floats) -> Floats:
        """Look the calendar up: (covariate, n), with NaN where nothing was recorded."""
        data, half = self._fit.data, self._process.step / 2
        row = np.minimum(np.searchsorted(data.time, time - half), len(data) - 1)
        return np.where(np.abs(data.time[row] - time) <= half, data.values[row].T, np.nan)
