"""Shelf life by ICH Q1E, Appendix B: pool what may be pooled, and take the worst batch."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtrit

from bayesdeg.classical import NoEstimate
from bayesdeg.numerics.arrays import Floats, Ints

POOLING_LEVEL = 0.25


@dataclass(frozen=True)
class Lines:
    """Each batch's least-squares line."""

    pooling: str
    coefficients: Floats  # (batch, 2): the intercept and the slope
    covariance: Floats  # (batch, 2, 2)
    freedom: Floats  # (batch,)
    squares: float

    def band(self, times: Floats, tail: float) -> tuple[Floats, Floats]:
        """Return the means (batch, time), and the distance to a bound with this one tail."""
        design = np.array([np.ones(len(times)), times])
        error = np.sqrt(np.einsum("it,bij,jt->bt", design, self.covariance, design))
        return self.coefficients @ design, stdtrit(self.freedom, 1 - tail)[:, None] * error


def pooled_lines(batch: Ints, time: Floats, level: Floats) -> tuple[Lines, pd.DataFrame]:
    """Test for a common slope, and then for a common intercept. Return the lines and the tests."""
    own = np.eye(batch.max() + 1)
    common = np.ones((len(own), 1))
    names = ["separate lines", "a common slope", "one line"]
    forms = [(own, own), (own, common), (common, common)]
    fits = [_fit(name, *form, batch, time, level) for name, form in zip(names, forms, strict=True)]
    tests = {}
    for name, wide, narrow in zip(["slopes", "intercepts"], fits[:2], fits[1:], strict=True):
        freedom = narrow.freedom[0] - wide.freedom[0], wide.freedom[0]
        ratio = (
            (narrow.squares - wide.squares) / freedom[0] / max(wide.squares / freedom[1], 1e-300)
        )
        chance = fdtrc(*freedom, max(ratio, 0))
        tests[name] = ratio, *map(int, freedom), chance, chance > POOLING_LEVEL
        if chance <= POOLING_LEVEL:
            break
    columns = ["F", "df", "error_df", "p_value", "pooled"]
    table = pd.DataFrame.from_dict(tests, orient="index", columns=columns).rename_axis("test")
    pooled = int(table["pooled"].sum())
    return fits[pooled] if pooled else _separate(batch, time, level), table


def _fit(
    name: str, intercepts: Floats, slopes: Floats, batch: Ints, time: Floats, level: Floats
) -> Lines:
    """Fit lines whose (batch, parameter) tables say which they share."""
    zeros = np.zeros_like
    picks = np.stack([np.c_[intercepts, zeros(slopes)], np.c_[zeros(intercepts), slopes]], axis=1)
    design = picks[batch, 0] + time[:, None] * picks[batch, 1]
    freedom = len(time) - design.shape[1]
    if freedom < 1 or np.linalg.matrix_rank(design) < design.shape[1]:
        raise NoEstimate("Q1E needs three readings of every batch, at two times or more.")
    solved = np.linalg.lstsq(design, level)[0]
    squares = float(np.sum((level - design @ solved) ** 2))
    covariance = picks @ np.linalg.inv(design.T @ design) @ picks.swapaxes(1, 2) * squares / freedom
    return Lines(name, picks @ solved, covariance, np.full(len(picks), float(freedom)), squares)


def _separate(batch: Ints, time: Floats, level: Floats) -> Lines:
    """Fit each batch alone, with an error of its own."""
    one = np.ones((1, 1))
    rows = [batch == own for own in range(batch.max() + 1)]
    fits = [_fit("", one, one, 0 * batch[own], time[own], level[own]) for own in rows]
    parts = zip(*((fit.coefficients, fit.covariance, fit.freedom) for fit in fits), strict=True)
    coefficients, covariance, freedom = map(np.concatenate, parts)
    squares = sum(fit.squares for fit in fits)
    return Lines("separate lines", coefficients, covariance, freedom, squares)
