"""Check that readings can be fitted, and find their direction and the scales of default priors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bayesdeg.core.model import SIGNS
from bayesdeg.core.parameters import Scale
from bayesdeg.data import Paths
from bayesdeg.errors import DataError, DataWarning, counted, listing, warn
from bayesdeg.numerics.arrays import Floats, Ints, Mask
from bayesdeg.numerics.transforms import TRANSFORMS
from bayesdeg.priors import Prior

MIN_SIGMA = 1e-5  # the least noise that a model allows, in spans

_CLEAR = 3.0  # standard errors of a trend
_FAR = 5  # a first time of this many lengths of the record is more likely a date than an age
_MOST_READINGS = 3000  # of one unit under a residual process, whose covariance is factorised


@dataclass(frozen=True)
class Scaling:
    """The transformed readings and their scales."""

    level: Floats
    sign: int  # 1 if they rise
    origin: float  # about where they start
    span: float  # their range
    duration: float  # the longest record
    exact_start: bool  # the time-0 readings are one set value, such as a notch, and not noisy
    stress_scales: dict[str, Scale] = field(default_factory=dict)  # of beta's elements, by name

    @property
    def constants(self) -> dict[str, Any]:
        """What a saved fit keeps of this."""
        return {"sign": self.sign, "exact_start": int(self.exact_start)}

    @property
    def scales(self) -> dict[str, Scale]:
        """The scale of each physical unit that a ``Parameter`` can name."""
        return {
            "level": Scale(self.sign * self.span, self.origin),
            "change": Scale(self.span),
            "rate": Scale(self.span / self.duration),
            **self.stress_scales,
        }

    @property
    def rising(self) -> Floats:
        """The levels as they rise from about 0 over a range of 1."""
        return self.sign * (self.level - self.origin) / self.span


def scale_paths(
    paths: Paths,
    transform: str | None,
    direction: str | None,
    min_units: int = 3,
    may_turn: bool = False,  # the paths may begin the other way, as some cells' capacity does
    needs_trend: bool = True,  # if not, only the answers that need a direction warn of its lack
) -> Scaling:
    """Transform the readings, or say why no path can be fitted to them."""
    level = paths.levels(TRANSFORMS[transform])
    aged = [unit for unit, age in zip(paths.units, paths.ages, strict=True) if age > 0]
    if len(aged) < min_units:
        which = f" ({listing(aged)})" if aged else ""
        raise DataError(
            f"Column {paths.unit_name!r} has {counted(len(aged), 'unit')} with readings after "
            f"time 0{which}. The model learns how units "
            f"differ, so it needs at least {counted(min_units, 'unit')}."
        )
    if not np.ptp(paths.time):
        raise DataError(f"Column {paths.time_name!r} has only one time, so no path can be seen.")
    if not np.ptp(level):
        raise DataError(
            f"Column {paths.value_name!r} is {paths.value[0]:g} in every row, so it shows no "
            "degradation to fit."
        )
    if paths.time.min() > _FAR * np.ptp(paths.time):
        warn(
            f"Column {paths.time_name!r} runs from {paths.time.min():g} to {paths.time.max():g}, "
            "far from 0. Times are taken as ages, so the paths must be followed back that far, "
            "and the answers may be poor. Count time from when degradation began.",
            DataWarning,
        )
    first = paths.time == 0
    enough = len(np.unique(paths.unit_index[first])) >= max(2, len(paths.units) / 2)
    exact = bool(enough and not np.ptp(paths.value[first]) and paths.is_exact[first].all())
    sign = find_sign(paths.unit_index, paths.time, level, direction, may_turn, needs_trend)
    return Scaling(
        level,
        sign=sign,
        origin=early_level(paths.time, level, exact),
        span=float(np.ptp(level)),
        duration=float(paths.time.max()),
        exact_start=exact,
    )


def early_level(time: Floats, level: Floats, exact_start: bool) -> float:
    """Return about where the paths start."""
    return float(np.median(level[time <= np.quantile(time, 0 if exact_start else 0.1)]))


def noisy_readings(paths: Paths, exact_start: bool) -> Mask:
    """Mark the readings that count as measurements."""
    return (paths.time > 0) | (not exact_start)


def drop_known_start(
    priors: dict[str, Prior],
    given: Mapping[str, Prior],
    paths: Paths,
    scaling: Scaling,
    names: Sequence[str] = ("initial_level",),
) -> None:
    """Take the start's parameters out of ``priors`` if it is exact; warn if the user gave one."""
    if not scaling.exact_start:
        return
    for name in names:
        del priors[name]
    if given.keys() & set(names):
        warn(
            f"Every reading at time 0 is {paths.value[paths.time.argmin()]:g}, so the initial "
            "level is known and its prior is not used.",
            DataWarning,
        )


def check_length(residual: str, paths: Paths) -> None:
    """Refuse signals that are too long for a residual process."""
    counts = np.diff(paths.bounds)
    if residual != "white" and counts.max() > _MOST_READINGS:
        raise DataError(
            f"Unit {paths.units[counts.argmax()]} has {counts.max()} readings, and the residual "
            f"process takes at most {_MOST_READINGS}. Thin or average them, or use "
            "residual='white'."
        )


def find_sign(
    unit: Ints,
    time: Floats,
    level: Floats,
    direction: str | None,
    may_turn: bool = False,
    needs_trend: bool = True,
) -> int:
    """Return 1 for rising paths and -1 for falling ones, and warn where the data leave doubt."""
    trend = _trend(unit, time, level)
    if abs(trend) < _CLEAR:  # with few readings per unit, the comparison between units may tell
        trend = max(trend, _trend(np.zeros_like(unit), time, level), key=abs)
    if may_turn:
        ends = np.zeros(unit.max() + 1)
        np.maximum.at(ends, unit, time)
        late = time >= ends[unit] / 2
        ending = _trend(np.unique(unit[late], return_inverse=True)[1], time[late], level[late])
        trend = ending if abs(ending) > 2 * _CLEAR else trend
    found = "increasing" if trend >= 0 else "decreasing"
    if direction is None and abs(trend) < _CLEAR and needs_trend:
        warn(
            f"The readings have no clear trend; they were taken as {found}. "
            "Give direction='increasing' or 'decreasing'.",
            DataWarning,
        )
    elif direction not in (None, found) and abs(trend) >= _CLEAR:
        warn(
            f"The readings are clearly {found}, but direction={direction!r} was given. "
            "The model cannot follow them.",
            DataWarning,
        )
    return SIGNS[direction or found]


def _trend(unit: Ints, time: Floats, level: Floats) -> float:
    """Return the t statistic of the rank correlation of level and time within units."""
    from scipy.stats import rankdata

    counts = np.bincount(unit)
    x, y = (v - (np.bincount(unit, v) / counts)[unit] for v in (rankdata(time), rankdata(level)))
    if not (x.any() and y.any()):
        return 0.0
    r = x @ y / np.sqrt((x @ x) * (y @ y))
    return float(r * np.sqrt(max(len(x) - len(counts) - 1, 0) / max(1 - r**2, 1e-12)))
