"""Residuals of censored lives, from each one's cumulative hazard: its Cox-Snell residual."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy.special import digamma

from bayesdeg.numerics.arrays import Floats, Ints, Mask


def deviance_residuals(hazard: Floats, failed: Mask) -> Floats:
    """Return residuals that are large for an early failure, and negative for a long life."""
    martingale = failed - hazard
    deviance = -2 * (martingale + failed * np.log(np.maximum(hazard, 1e-300)))
    return np.sign(martingale) * np.sqrt(np.maximum(deviance, 0))


def nelson_aalen(hazard: Floats, failed: Mask, count: Ints) -> pd.Series:
    """Return the residuals' own cumulative hazard at each failure's, which it should equal."""
    order = np.argsort(hazard)
    at_risk = np.cumsum(count[order][::-1])[::-1]
    steps = failed[order] * (digamma(at_risk + 1) - digamma(at_risk + 1 - count[order]))
    return pd.Series(np.cumsum(steps), hazard[order])[failed[order]]
