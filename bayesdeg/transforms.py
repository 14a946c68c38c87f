"""Scales on which a measured value can be modelled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bayesdeg.arrays import Floats


@dataclass(frozen=True)
class Transform:
    """An increasing map from measured values to model levels: the identity or a logarithm."""

    name: str | None
    log_base: float | None = None  # the natural log of the base

    def forward(self, values: ArrayLike) -> Floats:
        """Map values to levels. Under a logarithm, values up to 0 lie below every level."""
        values = np.asarray(values, dtype=float)
        if self.log_base is None:
            return values
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(values, 0.0)) / self.log_base

    def inverse(self, levels: ArrayLike) -> Floats:
        """Map levels back to measured values."""
        levels = np.asarray(levels, dtype=float)
        if self.log_base is None:
            return levels
        with np.errstate(over="ignore"):
            return np.exp(levels * self.log_base)

    def log_jacobian(self, values: Floats) -> Floats:
        """Return what turns a log density of levels into one of values."""
        if self.log_base is None:
            return np.zeros_like(values)
        return -np.log(values * self.log_base)

    def label(self, column: str) -> str:
        """Name a column on the model's scale."""
        return column if self.name is None else f"{self.name}({column})"


TRANSFORMS: dict[str | None, Transform] = {
    None: Transform(None),
    "log": Transform("log", 1.0),
    "log10": Transform("log10", float(np.log(10))),
}
