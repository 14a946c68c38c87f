"""The integral of a rate that is constant within each of a run of steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import EllipsisType

import numpy as np

from bayesdeg.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class StepIntegral:
    """The steps of several series may follow each other, and the last of each may be endless."""

    rates: Floats  # (..., step)
    since: Floats  # (step,)
    until: Floats

    @cached_property
    def before(self) -> Floats:
        """The total before each step, and after the last. An endless step adds nothing."""
        amounts = self.rates * np.nan_to_num(self.until - self.since, posinf=0.0)
        return np.cumsum(np.insert(amounts, 0, 0.0, axis=-1), axis=-1)

    def up_to(self, step: Ints, time: Floats, rows: Ints | EllipsisType = ...) -> Floats:
        """Return the total at times within these steps, for all rates or each time's own row."""
        return self.before[rows, step] + self.rates[rows, step] * (time - self.since[step])

    def within(self, first: Ints, step: Ints, time: Floats) -> Floats:
        """Return the same from the ``first`` step of each time's series."""
        earlier = self.before[..., step] - self.before[..., first]
        return earlier + self.rates[..., step] * (time - self.since[step])
