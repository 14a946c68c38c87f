"""An aging test as scaled batch means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesdeg.arrays import Floats, group_sums, rounded
from bayesdeg.data import AgingTest
from bayesdeg.errors import DataError
from bayesdeg.models.direction import find_sign
from bayesdeg.transforms import TRANSFORMS, stress_scale

_MIN_BATCHES = 4


@dataclass(frozen=True)
class Batches:
    """Levels rise from about 0 over a range of 1, and stress runs from -1 to 0."""

    counts: Floats
    means: Floats
    within_squares: float
    time: Floats  # as a share of the longest
    stress: Floats  # 0 at time 0
    sign: int
    origin: float
    span: float
    duration: float
    stress_range: float

    @property
    def mean_variance(self) -> float:
        """The variance of a batch's mean, were there no batch effect."""
        within = self.within_squares / max(self.counts.sum() - len(self.counts), 1)
        return max(float(within / self.counts.mean()), 1e-8)

    def clock(self, beta: float) -> Floats:
        """Return each batch's equivalent time at the highest stress."""
        return self.time * np.exp(beta * self.stress)


def stress_axis(test: AgingTest, acceleration: str, stress: Floats) -> Floats:
    """Return the log rate per unit of beta, relative to the test's highest stress."""
    values = np.r_[test._stresses[-1], stress]
    if acceleration == "arrhenius":
        if test.stress_unit is None:
            raise DataError("Arrhenius acceleration needs a temperature, but stress_unit is None.")
        values = test._celsius(values)
    axis = stress_scale(acceleration, values, test.stress_name)
    return axis[1:] - axis[0]


def scale_batches(
    test: AgingTest, transform: str | None, direction: str | None, acceleration: str
) -> Batches:
    """Reduce the specimens to their sufficient statistics, or say why no path can be fitted."""
    level, bounds = test._levels(TRANSFORMS[transform]), test._bounds
    counts, time = np.diff(bounds), test.time[bounds[:-1]]
    if len(counts) < _MIN_BATCHES or not np.ptp(time):
        raise DataError(
            f"The test has {len(counts)} batches at {len(set(time.tolist()))} times. A path and "
            f"its acceleration need at least {_MIN_BATCHES} batches and two times."
        )
    if not np.ptp(level):
        raise DataError(
            f"Column {test.value_name!r} is {test.value[0]:g} in every row, so it shows no "
            "degradation."
        )
    stress = stress_axis(
        test, acceleration, np.where(time > 0, test.stress[bounds[:-1]], test._stresses[-1])
    )
    groups = np.unique(stress, return_inverse=True)[1][test._batch]
    sign, means = find_sign(groups, test.time, level, direction), group_sums(level, bounds) / counts
    origin, span = float(means[np.lexsort((stress, time))[0]]), float(np.ptp(level))
    return Batches(
        counts.astype(float),
        rounded(sign * (means - origin) / span),
        float(rounded(np.sum(((level - means[test._batch]) / span) ** 2))),
        rounded(time / time.max()),
        rounded(stress / -stress.min()),
        sign,
        origin,
        span,
        float(time.max()),
        float(-stress.min()),
    )
